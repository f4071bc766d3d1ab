"""What a recovery is to do: the study that is fitted, where its truths come from, and the quantities that it judges."""

import hashlib
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from hivjax.analyses.recovery.made_up import Case, positions_in, simulated
from hivjax.analyses.recovery.planning import Planning
from hivjax.analyses.recovery.quantities import (
    LOG_LIKELIHOOD,
    Figures,
    Quantity,
    Solver,
    by_element,
    headline_figures,
    quantities_of,
)
from hivjax.analyses.recovery.refitting import Run
from hivjax.analyses.recovery.result import Design
from hivjax.calibration.fitting import inputs_of
from hivjax.calibration.model_faults import fit_to_sample
from hivjax.errors import InputError
from hivjax.folders import POSTERIOR, Kind, kind_in
from hivjax.inputs.names import named
from hivjax.inputs.reading.notes import listed
from hivjax.inputs.reading.text import Source, plain
from hivjax.priors.sites import Draws, draw_parameters, some_of
from hivjax.results.nation.estimates import Estimates
from hivjax.results.opening import AnyFit, as_fit
from hivjax.results.result import Result
from hivjax.results.yearly import last_data_year
from hivjax.studies.assembly import load_study, require_same_model
from hivjax.studies.study import Study

_PRIOR_DRAWS = 4000  # from which contraction is measured
_CONSTANT = (
    1e-6  # the share of its size by which a quantity must vary in the prior, for there to be anything to recover
)


class Experiment(NamedTuple):
    design: Design
    study: Study  # which is fitted
    solver: Solver  # of that study
    figures: Figures
    quantities: list[Quantity]
    before: Draws  # each quantity's draws without the simulated rows: the prior's, or with planned rows the fit's
    cases: Iterator[Case | str]
    notes: list[str]
    shortcut: Callable[[int, Case, Sequence[str]], Run | None] = lambda *_: None  # a run that needs no fit


def is_a_fit(given: Any) -> bool:
    """Whether this is a fit, or names the folder of one or its posterior.nc. Anything else is taken for a study."""
    if isinstance(given, str | Path):
        return Path(given).name == POSTERIOR or kind_in(Path(given)) in (Kind.FIT, Kind.NATION)
    return isinstance(given, Result | Estimates)


def opened(given: Study | AnyFit, region: str | None) -> Study | Result:
    """The study or the fit of one region."""
    if isinstance(given, str | Path) and not is_a_fit(given):
        return load_study(given, region=region)
    found = given if isinstance(given, Study) else as_fit(given)
    if isinstance(found, Estimates):
        if region:
            return found.regions[named(region, list(found.regions), Path(found.summary["title"]), "region")]
        raise InputError(
            f"'{found.summary['title']}' is a fit of several regions ({listed(found.regions)}), and a recovery is of "
            "one. Choose it with --region NAME (in Python, region=)."
        )
    if region and plain(region) != plain(study_of(found).recipe.region):
        raise InputError(f"'{study_of(found).title}' is not of the region {region}. Leave the region out.")
    return found


def study_of(given: Study | Result) -> Study:
    return given if isinstance(given, Study) else given.study


def identity(fitted: Study | Result, origin: Study | Result, planned: Source | None) -> dict[str, Any]:
    """What the runs depend on besides the sampler's settings, under names that a message can use."""
    found = inputs_of(study_of(fitted), {})
    if origin is not fitted:
        found |= {f"for the truths, {key}": x for key, x in inputs_of(study_of(origin), {}).items()}
    if isinstance(origin, Result):
        content = b"".join(np.ascontiguousarray(x).tobytes() for x in origin.draws().values())
        found["the fit's draws"] = f"sha256 {hashlib.sha256(content).hexdigest()[:8]}"
    return found | ({"the planned rows": f"sha256 {planned.sha256[:8]}"} if planned else {})


def of_simulated_data(fitted: Study | Result, origin: Study | Result, seed: int) -> Experiment:
    """Every row is simulated: from the prior of `origin` if that is a study, and from its posterior if it is a fit."""
    positions_in(study_of(origin), study_of(fitted))  # so that other rows are refused before the work begins
    study = _ready(fitted)
    truth_study = study if origin is fitted else _ready(origin)
    figures = headline_figures(study, [last_data_year(study)])
    solver = Solver(study, figures)
    prior = draw_parameters(study.priors, np.random.default_rng([seed, 0]), _PRIOR_DRAWS)
    expected, outputs = solver(prior)
    before = some_of(outputs | by_element(study, prior), np.flatnonzero(np.isfinite(expected).all(axis=1)))

    notes, quantities = _notes_on(study), _varying(quantities_of(study, figures), before)
    if isinstance(origin, Result):
        truths = partial(_resampled, origin.draws())
    else:
        truths = partial(draw_parameters, truth_study.priors)
        quantities += [LOG_LIKELIHOOD] if origin is fitted else []
    truth_solver = solver
    if origin is not fitted:
        truth_solver = Solver(truth_study, headline_figures(truth_study, [last_data_year(study)]))
        notes.append(
            f"the data are simulated from another study, '{truth_study.title}', so a fault shows what fitting this one "
            "would get wrong if that one were true"
        )
    cases = simulated(study, truth_study, truth_solver, truths, seed)
    return Experiment(
        "fit" if isinstance(origin, Result) else "prior", study, solver, figures, quantities, before, cases, notes
    )


def of_planned_rows(fit: Result, planned: Source, seed: int) -> Experiment:
    plan = Planning(fit, planned, seed)
    quantities = _varying(quantities_of(plan.study, plan.figures), plan.known)
    return Experiment(
        design="planned",
        study=plan.study,
        solver=plan.solver,
        figures=plan.figures,
        quantities=sorted(quantities, key=lambda x: x.kind != "output"),  # a survey is planned for the outputs' sake
        before=plan.known,
        cases=plan.cases(),
        notes=plan.notes,
        shortcut=plan.reweighted,
    )


def _ready(given: Study | Result) -> Study:
    """The study with enough steps. That of a fit has them already."""
    if isinstance(given, Result):
        return given.study
    require_same_model(given.recipe)
    return fit_to_sample(given)


def _resampled(draws: Mapping[str, np.ndarray], rng: np.random.Generator, count: int) -> Draws:
    return some_of(dict(draws), rng.integers(len(next(iter(draws.values()))), size=count))


def _varying(quantities: Sequence[Quantity], draws: Draws) -> list[Quantity]:
    """Those of the quantities that the inputs do not decide by themselves."""

    def varies(x: np.ndarray) -> bool:
        x = x[np.isfinite(x)]
        return len(x) > 1 and np.ptp(x) > _CONSTANT * np.abs(x).max()

    return [x for x in quantities if x.kind == "parameter" or varies(draws.get(x.name, np.empty(0)))]


def _notes_on(study: Study) -> list[str]:
    notes = []
    if not study.likelihood.is_normalised:
        notes.append("this variant's likelihood is not the density of any data, so it is expected to fail")
    if study.recipe.shared or any(prior.shared for prior in study.priors.values()):
        notes.append("the region is fitted alone, so it learns nothing from others of the parameters that they share")
    return notes
