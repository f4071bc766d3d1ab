"""UNAIDS's workbook of estimates: a row for each year and country, and three columns for each indicator."""

import re
from collections.abc import Sequence

from hivjax.inputs.formats.estimates import Figure, indicator, layout
from hivjax.inputs.table import column_names, read_table
from hivjax.inputs.text import Source
from hivjax.inputs.years import read_year

_UNHEADED = ["year", "code", "country"]
_BOUND = re.compile(r"_(low|high)_estimate$|_(lower|upper)$")


def _recognises(names: Sequence[str]) -> bool:
    return (
        len(names) > 3
        and not any(names[:3])
        and any(_BOUND.search(name) for name in names)
        and any(map(indicator, names))
    )


def _names(headings: Sequence[str]) -> list[str]:
    names = column_names(headings)
    return [*_UNHEADED, *names[3:]] if _recognises(names) else []


def figures(source: Source) -> list[Figure]:
    table = read_table(source, _UNHEADED, _names)
    columns = []
    for name, label in table.labels.items():
        if not _BOUND.search(name) and (meaning := indicator(label)):
            lower = next((each for each in (f"{name}_low_estimate", f"{name}_lower") if each in table.labels), "-")
            upper = next((each for each in (f"{name}_high_estimate", f"{name}_upper") if each in table.labels), "-")
            columns.append((meaning, name, lower, upper))
    found = []
    for row in table.rows:
        if row.text("country"):  # footnotes have none
            country, year = (row.text("country"), row.text("code")), read_year(row)
            for meaning, value, lower, upper in columns:
                found.append(Figure(country, year, meaning, row, (row.text(value), row.text(lower), row.text(upper))))
    return found


LAYOUT = layout("UNAIDS's workbook of estimates", _recognises, figures)
