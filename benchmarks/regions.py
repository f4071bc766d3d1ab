"""What does a joint fit cost? Each is a checked `hivjax fit`, from an empty compilation cache:

python benchmarks/regions.py growth [2 20]                 # so many districts of examples/regions
python benchmarks/regions.py country FILE.PJNZ [FOLDER]    # a country, and then the same by another checkout
"""

import contextlib
import runpy
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import jobs
import psutil

EXAMPLE = jobs.HERE / "examples" / "regions"


def measured(study: Path, folder: Path, checkout: Path = jobs.HERE) -> float:
    """Fit a study, print what that took, and return its core-seconds."""
    command = [sys.executable, "-P", "-m", "hivjax", "fit", str(study.resolve()), "--out", str(folder / "out")]
    variables = jobs.environment(checkout) | {"JAX_COMPILATION_CACHE_DIR": str(folder / "cache")}
    process, began = psutil.Popen(command, env=variables, stdout=subprocess.DEVNULL), time.monotonic()
    seconds, memory = {}, {}
    while process.poll() is None:
        with contextlib.suppress(psutil.Error):  # one has just ended
            for each in (process, *process.children(recursive=True)):
                seconds[each.pid] = sum(each.cpu_times()[:2])
                memory[each.pid] = max(memory.get(each.pid, 0), each.memory_info().rss / 1e9)
        time.sleep(0.2)
    total, own = sum(seconds.values()), memory.pop(process.pid)
    print(
        f"{study.parent.name}/{study.name}: exit {process.returncode}, {time.monotonic() - began:.0f} s, {total:.0f} "
        f"core-s; at most {max(memory.values()):.2f} GB in a worker, and {own:.2f} GB in the command's own process",
        flush=True,
    )
    return total


def districts(count: int, folder: Path) -> Path:
    shutil.copytree(EXAMPLE, folder)
    names, path = [f"D{number}" for number in range(count)], folder / "study.toml"
    (folder / "surveys.csv").write_text(runpy.run_path(str(EXAMPLE / "simulate.py"))["surveys"](names)[0])
    tables = (f"[region.{name}]\npopulation = {{ adults = 500_000, year = 2000 }}\n" for name in names)
    path.write_text("\n".join([path.read_text().partition("\n[region.")[0], *tables]))
    return path


if __name__ == "__main__":
    part, *given = sys.argv[1:] or [""]
    with tempfile.TemporaryDirectory() as scratch:
        if part == "growth":
            folders = {int(count): Path(scratch, f"{count}-districts") for count in given or (2, 20)}
            found = [measured(districts(count, folder), folder) for count, folder in folders.items()]
        elif part == "country" and given:
            checkouts = [*(Path(other).resolve() for other in given[1:]), jobs.HERE]
            found = [measured(Path(given[0]), Path(scratch, str(turn)), x) for turn, x in enumerate(checkouts)]
        else:
            sys.exit(__doc__)
    print(f"The last took {found[-1] / found[0]:.2f} times the core time of the first")
