"""The weight of each fit in an average: by stacking its leave-one-out densities, or by its evidence."""

import dataclasses
import inspect
import warnings
from typing import Any

import arviz_stats
import numpy as np
import xarray as xr
from arviz_stats.utils import ELPDData
from jaxtyping import Float
from scipy.special import softmax

STACKING, EVIDENCE = METHODS = ("stacking", "evidence")
NEGLIGIBLE = 0.005  # a weight that is shown as 0.00
_LEAST_LOG_RATIO = -30.0  # of a point's density to the best fit's. A true zero would give the search no gradient


def by_stacking(elpd: Float[np.ndarray, "fit point"]) -> Float[np.ndarray, " fit"]:
    """The weights of the mixture that best predicts the points left out (Yao et al. 2018), as ArviZ finds them.

    Each fit's log densities must be on one scale. The weights are NaN if any of those is missing.
    """
    if not np.isfinite(elpd).all():
        return np.full(len(elpd), np.nan)
    # Only the ratios at each point matter. ArviZ takes exponentials, which would be zero where all fits predict badly.
    relative = np.maximum(elpd - elpd.max(axis=0), _LEAST_LOG_RATIO)
    given = {str(index): _for_arviz(x) for index, x in enumerate(relative)}
    unrounded: Any = {"round_to": "none"} if "round_to" in inspect.signature(arviz_stats.compare).parameters else {}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of small differences, which `compare` reports itself
        table: Any = arviz_stats.compare(given, method="stacking", **unrounded)
    found = table.loc[list(given), "weight"].to_numpy(float).round(9).clip(0)
    return found / found.sum()


def _for_arviz(elpd: Float[np.ndarray, " point"]) -> ELPDData:
    """One fit's pointwise densities as ArviZ's result of LOO, whose other fields differ between its releases."""
    fields: dict[str, Any] = {field.name: None for field in dataclasses.fields(ELPDData)}
    fields |= {"elpd": elpd.sum(), "elpd_i": xr.DataArray(elpd), "n_data_points": len(elpd)}
    return ELPDData(**fields | {"se": 0.0, "p": 0.0, "warning": False})


def by_evidence(log_evidence: Float[np.ndarray, " fit"]) -> Float[np.ndarray, " fit"]:
    """Each fit's posterior probability, if all were equally likely beforehand."""
    return softmax(log_evidence)


def error_by_evidence(
    log_evidence: Float[np.ndarray, " fit"], errors: Float[np.ndarray, " fit"]
) -> Float[np.ndarray, " fit"]:
    """The Monte Carlo standard errors of those probabilities, to first order, from those of the log evidence."""
    weights = by_evidence(log_evidence)
    return np.linalg.norm((np.diag(weights) - np.outer(weights, weights)) * errors, axis=1)
