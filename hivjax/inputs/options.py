"""Choices that settle how data files are read. Each is a key of a study's [data] table, and a flag."""

import functools
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

from hivjax.errors import InputError, suggest

if TYPE_CHECKING:
    from hivjax.inputs.reading.schemas import Schema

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
        """Read the options of a [data] table, passing over `prevalence` and `art`. Files are found in `folder`."""
        given = {key: x for key, x in table.items() if x is not None or key not in cls._fields}
        for key in (key for key in cls._fields if hasattr(given.get(key), "columns")):
            raise InputError(
                f"{place}: {key} cannot be a data frame. Give a file, or add a column to the frame of ART."
            )
        options = {key: x for key, x in _schema().read(given, place).items() if key in cls._fields}
        for key in ("adults", "plhiv"):
            if isinstance(options.get(key), str):
                options[key] = str(folder / Path(options[key]).expanduser())
        if "until" in options:
            options["until"] = int(options["until"])
        return cls(**{key: x for key, x in options.items() if x != ""})


def option(name: str, value: str = "") -> str:
    """Return an option as messages name it: both the flag and the study file's key."""
    return f"{f'--{name} '.replace('_', '-')}{value}".strip() + f" (`{name}` under [data])"


@functools.cache
def _schema() -> "Schema":
    """Build the schema of the options. Its import waits until here, so that `hivjax --help` needs no pydantic."""
    from hivjax.inputs.reading.schemas import Text, Word, bounded, schema, such_that

    kinds: dict[str, Any] = dict.fromkeys(_FILE_KEYS, Any) | dict.fromkeys(DataOptions._fields, Text)
    for key, (low, high) in _RANGES.items():
        wording = f"{key} is {{value:g}}, but must lie between {low:g} and {high:g}. Correct it."
        kinds[key] = bounded(wording, ge=low, le=high)
    kinds["adults"] |= Text
    kinds["until"] = such_that(
        kinds["until"], float.is_integer, "until is {value:g}. Give a whole year: all of that year's data are used."
    )
    kinds["units"] = kinds["art_units"] = such_that(
        Word, lambda word: word in UNITS, lambda key, word: f"{key} is '{word.strip()}'. {suggest(word.strip(), UNITS)}"
    )
    return schema({}, kinds | {"allow_estimates": bool})
