"""A projection's draws, and its page and files."""

import functools
import itertools
import json
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from hivjax import wording
from hivjax.analyses import cost_effectiveness, doubt, split
from hivjax.analyses.cost_effectiveness import Frontier
from hivjax.analyses.decision import Decision, Worth
from hivjax.analyses.projector import ARMS
from hivjax.analyses.regional import REGION
from hivjax.analyses.split import Parts, group_of
from hivjax.errors import InputError, known
from hivjax.files import netcdf
from hivjax.folders import write_analysis
from hivjax.pages.document import Document, Reported, drawing
from hivjax.pages.figures import BLUE, COLOURS, GREY, band, over_time, panels
from hivjax.policy import costs, economics
from hivjax.policy.scenario import Headline, Quantity
from hivjax.spreadsheet import frame_text

REPORT = "projection.html"
REGIONS = "regions"  # the group of `Projection.data` that holds them
_MOST_PANELS = 24  # regions in the figure of a scenario
_CHIEF = {
    "infections_averted": "Infections averted",
    "deaths_averted": "HIV deaths averted",
    economics.COST: "Added cost, millions",
}


def headline_label(headline: Headline, quantity: Quantity) -> str:
    return f"{quantity.meaning}, {headline.year:g}"


@dataclass(frozen=True, repr=False)
class Projection(Reported):
    """The course of the epidemic under each scenario and its counterfactual, as made by `project`."""

    data: xr.DataTree
    """Groups `policy`, `counterfactual` and `impact`. Each variable is by scenario, draw and year.

    With costs, the group `uncertain` has each draw's parameters and prices. If the projection is split, the groups
    `split_policy`, `split_counterfactual` and `split_impact` have the parts, with their dimensions before the year.
    With several regions these are of the total, and the group `regions` has them all again, by `region`.
    """

    @property
    def about(self) -> dict[str, Any]:
        """The fit, each scenario's settings and headlines, and what the quantities mean."""
        return json.loads(self.data.attrs["projection"])

    @property
    def caution(self) -> str:
        """Why the draws are not those of a converged posterior; or "", if they are."""
        about = self.about
        return about.get(doubt.CAUTION, "" if about["converged"] else wording.NOT_CONVERGED)

    @property
    def quantities(self) -> dict[str, Quantity]:
        return {name: Quantity(**fields) for name, fields in self.about["quantities"].items()}

    @property
    def by(self) -> list[str]:
        """The dimensions by which the projection is split, if any."""
        return self.about.get("split", {}).get("by", [])

    @functools.cached_property
    def regions(self) -> dict[str, "Projection"]:
        """Each region's own projection, by name, if this is the total of several. Their draws are paired."""
        found = {}
        for name, about in self.about.get(REGIONS, {}).items():
            groups = {
                key: x.to_dataset().sel({REGION: name}, drop=True) for key, x in self.data[REGIONS].children.items()
            }
            if "uncertain" in groups:
                groups["uncertain"] = groups["uncertain"].dropna("parameter", how="all")
            data = xr.DataTree.from_dict(groups)
            data.attrs["projection"] = json.dumps(about)
            found[name] = Projection(data)
        return found

    def draws(
        self, scenario: str, quantity: str, arm: str | None = None, *, split: bool = False, region: str | None = None
    ) -> xr.DataArray:
        """The draws of one quantity in one scenario, by draw and year.

        Args:
            scenario: The scenario's name.
            quantity: The quantity's name, as in `quantities`.
            arm: "policy", "counterfactual" or "impact". The default is the impact if the quantity is one of its own,
                and otherwise the policy.
            split: Whether to give each part, along the dimensions `by` which the projection is split.
            region: One of `regions`. The default is their total.
        """
        if region is not None:
            return of_region(self, region).draws(scenario, quantity, arm, split=split)
        if split:
            return parts_of(self, scenario).draws(quantity, arm)
        arm = arm or ("impact" if quantity in self.data["impact"] else "policy")
        series = self.data[known(arm, ARMS, "arm")].to_dataset()
        found = series[known(quantity, map(str, series.data_vars), "quantity")]
        return found.sel(scenario=known(scenario, self.about["scenarios"], "scenario")).dropna("year", how="all")

    def table(self, *, split: bool = False) -> Any:
        """A tidy pandas table: the mean, median and central 95% of every series, and any `caution`.

        It has no row for a cost per effect where some draw gains nothing, since such ratios cannot be averaged. Nor
        has it one for a ratio whose denominator is zero. With several regions, the first column is `region`, and the
        total comes first.

        Args:
            split: Whether to give each part, with a column for each dimension `by` which the projection is split.
        """
        if not self.regions:
            return self._own_table(split)
        tables = {name: each._own_table(split) for name, each in _total_and_regions(self).items()}
        return pd.concat(tables, names=[REGION]).reset_index(level=REGION).reset_index(drop=True)

    def _own_table(self, split: bool) -> Any:
        parts, by = {}, _required_split(self) if split else []
        for arm in ARMS:
            series = self.data[group_of(arm) if split else arm].to_dataset()
            if not series.data_vars:  # a model without infections or deaths has no impact to count
                continue
            for ratio in economics.RATIOS.keys() & series.keys():
                starts = xr.DataArray([each["start"] for each in self.about["scenarios"].values()], dims="scenario")
                gains = series[economics.RATIOS[ratio]] > economics.NO_EFFECT
                series[ratio] = series[ratio].where(gains | (series["year"] <= starts))
            draws = series.to_dataarray("quantity")
            lower, median, upper = np.quantile(draws, [0.025, 0.5, 0.975], axis=draws.get_axis_num("draw"))
            mean = draws.mean("draw", skipna=False)
            columns = {"mean": mean, "median": median, "lower": lower, "upper": upper}
            parts[arm] = xr.Dataset({name: (mean.dims, np.asarray(x)) for name, x in columns.items()}, mean.coords)
        joined = xr.concat(list(parts.values()), xr.Variable("arm", list(parts)), join="outer")
        table = joined.to_dataframe(["scenario", "arm", "quantity", *by, "year"]).dropna().reset_index()
        return doubt.marked_table(table, self.caution)

    def net_benefit(
        self, willingness_to_pay: float | None = None, per: str | None = None, *, region: str | None = None
    ) -> Any:
        """A pandas table of each scenario's net benefit, in millions, and of its chance of being the best.

        Args:
            willingness_to_pay: What one unit of the effect is worth. The default is that of the scenarios' costs.
            per: The effect: "infection", "death" or "qaly". The default is that of the scenarios' costs.
            region: One of `regions`, for the choice in that region alone. The default is one choice for them all.
        """
        frontier = frontier_per(of_region(self, region), per)
        rows = cost_effectiveness.benefit_rows(frontier.decision, _willingness(frontier, willingness_to_pay))
        table = pd.DataFrame(rows, columns=list(cost_effectiveness.BENEFIT_COLUMNS)).set_index("scenario")
        return doubt.marked_table(table, self.caution) if self.caution else table

    def value_of_information(
        self, willingness_to_pay: float | None = None, per: str | None = None, *, region: str | None = None
    ) -> Any:
        """A pandas table of what it is worth, in millions, to know `everything` (EVPI) or one parameter (EVPPI).

        Args:
            willingness_to_pay: What one unit of the effect is worth. The default is that of the scenarios' costs.
            per: The effect: "infection", "death" or "qaly". The default is that of the scenarios' costs.
            region: One of `regions`, for the choice in that region alone. The default is one choice for them all.
        """
        frontier = frontier_per(of_region(self, region), per)
        found = frontier.information(_willingness(frontier, willingness_to_pay))
        table = pd.DataFrame.from_dict(found, orient="index", columns=list(Worth._fields)).rename_axis("parameter")
        return doubt.marked_table(table, self.caution) if self.caution else table

    def __repr__(self) -> str:
        caution = f" ({self.caution})" if self.caution else ""
        return f"<Projection of '{self.about['title']}': {', '.join(self.about['scenarios'])}{caution}>"

    def brief(self) -> Document:
        page, scenarios = Document(), self.about["scenarios"]
        page.cautions(self.about["notes"], fatal=not self.about["converged"])
        for name, scenario in scenarios.items():
            described = f"{name}: {wording.sentence(scenario['description'])}"
            if len(scenarios) == 1:
                page.paragraph(described)
            page.table(headline_table(self, name), folded=described if len(scenarios) > 1 else "")
            if self.regions:
                page.table(region_table(self, name), folded=f"{name}, by region")
        for frontier in (each for each in frontiers(self) if each.willingness_to_pay is not None):
            page.paragraph(cost_effectiveness.choice_in_words(frontier, _willingness(frontier, None)))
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
            "Each of the fit's draws is run with the policy and without it, and the impact is the difference within "
            "that draw. The intervals hold the uncertainty in the fitted parameters, and in any price that has a "
            "range, but not that in the model's structure or fixed rates."
        )
        if self.regions:
            page.paragraph(
                f"Unless a region is named, a figure is for all {len(self.regions)} together ({about['whole']}). Their "
                "people and money are added within each draw, and shares and rates are worked out from those sums."
            )
        with drawing():
            if found:
                cost_effectiveness.add_to(page, found)
            if choices := choice_table(self):
                page.heading("What to choose in each region")
                page.table(choices)
            for name, scenario in about["scenarios"].items():
                page.heading(name)
                page.paragraph(wording.sentence(scenario["description"]))
                page.table(headline_table(self, name))
                caption = "Medians and 95% intervals. The dotted line marks the start of the policy."
                page.figure(_figure(self, name), "The course of the epidemic", caption)
                if self.by:
                    parts_of(self, name).add_to(page)
                if self.regions:
                    _add_regions(page, self, name)
        page.caveats(about["caveats"])
        files = ", ".join(dict.fromkeys(f"{x['file']} ({x['sha256'][:12]})" for x in about["inputs"].values()))
        page.paragraph(f"From the fit of {files}, with seed {about['settings']['seed']}.", quiet=True)
        also = " Costs are compared in frontier.csv, acceptability.csv and information.csv." if found else ""
        also += f" The parts by {' and '.join(self.by)} are in {split.CSV}." if self.by else ""
        page.paragraph(f"Every series is in projection.csv, and every draw in projection.nc.{also}", quiet=True)
        return page


