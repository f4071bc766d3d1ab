"""The likelihood of Eaton & Hallett (2014), SI 3.3: Normal errors on the logit of prevalence.

Surveys are unbiased (Eq. S19). Antenatal clinics differ from all women by a constant γ (Eq. S21),
which is integrated out (Eqs. S27-S31). So is each site's own effect, where the data are by site.
Counts, such as the number on ART, are like surveys, but with their errors on the log scale.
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
from scipy import stats

from hivjax.likelihood.covariance import Covariance, Sites
from hivjax.priors.parameter import Values
from hivjax.priors.prior import ANC_EXTRA_VARIANCE, ANC_SITE_SD, Prior
from hivjax.surveillance import COUNTS, Observation, linked


class Data(NamedTuple):
    logit_prevalence: Float[np.ndarray, " observation"]
    logit_se: Float[np.ndarray, " observation"]
    is_anc: Bool[np.ndarray, " observation"]
    sites: Sites | None = None  # of the antenatal observations
    is_count: Bool[np.ndarray, " observation"] | bool = False  # for these, read "log" for "logit" throughout

    @classmethod
    def of(cls, observations: Sequence[Observation]) -> "Data":
        is_count = np.array([each.stratum.measure in COUNTS for each in observations])
        return cls(
            linked([each.prevalence for each in observations], is_count),
            np.array([each.logit_se for each in observations]),
            np.array([each.source == "anc" for each in observations]),
            Sites.named([each.site for each in observations if each.source == "anc"]),
            is_count,
        )

    def anc_covariance(self, values: Values) -> Covariance:
        """For one draw of the parameters, or for arrays of them."""
        extra, site_sd = (
            values[name][..., None] if np.ndim(values.get(name, 0.0)) else values.get(name, 0.0)
            for name in (ANC_EXTRA_VARIANCE, ANC_SITE_SD)
        )
        return Covariance(self.logit_se[self.is_anc] ** 2 + extra, self.sites, site_sd**2)


class AncPrevalence(dist.Distribution):
    """The logits of a series of antenatal prevalences, which share one unknown bias γ.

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
        return self._integral(*self._summaries(value)[0], self.event_shape[0])

    def leave_one_out(self, value: Any) -> Float[Array, "... observation"]:
        """log p(each observation | the others): `log_prob`, less what it would be without that one."""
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
        """D, S², the misfit (d − D)ᵀV⁻¹(d − D), and log |V|; and V⁻¹(d − D)."""
        mean, pooled_variance = _pooled(value - self.loc, self.errors)
        residual = value - self.loc - mean[..., None]
        pull = self.errors.solve(residual)
        return (mean, pooled_variance, (residual * pull).sum(axis=-1), self.errors.log_determinant()), pull

    def _integral(self, mean: Any, pooled_variance: Any, misfit: Any, log_determinant: Any, count: int) -> Array:
        """Eq. S31."""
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
    simulation: tuple[Array, Array],
    values: Values,
    data: Data,
    bias: Prior | None,
    misfit_weight: float,
    predict: bool = False,
) -> None:
    """The observed sites `survey` and `anc`, on the logit scale. With `predict`, they are left to be drawn."""
    measured = jnp.asarray(numpyro.deterministic("prevalence", simulation[0]))
    if np.any(data.is_count):  # the inner `where` keeps the logit of a count, which is NaN, out of the gradient
        expected = jnp.where(data.is_count, jnp.log(measured), logit(jnp.where(data.is_count, 0.5, measured)))
    else:
        expected = logit(measured)
    numpyro.factor("possible", jnp.where(simulation[1], 0.0, -jnp.inf))
    survey, anc = np.flatnonzero(~data.is_anc), np.flatnonzero(data.is_anc)
    if len(survey):
        errors = dist.Normal(expected[survey], data.logit_se[survey], validate_args=False)
        numpyro.sample("survey", errors.to_event(1), obs=None if predict else data.logit_prevalence[survey])
    if len(anc):
        assert bias is not None
        series = AncPrevalence(expected[anc], data.anc_covariance(values), bias, misfit_weight)
        numpyro.sample("anc", series, obs=None if predict else data.logit_prevalence[anc])


def leave_one_out(
    expected: Float[np.ndarray, "draw observation"], values: Values, data: Data, bias: Prior | None, weight: float
) -> Float[np.ndarray, "draw observation"]:
    """log p(each observation | the others, the draw), from the model's logit prevalence.

    γ and the site effects couple the antenatal observations, so each term is conditional on the rest.
    Dividing the posterior by such a term leaves exactly the posterior without that observation.
    """
    terms = stats.norm.logpdf(data.logit_prevalence, expected, data.logit_se)
    if data.is_anc.any():
        assert bias is not None
        series = AncPrevalence(expected[:, data.is_anc], data.anc_covariance(values), bias, weight)
        terms[:, data.is_anc] = series.leave_one_out(data.logit_prevalence[data.is_anc])
    return terms


def draw_anc_bias(
    rng: np.random.Generator, difference: Float[np.ndarray, "draw observation"], errors: Covariance, bias: Prior
) -> Float[np.ndarray, " draw"]:
    """γ given each draw's antenatal residuals on the logit scale: a truncated Normal."""
    if bias.family == "fixed":
        return np.full(len(difference), bias.settings["value"])
    mean, sd = _updated(*_pooled(difference, errors), bias)
    low, high = bias.support
    return np.asarray(stats.truncnorm.ppf(rng.uniform(size=len(mean)), (low - mean) / sd, (high - mean) / sd, mean, sd))
