"""The unbounded form of one site's value, and its prior density there.

Normal and uniform priors become standard Normal. That gives light tails at a bound, and un-centres a
hierarchy of Normals. Beta and Gamma densities are worked out in the unbounded form, because vague
ones put much of their mass nearer to a bound than floating point can tell.
"""

from typing import Any

import jax.core
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax.scipy.special import betaln, gammaln, log_ndtr, ndtr, ndtri
from jax.scipy.stats import norm
from jaxtyping import Array, Bool
from numpyro.distributions import constraints
from numpyro.distributions.transforms import biject_to

_TINY, _NEARLY_ONE = 1e-300, 1 - 1e-15


def base_of(prior: Any) -> Any:
    while isinstance(prior, dist.ExpandedDistribution | dist.Independent):
        prior = prior.base_dist
    return prior


def support_of(prior: Any) -> Any:
    """The prior's support, but one-sided where it is an interval with an infinite end."""
    support = base_of(prior).support
    if not isinstance(support, constraints.interval):
        return prior.support
    low, high = support.lower_bound, support.upper_bound
    no_low, no_high = (not isinstance(end, jax.core.Tracer) and np.isinf(end).all() for end in (low, high))
    if no_low:
        return constraints.real if no_high else constraints.less_than(high)
    return constraints.greater_than(low) if no_high else support


def interval_of(prior: Any) -> tuple[Any, Any] | None:
    support = support_of(prior)
    return (support.lower_bound, support.upper_bound) if isinstance(support, constraints.interval) else None


def constrain(prior: Any, free: Array) -> tuple[Array, Array]:
    """A site's value, and the log prior density of its unbounded form `free`."""
    base, kind = base_of(prior), type(base_of(prior))  # not `isinstance`: a subclass may have another density
    if kind is dist.Normal:
        return base.loc + base.scale * free, norm.logpdf(free).sum()
    if kind is dist.Gamma:
        scaled = free + jnp.log(base.rate)
        density = base.concentration * scaled - jnp.exp(scaled) - gammaln(base.concentration)
        return jnp.maximum(jnp.exp(free), _TINY), density.sum()
    if bounds := interval_of(prior):
        low, high = bounds
        value = low + (high - low) * jnp.clip(ndtr(free), _TINY, _NEARLY_ONE)
        log_jacobian = (jnp.log(high - low) + norm.logpdf(free)).sum()
        if kind is dist.Beta:
            a, b = base.concentration1, base.concentration0
            return value, ((a - 1) * log_ndtr(free) + (b - 1) * log_ndtr(-free) - betaln(a, b)).sum() + log_jacobian
        return value, prior.log_prob(value).sum() + log_jacobian
    value, log_jacobian = onto_support(support_of(prior), free)
    return value, prior.log_prob(value).sum() + log_jacobian


def onto_support(support: Any, free: Array) -> tuple[Array, Array]:
    """The value to which NumPyro's own map takes `free`, and that map's log Jacobian."""
    transform = biject_to(support)
    value = transform(free)
    return value, jnp.sum(transform.log_abs_det_jacobian(free, value))


def unconstrain(prior: Any, value: Array) -> Array:
    base, kind = base_of(prior), type(base_of(prior))
    if kind is dist.Normal:
        return (value - base.loc) / base.scale
    if bounds := interval_of(prior):
        return ndtri(jnp.clip((value - bounds[0]) / (bounds[1] - bounds[0]), _TINY, _NEARLY_ONE))
    return jnp.asarray(biject_to(support_of(prior)).inv(value))


def lost_to_rounding(prior: Any, value: Array) -> Bool[Array, ""]:
    """Whether a prior draw lies where the unbounded form cannot give it the right density."""
    if type(base_of(prior)) in (dist.Normal, dist.Gamma, dist.Beta):
        return jnp.array(False)
    again, log_density = constrain(prior, unconstrain(prior, value))
    faithful = jnp.abs(prior.log_prob(again).sum() - prior.log_prob(value).sum()) < 0.01
    return ~(faithful & jnp.isfinite(log_density)) | ((value > 0) & (value < _TINY)).any()
