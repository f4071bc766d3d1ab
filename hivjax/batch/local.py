"""Run fits in processes of this machine. They talk through pipes: on a shared node, anyone can reach a port."""

import contextlib
import importlib.metadata
import multiprocessing
import os
from collections import Counter, deque
from collections.abc import Generator, Sequence
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, Future, ProcessPoolExecutor, wait
from typing import Any

import psutil

from hivjax.batch import worker
from hivjax.batch.jobs import Job
from hivjax.batch.task import WORKER_DIED, Files, Task, fit_to_files, ready
from imisjax.toolkit import devices, machine

_MEMORY_OF_A_FIT = 3e9  # bytes
_TRIES = 3


def default_workers() -> int:
    if _has_accelerator():  # each fit uses every GPU, so more workers would only fight for its memory
        return 1
    memory = min(psutil.virtual_memory().available, machine.memory_limit())
    return max(1, min(machine.cores(), int(memory // _MEMORY_OF_A_FIT)))


def _has_accelerator() -> bool:
    """Whether this machine has an accelerator that JAX can use.

    Another process is asked, since asking would make this one claim most of the accelerator's memory.
    """
    if not importlib.metadata.entry_points(group="jax_plugins"):  # by which JAX finds its drivers
        return False
    with _Pool(machine.cores()) as other:
        return other.submit(devices.has_accelerator).result()


def run(
    jobs: Sequence[Job], workers: int | None, task: Task = fit_to_files
) -> Generator[tuple[Job, Files | str], None, None]:
    """Run the jobs in processes on this machine, and yield each as it ends, with its files or why it failed.

    A killed worker's job is started again.
    """
    count = min(len(jobs), workers or default_workers())
    waiting, tries = deque(jobs), Counter[str]()
    idle: list[_Pool] = []
    busy: dict[Future[Any], tuple[_Pool, Job]] = {}
    try:
        while waiting or busy:
            while waiting and len(busy) < count:
                pool, job = idle.pop() if idle else _Pool(max(1, machine.cores() // count)), waiting[0]
                with contextlib.suppress(BrokenExecutor):  # its worker died between jobs
                    busy[pool.submit(worker.outcome_of, ready(task, job))] = pool, job
                    tries[waiting.popleft().name] += 1
            for future in wait(busy, return_when=FIRST_COMPLETED).done:
                pool, job = busy.pop(future)
                if not isinstance(future.exception(), BrokenExecutor):
                    idle.append(pool)
                    yield job, future.result()
                elif tries[job.name] < _TRIES:
                    waiting.append(job)
                else:
                    yield job, f"{WORKER_DIED}: try fewer --workers."
    finally:
        for pool, _ in busy.values():
            pool.kill()
        for pool in idle:
            pool.shutdown()


class _Pool(ProcessPoolExecutor):
    """A pool of one worker. In a larger one, the death of a worker would fail the jobs of all the others."""

    def __init__(self, cores: int) -> None:
        spawn = multiprocessing.get_context("spawn")  # JAX's threads do not survive a fork
        super().__init__(1, spawn, worker.set_up, ({machine.CORES: str(cores)},))
        self._worker = self.submit(os.getpid)

    def kill(self) -> None:
        """End the worker in the middle of its job, which `shutdown` would wait for."""
        with contextlib.suppress(BrokenExecutor, psutil.NoSuchProcess):
            psutil.Process(self._worker.result()).kill()
        self.shutdown()
