"""How long does each command take, and in how much memory? Run it on an idle machine:

python benchmarks/commands.py results/timed                    # all, in about 45 minutes on 2 cores
python benchmarks/commands.py results/timed malawi reproduce   # only these

Each runs as a process of its own, and leaves its results in the folder given. Its compilation cache is empty, but
for `warm`, which has that of `south-africa`.
"""

import argparse
import os
import shutil
import subprocess
import sys
import time
from pathlib import Path

STUDIES = ("south-africa", "malawi", "botswana-urban", "botswana-rural", "south-africa-by-age", "swaziland")
COMMANDS = {  # a later one may need the fit of an earlier one
    **{study: f"fit {study} --out {study}" for study in STUDIES},
    "warm": "fit south-africa --out warm",
    "kwazulu-natal": "fit kwazulu-natal --sampler both --out kwazulu-natal",
    "r-logistic": "fit {examples}/r-logistic/study.toml --out r-logistic",
    "check": "check malawi --out check",
    "project": "project south-africa",
    "sensitivity": "sensitivity south-africa",
    "optimise": "optimise swaziland --draws 200",
    "reproduce": "reproduce eaton-hallett --out reproduce",
}


def timed(name: str, folder: Path) -> str:
    words = [word.format(examples=Path(__file__).resolve().parents[1] / "examples") for word in COMMANDS[name].split()]
    cache = folder.resolve() / "caches" / ("south-africa" if name == "warm" else name)
    if name != "warm":
        shutil.rmtree(cache, ignore_errors=True)
    with (folder / f"{name}.log").open("w") as log:
        command, began = [sys.executable, "-m", "hivjax", *words], time.monotonic()
        environment = {**os.environ, "JAX_COMPILATION_CACHE_DIR": str(cache)}
        process = subprocess.Popen(command, cwd=folder, env=environment, stdout=log, stderr=log)
        _, status, usage = os.wait4(process.pid, 0)
    wall, core = time.monotonic() - began, usage.ru_utime + usage.ru_stime
    gigabytes = usage.ru_maxrss / (1e9 if sys.platform == "darwin" else 1e6)
    cost = f"{wall:.0f} s, {core:.0f} core-seconds, {gigabytes:.1f} GB"
    return f"{name}: exit {os.waitstatus_to_exitcode(status)}, {cost}"


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("folder", type=Path)
    parser.add_argument("names", nargs="*", metavar="NAME", help=", ".join(COMMANDS))
    arguments = parser.parse_args()
    if unknown := set(arguments.names) - set(COMMANDS):
        parser.error(f"there is no {', '.join(unknown)}. Choose from: {', '.join(COMMANDS)}")
    arguments.folder.mkdir(parents=True, exist_ok=True)
    for name in arguments.names or COMMANDS:
        print(timed(name, arguments.folder), flush=True)
