"""A projection's draws, and its page and files."""

import itertools
import json
import math
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import StrMethodFormatter

from hivjax import wording
from hivjax.errors import known
from hivjax.files import netcdf, write_files
from hivjax.models import economics
from hivjax.models.policy import Headline, Quantity
from hivjax.pages.document import Document, Reported, drawing
from hivjax.pages.figures import BLUE, COLOURS, GREY, band, literal, over_time, panels
from hivjax.spreadsheet import csv_text

REPORT = "projection.html"
ARMS = ("policy", "counterfactual", "impact")
_EFFECTS = {"discounted_infections_averted": "infection averted", "qalys_gained": "QALY gained"}


def headline_label(headline: Headline, quantity: Quantity) -> str:
    return f"{quantity.meaning}, {headline.year:g}"


@dataclass(frozen=True, repr=False)
class Projection(Reported):
    """Made by `project`."""

    data: xr.DataTree
    """Groups `policy`, `counterfactual` and `impact`. Each variable is by scenario, draw and year."""

    @property
    def about(self) -> dict[str, Any]:
        """The fit, each scenario's settings and headlines, and what the quantities mean."""
        return json.loads(self.data.attrs["projection"])

    @property
    def quantities(self) -> dict[str, Quantity]:
        return {name: Quantity(**fields) for name, fields in self.about["quantities"].items()}

    def draws(self, scenario: str, quantity: str, arm: str | None = None) -> xr.DataArray:
        """By draw and year: a quantity under the policy, or of its impact, or else of the `arm` named."""
        arm = arm or ("impact" if quantity in self.data["impact"] else "policy")
        series = self.data[known(arm, ARMS, "arm")].to_dataset()
        found = series[known(quantity, map(str, series.data_vars), "quantity")]
        return found.sel(scenario=known(scenario, self.about["scenarios"], "scenario")).dropna("year", how="all")

    def table(self) -> Any:
        """A tidy pandas table: the mean, median and central 95% of every series."""
        parts = {}
        for arm in ARMS:
            draws = self.data[arm].to_dataset().to_dataarray("quantity")
            lower, median, upper = np.quantile(draws, [0.025, 0.5, 0.975], axis=draws.get_axis_num("draw"))
            mean = draws.mean("draw", skipna=False)
            columns = {"mean": mean, "median": median, "lower": lower, "upper": upper}
            parts[arm] = xr.Dataset({name: (mean.dims, np.asarray(x)) for name, x in columns.items()}, mean.coords)
        joined = xr.concat(list(parts.values()), xr.Variable("arm", list(parts)), join="outer")
        return joined.to_dataframe(["scenario", "arm", "quantity", "year"]).dropna().reset_index()

    def __repr__(self) -> str:
        return f"<Projection of '{self.about['title']}': {', '.join(self.about['scenarios'])}>"

    def brief(self) -> Document:
        page, scenarios = Document(), self.about["scenarios"]
        page.cautions(self.about["notes"], fatal=not self.about["converged"])
        for name, scenario in scenarios.items():
            described = f"{name}: {wording.sentence(scenario['description'])}"
            if len(scenarios) == 1:
                page.paragraph(described)
            page.table(headline_table(self, name), folded=described * (len(scenarios) > 1))
        page.caveats(self.about["caveats"], folded=True)
        return page

    def page(self) -> Document:
        about, found = self.about, frontiers(self)
        draws = self.data["policy"].sizes["draw"]
        page = Document(
            f"{about['title']}: projections", f"Model {about['model']}, variant {about['variant']}, {draws:,} draws"
        )
        page.cautions(about["notes"], fatal=not about["converged"])
        page.paragraph(
            "Each posterior draw is run with the policy and without it, and the impact is the difference within that "
            "draw. The intervals hold the uncertainty in the fitted parameters, not that in the model's structure or "
            "fixed rates."
        )
        with drawing():
            if found:
                _cost_effectiveness(page, self, found)
            for name, scenario in about["scenarios"].items():
                page.heading(name)
                page.paragraph(wording.sentence(scenario["description"]))
                page.table(headline_table(self, name))
                caption = "Medians and 95% credible intervals. The dotted line marks the start of the policy."
                page.figure(_figure(self, name), "The course of the epidemic", caption)
        page.caveats(about["caveats"])
        files = ", ".join(f"{file['file']} ({file['sha256'][:12]})" for file in about["inputs"].values())
        page.paragraph(f"From the fit of {files}, with seed {about['settings']['seed']}.", quiet=True)
        also = " The frontiers are in frontier.csv." if found else ""
        page.paragraph(f"Every series is in projection.csv, and every draw in projection.nc.{also}", quiet=True)
        return page


