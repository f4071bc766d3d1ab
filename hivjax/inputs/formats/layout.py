"""What the reader of one layout of table offers, and what such readers share."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from typing import NamedTuple

from hivjax.inputs.options import DataOptions
from hivjax.inputs.reading.notes import counted, row_numbers, tallied
from hivjax.inputs.reading.table import Header
from hivjax.inputs.reading.text import Source
from hivjax.inputs.tidy.columns import Entry
from hivjax.inputs.tidy.units import NO_ERROR

Converted = tuple[list[Entry], list[str]]  # tidy rows, and notes


class Reading(NamedTuple):
    """A table whose layout is known."""

    kinds: tuple[str, ...]  # of "prevalence" and "art", those that it holds
    convert: Callable[[str, DataOptions], Converted]  # given the kind wanted
    is_unnamed: bool = False  # nothing says what it holds, so the user may say
    refusals: Callable[[str | None], str] = lambda kind: ""  # why other figures are not of the kind wanted
    # Reads the numbers of people living with HIV by year, with notes. None if the table has none.
    infected: Callable[[DataOptions], tuple[dict[float, float], list[str]]] | None = None


class Layout(NamedTuple):
    name: str  # completes "the file is read as ..."
    recognises: Callable[[Header], bool]  # given a line that may be the header
    read: Callable[[Source, Header], Reading]


def of_surveys(name: str, required: Sequence[str], convert: Callable[[Source, DataOptions], Converted]) -> Layout:
    """A layout that is told by the names of its columns, and holds only prevalence."""
    return Layout(
        name,
        lambda header: header.has(*required),
        lambda source, _: Reading(("prevalence",), lambda kind, options: convert(source, options)),
    )


def interval(value: float, lower: float | None, upper: float | None) -> Entry:
    """The bounds, if they tell anything: rounding can leave them equal, and some programs write zeros for none."""
    if lower is None or upper is None or not (0 <= lower <= value <= upper and upper - lower > NO_ERROR):
        return {}
    return {"lower": lower, "upper": upper}


def without_interval(rows: Sequence[int]) -> list[str]:
    """A note on the rows whose bounds `interval` did not take."""
    why = "an end is missing, the ends are equal, or they do not surround the value"
    return [f"in {row_numbers(rows)} of the file, an interval is not used, because {why}"] if rows else []


def of_other_countries(figures: int, options: DataOptions) -> list[str]:
    note = f"figures of other countries or areas are passed over ({figures:,})"
    return tallied(figures, f"the country is not {options.country}", note)


def given_twice(figures: int) -> list[str]:
    note = f"{counted(figures, 'figure')} that the file gives again {'is' if figures == 1 else 'are'} read once"
    return tallied(figures, "the file gives them twice", note)


def dated_apart(years: dict[str, float]) -> tuple[dict[str, float], list[str]]:
    """A year for each survey. Two of one date would pass for the same people, so the later moves by four days."""
    earlier: defaultdict[float, int] = defaultdict(int)
    dates, notes = {}, []
    for survey, year in years.items():
        dates[survey] = year
        if earlier[year]:
            dates[survey] = round(year + 0.5 * year.is_integer() + 0.01 * earlier[year], 3)
            notes.append(f"the survey '{survey}' is dated {dates[survey]}, to tell it from another of {year:.7g}")
        earlier[year] += 1
    return dates, notes
