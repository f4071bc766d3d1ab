"""How one posterior stands to its truth, and whether many do so as a calibrated one would."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from arviz_stats.ecdf_utils import compute_ecdf, get_pointwise_confidence_band
from jaxtyping import Float
from scipy import stats

from hivjax.priors.sites import Draws
from imisjax.toolkit import weights as weighting

CHANCE = 0.01  # the most often that a right model fails, over all of its quantities together
POINTS = np.array([0.025, *np.arange(1, 20) / 20, 0.975])  # the ranks at which their distribution is judged
_TIED = 1e-9  # of a value's size. An output that an input decides differs between draws only by rounding


class Score(NamedTuple):
    """One quantity in one run."""

    truth: float = np.nan
    mean: float = np.nan
    sd: float = np.nan
    lower: float = np.nan  # of the central 95% interval
    upper: float = np.nan
    rank: float = np.nan  # the share of the posterior that lies below the truth


def score(truth: float, draws: np.ndarray, weights: np.ndarray | None, rng: np.random.Generator) -> Score:
    """The posterior beside the truth. Ties are broken at random, so that a calibrated rank is exactly uniform.

    A quantity that has no value in some draws, such as a ratio, is judged among those in which it has one.
    """
    weights = np.ones(len(draws)) if weights is None else weights
    has_value, place = np.isfinite(draws) & (weights > 0), rng.uniform()
    if not has_value.any():
        return Score(truth)
    draws, shares = draws[has_value], np.asarray(weights[has_value] / weights[has_value].sum())
    mean, size = float(shares @ draws), weighting.effective_size(shares)
    lower, upper = np.quantile(draws, [0.025, 0.975], weights=shares, method="inverted_cdf")
    is_tied = np.isclose(draws, truth, rtol=_TIED, atol=0)
    below, tied = size * shares[(draws < truth) & ~is_tied].sum(), size * shares[is_tied].sum()
    rank = (below + place * (tied + 1)) / (size + 1) if np.isfinite(truth) else np.nan
    sd = float(np.sqrt(shares @ (draws - mean) ** 2))
    return Score(truth, mean, sd if sd > _TIED * abs(mean) else 0.0, lower, upper, rank)


def scores_of(
    names: Sequence[str], truth: np.ndarray, draws: Draws, weights: np.ndarray | None, rng: np.random.Generator
) -> Float[np.ndarray, "quantity score"]:
    """The score of each of the named quantities. One of which there are no draws has only its truth."""
    pairs = zip(names, truth, strict=True)
    return np.array([score(x, draws.get(name, np.empty(0)), weights, rng) for name, x in pairs])


def covered(ranks: np.ndarray, level: float) -> int:
    """How many of the truths with these ranks lie within the central interval of that level."""
    return int((np.abs(ranks - 0.5) <= level / 2).sum())


def coverage_band(runs: int, chance: float) -> tuple[int, int]:
    """The fewest and the most truths that calibrated 95% intervals hold, but for that `chance`."""
    fewest, most = stats.binom.interval(1 - chance, runs, 0.95)
    return int(fewest), int(most)


def rank_curve(ranks: np.ndarray) -> Float[np.ndarray, " point"]:
    """The share of the ranks that lie below each of `POINTS`."""
    return compute_ecdf(ranks, POINTS)


def rank_band(runs: int, chance: float) -> tuple[np.ndarray, np.ndarray]:
    """A band that the whole `rank_curve` of uniform ranks keeps within, but for that `chance` at most.

    The chance is shared among the points. ArviZ's simulated band cannot reach one as small as a verdict on dozens of
    quantities needs.
    """
    lower, upper = get_pointwise_confidence_band(1 - chance / len(POINTS), runs, POINTS)
    return np.nan_to_num(lower, nan=0.0), np.nan_to_num(upper, nan=1.0)


def chance_of_each(quantities: int) -> float:
    """The part of `CHANCE` that each test has. A quantity has two: of its coverage, and of its ranks."""
    return CHANCE / (2 * max(quantities, 1))


def fault(ranks: np.ndarray, chance: float, should_be_uniform: bool) -> str:
    """What is wrong with a quantity's posteriors, given the ranks of its truths; or "" if nothing is.

    Where the ranks need not be uniform, only too little coverage is a fault.
    """
    if not len(ranks):
        return ""
    held, (fewest, most) = covered(ranks, 0.95), coverage_band(len(ranks), chance)
    if held < fewest:
        return "intervals miss the truth too often"
    if not should_be_uniform:
        return ""
    curve, (lower, upper) = rank_curve(ranks), rank_band(len(ranks), chance)
    is_above, is_below = curve > upper + 1e-9, curve < lower - 1e-9
    if not (is_above.any() or is_below.any() or held > most):
        return ""
    # Uniform ranks have a mean of 1/2 and a variance of 1/12, and so do their distances from the middle, doubled.
    shift, spread = ranks.mean() - 0.5, 2 * np.abs(ranks - 0.5).mean() - 0.5
    if abs(shift) > abs(spread):
        return "estimates are too low" if shift > 0 else "estimates are too high"
    return "intervals are too narrow" if spread > 0 else "intervals are too wide"
