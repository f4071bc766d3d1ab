"""The figures in one row of a tidy prevalence table: its value, its uncertainty and its sample."""

import math
from collections import defaultdict

from hivjax.errors import InputError
from hivjax.inputs.options import option
from hivjax.inputs.reading.table import Row, Table
from hivjax.inputs.tidy.columns import headed_percent
from hivjax.inputs.tidy.stated_units import is_called_a_ratio
from hivjax.inputs.tidy.units import (
    NO_ERROR,
    bare,
    proportion,
    unchecked_proportion,
)

_LARGEST_SAMPLE = 300_000  # no survey has had an effective size near this

Doubts = defaultdict[str, list[int]]  # each remark, and the rows that it is about


def count_of(row: Row, multiple: int) -> tuple[float, float | None, float | None, float | None]:
    """A row's count, with its interval and standard error, all in people."""
    count, lower, upper, se = (row.optional(name, count=True) for name in ("count", "lower", "upper", "se"))
    if count is None:
        raise InputError(f"{row.place}: {row.text('source')} needs a number in a column named count. Add it.")
    if count < 0:
        raise InputError(
            f"{row.place}: count is {row.text('count')}, but cannot be negative. Correct it, or remove the row."
        )
    if row.text("se").endswith("%") and se:
        se *= count
    if se is not None and se < 1e-4 * count:
        raise InputError(f"{row.place}: se is {se:g}, but is in people. For a share of the count, add a % sign.")
    if (lower, upper) != (None, None) and not (lower and upper and 0 < lower <= count <= upper and lower < upper):
        raise InputError(f"{row.place}: lower and upper must be above zero, and surround the count. Correct them.")
    if multiple == 1:
        return count, lower, upper, se
    lower, upper, se = (None if x is None else round(x * multiple, 6) for x in (lower, upper, se))
    return round(count * multiple, 6), lower, upper, se


def ratio_of(row: Row, table: Table) -> tuple[float, float | None, float | None, float | None]:
    """A row's ratio, with its interval and standard error. They are plain numbers, with no thousands separators."""
    is_called_a_ratio(table, row)
    ratio, lower, upper, se = map(row.optional, ("count", "lower", "upper", "se"))
    if ratio is None or ratio < 0 or any(row.text(name).endswith("%") for name in ("count", "lower", "upper")):
        raise InputError(
            f"{row.place}: {row.text('source')} is a ratio, so it needs a plain number from zero up, such as 1.25, in "
            "a column named count. Give it so, and any interval too."
        )
    if se is not None and se <= 0:
        raise InputError(f"{row.place}: se must be above zero. Correct it, or leave it blank.")
    if (lower, upper) != (None, None) and not (lower and upper and 0 < lower <= ratio <= upper and lower < upper):
        raise InputError(f"{row.place}: lower and upper must be above zero, and surround the ratio. Correct them.")
    return ratio, lower, upper, se * ratio if se and row.text("se").endswith("%") else se


def number_tested(row: Row) -> float | None:
    tested = row.optional("n", count=True)
    if tested is not None and not 1 <= tested <= 1e10:
        raise InputError(f"{row.place}: n is {tested:g}, but is the number tested. Correct it, or leave it blank.")
    return tested


def prevalence_of(row: Row, tested: float | None, percent: bool, doubts: Doubts) -> tuple[float, float | None]:
    """A row's prevalence, and the number who were positive if that is given."""
    prevalence, positive = proportion(row, "prevalence", percent), row.optional("positive", count=True)
    if prevalence is not None:
        if positive is not None and tested is not None and abs(positive / tested - prevalence) > 0.02:
            doubts["prevalence is far from positive / n, and prevalence is used"] += [row.position]
        return prevalence, positive
    if positive is None and not row.is_blank("count"):
        raise InputError(
            f"{row.place}: {row.text('source')} is a share, so its column is prevalence, or positive with n. For a "
            "number of people, give as the source the name of one of the model's counts."
        )
    if positive is None:
        raise InputError(f"{row.place}: prevalence is blank. Fill it in, or give positive and n, or remove the row.")
    if tested is None or not 0 <= positive <= tested or row.text("positive").endswith("%"):
        raise InputError(
            f"{row.place}: positive is {row.text('positive')} and n is {row.text('n') or 'blank'}. "
            "Give the number who tested positive, and as n the number tested."
        )
    return positive / tested, positive


