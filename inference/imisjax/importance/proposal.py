"""A proposal: a Student-t mixture, and on a hard posterior a flow beside it."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from imisjax.importance import flow, mixture
from imisjax.importance.flow import Flow
from imisjax.importance.mixture import Mixture
from imisjax.runtime.parallel import Blocked

Points = Float[np.ndarray, "point dimension"]

FLOW_SHARE = 0.93
# Some of the flow's draws come from a widened base. That cuts the rare huge weight from its tails many times over.
_WIDTH_SHARES = np.array([0.8, 0.2])
_IN_CACHE = 400_000  # numbers


class Proposal(NamedTuple):
    mixture: Mixture
    flow: Flow | None = None

    def sample(self, rng: np.random.Generator, size: int) -> Points:
        learned = 0 if self.flow is None else rng.binomial(size, FLOW_SHARE)
        points = mixture.sample(self.mixture, rng, size - learned)
        if not learned:
            return points
        base = flow_base(rng, learned, points.shape[1])
        return np.concatenate([points, on_device(flow.from_base)(base, self.flow)[0]])

    def log_density(self, points: Points) -> Float[np.ndarray, " point"]:
        if not len(points):
            return np.empty(0)
        density = mixture_density(self.mixture, points)
        if self.flow is None:
            return density
        learned = on_device(flow_log_density)(points, self.flow)
        return np.logaddexp(np.log(FLOW_SHARE) + learned, np.log1p(-FLOW_SHARE) + density)


class Pooled(NamedTuple):
    """The frozen proposals, each with its share of the final draws."""

    parts: tuple[Proposal, ...]
    shares: Float[np.ndarray, " part"]

    def sample(self, rng: np.random.Generator, size: int) -> Points:
        counts = rng.multinomial(size, self.shares)
        return rng.permutation(np.concatenate([q.sample(rng, n) for q, n in zip(self.parts, counts, strict=True)]))

    def log_density(self, points: Points) -> Float[np.ndarray, " point"]:
        return np.logaddexp.reduce([q.log_density(points) for q in self.parts] + np.log(self.shares)[:, None])


def mixture_density(components: Mixture, points: Points) -> Float[np.ndarray, " point"]:
    """The log density of a mixture, at any number of points."""
    weigher = mixture.weigher(components)
    if not on_device(mixture_log_density).place_for(len(points)).is_host:
        return on_device(mixture_log_density)(points, weigher)
    parts = np.array_split(points, -(-len(points) * len(weigher.whiten) // _IN_CACHE))
    return np.concatenate([mixture.log_density(weigher, part) for part in parts])


def flow_base(rng: np.random.Generator, size: int, dimension: int) -> Points:
    """Draws from the base of a flow."""
    base = mixture.standard_student(rng, size, dimension, flow.freedom(dimension))
    return base * rng.choice(_widths(dimension), (size, 1), p=_WIDTH_SHARES)


def _widths(dimension: int) -> np.ndarray:
    return np.array([1.0, 1 + min(0.5, 1.65 / np.sqrt(dimension))])


def mixture_log_density(points: Any, weigher: mixture.Weigher) -> Any:
    return mixture.log_density(weigher, points, jnp)


def flow_log_density(points: Any, learned: Flow) -> Any:
    (base, log_jacobian), dimension = flow.to_base(points, learned), learned.unmixing.shape[1]
    widths, distances = _widths(dimension)[:, None], (base[:, -dimension:] ** 2).sum(axis=1)
    copies = mixture.log_student(distances / widths**2, flow.freedom(dimension), dimension, jnp)
    density = jnp.logaddexp(*(copies + np.log(_WIDTH_SHARES)[:, None] - dimension * np.log(widths))) + log_jacobian
    return jnp.where(jnp.isnan(density), -jnp.inf, density)  # float32 overflows far out in the tails


@functools.cache
def on_device(function: Callable[..., Any]) -> Blocked:
    return Blocked(function, (500, 12))
