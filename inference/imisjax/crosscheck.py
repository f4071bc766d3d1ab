"""Do two samplers describe the same posterior? Means and outer quantiles, in Monte Carlo errors."""

import math
from typing import NamedTuple

import numpy as np
from arviz_stats.base import array_stats
from jaxtyping import Bool, Float
from scipy.stats import norm

from imisjax.evaluate import Draws
from imisjax.target import scalars
from imisjax.weights import mean_and_error

QUANTILES = {"2.5%": 0.025, "97.5%": 0.975}
_FALSE_ALARMS = 0.002  # the chance that two correct samplers are said to disagree, were the errors exact
_LEAST_LIMIT = 4.0  # they are estimates themselves, so the limit is never below this


class Comparison(NamedTuple):
    parameter: str
    statistic: str  # "mean", "2.5%" or "97.5%"
    imis: float
    nuts: float
    z: float  # NUTS less IMIS, in combined Monte Carlo standard errors


class CrossCheck(NamedTuple):
    comparisons: list[Comparison]
    limit: float

    @property
    def worst(self) -> Comparison:
        return max(self.comparisons, key=lambda comparison: abs(comparison.z))

    @property
    def agree(self) -> bool:
        return abs(self.worst.z) <= self.limit


def is_constant(draws: np.ndarray, axis: int | tuple[int, ...]) -> np.ndarray:
    """To within rounding, as the diagonal of a correlation matrix is."""
    return np.ptp(draws, axis=axis) <= 1e-13 * np.abs(draws).max(axis=axis)


def cross_check(
    weighted: Draws,
    weights: Float[np.ndarray, " draw"],
    chains: Draws,
    inside: Bool[np.ndarray, "chain draw"],
) -> CrossCheck:
    """Compare an importance sample with those draws of the chains that lie `inside` the prior's bounds."""
    comparisons = []
    for (name, imis), nuts in zip(
        scalars(weighted, 1).items(), (scalars({n: chains[n] for n in weighted}, 2)).values(), strict=True
    ):
        if is_constant(np.append(imis, nuts), axis=0):
            continue
        mean, mean_se = mean_and_error(imis, weights)
        chain_mean, chain_ess = _ratio_estimate(nuts, inside)
        spread = np.sqrt(((nuts - chain_mean) ** 2 * inside).sum() / max(inside.sum(), 1))
        comparisons.append(
            _compare(name, "mean", mean, chain_mean, chain_mean - mean, mean_se, spread / np.sqrt(chain_ess))
        )

        for label, probability in QUANTILES.items():
            # Compared as the share of each sample below one point, whose error needs no density estimate.
            quantile = np.quantile(imis, probability, weights=weights, method="inverted_cdf")
            share, share_se = mean_and_error((imis <= quantile).astype(float), weights)
            chain_share, share_ess = _ratio_estimate((nuts <= quantile).astype(float), inside)
            # Chains that stay in one place have no variance of their own, so the larger of the two is taken.
            variance = max(share * (1 - share), chain_share * (1 - chain_share))
            chain_se = np.sqrt(variance / (share_ess if 0 < chain_share < 1 else chain_ess))
            chain_quantile = np.quantile(nuts[inside], probability) if inside.any() else np.nan
            comparisons.append(_compare(name, label, quantile, chain_quantile, share - chain_share, share_se, chain_se))
    return CrossCheck(comparisons, max(_LEAST_LIMIT, float(norm.isf(_FALSE_ALARMS / 2 / len(comparisons)))))


def _compare(name: str, statistic: str, imis: float, nuts: float, gap: float, *errors: float) -> Comparison:
    error = math.hypot(*errors)
    z = gap / error if error > 0 and np.isfinite(gap) else np.inf
    return Comparison(name, statistic, float(imis), float(nuts), float(z))


def _ratio_estimate(values: Float[np.ndarray, "chain draw"], inside: np.ndarray) -> tuple[float, float]:
    """The mean over the draws inside, and its effective sample size as a ratio of two chain averages."""
    if not inside.any():
        return np.nan, 1.0
    mean = values[inside].mean()
    residuals = (values - mean) * inside
    if np.ptp(residuals) == 0:
        return mean, 1.0
    return mean, float(array_stats.ess(residuals, method="mean", chain_axis=0, draw_axis=1) * inside.mean())
