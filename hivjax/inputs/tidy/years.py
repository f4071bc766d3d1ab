"""The `year` column: a whole year, a decimal date, a span such as 2001-02, or a day such as 2005-07-01."""

import calendar
import contextlib
import datetime
import re
from collections.abc import Callable, Sequence

from hivjax.errors import InputError
from hivjax.inputs.reading.notes import listed
from hivjax.inputs.reading.table import BLANKS, Row

_SPAN = re.compile(r"(\d{4}) ?[-–—/] ?(\d{2}|\d{4})", re.ASCII)
_DAY = re.compile(r"(\d{4})-(\d\d)-(\d\d)([ T]00:00(:00)?)?", re.ASCII)
_FIELDWORK = ("%Y-%m-%d", "%Y/%m/%d", "%d %B %Y", "%d %b %Y", "%Y-%m", "%m/%Y", "%B %Y", "%b %Y", "%b-%Y", "%b-%y")
FIRST_DAY = 0.001  # of a year, since the whole number would mean its middle


def read_year(row: Row) -> float:
    return parsed_year(row, row.text("year"))


def parsed_year(row: Row, text: str) -> float:
    """The year or decimal date that `text` gives. A span is its middle year, or the later of two."""
    if span := _SPAN.fullmatch(text):
        year = _of_span(int(span[1]), span[2])
    elif day := _DAY.fullmatch(text):
        year = _of_day(*map(int, day.groups()[:3]))
    elif text.lower() in BLANKS:
        raise InputError(f"{row.place}: year is blank. Fill it in, or remove the row.")
    else:
        try:
            year = row._replace(separators=None).parse(text, "year", count=True)  # a spreadsheet may have written 2,005
        except InputError:
            year = None
    if year is None or not 1950 <= year <= 2100:
        raise InputError(
            f"{row.place}: year is {text[:60]}. Write a year in full, such as 2005, a span such as 2005-06, "
            "or a date such as 2005.25 or 2005-04-01."
        )
    return year


def survey_year(row: Row, text: str) -> float:
    """The date of a survey.

    A survey of 2013-14 was in the field around the turn of the year, and not in the middle of either.
    """
    year, span = parsed_year(row, text), _SPAN.fullmatch(text)
    is_even = span and (len(span[2]) == 2 or (int(span[2]) - int(span[1])) % 2)
    return year + FIRST_DAY if is_even else year


def of_fieldwork(start: str, end: str) -> float | None:
    """The middle of a survey's fieldwork, from two days or months; None unless both are understood."""
    first, last = _day_or_month(start), _day_or_month(end)
    if first is None or last is None or not (first >= 1950 and 0 <= last - first <= 5):
        return None
    middle = round((first + last) / 2, 3)
    return middle + FIRST_DAY * middle.is_integer()


def year_notes(rows: Sequence[Row], year_of: Callable[[Row], float], whole_year_is: str) -> list[str]:
    typed = {row.text("year"): row for row in rows if not row.is_blank("year")}
    years = {text: year_of(row) for text, row in typed.items() if _SPAN.fullmatch(text) or _DAY.fullmatch(text)}
    changed = [
        f"{text} as the {whole_year_is} of {x:.7g}" if x.is_integer() else f"{text} as {x:.7g}"
        for text, x in years.items()
    ]
    return [f"spans and days are read as dates: {listed(changed)}"] if changed else []


def is_decimal_date(year: float) -> bool:
    """Whether a date lies well inside a year.

    2010.999 and 2014.001 do not: they are how the turn of a year is written among whole years.
    """
    return 2 * FIRST_DAY < year % 1 < 1 - 2 * FIRST_DAY


def is_span(text: str) -> bool:
    span = _SPAN.fullmatch(text)
    return span is not None and _of_span(int(span[1]), span[2]) is not None


def is_several_years(text: str) -> bool:
    """Whether a span is longer than one year.

    2005-06 or 2005-2006 may be one year of accounts, but 2005-2007 cannot.
    """
    span = _SPAN.fullmatch(text)
    return span is not None and len(span[2]) == 4 and int(span[2]) - int(span[1]) > 1


def as_date(year: float, whole_year_means: float) -> float:
    return year + whole_year_means if year.is_integer() else year


def _of_span(first: int, end: str) -> float | None:
    if len(end) == 2:  # 2005-09 could as well be September, so only the next year will do
        return first + 1.0 if int(end) == (first + 1) % 100 else None
    return float((first + int(end) + 1) // 2) if 0 <= int(end) - first <= 5 else None


def _of_day(year: int, month: int, day: int) -> float | None:
    try:
        days = datetime.date(year, month, day).timetuple().tm_yday
    except ValueError:
        return None
    return year + (days - 0.5) / (365 + calendar.isleap(year))  # noon, so that 1 January is not a whole year


def _day_or_month(text: str) -> float | None:
    for form in _FIELDWORK:
        with contextlib.suppress(ValueError):
            date = datetime.datetime.strptime(re.sub(r"[ T]\d\d:.*", "", text), form)
            return _of_day(date.year, date.month, date.day) if "%d" in form else date.year + (date.month - 0.5) / 12
    return None
