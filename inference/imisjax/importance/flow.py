"""A normalising flow: the learned component that follows a curved posterior closely.

Each layer turns the points by a learned linear map, and then shifts and scales half of their coordinates
by a small network of the other half (Dinh et al. 2017).

A flow may be *given* its first coordinates. Those pass through unchanged, and every network reads them, so its density
is that of the others, conditional on them.

Arrays inside have the points on their last axis. The flow works on whitened points, so float32 is
enough; it is evaluated in whatever precision its weights have.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float, Int

from imisjax.importance.mixture import degrees_of_freedom, log_student

MINIBATCH = 256
_LAYERS, _WIDTH = 6, 32
_LEARNING_RATE, _WEIGHT_DECAY = 0.014, 0.1  # of the networks
_MIXING_PACE = 0.15  # of that rate. A step in a linear map moves every point, and so soon blurs a thin posterior

Columns = Float[Array, "dimension point"]
Points = Float[Any, "point dimension"]


class Layers(NamedTuple):
    """The learned weights, stacked on the first axis."""

    mixing: Float[Any, "layer dimension dimension"]  # the factors L and U in one matrix; log diagonal
    first: Float[Any, "layer width kept"]
    first_bias: Float[Any, "layer width 1"]
    second: Float[Any, "layer width width"]
    second_bias: Float[Any, "layer width 1"]
    last: Float[Any, "layer 2*moved width"]
    last_bias: Float[Any, "layer 2*moved 1"]


class Flow(NamedTuple):
    centre: Float[Any, " dimension"]
    scale: Float[Any, "dimension dimension"]  # points = centre + scale @ whitened points
    whiten: Float[Any, "dimension dimension"]  # the inverse of `scale`
    layers: Layers
    unmixing: Float[Any, "layer dimension dimension"]  # the inverse of each layer's linear map
    log_volume: Float[Any, ""]  # the log determinant of all the linear maps, from points to the base


def initial(rng: np.random.Generator, centre: np.ndarray, scale: np.ndarray, given: int = 0) -> Flow:
    """A flow that begins as one Student-t distribution. If it is `given` coordinates, `scale` is lower triangular."""
    dimension = len(centre) - given
    kept = (dimension + 1) // 2

    def random(*shape: int) -> np.ndarray:
        return rng.normal(size=(_LAYERS, *shape)) / np.sqrt(shape[-1])

    moved = 2 * (dimension - kept)
    first = random(_WIDTH, given + kept), 0.2 * random(_WIDTH, 1)
    hidden = *first, 1.4 * random(_WIDTH, _WIDTH), 0.2 * random(_WIDTH, 1)
    layers = Layers(0 * random(dimension, dimension), *hidden, 0 * random(moved, _WIDTH), 0 * random(moved, 1))
    return with_layers(centre, scale, Layers(*(x.astype("float32") for x in layers)))


def with_layers(centre: np.ndarray, scale: np.ndarray, layers: Layers) -> Flow:
    mixing = np.asarray(layers.mixing, float)
    own = slice(len(centre) - mixing.shape[1], None)
    log_volume = np.einsum("lii->", mixing) - np.linalg.slogdet(scale[own, own])[1]
    unmixing = np.linalg.inv(_linear_maps(mixing, np)).astype(layers.mixing.dtype)
    return Flow(centre, scale, np.linalg.inv(scale), layers, unmixing, np.float64(log_volume))


def freedom(dimension: int) -> float:
    """The degrees of freedom of the flow's Student-t base."""
    return 2 * degrees_of_freedom(dimension)


def _linear_maps(mixing: Any, xp: Any = jnp) -> Float[Any, "layer dimension dimension"]:
    identity = np.eye(mixing.shape[1], dtype=mixing.dtype)
    lower, upper = xp.tril(mixing, -1) + identity, xp.triu(mixing, 1) + xp.exp(mixing * identity) * identity
    return (lower @ upper)[
        :, :, ::-1
    ]  # reversing the coordinates makes each layer move the half that the last one kept


def _apart(layers: Layers, points: Columns) -> list[Columns]:
    """The coordinates that are given, and the flow's own."""
    return jnp.split(points, [len(points) - layers.mixing.shape[1]])


def _shift_and_log_scale(layer: Layers, given: Array, kept: Array) -> tuple[Array, Array]:
    def bent(x: Array) -> Array:
        return x * (0.5 + 0.5 * x * jax.lax.rsqrt(1 + x**2))  # smooth, and cheaper than SiLU

    hidden = bent(layer.first @ jnp.concatenate([given, kept]) + layer.first_bias)
    hidden += bent(layer.second @ hidden + layer.second_bias)
    shift, log_scale = jnp.split(layer.last @ hidden + layer.last_bias, 2)
    return shift, log_scale * jax.lax.rsqrt(1 + log_scale**2 / 9)  # within ±3


