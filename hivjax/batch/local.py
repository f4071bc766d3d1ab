"""Run fits in processes of this machine. They talk through pipes: on a shared node, anyone can reach a port."""

import importlib.metadata
import multiprocessing
from collections import Counter, deque
from collections.abc import Generator, Sequence
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, Future, wait
from typing import Any

import psutil
from pebble import ProcessExpired, ProcessPool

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
    """Asked in another process, since asking would make this one claim most of the accelerator's memory."""
    if not importlib.metadata.entry_points(group="jax_plugins"):  # by which JAX finds its drivers
        return False
    with _pool(machine.cores()) as other:
        return other.schedule(devices.has_accelerator).result()


def run(
    jobs: Sequence[Job], workers: int | None, task: Task = fit_to_files
) -> Generator[tuple[Job, Files | str], None, None]:
    """Each job as it ends, with its files or why it failed. A killed worker's job is started again."""
    count = min(len(jobs), workers or default_workers())
    waiting, tries = deque(jobs), Counter[str]()
    idle: list[ProcessPool] = []
    busy: dict[Future[Any], tuple[ProcessPool, Job]] = {}
    try:
        while waiting or busy:
            while waiting and len(busy) < count:
                pool = idle.pop() if idle else _pool(max(1, machine.cores() // count))
                if not pool.active:  # its worker died between jobs
                    _stop(pool)
                    continue
                job = waiting.popleft()
                tries[job.name] += 1
                busy[pool.schedule(worker.outcome_of, [ready(task, job)])] = pool, job
            for future in wait(busy, return_when=FIRST_COMPLETED).done:
                pool, job = busy.pop(future)
                if not isinstance(future.exception(), ProcessExpired | BrokenExecutor):
                    idle.append(pool)
                    yield job, future.result()
                    continue
                _stop(pool)
                if tries[job.name] < _TRIES:
                    waiting.append(job)
                else:
                    yield job, f"{WORKER_DIED}: try fewer --workers."
    finally:
        _stop(*idle, *(pool for pool, _ in busy.values()))


def _pool(cores: int) -> ProcessPool:
    """A pool of one worker. A larger one shares a pipe and its lock, which a killed worker can leave held for ever."""
    spawn = multiprocessing.get_context("spawn")  # JAX's threads do not survive a fork
    return ProcessPool(1, initializer=worker.set_up, initargs=[{machine.CORES: str(cores)}], context=spawn)


def _stop(*pools: ProcessPool) -> None:
    for pool in pools:
        pool.stop()
    for pool in pools:
        pool.join()
