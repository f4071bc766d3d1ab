"""The rows of a tidy ART table, each checked, in order of date."""

import math
from collections.abc import Collection, Sequence
from itertools import pairwise
from typing import NamedTuple

from hivjax.errors import InputError
from hivjax.inputs.options import DataOptions, option
from hivjax.inputs.reading.notes import left_out, listed, row_numbers
from hivjax.inputs.reading.separators import AMBIGUOUS
from hivjax.inputs.reading.table import Row, Table
from hivjax.inputs.reading.text import Source, plain
from hivjax.inputs.tidy.columns import KNOWN_COLUMNS, Entry, headed_percent, read_tidy, unread_columns
from hivjax.inputs.tidy.dates import Dated, Dates, date_of
from hivjax.inputs.tidy.prevalence_rows import region_of
from hivjax.inputs.tidy.stated_meaning import check_art
from hivjax.inputs.tidy.stated_units import check_scales, states_a_share, unit_of
from hivjax.inputs.tidy.statements import check_all_adults
from hivjax.inputs.tidy.units import bare, from_percent, proportion, rows_in_percent
from hivjax.inputs.tidy.years import read_year, year_notes

_EVERYONE = 999  # Spectrum's CD4 threshold for treating all
_HIGHEST_FRACTION = 0.35  # above any country's adult prevalence
_HIGHEST_COVERAGE = 1.5  # as a proportion: counts on ART do pass the estimate of people with HIV
_OF_PREVALENCE = ("prevalence", "positive", "count", "lower", "upper", "se", "n")


class ArtRow(NamedTuple):
    year: float
    on_art: float | None
    adults: float | None
    fraction_on_art: float | None
    cd4_threshold: float | None
    coverage: float | None  # of people with HIV, which is not what a fit needs
    place: str
    position: int
    is_exact: bool = False  # a whole number is the very start of that year: see `Dated`

    @property
    def date(self) -> float:
        return date_of(self.year, self.is_exact, whole_year_means=1.0)  # programmes count at the year's end

    @property
    def is_empty(self) -> bool:
        return all(each is None for each in (self.on_art, self.fraction_on_art, self.cd4_threshold, self.coverage))

    def with_adults(self, adults: float | None) -> "ArtRow":
        """This row with the fraction on ART filled in, if it is not known and the counts give it."""
        if self.fraction_on_art is not None or self.on_art is None or (adults is None and self.on_art != 0):
            return self
        if adults is not None and not 0 <= self.on_art < adults:
            raise InputError(
                f"{self.place}: on_art is {self.on_art:.10g} of {adults:.10g} adults. Give both as numbers of people."
            )
        return self._replace(adults=adults, fraction_on_art=self.on_art / adults if adults else 0.0)

    def entry(self) -> Entry:
        # To two decimals; but one typed as 123.456 is kept, to show that its point was taken as decimal.
        counts = {"on_art": self.on_art, "adults": self.adults}
        rounded = {name: x if x is None or AMBIGUOUS.fullmatch(str(x)) else round(x, 2) for name, x in counts.items()}
        return {**self._asdict(), **rounded, "read_from": self.place.rpartition(", ")[2]}


