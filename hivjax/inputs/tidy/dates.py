"""Each row's date, from its year and any column that refines it, such as `quarter` or `month`."""

import calendar
import contextlib
import datetime
import math
import re
from collections.abc import Callable, Sequence
from typing import NamedTuple

from hivjax.errors import InputError
from hivjax.inputs.reading.notes import row_numbers
from hivjax.inputs.reading.table import Row, Table, key_of
from hivjax.inputs.reading.text import Source, plain
from hivjax.inputs.tidy.columns import PERIOD_COLUMN
from hivjax.inputs.tidy.stated_units import remarks, unread_cells
from hivjax.inputs.tidy.years import FIRST_DAY, as_date, is_decimal_date, is_span

_IN_ENGLISH = "january february march april may june july august september october november december"
_MONTH_NAMES = (
    _IN_ENGLISH,
    "janvier fevrier mars avril mai juin juillet aout septembre octobre novembre decembre",
    "janeiro fevereiro marco abril maio junho julho agosto setembro outubro novembro dezembro",
    "enero febrero marzo abril mayo junio julio agosto septiembre octubre noviembre diciembre",
)
_PARTS_OF_A_YEAR = {"quarter|qtr|trimestre|^q$": 4, "semest|half": 2, "month|mois|mes$": 12}  # by the heading
_DECIMAL = re.compile(r"\d{4}[.,](\d+)", re.ASCII)
_MONTH = "|".join(f"{name[:3]}(?:{name[3:]})?" for name in _IN_ENGLISH.split())
_MOMENT = re.compile(
    r"\b(?:as (?:at|of)|at|on|end(?:ing|ed)?(?: of)?)[ -](?:\d\d?(?:st|th)? )?"
    rf"(?P<month>{_MONTH})\b(?: \d\d?\b)?,? ?(?P<year>\d{{4}})?"
    r"|\b(?P<middle>mid[ -]?year)\b(?! (?:adult |total )?(?:pop|adults))"
    r"|\b(?P<end>year[ -]end|end[ -]of[ -](?:the |each )?year)\b"
    r"|\b(?P<fiscal>(?:fiscal|financial) years?)\b"
)
_OR_RENAME = "or, if it is not the figure's date, rename the column"
_NEAR_ENOUGH = 0.1  # of a year


class Dated(NamedTuple):
    year: float
    is_exact: bool = False  # 2008.0 among decimal dates is the start of 2008, and not a whole year


class _Period(NamedTuple):
    start: float  # both as shares of the year
    end: float
    year: int | None = None


class Dates:
    """The dates of one table's rows."""

    def __init__(self, source: Source, table: Table, year_of: Callable[[Row], float]) -> None:
        self._source, self._table, self._year_of = source, table, year_of
        self._is_read = source.rules.reads_dates
        self._columns = [name for name in table.labels if self._is_read and PERIOD_COLUMN.fullmatch(key_of(name))]
        decimals = (_DECIMAL.fullmatch(row.text("year")) for row in table.rows)
        self._has_decimal_dates = self._is_read and any(is_decimal_date(float(f"0.{x[1]}")) for x in decimals if x)
        self._refined: dict[str, list[int]] = {}

    def of(self, row: Row, *, at_end: bool, whole_year_means: float) -> Dated:
        """A row's date.

        People are counted `at_end` of a quarter or a month. A share is measured through it, and so at its middle.
        """
        year = self._year_of(row)
        is_exact = self._is_exact(row)
        period = self.period(row)
        if period is None or not row.is_blank("fieldwork_start"):
            return Dated(year, is_exact)
        if is_exact or not year.is_integer():
            if not period.start - _NEAR_ENOUGH <= year % 1 <= period.end + _NEAR_ENOUGH:
                raise self._refusal(row, self._columns[0], f"but year is {row.text('year')}. Correct one of them")
            return Dated(year, is_exact)
        self._refined.setdefault("end" if at_end else "middle", []).append(row.position)
        share = period.end if at_end else (period.start + period.end) / 2
        if share == 1:  # the row must stay in its own year
            return Dated(year if whole_year_means == 1 else year + 1 - FIRST_DAY)
        return Dated(round(year + share, 4))

    def period(self, row: Row) -> _Period | None:
        """The shortest part of a year that the row's columns state, if any. Refuses columns that disagree."""
        stated = [(found, column) for column in self._columns if (found := self._period_in(row, column))]
        if not stated:
            return None
        shortest = min((found for found, _ in stated), key=lambda found: found.end - found.start)
        for found, column in stated:
            if is_span(row.text("year")):
                raise self._refusal(row, column, f"but year is {row.text('year')}. Give the calendar year of that date")
            if found.year not in (None, math.floor(self._year_of(row))):
                raise self._refusal(row, column, f"but year is {row.text('year')}. Correct one; {_OR_RENAME}")
            if not found.start <= (shortest.start + shortest.end) / 2 <= found.end:
                raise self._refusal(row, column, "which disagrees with the row's other date. Correct one of them")
        return shortest

    def check_remarks(self, counts: Sequence[tuple[Row, Dated]], whole_year_means: float) -> None:
        """Refuses a title such as "On ART at 30 June" over counts that are taken at another time of year."""
        stated = [(where, text, counts) for where, text in remarks(self._source, self._table)]
        stated += [(where, text, [each]) for each in counts for where, _, text in unread_cells(self._table, each[0])]
        for where, text, about in stated if self._is_read else ():
            for found in _MOMENT.finditer(text.lower().replace("_", " ")):
                share = (_month(found["month"]) or 0) / 12 if found["month"] else 0.5 if found["middle"] else 1.0
                for row, (year, is_exact) in about:
                    is_whole = year.is_integer() and not is_exact and self.period(row) is None
                    if found["fiscal"]:
                        is_misdated = is_whole or bool(self.period(row))
                    else:
                        is_this_year = found["year"] in (None, f"{year:.0f}")
                        is_misdated = is_whole and is_this_year and abs(share - whole_year_means) > _NEAR_ENOUGH
                    if is_misdated:
                        moment = "end" if whole_year_means == 1 else "middle"
                        raise InputError(
                            f"{where} says '{found[0].strip(', ')}', but a whole year, as in row {row.position}, "
                            f"means the {moment} of the calendar year. Write each as a day, such as {year:.0f}-06-30."
                        )

    def notes(self) -> list[str]:
        headings = " and ".join(f"'{self._table.labels[column]}'" for column in self._columns)
        notes = [
            f"in {row_numbers(rows)}, the date is the {moment} of the period under {headings}"
            for moment, rows in self._refined.items()
        ]
        if exact := [row for row in self._table.rows if self._is_exact(row)]:
            notes.append(
                f"in {row_numbers(row.position for row in exact)}, a year such as {exact[0].text('year')} is the start "
                "of that year, since others are decimal dates: write a whole year without a point"
            )
        return notes

    def _is_exact(self, row: Row) -> bool:
        decimal = _DECIMAL.fullmatch(row.text("year"))
        return (
            self._has_decimal_dates and decimal is not None and not int(decimal[1]) and row.is_blank("fieldwork_start")
        )

    def _period_in(self, row: Row, column: str) -> _Period | None:
        text, key = row.text(column).lower(), key_of(column)
        parts = next((parts for words, parts in _PARTS_OF_A_YEAR.items() if re.search(words, key)), None)
        if row.is_blank(column) or re.fullmatch(r"all|total|annual|yearly|year|\d{4}(\.0)?", text):
            return None
        if "period" in key and is_span(text):  # of years: here 2011-12 is not December
            return None
        found = None if re.search("fiscal|fy|week", key) else _day_or_month(text, parts) or _part(text, parts)
        if found is None and (parts or re.search(r"\d", text)):
            raise self._refusal(
                row,
                column,
                "which is not understood as a part of the calendar year. Write it as in Q1, March or 2021-03-31; "
                + _OR_RENAME,
            )
        return found

    def _refusal(self, row: Row, column: str, why: str) -> InputError:
        return InputError(f"{row.place}: {self._table.labels[column]} is '{row.text(column)[:60]}', {why}.")


