"""An average of several fits, and its page and files."""

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import pandas as pd
from matplotlib.figure import Figure

from hivjax import wording
from hivjax.analyses import doubt
from hivjax.analyses.comparison import Comparison
from hivjax.analyses.mixture import AVERAGE, FIT
from hivjax.analyses.model_weights import EVIDENCE, STACKING
from hivjax.analyses.projection_result import headline_label
from hivjax.folders import write_analysis
from hivjax.pages.document import Document, Reported, drawing, png
from hivjax.pages.figures import COLOURS, GREY, literal, over_time, panels
from hivjax.policy.scenario import Headline, Quantity
from hivjax.results import yearly
from hivjax.results.yearly import Table
from hivjax.spreadsheet import frame_text
from hivjax.studies.outputs import title_of
from hivjax.surveillance import Stratum

REPORT, _PROJECTION, _FIGURE = "average.html", "average-projection.csv", "average.png"
_METHODS = {
    STACKING: "The weights are by stacking: they make the mixture that best predicts each point from the rest.",
    EVIDENCE: "The weights are by evidence: each is its fit's probability, if all were equally likely beforehand.",
}
_HOW_TO_READ = (
    "The average is a mixture of the fits' draws, so its interval holds their disagreement as well as their own "
    "uncertainty. Figures are means and 95% intervals."
)
_CAPTION = "The black line and its band are the average's mean and 95% interval. Coloured lines are each fit's own."
_MOST_PANELS = 3


@dataclass(frozen=True, repr=False)
class Average(Reported):
    """A mixture of several fits, as made by `average`."""

    title: str
    method: str
    """Whether the weights are by "stacking" or by "evidence"."""
    weights: dict[str, float]
    """Each fit's weight, by its name."""
    estimates: pd.DataFrame
    """A row for each `fit`, region, measure, sex, age group and year. The mixture is the fit named "average"."""
    projection: pd.DataFrame | None
    """A row for each `fit`, region, scenario, arm, quantity and year; or None, if there were no scenarios."""
    comparison: Comparison
    """The comparison that gave the weights."""
    notes: list[str]
    caution: str
    """Why the average cannot be trusted; or "", if it can."""
    units: Mapping[str, str]
    quantities: Mapping[str, Quantity]
    scenarios: Mapping[str, str]
    """Each scenario in words, by its name."""
    headlines: Mapping[str, Sequence[Headline]]

    def __repr__(self) -> str:
        shares = ", ".join(f"{name} {weight:.2f}" for name, weight in self.weights.items())
        return f"<Average by {self.method}: {shares}{f' ({self.caution})' if self.caution else ''}>"

    def brief(self) -> Document:
        page = Document()
        page.cautions(self.notes, fatal=bool(self.caution))
        page.paragraph(how_to_read(self))
        for heading, table in tables(self, areas(self)[0]):
            page.paragraph(heading)
            page.table(table)
        page.caveats(self.comparison.caveats, folded=True)
        return page

    def page(self) -> Document:
        page, (main, *others) = Document(f"{self.title}: an average of {len(self.weights)} fits"), areas(self)
        page.cautions(self.notes, fatal=bool(self.caution))
        page.paragraph(how_to_read(self))
        for (heading, table), scenario in zip(tables(self, main), ["", *self.scenarios], strict=True):
            page.heading(scenario or "Estimates")
            page.paragraph(heading)
            page.table(table)
            if figure := _of_a_scenario(self, scenario) if scenario else self._curves:
                page.figure(figure, "The average and each fit over the years", _CAPTION)
        for region in others:
            page.heading(region)
            for heading, table in tables(self, region):
                page.table(table, folded=heading)
        page.caveats(self.comparison.caveats)
        also = f", and every projected series in {_PROJECTION}" if self.scenarios else ""
        page.paragraph(f"Every year, sex and age group is in average.csv{also}.", quiet=True)
        return page

    @cached_property
    def _curves(self) -> bytes | None:
        shown = _opening_figures(self, areas(self)[0])[:_MOST_PANELS]
        return _figure(self, [(title, rows, self.units[rows["measure"].iloc[0]]) for title, _, rows in shown])


def write_average(found: Average, folder: Path) -> None:
    weights = pd.DataFrame({FIT: list(found.weights), "method": found.method, "weight": list(found.weights.values())})
    contents: dict[str, str | bytes] = {REPORT: found.page().html(), "average.csv": frame_text(found.estimates)}
    contents["average-weights.csv"] = frame_text(doubt.marked_table(weights, found.caution))
    if found.projection is not None:
        contents[_PROJECTION] = frame_text(found.projection)
    if found._curves:
        contents[_FIGURE] = found._curves
    write_analysis(folder, contents, at_times=[_PROJECTION, _FIGURE])


