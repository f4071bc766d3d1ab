"""A NumPyro model as a density on unbounded vectors, with its prior and likelihood kept apart."""

import contextlib
import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.core
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax.scipy.special import ndtr, ndtri
from jax.scipy.stats import norm
from jaxtyping import Array, Float, PRNGKeyArray
from numpyro import handlers
from numpyro.distributions import constraints
from numpyro.distributions.transforms import biject_to
from numpyro.primitives import Messenger

Values = dict[str, Array]  # one draw of the latent sites, by name
Position = Float[Array, " dimension"]


class ModelError(ValueError):
    """The model is one that importance sampling cannot take."""


class Coordinates(NamedTuple):
    """Unbounded coordinates to sample in place of some scalar sites. The posterior is unchanged.

    `forward(values)` gives one coordinate for each of `sites`, or NaN where the likelihood is zero.
    `inverse(coordinates, other_values)` gives the values of `sites`, and log |∂values/∂coordinates|.
    No other site's prior may depend on `sites`. The likelihood is also evaluated a little beyond
    their priors' bounds.
    """

    sites: tuple[str, ...]
    forward: Callable[[Mapping[str, Array]], Float[Array, " site"]]
    inverse: Callable[[Float[Array, " site"], Mapping[str, Array]], tuple[Values, Array]]


class PriorTerms(NamedTuple):
    values: Values
    log_prior: Float[Array, ""]  # as a density of the position; beyond a bound, its value at the bound
    overshoot: Float[Array, ""]  # squared distance beyond the bounds, in widths of the prior; 0 within


def softened(log_prior: Any, overshoot: Any, softness: Any) -> Any:
    """The prior with a half-normal skirt beyond the bounds that `Coordinates` turn into walls.

    Neither a smooth proposal nor NUTS can follow a wall. Dropping the draws that overshoot leaves
    exactly the posterior.
    """
    return log_prior - 0.5 * overshoot / softness**2


class Target:
    """Each method is a pure function of one draw."""

    def __init__(self, model: Callable[[], Any], coordinates: Coordinates | None = None) -> None:
        self.model, self.coordinates = model, coordinates
        self.shapes, self.observed = _inspect(model)
        replaced = coordinates.sites if coordinates else ()
        if any(self.shapes.get(name) != () for name in replaced):
            raise ModelError(f"Coordinates can replace only scalar latent sites, but were given {replaced}.")
        self._slices: dict[str, slice] = {}
        self.dimension = len(replaced)  # the new coordinates come first
        for name, shape in self.shapes.items():
            if name not in replaced:
                self._slices[name] = slice(self.dimension, self.dimension + math.prod(shape))
                self.dimension += math.prod(shape)
        self.coordinate_names = [*replaced] + [
            name + (str(list(index)) if index else "")
            for name in self._slices
            for index in np.ndindex(self.shapes[name])
        ]

    def sample_prior(self, key: PRNGKeyArray) -> Values:
        keys = dict(zip(self.shapes, jax.random.split(key, len(self.shapes)), strict=True))
        return self._walk(lambda name, prior: prior.sample(keys[name]))[0]

    def position(self, values: Values) -> Position:
        _, priors = self._walk(lambda name, prior: values[name])
        parts = [_unconstrain(priors[name], values[name]).ravel() for name in self._slices]
        return jnp.concatenate(([self.coordinates.forward(values)] if self.coordinates else []) + parts)

    def prior_terms(self, position: Position) -> PriorTerms:
        log_prior = overshoot = jnp.zeros(())

        def constrain(name: str, prior: dist.Distribution) -> Array:
            nonlocal log_prior
            if name not in self._slices:
                return jnp.full((), jnp.nan)  # so that a prior which depends on it cannot pass unnoticed
            value, log_density = _constrain(prior, position[self._slices[name]].reshape(self.shapes[name]))
            log_prior += log_density
            return value

        values, priors = self._walk(constrain)
        if self.coordinates:
            others = {name: values[name] for name in self._slices}
            replaced, log_jacobian = self.coordinates.inverse(position[: len(self.coordinates.sites)], others)
            values |= replaced
            log_prior += log_jacobian
            for name, value in replaced.items():
                if bounds := _interval(priors[name]):
                    low, high = bounds
                    inside = jnp.clip(value, low + 1e-12 * (high - low), high - 1e-12 * (high - low))
                    overshoot += ((value - jnp.clip(value, low, high)) / (high - low)) ** 2
                    value = inside
                log_prior += jnp.where(priors[name].support(value), priors[name].log_prob(value), -jnp.inf)
        return PriorTerms(values, jnp.where(jnp.isfinite(log_prior), log_prior, -jnp.inf), overshoot)

    def likelihood(self, values: Values) -> tuple[Float[Array, ""], Values, Values]:
        """The log-likelihood (NaN where the model fails), the deterministic sites, and each observation's term."""
        sites = handlers.trace(handlers.substitute(self.model, data=values)).get_trace()
        terms = {name: _log_density(site) for name, site in sites.items() if site.get("is_observed")}
        deterministic = {
            name: jnp.asarray(site["value"]) for name, site in sites.items() if site["type"] == "deterministic"
        }
        return sum((term.sum() for term in terms.values()), jnp.zeros(())), deterministic, terms

    def log_density(self, position: Position, softness: Array) -> Float[Array, ""]:
        terms = self.prior_terms(position)
        return softened(terms.log_prior, terms.overshoot, softness) + self.likelihood(terms.values)[0]

    def site_log_priors(self, values: Values) -> Values:
        """Each site's prior density in the model's own terms."""
        return {name: prior.log_prob(values[name]) for name, prior in self._walk(lambda n, _: values[n])[1].items()}

    def _walk(self, choose: Callable[[str, Any], Array]) -> tuple[Values, dict[str, Any]]:
        """Run the model as far as its last latent site, so that a costly simulation is never reached."""
        walk = _Walk(choose, last=list(self.shapes)[-1])
        with contextlib.suppress(_Finished), handlers.block(), walk:
            self.model()
        return walk.values, walk.priors


