"""`optimise`: from a fit and a programmes file to the cases that a plan is made for, and judged by."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import jax
import numpy as np

from hivjax.analyses import doubt, regional, steps
from hivjax.analyses.budget import search
from hivjax.analyses.budget.levers import LeverOutcomes, read_for_levers
from hivjax.analyses.budget.planning import planned
from hivjax.analyses.budget.question import Question, check_budget, check_question, limits_of
from hivjax.analyses.budget.regions import RegionalOutcomes
from hivjax.analyses.budget.result import Plan
from hivjax.analyses.projection import future_draws
from hivjax.errors import Inaccurate, InputError
from hivjax.inputs.reading import dicts, text
from hivjax.inputs.reading.text import Source
from hivjax.models import EXAMPLE_BUDGET, MODELS, accuracy
from hivjax.models.base import Model
from hivjax.policy.outcomes import BLOCK, Cases, Outcomes
from hivjax.policy.regional_files import regional_programmes
from hivjax.priors.prior import fixed_values
from hivjax.progress import Shown, listening
from hivjax.results.nation.estimates import Estimates
from hivjax.results.opening import AnyFit
from hivjax.results.result import Result, cautions
from hivjax.studies.assembly import load_study
from imisjax import Progress
from imisjax.toolkit import guard

_JUDGES, _FEWEST_JUDGES = 1000, 50  # numbers of draws by which a plan is judged
_AT_THE_MODE = "no fit was given: this plan is for one set of parameters, not for a posterior"


@guard.as_a_job
def optimise(
    fit: AnyFit | None = None,
    programmes: str | Path | Mapping[str, Any] | None = None,
    *,
    progress: Shown = None,
    allow_unconverged: bool = False,
    **question: Any,
) -> Plan:
    """Find the best allocation of a budget among programmes, and among regions if the fit has several.

    Args:
        fit: A fit, or its folder. Without one, the plan is for Swaziland at its most probable parameters.
        programmes: A programmes file, or a dict with the keys of one. Only the optima model has a default, which is
            an illustration.
        progress: Progress shows in a terminal or a notebook, unless this is False; or a function, told of each step.
        allow_unconverged: Whether to use a fit that did not converge, which is otherwise refused. Every output
            then says so.
        **question: The options of `hivjax optimise`: `objective` (a name, or a dict of weights), `tail`, `budget`,
            `avert`, `periods`, `pooled`, `method`, `draws` and `seed`.
    """
    example = MODELS[EXAMPLE_BUDGET.model].about.default_study
    if fit is None and question.keys() & {"tail", "draws"}:
        raise InputError(
            f"--tail and --draws need the draws of a fit. Run `hivjax fit {example}`, and give its folder."
        )
    asked, result = Question(**question), None if fit is None else regional.opened(fit)
    if isinstance(result, Estimates):
        for each in result.paired.values():
            doubt.admit(each, allow_unconverged)
        caution, studies = result.summary[doubt.CAUTION], {name: x.study for name, x in result.paired.items()}
    else:
        caution = _AT_THE_MODE if result is None else doubt.admit(result, allow_unconverged)
        studies = {"": load_study(example) if result is None else result.study}
    models = {name: study.model for name, study in studies.items()}

    def outcomes_in(models: Mapping[str, Model]) -> Outcomes:
        if isinstance(result, Estimates):
            return _of_regions(models, result.summary["whole"], programmes, asked)
        return _outcomes(models[""], programmes, asked, search.STARTS if result is None else BLOCK)

    outcomes = outcomes_in(models)
    file = outcomes.programmes
    check_question(asked, file)
    check_budget(limits_of(file, asked), file, asked)  # now, and again once the cost of present patients is known

    with jax.enable_x64(True), listening(progress) as progress:
        progress(Progress("Budget", "running the epidemic up to the budget"))
        while True:
            rng = np.random.default_rng([asked.seed, 7000])
            try:
                plan = planned(outcomes, *_cases(outcomes, result, asked.draws, rng), asked, rng, progress)
                break
            except Inaccurate as fault:
                model = min(models.values(), key=lambda x: x.given.refinement)
                if not model.about.untested:
                    raise
                found = str(fault).partition(". ")[0].removesuffix(".")
                steps.require_shorter(model, f"No budget can be planned. {found}", "lower the saturations")
            progress(Progress("Budget", "starting again, with shorter steps"))
            models = {name: x if steps.is_finest(x) else accuracy.halved(x) for name, x in models.items()}
            outcomes = outcomes_in(models)

    summary = plan.summary
    summary[doubt.CAUTION] = doubt.joined([caution, summary[doubt.CAUTION]])
    if result is None:
        summary["notes"].append(
            f"no fit was given, so this plan is for one epidemic: {EXAMPLE_BUDGET.place}'s, at its most probable "
            "parameters. Every outcome is a mean over draws of the cost-outcome curves, and the intervals hold no "
            "other doubt"
        )
    elif isinstance(result, Estimates):
        summary["notes"] += regional.warnings_of_the_sum(result)
        summary["notes"] += regional.gathered({name: cautions(x) for name, x in result.paired.items()})
    else:
        summary["notes"] += cautions(result)
    summary["notes"] += guard.notes()
    summary |= {
        "fit": result
        and {key: result.summary[key] for key in ("title", "variant")} | {"inputs": regional.inputs_of(result)},
        "fit_converged": result is None or result.converged,
        "caveats": regional.gathered({name: study.caveats for name, study in studies.items()}),
    }
    return plan


def _cases(
    outcomes: Outcomes, result: Result | Estimates | None, count: int, rng: np.random.Generator
) -> tuple[Cases, Cases]:
    """The cases to optimise over, and those to judge the plan by."""
    if result is None:
        mode = EXAMPLE_BUDGET.mode()
        repeated = {name: np.repeat(x, _JUDGES // 5) for name, x in mode.items()}
        return outcomes.cases(mode, None), outcomes.cases(repeated, rng)
    if isinstance(result, Estimates):
        draws = {name: future_draws(x) for name, x in result.paired.items()}
        fixed = {name: fixed_values(x.study.priors) for name, x in result.paired.items()}
        parts = split({(name, key): x for name, own in draws.items() for key, x in own.items()}, count)
        cases, judges = (
            outcomes.cases({name: fixed[name] | {key: part[name, key] for key in draws[name]} for name in draws}, rng)
            for part in parts
        )
        return cases, judges
    fixed = fixed_values(result.study.priors)
    cases, judges = (outcomes.cases(fixed | x, rng) for x in split(future_draws(result), count))
    return cases, judges


def _source(model: Model, programmes: str | Path | Mapping[str, Any] | None) -> Source:
    if isinstance(programmes, Mapping):
        return dicts.as_source(programmes, "The programmes")
    if file := programmes or model.about.programmes:
        return text.read(file)
    levers = ", ".join(model.policies.levers) or "it has none, so give it `interventions` first"
    raise InputError(
        f"Only the {EXAMPLE_BUDGET.model} model has bundled programmes. Give --programmes FILE.toml, whose "
        f"programmes act on this model's levers: {levers}."
    )


def _of_regions(
    models: Mapping[str, Model], whole: str, programmes: str | Path | Mapping[str, Any] | None, asked: Question
) -> RegionalOutcomes:
    """Return what the programmes' money buys in these regions together."""
    source = _source(next(iter(models.values())), programmes)
    own = regional_programmes(source, {name: model.policies for name, model in models.items()})
    return RegionalOutcomes({name: _outcomes(x, own[name], asked, BLOCK) for name, x in models.items()}, whole, source)