def with_regions(total: Projection, whole: str, regions: Mapping[str, Projection]) -> Projection:
    """The projection of a total, which is named `whole`, with those of its regions within it."""
    data, names = total.data.copy(), xr.Variable(REGION, list(regions))
    for group in total.data.children:
        each = [region.data[group].to_dataset() for region in regions.values()]
        data[f"{REGIONS}/{group}"] = xr.concat(each, names, data_vars="all", join="outer")
    abouts = {name: region.about for name, region in regions.items()}
    data.attrs["projection"] = json.dumps(total.about | {"whole": whole, REGIONS: abouts})
    return Projection(data)


def of_region(projection: Projection, region: str | None) -> Projection:
    """One region's projection; or the projection itself, for no region or for the name of its total."""
    if region is None:
        return projection
    if not projection.regions:
        raise InputError("This projection is of one region, so leave out region.")
    each = _total_and_regions(projection)
    return each[known(region, each, REGION)]


def _total_and_regions(projection: Projection) -> dict[str, Projection]:
    return {projection.about["whole"]: projection, **projection.regions}


def write_projection(projection: Projection, folder: Path) -> None:
    contents = {"projection.nc": netcdf(projection.data), "projection.csv": frame_text(projection.table())}
    each = _total_and_regions(projection) if projection.regions else {"": projection}
    found = [frontier._replace(region=name) for name, own in each.items() for frontier in frontiers(own)]
    contents |= {REPORT: projection.page().html()} | cost_effectiveness.files(found)
    contents |= {split.CSV: frame_text(projection.table(split=True))} if projection.by else {}
    write_analysis(folder, contents, [*cost_effectiveness.FILES, split.CSV])


