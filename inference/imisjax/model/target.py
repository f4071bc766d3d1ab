"""A NumPyro model as a density on unbounded vectors, with its prior and likelihood kept apart."""

import contextlib
import functools
import math
import re
from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple

import jax
import jax.core
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jaxtyping import Array, Float, PRNGKeyArray
from numpyro import handlers
from numpyro.distributions.transforms import biject_to
from numpyro.primitives import _PYRO_STACK, Messenger

from imisjax.model import unbounded
from imisjax.runtime.parallel import with_gradients
from imisjax.xla.compiler import tracing

Values = dict[str, Array]  # one draw of the latent sites, by name
Draws = dict[str, np.ndarray]  # many draws of the sites, on the first axis
Position = Float[Array, " dimension"]


class ModelError(ValueError):
    """An error raised when the model is one that importance sampling cannot take."""


class Coordinates(NamedTuple):
    """Unbounded coordinates to sample in place of some scalar sites. The posterior is unchanged.

    `forward(values)` gives one coordinate for each of `sites`, or NaN where the likelihood is zero.
    `inverse(coordinates, other_values)` gives the values of `sites`, and log |∂values/∂coordinates|.
    No other site's prior may depend on `sites`. The likelihood is also evaluated a little beyond
    their priors' bounds.

    Attributes:
        sites: The names of the scalar latent sites that are replaced.
        forward: The function from one draw of all the latent sites, by name, to the new coordinates.
        inverse: The function from the new coordinates, and the other sites' values, back to the values of `sites`
            and the log Jacobian.
    """

    sites: tuple[str, ...]
    forward: Callable[[Mapping[str, Array]], Float[Array, " site"]]
    inverse: Callable[[Float[Array, " site"], Mapping[str, Array]], tuple[Values, Array]]


class PriorTerms(NamedTuple):
    values: Values
    log_prior: Float[Array, ""]  # as a density of the position; beyond a bound, its value at the bound
    overshoot: Float[Array, ""]  # squared distance beyond the bounds, in widths of the prior; 0 within
    log_jacobian: Float[Array, ""]  # log |∂values/∂coordinates|, as the `Coordinates` claim it


class Described(NamedTuple):
    position: Position
    site_log_priors: Values  # each site's log prior density, on the model's own scale
    log_prior: Float[Array, ""]  # their sum; minus infinity outside the prior's support
    lost_to_rounding: Values  # whether each site lies nearer to a bound than its unbounded form can tell


def scalars(draws: Mapping[str, np.ndarray], leading_axes: int) -> dict[str, np.ndarray]:
    """Each element of each site under a name of its own, such as theta[2]."""
    return {
        name + (str(list(index)) if index else ""): x[(..., *index)]
        for name, x in draws.items()
        for index in np.ndindex(x.shape[leading_axes:])
    }


def rows_of(draws: Draws, chosen: Any) -> Draws:
    return {name: x[chosen] for name, x in draws.items()}


def softened(log_prior: Any, overshoot: Any, softness: Any) -> Any:
    """The prior with a half-normal skirt beyond the bounds that `Coordinates` turn into walls.

    Neither a smooth proposal nor NUTS can follow a wall. Dropping the draws that overshoot leaves
    exactly the posterior.
    """
    return log_prior - 0.5 * overshoot / softness**2


