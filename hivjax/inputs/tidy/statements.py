"""What a tidy table states outside the columns that are read: in other columns, in its titles, or in its name.

Such a statement must not make the figures something else than the table's columns say, or the table is refused.
"""

import functools
import re
from collections.abc import Iterator, Sequence

from hivjax.errors import InputError
from hivjax.inputs.options import option
from hivjax.inputs.reading.table import Row, Table, key_of
from hivjax.inputs.reading.text import Source
from hivjax.inputs.tidy.units import bare
from hivjax.inputs.words import vocabulary as words
from hivjax.inputs.words.countries import country_of
from hivjax.inputs.words.labels import ADULTS, ALL_AGES, Label, label

# By the keys of their headings.
_SEX = re.compile(r"sexe?|gender")
_AGES = re.compile(r"ages?(group|band|range|category|cat)?s?")
_PEOPLE = re.compile(r"(sub|key|risk|target)?(pop|population|group)s?(group|type)?|kp")
_INDICATOR = re.compile(r"(indicator|measure|variable|outcome|disease)(name)?")
_AREA = re.compile(r"(area|province|district|county|state|location|zone|admin\d?|residence|setting)(name)?|urbanrural")
_UNIT = re.compile(r"units?|metric")
_EVERYONE = {"all", "total", "both", "bothsexes", "national", "overall", "general", "everyone", "mf", "t", "b"}
_OF_WHOM = "but the figures must be of all adults: both sexes, aged 15+"


def check_titles(source: Source, titles: Sequence[str]) -> None:
    """Refuses a title or a name that is of a key population, or of another condition than HIV.

    This is for a table of prevalence whose rows say nothing of key populations.
    """
    for where, found in _statements(source, titles):
        if subgroup := found.mentions(words.KEY_POPULATIONS):
            raise InputError(
                f"{source.path}: its {where}, '{found.text[:150]}', says '{subgroup}', but its rows would be fitted as "
                f"the general population's. If they are that, change the {where}; if not, give a tidy table with the "
                "column subpopulation."
            )
        if (other := found.mentions(words.OTHER_CONDITIONS)) and found.measure == "prevalence" and not found.names_hiv:
            raise InputError(
                f"{source.path}: its {where}, '{found.text[:150]}', says '{other}', which is not HIV. "
                f"Use another file, or change the {where}."
            )


def check_prevalence(
    source: Source, table: Table, kinds: Sequence[str], units: str | None
) -> tuple[str | None, list[str]]:
    """Refuses a table that says its figures are not HIV prevalence in the general population.

    `kinds` has each row's `source`, and `units` is that option. Returns the units, which the table may state, and
    notes.
    """
    if "read_from" in table.labels:  # hivjax wrote it, from a file that has been checked
        return units, []
    if "subpopulation" not in table.labels:
        check_titles(source, table.titles)
    indicators = {x: {row.text(x).lower() for row in table.rows} for x in _columns(tuple(table.labels), (_INDICATOR,))}
    for row, kind in zip(table.rows, kinds, strict=True):
        for column, found in _cells(table, row, _PEOPLE):
            subgroups = (words.KEY_POPULATIONS, words.MOTHERS) if kind == "survey" else (words.KEY_POPULATIONS,)
            subgroup = found.mentions(*subgroups)
            if subgroup and row.is_blank("subpopulation"):
                raise _refusal(
                    table, row, column, "which is not everyone. Name the column subpopulation, or remove the row"
                )
        for column, found in _cells(table, row, _INDICATOR) if kind in ("survey", "anc", "estimate") else ():
            other = found.mentions(words.OTHER_CONDITIONS, words.OTHER_MEASURES, words.KEY_POPULATIONS)
            if found.measure is None:  # a code, perhaps: harmless if it is of HIV, or all rows have the same
                is_ours = found.names_hiv or found.mentions("anc|antenatal") or len(indicators[column]) == 1
            else:
                is_doubtful = found.unknown and not found.names_hiv and not found.mentions(words.MOTHERS, "survey")
                is_ours = found.measure == "prevalence" and not is_doubtful
            if other or not is_ours:
                raise _refusal(
                    table, row, column, "which is not known to be HIV prevalence. Remove the row, or the column"
                )
    notes = _check_area(table, [row for row in table.rows if row.is_blank("site")])
    return units or (None if source.rules.reads_stated_units else _stated_units(source, table)), notes


