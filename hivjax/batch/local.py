"""Run fits in processes of this machine. They talk through pipes: on a shared node, anyone can reach a port."""

import contextlib
import importlib.metadata
import multiprocessing
import os
from collections import Counter
from collections.abc import Callable, Generator, Iterator, Mapping, Sequence
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, Future, ProcessPoolExecutor, wait
from typing import Any

import psutil

from hivjax.batch import worker
from hivjax.batch.jobs import Job
from hivjax.batch.task import WORKER_DIED, Files, Task, fit_to_files, ready
from imisjax.toolkit import devices, machine

_MEMORY_OF_A_FIT = 3e9  # bytes
_SHARING_A_GPU = 4  # workers. Most of a fit is on the CPU, but each takes 1 to 2 GB of the GPU's memory
_TRIES = 3


def default_workers() -> int:
    memory = min(psutil.virtual_memory().available, machine.memory_limit())
    count = max(1, min(machine.cores(), int(memory // _MEMORY_OF_A_FIT)))
    return _SHARING_A_GPU if count > _SHARING_A_GPU and _has_accelerator() else count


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
    """Run the jobs in processes on this machine, and yield each as it ends, with its files or why it failed."""
    by_name = {job.name: job for job in jobs}
    with Pools(min(len(jobs), workers or default_workers())) as pools:
        for name, outcome in pools.outcomes({job.name: ready(task, job) for job in jobs}):
            yield by_name[name], outcome


class Pools(contextlib.AbstractContextManager):
    """So many workers. Work of one name always goes to the same one, which may have kept what it compiled for that."""

    def __init__(self, count: int) -> None:
        self._count, self._pools, self._homes = count, dict[int, _Pool](), dict[str, int]()
        self._busy: dict[Future[Any], tuple[int, str]] = {}

    def outcomes(self, work: Mapping[str, Callable[[], Any]]) -> Iterator[tuple[str, Any]]:
        """Yield each name as its work ends, with its outcome or why it failed. What a killed worker had is redone."""
        waiting, tries, busy = list(work), Counter[str](), self._busy
        while waiting or busy:
            for slot in sorted(set(range(self._count)) - {slot for slot, _ in busy.values()}):
                if (name := next((x for x in waiting if self._homes.get(x, slot) == slot), None)) is not None:
                    busy[self._submitted(slot, work[name])], self._homes[name] = (slot, name), slot
                    waiting.remove(name)
                    tries[name] += 1
            for future in wait(busy, return_when=FIRST_COMPLETED).done:
                slot, name = busy.pop(future)
                if not isinstance(future.exception(), BrokenExecutor):
                    yield name, future.result()
                elif tries[name] < _TRIES:
                    waiting.append(name)
                else:
                    yield name, f"{WORKER_DIED}: try fewer --workers."

    def _submitted(self, slot: int, work: Callable[[], Any]) -> Future[Any]:
        with contextlib.suppress(KeyError, BrokenExecutor):  # it has no worker yet, or that has died
            return self._pools[slot].submit(worker.outcome_of, work)
        self._pools[slot] = _Pool(max(1, machine.cores() // self._count))
        return self._pools[slot].submit(worker.outcome_of, work)

    def __exit__(self, *_: object) -> None:
        busy = {slot for slot, _ in self._busy.values()}
        for slot, pool in self._pools.items():
            pool.kill() if slot in busy else pool.shutdown()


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