class Target:
    """A NumPyro model as a density on unbounded vectors. Each method is a pure function of one draw."""

    def __init__(self, model: Callable[[], Any], coordinates: Coordinates | None = None) -> None:
        self.model = _WithStorableNames(model)
        self.coordinates = coordinates = coordinates and _with_storable_names(coordinates)
        self.shapes, self.scanned, self.observed = _inspect(self.model)
        replaced = coordinates.sites if coordinates else ()
        if any(self.shapes.get(name) != () for name in replaced):
            raise ModelError(f"Coordinates can replace only scalar latent sites, but were given {replaced}.")
        self._slices: dict[str, slice] = {}
        self.dimension = len(replaced)  # the new coordinates come first
        for name, shape in self.shapes.items():
            if name not in replaced:
                self._slices[name] = slice(self.dimension, self.dimension + math.prod(shape))
                self.dimension += math.prod(shape)
        self.coordinate_names = [*replaced, *scalars({name: np.empty(self.shapes[name]) for name in self._slices}, 0)]

    def sample_prior(self, key: PRNGKeyArray, given: Values | None = None) -> Values:
        """One draw from the prior, in which some of the first sites may have `given` values."""
        scan_key, *keys = jax.random.split(key, len(self.shapes) + 1)
        key_of, known = dict(zip(self.shapes, keys, strict=True)), given or {}
        with handlers.seed(rng_seed=scan_key):
            return self._walk(lambda name, prior: known[name] if name in known else prior.sample(key_of[name]), {})[0]

    def described(self, values: Values) -> Described:
        """The position of one draw, its log priors, and which of its sites are lost to rounding.

        One program serves for all of these, since an easy fit's time goes mostly to compiling.
        """
        priors = self.priors_at(values)
        return Described(
            self._position(values, priors),
            *_log_priors(values, priors),
            {name: unbounded.lost_to_rounding(priors[name], values[name]) for name in self._slices},
        )

    def log_prior(self, values: Values) -> Float[Array, ""]:
        """The log prior density of one draw.

        It is the same as in `described`, which takes five times as long to compile.
        """
        return _log_priors(values, self.priors_at(values))[1]

    def _position(self, values: Values, priors: dict[str, Any]) -> Position:
        parts = [self.coordinates.forward(values)] if self.coordinates else []
        for name in self._slices:
            if name in self.scanned:
                parts.append(jnp.ravel(biject_to(self.scanned[name]).inv(values[name])))
            else:
                parts.append(unbounded.unconstrain(priors[name], values[name]).ravel())
        return jnp.concatenate(parts)

    def prior_terms(self, position: Position) -> PriorTerms:
        free = {name: position[part].reshape(self.shapes[name]) for name, part in self._slices.items()}
        log_prior = overshoot = claimed = jnp.zeros(())

        def constrain(name: str, prior: dist.Distribution) -> Array:
            nonlocal log_prior
            if name not in free:
                return jnp.full((), jnp.nan)  # so that a prior which depends on it cannot pass unnoticed
            value, log_density = unbounded.constrain(prior, free[name])
            log_prior += log_density
            return value

        scanned = {name: unbounded.onto_support(support, free[name]) for name, support in self.scanned.items()}
        values, priors = self._walk(constrain, {name: value for name, (value, _) in scanned.items()})
        for name, (value, log_jacobian) in scanned.items():
            log_prior += priors[name].log_prob(value).sum() + log_jacobian
        if self.coordinates:
            others = {name: values[name] for name in self._slices}
            replaced, claimed = self.coordinates.inverse(position[: len(self.coordinates.sites)], others)
            values |= replaced
            log_prior += claimed
            for name, value in replaced.items():
                if bounds := unbounded.interval_of(priors[name]):
                    low, high = bounds
                    inside = jnp.clip(value, low + 1e-12 * (high - low), high - 1e-12 * (high - low))
                    overshoot += ((value - jnp.clip(value, low, high)) / (high - low)) ** 2
                    value = inside
                log_prior += jnp.where(priors[name].support(value), priors[name].log_prob(value), -jnp.inf)
        return PriorTerms(
            values, jnp.where(jnp.isfinite(log_prior), log_prior, -jnp.inf), overshoot, jnp.asarray(claimed)
        )

    def likelihood(self, values: Values) -> tuple[Float[Array, ""], Values, Values]:
        """The log-likelihood (NaN where the model fails), the deterministic sites, and each observation's term."""
        sites = handlers.trace(handlers.substitute(self.model, data=values)).get_trace()
        # A site that a handler has fixed keeps its density, as in NumPyro, and so informs its parents.
        terms = {
            name: _log_density(site)
            for name, site in sites.items()
            if site["type"] == "sample" and name not in self.shapes
        }
        deterministic = {
            name: jnp.asarray(site["value"]) for name, site in sites.items() if site["type"] == "deterministic"
        }
        return sum((term.sum() for term in terms.values()), jnp.zeros(())), deterministic, terms

    def log_density(self, position: Position, softness: Array, prior_power: Array | float = 1.0) -> Float[Array, ""]:
        terms = self.prior_terms(position)
        return softened(prior_power * terms.log_prior, terms.overshoot, softness) + self.likelihood(terms.values)[0]

    @functools.cached_property
    def is_differentiable(self) -> bool:
        """Whether the log density has a gradient.

        A `while_loop` or a callback to other code has no reverse-mode gradient.
        """
        block = jax.ShapeDtypeStruct((1, self.dimension), float)
        try:
            with tracing():
                jax.eval_shape(lambda x: with_gradients(lambda x: self.log_density(x, jnp.ones(())), x), block)
        except (ValueError, NotImplementedError, TypeError):
            return False
        return True

    def places(self, sites: Iterable[str]) -> np.ndarray:
        """Where the coordinates of these sites lie in a position."""
        return np.array([at for name in sites for at in range(self.dimension)[self._slices[name]]], int)

    def priors_at(self, values: Values) -> dict[str, Any]:
        """Each latent site's prior, given one draw of them all."""
        return self._walk(lambda name, prior: values[name], {name: values[name] for name in self.scanned})[1]

    def _walk(self, choose: Callable[[str, Any], Array], scanned: Values) -> tuple[Values, dict[str, Any]]:
        """Run the model as far as its last latent site, so that a costly simulation is never reached."""
        walk = _Walk(choose, last=list(self.shapes)[-1])
        with contextlib.suppress(_Finished), handlers.substitute(data=scanned), walk:
            self.model()
        return walk.values, walk.priors


