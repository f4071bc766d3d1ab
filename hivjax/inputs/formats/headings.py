"""Headings that stand in several rows, and columns beside the figures that say whose they are."""

import re
from collections.abc import Collection, Sequence

from hivjax.errors import InputError
from hivjax.inputs.formats.margins import misfitting_scale
from hivjax.inputs.reading.notes import listed
from hivjax.inputs.reading.table import Header, Row, key_of, titles_of
from hivjax.inputs.tidy.prevalence_rows import SEX_SPELLINGS
from hivjax.inputs.words import vocabulary as words
from hivjax.inputs.words.labels import label

# By their headings' keys. The first are about the record, and not about the people; the second always say whose it is.
_ABOUT_THE_RECORD = re.compile(
    r"(?!$)(.*(code|id|type|url|uuid|prefix|string)|(who|world|unaids)region.*|regiondisplay|parent.*|continent|"
    r".*(comment|footnote|source|publish|modified|language|latest|income|precision|order|decimal).*|notes?|"
    r"(start|end)year|date|time(dimension)?(begin|end|value))"
)
_DIMENSION = re.compile(
    r".*(sex|gender|group|population|residence|unit|uom|scale|multiplier|indicator|measure|metric|scenario|variant|cause|province|"
    r"district|subnational|disaggregation|category|dimension).*|dim.*|ages?(display|band|range)?|area|region|county|state"
)
_WORLD_REGION = re.compile(r"africa|asia|europe|america|caribbean|pacific|mediterranean|oceania|middle east", re.I)
_TOTALS = {"total", "all", "both", "bothsexes", "notapplicable", "national", "totl"}


def stacked(header: Header, first: int) -> tuple[list[str], list[tuple[str, ...]]]:
    """The titles; and each column's headings, from the top. The figures begin in column `first`.

    A line above the header holds headings if it is blank to the left of the figures. Each heading reaches to the
    next in its line, as a merged cell does, but not past the start of a new heading above it.
    """
    lines, levels = [], []
    for line in filter(any, header.above):
        is_over_figures = all(cell in ("", own) for cell, own in zip(line[:first], header.cells, strict=False))
        (levels if is_over_figures and not _is_a_remark(line) else lines).append(line)
    reaching, columns = [""] * len(levels), []
    for index, own in enumerate(header.cells):
        for depth, level in enumerate(levels):
            if index >= first and (cell := "".join(level[index : index + 1])) and cell != reaching[depth]:
                reaching[depth:] = [cell] + [""] * (len(levels) - depth - 1)
        has_heading = own or any("".join(level[index : index + 1]) for level in levels)
        columns.append(tuple(filter(None, (*reaching, own))) if has_heading else ())
    return titles_of(lines), columns


class Dimensions:
    """The columns that a layout has no other use for. What they state joins each figure's labels."""

    def __init__(self, header: Header, used: Collection[int | None]) -> None:
        spare = {i: key for i, key in enumerate(header.keys) if i not in used}
        open_to_any = {i for i, key in spare.items() if not _ABOUT_THE_RECORD.fullmatch(key)}
        about_people = {i for i, key in spare.items() if _DIMENSION.fullmatch(key)}
        # A column of codes, such as SEX_FMLE, counts where it is understood. One of names always counts.
        coded = {i for i in about_people - open_to_any if not re.search("indicator|income|source", spare[i])}
        self._columns = [(str(i), spare[i], i in about_people - coded) for i in sorted(open_to_any | coded)]
        self._remarks = [str(i) for i, key in spare.items() if i not in open_to_any and re.search("note|comment", key)]
        unused = [f"'{header.cells[i][:60]}'" for i in sorted(open_to_any - about_people) if spare[i]]
        note = f"these columns are used only where they name a group of people: {listed(unused)}"
        self.notes = [note] if unused else []

    def of(self, row: Row) -> tuple[str, ...]:
        found = []
        for column, key, is_dimension in self._columns:
            text = row.text(column)
            if row.is_blank(column) or (key == "region" and _WORLD_REGION.search(text)):
                continue
            if re.search("sex|gender", key) and text.lower() in SEX_SPELLINGS:
                found.append(SEX_SPELLINGS[text.lower()])
            elif key.startswith(("age", "dimage")) and key_of(text) in _TOTALS:
                found.append("all ages")
            elif is_dimension:
                # In a column of its own, a rate is per 1,000 or more.
                found += [f"({text})" if key_of(text) == "rate" else text] if key_of(text) not in _TOTALS else []
            elif _names_a_group(text) or _names_a_measure(text) or misfitting_scale(text, "art"):
                found.append(text)
        return (*found, *(row.text(x) for x in self._remarks if misfitting_scale(row.text(x), "art")))


def text_at(row: Row, position: int | None) -> str:
    return "" if position is None else row.text(str(position))


def has_figures(row: Row, positions: Sequence[int]) -> bool:
    """Whether a row has anything in the columns of figures. A footnote has none, not even a mark for a blank."""
    return any(row.text(str(position)) for position in positions)


def refuse_second_title(lone: list[Row]) -> None:
    """Refuses lone text that has figures under it and reads as the title of another table.

    That table would otherwise pass for more of the first.
    """
    while lone:
        row = lone.pop()
        found = label(" ".join(filter(None, row.cells.values())))
        subjects = (words.KEY_POPULATIONS, words.MOTHERS, words.OTHER_CONDITIONS, words.OTHER_MEASURES)
        if found.measure or found.sex or found.ages or found.age_word or found.mentions(*subjects):
            raise InputError(f"{row.place}: '{found.text[:150]}' begins another table. Save each in a file of its own.")


def _is_a_remark(line: Sequence[str]) -> bool:
    """Whether a line is lone text that names no indicator, year or group. Such text is a title, wherever it stands."""
    text, *others = filter(None, line)
    return not (others or label(text).measure or text[:4].isdecimal() or _names_a_group(text))


def _names_a_measure(text: str) -> bool:
    return bool(label(text).measure and not label(text).unknown)


def _names_a_group(text: str) -> bool:
    found = label(text)
    is_plain = not found.unknown and (found.sex or found.ages or found.age_word)
    return bool(is_plain or found.mentions(words.KEY_POPULATIONS, words.MOTHERS, words.PARTS_OF_A_COUNTRY))
