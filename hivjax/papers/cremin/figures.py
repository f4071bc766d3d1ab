"""Figs. S2-S10, drawn from their captions."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import PercentFormatter

from hivjax.pages.figures import BLUE, COLOURS, GREY, SEX_STYLE, over_time, panels
from hivjax.papers.cremin.checks import table_of
from hivjax.papers.cremin.runs import AGE_GROUPS, ART, PREP, SWEEP, Runs

_MIDPOINTS = np.array(AGE_GROUPS) + 2.5
_MARKERS = "os^D"  # for each of PREP


def rows_of(file: str, series: str) -> Any:
    return table_of(file).query("series == @series", local_dict={"series": series})


def _points(axes: Axes, rows: Any, label: str) -> None:
    axes.errorbar(rows["year"], rows["prevalence"], 1.96 * rows["se"], fmt="o", color="black", ms=4, label=label)


def fig_s2(runs: Runs) -> Figure:
    figure, (left, right) = panels(2, 2, (4.6, 3.2))
    _points(left, rows_of("kwazulu-natal/comparison.csv", "hsrc_kzn"), "HSRC surveys (partly from memory)")
    _points(right, rows_of("kwazulu-natal/prevalence.csv", "ac_incidence"), "Africa Centre (interval widened)")
    titles = {"prevalence": "Prevalence, ages 15-49", "incidence": "Incidence per person-year, ages 15-54"}
    for axes, (name, title) in zip((left, right), titles.items(), strict=True):
        axes.plot(runs.years, runs.baseline[name], color=BLUE, label="Model")
        over_time(axes, title)
        axes.legend(loc="lower right")
    return figure


def _by_age(curves: np.ndarray, label: str, percent: bool = True) -> tuple[Figure, dict[str, Axes]]:
    figure, both = panels(2, 2, (4.6, 3.2))
    both[1].sharey(both[0])
    by_sex: dict[str, Axes] = dict(zip(("female", "male"), both, strict=True))
    for letter, (sex, axes), curve in zip("AB", by_sex.items(), curves, strict=True):
        axes.plot(_MIDPOINTS, curve, "o-", color=SEX_STYLE[sex][1], label="Model")
        axes.set_xticks(_MIDPOINTS, [f"{age}-{age + 4}" for age in AGE_GROUPS])
        axes.set(title=f"({letter}) {SEX_STYLE[sex][0]}", xlabel="Age", ylabel=label)
        if percent:
            axes.yaxis.set_major_formatter(PercentFormatter(1, decimals=0))
    both[0].update_datalim([(_MIDPOINTS[0], 0)])
    return figure, by_sex


def fig_s3(runs: Runs) -> Figure:
    incidence = runs.by_age["incidence"]
    figure, by_sex = _by_age(incidence / incidence.max(axis=1, keepdims=True), "Incidence over that at the peak", False)
    by_sex["female"].set_ylim(0, 1.05)
    return figure


def fig_s4(runs: Runs) -> Figure:
    figure, by_sex = _by_age(runs.by_age["incidence"], "Incidence per person-year")
    for row in rows_of("kwazulu-natal/comparison.csv", "ac_incidence_sex").itertuples():
        ages, margin, axes = (row.age_min, row.age_max + 1), 1.96 * row.se, by_sex[row.sex]
        label = f"Africa Centre, all of {row.age_min}-{row.age_max}"
        axes.fill_between(ages, row.prevalence - margin, row.prevalence + margin, color=GREY, alpha=0.3, label=label)
        axes.legend(loc="upper right")
    return figure


def fig_s5(runs: Runs) -> Figure:
    figure, by_sex = _by_age(runs.by_age["prevalence"], "Prevalence")
    for sex, rows in rows_of("cremin/context.csv", "ac_age").groupby("sex"):
        by_sex[sex].plot(rows["age_min"] + 2.5, rows["value"], "s", color="black", ms=4, label="Africa Centre")
        by_sex[sex].legend(loc="upper right")
    return figure


def fig_s6(runs: Runs) -> Figure:
    figure, (axes,) = panels(1, 1, (5.5, 3.4))
    counted = rows_of("cremin/context.csv", "population")
    axes.plot(runs.years, runs.baseline["population"], color=BLUE, label="Model")
    axes.plot(counted["year"], counted["value"], "o", color="black", ms=4, label="Censuses, and an estimate for 1985")
    over_time(axes, "People aged 15-54", percent=False)
    axes.legend(loc="lower right")
    return figure


def _cost_and_impact(runs: Runs, adherence_levels: int | None) -> Figure:
    figure, (axes,) = panels(1, 1, (8.0, 4.4))
    cost = runs.combined["added_cost"][..., :adherence_levels, -1] / 1000
    averted = runs.combined["share_of_discounted_infections_averted"][..., :adherence_levels, -1]
    for art, prep in np.ndindex(len(ART), len(PREP)):
        style = {"color": COLOURS[art], "marker": _MARKERS[prep]}
        axes.plot(cost[art, prep], averted[art, prep], ms=2.5, linewidth=0.8, **style)
        axes.plot(cost[art, prep, 0], averted[art, prep, 0], ms=6, **style)
    keys = [Line2D([], [], color=colour, linewidth=5, label=name) for name, colour in zip(ART, COLOURS, strict=False)]
    keys += [Line2D([], [], color=GREY, marker=m, ls="", label=name) for name, m in zip(PREP, _MARKERS, strict=True)]
    figure.legend(handles=keys, loc="outside right center")
    axes.set(xlabel="Added cost, 2013-2023, discounted, US$ billions", ylabel="Infections averted, discounted")
    axes.yaxis.set_major_formatter(PercentFormatter(1, decimals=0))
    return figure


def fig_s7(runs: Runs) -> Figure:
    return _cost_and_impact(runs, 1)


def fig_s8(runs: Runs) -> Figure:
    return _cost_and_impact(runs, None)


def sweep_reduction(runs: Runs) -> np.ndarray:
    """The reduction in incidence at 2023, against the sweep's first combination: ART at CD4 350 alone."""
    incidence = runs.sweep["incidence"][..., -1]
    return 1 - incidence / incidence[0, 0, 0]


def fig_s9(runs: Runs) -> Figure:
    figure, all_axes = panels(len(SWEEP["circumcision"]), 5, (2.1, 2.3))
    reduction = 100 * sweep_reduction(runs)
    levels = np.arange(0, reduction.max() + 5, 5)
    for axes, target, surface in zip(all_axes, SWEEP["circumcision"], reduction, strict=True):
        axes.contourf(100 * SWEEP["prep_coverage"], 100 * SWEEP["early_art"], surface, levels)
        axes.set_title(f"Circumcision to {target:.0%}" if target else "No more circumcision")
    figure.supxlabel("PrEP coverage at ages 15-24, %", fontsize=10)
    figure.supylabel("Newly infected who start early ART, %", fontsize=10)
    figure.colorbar(all_axes[0].collections[0], ax=all_axes, label="Reduction in incidence at 2023, %")
    return figure


def fig_s10(runs: Runs) -> Figure:
    figure, (axes,) = panels(1, 1, (7.0, 3.8))
    shown = runs.years >= 2008
    scenarios = {"Baseline": runs.baseline, **runs.stack}
    for (name, outcomes), colour in zip(scenarios.items(), (GREY, *COLOURS), strict=False):
        order = 3 if name == "Baseline" else 2
        axes.plot(runs.years[shown], outcomes["infections_per_year"][shown], color=colour, label=name, zorder=order)
    over_time(axes, "New infections a year", percent=False)
    axes.legend(loc="lower left")
    return figure
