"""What downloads of estimates share: figures by country and year, each under the labels that the file gives it."""

import contextlib
import html
import re
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from hivjax.errors import InputError
from hivjax.inputs.formats.indicators import Context, Indicator, Meaning, is_only_a_unit, meaning
from hivjax.inputs.formats.layout import given_twice, of_other_countries
from hivjax.inputs.names import checked_country, of_country
from hivjax.inputs.options import DataOptions
from hivjax.inputs.reading.notes import counted, listed, row_numbers, tallied
from hivjax.inputs.reading.table import BLANKS, Row
from hivjax.inputs.reading.text import Source
from hivjax.inputs.tidy.years import parsed_year
from hivjax.inputs.words.labels import label

_WITH_BOUNDS = re.compile(r"([^\[(]*)[\[(](?:CI:?)?([^\])]*?)(?:[-–—]|to)([^\])]*)[\])]", re.I)  # 4.9 [4.4 - 5.5]
_MOST_PREVALENCE = 60  # percent
_MOST_COVERAGE = 150  # percent: counts on ART do pass the estimate of people with HIV

CURE = (
    "Use a download of HIV prevalence, or of ART among all adults. If this is one, correct those words (a title row "
    "can name the indicator), or copy it into a tidy table."
)

Area = tuple[str, str]  # name and code
Numbers = tuple[float | None, float | None, float | None]


class Cell(NamedTuple):
    """A figure as a layout finds it."""

    area: Area
    year: str
    labels: tuple[str, ...]
    row: Row
    column: str
    texts: tuple[str, str, str]  # the value; and its lower and upper bounds, if they have no labels of their own


class Download(NamedTuple):
    titles: Sequence[str]
    cells: Iterable[Cell]
    notes: Sequence[str] = ()


class Figure(NamedTuple):
    year: float
    indicator: Indicator
    name: str
    row: Row
    shown: str
    numbers: Numbers  # people, or percent. A value given only as "<0.1" is None; such a bound is the end of the scale


class Portal(NamedTuple):
    """How a portal labels its downloads. `Context` explains the fields."""

    all_of_hiv: bool = False
    labels_are_whole: bool = True


Labelled = list[tuple[Cell, Meaning]]


