"""Two rounds' estimates side by side: the result, its tables and its page."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd
from matplotlib.figure import Figure

from hivjax import wording
from hivjax.analyses import doubt
from hivjax.folders import write_analysis
from hivjax.indicators import INDICATORS
from hivjax.inputs.reading.notes import counted, listed, spans
from hivjax.pages.document import Document, Flag, Reported, drawing
from hivjax.pages.figures import BLUE, ORANGE, over_time, panels
from hivjax.results.yearly import Table
from hivjax.spreadsheet import frame_text
from hivjax.studies.outputs import title_of, unit_of
from hivjax.surveillance import widest

REPORT = "rounds.html"
KEYS = ("region", "measure", "sex", "age_min", "age_max", "year")
HOW_TO_READ = (
    "Figures are means, with 95% intervals. A star marks a later mean that is outside the earlier interval. A change "
    "has no interval of its own, since the two fits share most of their data. One that is under a twentieth of the "
    "interval's width may be only the chance of the draws."
)
_ONLY_IN_THE_CSV = ("population", "on_art", "fraction_on_art")
_DRAWN = ("prevalence", "incidence", "infections", "hiv_deaths", "plhiv", "art_coverage")


@dataclass(frozen=True, repr=False)
class Rounds(Reported):
    """Two fits of one place side by side, as made by `compare_rounds`."""

    titles: tuple[str, str]
    table: pd.DataFrame
    """A row for each estimate that both have: its `earlier_` and `later_` figures, and the `change` in its mean."""
    data_changes: pd.DataFrame
    """Each row of the fitted data that was added, removed or changed."""
    differences: pd.DataFrame
    """What else differs: the inputs, the priors, the model and the edits. `region` is blank if it holds in all."""
    log_bayes_factor: tuple[float, float] | None
    """That of the later fit over the earlier, with its Monte Carlo error. It is None unless their data are the same."""
    notes: list[str]
    converged: bool
    caution: str

    @property
    def title(self) -> str:
        return f"{self.titles[1]}, against {self.titles[0] if len(set(self.titles)) > 1 else 'the earlier fit'}"

    def __repr__(self) -> str:
        return f"<Rounds: {self.title}>"

    def brief(self) -> Document:
        page = Document()
        page.cautions(self.notes, fatal=not self.converged)
        page.table(moves_table(self, self.table["region"].iloc[0]))
        return page

    def page(self) -> Document:
        page = Document("This round against the last", self.title)
        page.cautions(self.notes, fatal=not self.converged)
        first, *others = dict.fromkeys(self.table["region"])
        page.heading("How the estimates moved")
        page.table(moves_table(self, first))
        page.paragraph(HOW_TO_READ, quiet=True)
        caption = "Lines are medians and bands are 95% intervals. A dotted line is after that round's data."
        with drawing():
            page.figure(_figure(self, first), first, caption)
            page.heading("What differs in the data")
            page.paragraph(of_the_data(self))
            if len(self.data_changes):
                page.table(data_table(self))
                header = ["Region", "Change", "Source", "Site", "People", "Date", "Earlier", "Later"]
                rows = ([*x[:5], f"{x[5]:g}", *x[6:]] for x in self.data_changes.itertuples(index=False))
                page.table([header, *rows], folded="Each row")
            page.heading("What else differs")
            if len(self.differences):
                page.table(
                    [["In", "Region", "Difference"], *([a, b or "All", c] for a, b, c in self.differences.values)]
                )
            else:
                page.paragraph("The inputs, the priors and the model are the same.")
            for region in others:
                page.heading(region)
                page.table(moves_table(self, region))
                page.figure(_figure(self, region), region, caption)
        return page


def of_the_data(found: Rounds) -> str:
    if found.log_bayes_factor:
        factor = "{:.2f} ± {:.2f}".format(*found.log_bayes_factor)
        return f"The data are the same. The log Bayes factor of the later fit over the earlier is {factor}."
    if len(found.data_changes):
        return "The two fits have different data, so there is no Bayes factor between them."
    return "No row differs among the areas that both fits have. These two fits have no Bayes factor between them."


def data_table(found: Rounds) -> wording.Table:
    rows = [["Region", "Source", "Change", "Rows", "Years", "Sites"]]
    for (region, source, change), x in found.data_changes.groupby(["region", "source", "change"], sort=False):  # pyright: ignore[reportGeneralTypeIssues]
        sites = set(x["site"]) - {""}
        named = listed(sorted(sites)) if len(sites) <= 2 else counted(len(sites), "site")
        rows.append([region, source, change, str(len(x)), spans(x["date"]), named])
    return rows


def _usual(found: Rounds, region: str) -> dict[str, Table]:
    """The rows of each measure, for both sexes at its usual ages; or else for the widest group that there is."""
    rows: Table = found.table[found.table["region"] == region]
    chosen = {}
    for name, x in rows.groupby("measure", sort=False):
        ages = [None if pd.isna(age) else int(age) for age in x["age_max"]]
        groups: list[Any] = list(zip(x["sex"], x["age_min"], ages, strict=True))
        usual: list[Any] = [("both", 15, 49), ("both", 15, None)][:: 1 if name in ("prevalence", "incidence") else -1]
        who: Any = next(who for who in (*usual, *widest(groups)) if who in groups)
        chosen[name] = x[[each == who for each in groups]].assign(people=_people(*who))
    return chosen


def _people(sex: str, first: int, last: int | None) -> str:
    ages = f"{first}+" if last is None else f"{first}-{last}"
    return ages if sex == "both" else wording.people(sex, ages)


def moves_table(found: Rounds, region: str) -> wording.Table:
    """The headline figures in each round's last year with data, so far as both rounds have that year."""
    usual, rows = _usual(found, region), [[region, "Year", "Earlier", "Later", "Change"]]
    usual = {name: x for name, x in usual.items() if name not in _ONLY_IN_THE_CSV} or usual
    every: Table = pd.concat(usual.values())
    years = {every[~every[f"{side}_after_data"]]["year"].max() for side in ("earlier", "later")}
    for year in sorted(year for year in years if pd.notna(year)):
        for name, x in ((name, x) for name, each in usual.items() for x in each[each["year"] == year].itertuples()):
            unit = unit_of(name)
            if unit == "proportion":
                places = wording.decimals(50 * (x.later_upper - x.later_lower))
                change = f"{round(100 * x.change, places) + 0:+.{places}f} points"
            else:
                is_relative = x.earlier_mean > 0 and name not in INDICATORS
                change = f"{x.change / x.earlier_mean:+.1%}" if is_relative else f"{round(x.change, 3) + 0:+.3f}"
            is_outside = (
                abs(x.change) > 1e-9 * abs(x.later_mean) and not x.earlier_lower <= x.later_mean <= x.earlier_upper
            )
            earlier = wording.interval(x.earlier_mean, x.earlier_lower, x.earlier_upper, unit)
            later = wording.interval(x.later_mean, x.later_lower, x.later_upper, unit)
            label = f"{title_of(name)}, {x.people}"
            rows.append([label, str(x.year), earlier, later, Flag(f"{change} *") if is_outside else change])
    return rows


