"""Statements in a tidy table that give its figures another meaning than their columns do. Each is refused."""

import re
from collections.abc import Iterator, Sequence

from hivjax.errors import InputError
from hivjax.inputs.reading.table import Row, Table, key_of
from hivjax.inputs.reading.text import Source
from hivjax.inputs.tidy.stated_units import remarks, unread_cells
from hivjax.inputs.words.labels import Ages, ages_in_words, label

_WITH_HIV = r"(?:with hiv|plw?hi?[va]|hiv[ -]?(?:positive|infected)|hiv ?\+)"
_SHARE_OF_THOSE_WITH_HIV = re.compile(
    rf"(?:%|percent\w*|share|proportion|fraction|coverage|denominator)\W.{{0,50}}?{_WITH_HIV}"
)
_OF_EVERYONE = re.compile(r"all adults(?! (?:living )?with)|(?:adult|total|whole) population")
_NOT_THOSE_NOW_ON_ART = re.compile(
    r"\b(?:newly (?:start|initiat|enrol)\w*|new (?:art )?(?:starts|patients|enrolments)|initiations"
    r"|ever (?:start|initiat|enrol)\w*)\b"
)
_LEVEL = re.compile(r"\b(\d\d(?:\.\d)?) ?% ?(?:ci|ui|cri|confidence|credib|uncertainty|plausib|interval|bounds|limits)")
_LEVEL_COLUMN = re.compile(r"(?:ci|ui|conf|confidence|interval)(?:level|width|coverage|percent|pct)|confidence")
_AGE_COLUMN = re.compile(r"ages?(group|band|range|category|cat)?s?")


def check_art(source: Source, table: Table) -> None:
    """Refuses a statement that figures are not of all now on ART, or that a fraction is not of all adults."""
    for where, text, rows in _statements(source, table):
        text = text.lower().replace("_", " ")
        has_figures = not all(row.is_blank("on_art") and row.is_blank("fraction_on_art") for row in rows)
        if has_figures and (found := _NOT_THOSE_NOW_ON_ART.search(text)) and not re.search("current|includ", text):
            raise InputError(
                f"{where} says '{found[0]}', but a fit needs everyone who is on ART at each date. Give that number, "
                "and then remove those words."
            )
        is_a_fraction = any(not row.is_blank("fraction_on_art") and row.is_blank("coverage") for row in rows)
        if is_a_fraction and _SHARE_OF_THOSE_WITH_HIV.search(text) and not _OF_EVERYONE.search(text):
            raise InputError(
                f"{where} makes the figures a share of people with HIV, but fraction_on_art is a share of all adults. "
                "Multiply each by that year's prevalence at ages 15+, or give on_art and adults. Then remove those "
                "words."
            )


def check_interval_level(source: Source, table: Table) -> None:
    cure = "but lower and upper are read as a 95% interval. Give that interval, or se in its place, and then remove it"
    for where, text, rows in _statements(source, table):
        is_used = any(not row.is_blank("lower") for row in rows)
        if is_used and (levels := _LEVEL.findall(text.lower())) and "95" not in levels:
            raise InputError(f"{where} gives a level of {levels[0]}%, {cure}.")
    for column in (name for name in table.labels if _LEVEL_COLUMN.fullmatch(key_of(name))):
        for row in (row for row in table.rows if not (row.is_blank("lower") or row.is_blank(column))):
            if re.search(r"\d", row.text(column)) and "95" not in row.text(column):
                raise InputError(f"{row.place}: {table.labels[column]} is '{row.text(column)[:60]}', {cure}.")


def check_people(source: Source, table: Table, people: Sequence[tuple[str, Ages]]) -> None:
    """Refuses a column or a title that states another sex or other ages than the rows were read as.

    `people` has the sex and ages that each row was read as. A title need be true of only some of the rows.
    """
    columns = [name for name in table.labels if _AGE_COLUMN.fullmatch(key_of(name))]
    for row, (_, ages) in zip(table.rows, people, strict=True):
        for column in columns:
            if (stated := label(row.text(column)).ages) and not any(_is_within(ages, each) for each in stated):
                raise InputError(
                    f"{row.place}: {table.labels[column]} is '{row.text(column)[:60]}', but the row is read as of "
                    f"{ages_in_words(ages)}. Correct one of them."
                )
    for text in table.titles:
        found, where = label(text).without_exclusions(), f"{source.path}: its title, '{text[:150]}',"
        if found.ages and not any(_is_within(ages, each) for _, ages in people for each in found.ages):
            raise InputError(
                f"{where} says {ages_in_words(found.ages[0])}, but no row is read as of those ages. Give each row's "
                "age_min and age_max, or correct the title."
            )
        if found.sex in ("female", "male") and all(sex != found.sex for sex, _ in people):
            raise InputError(f"{where} is of one sex, but no row has the sex {found.sex}. Correct one of them.")


def _is_within(ages: Ages, stated: Ages) -> bool:
    return stated[0] <= ages[0] and (stated[1] is None or (ages[1] is not None and ages[1] <= stated[1]))


def _statements(source: Source, table: Table) -> Iterator[tuple[str, str, Sequence[Row]]]:
    """The table's statements: for each, the words that begin a message about it, its text, and the rows it is about."""
    for where, text in remarks(source, table):
        yield where, text, table.rows
    for row in table.rows:
        for where, heading, text in unread_cells(table, row):
            yield where, f"{heading} {text}" if "denominator" in heading.lower() else text, [row]
