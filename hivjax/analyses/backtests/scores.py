"""The scores of one forecast of one figure, on the scale on which that figure was read."""

from typing import NamedTuple

import numpy as np
from arviz_stats.base import array_stats
from jaxtyping import Float
from scipy.special import logsumexp

Sample = Float[np.ndarray, " draw"]


class Scores(NamedTuple):
    median: float
    lower: float  # of the central 95% predictive interval
    upper: float
    inside: float  # 1 if that interval has the figure, and otherwise 0
    log_score: float  # the log of the predictive density at the figure. Higher is better
    crps: float  # in the figure's unit. Lower is better
    error: float  # the figure, less the median


def scored(observed: float, predicted: Sample, log_score: float) -> Scores:
    """The scores of a forecast, from its draws. The ends of the interval are draws, so a count's are whole."""
    lower, median, upper = map(float, np.quantile(predicted, [0.025, 0.5, 0.975], method="inverted_cdf"))
    is_inside = lower <= observed <= upper or np.isclose(observed, [lower, upper], rtol=1e-12, atol=0).any()
    return Scores(median, lower, upper, float(is_inside), log_score, crps(observed, predicted), observed - median)


def crps(observed: float, predicted: Sample) -> float:
    """The continuous ranked probability score, E|X − y| − E|X − X'|/2.

    It is ArviZ's with equal weights. That takes the log of the draws' mean, so all are first made positive.
    """
    floor, weights = min(predicted.min(), observed) - np.ptp(predicted), np.zeros((1, len(predicted)))
    with np.errstate(divide="ignore"):
        negated = array_stats.loo_score(predicted[None] - floor, np.array(observed - floor), weights, kind="crps")
    return -float(np.asarray(negated))


def log_mean(log_densities: Sample) -> tuple[float, float]:
    """The log of the mean of each draw's density; and the effective number of draws on which that rests."""
    total, squares = (float(np.asarray(logsumexp(x))) for x in (log_densities, 2 * log_densities))
    return total - float(np.log(len(log_densities))), float(np.exp(2 * total - squares)) if np.isfinite(total) else 0.0
