"""Choices that settle how data files are read. Each is a key of a study's [data] table, and a flag."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

from hivjax.errors import InputError, suggest
from hivjax.inputs.reading import text

UNITS = ("percent", "proportion", "mixed")
_FILE_KEYS = ("prevalence", "art")  # the other keys of [data]
_RANGES = {"until": (1950, 2100), "art_start": (1950, 2100), "design_effect": (0.1, 100), "adults": (100, 1e10)}


class DataOptions(NamedTuple):
    country: str | None = None
    region: str | None = None
    units: str | None = None  # of prevalence written without a % sign
    allow_estimates: bool = False
    until: int | None = None  # the last year of prevalence data to use
    design_effect: float | None = None  # for rows that have only n, and no design effect of their own
    sheet: str | None = None
    # The ART file has its own units and sheet, lest a choice made for prevalence change it unseen.
    art_units: str | None = None
    art_sheet: str | None = None
    art_start: float | None = None  # the date at which a series that begins above zero was zero
    adults: str | float | None = None  # the population aged 15+: a file, or one number
    plhiv: str | None = None  # a file of people living with HIV, which turns coverage into numbers on ART

    @classmethod
    def from_table(cls, table: Mapping[str, Any], place: str, folder: Path = Path()) -> "DataOptions":
        """The options in a [data] table, whose `prevalence` and `art` are passed over. Files are found in `folder`."""
        text.check_keys(table, (), (*_FILE_KEYS, *cls._fields), place)
        given = [key for key in cls._fields if table.get(key) is not None]
        return cls(**{key: _checked(table, key, place, folder) for key in given})


def option(name: str, value: str = "") -> str:
    """An option as messages name it: both the flag and the study file's key."""
    return f"{f'--{name} '.replace('_', '-')}{value}".strip() + f" (`{name}` under [data])"


def _checked(table: Mapping[str, Any], key: str, place: str, folder: Path) -> Any:
    if key == "allow_estimates":
        if not isinstance(table[key], bool):
            raise InputError(f"{place}: {key} is {table[key]!r}. Write true or false, without quotes.")
        return table[key]
    if hasattr(table[key], "columns"):
        raise InputError(f"{place}: {key} cannot be a data frame. Give a file, or add a column to the frame of ART.")
    if key == "plhiv" or (key == "adults" and isinstance(table[key], str)):
        return str(folder / Path(text.string(table, key, place)).expanduser())
    if key in _RANGES:
        value, (low, high) = text.number(table, key, place), _RANGES[key]
        if not low <= value <= high:
            raise InputError(f"{place}: {key} is {value:g}, but must lie between {low:g} and {high:g}. Correct it.")
        if key == "until" and not value.is_integer():
            raise InputError(f"{place}: until is {value:g}. Give a whole year: all of that year's data are used.")
        return int(value) if key == "until" else value
    word = text.string(table, key, place)
    if key.endswith("units"):
        if word.lower() not in UNITS:
            raise InputError(f"{place}: {key} is '{word}'. {suggest(word, UNITS)}")
        return word.lower()
    return word or None
