"""The page of a country: its estimates as a whole, by sex and age, and by region beside each one's data."""

import itertools
import math
from collections.abc import Mapping, Sequence
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from hivjax import measures, wording
from hivjax.folders import ESTIMATES, REPORT
from hivjax.inputs.options import DataOptions
from hivjax.inputs.tidy import ledger
from hivjax.inputs.tidy.prevalence_rows import PrevalenceRow, prevalence_rows
from hivjax.pages.document import Document, Flag, Link, drawing
from hivjax.pages.figures import BLUE, COLOURS, SEX_STYLE, literal, over_time, panels, tick_labels
from hivjax.results import prior_years, progress
from hivjax.results.difference import section as difference
from hivjax.results.difference.areas import Area, areas_of
from hivjax.results.nation import sharing
from hivjax.results.nation.figures import DRAWS
from hivjax.results.nation.table import PUBLISHED
from hivjax.results.report import answer, fit
from hivjax.results.result import Result, working_groups
from hivjax.results.write_up import methods, ridges
from hivjax.results.yearly import OURS, Table
from hivjax.studies.outputs import TITLES

Summary = Mapping[str, Any]

# Each measure, and the oldest age at which it is usually given.
_SHOWN = {
    "prevalence": 49,
    "incidence": 49,
    "infections": None,
    "hiv_deaths": None,
    "plhiv": None,
    "art_coverage": None,
}
_PANEL = (3.4, 2.6)
_MOST_IN_A_PANEL = 4  # regions; more get a figure each


def brief(table: Table, summary: Summary, results: Mapping[str, Result]) -> Document:
    page = Document()
    page.box(_state(summary), summary["title"], [summary["verdict"], *summary["warnings"]])
    difference.box(page, areas_beside_the_file(table, summary, results), summary["converged"])
    page.table(regions_table(table, summary, results))
    prior_years.say(page, summary)
    page.caveats(summary["caveats"], folded=True)
    return page


def whole(table: Table, summary: Summary, results: Mapping[str, Result]) -> Document:
    year = summary["last_data_year"]
    page = Document(summary["title"], f"Model {summary['model']}; regions fitted: {', '.join(results)}")
    heading = "Converged and cross-checked" if summary["cross_checked"] else "Converged, but not cross-checked"
    if summary["caution"]:
        heading = "An approximation" if summary["converged"] else "Not converged"
    failures = [f"in {x}, {problem}" for x, result in results.items() for problem in result.summary["problems"]]
    page.box(_state(summary), heading, [summary["verdict"], *([] if summary["shared"] else failures)])
    difference.box(page, areas_beside_the_file(table, summary, results), summary["converged"])
    page.cautions(summary["warnings"], fatal=False)
    if summary["shared"]:
        page.facts(wording.headline_figures(summary))
    page.section("Edits of the Spectrum file", summary["edits"])
    if all("posterior" in result.data for result in results.values()):
        page.heading(f"Estimates for {year}, the last year with data" if not summary["no_sum"] else "Estimates")
        page.table(regions_table(table, summary, results))
        page.paragraph(
            f"Means and {_intervals(summary)}, from {DRAWS:,} draws at most. {_how_added(summary)}", quiet=True
        )
        prior_years.say(page, summary)
        with drawing():
            _figures(page, table, summary, results)
    page.place(ridges.PLACE)
    _closing(page, summary, results)
    page.place(methods.PLACE)
    return page


def areas_beside_the_file(table: Table, summary: Summary, results: Mapping[str, Result]) -> list[Area]:
    """The whole and its regions, each with the curves that their Spectrum file has for it."""
    return areas_of({name: result.study for name, result in results.items()}, table, summary["whole"])


def _how_added(summary: Summary) -> str:
    how = "so errors in what they share do not cancel" if summary["shared"] else "as if their errors were independent"
    added = "" if summary["no_sum"] else f"The regions' people are added draw by draw, {how}. "
    return f"{added}Every figure here, for every year, sex and age, is in {ESTIMATES}."


def regions_table(table: Table, summary: Summary, results: Mapping[str, Result]) -> wording.Table:
    """The headline figures of the whole and of each region; or, with no whole, each region's own."""
    if not summary["no_sum"]:
        return headline_table(table, summary["last_data_year"])
    own = {
        name: answer.table(x.summary["estimates"], x.summary) for name, x in results.items() if x.summary["estimates"]
    }
    header = next((rows[0] for rows in own.values()), [])
    return [
        ["Region", "", *header[1:]],
        *([name, f"{row[0]} ({rows[0][0].lower()})", *row[1:]] for name, rows in own.items() for row in rows[1:]),
    ]