class Figures:
    """A download's cells, and what each means."""

    def __init__(self, source: Source, download: Download, portal: Portal) -> None:
        self._path, self._notes = source.path, list(download.notes)
        self._cells: list[Cell] = []
        blank: set[tuple[Area, tuple[str, ...]]] = set()
        for found in download.cells:  # one blank is enough to show that the file has this country and indicator
            cell = found if any(found.area) else found._replace(area=_area_in(found.labels))
            if cell.texts[0].lower() in BLANKS:
                if (cell.area, cell.labels) in blank:
                    continue
                blank.add((cell.area, cell.labels))
            self._cells.append(cell)
        areas = list(dict.fromkeys(name for cell in self._cells for name in cell.area))
        self._context = Context.of(source, download.titles, areas, *portal)
        self._meanings = {x: meaning(x, self._context) for x in dict.fromkeys(cell.labels for cell in self._cells)}

    @property
    def measures(self) -> set[str]:
        return {each.indicator.measure for each in self._meanings.values() if each.indicator}

    @property
    def is_unnamed(self) -> bool:
        has_only_units = all(labels and all(map(is_only_a_unit, labels)) for labels in self._meanings)
        is_silent = all(not (x.indicator or x.refusal) for x in self._meanings.values())
        return is_silent and (self._context.all_of_hiv or (has_only_units and bool(self._meanings)))

    def refusals(self, kind: str | None = None) -> str:
        """Why figures are not read, those that come nearest to this `kind` first."""
        near = r"\bart\b|antiretro|treatment" if kind == "art" else "hiv.*prevalence|prevalence.*hiv"
        refused = [each for each in self._meanings.values() if each.refusal]
        reasons = dict.fromkeys(each.refusal for each in [x for x in refused if not x.bound] or refused)
        ranked = sorted(reasons, key=lambda reason: not re.search(near, reason.partition("',")[0], re.I))
        return "; ".join(ranked[:3]) + (f"; and so on for {len(ranked) - 3} more" if len(ranked) > 3 else "")

    def chosen(self, kind: str, measures: Sequence[str], options: DataOptions) -> tuple[list[Figure], list[str]]:
        """One country's figures of these measures, in order of year; and notes."""
        meanings = self._meanings
        if self.is_unnamed:
            meanings = {labels: meaning(labels, self._context, kind) for labels in meanings}
            if refusal := next((each.refusal for each in meanings.values() if each.refusal), None):
                raise InputError(f"{self._path}: {refusal}. {CURE}")
        cells = of_country(self._cells, lambda cell: cell.area, options.country, self._path)
        where, notes = self._area(cells, options)
        filled, everywhere = (
            [(cell, meanings[cell.labels]) for cell in each if cell.texts[0].lower() not in BLANKS]
            for each in (cells, self._cells)
        )
        wanted = [(cell, x) for cell, x in filled if x.indicator and x.indicator.measure in measures]
        others = [(cell, x) for cell, x in filled if not (x.bound or (x.indicator and x.indicator.measure in measures))]
        names = list(dict.fromkeys(f"'{(x.name or ' '.join(cell.labels))[:90]}'" for cell, x in others))
        if all(each.bound for _, each in wanted):
            what = {"prevalence": "HIV prevalence", "art": "ART"}.get(kind, "people living with HIV")
            whose = f" for {where}" if where else ""
            if others:
                raise InputError(
                    f"{others[0][0].row.place}: the figures{whose} are labelled {listed(names, 3)}, and so are "
                    f"not read as {what}. If they are that, correct or remove those words; if not, use another file."
                )
            raise InputError(f"{self._path}: it has no figures of {what}{whose}. Use another file.")
        wanted, more = self._with_units(wanted, everywhere)
        notes += [note for _, each in wanted for note in each.notes] + more + self._notes
        note = f"figures under {counted(len(names), 'other label')} are passed over: {listed(names, 3)}"
        notes += tallied(len(others), "they are under the labels of other indicators or groups", note)
        notes += of_other_countries(_values(everywhere) - _values(filled), options)
        figures, more = _joined(wanted)
        notes += more
        if self.is_unnamed and kind == "plhiv" and all((x.numbers[0] or 0) <= _MOST_COVERAGE for x in figures):
            raise InputError(
                f"{self._path}: it names no indicator, and its figures are so small that they may be percentages. If "
                "they are numbers of people living with HIV, say so in a title row."
            )
        if self.is_unnamed and kind == "prevalence":
            highest = max((figure.numbers[0] or 0 for figure in figures), default=0)
            if highest > _MOST_PREVALENCE:
                raise InputError(
                    f"{self._path}: its figures reach {highest:g}, so they are not HIV prevalence. Use another file."
                )
        notes += separators.notes() if (separators := wanted[0][0].row.separators) else []
        return figures, list(dict.fromkeys(notes))

    def _area(self, cells: Sequence[Cell], options: DataOptions) -> tuple[str, list[str]]:
        if name := next((cell.area[0] or cell.area[1] for cell in cells if any(cell.area)), ""):
            return name, [f"the figures are for {name}"]
        stated = next((x.label.country for x in self._context.statements if x.label.country), None)
        name = stated.names[0] if stated else ""
        said = f"{name}, as its title or name says" if name else "a country that it does not name"
        return name, [f"the figures are for {said}", *checked_country(stated, options.country, self._path)]

    def _with_units(self, wanted: Labelled, everywhere: Labelled) -> tuple[Labelled, list[str]]:
        """The `wanted` cells with a unit settled for ART, and notes.

        ART of no stated unit is in people if any country's figure is too large for coverage.
        """
        settled, notes = {}, []
        for each in dict.fromkeys(x for _, x in wanted):
            if each.indicator and each.indicator.measure == "art":
                alike = [(cell, x) for cell, x in everywhere if x.indicator == each.indicator]
                largest = max(_size(cell) for cell, _ in alike)
                is_count = largest > _MOST_COVERAGE
                # Numbers on ART are reported, and so have no bounds; and some country's would be large.
                has_bounds = any(x.bound or split_bounds(cell.texts[0]) for cell, x in alike)
                is_like_coverage = largest <= 100 and (has_bounds or len({cell.area for cell, _ in alike}) > 1)
                has_sign = any("%" in cell.texts[0] for cell, _ in alike)
                if not (is_count or has_sign or (is_like_coverage and not self._context.labels_are_whole)):
                    first = next(cell for cell, x in wanted if x == each)
                    raise InputError(
                        f"{first.row.place}: '{each.name or self._path.stem}' does not say whether it is people or "
                        "percent. Add (number) or (%) to it, or to a title row."
                    )
                measure, unit = ("on_art", "numbers of people") if is_count else ("coverage", "coverage in percent")
                settled[each] = each._replace(indicator=each.indicator._replace(measure=measure))
                notes.append(f"no unit is stated for ART, so from their size the figures are assumed to be {unit}")
        return [(cell, settled.get(x, x)) for cell, x in wanted], notes


