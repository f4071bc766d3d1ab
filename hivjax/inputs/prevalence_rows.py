"""The rows of a tidy prevalence table, each checked by itself and put into proportions."""

import math
import re
from collections import defaultdict
from collections.abc import Collection, Iterable
from typing import NamedTuple

from hivjax.errors import InputError
from hivjax.inputs.notes import row_numbers
from hivjax.inputs.options import DataOptions, option
from hivjax.inputs.statements import check_prevalence
from hivjax.inputs.table import Row, Table
from hivjax.inputs.text import Source
from hivjax.inputs.tidy import COLUMNS, headed_percent, read_tidy
from hivjax.inputs.units import bare, proportion, rows_in_percent, unchecked_proportion
from hivjax.inputs.years import as_date, of_fieldwork, read_year, survey_year, year_notes
from hivjax.surveillance import ANTENATAL, EVERYONE, SHARES, Observation, Stratum, fitted_as, measure_of, sources

SEX_SPELLINGS = {
    **dict.fromkeys(("male", "males", "men", "man", "m"), "male"),
    **dict.fromkeys(("female", "females", "women", "woman", "f", "w"), "female"),
    **dict.fromkeys(("both", "all", "both sexes", "total", "male+female", "men and women"), "both"),
}
_AGE_GROUP = re.compile(r"(\d{1,3}) ?(?:\+|(?:[-–—]|to) ?(\d{1,3}))", re.ASCII)
_POOLED = ("total", "all", "all sites", "national", "pooled", "overall")  # in place of a site's name
_LARGEST_SAMPLE = 300_000  # no survey has had an effective size near this

Doubts = defaultdict[str, list[int]]  # each remark, and the rows that it is about


class PrevalenceRow(NamedTuple):
    source: str
    year: float
    sex: str
    age_min: int
    age_max: int | None
    prevalence: float  # or the count
    lower: float | None
    upper: float | None
    se: float | None
    n: float | None
    positive: float | None
    site: str
    region: str
    design_effect: float | None
    ages_assumed: bool
    place: str
    position: int
    subpopulation: str | None = None
    first_rules: bool = False  # as its `Source` has

    @property
    def stratum(self) -> Stratum:
        date = as_date(self.year, whole_year_means=0.5)
        return Stratum(self.sex, self.age_min, self.age_max, date, measure_of(self.source), self.subpopulation or "")

    @property
    def fitted_as(self) -> str:
        return fitted_as(self.source)

    def observation(self, options: DataOptions) -> Observation:
        lower, upper, effect = self.lower, self.upper, self.design_effect or options.design_effect or 1.0
        if lower is not None and upper is not None and self.se and self.source in SHARES and not self.first_rules:
            # The DHS Program's interval is two `se` either side, and so says nothing more.
            is_from_se = math.isclose(upper - lower, 4 * self.se) and abs(upper + lower - 2 * self.prevalence) < 0.00201
            lower, upper = (None, None) if is_from_se else (lower, upper)
        figures = (self.prevalence, lower, upper, self.se, self.n, effect)
        return Observation(self.source, self.stratum, *figures, self.site, self.positive, self.place)


def prevalence_rows(
    source: Source, options: DataOptions, counts: Iterable[str] | None = None
) -> tuple[list[PrevalenceRow], list[str]]:
    """A model's own `counts` may be sources too. Where no model is known, any name that has a count may."""
    table, notes = read_tidy(source, COLUMNS["prevalence"][:6], options)
    counts = (
        [row.text("source").lower() for row in table.rows if not row.is_blank("count")] if counts is None else counts
    )
    known = sources(counts)
    kinds = [row.choice("source", known) for row in table.rows]  # first, so that a row of totals is named as such
    # The units of a table that hivjax converted are known, whatever the option says.
    units = "proportion" if "read_from" in table.labels else options.units
    if not source.first_rules:
        units, more = check_prevalence(source, table, kinds, units)
        notes += more
    year_of = read_year if source.first_rules else _year
    in_percent, unit_notes = rows_in_percent(table, "prevalence", units, "units")
    doubts: Doubts = defaultdict(list)
    spellings: dict[str, str] = {}
    found = []
    for row, kind in zip(table.rows, kinds, strict=True):
        sex = row.choice("sex", SEX_SPELLINGS)
        if kind in ANTENATAL and sex != "female":
            raise InputError(
                f"{row.place}: antenatal prevalence is of women, but sex is '{row.text('sex')}'. Write female."
            )
        percent = row.position in in_percent
        who = (kind, year_of(row), sex, *_ages(row, kind, doubts))
        tested, positive = _tested(row), None
        if kind not in SHARES:
            prevalence, lower, upper, se = _count(row)
        else:
            prevalence, positive = _prevalence(row, tested, percent, doubts)
            lower, upper = _interval(row, table, prevalence, percent, doubts)
            se = _standard_error(row, table, prevalence, percent, units, doubts)
        # "Urban" and "URBAN" are one place.
        names = _name(row, "site", _POOLED), region_of(row), _name(row, "subpopulation", EVERYONE)
        site, region, population = (spellings.setdefault(name.casefold(), name) for name in names)
        if region == "NA":
            doubts["'NA' is read as the name of a region: leave the cell empty for the whole country"] += [row.position]
        where = (site, region, _design_effect(row), _has_no_ages(row), row.place, row.position)
        figures = (prevalence, lower, upper, se, tested, positive)
        found.append(PrevalenceRow(*who, *figures, *where, population or None, source.first_rules))
    remarks = [f"in {row_numbers(numbers)}, {remark}" for remark, numbers in doubts.items()]
    return found, [*notes, *unit_notes, *year_notes(table.rows, year_of, "middle"), *table.assumptions(), *remarks]


