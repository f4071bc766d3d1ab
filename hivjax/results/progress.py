"""Progress towards ending the epidemic: UNAIDS's indicators, and the chance of meeting a user's targets."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from hivjax import wording
from hivjax.errors import InputError
from hivjax.indicators import BASE_YEAR, INDICATORS
from hivjax.pages.document import Document, drawing
from hivjax.pages.figures import BLUE, over_time, panels
from hivjax.results.yearly import OURS, Table
from hivjax.studies.outputs import title_of, unit_of
from hivjax.targets import Target

PLACE = "progress"  # the place in a fit's page
HOW_TO_READ = (
    "Each chance is the share of the fit's draws that meet the target in that year. After the data end, the model goes "
    "on with its priors and the ART in its inputs, and no new policy. So that is a chance under those assumptions."
)
_BENCHMARKS = {"incidence_prevalence_ratio": 0.03, "incidence_mortality_ratio": 1.0}  # UNAIDS's
_MEANINGS = {
    "incidence_prevalence_ratio": "The incidence:prevalence ratio is new infections over people with HIV; the epidemic "
    "shrinks in the long run below about 0.03.",
    "incidence_mortality_ratio": "The incidence:mortality ratio is new infections over deaths from any cause among "
    "people with HIV. Below 1 their number falls, which is good news only if ART coverage is high.",
}


def years_for(targets: Sequence[Target]) -> list[int]:
    return sorted({year for target in targets for year in (target.year, target.since) if year})


def chances(targets: Sequence[Target], draws: xr.Dataset, last_data_year: int, caution: str) -> Table:
    """A row for each target, from the `draws` of both sexes by ages and year."""
    rows = []
    for target in targets:
        if target.measure not in draws:
            raise InputError(f"The target '{target.text}': this model does not give {target.measure}. Choose another.")
        is_of_15_to_49 = target.measure in ("prevalence", "incidence") or "15+" not in draws["ages"]
        course = draws[target.measure].sel(ages=(ages := "15-49" if is_of_15_to_49 else "15+"))
        x = course.sel(year=target.year).to_numpy()
        with np.errstate(all="ignore"):
            x = x / course.sel(year=target.since).to_numpy() - 1 if target.since else x
        if not np.isfinite(x).all():
            raise InputError(f"The target '{target.text}' divides by zero, as before the epidemic. Choose later years.")
        rows.append(
            {"target": target.text, "measure": target.measure, "ages": ages, "year": target.year}
            | {"since": target.since, "chance": np.mean(x <= target.limit if target.is_ceiling else x >= target.limit)}
            | dict(zip(("mean", "lower", "upper"), [x.mean(), *np.quantile(x, [0.025, 0.975])], strict=True))
            | {"draws": len(x), "after_data": target.year > last_data_year, "caution": caution}
        )
    return pd.DataFrame(rows).astype({"since": "Int64"})


def chance_table(found: Table) -> wording.Table:
    rows = [["Target", "Chance", "What is compared", "Mean (95% interval)"]]
    for x in found.to_dict("records"):
        what = f"{title_of(x['measure'])}, {x['ages']}, in {x['year']}"
        unit = unit_of(x["measure"])
        if not pd.isna(x["since"]):
            what, unit = f"{what}: change since {x['since']}", "proportion"
        chance = "under 1%" if x["chance"] < 0.01 else "over 99%" if x["chance"] > 0.99 else f"{x['chance']:.0%}"
        rows.append([x["target"], chance, what, wording.interval(x["mean"], x["lower"], x["upper"], unit)])
    return rows


def _shown(table: Table, region: str | None) -> Table:
    """The indicators of both sexes, at ages 15+ or else 15-49."""
    rows = table[table["measure"].isin(INDICATORS) & (table["sex"] == "both") & (table["age_min"] == 15)]
    rows = rows if region is None else rows[rows["region"] == region]
    return rows[rows["age_max"].isna()] if rows["age_max"].isna().any() else rows[rows["age_max"] == 49]


def indicator_table(table: Table, region: str | None = None) -> wording.Table:
    """The indicators in the last year with data. A fit whose data end by the base year has no such table."""
    rows = _shown(table, region)
    if not (year := rows[~rows["after_data"]]["year"].max()) > BASE_YEAR:
        return []
    rows = rows[rows["year"] == year]
    others = list(dict.fromkeys(rows[rows["source"] != OURS]["source"]))
    found = [[f"In {year}, ages {'15+' if rows['age_max'].isna().all() else '15-49'}", "Mean (95% interval)", *others]]
    for name, each in rows.groupby("measure", sort=False):
        by_source: Mapping[str, Any] = {x.source: x for x in each.itertuples()}
        ours, unit = by_source[OURS], unit_of(name)
        pattern = ".0%" if unit == "proportion" else ".3g"
        theirs = (format(by_source[x].mean, pattern) if x in by_source else "" for x in others)
        found.append([title_of(name), wording.interval(ours.mean, ours.lower, ours.upper, unit), *theirs])
    return found


def section(page: Document, table: Table, region: str | None, found: Table | None) -> None:
    """Add the indicators of `region`, or of a table's only one; and the chances that were `found`, if any."""
    if latest := indicator_table(table, region):
        page.heading("Progress towards ending the epidemic")
        page.table(latest)
        rows = _shown(table, region)
        rows = rows[(rows["source"] == OURS) & (rows["year"] >= BASE_YEAR)]
        with drawing():
            figure, all_axes = panels(rows["measure"].nunique(), 4, (2.75, 2.4))
            for axes, (name, x) in zip(all_axes, rows.groupby("measure", sort=False), strict=True):
                axes.fill_between(x["year"], x["lower"], x["upper"], color=BLUE, alpha=0.22, linewidth=0)
                axes.plot(x["year"], x["median"], color=BLUE)
                axes.axhline(_BENCHMARKS.get(name, 0), color="black", linewidth=0.8, linestyle=":")
                if len(later := x[x["after_data"]]["year"]):
                    axes.axvspan(later.min() - 0.5, later.max(), color="black", alpha=0.06, linewidth=0)
                over_time(axes, title_of(name).replace(" since", "\nsince"), unit_of(name) == "proportion")
                axes.locator_params(axis="x", nbins=4)
            caption = "Lines are medians, bands are 95% intervals, and shaded years are after the data."
            meanings = (x for name, x in _MEANINGS.items() if (rows["measure"] == name).any())
            page.figure(figure, "UNAIDS's indicators", " ".join([caption, *meanings]))
    if found is not None:
        page.heading("The chance of meeting each target")
        page.table(chance_table(found))
        page.paragraph(HOW_TO_READ, quiet=True)