class Frontier(NamedTuple):
    """Of scenarios that share one counterfactual, by one effect."""

    title: str
    group: int
    effect: str
    standings: list[economics.Standing]


def write_projection(projection: Projection, folder: Path) -> None:
    table, found = projection.table(), frontiers(projection)
    contents = {
        "projection.nc": netcdf(projection.data),
        "projection.csv": csv_text(list(table.columns), table.itertuples(index=False)),
        REPORT: projection.page().html(),
    }
    write_files(folder, contents | ({"frontier.csv": _frontier_csv(found)} if found else {}))


def headline_table(projection: Projection, scenario: str) -> wording.Table:
    rows = [["Outcome", "Mean (95% interval)"]]
    for headline in itertools.starmap(Headline, projection.about["scenarios"][scenario]["headlines"]):
        quantity = projection.quantities[headline.quantity]
        draws = projection.draws(scenario, headline.quantity).sel(year=headline.year).to_numpy()
        figures = wording.interval(draws.mean(), *np.quantile(draws, [0.025, 0.975]), unit=quantity.unit)
        if effect := economics.RATIOS.get(headline.quantity):
            gained = projection.draws(scenario, effect).sel(year=headline.year).to_numpy() > economics.NO_EFFECT
            figures = figures if gained.all() else f"n/a: no gain in {100 * (1 - gained.mean()):.3g}% of draws"
        rows.append([headline_label(headline, quantity), figures])
    return rows


def frontiers(projection: Projection) -> list[Frontier]:
    """At the end of the horizon; none if the model counts no costs.

    Scenarios compete only if their counterfactuals are the same: the same dates, discounting and prices.
    """
    if economics.COST not in projection.data["impact"]:
        return []

    def at_end(scenario: str, quantity: str, arm: str | None = None) -> np.ndarray:
        return projection.draws(scenario, quantity, arm).to_numpy()[:, -1]

    groups: dict[tuple, list[str]] = {}
    for name, scenario in projection.about["scenarios"].items():
        end = float(projection.draws(name, economics.COST)["year"][-1])
        without = (at_end(name, x, "counterfactual").mean() for x in ("discounted_cost", "discounted_qalys"))
        groups.setdefault((scenario["start"], end, *(f"{x:.9g}" for x in without)), []).append(name)

    found = []
    for number, ((start, end, *_), names) in enumerate(groups.items(), start=1):
        costs = np.array([at_end(name, economics.COST) for name in names])
        for effect, unit in _EFFECTS.items():
            standings = economics.appraise(names, costs, np.array([at_end(name, effect) for name in names]))
            title = f"Frontier of cost per {unit}, {start:g} to {end:g}" + f" (group {number})" * (len(groups) > 1)
            found.append(Frontier(title, number, effect, standings))
    return found


def frontier_table(frontier: Frontier) -> wording.Table:
    """Brief enough for a terminal."""
    rows = [["Scenario", f"Added cost per {_EFFECTS[frontier.effect]}", "On the frontier in"]]
    named = {each.name: each for each in frontier.standings}
    for each in frontier.standings:
        rows.append([each.name, _verdict(each, named.get(each.versus or "")), f"{each.probability:.0%} of draws"])
    return rows


def _verdict(standing: economics.Standing, other: economics.Standing | None) -> str:
    if other and (standing.cost, standing.effect) == (other.cost, other.effect):
        return f"the same as {other.name}"
    if standing.icer is None:
        return "the cheapest" if standing.on_frontier else f"dominated by {standing.versus or 'a mix of two others'}"
    if math.isfinite(standing.icer.upper):
        return wording.interval(*standing.icer, unit="people")
    return f"{standing.icer.mean:,.0f} (no upper limit: some draws gain nothing)"


def _frontier_csv(found: Sequence[Frontier]) -> str:
    estimates = [f"{x}_{field}" for x in (economics.COST, "effect", "icer") for field in economics.Estimate._fields]
    header = ["group", "effect", "scenario", "on_frontier", "probability_on_frontier", "versus", *estimates]
    rows = []
    for _, group, effect, standings in found:
        for each in standings:
            place = (each.name, int(each.on_frontier), each.probability, each.versus)
            rows.append([group, effect, *place, *each.cost, *each.effect, *(each.icer or [None] * 3)])
    return csv_text(header, rows)


