"""Whether a fit misses its data in runs over time, so that a point left out is given away by its neighbours."""

from collections import defaultdict
from collections.abc import Iterable, Sequence

import numpy as np
from scipy import stats

from hivjax.results.result import Result, working_groups

_SHORTEST = 5  # points in a series that is tested
_ONE_SIDED_99 = 2.326
_NOTABLE = 0.3  # with many points, a smaller correlation is significant but does little harm


def notable_correlation(results: Iterable[Result]) -> float | None:
    """The correlation of each residual with the next in its series, if it is clear and large; or else None."""
    correlation, z = pooled([series for result in results for series in residuals(result)])
    return correlation if z > _ONE_SIDED_99 and correlation > _NOTABLE else None


def residuals(result: Result) -> list[np.ndarray]:
    """The standardised residuals of each source, group and site, in order of date.

    Each series is centred, since a site's effect or a source's bias may account for its level.
    """
    groups, rows = working_groups(result), result.study.observations
    misses = groups["observed_data"]["value"].to_numpy() - groups["fitted"]["value"].to_numpy()[0].mean(axis=0)
    spread = np.ones(len(rows))
    if "posterior_predictive" in groups:
        spread = groups["posterior_predictive"]["value"].to_numpy()[0].std(axis=0)
    series = defaultdict(list)
    for index in sorted(range(len(rows)), key=lambda index: rows[index].stratum.date):
        if np.isfinite(misses[index]) and spread[index] > 0:
            series[rows[index].source, rows[index].stratum.series, rows[index].site].append(index)
    return [(misses[x] - np.average(misses[x], weights=spread[x] ** -2.0)) / spread[x] for x in series.values()]


def pooled(series: Sequence[np.ndarray]) -> tuple[float, float]:
    """The rank correlation of neighbours in all these series, and its Normal score if there were none.

    Each series gives the rank version of von Neumann's ratio (Bartels 1982), whose mean over all orders is 2. They are
    weighted by the inverse of its variance over those orders.
    """
    ratios, variances = [], []
    for ranks in (stats.rankdata(x) for x in series if len(x) >= _SHORTEST and np.ptp(x) > 0):
        n = len(ranks)
        ratios.append(np.square(np.diff(ranks)).sum() / (n * ranks.var()))
        variances.append(4 * (n - 2) * (5 * n**2 - 2 * n - 9) / (5 * n * (n + 1) * (n - 1) ** 2))
    if not ratios:
        return 0.0, 0.0
    precisions = 1 / np.array(variances)
    shortfall = 2 - np.average(ratios, weights=precisions)
    return float(shortfall / 2), float(shortfall * np.sqrt(precisions.sum()))
