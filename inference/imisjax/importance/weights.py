"""What importance weights say: the evidence, how many draws they are worth, and how heavy their tail is."""

from typing import NamedTuple

import numpy as np
from arviz_stats.base import array_stats
from jaxtyping import Float, Int

LogWeights = Float[np.ndarray, " draw"]  # unnormalised; minus infinity where the posterior is zero

RESAMPLE_SIZE = 3000  # J of Raftery and Bao (2010), as in eppasm


class Diagnostics(NamedTuple):
    log_evidence: float
    log_evidence_se: float
    ess: float  # the effective sample size of the Pareto-smoothed weights
    raw_ess: float
    expected_unique: float  # distinct points in a resample of 3,000
    max_weight: float
    pareto_k: float  # above 0.7, the weights' tail is too heavy for the other figures to be trusted


def normalised(log_weights: LogWeights) -> Float[np.ndarray, " draw"]:
    weights = np.exp(log_weights - log_weights.max())
    return weights / weights.sum()


def effective_size(weights: Float[np.ndarray, " draw"]) -> float:
    return float(weights.sum() ** 2 / np.square(weights).sum())


def clipped(log_weights: LogWeights, count: int) -> LogWeights:
    """The log weights, with the `count` largest made equal.

    That way a proposal is never fitted to a handful of points.
    """
    finite = log_weights[np.isfinite(log_weights)]
    count = min(count, len(finite))
    return np.minimum(log_weights, np.partition(finite, -count)[-count])


def smoothed(log_weights: LogWeights) -> tuple[Float[np.ndarray, " draw"], float]:
    """Pareto-smoothed weights that sum to 1, and k̂ (Vehtari et al. 2024)."""
    weights = normalised(log_weights)
    live = weights > 0
    tail = np.sort(weights[live])[-int(np.ceil(min(live.sum() / 5, 3 * np.sqrt(live.sum())))) - 1 :]
    if live.sum() < 50:
        return weights, np.inf
    if tail[len(tail) // 4] - tail[0] <= 1e-9 * tail[0] and tail[-1] <= 2 * tail[0]:
        return weights, 0.0  # equal weights have no tail to fit
    try:
        with np.errstate(all="ignore"):
            log_smoothed, pareto_k = array_stats.psislw(-np.log(weights[live]))  # ArviZ negates its input
    except ValueError:
        return weights, np.inf
    if not np.isfinite(log_smoothed).all() or np.isnan(pareto_k):
        return weights, np.inf
    weights[live] = normalised(log_smoothed)
    return weights, float(pareto_k)


def diagnose(log_weights: LogWeights) -> Diagnostics:
    if not np.isfinite(log_weights).any():
        return Diagnostics(-np.inf, np.inf, 0.0, 0.0, 0.0, np.nan, np.inf)
    weights = normalised(log_weights)
    smooth, pareto_k = smoothed(log_weights)
    raw_ess = effective_size(weights)
    return Diagnostics(
        log_evidence=float(log_weights.max() - np.log(weights.max() * len(weights))),
        log_evidence_se=float(np.sqrt(max(1 / raw_ess - 1 / len(weights), 0.0))),
        ess=effective_size(smooth),
        raw_ess=raw_ess,
        expected_unique=float((1 - (1 - weights) ** RESAMPLE_SIZE).sum()),
        max_weight=float(weights.max()),
        pareto_k=pareto_k,
    )


def resample(rng: np.random.Generator, weights: Float[np.ndarray, " draw"], size: int) -> Int[np.ndarray, " size"]:
    """The indices of `size` draws chosen by systematic resampling, in random order."""
    cumulative = np.cumsum(weights)
    chosen = np.searchsorted(cumulative, (np.arange(size) + rng.uniform()) / size * cumulative[-1], side="right")
    return rng.permutation(np.minimum(chosen, np.flatnonzero(weights)[-1]))


def resample_in_runs(
    rng: np.random.Generator, weights: Float[np.ndarray, " draw"], size: int
) -> Int[np.ndarray, " size"]:
    """The indices that `resample` chooses, but with the copies of a draw side by side.

    A tool that takes the draws for a Markov chain then sees the repeats, and its effective sample size is about right;
    shuffled, they would pass for independent.
    """
    chosen, copies = np.unique(resample(rng, weights, size), return_counts=True)
    order = rng.permutation(len(chosen))
    return np.repeat(chosen[order], copies[order])


def independence_steps(rng: np.random.Generator, log_weights: LogWeights, chains: int) -> Int[np.ndarray, " chain"]:
    """Where each chain ends after Metropolis steps. The first `chains` weights are theirs, and the rest are offers."""
    chosen = np.arange(chains)
    for offered in np.arange(chains, len(log_weights)).reshape(-1, chains):
        with np.errstate(invalid="ignore"):
            is_taken = -rng.exponential(size=chains) < log_weights[offered] - log_weights[chosen]
        chosen = np.where(is_taken, offered, chosen)
    return chosen


def mean_and_error(values: Float[np.ndarray, "draw ..."], weights: Float[np.ndarray, " draw"]) -> tuple:
    """A weighted mean, and its Monte Carlo standard error."""
    mean = np.tensordot(weights, values, 1)
    return mean, np.sqrt(np.tensordot(weights**2, (values - mean) ** 2, 1))
