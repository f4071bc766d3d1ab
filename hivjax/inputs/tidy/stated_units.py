"""The scale or unit that a tidy table states. A column of units is used; any other statement must agree with the rows.

A title cannot be used in the same way, since it does not say which columns it is about, nor whether the figures under
it have been converted already.
"""

import re
from collections.abc import Collection, Iterator, Sequence

from hivjax import measures
from hivjax.errors import InputError
from hivjax.inputs.options import option
from hivjax.inputs.reading.table import Row, Table, key_of
from hivjax.inputs.reading.text import Source
from hivjax.inputs.tidy.columns import KNOWN_COLUMNS, UNIT_COLUMN
from hivjax.inputs.words.labels import label
from hivjax.inputs.words.scales import Scale, other_than_yearly, scale_in
from hivjax.surveillance import SHARES

STOCKS = ("on_art", "first_line", "second_line", "plhiv", "population")  # counts of people at a date, not of events

_SUBJECTS = {  # the words by which a statement is about some figures only
    r"(?:sero)?prevalence": ("survey", "estimate", "anc", "anc_routine", "anc_routine_census"),
    r"incidence|infections?": ("incidence", "infections"),
    r"deaths?|mortality": ("hiv_deaths",),
    r"art|arvs?|treatment|antiretrovirals?|coverage": (
        *("on_art", "first_line", "second_line", "art_coverage", "fraction_on_art", "coverage"),
    ),
}
_OF_TIME = r"(?:per|/|a) ?(?:person[ -]?years?|py|year|annum)(?: at risk)?"
_OF_ART = ("fraction_on_art", "coverage")  # the columns of an ART table that hold shares

# Each row with what it holds: its source, the formula of a model's own share or ratio, or the column of an ART table.
Figures = Sequence[tuple[Row, str]]


def unit_of(table: Table, row: Row, *, is_count: bool) -> Scale | None:
    """What the row's own cell of units says, if it has one."""
    if (column := _unit_column(table, row)) is None:
        return None
    text = row.text(column)
    found, scale = label(text), scale_in(text) or scale_in(f"({text})")
    if scale is None and re.fullmatch(r"[\d ,.']+", text):  # under a heading such as `per` or `multiplier`
        heading = {"per": "per", "multiplier": "x"}.get(key_of(column))
        scale = Scale(text) if text == "1" else scale_in(f"{heading} {text}") if heading else None
    elif scale is None and is_count:
        is_a_rate = found.mentions("per|rates?|ratios?") and not re.search(_OF_TIME, text.lower())
        is_other = is_a_rate or found.unit in ("percent", "proportion") or re.search(r"\d", text)
        scale = (
            None if is_other or re.search(r"(?:person|adult|capita)[ -]?(?:year|$)", _after_per(text)) else Scale(text)
        )
    elif scale is None and not found.unknown and found.unit in ("percent", "proportion"):
        scale = Scale(text, per=100 if found.unit == "percent" else 1)
    elif scale is None and re.fullmatch(rf"(?:\w+ )?{_OF_TIME}", text.lower()):
        scale = Scale(text)

    place = f"{row.place}: {table.labels[column]} is '{text[:100]}'"
    if is_count and (scale is None or scale.per != 1 or other_than_yearly(text)):
        raise InputError(
            f"{place}, but a count is a number of people, or of events in a year. Convert the figure to that number."
        )
    if scale is None or (not is_count and (scale.multiple != 1 or other_than_yearly(text))):
        raise InputError(
            f"{place}, which is not a unit of a share or a yearly rate. Write percent, proportion, or as in per 1000."
        )
    return scale


def is_called_a_ratio(table: Table, row: Row) -> bool:
    """Whether a row of a model's own ratio has the unit "ratio". Any other unit is refused."""
    if (column := _unit_column(table, row)) and row.text(column).lower() != "ratio":
        raise InputError(
            f"{row.place}: {table.labels[column]} is '{row.text(column)[:100]}', but {row.text('source')} is a ratio, "
            "which has no unit. Give it as a plain number, and leave that cell blank."
        )
    return column is not None


def states_a_share(table: Table, row: Row) -> bool:
    """Whether the unit of a row that has both counts and a share is that of the share."""
    text = row.text(_unit_column(table, row) or "-")
    scale = scale_in(text)
    return scale.per != 1 if scale else label(text).unit in ("percent", "proportion")


