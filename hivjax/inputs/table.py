"""Rows of a CSV file as people save it: any common separator, title rows, stray spaces, decimal commas."""

import csv
import io
import math
import re
from collections.abc import Mapping, Sequence
from typing import NamedTuple, TypeVar

from hivjax.errors import InputError, suggest
from hivjax.inputs.text import Source

Choice = TypeVar("Choice")

_SEPARATORS = ",;\t|"
_BLANKS = {"", "na", "n/a", "#n/a", "nan", "null", "none", "-", "."}
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)(e[+-]?\d+)?", re.IGNORECASE | re.ASCII)
_GROUPED = re.compile(r"[1-9]\d{0,2}([ ,.'’]\d{3})+")  # a count with thousands separators


class Row(NamedTuple):
    place: str  # the file, and the row as a spreadsheet numbers it
    cells: Mapping[str, str]
    decimal_comma: bool

    def text(self, column: str) -> str:
        return self.cells.get(column, "")

    def optional(self, column: str, *, count: bool = False) -> float | None:
        """The number in `column`, or None if it is blank. Only a `count` may have thousands separators."""
        text = self.text(column).replace("−", "-")
        if text.lower() in _BLANKS:
            return None
        if count and _GROUPED.fullmatch(text):
            return float(re.sub(r"\D", "", text))
        digits = text.removesuffix("%").strip()
        digits = digits.replace(",", ".") if self.decimal_comma or digits.startswith("0,") else digits
        if not _NUMBER.fullmatch(digits) or not math.isfinite(float(digits)):
            raise InputError(f"{self.place}: {column} is '{text}', which is not a number. Write it as in 0.128.")
        return float(digits) / (100 if text.endswith("%") else 1)

    def number(self, column: str) -> float:
        value = self.optional(column)
        if value is None:
            raise InputError(f"{self.place}: {column} is blank. Fill it in, or remove the row.")
        return value

    def proportion(self, column: str) -> float | None:
        value = self.optional(column)
        if value is not None and not 0 <= value <= 1:
            looks_like_percent = 1 < value <= 100
            cure = (
                f"For {value:g}%, write {value / 100:g} or {value:g}%."
                if looks_like_percent
                else "Correct or remove the row."
            )
            raise InputError(f"{self.place}: {column} is {value:g}, but must lie between 0 and 1. {cure}")
        return value

    def date(self, whole_year_means: float) -> float:
        """The `year` column as a decimal date. A whole year is moved on by `whole_year_means`."""
        year = self.number("year")
        if not 1950 <= year <= 2100:
            raise InputError(
                f"{self.place}: year is {year:g}. Write a year in full, such as 2005, or a date such as 2005.25."
            )
        return year + whole_year_means if year.is_integer() else year

    def choice(self, column: str, spellings: Mapping[str, Choice]) -> Choice:
        text = self.text(column)
        if text.lower() not in spellings:
            raise InputError(
                f"{self.place}: {column} is '{text}'. {suggest(text, map(str, dict.fromkeys(spellings.values())))}"
            )
        return spellings[text.lower()]


def rows(source: Source, required: Sequence[str]) -> list[Row]:
    """The rows under the header, which is the line that has most of the `required` column names."""
    try:
        readings = {
            sep: list(csv.reader(io.StringIO(source.text), delimiter=sep, skipinitialspace=True)) for sep in _SEPARATORS
        }
    except csv.Error as error:
        raise InputError(
            f"{source.path}: cannot be read as CSV ({error}). Look for a quote that is not closed."
        ) from error
    candidates = [(sep, index) for sep, lines in readings.items() for index in range(min(len(lines), 50))]
    if not source.text.strip():
        raise InputError(f"{source.path}: the file is empty. It needs a header with: {', '.join(required)}.")
    separator, first = max(candidates, key=lambda c: len(set(required) & set(map(_column, readings[c[0]][c[1]]))))
    lines = readings[separator]
    header = [_column(cell) for cell in lines[first]]
    _check_header(header, required, f"{source.path}, row {first + 1}")

    found = []
    for number, line in enumerate(lines[first + 1 :], start=first + 2):
        place, cells = f"{source.path}, row {number}", [" ".join(cell.split()) for cell in line]
        if not any(cells) or cells[0].startswith("#") or list(map(_column, cells)) == header:
            continue
        if any(cells[len(header) :]):
            raise InputError(
                f"{place}: there are more cells than the header's {len(header)}. "
                "If a number has a decimal comma, write it with a point."
            )
        if any("\n" in cell and separator in cell for cell in line):
            raise InputError(f"{place}: a quote is not closed, so later rows have run into this one. Remove it.")
        found.append(Row(place, dict(zip(header, cells, strict=False)), decimal_comma=separator != ","))
    if not found:
        raise InputError(f"{source.path}: there are no rows under the header. Add the data.")
    return found


def _column(cell: str) -> str:
    return re.sub(r"[\s\-]+", "_", cell.strip().strip("\ufeff\u200b").lower())


def _check_header(header: list[str], required: Sequence[str], place: str) -> None:
    for name in required:
        if name not in header:
            unknown = [column for column in header if column and column not in required]
            hint = suggest(name, unknown) if unknown else ""
            cure = (
                f"Is {hint.removeprefix('Did you mean ').rstrip('?')} a misspelling of it?"
                if hint.startswith("Did")
                else f"The header needs: {', '.join(required)}."
            )
            raise InputError(f"{place}: there is no column '{name}'. {cure}")
    for name in filter(None, header):
        if header.count(name) > 1:
            raise InputError(f"{place}: there are two columns named '{name}'. Remove one.")
