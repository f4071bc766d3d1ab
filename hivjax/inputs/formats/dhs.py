"""Indicator tables of the Demographic and Health Surveys, with the columns of the DHS Program's API."""

import re
from collections.abc import Sequence

from hivjax.inputs.formats.layout import Converted, Layout, dated_apart, interval
from hivjax.inputs.names import of_country
from hivjax.inputs.notes import counted, left_out, listed
from hivjax.inputs.options import DataOptions
from hivjax.inputs.prevalence_rows import age_group
from hivjax.inputs.table import Row, column_names, read_table
from hivjax.inputs.text import Source
from hivjax.inputs.units import proportion
from hivjax.inputs.years import read_year

_REQUIRED = ("indicatorid", "surveyyear", "value")
_PREVALENCE = re.compile(r"HA_HIV([PY])_([WMB])_HIV")
_SEXES = {"W": "female", "M": "male", "B": "both"}
_AGES = {"P": (15, 49), "Y": (15, 24)}


def _names(headings: Sequence[str]) -> list[str]:
    return [name.replace("_", "") for name in column_names(headings)]


def _convert(source: Source, kind: str, options: DataOptions) -> Converted:
    table = [row for row in read_table(source, _REQUIRED, _names).rows if row.text("indicatorid")]  # not footnotes
    table = of_country(table, lambda row: (row.text("countryname"), row.text("iso3")), options.country, source.path)
    wanted = [(row, match) for row in table if (match := _PREVALENCE.fullmatch(row.text("indicatorid").upper()))]
    years, notes = dated_apart({_survey(row): read_year(row, "surveyyear") for row, _ in wanted})
    entries, breakdowns, blank = {}, [], []
    for row, match in wanted:
        group = _group(row, _AGES[match[1]], _SEXES[match[2]])
        if group is None:
            breakdowns.append(row.text("characteristiccategory") or row.text("characteristiclabel"))
            continue
        (age_min, age_max), region = group
        if (value := proportion(row, "value", in_percent=True)) is None:
            blank.append(row.position)
            continue
        tested = row.optional("denominatorunweighted", count=True)
        # The same figure can stand under two headings, such as "Total" and "15-24".
        entries[_survey(row), match[2], group, value] = {
            **{"source": "survey", "year": years[_survey(row)], "sex": _SEXES[match[2]]},
            **{"age_min": age_min, "age_max": age_max, "prevalence": value, "n": tested or None, "region": region},
            **interval(value, *(proportion(row, end, in_percent=True) for end in ("cilow", "cihigh"))),
            "read_from": f"row {row.position}",
        }
    notes += left_out(blank, "the value is blank", "of the DHS file")
    if others := len(table) - len(wanted):
        notes.append(f"{counted(others, 'row')} of other indicators, such as numbers tested, are passed over")
    if breakdowns:
        notes.append(f"{counted(len(breakdowns), 'row')} by {listed(breakdowns)} are passed over")
    return list(entries.values()), ["values are percentages, and each survey is dated by its SurveyYear", *notes]


def _survey(row: Row) -> str:
    return row.text("surveyid") or row.text("surveyyear")


def _group(row: Row, ages: tuple[int, int], sex: str) -> tuple[tuple[int, int | None], str] | None:
    """The ages and the region; None for a breakdown such as wealth."""
    category, label = row.text("characteristiccategory").lower(), row.text("characteristiclabel")
    if not row.is_blank("byvariablelabel"):
        return None
    if category in ("region", "residence"):
        return ages, label.lstrip(". ")  # dots mark a region within a region
    if category.startswith("age") and "first" not in category:
        return (band, "") if (band := age_group(label)) else None
    if (category or label.lower() or "total").startswith("total"):
        if band := age_group(label.lower().removeprefix("total")) or age_group(category.removeprefix("total")):
            return band, ""
        # Men are often surveyed to 54 or 59, so where the file labels ages, their plain "Total" is not 15-49.
        return None if category and sex != "female" and ages == _AGES["P"] else (ages, "")
    return None


LAYOUT = Layout(
    "a DHS indicator table", lambda names: set(_REQUIRED) <= set(_names(names)), lambda _: ("prevalence",), _convert
)
