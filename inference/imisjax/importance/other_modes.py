"""Look for modes that the searches never saw, by climbing from wherever there is a sign of one.

A climb finds a mode from anywhere in its basin, which is far larger than the mode itself. The starts are:

- the top of the likelihood alone, which lies far from the known modes if the data disagree with the prior;
- prior draws whose slope is not that of a known mode's flank, and many more such points if the model is cheap;
- copies of a known mode with a few coordinates mirrored or drawn again, some from far beyond the prior's bulk;
- high points beyond a valley, on lines through the known modes, where a symmetry would put another;
- and, once there are several modes, prior draws taken at random.
"""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

from imisjax.importance import missed_mass
from imisjax.importance.missed_mass import Coverage
from imisjax.importance.peaks import Climber, Peak, distinct
from imisjax.importance.search import Search
from imisjax.importance.weights import normalised
from imisjax.model.evaluate import Batch, Evaluator

Points = Float[np.ndarray, "point dimension"]

_DRAWS_PER_DIMENSION = 2000  # of the prior, whose slopes are tried
_ODD_DRAWS, _RANDOM_DRAWS, _BUMPS = 12, 6, 24  # starts of each kind in a round; more if there are many modes
_VARIANTS = 4000  # of the known modes, in the first round
_WIDENINGS = (1, 1, 3, 10)  # of the prior that their new coordinates come from: the data can outweigh any tail
_FAR = 6  # times the prior's range, over which each axis is scanned a second time
_LINE_POINTS, _MODES_SCANNED = 25, 8
_MOST_PEAKS = 48  # measured in a round
_COVERED = 8  # times a typical draw's weight, below which the proposal holds a point
# The basin of a mode that is three times narrower holds about 10 ** (-dimension / 2) of the prior.
_MOST_SWEPT, _SWEPT_AT_ONCE = 500_000, 25_000
_MOST_WORK = 2e9  # numbers that the likelihood works out in a sweep, which takes a second or two
_MOST_DIMENSIONS_SWEPT = 32  # beyond which no sweep would reach such a basin
_SHORT_STEP = 0.03  # of the way to a known mode


