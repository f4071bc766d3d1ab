"""A normalising flow: the learned component that follows a curved posterior closely.

A posterior that is hard for a mixture is mostly a thin sheet, on which a few coordinates are nearly
fixed by the rest. So the flow first predicts each coordinate from those that the data constrain less
(an autoregressive layer), and then reshapes what is left with a few coupling layers.

Arrays inside have the points on their last axis. The flow works on whitened points, so float32 is
enough to train it; it is evaluated in whatever precision its weights have.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.flatten_util import ravel_pytree
from jax.scipy.special import logsumexp
from jaxtyping import Array, Float, Int

from imisjax.mixture import Points, log_student

DEGREES_OF_FREEDOM = 25  # of the Student-t base
MINIBATCH = 256
_COUPLINGS = 4
_WIDTH = 16
_MISFIT_WEIGHT = 4.0  # in the loss, against the log-likelihood of the points

Columns = Float[Array, "dimension point"]


class Network(NamedTuple):
    """Small networks that give a shift and a log scale, stacked on the first axis. Biases are column 0."""

    first: Float[Array, "network width inputs+1"]
    last: Float[Array, "network outputs width+1"]


class Weights(NamedTuple):
    predictors: Network  # one for each coordinate
    couplings: Network  # one for each layer
    mixing: Float[Array, "layer dimension dimension"]  # the factors L and U in one matrix; log diagonal


class Flow(NamedTuple):
    order: Int[Array, " dimension"]  # loosest coordinate first; `centre` and `scale` are in this order
    centre: Float[Array, " dimension"]
    scale: Float[Array, "dimension dimension"]  # lower Cholesky factor
    weights: Weights


def initial(rng: np.random.Generator, order: Any, centre: Array, scale: Array) -> Flow:
    """A flow that begins as one Student-t distribution."""
    dimension = len(centre)
    kept = (dimension + 1) // 2

    def networks(count: int, inputs: int, outputs: int) -> Network:
        first = rng.normal(size=(count, _WIDTH, inputs + 1)) / np.sqrt(inputs + 1)
        return Network(
            jnp.asarray(first.astype("float32")),
            jnp.asarray(np.zeros((count, outputs, _WIDTH + 1), "float32")),
        )

    mixing = jnp.asarray(np.zeros((_COUPLINGS, dimension, dimension), np.float32))
    weights = Weights(networks(dimension, 2 * dimension, 2), networks(_COUPLINGS, kept, 2 * (dimension - kept)), mixing)
    return Flow(order, centre, scale, weights)


def _shift_and_log_scale(network: Network, inputs: Array, visible: Array | float = 1.0) -> tuple[Array, Array]:
    hidden = (network.first[..., 1:] * visible) @ inputs + network.first[..., :1]
    hidden *= 0.5 + 0.5 * hidden * jax.lax.rsqrt(1 + hidden**2)  # smooth, and cheaper than SiLU
    shift, log_scale = jnp.split(network.last[..., 1:] @ hidden + network.last[..., :1], 2, axis=-2)
    return shift, log_scale * jax.lax.rsqrt(1 + log_scale**2 / 9)  # within ±3


def _features(flow: Flow, white: Columns) -> Array:
    """Beside each coordinate, a form of it that levels off as a bounded parameter does at its bounds."""
    position = flow.centre[:, None].astype(white.dtype) + flow.scale.astype(white.dtype) @ white
    return jnp.concatenate([white, 2 * jnp.tanh(0.8 * position)])


def _earlier(white: Columns) -> Float[Array, "coordinate 1 feature"]:
    return jnp.tile(jnp.tri(len(white), k=-1, dtype=white.dtype), 2)[:, None]


def _linear_maps(mixing: Array) -> tuple[Float[Array, "layer dimension dimension"], Array]:
    identity = jnp.eye(mixing.shape[1], dtype=mixing.dtype)
    lower = jnp.tril(mixing, -1) + identity
    upper = jnp.triu(mixing, 1) + jnp.exp(mixing * identity) * identity
    # Reversing the coordinates makes each layer move the half that the last one kept.
    return (lower @ upper)[:, :, ::-1], (mixing * identity).sum()


def _to_base(flow: Flow, white: Columns) -> tuple[Columns, Float[Array, " point"]]:
    shift, log_scale = _shift_and_log_scale(flow.weights.predictors, _features(flow, white), _earlier(white))
    maps, log_volume = _linear_maps(flow.weights.mixing)

    def couple(points: Columns, layer: tuple[Network, Array]) -> tuple[Columns, Array]:
        kept, moved = jnp.split(layer[1] @ points, [(len(points) + 1) // 2])
        shift, log_scale = _shift_and_log_scale(layer[0], kept)
        return jnp.concatenate([kept, (moved - shift) * jnp.exp(-log_scale)]), log_scale.sum(axis=0)

    residuals = (white - shift[:, 0]) * jnp.exp(-log_scale[:, 0])
    base, log_scales = jax.lax.scan(couple, residuals, (flow.weights.couplings, maps))
    return base, log_volume - log_scale.sum(axis=(0, 1)) - log_scales.sum(axis=0)


def _log_density(flow: Flow, white: Columns) -> Float[Array, " point"]:
    base, log_volume = _to_base(flow, white)
    return log_student((base**2).sum(axis=0), float(DEGREES_OF_FREEDOM), len(base)) + log_volume


def _whitened(flow: Flow, points: Points) -> Columns:
    white = jax.scipy.linalg.solve_triangular(flow.scale, (points[:, flow.order] - flow.centre).T, lower=True)
    return white.astype(flow.weights.mixing.dtype)


@jax.jit
def log_density(flow: Flow, points: Points, widths: Array, shares: Array) -> Float[Array, " point"]:
    """Of the flow with its base replaced by a mixture of copies, each widened by one of `widths`."""
    base, log_volume = _to_base(flow, _whitened(flow, points))
    copies = log_student((base**2).sum(axis=0) / widths[:, None] ** 2, float(DEGREES_OF_FREEDOM), len(base))
    density = logsumexp(copies + (jnp.log(shares) - len(base) * jnp.log(widths))[:, None], axis=0)
    density += log_volume - jnp.log(jnp.diag(flow.scale)).sum()
    return jnp.where(jnp.isnan(density), -jnp.inf, density)  # float32 overflows far out in the tails


@jax.jit
def to_base(flow: Flow, points: Points) -> Points:
    return _to_base(flow, _whitened(flow, points))[0].T


def inverse_maps(flow: Flow) -> Float[Array, "layer dimension dimension"]:
    return jax.lax.map(jnp.linalg.inv, _linear_maps(flow.weights.mixing)[0])


def from_base(flow: Flow, inverses: Array, base: Points) -> tuple[Points, Float[Array, " point"]]:
    """Points, and their log Jacobian up to a constant."""

    def uncouple(points: Columns, layer: tuple[Network, Array]) -> tuple[Columns, Array]:
        kept, moved = jnp.split(points, [(len(points) + 1) // 2])
        shift, log_scale = _shift_and_log_scale(layer[0], kept)
        return layer[1] @ jnp.concatenate([kept, moved * jnp.exp(log_scale) + shift]), log_scale.sum(axis=0)

    def predict(white: Columns, coordinate: tuple[Network, Array, Array, Array]) -> tuple[Columns, Array]:
        network, visible, unit, residual = coordinate
        shift, log_scale = _shift_and_log_scale(network, _features(flow, white), visible)
        return white + unit[:, None] * (residual * jnp.exp(log_scale) + shift), log_scale[0]

    layers = (flow.weights.couplings, inverses)
    residuals, coupled = jax.lax.scan(uncouple, base.T.astype(inverses.dtype), layers, reverse=True)
    coordinates = (
        flow.weights.predictors,
        _earlier(residuals),
        jnp.eye(len(residuals), dtype=inverses.dtype),
        residuals,
    )
    white, predicted = jax.lax.scan(predict, jnp.zeros_like(residuals), coordinates)
    points = flow.centre + (flow.scale @ white).T
    return points[:, jnp.argsort(flow.order)], coupled.sum(axis=0) + predicted.sum(axis=0)


@jax.jit
def transform(flow: Flow, base: Points) -> Points:
    return from_base(flow, inverse_maps(flow), base)[0]


@jax.jit
def train(
    flow: Flow,
    points: Points,
    log_target: Float[Array, " point"],
    minibatches: Int[Array, "step minibatch"],
    learning_rate: float,
) -> Flow:
    """Adam on minibatches of `points`, which are chosen in proportion to their importance weights.

    Maximum likelihood alone learns only from where the points lie, and soon overfits them. We also
    know the target's density at each, so the loss adds the spread of log(target/flow), which is zero
    at the answer whichever points were drawn.
    """
    white = _whitened(flow, points).T
    log_target = (log_target - jnp.median(log_target[minibatches[0]])).astype(white.dtype)
    weights, rebuild = ravel_pytree(flow.weights)

    def loss(weights: Array, rows: Array) -> Array:
        log_flow = _log_density(flow._replace(weights=rebuild(weights)), white[rows].T)
        misfit = log_target[rows] - log_flow
        return _MISFIT_WEIGHT * optax.huber_loss(misfit - misfit.mean(), delta=0.8).mean() - log_flow.mean()

    schedule = optax.warmup_cosine_decay_schedule(0.0, 1.0, len(minibatches) // 20, len(minibatches), 0.02)
    optimiser = optax.chain(optax.clip_by_global_norm(5.0), optax.adamw(schedule, b2=0.99, weight_decay=0.1))

    def step(state: tuple, rows: Array) -> tuple[tuple, None]:
        weights, moments = state
        gradient = jax.grad(loss)(weights, rows)
        updates, moments = optimiser.update(jnp.where(jnp.isfinite(gradient), gradient, 0), moments, weights)
        return (weights + (learning_rate * jnp.asarray(updates)).astype(weights.dtype), moments), None

    (weights, _), _ = jax.lax.scan(step, (weights, optimiser.init(weights)), minibatches)
    return flow._replace(weights=rebuild(weights))