def check_all_adults(source: Source, table: Table, *, may_include_children: bool = False) -> list[str]:
    """Refuses a table of ART, or of its denominators, that says it is not of all adults. Returns notes."""
    if "read_from" in table.labels:
        return []
    ages = (ADULTS, ALL_AGES) if may_include_children else (ADULTS,)
    subgroups = (words.KEY_POPULATIONS, words.MOTHERS)
    cure = f"{_OF_WHOM}. Add the groups up, in one row for each date"
    for row in table.rows:
        for column, found in _cells(table, row, _SEX, _AGES, _PEOPLE):
            is_count = re.fullmatch(r"\d[\d ,.'eE+]*m?", found.text) and _PEOPLE.fullmatch(key_of(column))
            is_other = found.unknown or found.sex not in (None, "both") or found.age_word not in (None, "adults")
            if not is_count and (is_other or any(each not in ages for each in found.ages)):
                raise _refusal(table, row, column, cure)
        for column, limits in (("age_min", {x[0] for x in ages}), ("age_max", range(80, 1000))):
            if not row.is_blank(column) and row.text(column) != "+" and row.optional(column) not in limits:
                raise _refusal(table, row, column, cure)
        for column, found in _cells(table, row, _INDICATOR):
            if found.mentions(*subgroups, words.OTHER_MEASURES, words.OTHER_CONDITIONS) or _is_part(found, ages):
                raise _refusal(table, row, column, cure)
        for column, found in () if source.rules.reads_stated_units else _cells(table, row, _UNIT):
            if found.mentions("thousands?|millions?|000s?|1000s?"):
                raise _refusal(table, row, column, "but counts are read as people. Write them in full")

    notes = []
    for where, found in () if _columns(tuple(table.labels), (_SEX, _AGES)) else _statements(source, table.titles):
        if found.mentions("prev(?:alence)?|anc|antenatal|surveys?"):  # it is about other data too
            continue
        if found.mentions(*subgroups) or _is_part(found.without_exclusions(), (ADULTS, ALL_AGES)):
            raise InputError(
                f"{source.path}: its {where} is '{found.text[:150]}', {_OF_WHOM}. If they are, say so with the "
                f"columns sex and age_group, or change the {where}."
            )
        if ALL_AGES in found.without_exclusions().ages and not may_include_children:
            notes.append(f"its {where}, '{found.text[:150]}', includes children, but all are taken to be adults")
    if sites := [
        row
        for row in table.rows
        if not row.is_blank("site") and key_of(row.text("site")) not in {*_EVERYONE, "allsites"}
    ]:
        raise _refusal(table, sites[0], "site", "but ART is needed for a whole country or region. Add the sites up")
    return notes + _check_area(table, table.rows)


def _is_part(found: Label, ages: Sequence[tuple[int, int | None]]) -> bool:
    is_of_one_sex = found.sex in ("female", "male")
    return is_of_one_sex or found.age_word not in (None, "adults") or any(x not in ages for x in found.ages)


def _check_area(table: Table, rows: Sequence[Row]) -> list[str]:
    """Refuses rows of several areas, and notes rows of only one, where the area is in a column that is not read.

    A column such as `province` is not read, so its rows would pass for the whole country's.
    """
    notes = []
    for column in (name for name in table.labels if _AREA.fullmatch(key_of(name))):
        areas: dict[tuple[str, str], Row] = {}
        for row in rows:
            area = "" if row.is_blank(column) or key_of(row.text(column)) in _EVERYONE else row.text(column)
            areas.setdefault((row.text("region").casefold(), area.casefold()), row)
        for (region, area), row in areas.items():
            if area and sum(other == region for other, _ in areas) > 1:
                cure = "Name the column region (or country)" if "region" not in table.labels else "Add it to the region"
                raise _refusal(table, row, column, f"and other rows are of other areas, but it is not read. {cure}")
            if area and not region and not country_of(area):
                notes.append(f"the rows are of {row.text(column)} alone, as the column '{table.labels[column]}' says")
    return notes


def _stated_units(source: Source, table: Table) -> str | None:
    """Whether a table says that it is in percent or in proportions, where `stated_units.py` is not used."""
    stated: dict[str, Row] = {}
    for row in (row for row in table.rows if bare(row, "prevalence")):
        for column, found in _cells(table, row, _UNIT):
            if found.unknown or found.unit not in ("percent", "proportion") or stated.keys() - {found.unit}:
                raise _refusal(table, row, column, "but all must be percent, or all proportions. Convert the figures")
            stated.setdefault(found.unit, row)
    if stated:
        return next(iter(stated))
    values = [value for row in table.rows if (value := bare(row, "prevalence"))]
    for title in table.titles if values and "%" not in table.labels.get("prevalence", "") else ():
        if label(title).measure == "prevalence" and re.search(r"\((%|percent\w*)\)|in percent", title, re.I):
            if max(values) > 1:
                return "percent"
            if all(round(value, 2) == value for value in values):
                raise InputError(
                    f"{source.path}: its title, '{title[:150]}', says percent, but no prevalence is above 1. "
                    f"Say which they are with {option('units', 'percent')}, or `proportion`."
                )
    return None


def _statements(source: Source, titles: Sequence[str]) -> list[tuple[str, Label]]:
    return [("title", label(x)) for x in titles] + [(where, label(x, is_name=True)) for where, x in source.names]


def _cells(table: Table, row: Row, *headings: re.Pattern[str]) -> Iterator[tuple[str, Label]]:
    for column in _columns(tuple(table.labels), headings):
        if not row.is_blank(column) and key_of(row.text(column)) not in _EVERYONE:
            yield column, label(row.text(column))


@functools.lru_cache(maxsize=16)
def _columns(names: tuple[str, ...], headings: tuple[re.Pattern[str], ...]) -> list[str]:
    return [name for name in names if any(heading.fullmatch(key_of(name)) for heading in headings)]


def _refusal(table: Table, row: Row, column: str, why: str) -> InputError:
    return InputError(f"{row.place}: {table.labels.get(column, column)} is '{row.text(column)[:100]}', {why}.")