def interval_of(
    row: Row, table: Table, prevalence: float, percent: bool, doubts: Doubts
) -> tuple[float, float] | tuple[None, None]:
    if row.is_blank("lower") != row.is_blank("upper"):
        raise InputError(f"{row.place}: the interval has only one end. Give both lower and upper, or neither.")
    expected = percent or headed_percent(table, "upper")
    for in_percent in (expected, not expected):  # only in the right units can it surround the prevalence
        lower, upper = (unchecked_proportion(row, end, in_percent) for end in ("lower", "upper"))
        if lower is None or upper is None or lower == upper == prevalence == 0:  # software's answer to no positives
            return None, None
        is_of_one_cluster = (bare(row, "se") or 0) < NO_ERROR and not row.is_blank("se") and not row.is_blank("n")
        if is_of_one_cluster and lower >= upper - NO_ERROR and math.isclose(lower, prevalence):
            return None, None
        if 0 <= lower <= prevalence <= upper <= 1 and lower < upper and (in_percent == expected or lower > 0):
            if in_percent != expected:
                units = "percent" if in_percent else "proportions"
                doubts[f"the interval is read in {units}, since only so does it surround the value"] += [row.position]
            return lower, upper
    raise InputError(
        f"{row.place}: the interval {row.text('lower')} to {row.text('upper')} does not surround the prevalence, "
        f"{prevalence:g}, within 0 to 1. Check the order of the columns, and that all three are in the same units."
    )


def standard_error_of(
    row: Row, table: Table, prevalence: float, percent: bool, units: str | None, doubts: Doubts
) -> float | None:
    headed = headed_percent(table, "se")
    beside_sign = row.text("prevalence").endswith("%") and (bare(row, "se") or 0) > 1
    se = proportion(row, "se", percent or headed or beside_sign)
    if se is None or (se == 0 and prevalence in (0, 1)):
        return None
    if se < NO_ERROR and (se > 0 or not row.is_blank("n")):
        doubts["se is as good as zero, as it is for a sample of one cluster, and so is not used"] += [row.position]
        return None
    if se == 0:
        raise InputError(f"{row.place}: se must be above zero. Correct it, or leave it blank.")
    unsettled = percent and not headed and units is None and bare(row, "se")
    if unsettled and prevalence * (1 - prevalence) / se**2 > _LARGEST_SAMPLE:
        raise InputError(
            f"{row.place}: prevalence is a percentage, but se, {row.text('se')}, is so small that it may be a "
            f"proportion. Write se with a % sign, or use {option('units', 'percent')} if it is in percentage points."
        )
    if se > prevalence > 0 and bare(row, "se") and row.text("prevalence").endswith("%") and not (percent or headed):
        raise InputError(
            f"{row.place}: prevalence is {row.text('prevalence')}, and se, {row.text('se')}, would be larger still as "
            f"a proportion. Write se with a % sign, or use {option('units', 'percent')}."
        )
    if se > max(0.1, prevalence) and bare(row, "se") and not percent:
        doubts["se is read as a proportion, and is very large: add a % sign if it is a percentage"] += [row.position]
    return se


def design_effect_of(row: Row) -> float | None:
    effect = row.optional("design_effect")
    if effect is not None and not 0.1 <= effect <= 100:
        raise InputError(f"{row.place}: design_effect is {effect:g}, but is usually 1 to 5. Correct it.")
    return effect
