"""A share of a node: the limits of cgroups, as the kernel's documentation lays them out, and of SLURM."""

import math
import os

import pytest

from imisjax.hardware import machine


@pytest.fixture
def node(tmp_path, monkeypatch):
    """Of 64 cores. Takes the text of /proc/self/cgroup, the files under /sys/fs/cgroup, and the environment."""
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: set(range(64)), raising=False)
    monkeypatch.setattr(os, "cpu_count", lambda: 64)
    monkeypatch.setattr(machine, "_MEMBERSHIP", tmp_path / "membership")
    monkeypatch.setattr(machine, "_CGROUPS", tmp_path)
    monkeypatch.setattr(machine, "_quota", machine._quota.__wrapped__)  # without its cache

    def set_up(membership, files, variables):
        monkeypatch.setattr(os, "environ", variables)
        for name, text in {"membership": membership, **files}.items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(text + "\n")

    return set_up


V2 = {"job/cpu.max": "400000 100000", "job/step/cpu.max": "max 100000", "job/memory.max": "8000000000"}
V1 = {"cpu,cpuacct/cpu.cfs_quota_us": "150000", "cpu,cpuacct/cpu.cfs_period_us": "100000"}
V1 |= {"memory/job/memory.limit_in_bytes": "5000000000"}


@pytest.mark.parametrize(
    ("membership", "files", "variables", "cores", "memory"),
    [
        ("", {}, {}, 64, math.inf),
        ("0::/job/step", V2 | {"job/step/memory.max": "max"}, {}, 4, 8e9),
        ("0::/", {"cpu.max": "20000 100000"}, {}, 1, math.inf),
        ("4:memory:/job\n2:cpu,cpuacct:/docker/abc", V1, {}, 2, 5e9),
        ("1:cpu:/", {"cpu/cpu.cfs_quota_us": "-1", "cpu/cpu.cfs_period_us": "100000"}, {}, 64, math.inf),
        ("", {}, {"SLURM_CPUS_PER_TASK": "3", "SLURM_CPUS_ON_NODE": "6", "SLURM_MEM_PER_CPU": "1024"}, 3, 3 * 2**30),
        ("", {}, {"SLURM_CPUS_ON_NODE": "6", "SLURM_MEM_PER_NODE": "4096"}, 6, 2**32),
        ("", {}, {"SLURM_CPUS_PER_TASK": "many", "SLURM_MEM_PER_NODE": "0", "IMISJAX_CORES": "5"}, 5, math.inf),
    ],
)
def test_the_tightest_limit_holds(node, membership, files, variables, cores, memory):
    node(membership, files, variables)
    assert (machine.cores(), machine.memory_limit()) == (cores, memory)
