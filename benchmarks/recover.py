"""How many fits does a recovery cost? Needs Linux or macOS.

python benchmarks/recover.py results/timed             # 100 recoveries of examples/counts
python benchmarks/recover.py results/timed --runs 10

It runs `hivjax fit --sampler imis --ess 1000` and then `hivjax recover`, each with an empty compilation cache, and
compares their core-seconds, those of the workers included. The status is 1 if 100 runs cost more than 20 fits.
"""

import argparse
import resource
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from jobs import HERE, environment

STUDY = HERE / "examples" / "counts" / "study.toml"
LIMIT = 20  # fits, for 100 runs


def core_seconds(command: str, out: Path, *options: str) -> float:
    """The cost of one command, which is printed too."""
    shutil.rmtree(out, ignore_errors=True)  # a resumed run would seem quick
    words = [sys.executable, "-P", "-m", "hivjax", command, str(STUDY), "--out", str(out), *options]
    began, before = time.monotonic(), resource.getrusage(resource.RUSAGE_CHILDREN)
    with tempfile.TemporaryDirectory() as cache, out.with_suffix(".log").open("w") as log:
        variables = environment(HERE) | {"JAX_COMPILATION_CACHE_DIR": cache}
        status = subprocess.run(words, env=variables, stdout=log, stderr=log, check=False).returncode
    if status not in (0, 3):
        raise RuntimeError(f"hivjax {command} failed: see {log.name}")
    after = resource.getrusage(resource.RUSAGE_CHILDREN)
    cost = after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime
    print(f"{command}: exit {status}, {time.monotonic() - began:.0f} s, {cost:.0f} core-seconds", flush=True)
    return cost


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("folder", type=Path, help="its folders timed-fit and timed-recovery are replaced")
    parser.add_argument("--runs", type=int, default=100)
    parser.add_argument("--workers", help="(as for the command)")
    arguments = parser.parse_args()
    arguments.folder.mkdir(parents=True, exist_ok=True)
    workers = ["--workers", arguments.workers] if arguments.workers else []
    fit = core_seconds("fit", arguments.folder / "timed-fit", "--sampler", "imis", "--ess", "1000")
    recovery = core_seconds("recover", arguments.folder / "timed-recovery", "--runs", str(arguments.runs), *workers)
    print(f"{arguments.runs} recoveries cost {recovery / fit:.1f} fits")
    sys.exit(arguments.runs == 100 and recovery > LIMIT * fit)
