"""The `.DPUAD` member of a PJNZ: the 95% bounds from Spectrum's uncertainty analysis, as ratios to its estimates."""

import csv
import datetime
import io
import math
from typing import NamedTuple

from hivjax.errors import InputError

_SEXES = {"0": "both", "1": "male", "2": "female"}
_FIRST_YEAR_COLUMN = 5
_DAY_ZERO = datetime.date(1899, 12, 30)  # from which Spectrum counts dates
_PLAUSIBLE_DAYS = (30_000, 70_000)


class Analysis(NamedTuple):
    ratios: dict[tuple[str, str, str, int], float]  # by the indicator's number, the sex, "low" or "high", and the year
    date: datetime.date | None  # on which it was run
    last_deaths: float  # the AIDS deaths in the last year of the projection that it was run on, or NaN


def read_analysis(text: str, place: str) -> Analysis:
    """The member's figures as they stand. A cell that is not a number is NaN, and a ratio of 0 means none."""
    try:
        rows = [[cell.strip() for cell in row] + [""] * _FIRST_YEAR_COLUMN for row in csv.reader(io.StringIO(text))]
    except csv.Error:
        rows = []
    heading = next((number for number, row in enumerate(rows) if row[0].lower() == "master id"), None)
    if heading is None:
        raise InputError(f"{place}: it has no row of headings that begins with 'Master ID'")
    years = {column: int(x) for column, x in enumerate(rows[heading]) if x.isdecimal() and len(x) == 4}
    ratios, indicator = {}, ""
    for row in rows[heading + 1 :]:
        indicator = row[0] or indicator
        if indicator.lower() == "<end>":
            break
        if sex := _SEXES.get(row[3]):
            ratios |= {
                (indicator, sex, row[4].lower(), x): _number(row[at]) for at, x in years.items() if at < len(row)
            }

    def stated(label: str, column: int) -> float:
        return next((_number(row[column]) for row in rows[:heading] if row[0].lower().startswith(label)), math.nan)

    days = stated("process date", 2)
    date = _DAY_ZERO + datetime.timedelta(int(days)) if _PLAUSIBLE_DAYS[0] < days < _PLAUSIBLE_DAYS[1] else None
    return Analysis(ratios, date, stated("aids deaths in final year", 1))


def _number(cell: str) -> float:
    try:
        return float(cell.replace(",", "."))  # a French Spectrum writes decimal commas
    except ValueError:
        return math.nan
