"""A proposal for a part's own coordinates, given the shared ones. A *point* has the shared coordinates first."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.linalg import solve_triangular

from imisjax.importance import flow, mixture
from imisjax.importance.flow import Flow
from imisjax.importance.mixture import Mixture
from imisjax.importance.proposal import FLOW_SHARE, flow_base, flow_log_density, mixture_density, on_device
from imisjax.importance.weights import resample

Points = Float[np.ndarray, "point dimension"]

_MOST_POINTS, _HELD_OUT = 6000, 0.25  # to which a mixture is fitted; and the share of them that judges it
_MOST_COMPONENTS = 16
_LEAST_GAIN = 0.01  # in the mean log density, for which the components are doubled


class Conditional(NamedTuple):
    """A mixture of points, and on a hard posterior a flow beside it. Only their conditional densities are used."""

    mixture: Mixture
    flow: Flow | None = None

    def sample(self, rng: np.random.Generator, shared: Points) -> Points:
        """A point for each row of `shared`, which are its first coordinates."""
        points, given = _completed(self.mixture, rng, shared), shared.shape[1]
        if self.flow is not None and (are_learned := rng.random(len(shared)) < FLOW_SHARE).any():
            white = (shared[are_learned] - self.flow.centre[:given]) @ self.flow.whiten[:given, :given].T
            base = np.hstack([white, flow_base(rng, len(white), points.shape[1] - given)])
            points[are_learned, given:] = on_device(flow.from_base)(base, self.flow)[0][:, given:]
        return points

    def log_density(self, points: Points, given: int) -> Float[np.ndarray, " point"]:
        density = _log_density(self.mixture, points, given)
        if self.flow is None:
            return density
        learned = on_device(flow_log_density)(points, self.flow)
        return np.logaddexp(np.log(FLOW_SHARE) + learned, np.log1p(-FLOW_SHARE) + density)


def marginal(whole: Mixture, given: int) -> Mixture:
    """The mixture of the first `given` coordinates."""
    return whole._replace(centre=whole.centre[:, :given], scale=whole.scale[:, :given, :given])


def reordered(whole: Mixture, order: np.ndarray) -> Mixture:
    """The same mixture, with its coordinates in that order."""
    scale = whole.scale[:, order]
    return whole._replace(centre=whole.centre[:, order], scale=mixture.cholesky(scale @ scale.mT))


def _log_density(whole: Mixture, points: Points, given: int) -> Float[np.ndarray, " point"]:
    return mixture_density(whole, points) - (mixture_density(marginal(whole, given), points[:, :given]) if given else 0)


def _completed(whole: Mixture, rng: np.random.Generator, shared: Points) -> Points:
    """Given some coordinates, a Student-t is another, whose freedom is greater and whose scale grows with them."""
    given, own = shared.shape[1], whole.centre.shape[1] - shared.shape[1]
    log_shares, distances = mixture.by_component(mixture.weigher(marginal(whole, given)), shared)
    chosen = (log_shares + rng.gumbel(size=log_shares.shape)).argmax(axis=0)
    points = np.hstack([shared, np.empty((len(shared), own))])
    for which, (centre, scale, freedom) in enumerate(zip(*whole[1:], strict=True)):
        rows = np.flatnonzero(chosen == which)
        white = solve_triangular(scale[:given, :given], (shared[rows] - centre[:given]).T, lower=True).T
        widths = np.sqrt((freedom + distances[which, rows]) / (freedom + given))[:, None]
        rest = widths * mixture.standard_student(rng, len(rows), own, freedom + given)
        points[rows, given:] = centre[given:] + np.hstack([white, rest]) @ scale[given:].T
    return points


def fitted_mixture(points: Points, weights: np.ndarray, rng: np.random.Generator, given: int = 0) -> Mixture:
    """A mixture with as many components as held-out points repay, in the density of all but the `given` coordinates."""
    rows, counts = np.unique(resample(rng, weights, _MOST_POINTS), return_counts=True)
    points, weights = points[rows], counts / counts.sum()
    centre, scale = mixture.whitening(points, weights)
    best = mixture.refit(mixture.of(1.0, [centre], [scale]), points, weights, 3)
    is_held = np.arange(len(points)) < _HELD_OUT * len(points)  # in one run, since neighbours have shared coordinates
    seen, seen_weights = points[~is_held], weights[~is_held] / weights[~is_held].sum()

    def merit(candidate: Mixture) -> float:
        return np.average(_log_density(candidate, points[is_held], given), weights=weights[is_held])

    tried, setbacks = mixture.refit(best, seen, seen_weights, 2), 0
    highest, needed = merit(tried), 10 * (points.shape[1] + 1)
    while setbacks < 2 and 2 * len(tried.centre) <= min(_MOST_COMPONENTS, len(seen) / needed):
        distances = mixture.by_component(mixture.weigher(tried), seen)[1].min(axis=0)
        chances = seen_weights * np.minimum(distances, np.quantile(distances, 0.99))
        centres = seen[rng.choice(len(seen), len(tried.centre), p=chances / chances.sum())]
        added = mixture.of(1.0, centres, [mixture.local_scale(seen, seen_weights, x, scale) for x in centres])
        tried = mixture.refit(mixture.combined((1.0, tried), (1.0, added)), seen, seen_weights, 8)
        if (found := merit(tried)) > highest + _LEAST_GAIN:
            best, highest = mixture.refit(tried, points, weights, 1), found
        else:
            setbacks += 1
    return best
