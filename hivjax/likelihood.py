"""The likelihood of Eaton & Hallett (2014), SI 3.3: Normal errors on the logit of prevalence.

Surveys are unbiased (Eq. S19). Antenatal clinics differ from all women by a constant γ (Eq. S21),
which is integrated out (Eqs. S27-S31).
"""

import math
from collections.abc import Sequence
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax.scipy.special import log_ndtr, logit
from jax.scipy.stats import norm
from jaxtyping import Array, Bool, Float
from scipy import special, stats

from hivjax.inputs.prevalence import Observation
from hivjax.models.protocol import Simulation
from hivjax.priors import Prior


class Data(NamedTuple):
    logit_prevalence: Float[np.ndarray, " observation"]
    logit_se: Float[np.ndarray, " observation"]
    is_anc: Bool[np.ndarray, " observation"]

    @classmethod
    def of(cls, observations: Sequence[Observation]) -> "Data":
        return cls(
            special.logit([each.prevalence for each in observations]),
            np.array([each.logit_se for each in observations]),
            np.array([each.source == "anc" for each in observations]),
        )


class AncPrevalence(dist.Distribution):
    """The logits of a series of antenatal prevalences, which share one unknown bias γ.

    With a `misfit_weight` other than 1/2, `log_prob` is not a density of the data, and `sample`
    ignores the weight.
    """

    arg_constraints: ClassVar = {"loc": dist.constraints.real_vector}  # pyright: ignore[reportIncompatibleVariableOverride]
    support = dist.constraints.real_vector  # pyright: ignore[reportIncompatibleMethodOverride, reportAssignmentType]
    pytree_data_fields = ("loc", "scale")
    pytree_aux_fields = ("bias", "misfit_weight")

    def __init__(self, loc: Float[Array, "... year"], scale: Any, bias: Prior, misfit_weight: float = 0.5) -> None:
        self.loc, self.scale, self.bias, self.misfit_weight = loc, scale, bias, misfit_weight
        super().__init__(batch_shape=jnp.shape(loc)[:-1], event_shape=jnp.shape(loc)[-1:], validate_args=False)

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> Array:
        bias_key, error_key = jax.random.split(key)
        bias = jnp.asarray(self.bias.distribution().sample(bias_key, sample_shape + self.batch_shape))
        return self.loc + bias[..., None] + self.scale * jax.random.normal(error_key, self.shape(sample_shape))

    def log_prob(self, value: Any, intermediates: Any = None) -> Array:
        difference, variance = value - self.loc, self.scale**2
        mean, pooled_variance = _pooled(difference, variance)
        misfit = ((difference - mean[..., None]) ** 2 / variance).sum(axis=-1)
        constant = 0.5 * (jnp.log(2 * jnp.pi * pooled_variance) - jnp.log(2 * jnp.pi * variance).sum(axis=-1))
        return constant - self.misfit_weight * misfit + _log_marginal(mean, pooled_variance, self.bias)  # Eq. S31


def _pooled(difference: Any, variance: Any) -> tuple[Any, Any]:
    """D and S² of Eqs. S28-S29: what the data alone say of γ."""
    pooled_variance = 1 / (1 / variance).sum(axis=-1)
    return pooled_variance * (difference / variance).sum(axis=-1), pooled_variance


def _updated(mean: Any, variance: Any, bias: Prior) -> tuple[Any, Any]:
    """The mean and sd of γ given the data and its prior, before truncation to the prior's bounds."""
    prior_precision = bias.settings["sd"] ** -2 if bias.family == "normal" else 0.0
    precision = 1 / variance + prior_precision
    return (mean / variance + bias.settings.get("mean", 0.0) * prior_precision) / precision, precision**-0.5


def _log_marginal(mean: Array, variance: Array, bias: Prior) -> Array:
    """log ∫ Normal(mean | γ, variance) p(γ) dγ."""
    if bias.family == "fixed":
        return norm.logpdf(mean, bias.settings["value"], jnp.sqrt(variance))
    low, high = bias.support
    within = _log_normal_mass(low, high, *_updated(mean, variance, bias))
    if bias.family == "uniform":
        return within - math.log(high - low)
    centre, sd = bias.settings["mean"], bias.settings["sd"]
    return norm.logpdf(mean, centre, jnp.sqrt(variance + sd**2)) + within - _log_normal_mass(low, high, centre, sd)


def _log_normal_mass(low: float, high: float, mean: Any, sd: Any) -> Array:
    """log P(low < X < high), formed in the lower tail, where it neither underflows nor cancels."""
    if math.isinf(low) or math.isinf(high):
        if math.isinf(low) and math.isinf(high):
            return jnp.zeros(())
        return log_ndtr((high - mean if math.isinf(low) else mean - low) / sd)
    offset, half_width = -jnp.abs(mean - (low + high) / 2), (high - low) / 2
    near, far = log_ndtr((offset + half_width) / sd), log_ndtr((offset - half_width) / sd)
    return near + jnp.log1p(-jnp.exp(far - near))


def observe(
    simulation: Simulation, data: Data, bias: Prior | None, misfit_weight: float, predict: bool = False
) -> None:
    """The observed sites `survey` and `anc`, on the logit scale. With `predict`, they are left to be drawn."""
    expected = logit(jnp.asarray(numpyro.deterministic("prevalence", simulation.prevalence)))
    numpyro.factor("possible", jnp.where(simulation.possible, 0.0, -jnp.inf))
    survey, anc = np.flatnonzero(~data.is_anc), np.flatnonzero(data.is_anc)
    if len(survey):
        errors = dist.Normal(expected[survey], data.logit_se[survey], validate_args=False)
        numpyro.sample("survey", errors.to_event(1), obs=None if predict else data.logit_prevalence[survey])
    if len(anc):
        assert bias is not None
        series = AncPrevalence(expected[anc], data.logit_se[anc], bias, misfit_weight)
        numpyro.sample("anc", series, obs=None if predict else data.logit_prevalence[anc])


def draw_anc_bias(
    rng: np.random.Generator, prevalence: Float[np.ndarray, "draw observation"], data: Data, bias: Prior
) -> Float[np.ndarray, " draw"]:
    """γ given each draw's prevalence: a truncated Normal."""
    if bias.family == "fixed":
        return np.full(len(prevalence), bias.settings["value"])
    difference = (data.logit_prevalence - special.logit(prevalence))[:, data.is_anc]
    mean, sd = _updated(*_pooled(difference, data.logit_se[data.is_anc] ** 2), bias)
    low, high = bias.support
    return np.asarray(stats.truncnorm.ppf(rng.uniform(size=len(mean)), (low - mean) / sd, (high - mean) / sd, mean, sd))