def how_to_read(found: Average) -> str:
    return f"{_METHODS[found.method]} {_HOW_TO_READ}"


def areas(found: Average) -> list[str]:
    """The total, if there is one, and then the regions."""
    projected = [] if found.projection is None else found.projection["region"]
    return list(dict.fromkeys([*projected, *found.estimates["region"]]))


def tables(found: Average, region: str) -> list[tuple[str, wording.Table]]:
    """One area's estimates and then its outcomes in each scenario, each after a line that says what they are."""
    header, opening = ["", "Average", *found.weights], _opening_figures(found, region)
    rows = [header, ["Weight", "", *(f"{x:.2f}" for x in found.weights.values())]]
    for title, year, own in opening:
        rows.append([title, *_cells(found, own[own["year"] == year], found.units[own["measure"].iloc[0]])])
    parts: list[tuple[str, wording.Table]] = [(f"{region}, in {opening[0][1]}:" if opening else f"{region}:", rows)]
    for scenario, description in found.scenarios.items():
        rows = [header]
        for headline in found.headlines[scenario]:
            own, quantity = _series(found, region, scenario, headline.quantity), found.quantities[headline.quantity]
            rows.append(
                [headline_label(headline, quantity), *_cells(found, own[own["year"] == headline.year], quantity.unit)]
            )
        parts.append((f"{scenario}: {wording.sentence(description)}", rows))
    return parts


def _cells(found: Average, rows: Table, unit: str) -> list[str]:
    given = {row.fit: wording.interval(row.mean, row.lower, row.upper, unit) for row in rows.itertuples()}
    return [given.get(name, "n/a") for name in (AVERAGE, *found.weights)]


def _opening_figures(found: Average, region: str) -> list[tuple[str, int, Table]]:
    """The figures that a fit's own report opens with: the title of each, its year, and its rows for all years."""
    rows: Any = found.estimates[found.estimates["region"] == region]
    opening = []
    for x in yearly.headline(rows[rows[FIT] == AVERAGE]):
        own = rows[(rows["measure"] == x["measure"]) & (rows["sex"] == x["sex"])]
        limits = zip(own["age_min"], own["age_max"], strict=True)
        ages = [Stratum("", first, None if pd.isna(last) else int(last), 0.0).ages for first, last in limits]
        who = f"ages {x['ages']}" if x["sex"] == "both" else wording.people(x["sex"], x["ages"])
        opening.append((f"{title_of(x['measure'])}, {who}", x["year"], own[[each == x["ages"] for each in ages]]))
    return opening


def _series(found: Average, region: str, scenario: str, quantity: str) -> Table:
    """The rows of a quantity of impact, or else of its course under the policy."""
    rows: Any = found.projection
    rows = rows[(rows["region"] == region) & (rows["scenario"] == scenario) & (rows["quantity"] == quantity)]
    return rows[rows["arm"] == ("impact" if (rows["arm"] == "impact").any() else "policy")]


def _of_a_scenario(found: Average, scenario: str) -> bytes | None:
    names = dict.fromkeys(x.quantity for x in found.headlines[scenario] if found.quantities[x.quantity].panel)
    shown = [(found.quantities[name], _series(found, areas(found)[0], scenario, name)) for name in names]
    return _figure(found, [(x.panel or "", rows, x.unit) for x, rows in shown if len(rows)][:_MOST_PANELS])


def _figure(found: Average, series: Sequence[tuple[str, Table, str]]) -> bytes | None:
    """A panel for each title, with its rows and its unit."""
    if not series:
        return None
    with drawing():
        figure, all_axes = panels(len(series), _MOST_PANELS, (3.4, 2.8))
        for axes, (title, rows, unit) in zip(all_axes, series, strict=True):
            own = rows[rows[FIT] == AVERAGE]
            axes.fill_between(own["year"], own["lower"], own["upper"], color=GREY, alpha=0.3, linewidth=0)
            axes.plot(own["year"], own["mean"], color="black", linewidth=2, label="Average")
            for (name, weight), colour in zip(found.weights.items(), itertools.cycle(COLOURS[:-1])):
                own = rows[rows[FIT] == name]
                axes.plot(own["year"], own["mean"], color=colour, linewidth=1, label=literal(f"{name} ({weight:.2f})"))
            over_time(axes, title, percent=unit == "proportion")
            doubt.mark_figure(axes, found.caution and "do not use this average: see the cautions in its report")
        _add_legend(figure)
        return png(figure)


def _add_legend(figure: Figure) -> None:
    figure.legend(*figure.axes[0].get_legend_handles_labels(), loc="outside upper right", ncols=len(figure.axes))
