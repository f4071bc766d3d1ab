"""Growth coordinates: sample what the data pin down, in place of two parameters that they do not.

The data fix the epidemic's early growth rate and its timing. In the model's own parameters these are
thin, curved sheets, which no sampler explores well. So `contact_rate` gives way to the log growth
rate, and `start_year` to the date when prevalence reaches about 2%. The prior is unchanged.
"""

from collections.abc import Mapping, Sequence

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from hivjax.models.eaton_hallett.behaviour import Parameters
from hivjax.models.eaton_hallett.growth import contact_rate_for, initial_growth
from hivjax.priors.parameter import Values
from hivjax.solving.blocks import per_draw
from imisjax import Coordinates

_LOG_RISE = 4.4  # log(2% / 0.025%), from the seed to take-off
_REFERENCE_YEAR = 1990.0  # keeps the second coordinate small, which float32 proposals need


def growth_coordinates(free: Sequence[str], fixed: Mapping[str, float]) -> Coordinates | None:
    if "contact_rate" not in free:
        return _take_off_alone(fixed) if "growth_rate" in free and "start_year" in free else None
    sites = ("contact_rate", "start_year") if "start_year" in free else ("contact_rate",)
    growth_rate_of = per_draw(lambda p: initial_growth(p)[0])
    contact_rate_and_slope = per_draw(_contact_rate_and_slope)

    def forward(values: Values) -> Float[Array, " site"]:
        values = {**fixed, **values}
        growth_rate = growth_rate_of(values)  # negative, so NaN below, where R0 < 1 and the likelihood is zero
        take_off = values["start_year"] + _LOG_RISE / growth_rate - _REFERENCE_YEAR
        return jnp.stack([jnp.log(growth_rate), take_off])[: len(sites)]

    def inverse(new: Float[Array, " site"], others: Values) -> tuple[dict[str, Array], Array]:
        contact_rate, derivative = contact_rate_and_slope({**fixed, **others, "log_growth_rate": new[0]})
        values = {"contact_rate": contact_rate}
        if "start_year" in sites:  # a shift for each growth rate, so it adds nothing to the Jacobian
            values["start_year"] = _REFERENCE_YEAR + new[1] - _LOG_RISE * jnp.exp(-new[0])
        return values, jnp.log(derivative)

    return Coordinates(sites, forward, inverse)


def _contact_rate_and_slope(p: Parameters) -> tuple[Float[Array, " draw"], Float[Array, " draw"]]:
    """The contact rate c0 that gives the growth rate r, and its derivative ∂c0/∂log r."""
    log_rate = p["log_growth_rate"]
    return jax.jvp(lambda x: contact_rate_for(jnp.exp(x), p), (log_rate,), (jnp.ones_like(log_rate),))


def _take_off_alone(fixed: Mapping[str, float]) -> Coordinates:
    """Coordinates that replace only `start_year`, by the date of take-off, for a prior that is on the growth rate."""

    def forward(values: Values) -> Float[Array, " site"]:
        return (values["start_year"] + _LOG_RISE / {**fixed, **values}["growth_rate"] - _REFERENCE_YEAR)[None]

    def inverse(new: Float[Array, " site"], others: Values) -> tuple[dict[str, Array], Array]:
        return {"start_year": _REFERENCE_YEAR + new[0] - _LOG_RISE / {**fixed, **others}["growth_rate"]}, jnp.zeros(())

    return Coordinates(("start_year",), forward, inverse)
