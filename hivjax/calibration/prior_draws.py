"""Draws from a study's priors, on which a model is tried before it is fitted."""

import numpy as np
import xarray as xr

from hivjax.priors.prior import Priors
from hivjax.priors.sites import Draws, draw_parameters
from hivjax.results import layout

_LARGEST = 1e30


def draw_from_priors(priors: Priors, rng: np.random.Generator, count: int) -> xr.Dataset:
    """Draws from the prior of every parameter that is not fixed, even one that a fit integrates out."""
    return layout.of_parameters(draw_parameters(priors, rng, count), priors)


def are_extreme(draws: Draws) -> dict[str, np.ndarray]:
    """Which draws of each parameter are all but zero or infinite, as most of a gamma(0.001, 0.001) are.

    No model is to blame for failing there. An element that is the same in every draw is fixed, and does not count.
    """
    sizes = {name: np.abs(x).reshape(len(x), -1) for name, x in draws.items()}
    return {
        name: (~((x > 1 / _LARGEST) & (x < _LARGEST)) & (x != x[0]).any(axis=0)).any(axis=1)
        for name, x in sizes.items()
    }
