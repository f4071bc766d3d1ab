"""Sites whose prior depends on the shared ones: how a part is fitted without them, and how they are put back.

One part with its own copy of a pooled prior's settings is a funnel, which is hard to sample and tells nothing. So a
part is fitted with a fixed *stand-in* for each such prior. Its draws are then moved to where the true prior would have
drawn them, and weighed by that prior. The move is exact if all is Normal, and any other just costs efficiency.
"""

from collections.abc import Callable, Collection, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax.scipy.special import digamma, ndtr, polygamma
from jaxtyping import Array, Float
from numpyro import handlers
from numpyro.distributions.transforms import Transform, biject_to
from numpyro.infer.reparam import Reparam

from imisjax.model import unbounded
from imisjax.model.target import Draws, Target, Values, storable
from imisjax.runtime.parallel import Batched

_WITH_QUANTILES = (dist.HalfNormal, dist.HalfCauchy, dist.Exponential, dist.Weibull, dist.Pareto)
_LOCATED = (dist.Normal, dist.LogNormal, dist.StudentT, dist.Cauchy, dist.Laplace, dist.SoftLaplace, dist.Logistic)
_TRUNCATED = (dist.LeftTruncatedDistribution, dist.RightTruncatedDistribution, dist.TwoSidedTruncatedDistribution)


class StandIn(NamedTuple):
    """A Normal prior for a site's unbounded form, as wide as the site's prior with the shared sites unknown."""

    onto_support: Transform
    centre: np.ndarray
    spread: np.ndarray


class Shape(NamedTuple):
    """A part's own coordinates given the shared ones, as a Normal, under the stand-ins."""

    centre: Float[np.ndarray, " own"]  # where the shared coordinates are zero
    slopes: Float[np.ndarray, "own shared"]
    covariance: Float[np.ndarray, "own own"]
    typical: dict[str, np.ndarray]  # a value of each site, for a pooled prior that reads the part's own too

    @classmethod
    def of(cls, points: np.ndarray, weights: np.ndarray, shared: int, typical: dict[str, np.ndarray]) -> "Shape":
        """From weighted points, whose first `shared` coordinates are the shared ones."""
        mean = weights @ points
        scatter = np.atleast_2d(np.cov(points.T, aweights=weights, bias=True))
        slopes = np.linalg.solve(scatter[:shared, :shared], scatter[:shared, shared:]).T
        covariance = scatter[shared:, shared:] - slopes @ scatter[:shared, shared:]
        return cls(mean[shared:] - slopes @ mean[:shared], slopes, covariance, typical)


def free_name(name: str) -> str:
    return f"{name} (unbounded)"


def stand_ins(whole: Target, shared: Collection[str], draws: Draws) -> dict[str, StandIn]:
    """A stand-in for each site whose prior changes with the `shared` sites, as prior `draws` show.

    A site is left as it is if its bounds move, or if its elements are not independent.
    """
    own = [name for name in whole.shapes if name not in shared and name not in whole.scanned]
    supports: dict[str, Any] = {}

    def settings(values: Values) -> dict[str, tuple[list[Array], list[Array]]]:
        priors = whole.priors_at(values)
        supports.update({name: unbounded.base_of(priors[name]).support for name in own})
        return {name: tuple(_numbers(x) for x in (priors[name], supports[name])) for name in own}  # pyright: ignore[reportReturnType]

    if not own:
        return {}
    some = {name: x[:24] for name, x in draws.items()}
    program = Batched(settings, (24, 1), quickly=True)
    before, after = program(some), program(some | {name: some[name][::-1] for name in shared})
    found = {}
    for name in own:
        (settings_before, bounds), settings_after = before[name], after[name][0]
        is_pooled = not all(map(np.array_equal, settings_before, settings_after))
        if is_pooled and supports[name].event_dim == 0 and all((x == x[0]).all() for x in bounds):
            support = jax.tree.unflatten(jax.tree.structure(supports[name]), [x[0] for x in bounds])
            onto_support = biject_to(unbounded.support_of(dist.ImproperUniform(support, (), ())))
            free = np.asarray(onto_support.inv(draws[name])).clip(-1e300, 1e300)
            low, middle, high = np.quantile(free, ndtr(np.array([-2.0, 0.0, 2.0])), axis=0, method="nearest")
            found[name] = StandIn(onto_support, middle, np.minimum((high - low) / 4, 1e100))
    return found


def _numbers(tree: Any) -> list[Array]:
    return [jnp.asarray(x) for x in jax.tree.leaves(tree)]


