"""The faults of a researcher's own model that show when it is run on a study: in its check, and around its fit."""

from typing import Any

import jax
import numpy as np

from hivjax import wording
from hivjax.calibration import steps
from hivjax.calibration.prior_draws import are_extreme, draw_from_priors
from hivjax.errors import InputError
from hivjax.inputs.reading.notes import listed
from hivjax.models import calls
from hivjax.models.user.audit import Audit
from hivjax.models.user.audit.below_zero import BelowZero
from hivjax.models.user.audit.unread import unread_parameters
from hivjax.priors.parameter import MOST_ESTIMATED, Values
from hivjax.priors.prior import fixed_values, shapes
from hivjax.priors.sites import Draws, free_elements, some_of, with_fixed_values
from hivjax.studies.study import Study
from imisjax.toolkit import Batched

_PRIOR_DRAWS, _DRAWS, _POSTERIOR_DRAWS = 1000, 240, 1000  # draws: made, tried among those, and tried of a fit
_RARE = 0.01  # of the prior, whose far tails may overflow in a model that is sound
_OFTEN = 0.2
# A step is sought by giving a parameter another draw's value, and by moving it a very small share of the way there.
_STEP_DRAWS, _NUDGE, _FEWEST_MOVED, _MOSTLY_FLAT = 48, 1e-5, 5, 0.85


def require_few_estimated(study: Study) -> None:
    sizes = {name: len(free_elements(shape, study.priors)) for name, shape in shapes(study.priors).items()}
    if (total := sum(sizes.values())) > MOST_ESTIMATED:
        largest = max(sizes, key=sizes.__getitem__)
        of_which = f", of which {largest} has {sizes[largest]:,}" if sizes[largest] > 1 else ""
        raise InputError(
            f"{study.sources['priors'].path}: there are {total:,} numbers to estimate{of_which}, and the limit is "
            f"{MOST_ESTIMATED:,}. Use fewer knots or groups, or fix some of them."
        )


def fit_to_sample(study: Study) -> Study:
    """The study with enough steps. A model whose faults can be seen beforehand is refused.

    One that is seldom below zero is judged by its posterior.
    """
    require_few_estimated(study)
    if not study.model.about.untested:
        return study
    with jax.enable_x64(True), np.errstate(all="ignore"):
        prior = draw_from_priors(study.priors, np.random.default_rng(0), _PRIOR_DRAWS)
        free = {str(name): x.to_numpy()[0] for name, x in prior.items()}
        study = with_enough_steps(study, free)
        faults, below_zero = _before_sampling(study, some_of(free, _tried(free)))
    if below_zero and below_zero.share_by_equations > _OFTEN:
        faults.append(below_zero.in_words("the draws from the prior"))
    if faults:
        raise InputError(" ".join([f"{study.recipe.model} cannot be fitted.", *map(wording.sentence, faults)]))
    return study


def with_enough_steps(study: Study, prior_draws: Draws) -> Study:
    return steps.for_the_prior(study, some_of(prior_draws, _tried(prior_draws)))


def faults_in_posterior(study: Study, draws: Draws) -> list[str]:
    """The faults of an untested model that fail a fit's verdict. One draw below zero is enough."""
    if not study.model.about.untested:
        return []
    below_zero, faults = _in_the_past(study, some_of(draws, slice(_POSTERIOR_DRAWS)))
    return [below_zero.in_words("the posterior's draws"), *faults] if below_zero else faults


def model_faults(study: Study, values: Draws) -> list[str]:
    """All the faults that `check` finds in an untested model, from draws of the prior."""
    if not study.model.about.untested:
        return []
    draws = some_of(values, _tried(values))
    faults, below_zero = _before_sampling(study, draws)
    is_negative = below_zero is not None and below_zero.share > _RARE
    if below_zero and is_negative:
        faults.append(below_zero.in_words("the draws from the prior"))

    found, gradient_faults = _with_gradient(study, draws)
    solved = np.isfinite(found)
    faults += [*gradient_faults, *_blank_outputs(study, draws, solved)]
    if calls.has_policies(study.model) and not is_negative:
        faults += _in_the_default_scenario(study, draws)
    return faults


def _tried(draws: Draws) -> np.ndarray:
    """The positions of the first draws that are not extreme, if there are any."""
    ordinary = np.flatnonzero(~np.any(list(are_extreme(draws).values()), axis=0))
    return ordinary[:_DRAWS] if len(ordinary) else np.arange(_DRAWS)


def _before_sampling(study: Study, draws: Draws) -> tuple[list[str], BelowZero | None]:
    below_zero, contradictions = _in_the_past(study, draws)
    faults = [*Audit(study.model).contradictions(), *contradictions]
    return [*faults, *_unread(study, draws), *_stepwise(study, draws)], below_zero


def _in_the_past(study: Study, draws: Draws) -> tuple[BelowZero | None, list[str]]:
    """Audit the model over the years that a report shows, for people below zero and for other faults."""
    dates = [row.stratum.date for row in (*study.observations, *study.comparison, *study.held_back)]
    last = max(dates) if study.art is None else max(*dates, min(study.art.dates[-1], max(dates) + 2))
    return Audit(study.model).in_the_past(_every_value(study, draws), min(dates) - 1, float(last))


def _every_value(study: Study, draws: Draws) -> Draws:
    return with_fixed_values(study.priors, study.continued(draws))


