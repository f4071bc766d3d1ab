"""Run fits on the user's Dask cluster."""

import functools
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError
from typing import Any

from hivjax import process
from hivjax.batch.jobs import Job, described
from hivjax.batch.task import WORKER_DIED, Files, Task, fit_to_files, ready
from hivjax.errors import InputError

try:
    import distributed
except ImportError as error:
    raise InputError('--scheduler needs Dask. Install it with: pip install "dask[distributed]"') from error

_CONNECT_SECONDS = 15
_DIED = f"{WORKER_DIED}: give the workers more."


def connected(scheduler: str) -> distributed.Client:
    try:
        return distributed.Client(scheduler, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError, TypeError) as error:
        raise InputError(
            f"--scheduler {scheduler}: no Dask scheduler answers there. Check that it is running, and that the "
            "address is whole, as in tcp://host:8786."
        ) from error


def run(
    client: distributed.Client, jobs: Sequence[Job], task: Task = fit_to_files
) -> Iterator[tuple[Job, Files | str]]:
    """Run the jobs on a Dask cluster, and yield each as it ends, with its files or why it failed.

    Dask starts a killed worker's task again.
    """

    def submitted(job: Job) -> distributed.Future:
        # Wrapped, because Dask would take the recipe apart in search of other tasks.
        return client.submit(functools.partial(_on_a_worker, ready(task, job)), pure=False)

    pending, suspects = {submitted(job): job for job in jobs}, []
    for future in distributed.as_completed(list(pending), loop=client.loop):
        job = pending.pop(future)
        if (outcome := _outcome(future)) == _DIED:
            suspects.append(job)  # it may only have been waiting behind a task that kills its workers
        else:
            yield job, outcome
    for job in suspects:
        yield job, _outcome(submitted(job))


def _on_a_worker(work: Callable[[], Files]) -> Files:
    process.set_up()
    return work()


def _outcome(future: Any) -> Files | str:
    try:
        return future.result()
    except distributed.KilledWorker:
        return _DIED
    except CancelledError:
        return "The cluster was lost. Run the same command again: finished fits are kept."
    except Exception as error:  # whatever one fit raises, the others go on
        return described(error)
    finally:
        future.release()
