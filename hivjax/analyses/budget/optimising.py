"""`optimise`: from a fit and a programmes file to the cases that a plan is made for, and judged by."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import jax
import numpy as np

from hivjax.analyses import doubt, steps
from hivjax.analyses.budget import search
from hivjax.analyses.budget.levers import LeverOutcomes, read_for_levers
from hivjax.analyses.budget.planning import planned
from hivjax.analyses.budget.question import Question, check_budget, check_question, limits_of
from hivjax.analyses.budget.result import Plan
from hivjax.analyses.projection import future_draws
from hivjax.errors import Inaccurate, InputError
from hivjax.inputs.reading import dicts, text
from hivjax.models import EXAMPLE_BUDGET, MODELS, accuracy
from hivjax.models.base import Model
from hivjax.policy.outcomes import BLOCK, Cases, Outcomes
from hivjax.priors.prior import fixed_values
from hivjax.progress import Shown, listening
from hivjax.results.result import Result, as_result, cautions
from hivjax.studies.assembly import load_study
from imisjax import Progress
from imisjax.toolkit import guard

_JUDGES, _FEWEST_JUDGES = 1000, 50  # numbers of draws by which a plan is judged
_AT_THE_MODE = "no fit was given: this plan is for one set of parameters, not for a posterior"


@guard.as_a_job
def optimise(
    fit: Result | str | Path | None = None,
    programmes: str | Path | Mapping[str, Any] | None = None,
    *,
    progress: Shown = None,
    allow_unconverged: bool = False,
    **question: Any,
) -> Plan:
    """Find the best allocation of a budget among programmes.

    Args:
        fit: A fit, or its folder. Without one, the plan is for the bundled mode of Swaziland.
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
    asked, result = Question(**question), None if fit is None else as_result(fit)
    caution = _AT_THE_MODE if result is None else doubt.admit(result, allow_unconverged)
    study = load_study(example) if result is None else result.study
    model, gradient_block = study.model, search.STARTS if result is None else BLOCK
    outcomes = _outcomes(model, programmes, asked, gradient_block)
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
                if not model.about.untested:
                    raise
                found = str(fault).partition(". ")[0].removesuffix(".")
                steps.require_shorter(model, f"No budget can be planned. {found}", "lower the saturations")
            progress(Progress("Budget", "starting again, with shorter steps"))
            outcomes = _outcomes(model := accuracy.halved(model), programmes, asked, gradient_block)

    summary = plan.summary
    summary[doubt.CAUTION] = doubt.joined([caution, summary[doubt.CAUTION]])
    if result is None:
        summary["notes"].append(
            f"no fit was given, so this plan is for one epidemic: {EXAMPLE_BUDGET.place}'s, at its most probable "
            "parameters. Every outcome is a mean over draws of the cost-outcome curves, and the intervals hold no "
            "other doubt"
        )
    else:
        summary["notes"] += cautions(result)
    summary["notes"] += guard.notes()
    summary |= {"fit": None if result is None else {key: result.summary[key] for key in ("title", "variant", "inputs")}}
    summary |= {
        "fit_converged": result is None or result.converged,
        "caveats": list(study.caveats),
    }
    return plan


def _cases(outcomes: Outcomes, result: Result | None, count: int, rng: np.random.Generator) -> tuple[Cases, Cases]:
    """The cases to optimise over, and those to judge the plan by."""
    if result is None:
        mode = EXAMPLE_BUDGET.mode()
        repeated = {name: np.repeat(x, _JUDGES // 5) for name, x in mode.items()}
        return outcomes.cases(mode, None), outcomes.cases(repeated, rng)
    fixed = fixed_values(result.study.priors)
    cases, judges = (outcomes.cases(fixed | x, rng) for x in split(future_draws(result), count))
    return cases, judges


def _outcomes(
    model: Model, programmes: str | Path | Mapping[str, Any] | None, asked: Question, gradient_block: int
) -> Outcomes:
    """Return what the programmes' money buys in this model, if it can answer what is `asked`."""
    if isinstance(programmes, Mapping):
        source = dicts.as_source(programmes, "The programmes")
    elif file := programmes or model.about.programmes:
        source = text.read(file)
    else:
        levers = ", ".join(model.policies.levers) or "it has none, so give it `interventions` first"
        raise InputError(
            f"Only the {EXAMPLE_BUDGET.model} model has bundled programmes. Give --programmes FILE.toml, whose "
            f"programmes act on this model's levers: {levers}."
        )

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


def split(draws: Mapping[str, np.ndarray], count: int) -> tuple[dict[str, np.ndarray], dict[str, np.ndarray]]:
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
