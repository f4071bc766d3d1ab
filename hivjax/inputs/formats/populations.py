"""Files that give the denominators of ART: all adults, and people living with HIV."""

from pathlib import Path

from hivjax.errors import InputError
from hivjax.inputs.formats import Found, opened, pjnz, spectrum, top_of
from hivjax.inputs.formats.archive import Archive
from hivjax.inputs.formats.workbook import Workbook
from hivjax.inputs.options import DataOptions
from hivjax.inputs.statements import check_all_adults
from hivjax.inputs.text import Source
from hivjax.inputs.tidy import read_tidy
from hivjax.inputs.years import read_year

People = tuple[dict[float, float], list[str]]  # by year; and notes


def adults_by_year(path: Path, options: DataOptions) -> People:
    """From a PJNZ, or a table with the columns `year` and `adults`."""
    file = opened(path)
    if isinstance(file, Archive):
        people = {float(year): count for year, count in spectrum.adults(pjnz.projection(file)).items()}
        notes = pjnz.whose(file, options)
    else:
        people, notes = _column(_first_sheet(file), "adults", options)
    if not people:
        raise InputError(f"{path}: it gives no population aged 15+. Use a table with the columns year and adults.")
    return people, [f"{path.name}: {note}" for note in notes]


def people_with_hiv_by_year(path: Path, options: DataOptions) -> People:
    """From a portal's download, or a table with the columns `year` and `plhiv`."""
    file, people, notes, why = opened(path), {}, [], ""
    if not isinstance(file, Archive):
        found = Found.of(_sheet_of_people_with_hiv(file) if isinstance(file, Workbook) else file)
        if found.reading is None:
            people, notes = _column(found.source, "plhiv", options)
        elif found.reading.infected:
            people, notes = found.reading.infected(options)
        else:
            why = found.reading.refusals(None)
    if not people:
        raise InputError(
            f"{path}: it gives no numbers of adults, or of all people, living with HIV{f': {why}' * bool(why)}. "
            "Use a download with that title, or a table with the columns year and plhiv."
        )
    return people, [f"{path.name}: {note}" for note in notes]


def _sheet_of_people_with_hiv(book: Workbook) -> Source:
    fitting = (name for name in book.visible if (reading := top_of(book, name).reading) and reading.infected)
    return book.source(name) if (name := next(fitting, None)) else _first_sheet(book)


def _first_sheet(file: Source | Workbook) -> Source:
    if isinstance(file, Source):
        return file
    return file.source(file.visible[0]) if file.visible else Source(file.path, "")


def _column(source: Source, column: str, options: DataOptions) -> People:
    people: dict[float, float] = {}
    table = read_tidy(source, ("year", column), options)[0]
    given = [row for row in table.rows if not row.is_blank(column)]
    notes = check_all_adults(source, table._replace(rows=given), may_include_children=column == "plhiv")
    for row in given:
        count = row.optional(column, count=True) or 0
        if count < 1 or read_year(row) in people:
            raise InputError(f"{row.place}: {column} must be a number of people, given once a year. Correct it.")
        people[read_year(row)] = count
    return people, notes + table.assumptions()
