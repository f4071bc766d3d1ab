"""Shapes of a posterior that no straight line describes: several peaks, and curved ridges."""

import itertools

import numpy as np
from jaxtyping import Float
from scipy import stats

Columns = Float[np.ndarray, "draw column"]

_BARS, _DEEP, _SURE = 20, 0.5, 4.5  # of a histogram; a valley's height over its lower peak's; and standard errors
_CELLS = 8  # along each side of the grid on which a pair's ranks are counted
_BENT = 0.7  # a ridge is curved if following the curve leaves less than this share of a straight line's spread


def has_peaks(draws: Float[np.ndarray, " draw"], ess: float) -> bool:
    """Whether the central 95% of the draws has a valley that is deep, and beyond chance."""
    ess *= (draws > draws.min()).mean()
    draws = draws[draws > draws.min()]  # those of a vague prior that round to zero are no peak
    low, high = np.quantile(draws, [0.025, 0.975])
    if not high - low > 1e-9 * max(abs(low), abs(high)):
        return False
    counts = np.histogram(draws, _BARS, (low, high))[0] * ess / len(draws)
    peaks = np.minimum(np.maximum.accumulate(counts), np.maximum.accumulate(counts[::-1])[::-1])
    return bool(((counts < _DEEP * peaks) & (peaks - counts > _SURE * np.sqrt(peaks + counts))).any())


def bends(terms: Columns) -> bool:
    """Whether the sum of the columns follows a curve along the ridge on which they cancel."""
    terms = (terms - terms.mean(axis=0)) / terms.std(axis=0).max()
    total, along = terms.sum(axis=1), np.linalg.svd(terms, full_matrices=False)[0][:, :-1].T * np.sqrt(len(terms))
    products = [a * b for a, b in itertools.combinations_with_replacement(along, 2)]
    curves = np.column_stack([np.ones(len(total)), *along, *products, *along**3])
    return bool((total - curves @ np.linalg.lstsq(curves, total)[0]).std() < _BENT * total.std())


def curved_pairs(
    prior: Columns, posterior: Columns, straight: tuple[np.ndarray, np.ndarray], ess: float
) -> list[tuple[int, int]]:
    """The pairs of columns that the data tie together in a way that no straight line explains, the most tied first.

    A pair's mutual information is compared with what its correlation accounts for. `straight` has those correlations,
    in the prior and in the posterior. What the prior has of its own, as in a hierarchy's funnel, does not count.
    """
    least = -np.log(_BENT)
    after = _Dependence(posterior, straight[1], ess)
    found = {pair: x for pair in itertools.combinations(range(prior.shape[1]), 2) if (x := after.beyond(*pair)) > least}
    if not found:
        return []
    before = _Dependence(prior, straight[0], len(prior))
    return sorted((x for x in found if found[x] - max(before.beyond(*x), 0) > least), key=lambda pair: -found[pair])


class _Dependence:
    def __init__(self, draws: Columns, straight: np.ndarray, ess: float) -> None:
        ranks = stats.rankdata(draws.T, axis=1) / (len(draws) + 1)
        self.cells, self.bias = (ranks * _CELLS).astype(int), (_CELLS - 1) ** 2 / (2 * ess)
        self.of_ranks, self.of_line = _information(np.corrcoef(stats.norm.ppf(ranks))), _information(straight)

    def beyond(self, i: int, j: int) -> float:
        """The mutual information of two columns, in nats, beyond that of the best straight line."""
        shares = np.bincount(self.cells[i] * _CELLS + self.cells[j], minlength=_CELLS**2) / self.cells.shape[1]
        grid = shares.reshape(_CELLS, _CELLS)
        apart, seen = np.outer(grid.sum(axis=1), grid.sum(axis=0)).ravel(), shares > 0
        counted = shares[seen] @ np.log(shares[seen] / apart[seen]) - self.bias
        return float(max(counted, self.of_ranks[i, j]) - self.of_line[i, j])


def _information(correlation: np.ndarray) -> np.ndarray:
    return -0.5 * np.log(np.maximum(1 - correlation**2, 1e-6))
