"""The reasons why leave-one-out cross-validation (LOO) or the evidence cannot be trusted to weight some fits."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from hivjax.analyses import model_weights
from hivjax.analyses.model_weights import EVIDENCE, NEGLIGIBLE, STACKING
from hivjax.inputs.reading.notes import listed
from imisjax.toolkit import HIGHEST_PARETO_K

LEAST_DRAWS = 25  # with fewer, ArviZ has no tail to smooth, and there is no LOO
_ENOUGH_DRAWS = 400  # distinct ones: the effective sample size that is asked of NUTS, and of a reweighting
_ENOUGH_POINTS = 20  # a rule of thumb. With fewer, one point can decide the weights
_LARGEST_ERROR = 0.05  # of a weight by evidence
_LEFT_OUT = 0.05  # a weight at which a fit has little say in a 95% interval


class Checks(NamedTuple):
    """What decides whether one fit's LOO can be trusted."""

    points: int
    distinct_draws: int
    has_loo: bool
    doubtful: Sequence[str]  # the points at which Pareto k̂ is too high, in words
    highest_k: float  # ArviZ's limit for this number of draws
    correlation: float | None  # of neighbouring residuals, if it is notable


def notes_on(checks: Checks) -> list[str]:
    """What is wrong with one fit's LOO, with the cures."""
    notes = []
    if not checks.has_loo:
        notes.append(f"LOO needs at least {LEAST_DRAWS} draws, so it is not given. Fit it again with a higher --ess")
    elif checks.distinct_draws < _ENOUGH_DRAWS:
        notes.append(
            f"LOO is unreliable, since it rests on only {checks.distinct_draws} distinct draws, where {_ENOUGH_DRAWS} "
            "are needed. Fit it again with a higher --ess"
        )
    if doubtful := checks.doubtful:
        notes.append(
            f"LOO is unreliable, and probably too high, at {len(doubtful)} of {checks.points} points, where Pareto k̂ "
            f"is above {checks.highest_k:.2g} ({', '.join(doubtful[:5])}{', ...' if len(doubtful) > 5 else ''})"
        )
    if checks.correlation is not None:
        notes.append(
            f"the fit misses its data in runs (the correlation of each residual with the next in time is "
            f"{checks.correlation:.2f}). So the points are not independent: LOO flatters a fit that follows such "
            "runs, and the errors here are too small. Judge its forecasts with `hivjax backtest`"
        )
    return notes


def doubts(table: Any, checks: Mapping[str, Checks], is_normalised: bool) -> dict[str, list[str]]:
    """For each kind of weight, the reasons why those in a comparison's table cannot be trusted."""
    of_both = []
    if failed := list(table.index[~table["converged"]]):
        of_both.append(f"{listed(failed)} did not converge")
    if not is_normalised:
        of_both.append("the likelihood is not normalised, so it overstates the differences between the fits")
    return {STACKING: of_both + _of_stacking(table, checks), EVIDENCE: of_both + _of_evidence(table)}


def _of_stacking(table: Any, checks: Mapping[str, Checks]) -> list[str]:
    found = []
    if (points := next(iter(checks.values())).points) < _ENOUGH_POINTS:
        found.append(f"there are too few points ({points}, where {_ENOUGH_POINTS} are needed)")
    if names := [name for name, x in checks.items() if x.distinct_draws < _ENOUGH_DRAWS]:
        found.append(f"there are too few draws in {listed(names)}")
    elif table["weight"].isna().any():
        found.append("LOO has no value at some points")
    # These two faults flatter a fit, so one that has no weight in spite of them would have none without them.
    counted = {name: x for name, x in checks.items() if table["weight"][name] > NEGLIGIBLE}
    if names := [name for name, x in counted.items() if x.doubtful]:
        found.append(f"Pareto k̂ is too high at some points in {listed(names)}")
    if names := [name for name, x in counted.items() if x.correlation is not None]:
        found.append(f"the residuals are correlated in time in {listed(names)}")
    return found


def _of_evidence(table: Any) -> list[str]:
    found = []
    if names := list(table.index[~(table["evidence_pareto_k"] <= HIGHEST_PARETO_K)]):
        found.append(f"the Pareto k̂ of the evidence is above {HIGHEST_PARETO_K} in {listed(names)}")
    error = model_weights.error_by_evidence(*table[["log_evidence", "log_evidence_se"]].to_numpy(float).T).max()
    if not np.isfinite(error):
        found.append("the evidence, or its error, has no value for some of the fits")
    elif error > _LARGEST_ERROR:
        found.append(f"their Monte Carlo error is as much as {error:.2f}, which a higher --ess would lower")
    return found


def caution(method: str, reasons: Sequence[str]) -> str:
    """The caution for anything that is made with these weights, or "" if there is no reason to doubt them."""
    return f"the weights by {method} cannot be trusted, because {'; and '.join(reasons)}" if reasons else ""


def close_calls(table: Any) -> list[str]:
    """A note on the fits to which stacking gives little weight, though LOO cannot tell them from the best."""
    is_close = (table["elpd_difference"] >= -2 * table["elpd_difference_se"]) & (table["weight"] < _LEFT_OUT)
    if not is_close.any():
        return []
    return [
        f"stacking gives little or no weight to {listed(table.index[is_close])}, whose LOO is within two errors of the "
        "best. The data do not rule that out, and slightly different data could give it much of the weight"
    ]