def art_rows(source: Source, options: DataOptions) -> tuple[list[ArtRow], list[str]]:
    table, notes = read_tidy(source, ("year",), options)
    rows, region_notes = _of_region(table.rows, options, source)
    dates = Dates(source, table, read_year)
    table = table._replace(rows=rows)
    units = "proportion" if "read_from" in table.labels else options.art_units
    scaled = _in_stated_units(table) if source.rules.reads_stated_units else {}
    unscaled = table._replace(rows=[row for row in rows if row.position not in scaled])
    in_percent, unit_notes = rows_in_percent(unscaled, "fraction_on_art", units, "art_units", source.rules)
    if source.rules.checks_statements:
        # In a table of both kinds, a row's sex and ages are those of its prevalence.
        own = [row for row in rows if all(map(row.is_blank, ("prevalence", "positive", "count")))]
        figures = ("on_art", "fraction_on_art", "coverage")
        notes += check_all_adults(
            source, table._replace(rows=[row for row in own if not all(map(row.is_blank, figures))])
        )
    dated = [(row, dates.of(row, at_end=True, whole_year_means=1.0)) for row in rows]
    found = [_art_row(scaled.get(row.position, row), date, row.position in in_percent) for row, date in dated]
    if source.rules.checks_meaning:
        if "read_from" not in table.labels:
            _check_stated(source, table, in_percent, units)
            check_art(source, table)
            dates.check_remarks([each for each, x in zip(dated, found, strict=True) if not x.is_empty], 1.0)
            found = _with_coverage_as_proportions(found, unscaled, units)
        if scaled:
            notes.append(f"in {row_numbers(scaled)}, the figures are read in their stated unit")
        notes += dates.notes() + unread_columns(source, table, _OF_PREVALENCE, "for ART")
    found.sort(key=lambda row: row.date)
    notes += [*region_notes, *unit_notes, *year_notes(rows, read_year, "end"), *table.assumptions()]

    empty = {row.position for row in found if row.is_empty}
    found = [row for row in found if row.position not in empty]
    notes += left_out(empty, "no number on ART is given")
    if not found:
        cure = "give fraction_on_art (of all adults aged 15+), or both on_art and adults"
        if unknown := [f"'{heading[:60]}'" for name, heading in table.labels.items() if name not in KNOWN_COLUMNS]:
            cure += f". These columns are not known: {listed(unknown)}. Rename the one that holds those figures"
        raise InputError(f"{rows[0].place}: {cure}.")
    for earlier, row in pairwise(found):
        if row.date == earlier.date:
            raise InputError(f"{row.place}: there are two rows for this date. Remove one.")
    if odd := [row.position for row in found if _disagrees(row)]:
        notes.append(f"in {row_numbers(odd)}, fraction_on_art is not on_art / adults, and fraction_on_art is used")
    if source.rules.checks_meaning:
        check_plausible(found, options)
    if high := [row.position for row in found if (row.fraction_on_art or 0) > _HIGHEST_FRACTION]:
        notes.append(
            f"in {row_numbers(high)}, over {_HIGHEST_FRACTION:.0%} of all adults are on ART: check that this is not "
            f"coverage among people with HIV, nor a percentage that needs {option('art_units', 'percent')}"
        )
    return found, notes


def check_plausible(rows: Sequence[ArtRow], options: DataOptions) -> None:
    """Refuses a fraction on ART that is too high, unless the user has stated the units.

    Coverage among people with HIV, or a small percentage, can pass for the fraction of all adults on ART.
    """
    for row in rows if options.art_units is None else ():
        if row.fraction_on_art is not None and row.fraction_on_art > _HIGHEST_FRACTION:
            raise InputError(
                f"{row.place}: {row.fraction_on_art:.0%} of all adults would be on ART, more than have HIV in any "
                "country. If that is coverage among people with HIV, name its column coverage; if `adults` is people "
                f"with HIV, give all adults. Otherwise say what the figures are, with {option('art_units', 'percent')} "
                "or `proportion`."
            )


def _in_stated_units(table: Table) -> dict[int, Row]:
    """The rows that have a unit of their own, by row number, with their figures as people or as percentages."""
    found = {}
    for row in table.rows:
        counts = [name for name in ("on_art", "adults") if not row.is_blank(name)]
        shares = [name for name in ("fraction_on_art", "coverage") if not row.is_blank(name)]
        if not (shares or "on_art" in counts):
            continue
        is_count = not shares or (bool(counts) and not states_a_share(table, row))
        scale = unit_of(table, row, is_count=is_count)
        if scale is None or (is_count and scale.multiple == 1 and shares):
            continue
        if is_count and scale.multiple != 1 and len(counts + shares) > 1:
            raise InputError(
                f"{row.place}: its unit is '{scale.words}', but that may be so of {' or of '.join(counts + shares)}. "
                "Write the counts in full, and remove the unit."
            )
        if is_count:
            cells = {name: f"{(row.optional(name, count=True) or 0) * scale.multiple:.4f}" for name in counts}
        else:
            values = {name: bare(row, name) for name in shares}
            cells = {name: f"{100 * value / scale.per:.15g}%" for name, value in values.items() if value is not None}
        found[row.position] = row._replace(cells={**row.cells, **cells}) if scale.multiple != 1 or not is_count else row
    return found