def region_of(row: Row) -> str:
    """Blank for the whole country. NA is a name here, as it is Namibia's code."""
    name = row.text("region")
    return "" if name.lower() == "national" or (row.is_blank("region") and name.lower() != "na") else name


def age_group(text: str) -> tuple[int, int | None] | None:
    """The ages in "15-49" or "15+"."""
    match = _AGE_GROUP.fullmatch(text.strip())
    return (int(match[1]), int(match[2]) if match[2] else None) if match else None


def _year(row: Row) -> float:
    start, end = ("" if row.is_blank(name) else row.text(name) for name in ("fieldwork_start", "fieldwork_end"))
    if not (start or end):
        return survey_year(row, row.text("year"))
    if (middle := of_fieldwork(start, end)) is None:
        raise InputError(
            f"{row.place}: the fieldwork runs from '{start[:60]}' to '{end[:60]}'. Give its first and last days or "
            "months, as in 2013-08-21 or 2013-08, or leave both blank."
        )
    return middle


def _name(row: Row, column: str, for_all: Collection[str]) -> str:
    """Of a site or a subpopulation; blank if it is one of the words `for_all`."""
    return "" if row.is_blank(column) or row.text(column).lower() in for_all else row.text(column)


def _has_no_ages(row: Row) -> bool:
    return all(map(row.is_blank, ("age_min", "age_max", "age_group")))


def _ages(row: Row, source: str, doubts: Doubts) -> tuple[int, int | None]:
    if not row.is_blank("age_min") or not row.is_blank("age_max"):
        oldest = None if row.text("age_max") == "+" else row.optional("age_max")
        ages = round(row.number("age_min")), None if oldest is None else round(oldest)
    elif not row.is_blank("age_group"):
        if (ages := age_group(row.text("age_group"))) is None:
            raise InputError(f"{row.place}: the age group is '{row.text('age_group')}'. Write it as 15-49 or 15+.")
    elif source in ANTENATAL:
        doubts["no ages are given for antenatal clients, so they are taken as 15-49"] += [row.position]
        ages = 15, 49
    elif _name(row, "subpopulation", EVERYONE):
        ages = 0, None
    else:
        raise InputError(f"{row.place}: age_min is blank. Fill it in, or remove the row.")
    if not 0 <= ages[0] <= (120 if ages[1] is None else ages[1]) <= 999:
        raise InputError(f"{row.place}: the ages run from {ages[0]} to {ages[1]}. Give the youngest, then the oldest.")
    return ages


def _count(row: Row) -> tuple[float, float | None, float | None, float | None]:
    """With its interval and standard error, all in people."""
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
    return count, lower, upper, se


def _tested(row: Row) -> float | None:
    tested = row.optional("n", count=True)
    if tested is not None and not 1 <= tested <= 1e10:
        raise InputError(f"{row.place}: n is {tested:g}, but is the number tested. Correct it, or leave it blank.")
    return tested


def _prevalence(row: Row, tested: float | None, percent: bool, doubts: Doubts) -> tuple[float, float | None]:
    """With the number who were positive."""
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


def _interval(
    row: Row, table: Table, prevalence: float, percent: bool, doubts: Doubts
) -> tuple[float, float] | tuple[None, None]:
    if row.is_blank("lower") != row.is_blank("upper"):
        raise InputError(f"{row.place}: the interval has only one end. Give both lower and upper, or neither.")
    expected = percent or headed_percent(table, "upper")
    for in_percent in (expected, not expected):  # only in the right units can it surround the prevalence
        lower, upper = (unchecked_proportion(row, end, in_percent) for end in ("lower", "upper"))
        if lower is None or upper is None or lower == upper == prevalence == 0:  # software's answer to no positives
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


def _standard_error(
    row: Row, table: Table, prevalence: float, percent: bool, units: str | None, doubts: Doubts
) -> float | None:
    headed = headed_percent(table, "se")
    beside_sign = row.text("prevalence").endswith("%") and (bare(row, "se") or 0) > 1
    se = proportion(row, "se", percent or headed or beside_sign)
    if se is None or (se == 0 and prevalence in (0, 1)):
        return None
    if se < 1e-12:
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


def _design_effect(row: Row) -> float | None:
    effect = row.optional("design_effect")
    if effect is not None and not 0.1 <= effect <= 100:
        raise InputError(f"{row.place}: design_effect is {effect:g}, but is usually 1 to 5. Correct it.")
    return effect
