"""Files that give the denominators of ART: all adults, and people living with HIV."""

from pathlib import Path

from hivjax.errors import InputError
from hivjax.inputs.formats import aidsinfo, layout_of, opened, pjnz, spectrum, unaids, who, world_bank
from hivjax.inputs.formats.archive import Archive
from hivjax.inputs.formats.estimates import ADULTS, ALL_AGES, of_one_country, series
from hivjax.inputs.formats.workbook import Workbook
from hivjax.inputs.options import DataOptions
from hivjax.inputs.text import Source
from hivjax.inputs.tidy import read_tidy
from hivjax.inputs.years import read_year

_FIGURES = {
    unaids.LAYOUT: unaids.figures,
    who.LAYOUT: who.figures,
    world_bank.LAYOUT: world_bank.figures,
    aidsinfo.WIDE: aidsinfo.wide_figures,
    aidsinfo.LONG: aidsinfo.long_figures,
}


def adults_by_year(path: Path, options: DataOptions) -> dict[float, float]:
    """From a PJNZ, or a table with the columns `year` and `adults`."""
    file = opened(path)
    if isinstance(file, Archive):
        people = {float(year): count for year, count in spectrum.adults(pjnz.projection(file)).items()}
    else:
        people = _column(_first_sheet(file), "adults", options)
    if not people:
        raise InputError(f"{path}: it gives no population aged 15+. Use a table with the columns year and adults.")
    return people


def people_with_hiv_by_year(path: Path, options: DataOptions) -> dict[float, float]:
    """From a portal's download, or a table with the columns `year` and `plhiv`."""
    file, people = opened(path), {}
    if not isinstance(file, Archive):
        source = _first_sheet(file)
        layout = layout_of(source)
        if layout and layout in _FIGURES:
            figures = of_one_country(_FIGURES[layout](source), path, options)
            found = series(figures, "plhiv", ALL_AGES) or series(figures, "plhiv", ADULTS)
            people = {year: figure.numbers()[0] or 0.0 for year, figure in found.items()}
        else:
            people = _column(source, "plhiv", options)
    if not people:
        raise InputError(
            f"{path}: it gives no numbers of people living with HIV. Use a download with that title, or a table with "
            "the columns year and plhiv."
        )
    return people


def _first_sheet(file: Source | Workbook) -> Source:
    if isinstance(file, Source):
        return file
    return file.source(file.visible[0]) if file.visible else Source(file.path, "")


def _column(source: Source, column: str, options: DataOptions) -> dict[float, float]:
    people: dict[float, float] = {}
    for row in read_tidy(source, ("year", column), options)[0].rows:
        if (count := row.optional(column, count=True)) is not None:
            if count < 1 or read_year(row) in people:
                raise InputError(f"{row.place}: {column} must be a number of people, given once a year. Correct it.")
            people[read_year(row)] = count
    return people