def _check_stated(source: Source, table: Table, in_percent: Collection[int], units: str | None) -> None:
    columns = ("on_art", "adults", "fraction_on_art", "coverage")
    figures = [(row, name) for row in table.rows for name in columns if not row.is_blank(name)]
    guessed = {
        row.position
        for row in table.rows
        if units is None and row.position not in in_percent and bare(row, "fraction_on_art")
    }
    check_scales(source, table, figures, guessed, "art_units")


def _with_coverage_as_proportions(found: Sequence[ArtRow], table: Table, units: str | None) -> list[ArtRow]:
    without_sign = {row.position for row in table.rows if not row.text("coverage").endswith("%")}
    values = [row.coverage for row in found if row.coverage is not None and row.position in without_sign]
    if not (units == "percent" or headed_percent(table, "coverage") or max(values, default=0) > _HIGHEST_COVERAGE):
        return list(found)
    return [
        row._replace(coverage=from_percent(row.coverage)) if row.coverage and row.position in without_sign else row
        for row in found
    ]


def _art_row(row: Row, date: Dated, in_percent: bool) -> ArtRow:
    fraction = proportion(row, "fraction_on_art", in_percent)
    on_art, adults = (_spare(row, name) if fraction is not None else _count(row, name) for name in ("on_art", "adults"))
    figures = (on_art, adults, fraction, _threshold(row), _spare(row, "coverage"))
    return ArtRow(date.year, *figures, row.place, row.position, date.is_exact).with_adults(adults)


def _count(row: Row, column: str) -> float | None:
    count = row.optional(column, count=True)
    if count is not None and (count < 0 or row.text(column).endswith("%")):
        raise InputError(f"{row.place}: {column} is {row.text(column)}. Give a number of people.")
    return count


def _spare(row: Row, column: str) -> float | None:
    """A number that the fit does not use, and which therefore cannot be a reason to refuse the file."""
    try:
        return row.optional(column, count=column != "coverage")
    except InputError:
        return None


def _threshold(row: Row) -> float | None:
    text = row.text("cd4_threshold").lower()
    if text in ("all", "everyone", "any", "inf"):
        return math.inf
    threshold = row.parse(text.lstrip("<≤= "), "cd4_threshold", count=True)
    if threshold is not None and threshold < 50:
        raise InputError(f"{row.place}: cd4_threshold is {text}. Give cells per µL, such as 350, or write all.")
    return math.inf if threshold is not None and threshold >= _EVERYONE else threshold


def _disagrees(row: ArtRow) -> bool:
    if row.fraction_on_art is None or row.on_art is None or not row.adults:
        return False
    return not math.isclose(row.fraction_on_art, row.on_art / row.adults, rel_tol=0.05, abs_tol=5e-4)


def art_area(source: Source, options: DataOptions) -> str:
    """The region whose rows of an ART table are taken, or "" if they name none."""
    rows = _of_region(read_tidy(source, ("year",), options)[0].rows, options, source)[0]
    return region_of(rows[0]) if rows else ""


def _of_region(rows: list[Row], options: DataOptions, source: Source) -> tuple[list[Row], list[str]]:
    """The rows of the region that is fitted, or the nation's if it has none; and notes."""
    names = {plain(region_of(row)) for row in rows}
    wanted = plain(options.region or "")
    if wanted not in names:
        if "" not in names and (len(names) > 1 or wanted):
            raise InputError(
                f"{source.path}: there are no rows for {options.region or 'the whole country'}, only for "
                f"{listed(map(region_of, rows))}. Add them, or choose one of those with {option('region', 'NAME')}."
            )
        wanted = min(names)
    others = [row.position for row in rows if plain(region_of(row)) != wanted]
    notes = left_out(others, "ART is taken for one area only")
    if options.region and not wanted:
        notes.append(f"{options.region} is given the whole country's fraction of adults on ART")
    return [row for row in rows if plain(region_of(row)) == wanted], notes
