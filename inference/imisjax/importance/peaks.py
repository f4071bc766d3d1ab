"""Climb to the posterior's peaks and measure their curvature: Raftery and Bao's (2010) optimisation stage.

All of it is in the unbounded coordinates. Many climbs advance together, since a model is quickest on a
block of draws. Each carries its own `axes`, along which the posterior is about as wide as a standard Normal.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from imisjax.importance import mixture
from imisjax.model.evaluate import Batch, Evaluator

Points = Float[np.ndarray, "climb dimension"]
Axes = Float[np.ndarray, "climb dimension axis"]

_TRIAL_STEPS = 4.0 ** np.array([1.5, 0.5, 0, -0.5, -1.5, -3])  # along each direction, all tried at once
_LEVEL = 1e-3  # a climb ends when it expects to gain less than this in log density
_THINNEST = 1e-7  # a peak's least width over its greatest, with each coordinate on its own scale


class Peak(NamedTuple):
    position: Float[np.ndarray, " dimension"]
    log_density: float
    scale: Float[np.ndarray, "dimension dimension"]  # Cholesky factor of the covariance that its curvature gives
    is_maximum: bool  # the gradient vanishes and the Hessian is negative definite

    @property
    def log_mass(self) -> float:
        """The log of the posterior's unnormalised mass around this peak, by Laplace's approximation."""
        return self.log_density + float(np.log(np.sqrt(2 * np.pi) * np.diag(self.scale)).sum())

    def squared_distance(self, points: np.ndarray) -> np.ndarray:
        return (np.linalg.solve(self.scale, (points - self.position).T) ** 2).sum(axis=0)


class Climber:
    def __init__(
        self,
        evaluate: Evaluator,
        widest: Float[np.ndarray, " dimension"],
        softness: float,
        allowance: float = np.inf,
        prior_power: float = 1.0,
    ) -> None:
        """Set the limits of the climbs.

        No peak is taken to be wider than `widest`, where it is flat or the curvature cannot be had.
        The climbs end where they are after `allowance` evaluations, or when the run's time is up.
        """
        self._evaluate, self._widest, self._softness = evaluate, widest, softness
        self._allowance, self._prior_power, self.evaluations = allowance, prior_power, 0

    @property
    def is_spent(self) -> bool:
        return self.evaluations > self._allowance or self._evaluate.is_late

    def heights(self, points: np.ndarray) -> np.ndarray:
        self.evaluations += len(points)
        return self._evaluate.log_posterior(points, self._softness, self._prior_power)

    def slopes(self, points: Points, axes: Axes, step: float = 1e-6) -> np.ndarray:
        slopes, cost = self._evaluate.slopes(points, axes, self._softness, step, self._prior_power)
        self.evaluations += cost
        return slopes

    def peaks(self, starts: Points, steps: int, level: float = _LEVEL) -> list[Peak]:
        """The peak that is reached from each start.

        BFGS is slow to forget, so it begins again from the curvature every so often.
        """
        axes = np.repeat(np.diag(self._widest)[None] / 3, len(starts), axis=0)
        points, stretch = starts, 20 + len(self._widest)
        peaks, going = [None] * len(starts), np.arange(len(starts))
        for _ in range(-(-steps // stretch)):
            points, heights, axes, ended = self.climb(points, axes, stretch, level)
            for row, number in enumerate(going):
                near = (peaks[other] for other in going[:row] if ended[row])
                same = next((peak for peak in near if peak.squared_distance(points[row]) < 0.1), None)  # pyright: ignore
                peaks[number] = same or self.peak_at(points[row], heights[row], axes[row])  # pyright: ignore
            found: list[Peak] = [peaks[number] for number in going]  # pyright: ignore[reportAssignmentType]
            more = np.array([not (end and peak.is_maximum) for end, peak in zip(ended, found, strict=True)])
            if not more.any() or self.is_spent:
                break
            going, points, axes = going[more], points[more], np.array([peak.scale for peak in found])[more]
        return peaks  # pyright: ignore[reportReturnType]

    @np.errstate(all="ignore")  # a likelihood may hold a penalty so large that its slope overflows
    def climb(
        self,
        points: Points,
        axes: Axes,
        steps: int,
        level: float = _LEVEL,
        floor: float = -np.inf,
        until: Callable[[Points, np.ndarray], np.ndarray] | None = None,
    ) -> tuple[Points, np.ndarray, Axes, np.ndarray]:
        """Climb from each point by BFGS, kept as a factor of the inverse Hessian.

        Returns points, heights, axes, and which climbs ended.
        A coordinate whose row of `axes` is zero stays as it is. A climb that will not reach `floor` is given up,
        and so is one of whose point and height `until` is true.
        """
        points, axes, heights = points.copy(), axes.copy(), self.heights(points)
        slopes = self.slopes(points, axes)
        going = np.isfinite(slopes).all(axis=1) & np.isfinite(heights)
        reach = 1 / np.maximum(np.linalg.norm(np.where(going[:, None], slopes, 0), axis=1), 1)
        for step in range(steps):
            if until and going.any():
                going[going] = ~until(points[going], heights[going])
            if not len(rows := np.flatnonzero(going)) or self.is_spent:
                break
            moves = (reach[rows, None] * _TRIAL_STEPS)[:, :, None] * slopes[rows, None]
            trials = points[rows, None] + moves @ axes[rows].mT
            found = self.heights(trials.reshape(-1, points.shape[1])).reshape(len(rows), -1)
            best, gain = found.argmax(axis=1), found.max(axis=1) - heights[rows]
            rose = gain > 0
            reach[rows] = np.minimum(reach[rows] * np.where(rose, 2 * _TRIAL_STEPS[best], 1e-3), 1)
            going[rows] = reach[rows] * np.linalg.norm(slopes[rows], axis=1) > 1e-10
            if not rose.any():
                continue
            rows, move, gain = rows[rose], moves[rose, best[rose]], gain[rose]
            points[rows], heights[rows] = trials[rose, best[rose]], heights[rows] + gain
            axes[rows], slopes[rows] = _updated(axes[rows], move, slopes[rows], self.slopes(points[rows], axes[rows]))
            expected = (slopes[rows] ** 2).sum(axis=1) / 2
            hopeless = heights[rows] + 3 * np.maximum(expected, gain * (steps - step)) < floor
            going[rows] = np.isfinite(expected) & (expected + gain > level) & ~hopeless
        return points, heights, axes, ~going

    def peak_at(self, point: np.ndarray, height: float, axes: np.ndarray) -> Peak:
        """The Normal that matches the curvature at `point`, from differences of the gradient along `axes`."""
        dimension, is_maximum = len(point), False
        if self._evaluate.is_late:
            return Peak(point, height, np.diag(self._widest), False)
        for _ in range(3):  # until the differences were taken on about the right scale
            points = point + 1e-3 * np.vstack([np.zeros(dimension), axes.T])
            slopes = self.slopes(points, axes[None], 1e-3)
            with np.errstate(all="ignore"):
                precision = (slopes[0] - slopes[1:]) / 1e-3
            if not (np.abs(precision) < 1e150).all():
                return Peak(point, height, np.diag(self._widest), False)
            curvatures, turn = np.linalg.eigh((precision + precision.T) / 2)
            least = (((axes @ turn) / self._widest[:, None]) ** 2).sum(axis=0)
            is_maximum = curvatures.min() > 1e-6 and ((slopes[0] @ turn) ** 2 / curvatures).sum() < 0.05
            curvatures = np.maximum(np.abs(curvatures), least / 4 if is_maximum else least)
            axes = axes @ turn / np.sqrt(np.maximum(curvatures, 1e-12))
            if curvatures.min() > 1e-2 and curvatures.max() < 1e3:
                break
        if not is_maximum and _has_collapsed(axes / self._widest[:, None]):
            return Peak(point, float(height), np.diag(self._widest), False)
        return Peak(point, float(height), triangular(axes), bool(is_maximum))


def _has_collapsed(axes: np.ndarray) -> bool:
    """Whether the axes have lost a dimension.

    A climb that ends at a step in the likelihood takes it for a vast curvature, and loses a dimension.
    """
    lengths = np.linalg.norm(axes, axis=1, keepdims=True)
    if not (np.isfinite(lengths).all() and lengths.min() > _THINNEST**2):
        return True
    return bool(np.linalg.matrix_rank(axes / lengths, rtol=_THINNEST) < len(axes))


def _updated(axes: Axes, move: np.ndarray, before: np.ndarray, after: np.ndarray) -> tuple[Axes, np.ndarray]:
    """The axes after BFGS's update, and the new slopes along them.

    The update is axes·(I − move·qᵀ), where the slope fell along the move.
    """
    fall, length = ((before - after) * move).sum(axis=1, keepdims=True), (move**2).sum(axis=1, keepdims=True)
    q = np.where(fall > 1e-3 * length, (before - after) / fall - move / np.sqrt(fall * length), -move / length)
    q = np.where(np.isfinite(q), q, 0)
    return axes - (axes @ move[:, :, None]) * q[:, None], after - q * (after * move).sum(axis=1, keepdims=True)


def triangular(axes: np.ndarray) -> np.ndarray:
    """The Cholesky factor of axes·axesᵀ, which is not formed: that would square its condition number."""
    upper: Any = np.linalg.qr(axes.T, mode="r")
    return upper.T * np.sign(np.diag(upper))


def apart(prior: Batch, spread: np.ndarray, count: int) -> Points:
    """Raftery and Bao's starts: each is the best prior draw that is not among those nearest to an earlier one."""
    starts, height = [], prior.log_likelihood.copy()
    while len(starts) < count and np.isfinite(height).any():
        starts.append(prior.position[height.argmax()])
        distance = (((prior.position - starts[-1]) / spread) ** 2).sum(axis=1)
        height[distance <= np.quantile(distance, 1 / count)] = -np.inf
    return np.array(starts)


def distinct(peaks: list[Peak], least_share: float) -> list[Peak]:
    """The distinct peaks, from the most mass down. Those with under `least_share` of the first's mass are left out."""
    kept: list[Peak] = []
    highest = max(peak.log_density for peak in peaks)
    sound = [peak for peak in peaks if peak.is_maximum or peak.log_density >= highest - 10]
    for peak in sorted(sound, key=lambda peak: -peak.log_mass):
        repeated = any(other.squared_distance(peak.position) < 2 for other in kept)
        if not kept or (not repeated and np.exp(peak.log_mass - kept[0].log_mass) >= least_share):
            kept.append(peak)
    return kept


def as_mixture(peaks: list[Peak], floor: float = 0.1) -> mixture.Mixture:
    """A mixture with a component at each peak.

    Laplace's masses are rough, so every peak gets at least `floor` of the largest's share.
    """
    log_mass = np.array([peak.log_mass for peak in peaks])
    shares = np.exp(log_mass - log_mass.max()) + floor
    return mixture.of(shares, [peak.position for peak in peaks], [peak.scale for peak in peaks])
