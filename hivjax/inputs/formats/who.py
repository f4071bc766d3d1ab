"""Downloads from WHO's Global Health Observatory: a row for each indicator, country, year and sex."""

from hivjax.inputs.formats.estimates import Figure, indicator, layout
from hivjax.inputs.prevalence_rows import SEX_SPELLINGS
from hivjax.inputs.table import rows
from hivjax.inputs.text import Source
from hivjax.inputs.years import read_year

_REQUIRED = ("gho_(display)", "year_(display)", "country_(display)")


def figures(source: Source) -> list[Figure]:
    found = []
    for row in rows(source, _REQUIRED):
        meaning = indicator(row.text("gho_(display)"))
        sex = SEX_SPELLINGS.get((row.text("dimension_(name)") or row.text("sex_(display)") or "both").lower())
        if meaning and sex:  # any other dimension is a subgroup
            # `Value` is rounded for display, as in "4.9 [4.4 - 5.5]", but it alone shows that 0.1 means <0.1.
            shown = row.is_blank("numeric") or row.text("value").startswith(("<", ">"))
            cells = (row.text("value" if shown else "numeric"), row.text("low"), row.text("high"))
            if not shown and row.is_blank("low") and "[" in row.text("value"):
                cells = (row.text("value"), "", "")
            country = (row.text("country_(display)"), row.text("country_(code)"))
            meaning = meaning if sex == "both" else meaning._replace(sex=sex)
            found.append(Figure(country, read_year(row, "year_(display)"), meaning, row, cells))
    return found


LAYOUT = layout("a download from WHO's Global Health Observatory", lambda names: set(_REQUIRED) <= set(names), figures)
