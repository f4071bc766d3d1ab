"""The rows of a tidy prevalence table, each checked by itself and put into proportions."""

import math
import re
from collections import defaultdict
from collections.abc import Collection, Hashable, Iterable, Mapping, Sequence
from typing import NamedTuple

from hivjax import measures
from hivjax.errors import InputError, suggest
from hivjax.inputs.options import DataOptions
from hivjax.inputs.reading.comments import is_error
from hivjax.inputs.reading.notes import row_numbers
from hivjax.inputs.reading.table import Row, Table
from hivjax.inputs.reading.text import Source
from hivjax.inputs.tidy.columns import COLUMNS, headed_percent, read_tidy, unread_columns
from hivjax.inputs.tidy.dates import Dated, Dates, date_of
from hivjax.inputs.tidy.row_figures import (
    Doubts,
    count_of,
    design_effect_of,
    interval_of,
    number_tested,
    prevalence_of,
    ratio_of,
    standard_error_of,
)
from hivjax.inputs.tidy.stated_meaning import check_interval_level, check_people
from hivjax.inputs.tidy.stated_units import STOCKS, check_scales, is_called_a_ratio, unit_of
from hivjax.inputs.tidy.statements import check_prevalence
from hivjax.inputs.tidy.units import (
    bare,
    check_plausible_incidence,
    check_plausible_prevalence,
    rows_in_percent,
)
from hivjax.inputs.tidy.years import is_several_years, of_fieldwork, read_year, survey_year, year_notes
from hivjax.inputs.words.scales import Scale
from hivjax.surveillance import ANTENATAL, EVERYONE, Observation, Stratum, fitted_as, measure_of, source_named, sources

SEX_SPELLINGS = {
    **dict.fromkeys(("male", "males", "men", "man", "m"), "male"),
    **dict.fromkeys(("female", "females", "women", "woman", "f", "w"), "female"),
    **dict.fromkeys(("both", "all", "both sexes", "total", "male+female", "men and women"), "both"),
}
_AGE_GROUP = re.compile(r"(\d{1,3}) ?(?:\+|(?:[-–—]|to) ?(\d{1,3}))", re.ASCII)
_POOLED = ("total", "all", "all sites", "national", "pooled", "overall")  # in place of a site's name
_OF_ART = ("on_art", "adults", "fraction_on_art", "coverage", "cd4_threshold")


class PrevalenceRow(NamedTuple):
    source: str
    measure: str
    year: float
    sex: str
    age_min: int
    age_max: int | None
    prevalence: float  # or the count or the ratio, if that is the measure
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
    prefers_se: bool = True  # see `Rules`
    is_exact: bool = False  # a whole number is the very start of that year: see `Dated`
    parts: tuple["PrevalenceRow", ...] = ()  # the rows of the table that this one is pooled from, if it is a pool
    pooled_by: str = ""  # and how, in words

    @property
    def positions(self) -> list[int]:
        """The numbers of the table's rows that this one stands for."""
        return [row.position for row in self.parts or (self,)]

    @property
    def stratum(self) -> Stratum:
        date = date_of(self.year, self.is_exact, whole_year_means=0.5)
        return Stratum(self.sex, self.age_min, self.age_max, date, self.measure, self.subpopulation or "")

    @property
    def fitted_as(self) -> str:
        return fitted_as(self.source)

    @property
    def sample(self) -> Hashable:
        """A key for the sample that the row is from.

        Rows that share it come from one round of one survey, and so may overlap.
        """
        return self.source, self.stratum.date, self.region, self.site, self.subpopulation

    @property
    def is_of_the_population(self) -> bool:
        """Whether it is a share or a rate among people at large, and not among the pregnant, the infected or others."""
        return self.measure in ("prevalence", "incidence") and not self.subpopulation

    def observation(self, options: DataOptions) -> Observation:
        lower, upper, effect = self.lower, self.upper, self.design_effect or options.design_effect or 1.0
        if lower is not None and upper is not None and self.se and measures.is_share(self.measure) and self.prefers_se:
            # The DHS Program's interval is two `se` either side, and so says nothing more.
            is_from_se = math.isclose(upper - lower, 4 * self.se) and abs(upper + lower - 2 * self.prevalence) < 0.00201
            lower, upper = (None, None) if is_from_se else (lower, upper)
        figures = (self.prevalence, lower, upper, self.se, self.n, effect)
        return Observation(self.source, self.stratum, *figures, self.site, self.positive, self.place)


