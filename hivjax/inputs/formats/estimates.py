"""What downloads from UNAIDS, WHO and the World Bank share: figures by country, year and named indicator."""

import re
from collections.abc import Callable, Sequence
from functools import lru_cache
from pathlib import Path
from typing import NamedTuple

from hivjax.errors import InputError
from hivjax.inputs.formats.layout import Converted, Layout, interval
from hivjax.inputs.names import of_country
from hivjax.inputs.notes import listed, spans
from hivjax.inputs.options import DataOptions
from hivjax.inputs.table import BLANKS, Row
from hivjax.inputs.text import Source
from hivjax.inputs.tidy import Entry
from hivjax.inputs.units import from_percent

_KINDS = {"prevalence": "prevalence", "on_art": "art", "coverage": "art"}
_OTHER_SUBJECTS = re.compile(
    r"pregnan|mother|pmtct|sex work|inject|men who|prison|transgender|needing|death|dying|\bnew|incidence|"
    r"suppress|know|\btb\b|tubercul|syphilis|hepatitis|orphan"
)
_WITH_BOUNDS = re.compile(r"([^\[]*)\[([^\]]*?)(?:[-–]|to)([^\]]*)\]")  # 4.9 [4.4 - 5.5]


class Indicator(NamedTuple):
    measure: str  # "prevalence", "on_art", "coverage" or "plhiv"
    sex: str = "both"
    ages: tuple[int, int | None] = (0, None)


ALL_AGES, ADULTS, CHILDREN = (0, None), (15, None), (0, 14)


class Figure(NamedTuple):
    country: tuple[str, str]  # name and code
    year: float
    indicator: Indicator | None  # None if the file does not say
    row: Row
    cells: tuple[str, str, str]  # the value, and its lower and upper bounds

    def numbers(self) -> tuple[float | None, float | None, float | None]:
        """The value and its bounds. A value given only as "<0.1" is None; such a bound is the end of the scale."""
        cells = parts.groups() if (parts := _WITH_BOUNDS.fullmatch(self.cells[0][:100])) else self.cells
        value, lower, upper = (cell.strip().removesuffix("%").strip() for cell in cells)
        count = self.indicator is None or self.indicator.measure in ("on_art", "plhiv")
        what = f"the figure for {self.year:g}"
        return (
            None if value.startswith(("<", ">")) else self.row.parse(value, what, count=count),
            0.0 if lower.startswith("<") else self.row.parse(lower.lstrip("> "), what, count=count),
            100.0 if upper.startswith(">") else self.row.parse(upper.lstrip("< "), what, count=count),
        )


Figures = Callable[[Source], list[Figure]]


@lru_cache(maxsize=256)
def indicator(label: str) -> Indicator | None:
    """What a heading such as "Adult (15-49) prevalence (%)" names, if it is anything that hivjax uses."""
    text = re.sub(r"[_\s]+", " ", label.lower())
    if _OTHER_SUBJECTS.search(text):
        return None
    sex = (
        "female"
        if re.search(r"\b(women|females?)\b", text)
        else "male"
        if re.search(r"\b(men|males?)\b", text)
        else "both"
    )
    band = re.search(r"\b(\d\d?) ?(?:[-–]|to) ?(\d\d)\b", text)
    adults, children = "adult" in text or "15+" in text, "child" in text
    if adults and children:
        ages = ALL_AGES
    elif band:
        ages = (int(band[1]), int(band[2]))
    else:
        ages = ADULTS if adults else CHILDREN if children else ALL_AGES
    if "prevalence" in text:
        if "prevalence of" in text and "hiv" not in text:
            return None
        stated = band or children or "15+" in text or "all ages" in text
        return Indicator("prevalence", sex, ages if stated else (15, 49))
    if sex != "both" or ages not in (ALL_AGES, ADULTS, CHILDREN):
        return None
    if re.search(r"\b(art|arv|antiretroviral)\b", text):
        return Indicator("coverage" if re.search("%|percent|coverage", text) else "on_art", sex, ages)
    return Indicator("plhiv", sex, ages) if re.search("living with hiv|plhiv", text) else None


def layout(name: str, recognises: Callable[[Sequence[str]], bool], figures: Figures) -> Layout:
    def kinds(source: Source) -> tuple[str, ...]:
        measures = {figure.indicator.measure for figure in figures(source) if figure.indicator}
        if measures == {"plhiv"}:
            return ("art",)  # it serves to turn coverage into numbers
        return tuple(dict.fromkeys(kind for measure, kind in _KINDS.items() if measure in measures))

    def convert(source: Source, kind: str, options: DataOptions) -> Converted:
        chosen = of_one_country(figures(source), source.path, options)
        chosen, notes = _with_indicator(chosen, kind, source.path)
        entries, more = _prevalence(chosen) if kind == "prevalence" else _art(chosen, source.path)
        return entries, [
            f"the figures are for {chosen[0].country[0] or 'a country that it does not name'}",
            *notes,
            *more,
        ]

    return Layout(name, recognises, kinds, convert)


def of_one_country(figures: Sequence[Figure], path: Path, options: DataOptions) -> list[Figure]:
    chosen = of_country(figures, lambda figure: figure.country, options.country, path)
    filled = [figure for figure in chosen if figure.cells[0].lower() not in BLANKS]
    if not filled:
        where = f" for {chosen[0].country[0]}" if chosen and chosen[0].country[0] else ""
        raise InputError(f"{path}: it has no figures of HIV prevalence or ART{where}. Use another file.")
    return sorted(filled, key=lambda figure: figure.year)