def _log_priors(values: Values, priors: dict[str, Any]) -> tuple[Values, Float[Array, ""]]:
    densities = {name: prior.log_prob(values[name]) for name, prior in priors.items()}
    inside = jnp.array([jnp.all(prior.support(values[name])) for name, prior in priors.items()]).all()
    return densities, jnp.where(inside, sum(density.sum() for density in densities.values()), -jnp.inf)


def storable(name: str) -> str:
    """The name under which a site is stored, with a dot for each slash.

    NumPyro's `scope` writes "region/rate", but in ArviZ data and NetCDF a slash parts one group from another.
    """
    return name.replace("/", ".")


class _WithStorableNames(Messenger):
    def __init__(self, model: Callable[[], Any]) -> None:
        super().__init__(model)
        self._given: dict[str, str] = {}  # by its stored name, each site's own

    def process_message(self, msg: dict[str, Any]) -> None:  # pyright: ignore[reportIncompatibleMethodOverride]
        if msg["type"] in ("sample", "deterministic"):
            given, msg["name"] = msg["name"], storable(msg["name"])
            if (other := self._given.setdefault(msg["name"], given)) != given:
                raise ModelError(
                    f"The sites '{other}' and '{given}' would both be stored as '{msg['name']}'. Rename one."
                )


def _with_storable_names(given: Coordinates) -> Coordinates:
    """The same coordinates, for sites that go by their stored names.

    Their functions are given each value under both of its names.
    """

    def spelt_both_ways(values: Mapping[str, Array]) -> Values:
        return {name.replace(".", "/"): x for name, x in values.items()} | dict(values)

    def inverse(coordinates: Array, others: Mapping[str, Array]) -> tuple[Values, Array]:
        values, log_jacobian = given.inverse(coordinates, spelt_both_ways(others))
        return {storable(name): x for name, x in values.items()}, log_jacobian

    return Coordinates(tuple(map(storable, given.sites)), lambda x: given.forward(spelt_both_ways(x)), inverse)


class _Finished(Exception):
    pass