def _figures(page: Document, table: Table, summary: Summary, results: Mapping[str, Result]) -> None:
    year, name = summary["last_data_year"], summary["whole"]
    total = table[table["region"] == name]
    caption = bands = f"Lines are medians, and bands are {_intervals(summary)}."
    if (total["source"] != OURS).any():
        caption += f" Dashes are {PUBLISHED}'s own estimates, from the same file."
    note = next(iter(results.values())).study.model.about.published_note
    dots = f" Dots are its own 95% bounds. {note}" * bool(total[total["source"] != OURS]["lower"].notna().any())
    after = " Shaded years are after the data, and rest on the priors and on the ART that is planned."
    after *= bool(total["after_data"].any())
    marked = prior_years.marked(summary)
    after += prior_years.caption(marked)
    if not summary["no_sum"]:
        page.heading("The national epidemic" if name == "National" else "The whole epidemic")
        page.figure(_by_year([(_of_sex(total, "both"), None, BLUE)], marked), "Both sexes", caption + dots + after)
        if (total["sex"] == "male").any():
            sexes = [(_of_sex(total, sex), *SEX_STYLE[sex]) for sex in ("female", "male")]
            page.figure(_by_year(sexes, marked), "By sex", caption + after)
            _ages(page, total, year, results, caption)
        if len(widths := bounds_table(total, year)) > 1:
            page.heading(f"Intervals beside {PUBLISHED}'s")
            page.table(widths)
            page.paragraph(f"Each is a 95% interval, as ratios to its own estimate. {note}", quiet=True)
    page.place(progress.PLACE)
    difference.section(page, areas_beside_the_file(table, summary, results), summary["converged"], bands)
    if summary["shared"]:
        sharing.section(page, summary, results)
    _regions(page, table, summary, results, bands + after)


def bounds_table(total: Table, year: int) -> wording.Table:
    """Our intervals and the published ones, as ratios, in the last year with data and at each decade's start."""
    rows: wording.Table = [["Measure", "Year", "This fit", PUBLISHED]]
    for name in _SHOWN:
        usual = _usual(_of_sex(total, "both"), name).dropna(subset=["lower"])
        ours, theirs = (usual[usual["source"] == source].set_index("year") for source in (OURS, PUBLISHED))
        for each in (
            x for x in ours.index.intersection(theirs.index) if x == year or (x % 10 == 0 and 2000 <= x < year)
        ):
            ends = (
                (x.loc[each, ["lower", "upper"]] / x.loc[each, at]) for x, at in ((ours, "median"), (theirs, "mean"))
            )
            rows.append([TITLES[name], str(each), *("{:.2f} to {:.2f}".format(*x) for x in ends)])
    return rows


def _closing(page: Document, summary: Summary, results: Mapping[str, Result]) -> None:
    page.section("What the model assumes and leaves out", summary["caveats"])
    page.heading("What became of the data")
    page.table(ledger.table_of(summary["accounts"]))
    page.section("Why rows are left out", ledger.reasons_of(summary["accounts"]))
    page.section("How the data were read", summary["data_notes"])
    if citation := next(iter(results.values())).summary.get("citation"):
        page.paragraph(f"The model is that of {citation}.", quiet=True)


def headline(table: Table, year: int) -> Table:
    """The rows of that year, for both sexes, at each measure's usual ages."""
    rows = _of_sex(table[table["year"] == year], "both")
    chosen = rows.loc[[index for name in _SHOWN for index in _usual(rows, name).index]]
    chosen = chosen.assign(ages=["15+" if math.isnan(age) else "15-49" for age in chosen["age_max"]])
    return chosen.astype(object).where(chosen.notna(), None)


def opening_table(table: Table, summary: Summary) -> wording.Table:
    """A table for a terminal, with a row for each measure of the whole, beside Spectrum's figure if there is one."""
    year, whole = summary["last_data_year"], summary["whole"]
    (_, *measures_shown), *rows = headline_table(table[table["region"] == whole], year)
    figures = answer.heading_of_figures({"map": summary["approximate"], "converged": summary["converged"]})
    header = [f"{whole}, in {year}", figures, PUBLISHED][: 1 + len(rows)]
    return [header, *zip(measures_shown, *(row[1:] for row in rows), strict=True)]


