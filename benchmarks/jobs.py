"""One `hivjax fit` in a process of its own, start-up and compilation included. Needs Linux or macOS."""

import json
import os
import shutil
import subprocess
import sys
import time
from pathlib import Path
from typing import Any, NamedTuple

HERE = Path(__file__).resolve().parents[1]


class Job(NamedTuple):
    status: int
    seconds: float
    core_seconds: float
    gigabytes: float
    summary: dict[str, Any]


def keep_to_one_core() -> None:
    """Before JAX counts them. In a fit each core has a block of its own; an idle one would only be waited for."""
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})


def environment(checkout: Path) -> dict[str, str]:
    """In which Python imports hivjax from there."""
    paths = [checkout, checkout / "inference", *filter(None, [os.environ.get("PYTHONPATH")])]
    return {**os.environ, "PYTHONPATH": os.pathsep.join(map(str, paths))}


def fit(out: Path, cache: Path, *options: str, checkout: Path = HERE, **variables: str) -> Job:
    shutil.rmtree(out / "checkpoint", ignore_errors=True)  # a resumed fit would seem quick
    began, variables = time.monotonic(), environment(checkout) | {"JAX_COMPILATION_CACHE_DIR": str(cache), **variables}
    command = [sys.executable, "-P", "-m", "hivjax", "fit", "--out", str(out), "--overwrite", *options]
    process = subprocess.Popen(command, env=variables, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE, text=True)
    said = process.stderr.read() if process.stderr else ""
    _, status, usage = os.wait4(process.pid, 0)
    if os.waitstatus_to_exitcode(status) not in (0, 3):
        raise RuntimeError(f"{' '.join(command)} failed:\n{said[-4000:]}")
    return Job(
        os.waitstatus_to_exitcode(status),
        time.monotonic() - began,
        usage.ru_utime + usage.ru_stime,
        usage.ru_maxrss / (1e9 if sys.platform == "darwin" else 1e6),
        json.loads((out / "summary.json").read_text(encoding="utf-8")),
    )