def _to_base(layers: Layers, white: Columns, unroll: bool = False) -> tuple[Columns, Float[Array, " point"]]:
    """Where whitened points lie in the base, and the log Jacobian of the couplings alone."""

    def couple(points: Columns, layer: Layers) -> tuple[Columns, Array]:
        kept, moved = jnp.split(layer.mixing @ points, [(len(points) + 1) // 2])
        shift, log_scale = _shift_and_log_scale(layer, given, kept)
        return jnp.concatenate([kept, (moved - shift) * jnp.exp(-log_scale)]), log_scale.sum(axis=0)

    (given, own), layers = _apart(layers, white), layers._replace(mixing=_linear_maps(layers.mixing))
    base, log_scales = jax.lax.scan(couple, own, layers, unroll=unroll)
    return jnp.concatenate([given, base]), -log_scales.sum(axis=0)


def to_base(points: Points, flow: Flow) -> tuple[Points, Float[Array, " point"]]:
    """Where `points` lie in the base, and log |∂base/∂points|."""
    white = flow.whiten @ (points - flow.centre).T
    base, log_jacobian = _to_base(flow.layers, white.astype(flow.unmixing.dtype))
    return base.T.astype(points.dtype), log_jacobian + flow.log_volume


def from_base(base: Points, flow: Flow) -> tuple[Points, Float[Array, " point"]]:
    """The inverse of `to_base`, with the same log |∂base/∂points|."""

    def uncouple(points: Columns, layer: Layers) -> tuple[Columns, Array]:
        kept, moved = jnp.split(points, [(len(points) + 1) // 2])
        shift, log_scale = _shift_and_log_scale(layer, given, kept)
        return layer.mixing @ jnp.concatenate([kept, moved * jnp.exp(log_scale) + shift]), log_scale.sum(axis=0)

    layers = flow.layers._replace(mixing=flow.unmixing)
    given, own = _apart(layers, base.T.astype(flow.unmixing.dtype))
    white, log_scales = jax.lax.scan(uncouple, own, layers, reverse=True)
    return flow.centre + (flow.scale @ jnp.concatenate([given, white])).T, flow.log_volume - log_scales.sum(axis=0)


def train(
    layers: Layers,
    white: Float[Array, "point dimension"],
    log_target: Float[Array, " point"],
    minibatches: Int[Array, "step minibatch"],
    steps: Int[Array, ""],
    caution: Float[Array, ""],
) -> Layers:
    """The layers after training by Adam on the first `steps` minibatches.

    The points in those are chosen in proportion to their weights.
    Maximum likelihood alone learns only from where the points lie, and soon overfits them. We also
    know the target's density at each, so the loss adds the spread of log(target/flow), which is zero
    at the answer whichever points were drawn. Too little flow counts `caution` times: where it is
    too thin it draws nothing to learn from, and so stays thin.
    """
    weights, rebuild = ravel_pytree(layers)
    dimension = layers.mixing.shape[1]

    def loss(weights: Array, rows: Array) -> Array:
        layers = rebuild(weights)
        base, log_jacobian = _to_base(layers, white[rows].T, unroll=True)
        log_volume = (layers.mixing * np.eye(dimension, dtype="float32")).sum()
        distances = (base[-dimension:] ** 2).sum(axis=0)
        log_flow = log_student(distances, freedom(dimension), dimension, jnp) + log_jacobian + log_volume
        misfit = log_target[rows] - log_flow
        misfit -= misfit.mean()
        penalty = jnp.where(misfit > 0, caution.astype(misfit.dtype), 0.7) * optax.huber_loss(misfit, delta=0.8)
        return penalty.mean() - log_flow.mean()

    optimiser = optax.chain(optax.clip_by_global_norm(5.0), optax.scale_by_adam(b2=0.99))
    is_mixing = np.arange(len(weights)) < layers.mixing.size  # they come first
    rates = np.where(is_mixing, _MIXING_PACE * _LEARNING_RATE, _LEARNING_RATE).astype("float32")
    decay = np.where(is_mixing, 0, _WEIGHT_DECAY).astype("float32")

    def step(count: Array, state: tuple) -> tuple:
        weights, moments = state
        gradient = jax.grad(loss)(weights, minibatches[count])
        updates, moments = optimiser.update(jnp.where(jnp.isfinite(gradient), gradient, 0), moments, weights)
        done = (count + 1) / steps
        pace = jnp.minimum(20 * done, 1.02 - done).astype(weights.dtype)
        return weights - pace * rates * (jnp.asarray(updates) + decay * weights), moments

    return rebuild(jax.lax.fori_loop(0, steps, step, (weights, optimiser.init(weights)))[0])