def _required_split(projection: Projection) -> list[str]:
    if not projection.by:
        raise InputError('This projection is not split. Project it again with a dimension, as in by="sex".')
    return projection.by


def parts_of(projection: Projection, scenario: str) -> Parts:
    by, about = _required_split(projection), projection.about
    own = about["scenarios"][known(scenario, about["scenarios"], "scenario")]
    years = projection.data["policy"].to_dataset().sel(scenario=scenario).dropna("year", how="all")["year"]
    arms = {arm: projection.data[group_of(arm)].to_dataset().sel(scenario=scenario, year=years) for arm in ARMS}
    quantities = {name: Quantity(**fields) for name, fields in about["split"]["quantities"].items()}
    headlines = list(itertools.starmap(Headline, own["headlines"]))
    return Parts(arms, by, quantities, own["start"], headlines, projection.caution)


def headline_table(projection: Projection, scenario: str) -> wording.Table:
    rows = [["Outcome", "Mean (95% interval)"]]
    for headline in itertools.starmap(Headline, projection.about["scenarios"][scenario]["headlines"]):
        quantity = projection.quantities[headline.quantity]
        draws = projection.draws(scenario, headline.quantity).reindex(year=[headline.year]).to_numpy()[:, 0]
        figures = wording.interval(draws.mean(), *np.quantile(draws, [0.025, 0.975]), unit=quantity.unit)
        if effect := economics.RATIOS.get(headline.quantity):
            gained = projection.draws(scenario, effect).sel(year=headline.year).to_numpy() > economics.NO_EFFECT
            figures = figures if gained.all() else f"n/a: no gain in {100 * (1 - gained.mean()):.3g}% of draws"
        rows.append([headline_label(headline, quantity), figures])
    return rows


