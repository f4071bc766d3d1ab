"""Shorten the steps of a researcher's own model until what it gives no longer depends on them."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import numpy as np

from hivjax.errors import InputError
from hivjax.models import calls
from hivjax.models.base import Model

Found = TypeVar("Found")

MOST_REFINEMENT = 32  # of a fit's steps: 128 a year, beyond which an implicit solver is the quicker
STIFF = (
    "If some rates are very high, the equations are stiff: give the model `solver = diffrax.Kvaerno5()`. Otherwise "
    "put a limit on its rates, and smooth any that jump"
)
_TOLERANCE = 1e-3  # of the largest value in a draw's array


def halved(model: Model) -> Model:
    """The same model with steps that are half as long."""
    return calls.prepared(model, refinement=2 * model.given.refinement)


def accurately(model: Model, solve: Callable[[Model], Found], judged: Callable[[Found], Any] = lambda x: x) -> Found:
    """What `solve` gives with steps so short that twice as long ones give the same. A bundled model's are trusted.

    `judged` picks the arrays to compare. Each has the draws on its first axis, and one kind of figure along its last.
    """
    found = solve(model)
    while model.about.untested:
        coarse, found = found, solve(model := halved(model))
        pairs = list(zip(*(jax.tree.leaves(judged(x)) for x in (coarse, found)), strict=True))
        agree, is_last = all(_agree(*pair) for pair in pairs), model.given.refinement > 4 * MOST_REFINEMENT
        # A ratio may have no value, but a draw in which half of the arrays end without one has not been solved.
        is_lost = np.mean([~np.isfinite(x.reshape(len(x), -1)[:, -1]) for _, x in pairs], axis=0) >= 0.5
        if agree and not (is_lost.all() if is_last else is_lost.any()):
            break
        if is_last:
            raise InputError(
                f"The model has no accurate solution at these values, even in very short steps. {STIFF}. "
                "Look for 0/0 too."
            )
    return found


@np.errstate(all="ignore")
def _agree(coarse: np.ndarray, fine: np.ndarray) -> bool:
    is_finite = np.isfinite(fine)
    scale = np.where(is_finite, np.abs(fine), 0).max(axis=-1, keepdims=True, initial=0)
    return bool(np.where(is_finite, np.abs(coarse - fine) <= _TOLERANCE * scale, ~np.isfinite(coarse)).all())