class _Finished(Exception):
    pass


class _Walk(Messenger):
    """Give each latent site the value `choose(name, prior)`, and remember both."""

    def __init__(self, choose: Callable[[str, Any], Array], last: str | None) -> None:
        super().__init__()
        self.choose, self.last = choose, last
        self.values: Values = {}
        self.priors: dict[str, Any] = {}

    def process_message(self, msg: dict[str, Any]) -> None:  # pyright: ignore[reportIncompatibleMethodOverride]
        if msg["type"] == "sample" and not msg["is_observed"] and msg["value"] is None:
            name, prior = msg["name"], msg["fn"]
            if msg["kwargs"].get("sample_shape"):
                prior = prior.expand_by(msg["kwargs"]["sample_shape"])
            if msg["scale"] is not None:
                raise ModelError(f"The prior of '{name}' is scaled or subsampled, so the evidence is undefined.")
            self.priors[name] = prior
            self.values[name] = msg["value"] = self.choose(name, prior)
            if name == self.last:
                raise _Finished


def _inspect(model: Callable[[], Any]) -> tuple[dict[str, tuple[int, ...]], dict[str, np.ndarray]]:
    """The shape of each latent site's unbounded form, and the observations."""
    shapes, observed = {}, {}

    def inspect(name: str, prior: Any) -> Array:
        if prior.support.is_discrete:
            raise ModelError(
                f"The latent site '{name}' is discrete ({type(_base(prior)).__name__}), and imisjax samples "
                "continuous sites only. Sum it out of the model, for example with dist.MixtureSameFamily."
            )
        if isinstance(_base(prior), dist.ImproperUniform | dist.MaskedDistribution):
            raise ModelError(
                f"The prior of '{name}' is improper or masked. IMIS starts from the prior: give it a proper one."
            )
        shapes[name] = tuple(biject_to(prior.support).inverse_shape(prior.shape()))
        return prior.sample(jax.random.key(0))

    def run() -> None:
        with handlers.block(), handlers.trace() as sites, _Walk(inspect, last=None):
            model()
        for name, site in sites.items():
            # Factors have no data, and a value that the model computes is not at hand here.
            if site.get("is_observed") and not isinstance(site["value"], jax.core.Tracer) and np.size(site["value"]):
                observed[name] = np.asarray(site["value"])

    jax.eval_shape(run)  # traced and not run: nothing is compiled
    if not shapes:
        raise ModelError("The model has no latent sites, so there is nothing to sample.")
    return shapes, observed


def _log_density(site: dict[str, Any]) -> Array:
    return site["fn"].log_prob(site["value"]) * (1.0 if site["scale"] is None else site["scale"])


def _base(prior: Any) -> Any:
    while isinstance(prior, dist.ExpandedDistribution | dist.Independent):
        prior = prior.base_dist
    return prior


def _is_normal(prior: Any) -> bool:
    return type(prior) is dist.Normal  # a subclass may have another density


def _interval(prior: Any) -> tuple[Any, Any] | None:
    support = _base(prior).support
    return (support.lower_bound, support.upper_bound) if isinstance(support, constraints.interval) else None


def _constrain(prior: Any, free: Array) -> tuple[Array, Array]:
    """A site's value, and the log prior density of its unbounded form `free`.

    Normal and uniform priors become standard Normal. That gives light tails at a bound, and
    un-centres a hierarchy of Normals.
    """
    base = _base(prior)
    if _is_normal(base):
        return base.loc + base.scale * free, norm.logpdf(free).sum()
    if bounds := _interval(prior):
        low, high = bounds
        value = low + (high - low) * jnp.clip(ndtr(free), 1e-300, 1 - 1e-15)
        return value, prior.log_prob(value).sum() + (jnp.log(high - low) + norm.logpdf(free)).sum()
    transform = biject_to(prior.support)
    value = transform(free)
    return value, prior.log_prob(value).sum() + jnp.sum(transform.log_abs_det_jacobian(free, value))


def _unconstrain(prior: Any, value: Array) -> Array:
    base = _base(prior)
    if _is_normal(base):
        return (value - base.loc) / base.scale
    if bounds := _interval(prior):
        return ndtri(jnp.clip((value - bounds[0]) / (bounds[1] - bounds[0]), 1e-300, 1 - 1e-15))
    return jnp.asarray(biject_to(prior.support).inv(value))