def region_table(projection: Projection, scenario: str, *, in_full: bool = False) -> wording.Table:
    """Each region's headlines for the last year: the chief ones side by side, or all of them `in_full`."""
    figures = {name: {row[0]: row[1] for row in headline_table(x, scenario)} for name, x in projection.regions.items()}
    first = next(iter(projection.regions.values()))
    headlines = list(itertools.starmap(Headline, first.about["scenarios"][scenario]["headlines"]))
    end = max((headline.year for headline in headlines), default=None)
    labels = {x.quantity: headline_label(x, first.quantities[x.quantity]) for x in headlines if x.year == end}
    if not in_full:
        chief = {labels[key]: x for key, x in _CHIEF.items() if key in labels} or {x: x for x in [*labels.values()][:2]}
        rows = [[name, *(own.get(label, "n/a") for label in chief)] for name, own in figures.items()]
        return [["Region", *chief.values()], *rows]
    rows = [["Outcome", "Region", "Mean (95% interval)"]]
    for label in labels.values():
        for number, (name, own) in enumerate(figures.items()):
            rows.append(["" if number else label, name, own.get(label, "n/a")])
    return rows


def choice_table(projection: Projection) -> wording.Table:
    """The best scenario for each region by itself; or no rows, without regions or a willingness to pay."""
    rows = []
    for name, region in projection.regions.items():
        for frontier in frontiers(region):
            if (amount := frontier.willingness_to_pay) is not None:
                best = frontier.decision.net_benefits(amount).mean(axis=1).argmax()
                label = f"{name} (group {frontier.group})" if frontier.group > 1 else name
                rows.append([label, *cost_effectiveness.benefit_table(frontier, amount)[1 + best]])
    return [["Region", "Best scenario", "Net benefit, millions", "Draws in which it is best"], *rows] if rows else []


