"""This process's share of the machine: on a SLURM node or in a container, far less than the machine has."""

import ctypes
import functools
import math
import os
import sys
from collections.abc import Iterator
from pathlib import Path

CORES = "IMISJAX_CORES"  # an environment variable: use at most this many

_MEMBERSHIP, _CGROUPS = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")
_MEGABYTE = 2**20


def cores() -> int:
    """The number of cores to use: the fewest that the processor affinity, a cgroup's quota, SLURM and `CORES` allow."""
    usable = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return max(1, math.ceil(min(usable, _slurm_cores(), _variable(CORES), _quota())))


def memory_limit() -> float:
    """The limit on memory, in bytes, that a cgroup or SLURM sets; infinite if there is none."""
    for_each_core = _variable("SLURM_MEM_PER_CPU") * min(_slurm_cores(), os.cpu_count() or 1)
    files = [group / name for group in _groups("memory") for name in ("memory.max", "memory.limit_in_bytes")]
    of_groups = [_positive(word) for file in files for word in _words(file)]
    return min(_MEGABYTE * _variable("SLURM_MEM_PER_NODE"), _MEGABYTE * for_each_core, *of_groups)


def _slurm_cores() -> float:
    return min(_variable("SLURM_CPUS_PER_TASK"), _variable("SLURM_CPUS_ON_NODE"))


@functools.cache  # every batch of draws asks for the cores, and this reads several files
def _quota() -> float:
    """The smallest CPU quota of our cgroups, in cores. Both versions of cgroups are read."""
    least = math.inf
    for group in _groups("cpu"):
        words = _words(group / "cpu.max") or _words(group / "cpu.cfs_quota_us") + _words(group / "cpu.cfs_period_us")
        if len(words) == 2 and _positive(words[1]) < math.inf:
            least = min(least, _positive(words[0]) / _positive(words[1]))
    return least


def _groups(controller: str) -> Iterator[Path]:
    """The folders of our own cgroup and of all above it. SLURM limits the job's, and runs the process in a step's."""
    for line in _words(_MEMBERSHIP):
        controllers, _, path = line.partition(":")[2].partition(":")
        if not controllers or controller in controllers.split(","):
            own = Path(path.lstrip("/"))
            for mount in {controllers, controller if controllers else ""}:
                yield from (_CGROUPS / mount / group for group in (own, *own.parents))


def _words(path: Path) -> list[str]:
    try:
        return path.read_text(encoding="utf-8", errors="replace").split()
    except OSError:
        return []


def _variable(name: str) -> float:
    return _positive(os.environ.get(name, ""))


def _positive(text: str) -> float:
    """The limit that `text` states, or infinity if it states none. No limit is written as nothing, "max", 0 or -1."""
    return float(text) if text.strip().isdecimal() and float(text) > 0 else math.inf


def return_freed_memory() -> None:
    """Hand freed memory back to the operating system.

    glibc keeps what a thread has freed for that thread alone: after a large compilation, about a gigabyte.
    """
    if sys.platform == "linux" and hasattr(library := ctypes.CDLL(None), "malloc_trim"):
        library.malloc_trim(0)
