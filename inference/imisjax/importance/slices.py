"""Normals fitted by the gradient, for posteriors of too many dimensions to be learned from draws alone.

A hierarchy or a random walk is nearly Normal once its few scales are given. So the posterior is cut into thin
slices across the directions in which it is least Normal, and each slice gets a Normal of its own.
"""

import heapq
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from imisjax.importance.peaks import Climber, Peak, triangular

_MISFIT = 0.15  # the variance of log(posterior/Normal) to allow within a slice
_SPACING = 2.2  # between slices, in their widths: their sum is then level to within 3%
_MOST_DIRECTIONS, _MOST_SLICES = 3, 80
_DEPTH = 6.0  # slices are added until their log mass is this far below the largest


class Window(NamedTuple):
    """A Normal factor on the posterior: exp(−|across·x − middle|²/2)."""

    across: Float[np.ndarray, "direction dimension"]
    middle: Float[np.ndarray, " direction"]

    def offsets(self, points: np.ndarray) -> np.ndarray:
        return points @ self.across.T - self.middle


def averaged(
    climber: Climber,
    centre: np.ndarray,
    axes: np.ndarray,
    rng: np.random.Generator,
    window: Window | None = None,
    rounds: int = 40,
) -> Peak:
    """The Normal that matches the gradient and curvature on average over its own draws (Opper and Archambeau 2009).

    The mode of a hierarchy lies far from its mass, and this moves there. Its `log_mass` is a lower bound.
    """
    dimension = len(centre)
    window = window or Window(np.zeros((0, dimension)), np.zeros(0))
    pace, last_move = 1.0, np.zeros(dimension)
    for _ in range(rounds):
        normal = _standard(rng, max(int(1.5 * dimension), 40), dimension)
        points = centre + normal @ axes.T
        slopes = climber.slopes(points, axes[None]) - window.offsets(points) @ window.across @ axes
        if not np.isfinite(slopes).all():
            axes = axes / 2
            continue
        slope, precision = slopes.mean(axis=0), -normal.T @ slopes / len(normal)
        curvatures, turn = np.linalg.eigh((precision + precision.T) / 2)
        blended = np.maximum(1 + pace * (curvatures - 1), 0.4)
        move = pace * (slope @ turn) / blended
        move *= min(1, np.sqrt(dimension) / 2 / np.sqrt(move**2 @ blended + 1e-30))
        change = move**2 @ blended + (np.log(blended) ** 2).sum() / 4  # about twice the divergence from the last
        is_circling = np.linalg.solve(axes, last_move) @ turn @ move < 0
        pace = float(np.clip(pace * (0.7 if is_circling else 1.1), 0.2, 1))
        last_move = axes @ turn @ move
        centre, axes = centre + last_move, axes @ turn / np.sqrt(blended)
        if change < 0.3 or climber.is_spent:
            break
    points = centre + _standard(rng, dimension + 20, dimension) @ axes.T
    heights = climber.heights(points) - (window.offsets(points) ** 2).sum(axis=1) / 2
    level = np.maximum(heights, np.median(heights) - 10 * np.sqrt(dimension)).mean() + dimension / 2
    return Peak(centre, float(level), triangular(axes), True)


def _misfit(climber: Climber, whole: Peak, rng: np.random.Generator) -> Float[np.ndarray, "dimension dimension"]:
    """The covariance, whitened, of the part of the gradient that no Normal explains."""
    normal = _standard(rng, 10 * len(whole.position), len(whole.position))
    slopes = np.nan_to_num(
        climber.slopes(whole.position + normal @ whole.scale.T, whole.scale[None]), posinf=0, neginf=0
    )
    return np.cov((slopes - normal @ (normal.T @ slopes) / len(normal)).T)


def _standard(rng: np.random.Generator, pairs: int, dimension: int) -> np.ndarray:
    """Draws whose mean is exactly 0 and whose covariance is exactly 1, so that a Normal is fitted without error."""
    half = rng.standard_normal((pairs, dimension))
    half = half @ np.linalg.inv(np.linalg.cholesky(half.T @ half / pairs)).T
    return np.concatenate([half, -half])


def slicings(climber: Climber, whole: Peak, rng: np.random.Generator) -> Iterator[tuple[list[Peak], bool]]:
    """Yield sets of slices, each with whether it reaches the posterior's edges.

    Each later set is about the best slice of the last: finer if that set reached the edges, else coarser.
    """
    coarseness = 1.0
    for directions in (1, *[_MOST_DIRECTIONS] * 3):  # one is often enough, and soon finds where the mass is
        found, is_whole = _sliced(climber, whole, rng, directions, coarseness)
        yield found, is_whole
        if climber.is_spent:
            return
        best = max(found, key=lambda normal: normal.log_mass)
        whole = averaged(climber, best.position, best.scale, rng, rounds=4)
        coarseness *= 2.0 if directions == 1 else 1 / 1.5 if is_whole else 1.6


def _sliced(
    climber: Climber, whole: Peak, rng: np.random.Generator, most: int, coarseness: float
) -> tuple[list[Peak], bool]:
    """A Normal for each slice that has mass, found by spreading out from the middle of `whole`; and whether
    that reached the edges."""
    variances, directions = (x[..., ::-1][..., :most] for x in np.linalg.eigh(_misfit(climber, whole, rng)))
    chosen = variances >= min(variances[0], max(_MISFIT, variances[0] / 5))
    widths = np.minimum(np.sqrt(_MISFIT * chosen.sum() / (variances[chosen] + 1e-9)), 0.8)  # in the whole's sds
    across = np.linalg.solve(whole.scale.T, directions[:, chosen] / widths / coarseness).T
    origin, steps = across @ whole.position, np.eye(len(across), dtype=int)

    found: dict[tuple[int, ...], Peak] = {}
    waiting: list[tuple[float, tuple[int, ...], int, Peak]] = [(0.0, (0,) * len(across), 0, whole)]
    while waiting and len(found) < _MOST_SLICES and not (found and climber.is_spent):
        _, place, _, neighbour = heapq.heappop(waiting)
        if place in found:
            continue
        window = Window(across, origin + _SPACING * np.array(place))
        normal = found[place] = averaged(climber, neighbour.position, neighbour.scale, rng, window, rounds=6)
        if normal.log_mass > max(each.log_mass for each in found.values()) - _DEPTH:
            for next_place in (*(place + steps), *(place - steps)):
                heapq.heappush(waiting, (-normal.log_mass, tuple(next_place), len(found), normal))
    highest = max(normal.log_mass for normal in found.values())
    is_whole = all(place in found or -height < highest - _DEPTH + 2 for height, place, *_ in waiting)
    return [normal for normal in found.values() if normal.log_mass >= highest - _DEPTH - 3], is_whole
