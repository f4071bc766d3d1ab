"""The rows of a tidy ART table, each checked, in order of date."""

import math
from itertools import pairwise
from typing import NamedTuple

from hivjax.errors import InputError
from hivjax.inputs.notes import left_out, listed, row_numbers
from hivjax.inputs.options import DataOptions, option
from hivjax.inputs.prevalence_rows import region_of
from hivjax.inputs.separators import AMBIGUOUS
from hivjax.inputs.statements import check_all_adults
from hivjax.inputs.table import Row
from hivjax.inputs.text import Source, plain
from hivjax.inputs.tidy import Entry, read_tidy
from hivjax.inputs.units import proportion, rows_in_percent
from hivjax.inputs.years import as_date, read_year, year_notes

_EVERYONE = 999  # Spectrum's CD4 threshold for treating all
_HIGHEST_FRACTION = 0.35  # above any country's adult prevalence


class ArtRow(NamedTuple):
    year: float
    on_art: float | None
    adults: float | None
    fraction_on_art: float | None
    cd4_threshold: float | None
    coverage: float | None  # of people with HIV, which is not what a fit needs
    place: str
    position: int

    @property
    def date(self) -> float:
        return as_date(self.year, whole_year_means=1.0)  # programmes report the number treated at the year's end

    @property
    def is_empty(self) -> bool:
        return all(each is None for each in (self.on_art, self.fraction_on_art, self.cd4_threshold, self.coverage))

    def with_adults(self, adults: float | None) -> "ArtRow":
        """With the fraction on ART filled in, if it is not known and the counts give it."""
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
    table = table._replace(rows=rows)
    units = "proportion" if "read_from" in table.labels else options.art_units
    in_percent, unit_notes = rows_in_percent(table, "fraction_on_art", units, "art_units")
    if not source.first_rules:
        # In a table of both kinds, a row's sex and ages are those of its prevalence.
        own = [row for row in rows if all(map(row.is_blank, ("prevalence", "positive", "count")))]
        figures = ("on_art", "fraction_on_art", "coverage")
        notes += check_all_adults(
            source, table._replace(rows=[row for row in own if not all(map(row.is_blank, figures))])
        )
    found = sorted((_art_row(row, row.position in in_percent) for row in rows), key=lambda row: row.date)
    notes += [*region_notes, *unit_notes, *year_notes(rows, read_year, "end"), *table.assumptions()]

    empty = {row.position for row in found if row.is_empty}
    found = [row for row in found if row.position not in empty]
    notes += left_out(empty, "no number on ART is given")
    if not found:
        raise InputError(f"{rows[0].place}: give fraction_on_art (of all adults aged 15+), or both on_art and adults.")
    for earlier, row in pairwise(found):
        if row.date == earlier.date:
            raise InputError(f"{row.place}: there are two rows for this date. Remove one.")
    if odd := [row.position for row in found if _disagrees(row)]:
        notes.append(f"in {row_numbers(odd)}, fraction_on_art is not on_art / adults, and fraction_on_art is used")
    if high := [row.position for row in found if (row.fraction_on_art or 0) > _HIGHEST_FRACTION]:
        notes.append(
            f"in {row_numbers(high)}, over {_HIGHEST_FRACTION:.0%} of all adults are on ART: check that this is not "
            f"coverage among people with HIV, nor a percentage that needs {option('art_units', 'percent')}"
        )
    return found, notes


def _art_row(row: Row, in_percent: bool) -> ArtRow:
    fraction = proportion(row, "fraction_on_art", in_percent)
    on_art, adults = (_spare(row, name) if fraction is not None else _count(row, name) for name in ("on_art", "adults"))
    figures = (on_art, adults, fraction, _threshold(row), _spare(row, "coverage"))
    return ArtRow(read_year(row), *figures, row.place, row.position).with_adults(adults)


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


def _of_region(rows: list[Row], options: DataOptions, source: Source) -> tuple[list[Row], list[str]]:
    """A region's own rows if it has any; it inherits the nation's otherwise."""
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