def _log_likelihood(study: Study, free: Values) -> jax.Array:
    return study.log_likelihood(
        calls.simulate(study.model, fixed_values(study.priors) | dict(free), study.solved_strata), free
    )


def _unread(study: Study, draws: Draws) -> list[str]:
    """A fault that names the estimated parameters which nothing reads: not the model, a term or another prior."""
    named = {name for term in study.likelihood.terms for _, name, _ in term.named}
    named |= {name.partition("[")[0] for prior in study.priors.values() for name in prior.named.values()}
    unread = unread_parameters(study.model, some_of(_every_value(study, draws), 0), study.strata)
    if not (names := listed(name for name in unread if name in draws and name not in named)):
        return []
    return [
        f"nothing in the model reads {names}, so the prior would be reported as an estimate. Use each such parameter "
        "in the equations, or remove it from `parameters` and the priors file"
    ]


def _stepwise(study: Study, draws: Draws) -> list[str]:
    """A fault for each parameter that changes the likelihood, but never by a small move.

    The likelihood is then flat, so no sampler can climb it.
    """
    log_likelihood = Batched(lambda free: _log_likelihood(study, free), (_STEP_DRAWS, 5), quickly=True)
    best = np.argsort(-np.nan_to_num(log_likelihood(draws), nan=-np.inf))[:_STEP_DRAWS]
    draws, stepwise = some_of(draws, best), []
    before = log_likelihood(draws)
    for name, x in draws.items():
        way = np.roll(x, 1, axis=0) - x
        is_flat = log_likelihood(draws | {name: x + _NUDGE * way}) == before
        if is_flat.sum() < _MOSTLY_FLAT * _FEWEST_MOVED:
            continue
        far = log_likelihood(draws | {name: x + way}) - before
        moved = np.isfinite(far) & (np.abs(far) > 1e-7 * np.abs(before))  # then a smooth nudge is beyond rounding
        if moved.sum() >= _FEWEST_MOVED and is_flat[moved].mean() > _MOSTLY_FLAT:
            stepwise.append(name)
    return [
        f"the parameter {name} acts only through a step, such as a comparison or a rounding, so the samplers find no "
        f'slope to follow. Smooth the step: in place of jnp.where(year > p["{name}"], after, before), write '
        f'before + (after - before) * jax.nn.sigmoid((year - p["{name}"]) / 0.25), which takes about a year'
        for name in stepwise
    ]


def _with_gradient(study: Study, draws: Draws) -> tuple[np.ndarray, list[str]]:
    """The log-likelihood, and what is wrong with its gradient."""
    file = study.recipe.model
    try:
        program = jax.value_and_grad(lambda free: _log_likelihood(study, free))
        found, gradient = Batched(program, costly=True, quickly=True)(draws)
    except (ValueError, TypeError, NotImplementedError) as error:
        found = Batched(lambda free: _log_likelihood(study, free), costly=True, quickly=True)(draws)
        said = str(error).strip().partition("\n")[0].partition(". ")[0].removesuffix(".")
        return found, [
            f"JAX cannot take the gradient of {file}, so NUTS cannot check it ({said}). Write a loop with "
            "jax.lax.scan in place of a while_loop, and use jax.numpy in place of a callback"
        ]
    broken = {name: np.isfinite(found) & ~_is_finite(x) for name, x in gradient.items()}
    if (share := np.any(list(broken.values()), axis=0).mean()) <= _RARE:
        return found, []
    return found, [
        f"the gradient of {file} is NaN or infinite for {share:.0%} of the prior, with respect to "
        f"{', '.join(name for name, x in broken.items() if x.any())}, so NUTS cannot check it. Look for a square "
        "root, power, logarithm or division at zero, even in the unused branch of a jnp.where, and keep its "
        "argument away from zero"
    ]


def _in_the_default_scenario(study: Study, draws: Draws) -> list[str]:
    futures, audit = study.model.futures, Audit(study.model)
    scenario = futures.scenario("default", {})
    for arm, words in ((futures.counterfactual(scenario), "with no policy"), (scenario, "in the default scenario")):
        if (found := audit.under(_every_value(study, draws), arm)) and found.share_by_equations > _RARE:
            return [f"when the model is projected {words}, {found.in_words('the draws from the prior')}"]
    return []


def _blank_outputs(study: Study, draws: Draws, solved: np.ndarray) -> list[str]:
    """A fault that names the derived quantities and default scenario's series that are often not finite.

    The likelihood does not use them, and so a fit would not notice.
    """
    model = study.model

    def outputs(values: Values) -> dict[str, jax.Array]:
        found = {name: x for name, x in model.derived(values).items() if name not in model.about.may_have_no_value}
        if calls.has_policies(model):
            series = model.futures.simulate(model.own(values), model.futures.scenario("default", {}))
            found |= {name: x for name, x in series.items() if name not in model.policies.may_be_blank}
        return found

    found = Batched(outputs, costly=True, quickly=True)(_every_value(study, draws))
    if blank := [name for name, x in found.items() if (solved & ~_is_finite(x)).mean() > _OFTEN]:
        return [
            f"{study.recipe.model} gives NaN or infinity for {', '.join(blank)}, in derived or its default scenario. "
            "Look for 0/0 or the logarithm of zero; or put a limit on the rates that an intervention raises"
        ]
    return []


def _is_finite(draws: np.ndarray) -> Any:
    return np.isfinite(draws).reshape(len(draws), -1).all(axis=1)
