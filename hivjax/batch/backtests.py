"""Run a back-test: fit a study up to each of some years, here or on workers, and score the later data."""

import contextlib
import numbers
import warnings
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import Any

import pandas as pd

from hivjax.analyses.backtests.cuts import Cut, cut_of
from hivjax.analyses.backtests.hindsight import hindsight
from hivjax.analyses.backtests.result import Backtest, write_backtest
from hivjax.analyses.backtests.scoring import score
from hivjax.batch.country import fit_country
from hivjax.batch.jobs import Job
from hivjax.batch.overview import FAILED
from hivjax.batch.running import require_a_worker, run_jobs
from hivjax.calibration.fitting import checked_settings, fit_once
from hivjax.errors import InputError, SeveralRegions
from hivjax.inputs.options import DataOptions
from hivjax.inputs.reading.notes import listed
from hivjax.models.user.loading import is_class
from hivjax.progress import Shown, listening
from hivjax.results.nation.estimates import Estimates
from hivjax.results.result import Result, read_result
from hivjax.studies import country_file
from hivjax.studies.assembly import cut_at, load_regions, load_study
from hivjax.studies.study import Study
from imisjax import ConvergenceWarning, Progress
from imisjax.toolkit import Listener, claimed, prefixed

Studies = Study | Mapping[str, Study]  # one study, or one for each region
_WHOLE = ""  # in place of a region's name, for a study that is fitted by itself


def backtest(
    study: str | Path | Studies,
    until: int | Iterable[int],
    out: str | Path | None = None,
    *,
    changes: Mapping[str, Any] | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    overwrite: bool = False,
    progress: Shown = None,
    **options: Any,
) -> Backtest:
    """Fit a study up to each of some years, and score its forecasts of the later data, as `hivjax backtest` does.

    A cut whose fit did not converge is scored too, and everything that comes of it carries a caution.

    Args:
        study: A study file, a bundled name or a Spectrum file; or a study, or one for each region. Give a Spectrum
            file itself, and not what is loaded from it: its ART is then shared among regions without the later data.
        until: The last year of data to fit, or several. Each replaces the study's own `until`.
        out: A folder for the scores, their page, and each cut's fit. The same call resumes a run that was stopped.
        changes: For a study that is not loaded yet, the other arguments of `load_study`, as in `{"region": "Urban"}`.
        workers: How many processes share the cuts, or the regions of each. By default they are fitted in this one.
            In a script with workers, call this under `if __name__ == "__main__":`.
        scheduler: The address of a Dask scheduler, whose workers then do the fits.
        overwrite: Whether to replace fits in `out` that had other data or settings.
        progress: As for `fit`.
        **options: Those of `fit`, such as `seed`, `ess` and `sampler`.
    """
    is_file = isinstance(study, str | Path)
    if not (is_file or isinstance(study, Study) or (isinstance(study, Mapping) and _are_regions(study))):
        raise InputError(
            f"backtest was given a {type(study).__name__}. Give a study, its file, or one for each region."
        )
    if changes and not is_file:
        raise InputError("`changes` are for a study's file, and this study is loaded already. Give them to load_study.")
    if (workers or scheduler) and out is None:
        raise InputError("Workers keep each fit in a folder. Give `out`, or leave out workers and scheduler.")
    require_a_worker(workers)

    def load(year: int) -> Studies:
        if isinstance(study, str | Path):
            return _read(study, {**(changes or {}), "until": year})
        return _until(study, year) if isinstance(study, Study) else {x: _until(study[x], year) for x in study}

    team = {"workers": workers, "scheduler": scheduler} if workers or scheduler else None
    with listening(progress) as listener:
        found = run(
            cuts_of(load, until), is_file, None if out is None else Path(out), team, overwrite, listener, options
        )
    if not found.converged:
        message = f"{found.title}: not every cut's fit converged. The column `caution` marks the scores of those."
        warnings.warn(message, ConvergenceWarning, stacklevel=2)
    return found


def _are_regions(studies: Mapping[Any, Any]) -> bool:
    return bool(studies) and all(isinstance(name, str) and name and isinstance(x, Study) for name, x in studies.items())


def _read(study: str | Path, changes: Mapping[str, Any]) -> Studies:
    path = Path(study).expanduser()
    is_country = path.is_file() and country_file.is_one(path) and changes.get("prevalence") is None
    if changes.get("region") or not is_country:
        with contextlib.suppress(SeveralRegions):
            return load_study(study, **changes)
    return load_regions(study, **changes)


def _until(study: Study, year: int) -> Study:
    return cut_at(study.recipe, year)


