"""The forecast to beat: a series stays at its last value.

A bare number has no interval and no log score, so it is given the spread of a random walk. On the logit scale for a
share, and otherwise the log, the later figure is Normal about the last one. Its variance is the two rows' sampling
variances, plus σ² for each year between them. Nothing of it depends on the model or its likelihood. If no series of
a source has two earlier rows, nothing tells of σ², and so the forecast is the bare number, which has only its error.
"""

import itertools
from collections import defaultdict
from collections.abc import Hashable, Sequence
from typing import NamedTuple

import numpy as np
from scipy import stats

from hivjax.analyses.backtests.scores import Scores, scored
from hivjax.likelihood.links import LINKS, estimate, linked, unlinked, usual_link
from hivjax.surveillance import Observation

_CHANGES = 5  # the latest of each series, from which σ² is estimated. Earlier ones may be of an epidemic's first rise
_QUANTILES = stats.norm.ppf((np.arange(4000) + 0.5) / 4000)  # which stand for draws


class Carried(NamedTuple):
    date: float  # of the last value
    value: float
    yearly_sd: float  # σ, or NaN if it is unknown
    scores: Scores


class _Figure(NamedTuple):
    """A row's figure y on the link's scale, as link(stretch·y + shift). The shift lets a zero have a place there."""

    link: str
    stretch: float
    shift: float
    value: float
    variance: float  # of sampling; 0 if the row does not tell

    @np.errstate(divide="ignore")
    def linked(self, y: np.ndarray) -> np.ndarray:
        return linked(np.clip(self.stretch * y + self.shift, 0, 1 if self.link == "logit" else np.inf), [self.link])


class LastValue:
    """The forecasts that follow from the rows known at a cut."""

    def __init__(self, known: Sequence[Observation]) -> None:
        by_date: dict[Hashable, dict[float, tuple[Observation, _Figure]]] = defaultdict(dict)
        for row in known:
            if figure := _figure(row):
                by_date[_series(row)][row.stratum.date] = row, figure
        self._series = {key: [each[date] for date in sorted(each)] for key, each in by_date.items()}
        excess, years = defaultdict[str, float](float), defaultdict[str, float](float)
        for series in self._series.values():
            for (row, old), (later, new) in itertools.pairwise(series[-_CHANGES - 1 :]):
                excess[row.source] += (new.value - old.value) ** 2 - old.variance - new.variance
                years[row.source] += later.stratum.date - row.stratum.date
        self._yearly_variance = {source: max(excess[source] / years[source], 0.0) for source in years}

    def __call__(self, row: Observation, step: float) -> Carried | None:
        """The forecast of a later row, or None if its series has no earlier value.

        If the row counts whole people, `step` is what one adds to its figure, and the forecast is of whole people too.
        """
        if _series(row) not in self._series or (new := _figure(row)) is None:
            return None
        last, old = self._series[_series(row)][-1]
        if (yearly := self._yearly_variance.get(row.source)) is None:
            bare = Scores(last.value, np.nan, np.nan, np.nan, np.nan, np.nan, row.value - last.value)
            return Carried(last.stratum.date, last.value, np.nan, bare)
        sd = float(np.sqrt(old.variance + new.variance + yearly * (row.stratum.date - last.stratum.date)))
        predicted = (unlinked(old.value + sd * _QUANTILES, [new.link]) - new.shift) / new.stretch
        predicted = np.clip(np.rint(predicted / step) * step if step else predicted, 0, 1 if row.is_share else None)
        if not sd:
            log_score = np.nan
        elif step:
            lower, upper = (new.linked(row.value + np.array([-step, step]) / 2) - old.value) / sd
            near, far = stats.norm.logcdf([upper, lower] if lower < 0 else [-lower, -upper])  # in the lower tail
            log_score = near + np.log(-np.expm1(far - near)) - np.log(step)
        else:
            slope = new.stretch * LINKS[new.link].slope(new.stretch * row.value + new.shift)
            log_score = stats.norm.logpdf(new.value, old.value, sd) + np.log(slope)
        scores = scored(row.value, predicted, float(log_score))._replace(error=row.value - last.value)
        return Carried(last.stratum.date, last.value, yearly**0.5, scores)


def _series(row: Observation) -> Hashable:
    return row.source, row.stratum.series, row.site


def _figure(row: Observation) -> _Figure | None:
    """The row on its link's scale, or None if it has no place there. A count without an error has Poisson's."""
    link, stretch, shift = usual_link(row), 1.0, 0.0
    if row.states_error and row.value > 0:
        variance = estimate(row, link)[1] ** 2
    elif row.is_share and row.n:
        stretch, shift = row.n / (row.n + 1), 0.5 / (row.n + 1)
        share = stretch * row.value + shift
        variance = row.design_effect / (row.n * share * (1 - share))
    elif row.is_count and row.value >= 0:
        shift, variance = 0.5, 1 / (row.value + 0.5)
    else:
        variance = 0.0
    if not 0 < (x := stretch * row.value + shift) < (1 if row.is_share else np.inf):
        return None
    return _Figure(link, stretch, shift, float(linked(np.array(x), [link])), float(variance))