def other_than_year_end(text: str) -> str | None:
    """Words such as "mid-year" or "at 30 June", by which every year's count is of another day than its last."""
    for found in _MOMENT.finditer(text.lower().replace("_", " ")):
        if not (found["end"] or found["year"] or found["month"] in ("dec", "december")):
            return found[0].strip(", ")
    return None


def date_of(year: float, is_exact: bool, whole_year_means: float) -> float:
    return year if is_exact else as_date(year, whole_year_means)


def _part(text: str, parts: int | None) -> _Period | None:
    """A quarter, a half or some months, perhaps with their year: Q1, CY2021Q1, 3, Mar-21, Jan-Mar."""
    dated = re.search(r"(?:cy)?((?:19|20)\d\d)|(?<=[a-z]{3})-(\d\d)$", text)
    year = None if dated is None else int(dated[1]) if dated[1] else 2000 + int(dated[2]) - 100 * (dated[2] >= "50")
    rest = text.replace(dated[0], " ", 1).strip(" -/,") if dated else text
    if lettered := re.fullmatch(r"(?:(q|qtr|quarter|t)|h|s) ?([1-4])", rest):
        parts, rest = 4 if lettered[1] else 2, lettered[2]
    numbered = re.fullmatch(r"(\d\d?)(?:\.0|st|nd|rd|th)?", rest, re.ASCII)
    if numbered and parts and 1 <= int(numbered[1]) <= parts:
        return _Period((int(numbered[1]) - 1) / parts, int(numbered[1]) / parts, year)
    months = [_month(name) for name in re.split(r" ?[-–—/] ?| to ", rest)]
    first, last = months[0], months[-1]
    return _Period((first - 1) / 12, last / 12, year) if first and last and first <= last else None


def _day_or_month(text: str, parts: int | None) -> _Period | None:
    """A day such as 2021-03-31, or a month such as 2021-03. Under `month` or `quarter`, a day stands for its period."""
    if parts in (None, 12) and (month := re.fullmatch(r"(\d{4})[-/](0[1-9]|1[0-2])", text, re.ASCII)):
        return _Period((int(month[2]) - 1) / 12, int(month[2]) / 12, int(month[1]))
    days = set()
    for form in (
        "%Y-%m-%d",
        "%Y/%m/%d",
        "%d/%m/%Y",
        "%m/%d/%Y",
        "%d.%m.%Y",
        "%d %B %Y",
        "%d %b %Y",
        "%d-%b-%y",
        "%d-%b-%Y",
    ):
        with contextlib.suppress(ValueError):
            days.add(datetime.datetime.strptime(re.sub(r"[ t]\d\d:.*", "", text), form))
    if len(days) != 1:  # 03/04/2021 may be in March or in April
        return None
    day = days.pop()
    if parts:
        index = (day.month - 1) * parts // 12
        return _Period(index / parts, (index + 1) / parts, day.year)
    number, length = day.timetuple().tm_yday, 365 + calendar.isleap(day.year)
    return _Period((number - 1) / length, number / length, day.year)


def _month(name: str) -> int | None:
    wanted = plain(name)
    found = {
        number
        for names in _MONTH_NAMES
        for number, each in enumerate(names.split(), start=1)
        if len(wanted) >= 3 and each.startswith(wanted)
    }
    return found.pop() if len(found) == 1 else None
