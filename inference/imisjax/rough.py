"""The likelihood in float32, for the draws of a search alone.

Those only shape a proposal. The final draws, which alone enter the result, are weighted in float64, so rounding
can cost a search time but cannot bias a posterior.
"""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Float

from imisjax.narrowing import Unsuitable
from imisjax.parallel import Blocked, on_cpu
from imisjax.target import Draws, rows_of

EXACT = 72  # so many of a batch's first draws with a likelihood have it in float64
_TRIED = 2 * EXACT  # draws of each batch, in both precisions
_TOLERANCE = 0.05  # of the log-likelihood; and a hundredth of its distance below the best


class RoughLikelihood:
    """Wherever float32 fails, or does not match float64 on a batch's first draws, this gives the `exact` values."""

    def __init__(self, of_one_draw: Callable[[Any], Array], exact: Callable[[Draws], np.ndarray]) -> None:
        def of_block(values: Any) -> Array:
            return jax.vmap(of_one_draw)(jax.tree.map(lambda x: x.astype(float), values)).astype("float32")

        self._exact, self._is_suitable = exact, True
        self._narrow = Blocked(of_block, (2 * EXACT, 16) if on_cpu() else None, narrow=True)

    def __call__(self, values: Draws) -> Float[np.ndarray, " draw"]:
        if not self._is_suitable or len(next(iter(values.values()))) <= _TRIED:
            return self._exact(values)
        first, rest = rows_of(values, slice(_TRIED)), rows_of(values, slice(_TRIED, None))
        try:
            tried = self._in_float32(first)
        except Unsuitable:
            self._is_suitable = False
            return self._exact(values)
        if not _agree(tried, exact := self._exact(first)):
            return np.append(exact, self._exact(rest))
        found = self._in_float32(rest)
        if (failed := ~np.isfinite(found)).any():
            found[failed] = self._exact(rows_of(rest, failed))
        return np.append(exact, found)

    def _in_float32(self, values: Draws) -> Float[np.ndarray, " draw"]:
        with np.errstate(over="ignore"):
            return self._narrow({name: x.astype("float32") for name, x in values.items()}).astype(float)


def _agree(rough: np.ndarray, exact: np.ndarray) -> bool:
    live = np.isfinite(exact)
    if live.sum() < EXACT:
        return False
    rough, exact = rough[live], exact[live]
    return bool(np.mean(np.abs(rough - exact) <= _TOLERANCE + (exact.max() - exact) / 100) >= 0.95)
