"""Shorten the steps of a researcher's own model for a policy, whose rates may be higher than any in the fit."""

from typing import Any

from hivjax.errors import InputError
from hivjax.models import accuracy
from hivjax.models.base import Model

# Halving the steps shows at least half of their error, even where a rate jumps. So the error is within 0.5%.
TOLERANCE = 0.0025
_ROUNDING = 1e-9  # of the largest part of a split series


def require_shorter(model: Model, fault: str, cure: str) -> None:
    """Refuse to go on if the model has this `fault` in steps that are already as short as they may be."""
    if is_finest(model):
        raise InputError(
            f"{fault}, even with {model.given.refinement} times as many steps. {accuracy.STIFF}; or {cure}. "
            "`hivjax check` looks for NaN."
        )


def is_finest(model: Model) -> bool:
    return model.given.refinement > accuracy.MOST_REFINEMENT  # so that a fit with the most has one halving left


def agree(coarse: Any, fine: Any, may_be_blank: bool = False) -> Any:
    """Whether one series is the same in shorter steps, to within a share of its peak in each draw and part.

    The series is a NumPy or a JAX array, with the draws on its first axis and the years on its last.
    """
    xp = fine.__array_namespace__()
    peak = xp.where(xp.isfinite(fine), abs(fine), 0).max(axis=-1, keepdims=True)
    margin = TOLERANCE * peak + _ROUNDING * peak.max(axis=tuple(range(1, peak.ndim)), keepdims=True)
    return ((abs(coarse - fine) <= margin) | (may_be_blank & xp.isnan(coarse) & xp.isnan(fine))).all()