class _Walk(Messenger):
    """Give each latent site the value `choose(name, prior)`, and remember both.

    Sites inside NumPyro's `scan` are seen only once it has run, so their values must come from elsewhere.
    """

    def __init__(self, choose: Callable[[str, Any], Array], last: str | None) -> None:
        super().__init__()
        self.choose, self.last = choose, last
        self.values: dict[str, Any] = {}
        self.priors: dict[str, Any] = {}
        self.scanned: list[str] = []

    def process_message(self, msg: dict[str, Any]) -> None:  # pyright: ignore[reportIncompatibleMethodOverride]
        if msg["type"] == "plate" and msg["args"][1] not in (None, msg["args"][0]):
            raise ModelError(
                f"The plate '{msg['name']}' is subsampled, so its likelihood is not that of all the data. "
                "Remove its subsample_size."
            )
        in_scan = msg.get("_control_flow_done", False)
        if msg["type"] != "sample" or msg["is_observed"] or not (in_scan or msg["value"] is None):
            return
        name, prior = msg["name"], msg["fn"]
        if msg["scale"] is not None:
            raise ModelError(f"The prior of '{name}' is scaled or subsampled, so the evidence is undefined.")
        if in_scan:
            self.scanned.append(name)
        else:
            prior = prior.expand_by(msg["kwargs"]["sample_shape"]) if msg["kwargs"].get("sample_shape") else prior
            msg["value"] = self.choose(name, prior)
        self.priors[name], self.values[name] = prior, msg["value"]
        if name == self.last:
            raise _Finished


def _inspect(model: Callable[[], Any]) -> tuple[dict[str, tuple[int, ...]], dict[str, Any], dict[str, np.ndarray]]:
    """The shape of each latent site's unbounded form; the supports of those in a `scan`; the observations."""
    shapes, scanned, observed = {}, {}, {}

    def run() -> None:
        walk = _Walk(lambda name, prior: _checked(name, prior).sample(jax.random.key(0)), last=None)
        with handlers.trace() as sites, handlers.seed(rng_seed=0), walk:
            model()
        for name, prior in walk.priors.items():
            support = _checked(name, prior).support
            shapes[name] = tuple(biject_to(support).inverse_shape(jnp.shape(walk.values[name])))
            if name in walk.scanned:
                scanned[name] = support
                if any(isinstance(bound, jax.core.Tracer) for bound in jax.tree.leaves(support)):
                    raise ModelError(f"The site '{name}' is inside `scan` and has bounds. Sample it before the scan.")
        for name, site in sites.items():
            # Factors have no data, and a value that the model computes is not at hand here.
            if site.get("is_observed") and not isinstance(site["value"], jax.core.Tracer) and np.size(site["value"]):
                observed[name] = np.asarray(site["value"])

    if outer := [type(each).__name__ for each in _PYRO_STACK if not isinstance(each, handlers.seed)]:
        raise ModelError(
            f"imisjax was called inside the NumPyro handler `{outer[0]}`, which would change the sites behind its "
            f"back. Wrap the model instead, as in imisjax.sample(handlers.{outer[0]}(model, ...))."
        )
    try:
        jax.eval_shape(run)  # traced and not run: nothing is compiled
    except (TypeError, ValueError) as error:
        if not re.search(r"(float|int|\bf|\bi)32", str(error)) or "64" not in str(error):
            raise
        raise ModelError(
            "imisjax works in float64, but the model holds a 32-bit array, probably one that JAX made at import. "
            "Make it with NumPy, or inside the model, or call numpyro.enable_x64() before making it. "
            f"JAX said: {str(error).strip()}"
        ) from error
    if not shapes:
        raise ModelError("The model has no latent sites, so there is nothing to sample.")
    return shapes, scanned, observed


def _checked(name: str, prior: Any) -> Any:
    base = unbounded.base_of(prior)
    if prior.support.is_discrete:
        raise ModelError(
            f"The latent site '{name}' is discrete ({type(base).__name__}), and imisjax samples continuous "
            "sites only. Sum it out of the model, for example with dist.MixtureSameFamily."
        )
    if isinstance(base, dist.Delta):
        raise ModelError(f"The latent site '{name}' is a Delta, which has no density. Use numpyro.deterministic.")
    if isinstance(base, dist.ImproperUniform | dist.MaskedDistribution):
        raise ModelError(
            f"The prior of '{name}' is improper or masked, and IMIS starts from the prior: give it a proper one. "
            "For missing data, use numpyro.handlers.mask in place of obs_mask."
        )
    return prior


def _log_density(site: dict[str, Any]) -> Array:
    return site["fn"].log_prob(site["value"]) * (1.0 if site["scale"] is None else site["scale"])
