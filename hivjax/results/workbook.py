"""estimates.xlsx: a first sheet that says how far the fit may be trusted, and then a sheet for each measure."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

from hivjax import measures, wording, xlsx
from hivjax.folders import ESTIMATES, REPORT
from hivjax.inputs.tidy import ledger
from hivjax.results.yearly import FIGURES, OURS, Table
from hivjax.studies.outputs import title_of
from hivjax.xlsx import Row, Sheet, Style

Summary = Mapping[str, Any]


class _Unit(NamedTuple):
    words: str
    number_format: str


_AS_PERCENT = "a proportion, shown as a percentage"
_CHANGE = _Unit(f"{_AS_PERCENT}; a fall is negative", "+0.0%;-0.0%;0.0%")
_UNITS = {  # by the kind of measure
    "people": _Unit("people", "#,##0"),
    "proportion": _Unit(_AS_PERCENT, "0.00%"),
    "number": _Unit("a ratio", "0.000"),
}
_OWN_UNITS = {  # by measure, where that of its kind would not do
    "incidence": _Unit("new infections a year for each uninfected person, shown as a percentage", "0.000%"),
    "infections": _Unit("people a year", "#,##0"),
    "hiv_deaths": _Unit("people a year", "#,##0"),
    "infections_change": _CHANGE,
    "hiv_deaths_change": _CHANGE,
    "incidence_prevalence_ratio": _Unit("new infections a year for each person with HIV", "0.0000"),
    "incidence_mortality_ratio": _Unit("new infections for each death of a person with HIV", "0.00"),
}
_SHORT_TITLES = {"infections_change": "Change in new infections", "hiv_deaths_change": "Change in AIDS deaths"}
_FEW = 100  # counts that are all below this, as in a model of a population of 1, are shown with decimals
_COLUMNS = {
    "source": f"whose figure it is: {OURS}'s, or that of the program that made the input file, which is under mean",
    "age_min, age_max": "the youngest and the oldest age. An open group has no age_max",
    "mean, median": "of the fit's draws",
    "lower, upper": "the central 95% interval. They are blank where none can be given",
    "after_data": "whether the year is later than any datum, so that its figures are a projection",
    "caution": "blank, unless the row rests on a fit that did not converge, or on a Laplace approximation",
}
_ABOUT = "About"
_HEADER = 3  # the row of each table's header, below its title and any caution
_PLAIN, _BOLD, _ALARM = Style(), Style(bold=True), Style(bold=True, red=True)


def workbook(table: Table, summary: Summary, caution: str, fits: Sequence[Summary]) -> bytes:
    """The workbook of a `table` of estimates.

    `summary` is that of the whole, and `fits` has that of each region's fit, or of the only one.
    """
    ratios = {name: formula for each in fits for name, formula in each.get("ratios", {}).items()}
    most = xlsx.MOST_ROWS - _HEADER
    parts = [
        (name, _unit(name, ratios, rows), rows.iloc[start : start + most].drop(columns="measure"))
        for name, rows in table.groupby("measure", sort=False)
        for start in range(0, len(rows), most)
    ]
    _, *names = xlsx.sheet_names([_ABOUT, *(_SHORT_TITLES.get(name) or title_of(name) for name, _, _ in parts)])
    sheets, contents = [], []
    for name, (measure, unit, rows) in zip(names, parts, strict=True):
        sheets.append(_figures(name, f"{title_of(measure)} ({unit.words})", unit, rows, summary["title"], caution))
        contents.append((name, f"{title_of(measure)}: {unit.words}. In {ESTIMATES} it is {measure}."))
    about = list(_about(summary, caution, fits, contents))
    return xlsx.workbook([Sheet(_ABOUT, (32, 110), about, red_tab=bool(caution)), *sheets])


def _unit(measure: str, ratios: Mapping[str, str], rows: Table) -> _Unit:
    if measure in ratios:
        return _UNITS[measures.unit(ratios[measure])]
    unit = _OWN_UNITS.get(measure) or _UNITS[measures.unit(measure)]
    if unit == _UNITS["people"] and measure not in measures.MEASURES:
        unit = unit._replace(words="a count, in the model's own unit")
    if unit.number_format == _UNITS["people"].number_format and rows["mean"].abs().max() < _FEW:
        return unit._replace(number_format="0.0000")
    return unit


def _figures(name: str, heading: str, unit: _Unit, rows: Table, title: str, caution: str) -> Sheet:
    header = list(rows.columns)
    styles = [Style(unit.number_format) if x in FIGURES else Style(red=x == "caution") for x in header]
    widths = [min(max(12, *(len(x) + 2 for x in rows["region"].unique())), 40) if x == "region" else 13 for x in header]
    above = [
        Row([heading], [_BOLD]),
        Row([f"CAUTION: {caution}."], [_ALARM]) if caution else Row([title], [_PLAIN]),
        Row(header, [_BOLD] * len(header)),
    ]
    body = (Row(cells, styles) for cells in zip(*(rows[column].tolist() for column in header), strict=True))
    return Sheet(name, widths, [*above, *body], header=_HEADER, red_tab=bool(caution))


def _about(summary: Summary, caution: str, fits: Sequence[Summary], sheets: Sequence[tuple[str, str]]) -> Iterator[Row]:
    def of_fits(key: str) -> list[str]:
        return list(dict.fromkeys(str(each[key]) for each in fits if each.get(key)))

    def clauses(key: str) -> list[tuple[str, str]]:
        return [("", wording.sentence(clause)) for clause in summary.get(key, ())]

    versions = dict.fromkeys(each["versions"]["hivjax"] for each in fits if "hivjax" in each.get("versions", {}))
    files = dict.fromkeys((_role(role), x["file"]) for each in fits for role, x in each["inputs"].items())
    sections = {
        "Verdict": [("", summary["verdict"]), ("", f"The checks behind it are in {REPORT}.")],
        "Warnings": clauses("warnings"),
        "Edits of the Spectrum file": clauses("edits"),
        "Sheets and their units": sheets or [("", "There are no estimates.")],
        "Columns": [(name, wording.sentence(text)) for name, text in _COLUMNS.items()],
        "Sources": [
            ("Model", ", ".join(of_fits("model") + of_fits("variant"))),
            *(("Described in", citation) for citation in of_fits("citation")),
            *(("Fitted by", f"hivjax {version}") for version in versions),
            *files,
        ],
        "Data left out": [("", wording.sentence(x)) for x in ledger.reasons_of(summary.get("accounts", ()))],
        "How the data were read": clauses("data_notes"),
        "What the model assumes": clauses("caveats"),
    }
    yield Row([f"Estimates of {summary['title']}"], [_BOLD])
    if caution:
        yield Row([f"CAUTION: {caution}."], [_ALARM])
    for heading, lines in sections.items():
        if lines:
            yield from (Row([], []), Row([heading], [_BOLD]))
            yield from (Row(line, [Style(wrapped=True)] * 2) for line in lines)


def _role(key: str) -> str:
    """What one of a result's input files is for, in words."""
    words = {"prevalence": "Data fitted", "art": "ART", "comparison": "Data compared", "model": "Model's code"}
    return words.get(key) or ("Model's inputs" if key.startswith("inputs.") else wording.capitalised(key))
