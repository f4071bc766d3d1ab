"""From the fits of one cut to a table with a line for each later row."""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import pandas as pd

from hivjax import wording
from hivjax.analyses import doubt
from hivjax.analyses.backtests.cuts import Cut
from hivjax.analyses.backtests.forecasts import Forecast, Forecasts, forecasts
from hivjax.analyses.backtests.hindsight import without_later_art
from hivjax.analyses.backtests.last_value import LastValue
from hivjax.analyses.backtests.scores import Scores, log_mean, scored
from hivjax.priors.sharing import shared_names
from hivjax.priors.sites import Draws
from hivjax.results.result import Result
from hivjax.surveillance import Observation

LAST = "last_value_"  # begins the name of each column of the forecast that carries the last value forward
_FAILED = "the fit failed"
_MOST_DRAWS = 4000
_COLUMNS = [
    *("until", "region", "source", "site", "subpopulation", "sex", "age_min", "age_max", "date", "years_ahead", "unit"),
    *("observed", *Scores._fields, "log_score_ess", "last_date", "last_value", f"{LAST}yearly_sd"),
    *(LAST + name for name in Scores._fields[1:]),
    *("not_scored", doubt.CAUTION),
]


class Scored(NamedTuple):
    """What came of one cut."""

    rows: pd.DataFrame
    converged: bool
    notes: list[str]


def score(cuts: Mapping[str, Cut], fits: Mapping[str, Result | str], seed: int) -> Scored:
    """Score each region's later rows. A region has its fit, or the reason why it has none."""
    lines, notes = [], []
    for region, cut in cuts.items():
        fit = fits[region]
        caution = _FAILED if isinstance(fit, str) else wording.doubt(fit.summary)
        if isinstance(fit, str) or "posterior" not in fit.data:
            found = Forecasts([], [(row, "the fit has no draws") for row in cut.later], [])
        elif cut.later:
            found = forecasts(cut, _draws(cut, fit, fits), seed)
        else:
            found = Forecasts([], [], [])
        last_value = LastValue(cut.known)
        own = [_described(each.row, cut) | _scores(each, last_value) for each in found.made]
        own += [_described(row, cut) | {"not_scored": why} for row, why in (*cut.unscored, *found.unscored)]
        lines += [{"region": region, "not_scored": "", doubt.CAUTION: caution} | line for line in own]
        where = f"cut at {cut.until}{f', {region}' if region else ''}"
        notes += [f"{where}: {note}" for note in (*_of_the_fit(fit), *without_later_art(cut), *found.notes)]
    rows = pd.DataFrame(lines, columns=pd.Index(_COLUMNS)).astype({"age_max": "Int64"})
    converged = all(isinstance(fit, Result) and fit.converged for fit in fits.values())
    return Scored(rows.sort_values(["source", "date"], kind="stable"), converged, notes)


def _of_the_fit(fit: Result | str) -> list[str]:
    if isinstance(fit, str):
        return [f"{_FAILED}. {fit.removesuffix('.')}"]
    summary = fit.summary
    verdict = [f"{x}. {summary['verdict'].removesuffix('.')}"] if (x := wording.doubt(summary)) else []
    return verdict + [f"in the fit, {warning}" for warning in summary["warnings"]]


def _draws(cut: Cut, fit: Result, fits: Mapping[str, Result | str]) -> Draws:
    """A region's draws, with those of any shared parameter of which only other regions' earlier rows tell."""
    draws, shared = fit.draws(_MOST_DRAWS), shared_names(cut.priors)
    for other in fits.values() if "joint" in fit.summary else ():
        assert isinstance(other, Result)
        draws = {name: x for name, x in other.draws(_MOST_DRAWS).items() if name in shared} | draws
    return draws


def _described(row: Observation, cut: Cut) -> dict[str, Any]:
    stratum = row.stratum
    return {
        "until": cut.until,
        "source": row.source,
        "site": row.site,
        "subpopulation": stratum.population,
        **{key: getattr(stratum, key) for key in ("sex", "age_min", "age_max", "date")},
        "years_ahead": math.floor(stratum.date) - cut.until,
        "unit": "proportion" if row.is_share else "count" if row.is_count else "ratio",
        "observed": row.value,
    }


def _scores(forecast: Forecast, last_value: LastValue) -> dict[str, Any]:
    log_score, ess = log_mean(forecast.log_densities)
    found = {"observed": forecast.observed, "log_score_ess": ess}
    found |= scored(forecast.observed, forecast.predicted, log_score)._asdict()
    if carried := last_value(replace(forecast.row, value=forecast.observed), forecast.step):
        found |= {"last_date": carried.date, "last_value": carried.value, f"{LAST}yearly_sd": carried.yearly_sd}
        found |= {LAST + name: x for name, x in carried.scores._asdict().items()}
    return found
