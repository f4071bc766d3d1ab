"""Run a recovery, whose fits are shared out as a batch's are, and are kept one by one."""

import contextlib
import hashlib
import json
import time
from collections.abc import Generator, Mapping, Sequence
from functools import partial
from importlib.metadata import version
from pathlib import Path
from typing import Any

import jax
import numpy as np
import pandas as pd

from hivjax.analyses import doubt
from hivjax.analyses.recovery import experiment, made_up
from hivjax.analyses.recovery.experiment import Experiment
from hivjax.analyses.recovery.made_up import Case
from hivjax.analyses.recovery.planned_rows import planned_source
from hivjax.analyses.recovery.quantities import Figures
from hivjax.analyses.recovery.refitting import REFITTED, UNFINISHED, Refitter, Run, without_draws
from hivjax.analyses.recovery.result import Recovery, judged, write_recovery
from hivjax.batch import local
from hivjax.batch.running import require_a_worker
from hivjax.calibration.fitting import checked_settings
from hivjax.errors import InputError
from hivjax.inputs.reading.notes import counted, listed
from hivjax.models.user.loading import is_class
from hivjax.progress import Shown, listening
from hivjax.results.opening import AnyFit
from hivjax.results.result import Result
from hivjax.studies.assembly import study_sent
from hivjax.studies.recipe import Recipe
from hivjax.studies.study import Study
from imisjax import Progress, StorageError
from imisjax.toolkit import Checkpoints, Listener, claimed

RUNS = "recovery-runs"  # the folder in which they are kept
_FEWEST_RUNS = 10
_ESS = 1000  # which places a truth's rank to about 0.015
_FOR_LARGE_MODELS = ("nuts-alone", "map")  # a study that asks for one of these may be beyond IMIS

_kept: dict[str, Refitter] = {}  # in a worker: that of the last recovery, by the hash of its inputs


def recover(
    study: Study | AnyFit,
    out: str | Path | None = None,
    *,
    runs: int = 100,
    truth_study: Study | AnyFit | None = None,
    planned: str | Path | pd.DataFrame | None = None,
    region: str | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    overwrite: bool = False,
    allow_unconverged: bool = False,
    progress: Shown = None,
    **options: Any,
) -> Recovery:
    """Simulate data in a study's own design from known truths, fit each data set, and compare the fits with the truths.

    With `workers`, call it in a script under `if __name__ == "__main__":`, because each worker imports that script.

    Args:
        study: A study, its file or a bundled name, whose prior gives the truths. Or a fit, or the folder that holds
            one, whose posterior does.
        out: A folder for the page and the tables. Each run is kept there, so the same call resumes, and one with more
            `runs` adds to them.
        runs: How many data sets to simulate and fit.
        truth_study: Another study or fit with the same rows, from which the truths and the data come instead.
        planned: Rows that have a date and a size but no figure, as a file or a data frame. `study` must be a fit. Its
            real rows are kept, only these are simulated, and the result says how much they narrow each estimate.
        region: The one region to recover, in a study or a fit of several.
        workers: How many processes on this machine share the fits. By default they are done in this one, as are those
            of a model that is a class in Python. The results are the same.
        scheduler: The address of a Dask scheduler, whose workers then do the fits.
        overwrite: Whether to replace runs in `out` that had other inputs or settings.
        allow_unconverged: Whether to take truths from a fit that did not converge. Every output then carries a caution.
        progress: As for `fit`.
        **options: Those of `fit`, for each run: by default IMIS alone, to an `ess` of 1,000. The `seed` decides the
            truths and the data too.
    """
    if not (isinstance(runs, int | np.integer) and runs >= _FEWEST_RUNS):
        raise InputError(f"runs is {runs!r}. Give a whole number of at least {_FEWEST_RUNS}; 100 is usual.")
    require_a_worker(workers)
    fitted = experiment.opened(study, region)
    origin = fitted if truth_study is None else experiment.opened(truth_study, region)
    if planned is not None and (origin is not fitted or not isinstance(fitted, Result)):
        raise InputError(
            "Planned rows are added to a fit, and their truths are its own draws. Give the folder that `hivjax fit` "
            "wrote in place of the study, and no other study for the truths."
        )
    rows = None if planned is None else planned_source(planned)
    caution = doubt.admit(origin, allow_unconverged) if isinstance(origin, Result) else ""
    own = experiment.study_of(fitted)
    sampler = own.recipe.sampler if own.recipe.sampler in _FOR_LARGE_MODELS else "imis"
    options = {"sampler": sampler, "ess": _ESS, "seed": 0, **options}
    inputs = experiment.identity(fitted, origin, rows) | checked_settings(options)
    inputs["the version of hivjax"], options["seed"] = version("hivjax"), inputs["seed"]

    folder = None if out is None else Path(out)
    with listening(progress) as listener, jax.enable_x64(True), claimed(folder) if folder else contextlib.nullcontext():
        listener(Progress("Recovery", "simulating the data"))
        kept = _checkpoints(folder, inputs, overwrite)
        if rows and isinstance(fitted, Result):
            plan = experiment.of_planned_rows(fitted, rows, options["seed"])
        else:
            plan = experiment.of_simulated_data(fitted, origin, options["seed"])
        cases, passed_over = made_up.first(runs, plan.cases)
        plan = _with_known_truths(plan, cases)
        done = _without_a_fit(plan, cases, kept, listener)
        waiting = {number: case for number, case in enumerate(cases, start=1) if number not in done}
        if waiting and rows and isinstance(fitted, Result) and fitted.summary.get("joint"):
            raise InputError(
                f"In {len(waiting)} of {runs} runs the planned rows say too much for the fit to be reweighted, and "
                f"'{own.title}' cannot be fitted again without the regions that it was joined to. Fit them with a "
                "higher --ess, or fit this region alone with --region."
            )
        if waiting:
            token = hashlib.sha256(json.dumps([inputs, _names(plan), plan.study.recipe.refinement]).encode())
            fits = _fitting(plan, waiting, options, token.hexdigest(), workers, scheduler)
            done |= _collected(fits, plan, waiting, runs, kept, listener)

        notes = [
            f"{counted(count, 'truth')} had to be drawn again, because {why}" for why, count in passed_over.items()
        ]
        if any(run.method == REFITTED for run in done.values()):
            notes.append(f"each fit had the sampler {inputs['sampler']}, and aimed at an ESS of {inputs['ess']:,}")
        ordered = [done[number] for number in sorted(done)]
        found = judged(own.title, plan.design, plan.quantities, ordered, plan.before, plan.notes + notes, caution)
        if folder:
            listener(Progress("Recovery", "drawing the report"))
            write_recovery(found, folder)
    return found


