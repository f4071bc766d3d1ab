"""What a fit has estimated: each measure that its model gives, by sex, age group and year, with its interval."""

import itertools
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from jaxtyping import Float

from hivjax.indicators import INDICATORS
from hivjax.results.layout import Groups
from hivjax.studies.art_years import LAST_YEAR_WITHOUT_ART, lacks_its_art
from hivjax.studies.outputs import TITLES, groups_with_intervals, year_of, yearly_figures, years_given
from hivjax.studies.study import Study
from hivjax.surveillance import Group, Stratum, widest

Table = Any  # a pandas DataFrame, whose own annotations are too loose to check

OURS = "hivjax"
FIGURES = ("mean", "median", "lower", "upper")
_AT_AGES_15_TO_49 = ("prevalence", "incidence")  # UNAIDS gives the other measures for ages 15+


def last_data_year(study: Study) -> int:
    return max(math.floor(row.stratum.date) for row in study.observations)


def yearly_strata(study: Study) -> list[tuple[str, Stratum]]:
    """The name and the stratum of every figure to estimate.

    They run from the model's start to the last year of any data or of the model's own inputs. An age group for which
    the model can give no interval has none.
    """
    model, about, last = study.model, study.model.about, last_data_year(study)
    dates = [row.stratum.date for row in (*study.observations, *study.comparison)]
    first = about.first_date if math.isfinite(about.first_date) else min(dates)
    until = max([math.floor(max(dates)), *map(year_of, about.published)])
    if until > LAST_YEAR_WITHOUT_ART and lacks_its_art(study):  # later years would be those of a world without it
        until = LAST_YEAR_WITHOUT_ART
    whose = groups_with_intervals(model, last)
    return yearly_figures(model, whose, years_given(model, whose, range(math.floor(first), until + 1)))


def summarised(strata: Sequence[Stratum], draws: Float[np.ndarray, "draw stratum"]) -> xr.Dataset:
    """The result's group `estimates`. A ratio that has no value, such as coverage before the epidemic, has no row."""
    columns = {
        "measure": [stratum.measure for stratum in strata],
        "sex": [stratum.sex for stratum in strata],
        "age_min": [stratum.age_min for stratum in strata],
        "age_max": [np.nan if stratum.age_max is None else float(stratum.age_max) for stratum in strata],
        "year": list(map(year_of, strata)),
        **dict(zip(FIGURES, [draws.mean(axis=0), *np.quantile(draws, [0.5, 0.025, 0.975], axis=0)], strict=True)),
    }
    has_value = np.isfinite(columns["mean"])
    return xr.Dataset({name: ("estimate", np.asarray(x)[has_value]) for name, x in columns.items()})


def table(groups: Groups, summary: Mapping[str, Any], caution: str = "") -> Table:
    """What estimates.csv holds."""
    estimates = groups["estimates"] if "estimates" in groups else _from_trends(groups)
    rows = pd.DataFrame({name: x.to_numpy() for name, x in estimates.items()})
    study = summary.get("study", {})
    rows.insert(
        0, "region", study.get("region_name") or study.get("data_options", {}).get("region") or summary["title"]
    )
    rows.insert(1, "source", OURS)
    last = math.floor(groups["constant_data"]["date"].max())
    return rows.assign(after_data=rows["year"] > last, caution=caution)


def _from_trends(groups: Groups) -> xr.Dataset:
    """The yearly estimates of a result without the group `estimates`, taken from its curves.

    Such a result has curves at ages 15-49, unless it has no draws at all.
    """
    strata, draws = [], []
    trends = groups.get("trends", xr.Dataset())
    for name in (name for name in TITLES if name in trends):
        curves = trends[name].isel(chain=0).sel(date=trends["date"] % 1 == 0.5)
        for sex, date in itertools.product(curves["sex"].to_numpy()[::-1], curves["date"].to_numpy()):
            strata.append(Stratum(str(sex), 15, 49 if name in _AT_AGES_15_TO_49 else None, float(date), name))
            draws.append(curves.sel(sex=sex, date=date).to_numpy())
    return summarised(strata, np.array(draws).T if draws else np.empty((1, 0)))


def headline(rows: Table) -> list[dict[str, Any]]:
    """The headline figures from the rows of `table`.

    They are each measure in the last year with data, for both sexes at its usual ages. A model that lacks ages 15-49
    has them for all its people: in one group, or in the fewest that it can add them up to.
    """
    known = rows[~rows["after_data"] & ~rows["measure"].isin(INDICATORS)]
    latest, found = known[known["year"] == known["year"].max()], []
    for name, of_measure in latest.groupby("measure", sort=False):
        by_group = {_group_of(row): row for row in of_measure.to_dict("records")}
        shown, usual = widest(by_group), ("both", 15, 49 if name in _AT_AGES_15_TO_49 else None)
        if ("both", 15, 49) in by_group:
            shown = [usual] if usual in by_group else widest(who for who in by_group if who[0] == "both")[:1]
        for who in shown:
            row = by_group[who]
            about = {"measure": name, "sex": row["sex"], "ages": Stratum(*who, 0.0).ages, "year": int(row["year"])}
            found.append(about | {key: float(row[key]) for key in FIGURES})
    return found


def _group_of(row: Mapping[str, Any]) -> Group:
    return row["sex"], int(row["age_min"]), None if math.isnan(row["age_max"]) else int(row["age_max"])
