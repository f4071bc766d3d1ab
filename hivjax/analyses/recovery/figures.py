"""The figures of a recovery."""

import textwrap
from collections.abc import Iterator
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import EngFormatter, MaxNLocator

from hivjax.analyses.recovery import scores
from hivjax.pages.figures import BLUE, GREY, ORANGE, literal, panels, tick_labels
from hivjax.results.yearly import Table

OF_RANKS = (
    "A truth's rank is the share of its posterior that lies below it. Each line is the share of runs with a lower "
    "rank, less what uniform ranks would give. Uniform ranks keep every line within its grey band, in at least 99 "
    "recoveries of 100. A hump means estimates that are too high, and a dip too low. Up and then down means intervals "
    "that are too narrow."
)
OF_ESTIMATES = (
    "Each run's posterior mean and 95% interval, against its truth. Points follow the diagonal where the data recover "
    "the quantity, and lie level where they say nothing. Crosses are runs that did not converge."
)
OF_NARROWING = "How much narrower each 95% interval would be: in the median run, and in the middle 80% of the runs."
_COLUMNS, _PANEL = 4, (2.4, 1.8)


def _each(table: Table, runs: Table, all_axes: list[Axes]) -> Iterator[tuple[Axes, Any, Table]]:
    """Each quantity's titled panel, its row of the table, and its runs that have a rank."""
    for axes, row in zip(all_axes, table.itertuples(), strict=True):
        axes.set_title(literal(textwrap.fill(row.label, 28)), fontsize=9)
        yield axes, row, runs[(runs["quantity"] == row.quantity) & runs["rank"].notna()]


def _mark(figure: Figure, caution: str) -> None:
    """Write the caution, if there is one, above the panels, since a figure gets copied out of its report."""
    if caution:
        figure.suptitle(literal(textwrap.fill(caution, int(12 * figure.get_figwidth()))), fontsize=9, color=ORANGE)


def ranks(table: Table, runs: Table, caution: str) -> Figure:
    figure, all_axes = panels(len(table), _COLUMNS, _PANEL)
    chance = scores.chance_of_each(runs["quantity"].nunique())
    points = np.array([0, *scores.POINTS, 1])
    for axes, row, own in _each(table, runs, all_axes):
        curves = (scores.rank_curve(own["rank"].to_numpy()), *scores.rank_band(len(own), chance))
        curve, lower, upper = (np.pad(x - scores.POINTS, 1) for x in curves)
        axes.fill_between(points, lower, upper, color=GREY, alpha=0.2, linewidth=0)
        axes.axhline(0, color=GREY, linewidth=0.6)
        axes.plot(points, curve, color=ORANGE if row.fault else BLUE)
        axes.set_xticks([0, 0.5, 1])
    figure.supxlabel("Rank of the truth", fontsize=9)
    figure.supylabel("Share of runs below that rank, less the uniform's", fontsize=9)
    _mark(figure, caution)
    return figure


def estimates(table: Table, runs: Table, caution: str) -> Figure:
    figure, all_axes = panels(len(table), _COLUMNS, _PANEL)
    for axes, row, own in _each(table, runs, all_axes):
        axes.vlines(own["truth"], own["lower"], own["upper"], color=BLUE, alpha=0.25, linewidth=0.8)
        good, bad = own[own["converged"]], own[~own["converged"]]
        axes.plot(good["truth"], good["mean"], ".", color=BLUE, markersize=3)
        axes.plot(bad["truth"], bad["mean"], "x", color=ORANGE, markersize=5)
        ends = [own["truth"].min(), own["truth"].max()]
        axes.plot(ends, ends, color=GREY, linewidth=0.8)
        for axis in (axes.xaxis, axes.yaxis):
            axis.set_major_locator(MaxNLocator(3))
            if row.unit == "proportion":
                axis.set_major_formatter(tick_labels(percent=True))
            elif ends[1] > 10_000:
                axis.set_major_formatter(EngFormatter(sep=""))
    figure.supxlabel("Truth", fontsize=9)
    figure.supylabel("Estimate", fontsize=9)
    _mark(figure, caution)
    return figure


def narrowing(table: Table, caution: str) -> Figure:
    figure, (axes,) = panels(1, 1, (7.5, 0.8 + 0.22 * len(table)))
    places = -np.arange(len(table))
    axes.hlines(places, table["narrowing_lower"], table["narrowing_upper"], color=BLUE, alpha=0.4, linewidth=3)
    axes.plot(table["narrowing"], places, "o", color=BLUE, markersize=4)
    axes.axvline(0, color=GREY, linewidth=0.8)
    axes.set_yticks(places, list(map(literal, table["label"])))
    axes.xaxis.set_major_formatter(tick_labels(percent=True))
    axes.set_xlabel("Narrower by")
    _mark(figure, caution)
    return figure