def check_scales(source: Source, table: Table, figures: Figures, as_proportions: Collection[int], key: str) -> None:
    """Refuses a statement that the reading of `figures` would pass over.

    `as_proportions` are the rows that are only guessed to be proportions, which the option `key` would settle.
    """
    for where, text, about in _statements(source, table, figures):
        scale, cure = scale_in(text), "and then remove those words"
        # A row's own unit prevails. But "people" does not deny "in thousands".
        in_people = [row for row, kind in about if not _is_share(kind) and _multiple(table, row) == 1]
        with_n = [row for row, kind in about if _is_share(kind) and not row.is_blank("n")]
        about = [(row, kind) for row, kind in about if not _has_own_unit(table, row, kind)]
        counts = [(row, kind) for row, kind in about if not _is_share(kind)]
        shares = [row for row, kind in about if _is_share(kind)]
        if scale and scale.multiple != 1:
            if in_people or (with_n and all(_is_share(kind) for _, kind in figures)):
                raise InputError(
                    f"{where} says '{scale.words}', but counts are read as people. Write them in full, {cure}."
                )
        elif scale and counts and not shares:
            raise InputError(
                f"{where} says '{scale.words}', but counts are read as people. Convert them to people, {cure}."
            )
        elif scale and scale.per != 100 and about:
            raise InputError(
                f"{where} says '{scale.words}', but figures are read as proportions, percentages or people. "
                f"Add a column `unit` that says which rows are {scale.words}; or convert them, {cure}."
            )
        elif scale and any(row.position in as_proportions for row in shares):
            raise InputError(
                f"{where} says percent, but its figures would be read as proportions, since none is above 1. "
                f"Say which they are with {option(key, 'percent')}, or `proportion`."
            )
        if (period := other_than_yearly(text)) and any(kind not in STOCKS for _, kind in counts):
            raise InputError(f"{where} says '{period}', but events are counted per year. Convert the counts, {cure}.")


def remarks(source: Source, table: Table) -> list[tuple[str, str]]:
    """What a table says of all its rows, each with the words that begin a message about it."""
    found = [("title", text) for text in table.titles] + [("remark", text) for text in table.remarks] + source.names
    return [(f"{source.path}: its {where}, '{text[:150]}',", text) for where, text in found]


def unread_cells(table: Table, row: Row) -> list[tuple[str, str, str]]:
    """What a row says in columns that are not ours: the words that begin a message, the heading, and the text."""
    cells = ((heading, row.text(name)) for name, heading in table.labels.items() if name not in KNOWN_COLUMNS)
    return [(f"{row.place}: {heading}, '{text[:100]}',", heading, text[:600]) for heading, text in cells if text]


def _unit_column(table: Table, row: Row) -> str | None:
    """The column that gives a row's unit.

    If there are several, such as `unit` and `scale`, it is the one that states a scale.
    """
    columns = [x for x in table.labels if UNIT_COLUMN.fullmatch(key_of(x)) and not row.is_blank(x)]
    return max(columns, key=lambda x: bool(scale_in(row.text(x)) or "00" in row.text(x)), default=None)


def _has_own_unit(table: Table, row: Row, kind: str) -> bool:
    column = kind if kind in _OF_ART else "prevalence"
    has_sign = _is_share(kind) and row.text(column).endswith("%")
    has_only_positives = _is_share(kind) and column == "prevalence" and row.is_blank(column)
    return has_sign or _unit_column(table, row) is not None or has_only_positives


def _is_share(kind: str) -> bool:
    return kind in SHARES or kind in _OF_ART or measures.SHARE in kind


def _multiple(table: Table, row: Row) -> int:
    scale = None if states_a_share(table, row) else unit_of(table, row, is_count=True)
    return scale.multiple if scale else 1


def _statements(source: Source, table: Table, figures: Figures) -> Iterator[tuple[str, str, Figures]]:
    """The table's statements of a scale or a period, each with the figures that it may be about."""
    for where, text in remarks(source, table):
        if scale_in(text) or other_than_yearly(text):
            yield where, text, _about(text, figures)
    for column in (x for x in table.labels if x not in KNOWN_COLUMNS and not UNIT_COLUMN.fullmatch(key_of(x))):
        for row, kind in figures:
            text = row.text(column)
            if scale_in(text) or other_than_yearly(text):
                yield f"{row.place}: {table.labels[column]}, '{text[:100]}',", text, _about(text, [(row, kind)])


def _about(text: str, figures: Figures) -> Figures:
    """The figures that a statement may be about.

    A statement that names its subject is not about the others. A model's own count may have any name.
    """
    named = {kind for words, kinds in _SUBJECTS.items() if label(text).mentions(words) for kind in kinds}
    others = {kind for kinds in _SUBJECTS.values() for kind in kinds} - named
    return [(row, kind) for row, kind in figures if not named or kind not in others]


def _after_per(text: str) -> str:
    return "".join(re.split(r"\bper\b|/", text.lower(), maxsplit=1)[1:])
