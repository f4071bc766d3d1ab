"""The `year` column: a whole year, a decimal date, a span such as 2001-02, or a day such as 2005-07-01."""

import calendar
import datetime
import re
from collections.abc import Sequence

from hivjax.errors import InputError
from hivjax.inputs.notes import listed
from hivjax.inputs.table import Row

_SPAN = re.compile(r"(\d{4}) ?[-–—/] ?(\d{2}|\d{4})", re.ASCII)
_DAY = re.compile(r"(\d{4})-(\d\d)-(\d\d)([ T]00:00(:00)?)?", re.ASCII)


def read_year(row: Row, column: str = "year") -> float:
    text = row.text(column)
    if span := _SPAN.fullmatch(text):
        year = _of_span(int(span[1]), span[2])
    elif day := _DAY.fullmatch(text):
        year = _of_day(*map(int, day.groups()[:3]))
    elif row.is_blank(column):
        year = row.number(column)  # says that it is blank
    else:
        try:
            year = row.optional(column, count=True)  # a spreadsheet may have written 2,005
        except InputError:
            year = None
    if year is None or not 1950 <= year <= 2100:
        raise InputError(
            f"{row.place}: year is {text[:60]}. Write a year in full, such as 2005, a span such as 2005-06, "
            "or a date such as 2005.25 or 2005-04-01."
        )
    return year


def year_notes(rows: Sequence[Row]) -> list[str]:
    typed = {row.text("year"): row for row in rows if not row.is_blank("year")}
    changed = [
        f"{text} as {read_year(row):.6g}"
        for text, row in typed.items()
        if _SPAN.fullmatch(text) or _DAY.fullmatch(text)
    ]
    return [f"spans and days are read as years: {listed(changed)}"] if changed else []


def as_date(year: float, whole_year_means: float) -> float:
    return year + whole_year_means if year.is_integer() else year


def _of_span(first: int, end: str) -> float | None:
    """The middle year, or the later of two."""
    if len(end) == 2:  # 2005-09 could as well be September, so only the next year will do
        return first + 1.0 if int(end) == (first + 1) % 100 else None
    return float((first + int(end) + 1) // 2) if 0 <= int(end) - first <= 5 else None


def _of_day(year: int, month: int, day: int) -> float | None:
    try:
        days = datetime.date(year, month, day).timetuple().tm_yday
    except ValueError:
        return None
    return year + (days - 0.5) / (365 + calendar.isleap(year))  # noon, so that 1 January is not a whole year
