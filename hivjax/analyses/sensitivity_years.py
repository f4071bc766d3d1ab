"""A fit's own estimates over the years, under each set of priors: their table and their figure."""

import itertools
from collections.abc import Collection, Mapping
from typing import Any

import pandas as pd
from matplotlib.figure import Figure

from hivjax import measures, wording
from hivjax.analyses import doubt
from hivjax.analyses.headlines import YearlyFigure
from hivjax.pages.figures import COLOURS, GREY, literal, over_time, panels
from hivjax.studies.outputs import title_of

CAPTION = "Solid lines are means. The band is the fit's own 95% interval, and dashes are those under the other priors."
_MOST_AREAS = 5  # that are drawn. With more, only their total is


def table(
    estimates: Mapping[str, Mapping[str, tuple[float, float, float]]], figures: Mapping[str, YearlyFigure]
) -> pd.DataFrame:
    """A row for each of the yearly `figures` under each set of priors, whose `estimates` are given by its name."""
    rows = [
        (priors, *figure, *each[name])
        for priors, each in estimates.items()
        for name, figure in figures.items()
        if name in each
    ]
    found = pd.DataFrame(rows, columns=pd.Index(["priors", *YearlyFigure._fields, "mean", "lower", "upper"]))
    return found.dropna(subset=["mean"])


def figure(by_year: Any, whole: str, failed: Collection[str], caution: str) -> Figure | None:
    """A panel for each estimate that has several years, in each area; or None if there are none."""
    if not len(by_year):
        return None
    areas = list(dict.fromkeys(by_year["region"]))
    areas = areas if len(areas) <= _MOST_AREAS else [whole] if whole else areas[:_MOST_AREAS]
    shown = by_year[by_year["region"].isin(areas)].groupby(["region", "measure", "sex", "ages"], sort=False)
    if not (curves := [(key, rows) for key, rows in shown if rows["year"].nunique() > 1]):
        return None
    colours = dict(zip(dict.fromkeys(by_year["priors"]), itertools.cycle(COLOURS))) | dict.fromkeys(failed, GREY)
    original = next(iter(colours))
    found, all_axes = panels(len(curves), 3, (3.4, 2.6))
    for axes, ((region, measure, sex, ages), rows) in zip(all_axes, curves, strict=True):
        for priors, own in rows.sort_values("year", kind="stable").groupby("priors", sort=False):
            colour = colours[priors]
            axes.plot(own["year"], own["mean"], color=colour, label=literal(priors))
            if priors == original:
                axes.fill_between(own["year"], own["lower"], own["upper"], color=colour, alpha=0.22, linewidth=0)
            else:
                axes.plot(own["year"], own[["lower", "upper"]], "--", color=colour, linewidth=0.9)
        who = f"ages {ages}" if sex == "both" else wording.people(sex, ages)
        over_time(axes, f"{region}\n{title_of(measure)}, {who}".strip(), percent=measures.is_share(measure))
        doubt.mark_figure(axes, caution)
    found.legend(*all_axes[0].get_legend_handles_labels(), loc="outside upper right", ncols=4)
    return found
