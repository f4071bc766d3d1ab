"""Run fits on a Dask cluster. A task takes a recipe and returns its files, so workers need no shared disk."""

import contextlib
import functools
import logging
import tempfile
import threading
import warnings
from collections.abc import Iterator, Mapping, Sequence
from concurrent.futures import CancelledError
from importlib.metadata import version
from pathlib import Path
from typing import Any

import imisjax
from hivjax.batch.jobs import Job, described
from hivjax.calibration.fitting import fit
from hivjax.calibration.result import POSTERIOR, REPORT, SUMMARY
from hivjax.calibration.study import assemble
from hivjax.errors import InputError
from hivjax.inputs.study import Recipe
from hivjax.report.writing import write_report
from imisjax.machine import cores

try:
    import dask.config
    import distributed
    import psutil
except ImportError as error:
    raise InputError('A batch needs Dask. Install it with: pip install "dask[distributed]"') from error

Files = dict[str, bytes]

_LOOPBACK = "127.0.0.1"
_MEMORY_OF_A_FIT = 3e9  # bytes
_CONNECT_SECONDS = 15
_DRAWING = threading.Lock()  # matplotlib is not safe in threads, and another's cluster may have several to a worker


def fit_to_files(recipe: Recipe, options: Mapping[str, Any], release: str) -> Files:
    """What a worker does. `fit` turns on float64 for itself, whatever the worker's setting."""
    if version("hivjax") != release:
        raise InputError(f"A worker has hivjax {version('hivjax')}, and this is {release}. Install the same on both.")
    warnings.filterwarnings("ignore", category=imisjax.ConvergenceWarning)  # the table says it
    result = fit(assemble(recipe), progress=False, **options)
    with _DRAWING, tempfile.TemporaryDirectory() as name:
        result.save(name)
        write_report(result, Path(name) / REPORT)
        # Files are put in place from the last to the first, and the posterior marks a fit as finished.
        return {file: (Path(name) / file).read_bytes() for file in (POSTERIOR, SUMMARY, REPORT)}


@contextlib.contextmanager
def connected(scheduler: str | None, workers: int | None, tasks: int) -> Iterator[distributed.Client]:
    """To the user's scheduler; or to a cluster of our own, which listens on this machine alone."""
    with contextlib.ExitStack() as stack:
        if scheduler is None:
            affordable = max(int(psutil.virtual_memory().available // _MEMORY_OF_A_FIT), 1)
            # Dask's own environment would make NumPy return freed memory at once, which is slow, and change ours.
            stack.enter_context(dask.config.set({"distributed.nanny.pre-spawn-environ": {}}))
            local = distributed.LocalCluster(
                n_workers=min(tasks, workers or min(cores(), affordable)),
                threads_per_worker=1,
                host=_LOOPBACK,
                dashboard_address=f"{_LOOPBACK}:0",
                worker_dashboard_address=f"{_LOOPBACK}:0",
                scheduler_kwargs={"dashboard": False},
                memory_limit=0,
                silence_logs=logging.CRITICAL,
                local_directory=stack.enter_context(tempfile.TemporaryDirectory(ignore_cleanup_errors=True)),
            )
            yield stack.enter_context(distributed.Client(stack.enter_context(local), set_as_default=False))
            return
        try:
            client = distributed.Client(scheduler, timeout=_CONNECT_SECONDS, set_as_default=False)
        except (OSError, ValueError, TypeError) as error:
            raise InputError(
                f"--scheduler {scheduler}: no Dask scheduler answers there. Check that it is running, and that the "
                "address is whole, as in tcp://host:8786."
            ) from error
        yield stack.enter_context(client)


def run(client: distributed.Client, jobs: Sequence[Job], task: Any = fit_to_files) -> Iterator[tuple[Job, Files | str]]:
    """Each job as it ends, with its files or why it failed. Dask starts a killed worker's task again."""

    def submitted(job: Job) -> distributed.Future:
        assert job.study is not None
        # Wrapped, because Dask would take the recipe apart in search of other tasks.
        return client.submit(functools.partial(task, job.study.recipe, job.options, version("hivjax")), pure=False)

    pending, suspects = {submitted(job): job for job in jobs}, []
    for future in distributed.as_completed(list(pending), loop=client.loop):
        job = pending.pop(future)
        if isinstance(outcome := _outcome(future), distributed.KilledWorker):
            suspects.append(job)  # it may only have been waiting behind a task that kills its workers
        else:
            yield job, _files_or_reason(outcome)
    for job in suspects:
        yield job, _files_or_reason(_outcome(submitted(job)))


def _outcome(future: Any) -> Files | BaseException:
    try:
        return future.result()
    except Exception as error:  # whatever one fit raises, the others go on
        return error
    finally:
        future.release()


def _files_or_reason(outcome: Files | BaseException) -> Files | str:
    if isinstance(outcome, distributed.KilledWorker):
        return "Its worker died each time that it was tried. A fit needs about 3 GB of memory: try fewer --workers."
    if isinstance(outcome, CancelledError):
        return "The cluster was lost. Run the same command again: finished fits are kept."
    return described(outcome) if isinstance(outcome, BaseException) else outcome
