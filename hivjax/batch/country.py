"""Fit each region of a country as one batch, and add them up."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from hivjax.batch.jobs import Job, unused_name
from hivjax.batch.overview import FAILED
from hivjax.batch.running import run_jobs
from hivjax.calibration.fitting import checked_settings, finished_fit, other_version
from hivjax.errors import InputError
from hivjax.files import safe_name
from hivjax.folders import ESTIMATES, REPORT, SUMMARY, Kind, require_room_for
from hivjax.results.nation.estimates import Estimates, combine_folders
from hivjax.results.replacing import set_aside_fit
from hivjax.studies.study import Study
from imisjax import Progress
from imisjax.toolkit import Listener, claimed


def fit_country(
    studies: Mapping[str, Study],
    folder: Path,
    options: Mapping[str, Any],
    scheduler: str | None,
    workers: int | None,
    overwrite: bool,
    progress: Listener,
) -> Estimates:
    """Each region's fit is kept in a folder within `folder`. On this machine, one that was stopped resumes there."""
    seed, jobs = checked_settings(options)["seed"], {}
    require_room_for(Kind.NATION, folder)
    for region, study in studies.items():
        name = unused_name(safe_name(region), [job.name for job in jobs.values()])
        place = None if scheduler else (folder / name, overwrite)
        jobs[region] = Job(name, {"region": region}, {"sampler": study.recipe.sampler, **options}, study, "", place)
    with claimed(folder):
        made_by = next(filter(None, (other_version(folder / job.name) for job in jobs.values())), None)
        if made_by and (folder / SUMMARY).exists():
            set_aside_fit(folder, made_by)
        if overwrite and not all(finished_fit(studies[x], folder / job.name, job.options) for x, job in jobs.items()):
            for name in (REPORT, SUMMARY, ESTIMATES):  # they would describe the fits that are being replaced
                (folder / name).unlink(missing_ok=True)
        outcomes = run_jobs(list(jobs.values()), folder, scheduler, workers, overwrite, progress)
        if failures := [f"{each.job.labels['region']}: {each.message}" for each in outcomes if each.status == FAILED]:
            raise InputError("\n".join(["The regions cannot be added up until each has a fit.", *failures]))
        progress(Progress("Results", "adding up the regions"))
        estimates = combine_folders(folder, {region: job.name for region, job in jobs.items()}, seed)
        progress(Progress("Results", "drawing the report"))
        estimates.save(folder)
    return estimates
