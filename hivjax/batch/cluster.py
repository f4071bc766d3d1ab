"""Run fits on the user's Dask cluster."""

import functools
from collections.abc import Callable, Iterator, Mapping, Sequence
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
    """Run the jobs on a Dask cluster, and yield each as it ends, with its files or why it failed."""
    by_name = {job.name: job for job in jobs}
    for name, outcome in Cluster(client).outcomes({job.name: ready(task, job) for job in jobs}):
        yield by_name[name], outcome


class Cluster:
    """A cluster's workers. Work of one name goes to the one that last did it, which may have kept what it compiled."""

    def __init__(self, client: distributed.Client) -> None:
        self._client, self._homes = client, dict[str, list[str]]()

    def outcomes(self, work: Mapping[str, Callable[[], Any]]) -> Iterator[tuple[str, Any]]:
        """Yield each name as its work ends, with its outcome or why it failed. Dask begins a killed task again."""

        def submitted(name: str) -> distributed.Future:
            home = {"workers": self._homes[name], "allow_other_workers": True} if name in self._homes else {}
            # Wrapped, because Dask would take the recipe apart in search of other tasks.
            return self._client.submit(functools.partial(_on_a_worker, work[name]), pure=False, **home)

        def finished(name: str, future: distributed.Future) -> Any:
            if isinstance(outcome := _outcome(future), str):
                return outcome
            self._homes[name] = [outcome[0]]
            return outcome[1]

        pending, suspects = {submitted(name): name for name in work}, []
        for future in distributed.as_completed(list(pending), loop=self._client.loop):
            name = pending.pop(future)
            if (outcome := finished(name, future)) is _DIED:
                suspects.append(name)  # it may only have been waiting behind a task that kills its workers
            else:
                yield name, outcome
        for name in suspects:
            yield name, finished(name, submitted(name))


def _on_a_worker(work: Callable[[], Any]) -> tuple[str, Any]:
    process.set_up()
    return distributed.get_worker().address, work()


def _outcome(future: Any) -> tuple[str, Any] | str:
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
