"""Mixtures of Student-t distributions: the proposal that finds the posterior.

Drawing and weighing take NumPy's arrays or JAX's. On a CPU they use NumPy, because an easy posterior
is done in less time than they would take to compile. Fitting sees a few thousand points, on the host.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.linalg import solve_triangular
from scipy.special import gammaln

WIDE_FREEDOM = 3.0

Points = Float[Any, "point dimension"]
Weights = Float[np.ndarray, " point"]  # they sum to 1


class Mixture(NamedTuple):
    log_share: Float[np.ndarray, " component"]
    centre: Float[np.ndarray, "component dimension"]
    scale: Float[np.ndarray, "component dimension dimension"]  # lower Cholesky factors
    freedom: Float[np.ndarray, " component"]


class Weigher(NamedTuple):
    """A mixture, as its density needs it."""

    origin: Float[Any, " dimension"]  # measuring from here keeps a narrow posterior's digits
    whiten: Float[Any, "component*dimension dimension"]  # one product serves all components
    offset: Float[Any, "component dimension 1"]
    log_peak: Float[Any, "component 1"]
    freedom: Float[Any, "component 1"]


def degrees_of_freedom(dimension: int) -> float:
    """The degrees of freedom of a Student-t component.

    Tails a little heavier than a Normal's keep the weights bounded, but cost more with each dimension.
    """
    return float(max(12, dimension - 5))


def log_student(squared_distance: Any, freedom: float, dimension: int, xp: Any = np) -> Any:
    """Log density of a standard multivariate Student-t."""
    return float(_log_constant(freedom, dimension)) - (freedom + dimension) / 2 * xp.log1p(squared_distance / freedom)


def _log_constant(freedom: Any, dimension: int) -> Any:
    return gammaln((freedom + dimension) / 2) - gammaln(freedom / 2) - dimension / 2 * np.log(freedom * np.pi)


def of(shares: Any, centres: Any, scales: Any, freedom: float | None = None) -> Mixture:
    centres = np.asarray(centres)
    log_share = np.log(np.broadcast_to(shares, len(centres)))
    freedoms = np.full(len(centres), freedom or degrees_of_freedom(centres.shape[1]))
    return Mixture(log_share - np.logaddexp.reduce(log_share), centres, np.asarray(scales), freedoms)


def wide(centre: np.ndarray, scale: np.ndarray) -> Mixture:
    """One heavy-tailed component over everything, so that mass which was missed can show."""
    return of(1.0, [centre], [(1 + min(0.5, 2 / np.sqrt(len(centre)))) * scale], freedom=WIDE_FREEDOM)


def largest(mixture: Mixture, count: int) -> Mixture:
    kept = np.argsort(-mixture.log_share)[:count]
    return of(np.exp(mixture.log_share[kept]), mixture.centre[kept], mixture.scale[kept])


def combined(*parts: tuple[float, Mixture]) -> Mixture:
    """One mixture, made of (share, mixture) pairs. The shares are scaled to sum to 1."""
    whole = sum(share for share, _ in parts)
    shared = [part._replace(log_share=part.log_share + np.log(share / whole)) for share, part in parts]
    return Mixture(*map(np.concatenate, zip(*shared, strict=True)))


def weigher(mixture: Mixture) -> Weigher:
    origin, dimension = mixture.centre[0], mixture.centre.shape[1]
    inverses = np.array([solve_triangular(scale, np.eye(dimension), lower=True) for scale in mixture.scale])
    log_volume = np.log(np.diagonal(mixture.scale, axis1=1, axis2=2)).sum(axis=1)
    log_peak = mixture.log_share - log_volume + _log_constant(mixture.freedom, dimension)
    offset = inverses @ (mixture.centre - origin)[:, :, None]
    return Weigher(origin, inverses.reshape(-1, dimension), offset, log_peak[:, None], mixture.freedom[:, None])


def by_component(mixture: Weigher, points: Points, xp: Any = np) -> tuple[Float[Any, "component point"], Any]:
    """Each component's share of the log density, and the squared distances from it."""
    white = (mixture.whiten @ (points - mixture.origin).T).reshape(*mixture.offset.shape[:2], -1)
    white -= mixture.offset
    distances = xp.einsum("cdp,cdp->cp", white, white)
    return mixture.log_peak - (mixture.freedom + points.shape[1]) / 2 * xp.log1p(distances / mixture.freedom), distances