def cuts_of(load: Callable[[int], Studies], until: int | Iterable[int]) -> dict[int, dict[str, Cut]]:
    """Each year's cut of each region. All are made before any is fitted, so that a mistake costs no time."""
    given = list(until) if isinstance(until, Iterable) and not isinstance(until, str) else [until]
    if not given or not all(isinstance(year, numbers.Real) for year in given):
        raise InputError(f"until is {until!r}. Give one or more years, as in [2005, 2010].")
    found = {}
    for year in sorted({DataOptions.from_table({"until": float(x)}, "The back-test").until or 0 for x in given}):  # pyright: ignore[reportArgumentType]
        try:
            studies = load(year)
            by_name = {_WHOLE: studies} if isinstance(studies, Study) else studies
            cuts = found[year] = {name: cut_of(study, year) for name, study in by_name.items()}
        except InputError as error:
            raise InputError(f"With the data cut at {year}: {error}") from error
        if not any(cut.later for cut in cuts.values()):
            reasons = listed(why for cut in cuts.values() for _, why in cut.unscored)
            what = f"no row after {year} can be scored, because {reasons}" if reasons else f"no row is after {year}"
            raise InputError(f"There is nothing to test a fit up to {year} against: {what}. Choose an earlier year.")
    return found


def run(
    cuts: Mapping[int, Mapping[str, Cut]],
    was_read_again: bool,
    folder: Path | None,
    team: Mapping[str, Any] | None,
    overwrite: bool,
    progress: Listener,
    options: Mapping[str, Any],
) -> Backtest:
    """Fit and score the cuts. A `team` has `workers` and `scheduler`; without one, this process does the fits."""
    seed, every = checked_settings(options)["seed"], [cut for each in cuts.values() for cut in each.values()]
    if team and any(is_class(cut.study.sources["model"]) for cut in every if "model" in cut.study.sources):
        raise InputError(
            "A model that is a class in Python cannot be sent to workers. Leave out workers and scheduler; or save it "
            'in a file, and name it as "my_model.py:MyModel".'
        )
    with claimed(folder) if folder else contextlib.nullcontext():
        fits, scored = _fitted(cuts, folder, team, overwrite, progress, options), []
        if all(isinstance(fit, str) for fit in fits.values()):
            raise InputError("\n".join(["No cut could be fitted.", *(f"{year}: {why}" for year, why in fits.items())]))
        for year, fit in fits.items():
            progress(Progress("Back-test", f"scoring the rows after {year}"))
            scored.append(score(cuts[year], fit.regions if isinstance(fit, Estimates) else {_WHOLE: fit}, seed))
        done = {year: fit for year, fit in fits.items() if not isinstance(fit, str)}
        found = Backtest(
            title=next(iter(done.values())).summary["title"],
            rows=pd.concat([each.rows for each in scored], ignore_index=True),
            fits=done,
            hindsight={
                year: list(dict.fromkeys(x for cut in each.values() for x in hindsight(cut, was_read_again)))
                for year, each in cuts.items()
            },
            notes=[note for each in scored for note in each.notes],
            caveats=list(dict.fromkeys(caveat for cut in every for caveat in cut.study.caveats)),
            converged=all(each.converged for each in scored),
        )
        if folder:
            write_backtest(found, folder)
    return found


def _fitted(
    cuts: Mapping[int, Mapping[str, Cut]],
    folder: Path | None,
    team: Mapping[str, Any] | None,
    overwrite: bool,
    progress: Listener,
    options: Mapping[str, Any],
) -> dict[int, Result | Estimates | str]:
    """Each cut's fit, or why it failed. Workers share the cuts of one study, or each cut's regions in turn."""
    places = {year: folder and folder / f"until-{year}" for year in cuts}
    fits: dict[int, Result | Estimates | str] = {}
    jobs: dict[int, Job] = {}
    for year, each in cuts.items():
        shown, place = prefixed(f"Cut at {year}", progress), places[year]
        if _WHOLE not in each:
            studies = {name: cut.study for name, cut in each.items()}
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", ConvergenceWarning)  # the result says it
                fits[year] = fit_country(studies, place, overwrite=overwrite, progress=shown, **team or {}, **options)
        elif team and place:
            study, in_place = each[_WHOLE].study, None if team["scheduler"] else (place, overwrite)
            jobs[year] = Job(place.name, {}, {"sampler": study.recipe.sampler, **options}, study, "", in_place)
        else:
            fits[year] = fit_once(each[_WHOLE].study, place, shown, options, overwrite=overwrite)
    if jobs and team and folder:
        outcomes = run_jobs(list(jobs.values()), folder, team["scheduler"], team["workers"], overwrite, progress)
        for year, outcome in zip(jobs, outcomes, strict=True):
            fits[year] = outcome.message if outcome.status == FAILED else read_result(folder / outcome.job.name)
    return fits