def split_bounds(text: str) -> tuple[str, str, str] | None:
    """The three parts of "4.9 [4.4 - 5.5]"."""
    parts = _WITH_BOUNDS.fullmatch(text[:100])
    return (parts[1].strip(), parts[2].strip(), parts[3].strip()) if parts and parts[1] else None


def _area_in(labels: Sequence[str]) -> Area:
    """The country that a figure's labels name, if any.

    A table without a column of countries may name them in its headings.
    """
    country = next(filter(None, (label(text).country for text in labels)), None)
    return (country.names[0], country.code) if country else ("", "")


def _values(cells: Labelled) -> int:
    return sum(not each.bound for _, each in cells)


def _size(cell: Cell) -> float:
    """The number in a cell, as evidence of its unit.

    It is zero for a percentage, and for a cell that cannot be read: that matters only in the country that is chosen.
    """
    text = (split_bounds(cell.texts[0]) or cell.texts)[0].lstrip("<> ")
    with contextlib.suppress(InputError):
        return 0 if text.endswith("%") else cell.row.parse(text, "a figure", count=True, column=cell.column) or 0
    return 0


def _joined(wanted: Labelled) -> tuple[list[Figure], list[str]]:
    """The figures, each joined to the bounds that stand in other rows or columns; and notes.

    A figure that is given twice is read once.
    """
    dated = [(parsed_year(cell.row, cell.year), cell, each) for cell, each in wanted]
    ends = {(year, x.indicator, x.bound): cell.texts[0] for year, cell, x in dated if x.bound}
    found: dict[tuple[float, Indicator], Figure] = {}
    for year, cell, each in dated:
        if each.bound or each.indicator is None:
            continue
        value, lower, upper = (html.unescape(text) for text in cell.texts)
        lower, upper = (
            text or ends.get((year, each.indicator, end), "") for text, end in ((lower, "lower"), (upper, "upper"))
        )
        texts = split_bounds(value) or (value, lower, upper)
        figure = Figure(year, each.indicator, each.name, cell.row, value, _numbers(texts, cell, each, year))
        earlier = found.setdefault((year, each.indicator), figure)
        if earlier.numbers[0] is None:
            found[year, each.indicator] = figure
        elif figure.numbers[0] not in (None, earlier.numbers[0]):
            raise InputError(
                f"{cell.row.place}: its figure for {year:g} differs from another of the same kind, in "
                f"row {earlier.row.position}. Keep only one of those indicators."
            )
    notes = given_twice(_values(wanted) - len(found))
    if alone := [cell.row.position for year, cell, x in dated if x.bound and (year, x.indicator) not in found]:
        notes.append(f"in {row_numbers(alone)} of the file, a bound is not used, because it has no value beside it")
    return sorted(found.values(), key=lambda figure: figure.year), notes


def _numbers(texts: Sequence[str], cell: Cell, each: Meaning, year: float) -> Numbers:
    is_count = each.indicator is not None and each.indicator.measure in ("on_art", "plhiv")

    def number(text: str) -> float | None:
        what = f"the figure for {year:g}"
        if is_count and text.endswith("%"):
            raise InputError(
                f"{cell.row.place}: {what} is {text}, but its label is of a number of people. Correct one."
            )
        found = cell.row.parse(text.removesuffix("%").strip(), what, count=is_count, column=cell.column)
        if found is None or each.unit != "proportion" or text.endswith("%"):
            return found
        if found > 1:
            raise InputError(f"{cell.row.place}: {what} is {text}, but is labelled a proportion. Add (%) to its label.")
        return float(f"{100 * found:.15g}")

    value, lower, upper = texts
    return (
        None if value.startswith(("<", ">")) else number(value),
        0.0 if lower.startswith("<") else number(lower.lstrip("> ")),
        (None if is_count else 100.0) if upper.startswith(">") else number(upper.lstrip("< ")),
    )
