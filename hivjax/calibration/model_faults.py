"""What only running a researcher's own model can show: solutions that fail, and gradients that are not numbers."""

from typing import Any

import jax
import numpy as np

from hivjax.calibration.study import Study
from hivjax.priors.parameter import Values
from hivjax.priors.prior import fixed_values
from imisjax.parallel import Batched

_DRAWS = 240
_RARE = 0.01  # of the prior, whose far tails may overflow in a model that is sound
_OFTEN = 0.2


def model_faults(study: Study, values: Values, refined_log_likelihood: np.ndarray) -> list[str]:
    """From draws of the prior, and their log-likelihood with much shorter steps."""
    fixed, file = fixed_values(study.priors), study.recipe.model

    def log_likelihood(free: Values) -> jax.Array:
        return study.log_likelihood(study.model.simulate(fixed | dict(free), study.strata), free)

    draws = {name: x[:_DRAWS] for name, x in values.items()}
    found, gradient = Batched(jax.value_and_grad(log_likelihood), costly=True, quickly=True)(draws)
    solved, faults = np.isfinite(found), []
    if (lost := np.mean(~solved & np.isfinite(refined_log_likelihood[:_DRAWS]))) > _RARE:
        faults.append(
            f"{file} fails for {lost:.0%} of the prior, where shorter steps solve it. Raise its steps_per_year"
        )
    broken = {name: solved & ~_is_finite(x) for name, x in gradient.items()}
    if (share := np.any(list(broken.values()), axis=0).mean()) > _RARE:
        faults.append(
            f"the gradient of {file} is NaN or infinite for {share:.0%} of the prior, with respect to "
            f"{', '.join(name for name, x in broken.items() if x.any())}, so NUTS cannot check it. Look for a square "
            "root, power, logarithm or division at zero, even in the unused branch of a jnp.where, and keep its "
            "argument away from zero"
        )
    return [*faults, *_blank_outputs(study, draws, solved)]


def _blank_outputs(study: Study, draws: Values, solved: np.ndarray) -> list[str]:
    """What the likelihood does not use, and so a fit would not notice."""
    model, fixed = study.model, fixed_values(study.priors)
    scenario = model.policies.scenario("default", {})

    def outputs(free: Values) -> dict[str, jax.Array]:
        return {**model.derived(fixed | dict(free)), **model.policies.simulate(model.own(fixed | dict(free)), scenario)}

    finite = {name: _is_finite(x) for name, x in Batched(outputs, costly=True, quickly=True)(draws).items()}
    if blank := [name for name, x in finite.items() if (solved & ~x).mean() > _OFTEN]:
        return [
            f"{study.recipe.model} gives NaN or infinity for {', '.join(blank)}, in derived or its default scenario. "
            "Look for 0/0 or the logarithm of zero; or raise its steps_per_year"
        ]
    return []


def _is_finite(draws: np.ndarray) -> Any:
    return np.isfinite(draws).reshape(len(draws), -1).all(axis=1)