def headline_table(table: Table, year: int) -> wording.Table:
    rows = headline(table, year)
    columns = {x.measure: f"{TITLES[x.measure]}, {x.ages}" for x in rows.itertuples()}
    cells: dict[str, dict[str, str]] = {}
    for x in rows.itertuples():
        is_count = measures.is_count(x.measure)
        if x.source == OURS or x.lower is not None:
            text = wording.interval(x.mean, x.lower, x.upper, "people" if is_count else "proportion")
        else:
            text = format(x.mean, ",.0f" if is_count else ".2%")
        cells.setdefault(x.region if x.source == OURS else f"{x.region}, by {x.source}", {})[x.measure] = text
    return [
        [str(year), *columns.values()],
        *([name, *(x.get(key, "") for key in columns)] for name, x in cells.items()),
    ]


def _intervals(summary: Summary) -> str:
    if not summary["converged"]:
        return "95% intervals of draws that did not converge"
    return "approximate 95% intervals" if summary["approximate"] else "95% credible intervals"


def _state(summary: Summary) -> Any:
    return "bad" if not summary["converged"] else "good" if summary["cross_checked"] else "partial"


def _of_sex(table: Table, sex: str) -> Table:
    return table[table["sex"] == sex]


def _usual(table: Table, measure: str) -> Table:
    """The rows of one measure at its usual ages. A model that has no ages 15+ gives 15-49."""
    rows = table[(table["measure"] == measure) & (table["age_min"] == 15)]
    everyone = rows[rows["age_max"].isna()]
    return everyone if _SHOWN[measure] is None and len(everyone) else rows[rows["age_max"] == 49]


def _draw(axes: Axes, rows: Table, x: str, label: str | None, colour: str) -> None:
    ours, theirs = rows[rows["source"] == OURS], rows[rows["source"] != OURS]
    axes.fill_between(ours[x], ours["lower"], ours["upper"], color=colour, alpha=0.22, linewidth=0)
    axes.plot(ours[x], ours["median"], color=colour, label=literal(label or "This fit"))
    if len(theirs):
        style = {"color": colour if label else "black", "linewidth": 1}
        axes.plot(theirs[x], theirs["mean"], "--", label=f"{label}, by {PUBLISHED}" if label else PUBLISHED, **style)
        if not label:
            axes.plot(theirs[x], theirs[["lower", "upper"]], ":", **style)


def _legend(figure: Figure, axes: Axes) -> None:
    figure.legend(*axes.get_legend_handles_labels(), loc="outside upper right", ncols=6)


def _by_year(curves: Sequence[tuple[Table, str | None, str]], marked: Sequence[int]) -> Figure:
    names = [name for name in _SHOWN if len(_usual(curves[0][0], name))]
    figure, all_axes = panels(len(names), 3, _PANEL)
    for axes, name in zip(all_axes, names, strict=True):
        for rows, label, colour in curves:
            _draw(axes, _usual(rows, name), "year", label, colour)
        rows = _usual(curves[0][0], name)
        if len(later := rows[rows["after_data"]]["year"]):
            axes.axvspan(later.min() - 0.5, later.max(), color="black", alpha=0.06, linewidth=0)
        if name in prior_years.MEASURES:
            prior_years.mark(axes, marked)
        ages = "15+" if rows["age_max"].isna().all() else "15-49"
        over_time(axes, f"{TITLES[name]}, ages {ages}", percent=not measures.is_count(name))
    _legend(figure, all_axes[0])
    return figure