def prevalence_rows(
    source: Source, options: DataOptions, counts: Iterable[str] | None = None, ratios: Mapping[str, str] | None = None
) -> tuple[list[PrevalenceRow], list[str]]:
    """The checked rows of a tidy table, and notes.

    A model's own `counts` and `ratios` may be sources too. Where no model is known, any name that has a count may.
    """
    table, notes = read_tidy(source, COLUMNS["prevalence"][:6], options)
    counts = (
        [row.text("source").lower() for row in table.rows if not row.is_blank("count")] if counts is None else counts
    )
    known = sources(counts, ratios or {})
    kinds = [_source(row, known) for row in table.rows]  # first, so that a row of totals is named as such
    measured = [measure_of(kind, ratios or {}) for kind in kinds]
    # The units of a table that hivjax converted are known, whatever the option says.
    units = "proportion" if "read_from" in table.labels else options.units
    if source.rules.checks_statements:
        units, more = check_prevalence(source, table, kinds, units)
        notes += more
    year_of = _year if source.rules.reads_spans_of_years else read_year
    dates = Dates(source, table, year_of)
    doubts: Doubts = defaultdict(list)
    scales = _scales(source, table, measured)
    unscaled = table._replace(rows=[row for row in table.rows if row.position not in scales])
    in_percent, unit_notes = rows_in_percent(unscaled, "prevalence", units, "units", source.rules)
    for row in (row for row in table.rows if row.position in scales):
        doubts[f"the figures are read as '{scales[row.position].words}', which is their stated unit"] += [row.position]
    spellings: dict[str, str] = {}
    found = []
    for row, kind, measure in zip(table.rows, kinds, measured, strict=True):
        sex = row.choice("sex", SEX_SPELLINGS)
        if kind in ANTENATAL and sex != "female":
            raise InputError(
                f"{row.place}: antenatal prevalence is of women, but sex is '{row.text('sex')}'. Write female."
            )
        percent, scale = row.position in in_percent, scales.get(row.position)
        year, is_exact = _dated(row, measure, dates)
        who = (kind, measure, year, sex, *_ages(row, kind, doubts))
        tested, positive = number_tested(row), None
        if measures.is_count(measure):
            prevalence, lower, upper, se = count_of(row, scale.multiple if scale else 1)
        elif measures.is_ratio(measure):
            prevalence, lower, upper, se = ratio_of(row, table)
        else:
            shares = _as_proportions(row, table, scale.per) if scale else row
            prevalence, positive = prevalence_of(shares, tested, percent, doubts)
            lower, upper = interval_of(shares, table, prevalence, percent, doubts)
            se = standard_error_of(shares, table, prevalence, percent, units, doubts)
        if source.rules.checks_meaning:
            _check_names(row)
            if not row.is_blank(spare := "count" if measures.is_share(measure) else "prevalence"):
                doubts[f"the figure under {spare} is not used, since the source is {kind}"] += [row.position]
        # "Urban" and "URBAN" are one place.
        names = _name(row, "site", _POOLED), region_of(row), _name(row, "subpopulation", EVERYONE)
        site, region, population = (spellings.setdefault(name.casefold(), name) for name in names)
        if region == "NA":
            doubts["'NA' is read as the name of a region: leave the cell empty for the whole country"] += [row.position]
        where = (site, region, design_effect_of(row), _has_no_ages(row), row.place, row.position)
        figures = (prevalence, lower, upper, se, tested, positive)
        found.append(PrevalenceRow(*who, *figures, *where, population or None, source.rules.prefers_se, is_exact))
    if source.rules.checks_meaning and "read_from" not in table.labels:
        _check_units(source, table, found, scales.keys(), in_percent, units)
        check_interval_level(source, table)
        check_people(source, table, [(x.sex, (x.age_min, x.age_max)) for x in found])
        _check_yearly_events(table, measured)
        pairs = zip(table.rows, found, strict=True)
        dates.check_remarks([(row, Dated(x.year, x.is_exact)) for row, x in pairs if x.source in STOCKS], 0.5)
    notes += dates.notes() + unread_columns(source, table, _OF_ART, "unless the file is given as ART too")
    remarks = [f"in {row_numbers(numbers)}, {remark}" for remark, numbers in doubts.items()]
    return found, [*notes, *unit_notes, *year_notes(table.rows, year_of, "middle"), *table.assumptions(), *remarks]


def region_of(row: Row) -> str:
    """A row's region, which is blank for the whole country. NA is a name here, as it is Namibia's code."""
    name = row.text("region")
    return "" if name.lower() == "national" or (row.is_blank("region") and name.lower() != "na") else name


def age_group(text: str) -> tuple[int, int | None] | None:
    """The ages in "15-49" or "15+"."""
    match = _AGE_GROUP.fullmatch(text.strip())
    return (int(match[1]), int(match[2]) if match[2] else None) if match else None


def _source(row: Row, known: Mapping[str, str]) -> str:
    text = row.text("source")
    if (found := source_named(text, known)) is None:
        raise InputError(f"{row.place}: source is '{text[:60]}'. {suggest(text, dict.fromkeys(known.values()))}")
    return found


