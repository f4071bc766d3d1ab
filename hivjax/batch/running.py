"""Run those fits of a batch that are not finished yet, and keep each as soon as it ends."""

import contextlib
from collections.abc import Generator, Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from hivjax.batch import local
from hivjax.batch.jobs import Job, list_jobs
from hivjax.batch.overview import Outcome, failed, outcome_of, tidy, write_overview
from hivjax.batch.task import Files
from hivjax.calibration.fitting import finished_fit, forget_checkpoint, other_version, was_stopped
from hivjax.errors import InputError
from hivjax.files import write_files
from hivjax.folders import POSTERIOR, Kind, require_room_for
from hivjax.progress import Shown, listening
from hivjax.results.replacing import set_aside_analyses, set_aside_fit
from hivjax.results.result import read_result
from hivjax.studies.study import Study
from imisjax import Progress
from imisjax.toolkit import Listener, claimed


def fit_many(
    studies: Sequence[str | Path],
    out: str | Path,
    *,
    by_region: bool = False,
    priors: Sequence[str | Path] = (),
    seeds: Sequence[int] = (0,),
    scheduler: str | None = None,
    workers: int | None = None,
    overwrite: bool = False,
    progress: Shown = None,
    **options: Any,
) -> pd.DataFrame:
    """Fit many studies, regions, priors and seeds, as `hivjax batch` does, and return the table of batch.csv.

    In a script, call it under `if __name__ == "__main__":`, because each worker imports that script.

    Args:
        studies: Study files or bundled names, and not studies that are loaded already.
        out: A folder for the batch's table and each fit's own folder.
        by_region: Whether to fit each region of each study by itself.
        priors: Priors files or bundled names. Each study is fitted under each, or under its own if there are none.
        seeds: The seeds, each of which gives a fit of its own.
        scheduler: The address of a Dask scheduler, whose workers then do the fits.
        workers: How many processes on this machine share the fits. By default that is chosen to suit the machine.
        overwrite: Whether to replace fits in `out` that had other data or settings.
        progress: As for `fit`.
        **options: Those of `fit`, such as `ess` and `sampler`, but not `seed`.
    """
    if isinstance(studies, Study) or any(isinstance(x, Study) for x in ([] if isinstance(studies, Path) else studies)):
        raise InputError("Give fit_many study files or bundled names, and not studies that are loaded already.")
    names, other_priors = ([*map(str, [x] if isinstance(x, str | Path) else x)] for x in (studies, priors))
    if not names or "seed" in options:
        raise InputError("Give fit_many one or more studies, and any seeds as a list, as in seeds=[0, 1].")
    require_a_worker(workers)
    jobs = list_jobs(names, by_region, other_priors, seeds, {}, options)
    with listening(progress) as listener:
        header, rows = tidy(run_batch(jobs, Path(out), scheduler, workers, overwrite, listener))
    return pd.DataFrame(rows, columns=pd.Index(header))


def require_a_worker(workers: int | None, name: str = "workers") -> None:
    if workers is not None and workers < 1:
        raise InputError(f"{name} is {workers}. Give 1 or more.")


def run_batch(
    jobs: Sequence[Job], folder: Path, scheduler: str | None, workers: int | None, overwrite: bool, progress: Listener
) -> list[Outcome]:
    with claimed(folder):
        done = run_jobs(jobs, folder, scheduler, workers, overwrite, progress)
        write_overview(done, folder)
    return done


def run_jobs(
    jobs: Sequence[Job], folder: Path, scheduler: str | None, workers: int | None, overwrite: bool, progress: Listener
) -> list[Outcome]:
    outcomes = {job.name: _settled(job, folder / job.name, overwrite) for job in jobs}
    waiting = [job for job in jobs if outcomes[job.name] is None]
    skipped = sum(outcome is not None and bool(outcome.figures) for outcome in outcomes.values())
    progress(Progress("Batch", f"{len(waiting)} to fit; {skipped} finished already, and skipped"))
    if waiting:
        with contextlib.closing(_fitting(waiting, scheduler, workers)) as fits:
            for count, (job, files) in enumerate(fits, start=1):
                outcome = outcomes[job.name] = _kept(job, files, folder / job.name)
                progress(Progress("Batch", f"{count} of {len(waiting)} done ({job.name}: {outcome.status})"))
    return [outcome for outcome in outcomes.values() if outcome is not None]


def _fitting(
    jobs: Sequence[Job], scheduler: str | None, workers: int | None
) -> Generator[tuple[Job, Files | str], None, None]:
    if scheduler is None:
        yield from local.run(jobs, workers)
    else:
        from hivjax.batch import cluster  # which needs Dask

        with cluster.connected(scheduler) as client:
            yield from cluster.run(client, jobs)


def _settled(job: Job, folder: Path, overwrite: bool) -> Outcome | None:
    """The outcome of a job that is finished already or cannot be run; None if it has yet to be fitted."""
    if job.study is None:
        return failed(job, job.error)
    try:
        require_room_for(Kind.FIT, folder)
    except InputError as error:
        return failed(job, str(error))
    try:
        if result := finished_fit(job.study, folder, job.options):
            return outcome_of(job, result)
        if (folder / POSTERIOR).exists() and not was_stopped(folder) and not other_version(folder):
            raise InputError(f"{folder} holds a fit with other data or settings. Add --overwrite to replace it.")
    except InputError as error:
        return None if overwrite else failed(job, str(error))
    return None


def _kept(job: Job, files: Files | str, folder: Path) -> Outcome:
    if isinstance(files, str):
        return failed(job, files)
    try:
        if files:
            if made_by := other_version(folder):
                set_aside_fit(folder, made_by)
            set_aside_analyses(folder)
            write_files(folder, files)
            forget_checkpoint(folder)
    except OSError as error:  # a file that is open elsewhere must not cost the fits that are still running
        return failed(job, str(error))
    return outcome_of(job, read_result(folder))