def _ages(page: Document, total: Table, year: int, results: Mapping[str, Result], caption: str) -> None:
    is_narrow = (total["age_max"] - total["age_min"] == 4) | (total["age_min"] == 50)
    rows = total[is_narrow & (total["sex"] != "both")]
    if not len(rows):
        return

    def draw(axes: Axes, name: str, year: int, title: str) -> None:
        for sex in ("female", "male"):
            chosen = rows[(rows["measure"] == name) & (rows["year"] == year) & (rows["sex"] == sex)]
            _draw(axes, chosen, "age_min", *SEX_STYLE[sex])
        ages = sorted(set(rows["age_min"]))
        axes.set_xticks(ages, [f"{age}-{age + 4}" if age < 50 else "50+" for age in ages], fontsize=7)
        axes.set_title(title)
        axes.yaxis.set_major_formatter(tick_labels(not measures.is_count(name)))

    if rows[rows["source"] == OURS]["lower"].isna().all():
        caption = (
            "Lines are medians, and any dashes are the file's own estimates. There are no intervals by age, because "
            "the pattern of incidence by age was not estimated."
        )
    names = [name for name in _SHOWN if (rows["measure"] == name).any()]
    figure, all_axes = panels(len(names), 3, _PANEL)
    for axes, name in zip(all_axes, names, strict=True):
        draw(axes, name, year, TITLES[name])
        axes.set_ylim(bottom=0)
    _legend(figure, all_axes[0])
    page.figure(figure, f"By age, in {year}", caption)

    surveys = [row for row in _national_surveys(results) if math.floor(row.year) in set(rows["year"])]
    if years := sorted({math.floor(row.year) for row in surveys}):
        figure, all_axes = panels(len(years), 3, _PANEL)
        for axes, each in zip(all_axes, years, strict=True):
            draw(axes, "prevalence", each, f"HIV prevalence in {each}")
            for row in (row for row in surveys if math.floor(row.year) == each):
                x, colour = row.age_min + (0.4 if row.sex == "male" else -0.4), SEX_STYLE[row.sex][1]
                axes.plot(x, row.prevalence, "o", color=colour, markersize=4)
                axes.vlines(x, row.lower or row.prevalence, row.upper or row.prevalence, colour, linewidth=1)
            axes.set_ylim(bottom=0)
        _legend(figure, all_axes[0])
        points = " Points are the national surveys by age, with their 95% intervals. They were not fitted."
        page.figure(figure, "By age, against the surveys", caption + points)


def _national_surveys(results: Mapping[str, Result]) -> list[PrevalenceRow]:
    """The national survey rows by sex and five years of age.

    There are none unless all the regions have their data from one file, and fit none of these rows.
    """
    studies = [result.study for result in results.values()]
    is_fitted = any(row.stratum.ages not in ("15-49", "15+") for study in studies for row in study.observations)
    if is_fitted or len({study.sources["prevalence"].sha256 for study in studies}) > 1:
        return []
    options, about = DataOptions(**studies[0].recipe.data_options), studies[0].model.about
    rows, _ = prevalence_rows(studies[0].sources["prevalence"], options, about.counts, about.ratios)
    return [
        row
        for row in rows
        if (row.source, row.region, row.age_max) == ("survey", "", row.age_min + 4)
        and row.sex != "both"
        and 15 <= row.age_min < 50
    ]


def _regions(page: Document, table: Table, summary: Summary, results: Mapping[str, Result], caption: str) -> None:
    curves = [
        (_of_sex(table[table["region"] == name], "both"), name, colour)
        for name, colour in zip(results, itertools.cycle(COLOURS))
    ]
    page.heading("The regions" if len(results) > 1 else "The fit")
    rows: list[list[Any]] = [["Region", "Verdict", "ESS", "Log evidence"]]
    for name, result in results.items():
        imis, folder, verdict = result.summary["imis"] or {}, summary["folders"].get(name), result.summary["verdict"]
        figures = (wording.number(imis.get("ess"), ",.0f"), wording.number(imis.get("log_evidence"), ".2f"))
        label = Link(name, f"{folder}/{REPORT}") if folder else name
        rows.append([label, verdict if result.converged else Flag(verdict), *figures])
    page.table([row[:2] for row in rows] if summary["shared"] else rows)  # the others are the whole's
    if 1 < len(results) <= _MOST_IN_A_PANEL and not summary["no_sum"]:
        page.figure(_by_year(curves, prior_years.marked(summary)), "By region", caption)
    for curve, (name, result) in zip(curves, results.items(), strict=True):
        if len(results) > _MOST_IN_A_PANEL and not summary["no_sum"]:
            page.figure(_by_year([curve], prior_years.marked(summary, name)), name, caption)
        against = (
            "Points are the data. The antenatal curves include the clinics' bias, and single sites scatter around them."
        )
        page.figure(fit.fit(working_groups(result)), f"{name}, against its data", against)