def _scales(source: Source, table: Table, measured: Sequence[str]) -> dict[int, Scale]:
    """The scale of each row that has a unit of its own, by row number.

    The unit of a row with only positives says nothing.
    """
    found = {
        row.position: unit_of(table, row, is_count=measures.is_count(measure))
        for row, measure in zip(table.rows, measured, strict=True)
        if source.rules.reads_stated_units and not measures.is_ratio(measure)
        if not row.is_blank("count" if measures.is_count(measure) else "prevalence")
    }
    return {position: scale for position, scale in found.items() if scale}


def _as_proportions(row: Row, table: Table, per: int) -> Row:
    """The row with its bare figures divided by `per`. A column that is headed as percent keeps to its heading."""
    if per > 100 and headed_percent(table, "prevalence") and bare(row, "prevalence") is not None:
        raise InputError(f"{row.place}: its unit is per {per:,}, but its column is headed as percent. Correct one.")
    cells = dict(row.cells)
    for column in ("prevalence", "lower", "upper", "se"):
        is_left_alone = column != "prevalence" and headed_percent(table, column)
        if not is_left_alone and (value := bare(row, column)) is not None:
            cells[column] = f"{value / per:.15g}"
    return row._replace(cells=cells)


def _check_units(
    source: Source,
    table: Table,
    found: Sequence[PrevalenceRow],
    scaled: Collection[int],
    in_percent: Collection[int],
    units: str | None,
) -> None:
    """Refuses figures that are implausible in the units in which they were read, or whose stated scale differs.

    A row that has a unit of its own, in a column or as a % sign, is not doubted.
    """
    pairs = [
        (row, read)
        for row, read in zip(table.rows, found, strict=True)
        if row.position not in scaled and (not measures.is_share(read.measure) or bare(row, "prevalence") is not None)
    ]
    guessed = {row.position for row, x in pairs if units is None and row.position not in in_percent and x.prevalence}
    of_prevalence = ("prevalence", "antenatal")
    prevalences = [read.prevalence for read in found if read.measure in of_prevalence and read.prevalence > 0]
    is_stated = units == "percent" or (units is None and headed_percent(table, "prevalence"))
    for row, read in pairs:
        if read.measure == "incidence":
            check_plausible_incidence(row, read.prevalence, prevalences, is_stated)
        elif read.measure in of_prevalence and row.position in guessed and not read.subpopulation:
            check_plausible_prevalence(row, read.prevalence, read.n, read.positive)
    figures = [
        (row, x.source if x.measure in measures.MEASURES else x.measure)
        for row, x in zip(table.rows, found, strict=True)
        if not (measures.is_ratio(x.measure) and is_called_a_ratio(table, row))
    ]
    check_scales(source, table, figures, guessed, "units")


def _check_names(row: Row) -> None:
    for column in ("site", "region", "subpopulation"):
        if is_error(row.text(column)) and not row.is_blank(column):
            raise InputError(
                f"{row.place}: {column} is {row.text(column)}, which is a spreadsheet's error. Correct it."
            )


def _is_of_events(measure: str) -> bool:
    return measures.is_count(measure) and measure not in STOCKS


def _check_yearly_events(table: Table, measured: Sequence[str]) -> None:
    for row, measure in zip(table.rows, measured, strict=True):
        if _is_of_events(measure) and is_several_years(row.text("year")):
            raise InputError(
                f"{row.place}: {measure} is given for {row.text('year')}, but events are counted per year. Give a row "
                "for each year; or the yearly mean, with the middle year as its date."
            )


def _dated(row: Row, measure: str, dates: Dates) -> Dated:
    period = dates.period(row)
    if _is_of_events(measure) and period and period.end - period.start < 1:
        raise InputError(
            f"{row.place}: {measure} is given for a part of a year, but events are counted per year. Add up each "
            "year's counts; or give the count at its yearly rate, with a decimal date as its year and no column of "
            "periods."
        )
    return dates.of(row, at_end=measure in STOCKS, whole_year_means=0.5)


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
    """The name of a row's site or subpopulation; blank if it is one of the words `for_all`."""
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
        if "age_min" not in row.cells and "age_group" not in row.cells:
            raise InputError(
                f"{row.place}: only antenatal rows may be without ages. Add the columns age_min and age_max."
            )
        raise InputError(f"{row.place}: age_min is blank. Fill it in, or remove the row.")
    if not 0 <= ages[0] <= (120 if ages[1] is None else ages[1]) <= 999:
        raise InputError(f"{row.place}: the ages run from {ages[0]} to {ages[1]}. Give the youngest, then the oldest.")
    return ages
