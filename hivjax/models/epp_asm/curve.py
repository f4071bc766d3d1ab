"""The r-hybrid curve: the log of the transmission rate is logistic, and from 2003 blends into a random walk."""

import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from hivjax.models.epp_asm.people import weighted_sums
from hivjax.models.epp_asm.setting import STEP, STEPS
from hivjax.models.walk import Walk
from hivjax.priors.parameter import Values
from imisjax import Coordinates

WALK_START, KNOT_YEARS = 2003, 5
_BLEND_YEARS = 5.001
_LOG_SEEDS = math.log(1e-13), math.log(0.0025)
_GROWTH_YEARS = 20


def slopes_until(year: float) -> int:
    """How many slopes of the walk it takes to reach the middle of that year."""
    return max(math.ceil((math.floor(year) + 0.5 - WALK_START) / KNOT_YEARS), 0)


def log_seed(p: Values) -> Array:
    """The log of ι, the force of infection per year that starts the epidemic in one step."""
    return _LOG_SEEDS[0] + (_LOG_SEEDS[1] - _LOG_SEEDS[0]) * jax.nn.sigmoid(p["seed_logit"])


def _fallen(dates: Any, p: Values) -> Array:
    """The share of the way from the first log rate to the last."""
    return jax.nn.sigmoid(jnp.exp(p["log_decline_rate"]) * (dates - p["midpoint_year"]))


def _logistic(dates: Any, p: Values) -> Array:
    return p["log_r_start"] + (p["log_r_end"] - p["log_r_start"]) * _fallen(dates, p)


def _walk_steps(dates: Float[np.ndarray, " step"], slopes: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The steps that the walk has taken by each date; v in each of its steps; and each slope's effect by each date."""
    steps = np.round((dates - WALK_START) * STEPS).astype(int)
    taken = (steps - 1).clip(0)  # as in eppasm, the walk runs one step late
    since = np.arange(1, max(taken.max(), KNOT_YEARS * STEPS) + 1)  # the walk's own steps
    blend = np.minimum(1, since * STEP / _BLEND_YEARS)  # v
    uses = since[:, None] // (KNOT_YEARS * STEPS) == np.arange(slopes)
    return taken, blend, ((since <= taken[:, None]) * blend * STEP / math.sqrt(KNOT_YEARS)) @ uses


WALK = Walk("walk", WALK_START + 1, lambda years, slopes: _walk_steps(np.add(years, 0.5), slopes)[2])


def transmission_rates(dates: Float[np.ndarray, " step"], p: Values) -> Float[Array, "step draw"]:
    """The transmission rate r in the steps of these dates. Slopes that `walk` does not reach are zero."""
    taken, blend, effects = _walk_steps(dates, len(p["walk"]))
    blending = int((blend < 1).sum())

    # Each step adds 1 − v of the logistic curve's change, and v of its slope's.
    changes = jnp.diff(_logistic(WALK_START + STEP * np.arange(blending + 1)[:, None], p), axis=0)
    blended = weighted_sums(np.tri(blending + 1, blending, -1) * (1 - blend[:blending]), changes)
    walked = weighted_sums(effects, p["walk"])
    return jnp.exp(_logistic(np.minimum(dates, WALK_START)[:, None], p) + blended[taken.clip(max=blending)] + walked)


def growth_coordinates(free: Sequence[str], fixed: Values, seed_date: float) -> Coordinates | None:
    """Coordinates in which the epidemic's early growth replaces `log_r_start`, or None if that is fixed.

    The data fix how far the epidemic grew in its first 20 years, and not its seed and early rate apart.

    Those two lie on a thin, curved ridge. So `log_r_start` gives way to G = log ι + ∫ r dt. The prior is unchanged.
    """
    if "log_r_start" not in free:
        return None
    dates = seed_date + STEP * np.arange(_GROWTH_YEARS * STEPS)

    def forward(values: Values) -> Float[Array, " site"]:
        p = {**fixed, **values}
        return (log_seed(p) + STEP * jnp.exp(_logistic(dates, p)).sum())[None]

    def inverse(new: Float[Array, " site"], others: Values) -> tuple[dict[str, Array], Array]:
        p = {**fixed, **others}
        growth, fallen = new[0] - log_seed(p), _fallen(dates, p)

        def newton(start: Array, growth: Array, end: Array, fallen: Array) -> tuple[Array, Array]:
            """Take one Newton step towards r0, and return it with ∂G/∂r0.

            The step is on log ∫ r dt, which is convex and nearly straight.
            """
            rates = STEP * jnp.exp(start + (end - start) * fallen)
            total, slope = rates.sum(), (rates * (1 - fallen)).sum()
            return start - jnp.log(total / growth) * total / slope, slope

        given = (growth, p["log_r_end"], fallen)
        held = jax.lax.stop_gradient(given)
        start = jax.lax.fori_loop(0, 8, lambda _, x: newton(x, *held)[0], jnp.log(held[0] / _GROWTH_YEARS) + 1)
        solved = newton(start, *given)[0]  # one more step, from the root, has the root's derivatives
        log_jacobian = jnp.where(jnp.abs(solved - start) < 1e-6, -jnp.log(newton(solved, *given)[1]), jnp.nan)
        return {"log_r_start": solved}, log_jacobian

    return Coordinates(("log_r_start",), forward, inverse)