def log_density(mixture: Weigher, points: Points, xp: Any = np) -> Float[Any, " point"]:
    terms = by_component(mixture, points, xp)[0]
    highest = terms.max(axis=0)
    return highest + xp.log(xp.exp(terms - highest).sum(axis=0))


def sample(mixture: Mixture, rng: np.random.Generator, size: int) -> Points:
    """Draws from the mixture, in order of component."""
    shares = np.exp(mixture.log_share)
    parts = []
    for count, centre, scale, freedom in zip(rng.multinomial(size, shares / shares.sum()), *mixture[1:], strict=True):
        parts.append(centre + standard_student(rng, count, len(centre), freedom) @ scale.T)
    return np.concatenate(parts)


def standard_student(rng: np.random.Generator, size: int, dimension: int, freedom: float) -> Points:
    return rng.standard_normal((size, dimension)) * np.sqrt(freedom / rng.chisquare(freedom, (size, 1)))


def scatter(points: Points, weights: np.ndarray, centre: np.ndarray) -> Float[np.ndarray, "dimension dimension"]:
    offsets = (points - centre) * np.sqrt(weights)[:, None]
    return offsets.T @ offsets


def cholesky(covariance: np.ndarray) -> np.ndarray:
    """The Cholesky factor of a covariance.

    Each variance is raised a little, so that points in a plane or a single point still give a scale.
    """
    variances = np.diagonal(covariance, axis1=-2, axis2=-1)[..., None]
    return np.linalg.cholesky(covariance + (1e-13 * variances + 1e-30) * np.eye(covariance.shape[-1]))


def whitening(points: Points, weights: Weights) -> tuple[np.ndarray, np.ndarray]:
    """The mean, and the Cholesky factor of the covariance."""
    centre = weights @ points
    return centre, cholesky(scatter(points, weights, centre))


def local_scale(points: Points, weights: Weights, centre: np.ndarray, scale: np.ndarray) -> np.ndarray:
    """The Cholesky factor of the covariance, about `centre`, of the points nearest to it.

    This is step 2 of Raftery and Bao (2010).
    """
    count = min(len(points), max(100, 15 * len(centre)))
    distance = (((points - centre) @ np.linalg.inv(scale).T) ** 2).sum(axis=1)
    nearest = np.argpartition(distance, count - 1)[:count]
    local = weights[nearest] + 1 / len(weights)
    return cholesky(scatter(points[nearest], local / local.sum(), centre) + 1e-3 * scale @ scale.T)


def split(mixture: Mixture, points: Points, weights: Weights) -> Mixture:
    """The mixture, with its largest component cut in two.

    The cut is across the direction in which the points' spread changes most.
    """
    which = mixture.log_share.argmax()
    centre, scale = mixture.centre[which], mixture.scale[which]
    white = solve_triangular(scale, (points - centre).T, lower=True).T
    mine = weights * (by_component(weigher(mixture), points)[0].argmax(axis=0) == which)
    direction = (mine * ((white**2).sum(axis=1) - len(centre))) @ white + 1e-12
    offset = 0.6 * scale @ direction / np.linalg.norm(direction)
    shares, centres = np.exp(mixture.log_share), mixture.centre.copy()
    shares[which], centres[which] = shares[which] / 2, centre + offset
    return of([*shares, shares[which]], [*centres, centre - offset], [*mixture.scale, scale])


def refit(mixture: Mixture, points: Points, weights: Weights, steps: int) -> Mixture:
    """The mixture after `steps` steps of expectation-maximisation (EM) on the weighted points."""
    dimension, effective = points.shape[1], 1 / (weights**2).sum()
    for _ in range(steps):
        log_joint, distances = by_component(weigher(mixture), points)
        responsibility = np.exp(log_joint - log_joint.max(axis=0))
        responsibility = responsibility * (weights / responsibility.sum(axis=0)) + 1e-300
        share, freedom = responsibility.sum(axis=1), mixture.freedom[:, None]
        pull = responsibility * (freedom + dimension) / (freedom + distances)
        centre = pull @ points / pull.sum(axis=1, keepdims=True)
        own = np.array([scatter(points[w > 1e-9], w[w > 1e-9], c) for w, c in zip(pull, centre, strict=True)])
        # Components with few points borrow the average shape, as if from more points.
        borrowed = (2 + dimension + dimension**2 / 5) / effective
        covariance = (own + borrowed * own.sum(axis=0)) / (share + borrowed)[:, None, None]
        mixture = of(share + 0.05 / len(share), centre, cholesky(covariance))  # no component dies
    return mixture
