"""One part's model, compiled: its density at *points*, which have the shared coordinates first and then its own."""

from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from imisjax.importance.search import SOFTEST
from imisjax.joining import pooling
from imisjax.joining.pooling import Shape
from imisjax.mcmc.nuts import Geometry
from imisjax.model.evaluate import Evaluator
from imisjax.model.target import Coordinates, Draws, ModelError, Target, Values, softened
from imisjax.runtime.parallel import Batched, Blocked, with_gradients
from imisjax.xla import guard
from imisjax.xla.compiler import tracing

Points = Float[np.ndarray, "point dimension"]

_PRIOR_DRAWS = 4000
_CHAINS_IN_A_BLOCK, _VOUCHED = 48, 24


class Part(NamedTuple):
    """One of the models that `join` joins.

    Attributes:
        model: A NumPyro model of one argument, which is whatever the shared model returns. It samples the part's own
            sites, and observes its data.
        coordinates: Coordinates to sample in place of some of its own sites, whose priors must not read shared ones.
    """

    model: Callable[[Any], Any]
    coordinates: Coordinates | None = None


class Weighed(NamedTuple):
    log_density: Float[np.ndarray, " point"]  # unnormalised, with the shared sites' prior
    evaluations: int
    failures: int


def target_of(model: Callable[[], Any], coordinates: Coordinates | None = None) -> Target:
    """A model's target, made while no other part's thread is tracing."""
    with tracing():
        return Target(model, coordinates)


class CompiledPart:
    def __init__(self, shared: Callable[[], Any], part: Part) -> None:
        self.shared = target_of(shared)
        self._whole = target_of(lambda: part.model(shared()), part.coordinates)
        draws = self.whole.prior_values(np.random.default_rng(0), _PRIOR_DRAWS)
        self.stand_ins = pooling.stand_ins(self._whole, self.shared.shapes, draws)
        replaced = self._whole.coordinates.sites if self._whole.coordinates else ()
        if clash := [name for name in replaced if name in self.shared.shapes or name in self.stand_ins]:
            raise ModelError(f"Coordinates cannot replace '{clash[0]}', since it is shared or pooled.")
        self.model = pooling.with_stand_ins(lambda: part.model(shared()), self.stand_ins)
        self._target = target = target_of(self.model, part.coordinates) if self.stand_ins else self._whole
        self.coordinates, self.given = part.coordinates, self.shared.dimension
        first = target.places(self.shared.shapes)
        self.order = np.concatenate([first, np.setdiff1d(np.arange(target.dimension), first)])  # of a point's columns
        self._pooled = np.argsort(self.order)[target.places(map(pooling.free_name, self.stand_ins))] - self.given

    @cached_property
    def whole(self) -> Evaluator:
        """The model with its true priors."""
        return Evaluator(self._whole)

    @cached_property
    def evaluate(self) -> Evaluator:
        """The model with stand-ins for its pooled priors."""
        return Evaluator(self._target) if self.stand_ins else self.whole

    @cached_property
    def _moved(self) -> Blocked:
        return Blocked(jax.vmap(self._position, (0, None)), large=True)

    @cached_property
    def _pull(self) -> Batched:
        return Batched(lambda values: pooling.pull(values, self._whole, self.stand_ins), large=True)

    def release(self) -> bool:
        """Free all its programs but the gradient, which each step of NUTS needs. Returns whether it had any."""
        return any([self.__dict__.pop(name, None) for name in ("whole", "evaluate", "_moved", "_pull")])

    def positions(self, points: Points, shape: Shape) -> tuple[Points, np.ndarray]:
        """The target's positions of these points, and the log Jacobian of each."""
        if not self.stand_ins:
            return points[:, np.argsort(self.order)], np.zeros(len(points))
        return self._moved(points, shape)

    def _position(self, point: Array, shape: Shape) -> tuple[Array, Array]:
        log_jacobian = jnp.zeros(())
        if self.stand_ins:
            shared, own = point[: self.given], point[self.given :]
            values = {**shape.typical, **self.shared.prior_terms(shared).values}
            normals = pooling.priors_as_normals(values, self._whole, self.stand_ins)  # pyright: ignore[reportArgumentType]
            own, log_jacobian = pooling.moved(own, shared, shape, self._pooled, *normals)
            point = jnp.concatenate([shared, own])
        return point[np.argsort(self.order)], log_jacobian

    def prior_values(self, shared: Draws, rng: np.random.Generator) -> Draws:
        """A draw of all the sites from their priors, for each draw of the `shared` ones."""

        def one(given: tuple[Array, Values]) -> Values:
            return self._whole.sample_prior(jax.random.wrap_key_data(given[0], impl="threefry2x32"), given[1])

        keys = rng.integers(2**32, size=(len(next(iter(shared.values()))), 2), dtype=np.uint32)
        return Batched(one, quickly=True)((keys, shared))

    def values(self, position: Points) -> tuple[Draws, np.ndarray]:
        """The sites' values at these positions, and whether each lies within the priors' bounds."""
        terms = self.evaluate.prior_terms(position)
        values = pooling.true_values(terms.values, self.stand_ins)
        return {name: np.asarray(values[name]) for name in self._whole.shapes}, terms.overshoot == 0

    def weighed(self, points: Points, shape: Shape, softness: float | None = None) -> Weighed:
        """The posterior's density of each point, which is zero where the model fails."""
        position, log_density = self.positions(points, shape)
        log_prior, overshoot, log_likelihood, evaluations = self.evaluate.terms(position, softness)
        if self.stand_ins:
            log_density = log_density + self._pull(self.evaluate.prior_terms(position).values)
        with np.errstate(invalid="ignore"):
            log_density = log_density + softened(log_prior, overshoot, softness or 1.0) + log_likelihood
        failures = int((~np.isfinite(log_likelihood) & (log_likelihood != -np.inf)).sum())
        return Weighed(np.where(np.isfinite(log_density), log_density, -np.inf), evaluations, failures)

    @cached_property
    def slopes(self) -> Blocked:
        """A function of `(base, geometry, shape)`: the log density in the chains' space, and its gradient."""
        target = self._target

        def log_density(point: Array, shape: Shape) -> Array:
            position, log_jacobian = self._position(point, shape)
            values, log_prior, overshoot, _ = target.prior_terms(position)
            pull = pooling.pull(values, self._whole, self.stand_ins) if self.stand_ins else 0.0
            return softened(log_prior, overshoot, SOFTEST) + target.likelihood(values)[0] + pull + log_jacobian

        def of_block(base: Array, geometry: Geometry, shape: Shape) -> tuple[Array, Array]:
            (points, log_jacobian), backward = jax.vjp(geometry.positions, base)
            heights, slopes = with_gradients(lambda point: log_density(point, shape), points)
            return heights + log_jacobian, backward((slopes, jnp.ones_like(log_jacobian)))[0]

        return Blocked(of_block, (_CHAINS_IN_A_BLOCK, 2), tunable=True, vouch=self._vouch, large=True)

    def _vouch(self, arguments: tuple, outputs: tuple) -> bool:
        """Whether those are the values and gradients of the likelihood, which has a guard of its own."""
        base, geometry, shape = arguments

        def checked(base: np.ndarray) -> np.ndarray:
            points, log_jacobian = geometry.outside_jit(base)
            return self.weighed(points, shape, SOFTEST).log_density + log_jacobian

        return guard.slopes_agree(checked, *(x[:_VOUCHED] for x in (base, *outputs)))