def _names(plan: Experiment) -> list[str]:
    return [quantity.name for quantity in plan.quantities]


def _with_known_truths(plan: Experiment, cases: Sequence[Case]) -> Experiment:
    """The experiment without the quantities that the study of the truths does not have."""
    known = [x for x in plan.quantities if x.name in cases[0].truth]
    if not known:
        raise InputError("The two studies have no parameter or output in common, so there is nothing to recover.")
    lacking = listed(x.name for x in plan.quantities if x not in known)
    notes = [f"the study of the truths does not have {lacking}, so there is no truth to recover"] if lacking else []
    return plan._replace(quantities=known, notes=plan.notes + notes)


def _checkpoints(folder: Path | None, inputs: Mapping[str, Any], overwrite: bool) -> Checkpoints:
    """The runs that are kept in the folder. Those of other inputs are refused, unless they may be replaced."""
    kept = Checkpoints(folder and folder / RUNS, [Run])
    if kept.folder:
        kept.folder.mkdir(exist_ok=True)
        if not any(kept.folder.glob("run-*.npz")):  # as after a mistake in the input, which has now been put right
            kept.clear("inputs")
    try:
        kept.require_same("inputs", inputs)
    except StorageError as error:
        if not overwrite:
            raise StorageError(f"{error} (--overwrite also starts afresh.)") from error
        kept.clear("run-*")
        kept.save("inputs", json.loads(json.dumps(inputs)))
    return kept


def _without_a_fit(plan: Experiment, cases: Sequence[Case], kept: Checkpoints, progress: Listener) -> dict[int, Run]:
    """The runs that are finished already, and those that reweighting can do, by number."""
    done = {}
    for number, case in enumerate(cases, start=1):
        if run := kept.load(f"run-{number}"):
            done[number] = run
        elif run := plan.shortcut(number, case, _names(plan)):
            kept.save(f"run-{number}", run)
            done[number] = run
            progress(Progress("Recovery", f"reweighting the fit, in run {number} of {len(cases)}"))
    return done


def _collected(
    fits: Generator[tuple[int, Run | str], None, None],
    plan: Experiment,
    waiting: Mapping[int, Case],
    runs: int,
    kept: Checkpoints,
    progress: Listener,
) -> dict[int, Run]:
    """Each run, kept as soon as it ends. One whose worker failed is not kept, so that the same call tries it again."""
    done, began = {}, time.monotonic()
    progress(Progress("Runs", f"{len(waiting)} to fit; {runs - len(waiting)} finished already"))
    with contextlib.closing(fits):
        for count, (number, run) in enumerate(fits, start=1):
            if isinstance(run, str):
                done[number] = without_draws(waiting[number], _names(plan), UNFINISHED, run)
            else:
                kept.save(f"run-{number}", run)
                done[number] = run
            left = (time.monotonic() - began) / count * (len(waiting) - count)
            progress(Progress("Runs", f"{runs - len(waiting) + count} of {runs} done", left or None))
    return done


def _fitting(
    plan: Experiment,
    cases: Mapping[int, Case],
    options: Mapping[str, Any],
    token: str,
    workers: int | None,
    scheduler: str | None,
) -> Generator[tuple[int, Run | str], None, None]:
    """Fit each case, and yield its number as it ends, with its run or why its worker failed."""
    study = plan.study
    if not (workers or scheduler) or ("model" in study.sources and is_class(study.sources["model"])):
        refit = Refitter(study, plan.figures, _names(plan), plan.solver)
        yield from ((number, refit(number, case, options)) for number, case in cases.items())
        return
    task = partial(_on_a_worker, token, study.recipe, version("hivjax"), plan.figures, _names(plan))
    work = {str(number): partial(task, number, case, options) for number, case in cases.items()}
    if scheduler is None:
        with local.Pools(min(len(work), workers or 1)) as pools:
            yield from ((int(name), outcome) for name, outcome in pools.outcomes(work))
    else:
        from hivjax.batch import cluster  # which needs Dask

        with cluster.connected(scheduler) as client:
            yield from ((int(name), outcome) for name, outcome in cluster.Cluster(client).outcomes(work))


def _on_a_worker(
    token: str,
    recipe: Recipe,
    release: str,
    figures: Figures,
    names: Sequence[str],
    number: int,
    case: Case,
    options: Mapping[str, Any],
) -> Run:
    """One run. The worker keeps the study, and all that it has compiled, for the next."""
    if (refit := _kept.get(token)) is None:
        _kept.clear()
        refit = _kept[token] = Refitter(study_sent(recipe, release), figures, names)
    return refit(number, case, options)
