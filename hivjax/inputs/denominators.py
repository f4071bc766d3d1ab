"""From coverage to numbers on ART, and from those to a fraction of all adults, with the help of other files."""

import math
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np

from hivjax.errors import InputError
from hivjax.inputs.formats import Found, opened, pjnz, spectrum, top_of
from hivjax.inputs.formats.archive import Archive
from hivjax.inputs.formats.workbook import Workbook
from hivjax.inputs.options import DataOptions, option
from hivjax.inputs.reading.notes import spans
from hivjax.inputs.reading.text import Source
from hivjax.inputs.tidy.art_rows import ArtRow, art_area, art_rows, check_plausible
from hivjax.inputs.tidy.columns import read_tidy, tidy_text
from hivjax.inputs.tidy.dates import Dates
from hivjax.inputs.tidy.stated_units import check_scales, unit_of
from hivjax.inputs.tidy.statements import check_all_adults
from hivjax.inputs.tidy.years import as_date, read_year

_REACH = 2  # years beyond its ends for which a population is taken as unchanged

People = tuple[dict[float, float], list[str]]  # numbers of people by year, and notes


def completed(source: Source, options: DataOptions) -> tuple[Source, list[str]]:
    """The ART table with what the options add, so that its text alone can be fitted.

    It is unchanged if they add nothing.
    """
    if options.adults is None and options.plhiv is None:
        return source, []
    rows, notes = art_rows(source, options)
    filled, added = with_denominators(rows, options)
    check_plausible(filled, options)
    if filled == rows:
        return source, [f"the ART file has no use for {option('adults' if options.plhiv is None else 'plhiv')}"]
    area = art_area(source, options)
    return Source(source.path, tidy_text("art", [{**row.entry(), "region": area} for row in filled])), notes + added


def with_denominators(rows: Sequence[ArtRow], options: DataOptions) -> tuple[list[ArtRow], list[str]]:
    rows, notes = list(rows), []
    if options.plhiv is not None and any(map(_has_only_coverage, rows)):
        infected, notes = _people_with_hiv_by_year(Path(options.plhiv), options)
        for index, row in enumerate(rows):
            if _has_only_coverage(row):
                rows[index] = row._replace(on_art=round((row.coverage or 0) * _at(row, infected, options.plhiv)))
        notes.append(
            f"on_art is coverage times the people living with HIV in {Path(options.plhiv).name}; "
            "if those include children, it overstates the adults on ART"
        )
    if options.adults is not None and any(map(_lacks_adults, rows)):
        if isinstance(options.adults, str):
            adults, more = _adults_by_year(Path(options.adults), options)
            notes += more
            sizes = [round(_at(row, adults, options.adults)) if _lacks_adults(row) else None for row in rows]
            notes.append(f"adults aged 15+ are from {Path(options.adults).name}")
        else:
            sizes = [options.adults] * len(rows)
            notes.append(f"adults aged 15+ are taken as {options.adults:,.0f} in every year, though populations grow")
        rows = [row.with_adults(size) for row, size in zip(rows, sizes, strict=True)]
    return rows, notes


def what_is_missing(rows: Sequence[ArtRow]) -> tuple[ArtRow, str] | None:
    """The first row that a fit cannot use, and why not."""
    give_adults = f"{option('adults', 'FILE')}: a table of year and adults, a PJNZ, or one number"
    if lacking := list(filter(_has_only_coverage, rows)):
        return lacking[0], (
            f"for {spans(row.year for row in lacking)} there is only coverage among people with HIV, but a fit needs "
            f"the fraction of all adults on ART: give the people living with HIV with {option('plhiv', 'FILE')}, "
            f"and the population aged 15+ with {give_adults}"
        )
    if lacking := list(filter(_lacks_adults, rows)):
        return lacking[0], (
            f"for {spans(row.year for row in lacking)} there are numbers on ART, but not the population aged 15+ "
            f"that a fit divides them by: add a column `adults`, or use {give_adults}"
        )
    return None


def _has_only_coverage(row: ArtRow) -> bool:
    return row.fraction_on_art is None and row.on_art is None and row.coverage is not None


