"""The part of a joint fit's page that shows what its regions share, and what they pool."""

from collections.abc import Mapping
from typing import Any

from matplotlib.figure import Figure

from hivjax import wording
from hivjax.pages.document import Document
from hivjax.pages.figures import BLUE, literal, panels
from hivjax.results.result import Result

_MOST_POOLED = 12  # in the figure


def shared_table(summary: Mapping[str, Any], results: Mapping[str, Result]) -> wording.Table:
    priors = {name: x for result in results.values() for name, x in result.summary["priors"].items()}
    rows = [["Shared parameter", "Mean", "95% interval", "Prior", "Meaning"]]
    for name, figures in summary["parameters"].items():
        (mean, lower, upper), about = wording.estimate(figures), priors[name]
        rows.append([name, mean, f"{lower} to {upper}", about["prior"], wording.capitalised(about["meaning"])])
    return rows


def section(page: Document, summary: Mapping[str, Any], results: Mapping[str, Result]) -> None:
    page.heading("What the regions share")
    page.table(shared_table(summary, results))
    pooled = dict.fromkeys(
        name
        for result in results.values()
        for name, prior in result.study.priors.items()
        if name not in summary["parameters"] and summary["parameters"].keys() & set(prior.named.values())
    )
    if pooled:
        caption = "Each region's mean and 95% interval. Their prior's settings are shared, so each informs the others."
        page.figure(_by_region(list(pooled)[:_MOST_POOLED], results), "Partly pooled parameters", caption)


def _by_region(names: list[str], results: Mapping[str, Result]) -> Figure:
    figure, all_axes = panels(len(names), 3, (3.4, 0.9 + 0.22 * len(results)))
    tables = [result.summary["parameters"] for result in results.values()]
    for axes, name in zip(all_axes, names, strict=True):
        for place, x in ((place, table[name]) for place, table in enumerate(tables) if name in table):
            axes.hlines(place, x["lower"], x["upper"], BLUE)
            axes.plot(x["mean"], place, "o", color=BLUE, markersize=4)
        axes.set_yticks(range(len(results)), map(literal, results))
        axes.set(title=literal(name), ylim=(len(results) - 0.5, -0.5))
    return figure
