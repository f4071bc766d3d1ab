"""Whether a number without a % sign is a percentage or a proportion. Where nothing settles it, the user must."""

from collections.abc import Sequence

from hivjax.errors import InputError
from hivjax.inputs.options import option
from hivjax.inputs.reading.notes import row_numbers
from hivjax.inputs.reading.rules import Rules
from hivjax.inputs.reading.table import Row, Table
from hivjax.inputs.tidy.columns import headed_percent

HIGHEST_PLAUSIBLE = 0.6  # no population's HIV prevalence, or fraction on ART, has been above this
NO_ERROR = 1e-12  # a smaller standard error, or a narrower interval, is what rounding has left of zero
_HIGHEST_INCIDENCE = 0.1  # per person-year; only cohorts at the very highest risk have passed it
_LEAST_INCIDENCE = 0.001  # as a share of prevalence. Less would take a thousand years to renew the infected


def bare(row: Row, column: str) -> float | None:
    """The cell's number, unless it is blank or has its own % sign."""
    return None if row.text(column).endswith("%") else row.optional(column)


def rows_in_percent(table: Table, column: str, units: str | None, key: str, rules: Rules) -> tuple[set[int], list[str]]:
    """The rows whose bare numbers are percentages, and notes. `units` is the value of the option `key`."""
    every_row = {row.position for row in table.rows}
    if units is None and headed_percent(table, column):
        units = "percent"
    if units in ("percent", "proportion"):
        return every_row if units == "percent" else set(), []

    values = [(row, value) for row in table.rows if (value := bare(row, column))]
    large = {row.position: (row, value) for row, value in values if _must_be_percent(row, value)}
    small = [(row, value) for row, value in values if row.position not in large]
    if units == "mixed":
        return set(large), [f"{column} is read as percent in {row_numbers(large)} only"] if large else []
    if not large:
        return set(), _doubts(small, column, key, rules)
    for other, other_value in small:
        if other_value <= HIGHEST_PLAUSIBLE:
            row, value = next(iter(large.values()))
            raise InputError(
                f"{row.place}: {column} is {value:g}, which must be a percentage, but row {other.position}'s "
                f"{other_value:g} could be either. For {value:g}%, write {value / 100:g} or {value:g}%; or use "
                f"{option(key, 'percent')} if all are percentages, or `mixed` if only those above 1 are."
            )
    return every_row, [f"{column} has values above 1, so all are read as percentages"]


def check_plausible_prevalence(row: Row, prevalence: float, tested: float | None, positive: float | None) -> None:
    """Refuses a prevalence that is too high to be a proportion, unless the row's counts support it.

    This is for a row of the general population that is only guessed to be a proportion.
    """
    if prevalence <= HIGHEST_PLAUSIBLE:
        return
    is_confirmed = tested is not None and positive is not None and abs(positive / tested - prevalence) < prevalence / 2
    is_less_than_one_person = tested is not None and tested * prevalence / 100 < 0.5  # if it were a percentage
    if not is_confirmed and not is_less_than_one_person:
        raise InputError(
            f"{row.place}: prevalence is {row.text('prevalence')}, which as a proportion is {prevalence:.0%}, and more "
            f"than any general population has had. If the figures are percentages, use {option('units', 'percent')}; "
            "if they are proportions, say so with `proportion`."
        )


def check_plausible_incidence(row: Row, incidence: float, prevalences: Sequence[float], is_stated: bool) -> None:
    """Refuses an implausible incidence in a row with no unit of its own.

    Incidence is often kept in percent or per 1,000, whatever the prevalence is in.

    `prevalences` are the table's. Its percentages are `is_stated` if a heading or the user says so.
    """
    if not is_stated and incidence > min(_HIGHEST_INCIDENCE, max(prevalences, default=1)):
        doubt = "which is too high to be likely" if incidence > _HIGHEST_INCIDENCE else "more than any prevalence here"
    elif 0 < incidence < _LEAST_INCIDENCE * min(prevalences, default=0):
        doubt = "which is too low for the prevalence beside it"
    else:
        return
    raise InputError(
        f"{row.place}: the incidence {row.text('prevalence')} would be read as {100 * incidence:g}% a year, {doubt}. "
        "Add a column `unit`, and write in that row percent, per 1000 or proportion."
    )


def proportion(row: Row, column: str, in_percent: bool) -> float | None:
    value = unchecked_proportion(row, column, in_percent)
    if value is not None and not 0 <= value <= 1:
        could_be_percent = 1 < value <= 100 and not in_percent and bare(row, column)
        cure = f"For {value:g}%, write {value / 100:g} or {value:g}%." if could_be_percent else "Correct the row."
        limit = "100%" if in_percent or row.text(column).endswith("%") else "1"
        raise InputError(f"{row.place}: {column} is {row.text(column)}, but must lie between 0 and {limit}. {cure}")
    return value


def unchecked_proportion(row: Row, column: str, in_percent: bool) -> float | None:
    value = bare(row, column)
    return from_percent(value) if value is not None and in_percent else row.optional(column)


def from_percent(value: float) -> float:
    return float(f"{value / 100:.15g}")  # 12.8 gives just what 0.128 does


def _must_be_percent(row: Row, value: float) -> bool:
    lower, upper = bare(row, "lower"), bare(row, "upper")
    return 1 < value <= 100 or (lower is not None and upper is not None and 0 < lower <= value <= 1 < upper <= 100)


def _doubts(values: Sequence[tuple[Row, float]], column: str, key: str, rules: Rules) -> list[str]:
    """A note, if values that are read as proportions may be percentages.

    Values of at most 1 are proportions, but a small epidemic's percentages look just like them.
    """
    if not values:
        return []
    highest = max(value for _, value in values)
    if (highest <= HIGHEST_PLAUSIBLE or rules.reads_stated_units) and any(
        round(value, 2) != value for _, value in values
    ):
        return []
    return [
        f"no {column} is above 1, so they are read as proportions ({highest:g} is {highest * 100:g}%), but they "
        f"may be percentages: if they are, use {option(key, 'percent')}"
    ]