def _lacks_adults(row: ArtRow) -> bool:
    return row.fraction_on_art is None and row.on_art is not None


def _at(row: ArtRow, people: Mapping[float, float], file: str) -> float:
    years = sorted(people)
    if not years[0] - _REACH <= math.floor(row.year) <= years[-1] + _REACH:
        raise InputError(
            f"{file}: it covers {years[0]:g} to {years[-1]:g}, but there are ART figures for {row.year:g}. "
            "Add that year."
        )
    # A whole year's population goes with that year's figure on ART, which is of its end.
    by_date = sorted((as_date(year, whole_year_means=1.0), count) for year, count in people.items())
    return float(np.interp(row.date, [date for date, _ in by_date], [count for _, count in by_date]))


def _adults_by_year(path: Path, options: DataOptions) -> People:
    """The population aged 15+ by year, from a PJNZ, or a table with the columns `year` and `adults`."""
    file = opened(path)
    if isinstance(file, Archive):
        people = {float(year): count for year, count in spectrum.adults(pjnz.projection(file)).items()}
        notes = pjnz.whose(file, options)
    else:
        people, notes = _column(_first_sheet(file), "adults", options)
    if not people:
        raise InputError(f"{path}: it gives no population aged 15+. Use a table with the columns year and adults.")
    return people, [f"{path.name}: {note}" for note in notes]


def _people_with_hiv_by_year(path: Path, options: DataOptions) -> People:
    """The people living with HIV by year, from a portal's download, or a table with the columns `year` and `plhiv`."""
    file, people, notes, why = opened(path), {}, [], ""
    if not isinstance(file, Archive):
        found = Found.of(_sheet_of_people_with_hiv(file) if isinstance(file, Workbook) else file)
        if found.reading is None:
            people, notes = _column(found.source, "plhiv", options)
        elif found.reading.infected:
            people, notes = found.reading.infected(options)
            notes += found.checked_notes("art")
        else:
            why = found.reading.refusals(None)
    if not people:
        raise InputError(
            f"{path}: it gives no numbers of adults, or of all people, living with HIV{f': {why}' if why else ''}. "
            "Use a download with that title, or a table with the columns year and plhiv."
        )
    return people, [f"{path.name}: {note}" for note in notes]


def _sheet_of_people_with_hiv(book: Workbook) -> Source:
    readings = {name: top_of(book, name).reading for name in book.visible}
    fitting = [(reading.is_unnamed, name) for name, reading in readings.items() if reading and reading.infected]
    return book.source(min(fitting, key=lambda each: each[0])[1]) if fitting else _first_sheet(book)


def _first_sheet(file: Source | Workbook) -> Source:
    if isinstance(file, Source):
        return file
    return file.source(file.visible[0]) if file.visible else Source(file.path, "")


def _column(source: Source, column: str, options: DataOptions) -> People:
    people: dict[float, float] = {}
    table, notes = read_tidy(source, ("year", column), options, also_known=[column])
    given = [row for row in table.rows if not row.is_blank(column)]
    notes += check_all_adults(source, table._replace(rows=given), may_include_children=column == "plhiv")
    check_scales(source, table, [(row, column) for row in given], (), "art_units")
    dates = Dates(source, table, read_year)
    for row in given:
        scale = unit_of(table, row, is_count=True)
        count = (row.optional(column, count=True) or 0) * (scale.multiple if scale else 1)
        year, is_exact = dates.of(row, at_end=True, whole_year_means=1.0)
        year -= is_exact  # the start of a year is the end of the one before
        if year in people and not row.is_blank("region"):
            raise InputError(
                f"{row.place}: {column} is given twice for this year, and is not read by region. Give each region "
                f"a file or a number of its own, as data.{column} in its table of the study."
            )
        if count < 1 or year in people or row.text(column).endswith("%"):
            raise InputError(f"{row.place}: {column} must be a number of people, given once a year. Correct it.")
        people[year] = count
    if source.sheet:
        notes.append(f"only the sheet '{source.sheet}' is read")
    return people, notes + dates.notes() + table.assumptions()