def _add_regions(page: Document, projection: Projection, scenario: str) -> None:
    page.table(region_table(projection, scenario))
    page.table(region_table(projection, scenario, in_full=True), folded="Every outcome by region")
    shown = dict(list(projection.regions.items())[:_MOST_PANELS])
    quantities = next(iter(shown.values())).quantities
    name = next(x for x in ("incidence", "annual_incidence", "infections", *quantities) if x in quantities)
    figure, all_axes = panels(len(shown), 3, (3.4, 2.4))
    for axes, (title, region) in zip(all_axes, shown.items(), strict=True):
        draw_series(axes, region, scenario, [name], title)
    all_axes[0].legend()
    others = " The other regions are in projection.csv." if len(shown) < len(projection.regions) else ""
    page.figure(figure, "Each region", f"{quantities[name].meaning}, by region: medians and 95% intervals.{others}")


def frontiers(projection: Projection) -> list[Frontier]:
    """The cost-effectiveness frontiers at the end of the horizon; none if the model counts no costs.

    Scenarios compete only if their counterfactuals are the same: the same dates, discounting and prices.
    """
    if economics.COST not in projection.data["impact"]:
        return []

    def at_end(scenario: str, quantity: str, arm: str | None = None) -> np.ndarray:
        return projection.draws(scenario, quantity, arm).to_numpy()[:, -1]

    groups: dict[tuple, list[str]] = {}
    scenarios = projection.about["scenarios"]
    for name, scenario in scenarios.items():
        end = float(projection.draws(name, economics.COST)["year"][-1])
        without = (at_end(name, x, "counterfactual").mean() for x in ("discounted_cost", "discounted_infections"))
        groups.setdefault((scenario["start"], end, *(f"{x:.9g}" for x in without)), []).append(name)

    uncertain, found, caution = {}, [], projection.caution
    if "uncertain" in projection.data:
        values = projection.data["uncertain"]["value"]
        uncertain = dict(zip(map(str, values["parameter"].to_numpy()), values.to_numpy(), strict=True))
    for number, ((start, end, *_), names) in enumerate(groups.items(), start=1):
        added, first = np.array([at_end(name, economics.COST) for name in names]), scenarios[names[0]]
        for per, (effect, _, unit) in economics.EFFECTS.items():
            if effect not in projection.data["impact"]:
                continue
            gained = np.array([at_end(name, effect) for name in names])
            title = f"Frontier of cost per {unit}, {start:g} to {end:g}"
            if len(groups) > 1:
                title += f" (group {number})"
            labels = projection.quantities[effect].meaning, projection.quantities[economics.COST].meaning
            amount = first["settings"][costs.setting(costs.WILLINGNESS)] if first.get("per") == per else None
            standings, decision = economics.appraise(names, added, gained), Decision.among(names, added, gained)
            found.append(
                Frontier(title, number, per, effect, unit, standings, decision, labels, uncertain, amount, caution)
            )
    return found


def frontier_per(projection: Projection, per: str | None) -> Frontier:
    """The frontier for the effect `per`, of a projection whose scenarios all compete in one group.

    Without `per`, it is for the effect that the scenarios would pay for, or else for infections.
    """
    found = frontiers(projection)
    if not found:
        raise InputError("This projection has no costs. Give its scenarios a table [costs], and project them again.")
    if found[-1].group > 1:
        raise InputError("These scenarios differ in their dates, discounting or prices. Project each group by itself.")
    by_effect = {each.per: each for each in found}
    paid_for = next((each.per for each in found if each.willingness_to_pay is not None), "infection")
    return by_effect[known(per or paid_for, by_effect, "effect")]


def _willingness(frontier: Frontier, given: float | None) -> float:
    amount = frontier.willingness_to_pay if given is None else given
    if amount is None or not 0 <= amount < math.inf:
        raise InputError(f"Give willingness_to_pay: what each {frontier.words} is worth, which is 0 or more.")
    return amount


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
    doubt.mark_figure(axes, projection.caution)
    over_time(axes, title, percent=projection.quantities[names[0]].unit == "proportion")
