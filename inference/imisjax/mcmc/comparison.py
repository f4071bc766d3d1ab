"""Do two samplers describe the same posterior? Mean ranks and outer quantiles, in Monte Carlo errors.

Everything is compared on the scale of ranks, which a heavy tail cannot upset. NUTS's errors come from the spread
between its many chains, which needs no estimate of their autocorrelation.
"""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from scipy import stats

from imisjax.importance.weights import mean_and_error
from imisjax.model.target import Draws, scalars

QUANTILES = {"2.5%": 0.025, "97.5%": 0.975}
_FALSE_ALARMS = 0.002  # the chance that two correct samplers are said to disagree, were the errors exact
_LEAST_LIMIT = 4.0  # they are estimates themselves, so the limit is never below this


class Comparison(NamedTuple):
    parameter: str
    statistic: str  # "mean", "2.5%" or "97.5%". The z of a mean is that of the mean rank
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
    """Whether the draws are constant along `axis` to within rounding, as the diagonal of a correlation matrix is."""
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
        kept = nuts[inside]
        order = np.argsort(imis)
        ordered, ordered_weights = imis[order], weights[order]
        below = np.cumsum(ordered_weights)
        ranks = below - ordered_weights / 2
        rank, rank_se = mean_and_error(ranks, ordered_weights)
        chain_rank, inflation = _between_chains(np.interp(nuts, ordered, ranks), inside)
        chain_se = np.sqrt(inflation / 12 / max(len(kept), 1))
        chain_mean = kept.mean() if len(kept) else np.nan
        comparisons.append(
            _compare(name, "mean", float(weights @ imis), chain_mean, chain_rank - rank, rank_se, chain_se)
        )

        for label, probability in QUANTILES.items():
            # Compared as the share of each sample below one point, whose error needs no density estimate.
            quantile = ordered[min(np.searchsorted(below, probability), len(below) - 1)]
            share, share_se = mean_and_error((imis <= quantile).astype(float), weights)
            chain_share, own_inflation = _between_chains((nuts <= quantile).astype(float), inside)
            # Chains that seldom reach a tail understate their own error there, so the larger of two is taken.
            variance = max(share * (1 - share), chain_share * (1 - chain_share)) * max(inflation, own_inflation)
            chain_quantile = np.quantile(kept, probability) if len(kept) else np.nan
            chain_se = np.sqrt(variance / max(len(kept), 1))
            comparisons.append(_compare(name, label, quantile, chain_quantile, share - chain_share, share_se, chain_se))
    limit = stats.t.isf(_FALSE_ALARMS / 2 / max(len(comparisons), 1), len(inside) - 1)
    return CrossCheck(comparisons, max(_LEAST_LIMIT, float(limit)))


def _compare(name: str, statistic: str, imis: float, nuts: float, gap: float, *errors: float) -> Comparison:
    error = math.hypot(*errors)
    z = gap / error if error > 0 and np.isfinite(gap) else np.inf
    return Comparison(name, statistic, float(imis), float(nuts), float(z))


def _between_chains(values: Float[np.ndarray, "chain draw"], inside: np.ndarray) -> tuple[float, float]:
    """The mean over the draws inside; and its variance, over what independent draws would give."""
    if not inside.any():
        return np.nan, 1.0
    mean = values[inside].mean()
    residuals = (values - mean) * inside
    if not residuals.any():
        return mean, 1.0
    return mean, float((residuals.sum(axis=1) ** 2).sum() / (residuals**2).sum() * len(values) / (len(values) - 1))