class Prospector:
    """A search for other modes.

    Each `round` climbs from new starts, and knows all the modes that earlier rounds found.
    """

    def __init__(
        self, evaluate: Evaluator, searches: Sequence[Search], prior: Batch, rng: np.random.Generator, allowance: float
    ) -> None:
        """Prepare the climbs, which stop at about `allowance` evaluations. A sweep may take as many again."""
        search, self._rng = searches[-1], rng
        assert search.tails is not None
        self._tails, self._dimension = search.tails, evaluate.target.dimension
        self._climber = Climber(evaluate, search.tails.spread, search.softness, allowance)
        self._alone = Climber(evaluate, search.tails.spread, search.softness, allowance / 4, prior_power=0.0)
        most = int(min(_DRAWS_PER_DIMENSION * self._dimension, allowance / 3))
        self._prior = prior.rows(slice(most))
        self._sweeper = Climber(evaluate, search.tails.spread, search.softness)
        self._to_sweep = _points_to_sweep(evaluate, most, allowance)
        self._rises, self._towards = np.zeros(len(self._prior.position)), np.full(len(self._prior.position), -1)
        self._is_tried = np.zeros(len(self._prior.position), bool)
        self._lowest = min(map(_lowest_usual_height, searches))
        self.known = _known_modes(searches, self._climber)
        self._scanned = 0  # how many of the known modes have had lines scanned through them

    @property
    def evaluations(self) -> int:
        return self._climber.evaluations + self._alone.evaluations + self._sweeper.evaluations

    @property
    def is_spent(self) -> bool:
        return self._climber.is_spent

    def round(self, coverage: Coverage) -> list[Peak]:
        """The peaks that the proposal does not cover, from the most mass down."""
        first = [] if self._scanned else [np.array([peak.position for peak in self.known]), self._likelihoods_tops()]
        variants = [*self._variants(), self._swept()] if first else []
        starts = np.vstack([*first, *variants, self._bumps(first[1:]), self._odd_draws(), self._random_draws()])
        found = self._climbed(starts, coverage)
        new = [peak for peak in found if all(old.squared_distance(peak.position) > 2 for old in self.known)]
        self.known += [peak for peak in new if peak.is_maximum and missed_mass.matters(peak.log_mass, coverage)]
        return found

    def _likelihoods_tops(self) -> Points:
        best = self._prior.position[np.argsort(-self._prior.log_likelihood)[:1]]
        starts = np.vstack([best, self.known[0].position])
        return self._alone.climb(starts, self._first_axes(len(starts)), 30 + self._dimension, 0.01)[0]

    @np.errstate(all="ignore")
    def _variants(self) -> list[Points]:
        """Starts among copies of the known modes, since two modes of a real model often differ in few parameters.

        They are the highest of those that slope away from their mode, the steepest of them, and the likeliest.
        """
        modes, points = self._copies(min(_VARIANTS, len(self._prior.position)))
        heights = self._climber.heights(points)
        gains = self._climber.heights(points + _SHORT_STEP * (modes - points)) - heights
        away = np.flatnonzero(np.isfinite(gains) & (gains < 0))
        if not len(away):
            return []
        merits = heights[away], -gains[away], self._alone.heights(points[away])
        return [points[np.unique([away[np.argsort(-merit)[: _ODD_DRAWS // 3]] for merit in merits])]]

    def _copies(self, count: int) -> tuple[Points, Points]:
        """Known modes, and a copy of each with some of its coordinates mirrored or drawn again."""
        rng = self._rng
        modes = rng.choice(np.array([peak.position for peak in self.known]), count)
        middle, drawn = self._tails.edges.mean(axis=0), rng.choice(self._prior.position, count)
        drawn = middle + rng.choice(_WIDENINGS, (count, 1)) * (drawn - middle)
        drawn[::4] = -modes[::4]  # several signs may flip together, as a factor's loadings do
        changed = np.round(self._dimension ** rng.uniform(size=(count, 1)))  # as often 1 or 2 as 10 to 20
        return modes, np.where(rng.uniform(size=modes.shape).argsort(axis=1) < changed, drawn, modes)

    def _swept(self) -> Points:
        """Starts like `_odd_draws`, among very many more points than the prior's batch has.

        Most take each coordinate from another prior draw, which is quicker than drawing them. Some are `_copies`.
        """
        prior, kept, rises = self._prior.position, np.empty((0, self._dimension)), np.empty(0)
        while self._sweeper.evaluations < 2 * self._to_sweep and not self._sweeper.is_spent:
            count = min(_SWEPT_AT_ONCE, self._to_sweep)
            points = np.take_along_axis(prior, self._rng.integers(len(prior), size=(count, self._dimension)), axis=0)
            if self._sweeper.evaluations == 0:
                points = self._copies(count)[1]
            found = self._rises_towards(self._nearest(points), points, self._sweeper.heights(points), self._sweeper)
            points, rises = np.vstack([kept, points]), np.append(rises, found)
            rows = _oddest(rises, np.isfinite(rises))
            kept, rises = points[rows], rises[rows]
        return kept

    def _nearest(self, points: Points) -> np.ndarray:
        """For each point, the number of the known mode that would be highest there, if all were Normal."""
        if len(self.known) == 1:
            return np.zeros(len(points), int)
        return np.array([peak.log_density - peak.squared_distance(points) / 2 for peak in self.known]).argmax(axis=0)

    @np.errstate(all="ignore")
    def _rises_towards(self, modes: np.ndarray, points: Points, heights: np.ndarray, climber: Climber) -> np.ndarray:
        """The share of the height to come that a short step towards each of these known modes gains, or NaN.

        On a mode's flank that share is much the same, wherever the step begins.
        """
        tops = np.array([peak.position for peak in self.known])[modes]
        to_come = np.array([peak.log_density for peak in self.known])[modes] - heights
        gains = climber.heights(points + _SHORT_STEP * (tops - points)) - heights
        return np.where(np.isfinite(gains), gains / np.maximum(to_come, self._dimension), np.nan)

    def _mirror_images(self, mode: np.ndarray) -> Points:
        """The mirror images of a mode about zero, in each coordinate and in all.

        Zero is the centre of a symmetric prior, however wide that is.
        """
        return mode * np.vstack([1 - 2 * np.eye(self._dimension), -np.ones(self._dimension)])

    def _bumps(self, others: Sequence[Points]) -> Points:
        """Starts at high points beyond a valley, on lines through the known modes.

        The lines run along each axis, through the prior's middle, and towards each of the `others`.
        """
        low, high = self._tails.depths[-1]
        middle, shares = self._tails.edges.mean(axis=0), np.linspace(0, 1, _LINE_POINTS)[:, None]
        modes = self.known[self._scanned :][:_MODES_SCANNED]
        self._scanned += len(modes)
        bumps, heights = [np.empty((0, self._dimension))], [np.empty(0)]
        for mode in (peak.position for peak in modes):
            ends = np.vstack([low, high, mode, *others])
            across = ends.min(axis=0) + shares * np.ptp(ends, axis=0)
            spans = across, middle + _FAR * (across - middle)
            lines = [np.where(axis, span, mode) for span in spans for axis in np.eye(self._dimension, dtype=bool)]
            lines += [mode + 1.25 * shares * (end - mode) for end in np.vstack([2 * middle - mode, *others])]
            points = np.array(lines)
            found = self._climber.heights(points.reshape(-1, self._dimension)).reshape(points.shape[:2])
            beside = np.pad(found, ((0, 0), (1, 1)), constant_values=-np.inf)
            is_bump = (found > beside[:, :-2]) & (found > beside[:, 2:])
            own = np.linalg.norm((points - mode) / self._tails.spread, axis=2).argmin(axis=1)
            is_bump &= np.abs(np.arange(_LINE_POINTS) - own[:, None]) > 1
            images = self._mirror_images(mode)
            at_images = self._climber.heights(images)
            is_apart = at_images > np.maximum(self._climber.heights((images + mode) / 2) + 1, self._lowest)
            bumps = [*bumps, points[is_bump], images[is_apart]]
            heights = [*heights, found[is_bump], at_images[is_apart]]
        return np.vstack(bumps)[np.argsort(-np.concatenate(heights))[: _BUMPS * min(len(modes), 3)]]

    def _odd_draws(self) -> Points:
        """Starts at the prior draws whose slope is least like that of a known mode's flank."""
        points, heights = self._prior.position, self._prior.log_target()
        nearest = self._nearest(points)
        if (new := nearest != self._towards).any():
            self._rises[new] = self._rises_towards(nearest[new], points[new], heights[new], self._climber)
            self._towards = nearest
        return self._taken(_oddest(self._rises, np.isfinite(self._rises) & ~self._is_tried))

    def _random_draws(self) -> Points:
        count = min(_RANDOM_DRAWS * (len(self.known) - 1), 8 * _RANDOM_DRAWS)
        return self._taken(self._rng.permutation(np.flatnonzero(~self._is_tried))[:count])

    def _taken(self, rows: np.ndarray) -> Points:
        self._is_tried[rows] = True
        return self._prior.position[rows]

    def _first_axes(self, count: int) -> np.ndarray:
        return np.repeat(np.diag(self._tails.spread)[None] / 3, count, axis=0)

    def _climbed(self, starts: Points, coverage: Coverage) -> list[Peak]:
        def is_covered(points: Points, heights: np.ndarray) -> np.ndarray:
            found = heights > self._lowest
            if found.any():
                found[found] = coverage.excess(points[found], heights[found]) < np.log(_COVERED)
            return found

        if not len(starts):
            return []
        floor = self._lowest - 1.5 * self._dimension - 20  # a wider mode has as much mass at a lower height
        steps = 40 + 2 * self._dimension
        axes = self._first_axes(len(starts))
        points, heights, _, _ = self._climber.climb(starts, axes, steps, 0.01, floor, until=is_covered)
        widths = np.min([np.linalg.norm(peak.scale, axis=1) for peak in self.known], axis=0)
        near = np.minimum(0.01 * self._tails.spread, widths)  # within which two climbs have ended at one place
        ends: list[np.ndarray] = []
        for row in np.argsort(-heights)[: (heights > floor).sum()]:
            if all((np.abs(points[row] - end) > near).any() for end in ends):
                ends.append(points[row])
        ends = [end for end in ends if self._is_lacking(coverage, end)][:_MOST_PEAKS]
        found = distinct(self._climber.peaks(np.array(ends), steps // 2), 0.0) if ends else []
        return [peak for peak in found if self._is_lacking(coverage, peak.position)]

    def _is_lacking(self, coverage: Coverage, point: np.ndarray) -> bool:
        return coverage.excess(point[None], self._climber.heights(point[None]))[0] > np.log(missed_mass.HEAVY / 3)


def _oddest(rises: np.ndarray, is_allowed: np.ndarray) -> np.ndarray:
    """The rows with the lowest rises, and half as many with the highest."""
    rows = np.flatnonzero(is_allowed)
    rows = rows[np.argsort(rises[rows])]
    return np.union1d(rows[: _ODD_DRAWS * 2 // 3], rows[len(rows) - _ODD_DRAWS // 3 :])


def _points_to_sweep(evaluate: Evaluator, already: int, allowance: float) -> int:
    """The number of further points to try, which is none unless it is several times those that are tried `already`."""
    dimension = evaluate.target.dimension
    if dimension > _MOST_DIMENSIONS_SWEPT or (wanted := min(10 ** (dimension / 2 + 1), allowance / 2)) < 2 * already:
        return 0
    count = int(min(wanted, _MOST_SWEPT, _MOST_WORK / 2 / max(evaluate.work.in_all, 1)))
    return count if count >= 2 * already else 0


def _lowest_usual_height(search: Search) -> float:
    pool, log_proposal = search.pooled()
    heights = pool.log_target(1.0, search.softness)
    return float(np.quantile(heights, 0.02, weights=normalised(heights - log_proposal), method="inverted_cdf"))


def _known_modes(searches: Sequence[Search], climber: Climber) -> list[Peak]:
    """The peaks of the searches' first climbs; or, for one that made none, its best draw."""
    centres, scales = [], []
    for search in searches:
        if tops := search.tops:
            centres, scales = [*centres, *tops.centre], [*scales, *tops.scale]
        elif search.tails is not None:
            pool = search.batches[-1]
            centres.append(pool.position[pool.log_target(1.0, search.softness).argmax()])
            scales.append(np.diag(search.tails.spread))
    heights = climber.heights(np.array(centres))
    return distinct([Peak(*peak, True) for peak in zip(centres, heights, scales, strict=True)], 0.0)
