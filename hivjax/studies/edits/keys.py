"""The table [edit] of a study file, checked by itself. Whether it suits the PJNZ is found when it is applied."""

import os
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from hivjax.errors import InputError
from hivjax.inputs.formats.spectrum import OnArt
from hivjax.inputs.reading.dicts import plain_data
from hivjax.inputs.reading.frames import frame_source
from hivjax.inputs.reading.schemas import Number, Text, list_of_tables, schema, such_that, worded
from hivjax.inputs.reading.text import Source
from hivjax.inputs.tidy.columns import COLUMNS

_EDIT = schema(
    required={},
    optional={
        "add": list_of_tables("begin each row with a line `[[edit.add]]`, and write its columns below.", or_one=True),
        "add_table": Text,
        "replace": bool,
        "sites_off": worded(list[Text], 'sites_off must be a list of names, as in ["Gaborone"].'),
        "surveys_off": worded(
            list[Text | int], 'surveys_off must be a list of names or years, as in ["2008 BAIS", 2013].'
        ),
        "on_art": list_of_tables(
            "begin each year with a line `[[edit.on_art]]`, and write its keys below.", or_one=True
        ),
    },
)
_Cell = worded(Text | Number, '{key} is {value!r}. Give a number, or text in quotes such as "21.5%".')
_ROW = schema(
    required={"source": Text, "year": _Cell},
    optional=dict.fromkeys((*COLUMNS["prevalence"][2:], "age_group", "positive", "design_effect", "unit"), _Cell),
)
_ON_ART = schema(
    required={"year": such_that(Number, float.is_integer, "year is {value:g}. Give a whole year: it is for its end.")},
    optional=dict.fromkeys(("men", "women", "both"), _Cell),
)


class Edits(NamedTuple):
    """What a study asks to have changed in its PJNZ."""

    place: str  # where it asks, for messages
    rows: Sequence[Mapping[str, Any]] = ()  # to add, each by the columns of a tidy table
    table: Path | Source | None = None  # of more rows to add
    replace: bool = False  # whether an added row may take the place of the file's own for the same people
    sites_off: Sequence[str] = ()
    surveys_off: Sequence[str] = ()
    on_art: Sequence[OnArt] = ()

    @property
    def adds_rows(self) -> bool:
        return bool(self.rows or self.table)

    @property
    def changes_rows(self) -> bool:
        return bool(self.adds_rows or self.sites_off or self.surveys_off)


def given_edits(given: Any) -> Edits:
    """The edits of the argument `edit` in Python, whose `add_table` may be a data frame."""
    if not isinstance(given, Mapping):
        raise InputError(f'edit is a {type(given).__name__}. Give a dict, as in edit={{"sites_off": ["Gaborone"]}}.')
    keys, table = dict(given), given.get("add_table")
    if isinstance(keys.get("add"), pd.DataFrame | str | os.PathLike):
        raise InputError("edit: add is a list of rows, each a dict. Give a file or a data frame as add_table.")
    if isinstance(table, pd.DataFrame):
        del keys["add_table"]
        return read_edits(plain_data(keys, "edit"), "edit", Path())._replace(table=frame_source(table, "add_table"))
    if isinstance(table, os.PathLike):
        keys["add_table"] = os.fspath(table)
    return read_edits(plain_data(keys, "edit"), "edit", Path())


def read_edits(table: Mapping[str, Any], place: str, folder: Path) -> Edits:
    """The edits of a table [edit]. Its file is found in `folder`."""
    keys = _EDIT.read(table, place)
    for number, row in enumerate(keys.get("add", ()), start=1):
        _ROW.read(row, f"{place}, add, row {number}")  # which is then kept as written, since 2021 is not 2021.0
    on_art = [x for each in keys.get("on_art", ()) for x in _on_art(each, f"{place}, on_art")]
    covered = [(x.year, sex) for x in on_art for sex in ("men", "women") if x.who in (sex, "both")]
    for year, sex in (each for each in covered if covered.count(each) > 1):
        raise InputError(f"{place}, on_art: {sex} in {year} are given twice. Give men and women, or both, once a year.")
    return Edits(
        place,
        rows=keys.get("add", ()),
        table=folder / Path(keys["add_table"]).expanduser() if keys.get("add_table") else None,
        replace=keys.get("replace", False),
        sites_off=keys.get("sites_off", ()),
        surveys_off=[str(name) for name in keys.get("surveys_off", ())],
        on_art=sorted(on_art),
    )


def _on_art(table: Mapping[str, Any], place: str) -> list[OnArt]:
    """One year's figures. A number is of people, and a percentage always has its sign."""
    given, found = _ON_ART.read(table, place), []
    year = int(given.pop("year"))
    if not given:
        raise InputError(f"{place}: {year} has no figure. Give men and women, or both.")
    for who, value in given.items():
        percent = re.fullmatch(r"(\d+(?:[.,]\d+)?) ?%", value, re.ASCII) if isinstance(value, str) else None
        figure = float(percent[1].replace(",", ".")) if percent else value
        if isinstance(figure, str) or figure < 0 or (percent and figure > 100):
            raise InputError(
                f"{place}: {who} in {year} is {value!r}. Give a number of people without quotes, as in 125_000; or a "
                'percentage up to 100 in quotes, as in "85%".'
            )
        found.append(OnArt(year, who, figure, is_percent=bool(percent)))
    return found
