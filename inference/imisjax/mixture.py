"""Mixtures of Student-t distributions: the proposal that finds the posterior."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.special import gammaln, logsumexp
from jaxtyping import Array, Float

Points = Float[Array, "point dimension"]

DEGREES_OF_FREEDOM = 12  # tails a little heavier than a Normal's keep the weights bounded
_EM_STEPS = 6
LOCAL_COMPONENTS = 3  # Raftery and Bao's, at the heaviest points
SCOUTS = 3
_LOCAL_SHARE = 0.015  # for each of those
_WIDE_SHARE = 0.02  # one heavy-tailed component over everything, so that mass which was missed can show


class Mixture(NamedTuple):
    """Its arrays are JAX's while it is fitted, and NumPy's while it is kept."""

    log_share: Float[Any, " component"]
    centre: Float[Any, "component dimension"]
    scale: Float[Any, "component dimension dimension"]  # lower Cholesky factors
    freedom: Float[Any, " component"]


def log_student(squared_distance: Array, freedom: Array | float, dimension: int) -> Array:
    """Log density of a standard multivariate Student-t."""
    power = (freedom + dimension) / 2
    constant = gammaln(power) - gammaln(freedom / 2) - dimension / 2 * jnp.log(freedom * jnp.pi)
    return constant - power * jnp.log1p(squared_distance / freedom)


def _inverse(scale: Array) -> Array:
    return jax.scipy.linalg.solve_triangular(scale, jnp.eye(len(scale)), lower=True)


def _by_component(mixture: Mixture, points: Points) -> tuple[Float[Array, "component point"], Array]:
    """Each component's share of the log density, and the squared distances from it."""
    dimension = points.shape[1]
    inverses, origin = jax.lax.map(_inverse, mixture.scale), mixture.centre[0]
    # One product serves all components. Measuring from `origin` keeps a narrow posterior's digits.
    white = (inverses.reshape(-1, dimension) @ (points - origin).T).reshape(len(inverses), dimension, -1)
    distances = ((white - inverses @ (mixture.centre - origin)[:, :, None]) ** 2).sum(axis=1)
    log_volume = jnp.log(jnp.diagonal(mixture.scale, axis1=1, axis2=2)).sum(axis=1)
    log_density = log_student(distances, mixture.freedom[:, None], dimension)
    return (mixture.log_share - log_volume)[:, None] + log_density, distances


@jax.jit
def log_density(mixture: Mixture, points: Points) -> Float[Array, " point"]:
    return logsumexp(_by_component(mixture, points)[0], axis=0)


@jax.jit
def transform(mixture: Mixture, component: Array, normal: Points, chi_square: Float[Array, " point"]) -> Points:
    """Draws, given each one's component and its standard Normal and chi-square variates."""
    spread = (mixture.scale[component] * normal[:, None, :]).sum(axis=2)
    return mixture.centre[component] + spread * jnp.sqrt(mixture.freedom[component] / chi_square)[:, None]


def _covariance(points: Points, weights: Float[Array, " point"], centre: Array) -> Array:
    offsets = points - centre
    return (weights[:, None] * offsets).T @ offsets


def _cholesky(covariance: Array) -> Array:
    """With each variance raised a little, so that points in a plane or a single point still give a scale."""
    if covariance.ndim > 2:  # one at a time: see `_ONE_AT_A_TIME` in parallel.py
        return jax.lax.map(_cholesky, covariance)
    return jnp.linalg.cholesky(covariance + jnp.diag(1e-13 * jnp.diag(covariance) + 1e-30))


@jax.jit
def whitening(points: Points, weights: Float[Array, " point"]) -> tuple[Array, Array]:
    """The mean, and the Cholesky factor of the covariance."""
    centre = weights @ points
    return centre, _cholesky(_covariance(points, weights, centre))


def _local_covariance(
    points: Points, weights: Float[Array, " point"], centre: Array, whiten: Array, count: int
) -> Array:
    """Raftery and Bao (2010), step 2: of the `count` points nearest to `centre`, about that centre."""
    distance = (((points - centre) @ whiten.T) ** 2).sum(axis=1)
    nearest = jax.lax.top_k(-distance.astype(jnp.float32), count)[1]
    local = weights[nearest] + 1 / len(weights)
    return _covariance(points[nearest], local / local.sum(), centre)


@jax.jit
def refit(
    start: Mixture,
    points: Points,
    weights: Float[Array, " point"],
    heaviest: Points,
    scouts: Points,
    scout_widths: Float[Array, " scout"],
) -> tuple[Mixture, Mixture]:
    """EM from `start` on points whose weights sum to 1; and that with local, scout and wide components added.

    A scout is a small copy of the points' overall shape, placed where a narrow mode may be hiding.
    """
    dimension = points.shape[1]
    effective = 1 / (weights**2).sum()

    def em_step(_: int, mixture: Mixture) -> Mixture:
        log_joint, distances = _by_component(mixture, points)
        responsibility = jax.nn.softmax(log_joint, axis=0) * weights + 1e-300
        share = responsibility.sum(axis=1)
        pull = responsibility * (DEGREES_OF_FREEDOM + dimension) / (DEGREES_OF_FREEDOM + distances)
        centre = pull @ points / pull.sum(axis=1, keepdims=True)
        scatter = jax.lax.map(lambda c: _covariance(points, *c), (pull, centre))
        # Components with few points borrow the average shape, as if from more points.
        borrowed = (2 + dimension + dimension**2 / 5) / effective
        covariance = (scatter + borrowed * scatter.sum(axis=0)) / (share + borrowed)[:, None, None]
        share += 0.05 / len(share)  # no component dies
        return Mixture(jnp.log(share / share.sum()), centre, _cholesky(covariance), mixture.freedom)

    centre, scale = whitening(points, weights)
    count = min(len(points), max(100, 15 * dimension))
    local = jax.lax.map(lambda point: _local_covariance(points, weights, point, _inverse(scale), count), heaviest)
    local_scales = _cholesky(local + 1e-3 * scale @ scale.T)

    # EM moves components only a little, so the least used one starts again at the heaviest point.
    idle = start.log_share.argmin()
    start = start._replace(
        centre=start.centre.at[idle].set(heaviest[-1]), scale=start.scale.at[idle].set(0.5 * local_scales[-1])
    )
    fitted = jax.lax.fori_loop(0, _EM_STEPS, em_step, start)

    extras = len(heaviest) + len(scouts)
    shares = [_LOCAL_SHARE] * extras + [_WIDE_SHARE]
    return fitted, Mixture(
        jnp.concatenate([fitted.log_share + jnp.log1p(-sum(shares)), jnp.log(jnp.array(shares))]),
        jnp.concatenate([fitted.centre, heaviest, scouts, centre[None]]),
        jnp.concatenate([fitted.scale, local_scales, scout_widths[:, None, None] * scale, 1.5 * scale[None]]),
        jnp.concatenate([fitted.freedom, jnp.array([DEGREES_OF_FREEDOM] * extras + [3.0])]),
    )