def _figure(found: Rounds, region: str) -> Figure:
    usual = _usual(found, region)
    names = [name for name in _DRAWN if name in usual] or list(usual)[: len(_DRAWN)]
    figure, all_axes = panels(len(names), 3, (3.4, 2.6))
    for axes, name in zip(all_axes, names, strict=True):
        x = usual[name]
        for side, colour in (("earlier", ORANGE), ("later", BLUE)):
            axes.fill_between(x["year"], x[f"{side}_lower"], x[f"{side}_upper"], color=colour, alpha=0.2, linewidth=0)
            axes.plot(x["year"], x[f"{side}_median"], ":", color=colour)
            known = x[~x[f"{side}_after_data"]]
            axes.plot(known["year"], known[f"{side}_median"], color=colour, label=f"{side.capitalize()} round")
        over_time(axes, f"{title_of(name)}, {x['people'].iloc[0]}", unit_of(name) == "proportion")
        doubt.mark_figure(axes, found.caution)
    figure.legend(*all_axes[0].get_legend_handles_labels(), loc="outside upper right", ncols=2)
    return figure


def write_rounds(found: Rounds, folder: Path) -> None:
    tables = {"rounds": found.table, "rounds-data": found.data_changes, "rounds-differences": found.differences}
    write_analysis(
        folder, {REPORT: found.page().html(), **{f"{name}.csv": frame_text(x) for name, x in tables.items()}}
    )
