"""Downloads from UNAIDS's AIDSinfo: one indicator, with the years across (countries) or down (one country)."""

import re
from collections.abc import Sequence

from hivjax.errors import InputError
from hivjax.inputs.formats.estimates import Figure, Indicator, indicator, layout
from hivjax.inputs.table import Table, read_table
from hivjax.inputs.text import Source
from hivjax.inputs.years import read_year


def years_across(names: Sequence[str]) -> list[str]:
    return [name for name in names if re.fullmatch(r"(19[5-9]|20\d)\d", name, re.ASCII)]


def wide_figures(source: Source) -> list[Figure]:
    table = read_table(source, ("country",))
    meaning, years = _indicator(table, source), years_across(list(table.labels))
    return [
        Figure(
            (row.text("country"), ""),
            float(year),
            meaning,
            row,
            (row.text(year), row.text(f"{year}_lower"), row.text(f"{year}_upper")),
        )
        for row in table.rows
        for year in years
    ]


def long_figures(source: Source) -> list[Figure]:
    table = read_table(source, ("year", "lower_estimate", "upper_estimate"))
    values = [name for name in table.labels if name not in ("year", "lower_estimate", "upper_estimate")]
    if len(values) != 1:
        raise InputError(f"{source.path}: it must have one column of values beside the year and the bounds. Keep one.")
    meaning, columns = _indicator(table, source), (values[0], "lower_estimate", "upper_estimate")
    return [
        Figure(
            ("", ""), read_year(row), meaning, row, (row.text(columns[0]), row.text(columns[1]), row.text(columns[2]))
        )
        for row in table.rows
        if not row.is_blank(values[0])
    ]


def _indicator(table: Table, source: Source) -> Indicator | None:
    """From the title. The wide download has none, so that only the file's name can tell."""
    meaning = indicator(table.title) or indicator(source.path.stem.replace("-", " "))
    if meaning and meaning.measure == "on_art" and not indicator(table.title):
        return None  # a name such as art.csv does not tell numbers from coverage
    if meaning is None and (
        other := re.search(r"death|incidence|new.*infection|suppress", f"{table.title} {source.path.stem}".lower())
    ):
        raise InputError(
            f"{source.path}: its title or name says '{other[0]}', which is not prevalence or ART. Use another file."
        )
    return meaning


WIDE = layout("an AIDSinfo download", lambda names: "country" in names and bool(years_across(names)), wide_figures)
LONG = layout(
    "an AIDSinfo download", lambda names: {"year", "lower_estimate", "upper_estimate"} <= set(names), long_figures
)
