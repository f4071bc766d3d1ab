"""Local workers are set up in time, are replaced when they die, and end with their batch."""

import multiprocessing
import os
import signal
import subprocess
import sys
import time
from pathlib import Path
from types import SimpleNamespace

import psutil
import pytest
from poison import report

from hivjax.batch import local
from hivjax.batch.jobs import Job


def jobs_of(*recipes):
    return [Job(str(number), {}, {}, SimpleNamespace(recipe=recipe)) for number, recipe in enumerate(recipes)]


def until(condition):
    deadline = time.monotonic() + 40
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.05)


def test_a_worker_is_set_up_before_jax_is_imported_and_outlives_a_job_that_exits(monkeypatch):
    monkeypatch.delenv("XLA_PYTHON_CLIENT_PREALLOCATE", raising=False)
    first, exited, last = (outcome for _, outcome in local.run(jobs_of("a", "exit", "b"), 1, report))
    assert first["set up"] and not first["jax"]
    assert exited == "SystemExit: no more" and last["pid"] == first["pid"]


@pytest.mark.parametrize("pause", [0, 0.5])
def test_a_worker_that_is_killed_between_jobs_is_replaced(pause):
    outcomes = local.run(jobs_of("a", "b"), 1, report)
    killed = next(outcomes)[1]["pid"]
    psutil.Process(killed).kill()
    time.sleep(pause)
    ((_, second),) = outcomes
    assert second["pid"] != killed and not multiprocessing.active_children()


BATCH = """
import pathlib, signal, sys, test_workers as t
signal.signal(signal.SIGINT, signal.default_int_handler)
list(t.local.run(t.jobs_of(pathlib.Path(sys.argv[1])), 1, t.report))
"""


@pytest.mark.skipif(sys.platform == "win32", reason="needs signals")
@pytest.mark.parametrize("name", ["SIGINT", "SIGKILL"])
def test_workers_end_with_their_batch(tmp_path, name):
    def has_ended():
        try:
            return worker.status() == psutil.STATUS_ZOMBIE
        except psutil.NoSuchProcess:
            return True

    note = tmp_path / "pid"
    with subprocess.Popen([sys.executable, "-c", BATCH, note], cwd=Path(__file__).parent) as batch:
        try:
            until(note.exists)
            worker = psutil.Process(int(note.read_text()))
            os.kill(batch.pid, getattr(signal, name))
            batch.wait(10)
        finally:
            batch.kill()
    until(has_ended)
