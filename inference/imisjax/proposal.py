"""A proposal: a Student-t mixture, and on a hard posterior a flow beside it."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from imisjax import flow, mixture
from imisjax.flow import Flow
from imisjax.mixture import Mixture

Points = Float[np.ndarray, "point dimension"]

_FLOW_SHARE = 0.9
# Some of the flow's draws come from a widened base. That cuts the rare huge weight from its tails many times over.
_WIDTHS, _WIDTH_SHARES = np.array([1.0, 1.5]), np.array([0.8, 0.2])
_CHUNK = 2048  # points go to compiled code in chunks of one size, so that it is compiled once


class Proposal(NamedTuple):
    mixture: Mixture
    flow: Flow | None = None

    def sample(self, rng: np.random.Generator, size: int) -> Points:
        normal = rng.standard_normal((size, self.mixture.centre.shape[1]))
        from_flow = rng.uniform(size=size) < (0.0 if self.flow is None else _FLOW_SHARE)
        points = np.empty_like(normal)

        shares = np.exp(self.mixture.log_share)
        component = rng.choice(len(shares), size=size - from_flow.sum(), p=shares / shares.sum())
        chi_square = rng.chisquare(self.mixture.freedom[component])
        if len(component):
            transform = partial(mixture.transform, self.mixture)
            points[~from_flow] = in_chunks(transform, component, normal[~from_flow], chi_square)
        if from_flow.any():
            spread = np.sqrt(flow.DEGREES_OF_FREEDOM / rng.chisquare(flow.DEGREES_OF_FREEDOM, from_flow.sum()))
            spread *= rng.choice(_WIDTHS, size=len(spread), p=_WIDTH_SHARES)
            points[from_flow] = in_chunks(partial(flow.transform, self.flow), normal[from_flow] * spread[:, None])
        return points

    def log_density(self, points: Points) -> Float[np.ndarray, " point"]:
        if not len(points):
            return np.empty(0)
        density = in_chunks(partial(mixture.log_density, self.mixture), points)
        if self.flow is None:
            return density
        learned = in_chunks(partial(flow.log_density, self.flow, widths=_WIDTHS, shares=_WIDTH_SHARES), points)
        return np.logaddexp(np.log(_FLOW_SHARE) + learned, np.log1p(-_FLOW_SHARE) + density)


def in_chunks(function: Callable, *arrays: np.ndarray) -> np.ndarray:
    count = len(arrays[0])
    rows = np.minimum(np.arange(-(-count // _CHUNK) * _CHUNK), count - 1).reshape(-1, _CHUNK)
    return np.concatenate([np.asarray(function(*(x[chunk] for x in arrays))) for chunk in rows])[:count]
