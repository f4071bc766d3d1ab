"""The largest ratio of a new prior's density to an old one's, found by climbing.

Reweighting multiplies the old posterior by that ratio. Where the ratio is huge, mass that was far too small for the
old fit to draw can become most of the new posterior, and no diagnostic of the old draws can show it.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

Points = Float[np.ndarray, "point dimension"]

_SWEEPS = 3
_REACHES = 2.0 ** np.arange(-6, 40, 0.25)  # in the new prior's spreads: beyond anything that data could favour
_STEPS = np.concatenate([-_REACHES, _REACHES])
_LEAST_GAIN = 1e-4  # in the log ratio; any less may be rounding


class Summit(NamedTuple):
    log_ratio: float
    coordinate: int  # the one along which the ratio rises most


def summit(log_ratio: Callable[[Points], np.ndarray], start: Float[np.ndarray, " dimension"], prior: Points) -> Summit:
    """The highest log ratio that a climb from `start` reaches, and the coordinate that raises it most.

    The climb is in the unbounded coordinates of the new prior, of which `prior` are draws.
    Each coordinate is searched over its whole range, so a dip on the way to a tail does not stop the climb.
    For independent priors one sweep is enough. The line from the prior's middle serves correlated ones.
    """
    low, middle, high = np.quantile(prior, [0.16, 0.5, 0.84], axis=0)
    point, height, gains = start, float(log_ratio(start[None])[0]), np.zeros(len(start))
    for _ in range(_SWEEPS):
        before = height
        for coordinate in [*range(len(start)), None]:
            if coordinate is None:
                trials = middle + _REACHES[:, None] * (point - middle)
            else:
                trials = np.tile(point, (len(_STEPS), 1))
                trials[:, coordinate] = middle[coordinate] + _STEPS * (high - low)[coordinate]
            heights = log_ratio(trials)
            if heights.max() > height + _LEAST_GAIN:
                if coordinate is not None:
                    gains[coordinate] += heights.max() - height
                point, height = trials[heights.argmax()], float(heights.max())
        if height == before:
            break
    if not gains.any():  # the start is the summit, so name the coordinate in which it is most unusual
        gains = np.abs(point - middle) / np.maximum(high - low, 1e-12)
    return Summit(height, int(gains.argmax()))
