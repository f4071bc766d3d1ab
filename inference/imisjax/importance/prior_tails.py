"""Keep the proposal's hold on the tails of the prior.

A lobe with little mass gives the proposal few points to learn from. It is then fitted badly, its draws
become few and heavy, and the next proposal sees less of it still. So proposals are fitted to a target that is
tilted towards each tail whose draws are worth too few. The final weights ignore the tilt.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.special import expit

from imisjax.importance.weights import LogWeights, clipped, normalised

_EDGE = 0.07  # a tail begins at this quantile of the prior, over this share of its spread
_DEPTHS = (0.03, 0.003)  # quantiles at which to look for a lobe that the proposal lacks
_ESS_SHARE, _MOST_MASS, _HIGHEST_BOOST = 0.1, 0.2, 60.0

Points = Float[np.ndarray, "point dimension"]
Boosts = Float[np.ndarray, " tail"]  # the lower tail of every coordinate, then the upper ones


class Tails(NamedTuple):
    spread: Float[np.ndarray, " dimension"]  # the width of the prior, from its 16% to its 84% quantile
    edges: Float[np.ndarray, "side dimension"]
    depths: Float[np.ndarray, "depth side dimension"]

    @classmethod
    def of(cls, prior: Points) -> "Tails":
        def ends(share: float) -> np.ndarray:
            return np.quantile(prior, [share, 1 - share], axis=0)

        spread = np.maximum(np.diff(ends(0.16), axis=0)[0], 1e-12)
        return cls(spread, ends(_EDGE), np.array([ends(depth) for depth in _DEPTHS]))

    def membership(self, points: Points) -> Float[np.ndarray, "point tail"]:
        beyond = np.hstack([self.edges[0] - points, points - self.edges[1]]) / np.tile(_EDGE * self.spread, 2)
        return expit(beyond.astype("float32"))


def log_tilt(membership: np.ndarray, boosts: Boosts) -> Float[np.ndarray, " point"]:
    return np.log1p(membership @ (boosts - 1).astype("float32"))


def adjusted(membership: np.ndarray, boosts: Boosts, log_weights: LogWeights) -> Boosts:
    """The boosts, moved towards giving each tail a tenth of the whole's ESS, but no more than a fifth of the mass."""
    weights = normalised(clipped(log_weights + log_tilt(membership, boosts), 3)).astype("float32")
    mass = (weights @ membership).astype(float) + 1e-30
    ess = mass**2 / (weights**2 @ membership**2 + 1e-30) + 1e-9
    change = np.minimum(_ESS_SHARE * np.median(ess / mass) / ess, _MOST_MASS / mass)
    return np.clip(boosts * np.clip(change, 0.7, 2.5), 1, _HIGHEST_BOOST)