def _outcomes(
    model: Model, programmes: str | Path | Mapping[str, Any] | Source | None, asked: Question, gradient_block: int
) -> Outcomes:
    """Return what the programmes' money buys in this model, if it can answer what is `asked`."""
    source = programmes if isinstance(programmes, Source) else _source(model, programmes)

    def on_levers() -> Outcomes:
        return LeverOutcomes(model, read_for_levers(source, model), gradient_block)

    outcomes = model.funding(source, on_levers, gradient_block)
    if asked.periods > 1 and not model.policies.by_year:
        raise InputError("This model's levers cannot change from year to year, so leave out --periods.")
    if asked.weights.get("qalys") and "qalys" not in outcomes.names:
        raise InputError(
            "This model counts no QALYs. Choose infections or deaths as the objective; or, in a model of your own, "
            "return the QALYs lived a year from `counts`, as qalys."
        )
    return outcomes


def split(draws: Mapping[Any, np.ndarray], count: int) -> tuple[dict[Any, np.ndarray], dict[Any, np.ndarray]]:
    """Split the draws into those to optimise over, and others to judge the plan by.

    A resampled posterior repeats draws, and no copy of one that is optimised over may judge.
    """
    table = np.column_stack([x.reshape(len(x), -1) for x in draws.values()])
    identity = np.unique(table, axis=0, return_inverse=True)[1].ravel()
    others = np.flatnonzero(~np.isin(identity, identity[:count]))[:_JUDGES]
    if len(others) < _FEWEST_JUDGES:
        raise InputError(
            f"Optimising over {count:,} of the fit's {len(identity):,} draws leaves {len(others)} others to judge "
            f"the plan by, and {_FEWEST_JUDGES} are needed. Lower --draws, or fit with a higher --ess."
        )
    return {name: x[:count] for name, x in draws.items()}, {name: x[others] for name, x in draws.items()}
