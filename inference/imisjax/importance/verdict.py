"""Whether an importance sample can be trusted: each reason why not, in words."""

from collections.abc import Sequence
from itertools import combinations
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from imisjax.importance.weights import Diagnostics, LogWeights, mean_and_error, smoothed

# What NumPy and SciPy raise when a covariance is singular or not finite, or when no draw is left. The first covers
# LinAlgError.
BREAKDOWNS = (ValueError, IndexError)
HIGHEST_PARETO_K = 0.7
HIGHEST_WEIGHT = 0.05  # of one draw, before smoothing, which would hide a lone draw from a missed mode
LEAST_RAW_SHARE = 0.5  # of the smoothed ESS
# A difference counts when it is both beyond chance and large enough to matter.
_STANDARD_ERRORS = 4.0
_EVIDENCE_GAP = 0.15  # in log evidence
_SURE_EVIDENCE_GAP = 0.5  # counts whatever the errors, since one huge weight inflates its own error
_MEAN_GAP = 0.15  # in posterior standard deviations
_MOST_FAILURES = 0.01  # share of the final draws at which the likelihood may be NaN


class Replicate(NamedTuple):
    """What one replicate would have concluded alone, from its own fresh draws and its own proposal."""

    diagnostics: Diagnostics
    mean: Float[np.ndarray, " dimension"]
    mean_se: Float[np.ndarray, " dimension"]
    sd: Float[np.ndarray, " dimension"]


def moments(position: Float[np.ndarray, "draw dimension"], log_weights: LogWeights) -> tuple[np.ndarray, ...]:
    """Each coordinate's weighted mean, that mean's standard error, and its standard deviation.

    Far tails are cut off, since a posterior need not have a mean.
    """
    if not np.isfinite(log_weights).any():
        return (np.full(position.shape[1], np.nan),) * 3
    weights = smoothed(log_weights)[0]
    position = np.clip(position, *np.quantile(position, [0.01, 0.99], axis=0, weights=weights, method="inverted_cdf"))
    mean, mean_se = mean_and_error(position, weights)
    return mean, mean_se, np.sqrt(weights @ (position - mean) ** 2)


def averaged(steps: Sequence[Diagnostics]) -> Diagnostics:
    """The mean of several estimates of the evidence, with its standard error."""
    log_evidence = np.array([step.log_evidence for step in steps])
    error = np.sqrt(sum(step.log_evidence_se**2 for step in steps)) / len(steps)
    mean = np.logaddexp.reduce(log_evidence) - np.log(len(steps))
    return steps[-1]._replace(log_evidence=float(mean), log_evidence_se=float(error))


def evidence_rose(earlier: Diagnostics, later: Diagnostics) -> bool:
    gap = later.log_evidence - earlier.log_evidence
    chance = _STANDARD_ERRORS * np.hypot(earlier.log_evidence_se, later.log_evidence_se)
    return bool(gap > np.clip(chance, _EVIDENCE_GAP, _SURE_EVIDENCE_GAP))


def weight_problems(diagnostics: Diagnostics, ess_wanted: float) -> list[str]:
    problems = []
    if diagnostics.ess < ess_wanted:
        problems.append(f"the effective sample size is {diagnostics.ess:,.0f}, short of the {ess_wanted:,.0f} wanted")
    if diagnostics.pareto_k > HIGHEST_PARETO_K:
        problems.append(
            f"a few draws carry too much weight (Pareto k̂ is {diagnostics.pareto_k:.2f}, above {HIGHEST_PARETO_K}), "
            "so part of the posterior is under-explored"
        )
    if diagnostics.max_weight > HIGHEST_WEIGHT:
        problems.append(
            f"one draw carries {diagnostics.max_weight:.0%} of the weight, so it may be from a mode that was missed"
        )
    elif diagnostics.raw_ess < LEAST_RAW_SHARE * diagnostics.ess:
        problems.append(
            f"the raw effective sample size ({diagnostics.raw_ess:,.0f}) is under half the smoothed one "
            f"({diagnostics.ess:,.0f}), so smoothing is hiding a few heavy draws"
        )
    return problems


def is_hopeless(found: Diagnostics) -> bool:
    """Whether more draws would not cure the weights, so that the searches should go on at once."""
    return found.pareto_k > HIGHEST_PARETO_K + 0.05 and found.ess > 2000


def trend_problems(earlier: Diagnostics, final: Diagnostics) -> list[str]:
    if not evidence_rose(earlier, final):
        return []
    return [
        f"the log evidence is still rising (from {earlier.log_evidence:.2f} to {final.log_evidence:.2f}), "
        "so new mass is still being found"
    ]


def forgetting_problems(earlier: Sequence[Diagnostics], final: Diagnostics) -> list[str]:
    """A problem to report, if an earlier attempt found more mass than the final one.

    One heavy draw can inflate an estimate, and its error too, so here only a gap beyond chance counts.
    """
    return [
        f"an earlier attempt found more mass (a log evidence of {each.log_evidence:.2f}, against "
        f"{final.log_evidence:.2f}), so part of the posterior has been lost"
        for each in earlier
        if each.log_evidence - final.log_evidence
        > max(_EVIDENCE_GAP, _STANDARD_ERRORS * np.hypot(each.log_evidence_se, final.log_evidence_se))
    ][:1]


def breakdown(what: str, error: Exception) -> str:
    return f"{what} broke down in floating point ({str(error).partition(chr(10))[0].rstrip('.')}), and was set aside"


def replicate_problems(replicates: Sequence[Replicate], names: Sequence[str]) -> list[str]:
    for one, other in combinations(replicates, 2):
        low, high = sorted([one.diagnostics, other.diagnostics])
        if evidence_rose(low, high) or not np.isfinite(low.log_evidence):
            return [
                f"independent replicates disagree on the log evidence ({low.log_evidence:.2f} and "
                f"{high.log_evidence:.2f}), so at least one has missed part of the posterior"
            ]
        allowed = np.maximum(
            _STANDARD_ERRORS * np.hypot(one.mean_se, other.mean_se), _MEAN_GAP * np.maximum(one.sd, other.sd)
        )
        excess = np.abs(one.mean - other.mean) - allowed
        if excess.max() > 0:
            return [
                f"independent replicates disagree on the mean of {names[int(excess.argmax())]}, "
                "so at least one has missed part of the posterior"
            ]
    return []


def failure_warnings(failures: int, evaluations: int) -> list[str]:
    if failures <= _MOST_FAILURES * evaluations:
        return []
    return [
        f"the likelihood could not be computed (NaN) at {failures / evaluations:.0%} of the final draws; "
        "they were given zero weight, which is right only if those parameters are impossible"
    ]
