"""Normal errors that share one unknown bias γ, which is integrated out (Eaton & Hallett 2014, Eqs. S27-S31)."""

import math
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax.scipy.special import log_ndtr
from jax.scipy.stats import norm
from jaxtyping import Array, Float
from scipy import stats

from hivjax.likelihood.covariance import Covariance
from hivjax.priors.prior import Prior

BIAS_FAMILIES = ("uniform", "normal", "fixed")  # the priors for which the integral has a closed form


class SharedBias(dist.Distribution):
    """The distribution of a series on the scale of its link, with the shared bias integrated out.

    With a `misfit_weight` other than 1/2, `log_prob` is not a density of the data, and `sample`
    ignores the weight.
    """

    arg_constraints: ClassVar = {"loc": dist.constraints.real_vector}  # pyright: ignore[reportIncompatibleVariableOverride]
    support = dist.constraints.real_vector  # pyright: ignore[reportIncompatibleMethodOverride, reportAssignmentType]
    pytree_data_fields = ("loc", "errors")
    pytree_aux_fields = ("bias", "misfit_weight")

    def __init__(
        self, loc: Float[Any, "... observation"], errors: Covariance, bias: Prior, misfit_weight: float = 0.5
    ) -> None:
        self.loc, self.errors, self.bias, self.misfit_weight = loc, errors, bias, misfit_weight
        super().__init__(batch_shape=jnp.shape(loc)[:-1], event_shape=jnp.shape(loc)[-1:], validate_args=False)

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> Array:
        bias_key, error_key, site_key = jax.random.split(key, 3)
        shape, errors = sample_shape + self.batch_shape, self.errors
        shift = jnp.asarray(self.bias.distribution().sample(bias_key, shape))[..., None]
        if errors.sites is not None:
            effects = jnp.sqrt(errors.site_variance) * jax.random.normal(site_key, (*shape, len(errors.sites.members)))
            shift += errors.at_observations(effects) * (errors.sites.of >= 0)
        return self.loc + shift + jnp.sqrt(errors.variance) * jax.random.normal(error_key, self.shape(sample_shape))

    def log_prob(self, value: Any, intermediates: Any = None) -> Array:
        count = (self.errors.is_fitted * np.ones(self.event_shape)).sum()
        return self._integral(*self._summaries(value)[0], count)

    def leave_one_out(self, value: Any) -> Float[Array, "... observation"]:
        """The log density of each observation given the others: `log_prob`, less what it would be without that one."""
        summaries, pull = self._summaries(value)
        mean, pooled_variance, misfit, log_determinant = (jnp.asarray(x)[..., None] for x in summaries)
        count = self.event_shape[0]
        whole = self._integral(mean, pooled_variance, misfit, log_determinant, count)
        if count == 1:
            return whole
        # Removing a row and a column from V is a change of rank one to V⁻¹.
        weight, own = self.errors.solve(1.0), self.errors.inverse_diagonal()
        rest_variance = 1 / (1 / pooled_variance - weight**2 / own)
        shift = -rest_variance * pull * weight / own
        rest_misfit = misfit - pull**2 / own - shift**2 / rest_variance
        return whole - self._integral(
            mean + shift, rest_variance, rest_misfit, log_determinant + jnp.log(own), count - 1
        )

    def _summaries(self, value: Any) -> tuple[tuple[Any, Any, Any, Any], Any]:
        """The summaries of the data that the integral needs.

        They are D, S², the misfit (d − D)ᵀV⁻¹(d − D), and log |V|; and V⁻¹(d − D).
        """
        mean, pooled_variance = _pooled(value - self.loc, self.errors)
        residual = value - self.loc - mean[..., None]
        pull = self.errors.solve(residual)
        return (mean, pooled_variance, (residual * pull).sum(axis=-1), self.errors.log_determinant()), pull

    def _integral(self, mean: Any, pooled_variance: Any, misfit: Any, log_determinant: Any, count: Any) -> Array:
        """The log density with the bias integrated out (Eq. S31)."""
        constant = 0.5 * (jnp.log(pooled_variance) - log_determinant - (count - 1) * math.log(2 * math.pi))
        return constant - self.misfit_weight * misfit + _log_marginal(mean, pooled_variance, self.bias)


def _pooled(difference: Any, errors: Covariance) -> tuple[Any, Any]:
    """What the data alone say of γ: D = S²·1ᵀV⁻¹d and S² = 1/(1ᵀV⁻¹1), which generalise Eqs. S28-S29."""
    weight = errors.solve(1.0)
    pooled_variance = 1 / weight.sum(axis=-1)
    return pooled_variance * (weight * difference).sum(axis=-1), pooled_variance


def _updated(mean: Any, variance: Any, bias: Prior) -> tuple[Any, Any]:
    """The mean and sd of γ given the data and its prior, before truncation to the prior's bounds."""
    prior_precision = bias.settings["sd"] ** -2 if bias.family == "normal" else 0.0
    precision = 1 / variance + prior_precision
    return (mean / variance + bias.settings.get("mean", 0.0) * prior_precision) / precision, precision**-0.5


def _log_marginal(mean: Array, variance: Array, bias: Prior) -> Array:
    """The log density of the pooled mean: log ∫ Normal(mean | γ, variance) p(γ) dγ."""
    if bias.family == "fixed":
        return norm.logpdf(mean, bias.settings["value"], jnp.sqrt(variance))
    low, high = bias.support
    within = _log_normal_mass(low, high, *_updated(mean, variance, bias))
    if bias.family == "uniform":
        return within - math.log(high - low)
    centre, sd = bias.settings["mean"], bias.settings["sd"]
    return norm.logpdf(mean, centre, jnp.sqrt(variance + sd**2)) + within - _log_normal_mass(low, high, centre, sd)


def _log_normal_mass(low: float, high: float, mean: Any, sd: Any) -> Array:
    """The Normal's log P(low < X < high), formed in the lower tail, where it neither underflows nor cancels."""
    if math.isinf(low) or math.isinf(high):
        if math.isinf(low) and math.isinf(high):
            return jnp.zeros(())
        return log_ndtr((high - mean if math.isinf(low) else mean - low) / sd)
    offset, half_width = -jnp.abs(mean - (low + high) / 2), (high - low) / 2
    near, far = log_ndtr((offset + half_width) / sd), log_ndtr((offset - half_width) / sd)
    return near + jnp.log1p(-jnp.exp(far - near))


def draw_bias(
    rng: np.random.Generator, difference: Float[np.ndarray, "draw observation"], errors: Covariance, bias: Prior
) -> Float[np.ndarray, " draw"]:
    """Draws of the bias γ, given each draw's residuals, from a truncated Normal."""
    if bias.family == "fixed":
        return np.full(len(difference), bias.settings["value"])
    mean, sd = _updated(*_pooled(difference, errors), bias)
    low, high = bias.support
    return np.asarray(stats.truncnorm.ppf(rng.uniform(size=len(mean)), (low - mean) / sd, (high - mean) / sd, mean, sd))
