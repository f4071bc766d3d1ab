"""Downloads from the World Bank: a row for each country and indicator, with the years across."""

from hivjax.inputs.formats.aidsinfo import years_across
from hivjax.inputs.formats.estimates import Figure, indicator, layout
from hivjax.inputs.table import read_table
from hivjax.inputs.text import Source

_REQUIRED = ("country_name", "country_code", "indicator_name")


def figures(source: Source) -> list[Figure]:
    table = read_table(source, _REQUIRED)
    years = years_across(list(table.labels))
    return [
        Figure(
            (row.text("country_name"), row.text("country_code")), float(year), meaning, row, (row.text(year), "", "")
        )
        for row in table.rows
        if (meaning := indicator(row.text("indicator_name")))
        for year in years
    ]


LAYOUT = layout("a World Bank download", lambda names: set(_REQUIRED) <= set(names), figures)