def with_stand_ins(model: Callable[[], Any], given: Mapping[str, StandIn]) -> Callable[[], Any]:
    """The model, with the unbounded form of each of those sites sampled from its stand-in."""

    class Replaced(Reparam):
        def __call__(self, name: str, fn: Any, obs: Any) -> tuple[None, Any]:
            onto_support, centre, spread = given[storable(name)]
            free = numpyro.sample(free_name(name), dist.Normal(centre, spread).to_event(fn.event_dim))
            return None, onto_support(free)

    return handlers.reparam(model, lambda site: Replaced() if storable(site["name"]) in given else None)


def true_values(values: Mapping[str, Any], given: Mapping[str, StandIn]) -> dict[str, Any]:
    """The model's own sites, from those that it has with stand-ins."""
    found = dict(values)
    return found | {name: x.onto_support(found.pop(free_name(name))) for name, x in given.items()}


def pull(values: Values, whole: Target, given: Mapping[str, StandIn]) -> Float[Array, ""]:
    """The log of the true priors' density over the stand-ins'."""
    true = true_values(values, given)
    priors, total = whole.priors_at(true), jnp.zeros(())
    for name, (onto_support, centre, spread) in given.items():
        free = values[free_name(name)]
        total += priors[name].log_prob(true[name]).sum()
        total += jnp.sum(onto_support.log_abs_det_jacobian(free, true[name]))
        total -= dist.Normal(centre, spread).log_prob(free).sum()
    return total


def priors_as_normals(values: Values, whole: Target, given: Mapping[str, StandIn]) -> tuple[Array, Array]:
    """The centre and the spread of each pooled coordinate's true prior, where its stand-in has 0 and 1."""
    priors, centres, spreads = whole.priors_at(values), [], []
    for name, each in given.items():
        centre, spread = _as_normal(unbounded.base_of(priors[name]), each)
        centres.append(((centre - each.centre) / each.spread).ravel())
        spreads.append((spread / each.spread).ravel())
    return jnp.concatenate(centres), jnp.concatenate(spreads)


def _as_normal(prior: Any, stand_in: StandIn) -> tuple[Any, Any]:
    """A Normal that is like the prior of a site's unbounded form. For a family that we do not know, the stand-in."""
    kind: type = type(prior)  # not `isinstance`: a subclass may have another density
    if kind in _LOCATED:
        return jnp.asarray(prior.loc), jnp.asarray(prior.scale)
    if kind is dist.Gamma:
        return digamma(prior.concentration) - jnp.log(prior.rate), jnp.sqrt(polygamma(1, prior.concentration))
    if kind is dist.Beta:
        a, b = prior.concentration1, prior.concentration0
        return digamma(a) - digamma(b), jnp.sqrt(polygamma(1, a) + polygamma(1, b))
    if kind in _WITH_QUANTILES or (kind in _TRUNCATED and type(prior.base_dist) is not dist.StudentT):
        low, high = (stand_in.onto_support.inv(prior.icdf(ndtr(side))) for side in (-1.0, 1.0))
        return (low + high) / 2, (high - low) / 2
    return jnp.asarray(stand_in.centre), jnp.asarray(stand_in.spread)


def moved(
    own: Float[Array, " own"], shared: Array, shape: Shape, pooled: np.ndarray, centres: Array, spreads: Array
) -> tuple[Float[Array, " own"], Float[Array, ""]]:
    """A draw under the stand-ins, moved to its like under Normal priors for the `pooled` coordinates.

    Each prior is taken in turn, as an observation is by a square-root Kalman filter. Returns the log Jacobian too.
    """

    def with_one_prior(state: tuple, prior: tuple) -> tuple[tuple, Array]:
        (own, mean, covariance), (at, centre, spread) = state, prior
        variance, gain = covariance[at, at], covariance[:, at] / covariance[at, at]
        new_variance = 1 / (jnp.maximum(1 / variance - 1, 0) + spread**-2)
        new_mean = new_variance * (mean[at] * jnp.where(variance < 1, 1 / variance, 0) + centre / spread**2)
        shrink = jnp.sqrt(new_variance / variance)
        own += gain * (new_mean + shrink * (own[at] - mean[at]) - own[at])
        covariance -= jnp.outer(gain, gain) * (variance - new_variance)
        return (own, mean + gain * (new_mean - mean[at]), covariance), jnp.log(shrink)

    start = own, shape.centre + shape.slopes @ shared, jnp.asarray(shape.covariance)
    (own, _, _), log_shrinks = jax.lax.scan(with_one_prior, start, (pooled, centres, spreads))
    return own, log_shrinks.sum()