def series(figures: Sequence[Figure], measure: str, ages: tuple[int, int | None]) -> dict[float, Figure]:
    found: dict[float, Figure] = {}
    for figure in figures:
        if figure.indicator == Indicator(measure, "both", ages) and figure.numbers()[0] is not None:
            earlier = found.setdefault(figure.year, figure)
            if earlier.numbers()[0] != figure.numbers()[0]:
                raise InputError(
                    f"{figure.row.place}: its figure for {figure.year:g} differs from another of the same kind, in "
                    f"row {earlier.row.position}. Keep only one of those indicators."
                )
    return found


def _with_indicator(figures: list[Figure], kind: str, path: Path) -> tuple[list[Figure], list[str]]:
    """A table that does not say what it holds is taken to hold what the user gave it as."""
    if any(figure.indicator for figure in figures):
        return figures, []
    highest = max(figure.numbers()[0] or 0 for figure in figures)
    if kind == "prevalence" and highest > 60:
        raise InputError(f"{path}: its figures reach {highest:g}, so they are not HIV prevalence. Use another file.")
    label = (
        "prevalence at ages 15-49" if kind == "prevalence" else "ART coverage" if highest <= 100 else "people on ART"
    )
    note = f"the file does not name its indicator, so it is taken as {label}: if it is not, put its name in a title row"
    return [figure._replace(indicator=indicator(label)) for figure in figures], [note]


def _prevalence(figures: Sequence[Figure]) -> Converted:
    entries: list[Entry] = []
    censored = []
    for figure in figures:
        if figure.indicator is None or figure.indicator.measure != "prevalence":
            continue
        value, lower, upper = (None if number is None else from_percent(number) for number in figure.numbers())
        if value is None:
            censored.append(figure)
            continue
        age_min, age_max = figure.indicator.ages
        entries.append(
            {
                **{"source": "estimate", "year": figure.year, "sex": figure.indicator.sex},
                **{"age_min": age_min, "age_max": age_max, "prevalence": value, **interval(value, lower, upper)},
                "read_from": f"row {figure.row.position}",
            }
        )
    notes = []
    if censored:
        notes.append(
            f"figures given only as {listed(figure.cells[0] for figure in censored)} are left out "
            f"({len(censored)}, in {spans(figure.year for figure in censored)})"
        )
    return entries, notes


def _art(figures: Sequence[Figure], path: Path) -> Converted:
    adults, everyone, children = (series(figures, "on_art", ages) for ages in (ADULTS, ALL_AGES, CHILDREN))
    if adults or everyone:
        counts = {year: figure.numbers()[0] or 0 for year, figure in (adults or everyone).items()}
        notes = []
        if not adults:
            counts = {
                year: n - (children[year].numbers()[0] or 0 if year in children else 0) for year, n in counts.items()
            }
            if both := counts.keys() & children.keys():
                notes.append(f"for {spans(both)}, on_art is people of all ages on ART less children")
            if alone := counts.keys() - children.keys():
                notes.append(f"for {spans(alone)}, on_art includes children, and so overstates the adults on ART")
        rows = adults or everyone
        return [_art_entry(rows[year], on_art=round(count)) for year, count in counts.items()], notes + _vague(figures)

    for ages in (ADULTS, ALL_AGES):
        if coverage := series(figures, "coverage", ages):
            infected = series(figures, "plhiv", ages)
            entries, who = [], "adults" if ages == ADULTS else "people of all ages"
            for year, figure in coverage.items():
                share = from_percent(figure.numbers()[0] or 0)
                if not 0 <= share <= 1:
                    raise InputError(f"{figure.row.place}: coverage in {year:g} is {figure.cells[0]}%. Correct it.")
                people = infected[year].numbers()[0] if year in infected else None
                entries.append(_art_entry(figure, coverage=share, on_art=round(share * people) if people else None))
            notes = [f"ART coverage, in percent of {who} living with HIV, is {_quoted(coverage)}"]
            if infected:
                notes.append(f"on_art is coverage times the number of {who} living with HIV")
            return entries, notes + _vague(figures)

    if infected := series(figures, "plhiv", ADULTS) or series(figures, "plhiv", ALL_AGES):
        year = max(infected)
        raise InputError(
            f"{path}: it holds people living with HIV, {_quoted({year: infected[year]})}, which is neither "
            "prevalence nor a number on ART. Give it as --plhiv FILE (`plhiv` under [data]) beside a file of "
            "ART coverage."
        )
    return [], []


def _art_entry(figure: Figure, **values: float | None) -> Entry:
    return {"year": figure.year, **values, "read_from": f"row {figure.row.position}"}


def _vague(figures: Sequence[Figure]) -> list[str]:
    """A note on ART figures such as "<1" or ">95", which are left out."""
    of_art = [each for each in figures if each.indicator and _KINDS.get(each.indicator.measure) == "art"]
    known = {
        each.year
        for each in of_art
        if each.indicator and each.indicator.ages != CHILDREN and each.numbers()[0] is not None
    }
    years = {each.year for each in of_art} - known
    return [f"ART in {spans(years)} is left out, because only a limit such as <1 or >95 is given"] if years else []


def _quoted(figures: dict[float, Figure]) -> str:
    def quote(year: float, value: float | None, lower: float | None, upper: float | None) -> str:
        bounds = "" if lower is None or upper is None else f" ({lower:.10g} to {upper:.10g})"
        return f"{value:.10g}{bounds} in {year:g}"

    return listed((quote(year, *figure.numbers()) for year, figure in figures.items()), most=40)