def _cost_effectiveness(page: Document, projection: Projection, found: Sequence[Frontier]) -> None:
    page.heading("Cost-effectiveness")
    page.paragraph(
        "The frontier joins the scenarios that are the best buy at some price, judged by their mean costs and effects. "
        "The ratio of each is against the one before it on the frontier: the ratio of the means, with the central 95% "
        "of the ratios within draws. A dominated scenario costs more, and does no more, than another or a mix of two."
    )
    if found[-1].group > 1:
        page.paragraph("Scenarios whose dates, discounting or costs without the policy differ are in separate groups.")
    for frontier in found:
        meanings = [projection.quantities[name].meaning for name in (frontier.effect, economics.COST)]
        figure, (axes,) = panels(1, 1, (8.5, 4.0))
        draw_frontier(axes, frontier.standings, *meanings)
        page.heading(frontier.title)
        page.figure(figure, "Cost against effect", "Means and 95% credible intervals, numbered as in the table.")
        header, *brief = frontier_table(frontier)
        rows = [["", header[0], *meanings, *header[1:]]]
        for number, (each, (name, *rest)) in enumerate(zip(frontier.standings, brief, strict=True), start=1):
            estimates = wording.interval(*each.effect, unit="people"), wording.interval(*each.cost)
            rows.append([str(number), name, *estimates, *rest])
        page.table(rows)


def draw_frontier(
    axes: Axes, standings: Sequence[economics.Standing], effect: str, cost: str, *, named: bool = False
) -> None:
    best = [each for each in standings if each.on_frontier]
    axes.plot([each.effect.mean for each in best], [each.cost.mean for each in best], color=BLUE, label="Frontier")
    for number, each in enumerate(standings, start=1):
        colour, point = BLUE if each.on_frontier else GREY, (each.effect.mean, each.cost.mean)
        axes.hlines(each.cost.mean, each.effect.lower, each.effect.upper, color=colour, linewidth=1)
        axes.vlines(each.effect.mean, each.cost.lower, each.cost.upper, color=colour, linewidth=1)
        axes.plot(*point, "o", color=colour, markersize=4)
        label = literal(each.name) if named else str(number)
        offset, side = ((5, -10), "left") if each.on_frontier else ((-3, 4), "right")  # nothing lies below the frontier
        axes.annotate(label, point, xytext=offset, textcoords="offset points", ha=side, fontsize=8)
    axes.set(xlabel=literal(effect), ylabel=literal(cost))
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_major_formatter(StrMethodFormatter("{x:,.10g}"))
    axes.legend(loc="upper left")


def _figure(projection: Projection, scenario: str) -> Figure:
    by_panel: dict[str, list[str]] = {}
    for name, quantity in projection.quantities.items():
        if quantity.panel:
            by_panel.setdefault(quantity.panel, []).append(name)
    figure, all_axes = panels(len(by_panel), 3, (3.4, 2.7))
    for axes, (title, names) in zip(all_axes, by_panel.items(), strict=True):
        draw_series(axes, projection, scenario, names, title)
    all_axes[0].legend(loc="lower right")
    return figure


def draw_series(axes: Axes, projection: Projection, scenario: str, names: Sequence[str], title: str) -> None:
    start = projection.about["scenarios"][scenario]["start"]
    if len(names) > 1:
        for name, colour in zip(names, itertools.cycle(COLOURS), strict=False):
            draws = projection.draws(scenario, name)
            band(axes, draws["year"], draws, colour, projection.quantities[name].meaning.partition(":")[0])
        axes.legend(fontsize=7, loc="upper right", ncols=2, columnspacing=0.8, handlelength=1)
    elif names[0] in projection.data["impact"]:
        draws = projection.draws(scenario, names[0]).sel(year=slice(start, None))
        band(axes, draws["year"], draws, BLUE)
    else:
        for arm, colour, label in (("counterfactual", GREY, "Without"), ("policy", BLUE, "With the policy")):
            draws = projection.draws(scenario, names[0], arm)
            band(axes, draws["year"], draws, colour, label)
    axes.axvline(start, color="black", linewidth=0.8, linestyle=":")
    over_time(axes, title, percent=projection.quantities[names[0]].unit == "proportion")
