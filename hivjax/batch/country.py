"""Fit the regions of a country and add them up: together if they share parameters, and otherwise as a batch."""

import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import jax

from hivjax.batch import together
from hivjax.batch.jobs import Job
from hivjax.batch.overview import FAILED
from hivjax.batch.running import require_a_worker, run_jobs
from hivjax.calibration.fitting import checked_settings, finished_fit, fit_once, other_version
from hivjax.calibration.joint import Team, fit_together, joined_studies, require_joinable
from hivjax.errors import InputError
from hivjax.folders import SUMMARY, Kind, require_room_for
from hivjax.models.user.loading import is_class
from hivjax.progress import Shown, listening
from hivjax.results.nation.estimates import Estimates, added, folder_names
from hivjax.results.nation.regions import require_apart
from hivjax.results.replacing import remove_sum, set_aside_analyses, set_aside_fit
from hivjax.results.result import read_result
from hivjax.studies.assembly import load_regions
from hivjax.studies.study import Study
from imisjax import ConvergenceWarning, Progress
from imisjax.toolkit import Listener, claimed, prefixed


def fit_country(
    study: str | Path | Mapping[str, Study],
    out: str | Path | None = None,
    *,
    workers: int | None = None,
    scheduler: str | None = None,
    overwrite: bool = False,
    progress: Shown = None,
    **options: Any,
) -> Estimates:
    """Fit every region of a country and add them up, as `hivjax fit Country.PJNZ` does.

    If their priors share any parameter, the regions are fitted together, as one posterior.

    Args:
        study: A Spectrum file; a study that has regions, or whose data name them; or a study for each region or
            country, by name, as `load_regions` gives.
        out: A folder for the nation's estimates and report, and each region's fit. The same call resumes a run that
            was stopped, and fits no region twice.
        workers: How many processes share the regions. By default they are fitted in this one, in turn. In a script
            with workers, call this under `if __name__ == "__main__":`, because each worker imports that script.
        scheduler: The address of a Dask scheduler, whose workers then fit the regions.
        overwrite: Whether to replace fits in `out` that had other data or settings.
        progress: As for `fit`.
        **options: Those of `fit`, such as `seed` and `sampler`.
    """
    seed = checked_settings(options)["seed"]
    if not isinstance(study, str | Path | Mapping):
        raise InputError(f"fit_country was given a {type(study).__name__}. Give a file, or what load_regions returns.")
    if (workers or scheduler) and out is None:
        raise InputError("Workers keep each region's fit in a folder. Give `out`, or leave out workers and scheduler.")
    require_a_worker(workers)
    studies = study if isinstance(study, Mapping) else load_regions(study)
    codes = (each.sources["model"] for each in studies.values() if "model" in each.sources)
    if (workers or scheduler) and any(map(is_class, codes)):
        raise InputError(
            "A model that is a class in Python cannot be sent to workers. Leave out workers and scheduler; or save it "
            'in a file, and name it as "my_model.py:MyModel".'
        )
    with listening(progress) as listener:
        if out is None and (joined := _joined(studies, options)):
            with jax.enable_x64(True):
                estimates = added(
                    fit_together(joined, None, Team(), listener, _with_sampler(joined, options)), seed, {}
                )
        elif out is None:
            require_apart(list(studies), list(studies.values()))
            fits = {name: fit_once(each, None, prefixed(name, listener), options) for name, each in studies.items()}
            estimates = added(fits, seed, {})
        else:
            here = workers is None and scheduler is None
            estimates = fit_regions(studies, Path(out), options, scheduler, workers, overwrite, listener, here)
    if not estimates.converged:
        warnings.warn(estimates.summary["verdict"], ConvergenceWarning, stacklevel=2)
    return estimates


def _joined(studies: Mapping[str, Study], options: Mapping[str, Any]) -> dict[str, Study]:
    """The studies as a joint fit takes them, or none if they share nothing."""
    if not studies or not all(isinstance(x, str) and x and isinstance(each, Study) for x, each in studies.items()):
        raise InputError('Give a study for each region, by its name, as in {"North": north, "South": south}.')
    if joined := joined_studies(studies):
        require_apart(list(studies), list(studies.values()))
        require_joinable(options, joined)
    return joined


def _with_sampler(studies: Mapping[str, Study], options: Mapping[str, Any]) -> dict[str, Any]:
    return {"sampler": "both" if any(x.recipe.sampler == "both" for x in studies.values()) else "imis", **options}


def fit_regions(
    studies: Mapping[str, Study],
    folder: Path,
    options: Mapping[str, Any],
    scheduler: str | None,
    workers: int | None,
    overwrite: bool,
    progress: Listener,
    in_this_process: bool = False,
) -> Estimates:
    """Fit each region, add them up, and save the estimates in `folder`.

    Each region's fit is kept in a folder within it. On this machine, one that was stopped resumes there.
    """
    seed, jobs, names = checked_settings(options)["seed"], {}, folder_names(studies)
    if joined := _joined(studies, options):
        team = together.team_of(scheduler, workers, len(joined), in_this_process)
        with jax.enable_x64(True):
            return together.fit_in_folder(
                joined, folder, names, _with_sampler(joined, options), team, overwrite, progress
            )
    require_apart(list(studies), list(studies.values()))
    require_room_for(Kind.NATION, folder)
    for region, study in studies.items():
        name = names[region]
        place = None if scheduler else (folder / name, overwrite)
        jobs[region] = Job(name, {"region": region}, {"sampler": study.recipe.sampler, **options}, study, "", place)
    with claimed(folder):
        together.drop_stopped_run(folder, overwrite)
        made_by = next(filter(None, (other_version(folder / job.name) for job in jobs.values())), None)
        if made_by and (folder / SUMMARY).exists():
            set_aside_fit(folder, made_by)
        if overwrite and not all(finished_fit(studies[x], folder / job.name, job.options) for x, job in jobs.items()):
            set_aside_analyses(folder)
            remove_sum(folder)
        if in_this_process:
            for region, job in jobs.items():
                shown = prefixed(region, progress)
                fit_once(studies[region], folder / job.name, shown, job.options, overwrite=overwrite)
        outcomes = run_jobs(list(jobs.values()), folder, scheduler, workers, overwrite, progress)
        if failures := [f"{each.job.labels['region']}: {each.message}" for each in outcomes if each.status == FAILED]:
            raise InputError("\n".join(["The regions cannot be added up until each has a fit.", *failures]))
        progress(Progress("Results", "adding up the regions"))
        estimates = added({region: read_result(folder / name) for region, name in names.items()}, seed, names)
        progress(Progress("Results", "drawing the report"))
        estimates.save_sum(folder)
    return estimates
