"""Run fits in processes of this machine. They talk through pipes: on a shared node, anyone can reach a port."""

import contextlib
import importlib.metadata
import multiprocessing
from collections import Counter, deque
from collections.abc import Generator, Sequence
from concurrent.futures import ProcessPoolExecutor
from multiprocessing.connection import wait
from typing import Any

import psutil

from hivjax import process
from hivjax.batch.jobs import Job
from hivjax.batch.task import WORKER_DIED, Files, Task, fit_to_files, ready
from hivjax.batch.worker import serve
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
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), process.set_up) as other:
        return other.submit(devices.has_accelerator).result()


def run(
    jobs: Sequence[Job], workers: int | None, task: Task = fit_to_files
) -> Generator[tuple[Job, Files | str], None, None]:
    """Each job as it ends, with its files or why it failed. A killed worker's job is started again."""
    count = min(len(jobs), workers or default_workers())
    waiting, tries = deque(jobs), Counter[str]()
    idle: list[_Worker] = []
    busy: dict[Any, tuple[_Worker, Job]] = {}
    try:
        while waiting or busy:
            while waiting and len(busy) < count:
                worker, job = idle.pop() if idle else _Worker(max(1, machine.cores() // count)), waiting.popleft()
                busy[worker.pipe] = worker, job
                tries[job.name] += 1
                with contextlib.suppress(OSError):  # if it has died, its pipe will say so below
                    worker.pipe.send(ready(task, job))
            for pipe in wait(list(busy)):
                worker, job = busy.pop(pipe)
                try:
                    outcome = worker.pipe.recv()
                except (EOFError, OSError):
                    worker.stop()
                    if tries[job.name] < _TRIES:
                        waiting.append(job)
                        continue
                    outcome = f"{WORKER_DIED}: try fewer --workers."
                else:
                    idle.append(worker)
                yield job, outcome
    finally:
        for worker in (*idle, *(worker for worker, _ in busy.values())):
            worker.stop()


class _Worker:
    def __init__(self, cores: int) -> None:
        context = multiprocessing.get_context("spawn")  # JAX's threads do not survive a fork
        self.pipe, theirs = context.Pipe()
        self._process = context.Process(target=serve, args=(theirs, {machine.CORES: str(cores)}), daemon=True)
        self._process.start()
        theirs.close()

    def stop(self) -> None:
        self._process.kill()
        self._process.join()
        self.pipe.close()
