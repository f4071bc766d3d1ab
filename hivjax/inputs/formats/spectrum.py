"""The `.DP` member of a PJNZ: Spectrum's population, ART and surveys by age."""

import datetime
import math
import operator
import re
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from hivjax.errors import InputError
from hivjax.inputs.formats.layout import Converted, dated_apart, interval
from hivjax.inputs.formats.spectrum_switches import require_art_by_sex
from hivjax.inputs.formats.tagged import FIRST_VALUE, Projection, Section
from hivjax.inputs.reading.notes import listed, spans, tallied
from hivjax.inputs.tidy.columns import Entry
from hivjax.inputs.tidy.prevalence_rows import age_group
from hivjax.inputs.tidy.units import from_percent

_WOMEN_FROM_ROW = {"BigPop MV3": 84, "BigPop MV2": 246, "BigPop MV": 84}  # men are from row 3; ages 0 to 80+
_SURVEY_ROWS, _AGE_ROWS = 52, 17


class OnArt(NamedTuple):
    """A figure of adults on ART at a year's end, as it would be typed into Spectrum."""

    year: int
    who: str  # "men", "women" or "both"
    figure: float
    is_percent: bool


class EnteredArt(NamedTuple):
    """Adults on ART at each year's end as they were entered, and Spectrum's adjustments of those that are numbers."""

    figures: Float[np.ndarray, "year sex"]
    is_percent: Bool[np.ndarray, "year sex"]
    from_elsewhere: Float[np.ndarray, "year sex"] | float = 0.0  # patients reallocated from other regions
    factor: Float[np.ndarray, "year sex"] | float = 1.0

    @property
    def adjusted(self) -> Float[np.ndarray, "year sex"]:
        return np.where(self.is_percent, self.figures, (self.figures + self.from_elsewhere) * self.factor)


def entered_art(projection: Projection) -> EnteredArt:
    def by_sex(section: Section, first_row: int) -> np.ndarray:
        columns = range(FIRST_VALUE, FIRST_VALUE + len(projection.years()))
        return np.array([[section.number(row, column) for row in (first_row, first_row + 1)] for column in columns])

    figures, units = (by_sex(projection.section(tag), 4) for tag in ("HAARTBySex MV", "HAARTBySexPerNum MV"))
    tags = ("AdultARTAdjFactor", "AdultARTAdjFactorFlag", "AdultPatsAllocToFromOtherRegion")
    factor, flag, moved = (projection.find(tag + r"(?: MV\d*)?") for tag in tags)
    if factor is None or (flag and not flag.number(2)):
        return EnteredArt(figures, units != 0)
    return EnteredArt(figures, units != 0, by_sex(moved, 3) if moved else 0.0, by_sex(factor, 3))


def adults(projection: Projection) -> dict[int, float]:
    """The population aged 15+, or nothing if its section is absent."""
    years = projection.years()
    for tag, women in _WOMEN_FROM_ROW.items():
        if section := projection.find(tag):
            ages = [section.by_year(first + age, years) for first in (3, women) for age in range(15, 81)]
            return {year: sum(people[year] for people in ages) for year in years}
    return {}


def art(projection: Projection, thresholds: dict[int, float]) -> Converted:
    """Adults on ART at each year's end. `thresholds` are EPP's, for use if Spectrum's are absent."""
    require_art_by_sex(projection)
    years, population = projection.years(), adults(projection)
    values, units = projection.section("HAARTBySex MV"), projection.section("HAARTBySexPerNum MV")
    men, women = values.by_year(4, years), values.by_year(5, years)
    in_percent = {year for row in (4, 5) for year, unit in units.by_year(row, years).items() if unit}
    men, women, notes = _adjusted(
        projection, men, women, [y for y in years if y not in in_percent and men[y] + women[y]]
    )

    entered = [year for year in years if men[year] + women[year] > 0]
    saved = _year_saved(projection)
    counted = [year for year in entered if year not in in_percent and year < saved]
    last = max(counted, default=0)
    targets = [year for year in entered if year >= saved or (year > last and saved == math.inf)]
    coverage = set(entered) - set(counted) - set(targets)
    for unused, why in (
        (targets, "those are future targets"),
        (coverage, "it is in percent of those in need, not people"),
    ):
        notes += tallied(len(unused), why, f"ART for {spans(unused)} is left out, because {why}")
    if not counted:
        return [], notes if entered else [f"its .DP member has no adults on ART in any year of {spans(years)}"]
    notes.insert(0, "ART and the population aged 15+ are from the .DP member")
    if gaps := [year for year in range(entered[0], last) if year not in entered]:
        notes.append(f"ART for {spans(gaps)} is left out, because a zero after treatment began means no report")
    if entered[0] - 1 in years:
        counted.insert(0, entered[0] - 1)  # the last year without treatment fixes when it began

    if section := projection.find("CD4ThreshHoldAdults MV"):
        thresholds = section.by_year(2, years)
    if not population:
        notes.append("the population is absent, or in a layout that is not known")
    return [
        {
            "year": year,
            "on_art": round(men[year] + women[year]),
            "adults": round(population[year]) if population else None,
            "cd4_threshold": thresholds.get(year) or None,
            "read_from": f"ART for {year} in the .DP member",
        }
        for year in counted
    ], notes


def _adjusted(
    projection: Projection, men: dict[int, float], women: dict[int, float], reported: list[int]
) -> tuple[dict[int, float], dict[int, float], list[str]]:
    """Men and women on ART as Spectrum uses them, and notes.

    In the years `reported` as numbers of people, patients are reallocated and the result is multiplied by a factor.
    """
    flag, notes, by_row = projection.find(r"AdultARTAdjFactorFlag(?: MV\d*)?"), [], {3: men, 4: women}
    if flag and not flag.number(2):
        return men, women, []
    steps = (
        ("AdultPatsAllocToFromOtherRegion", operator.add, "include patients reallocated to or from other regions"),
        ("AdultARTAdjFactor", operator.mul, "are multiplied by the file's adjustment factors"),
    )
    for tag, combine, what in steps:
        if section := projection.find(tag + r"(?: MV\d*)?"):
            before = by_row
            terms = {row: section.by_year(row, projection.years()) for row in before}
            by_row = {row: x | {y: combine(x[y], terms[row][y]) for y in reported} for row, x in before.items()}
            if changed := [y for y in reported if any(by_row[row][y] != before[row][y] for row in before)]:
                notes.append(f"numbers on ART in {spans(changed)} {what}")
            if negative := [y for y in changed if min(by_row[3][y], by_row[4][y]) < 0]:
                raise InputError(
                    f"{section.place}: it leaves fewer than nobody on ART in {spans(negative)}. Correct it in Spectrum."
                )
    return by_row[3], by_row[4], notes


def surveys_by_age(projection: Projection, epp_years: set[float]) -> Converted:
    """National surveys by sex and five-year age group. `epp_years` date the same surveys for ages 15-49."""
    data = projection.find("PrevSurveyData MV[345]")
    if data is None:
        known = projection.find(r"PrevSurveyData[^>\n]*") is None
        return [], [f"surveys by age are {'absent' if known else 'left out, because their layout is not known'}"]
    used, dated = projection.section(r"PrevSurveyUsed MV\d*"), projection.section(r"PrevSurveyYear MV\d*")
    starts, years, notes, switched_off = {}, {}, [], {}
    for slot in range((len(data.rows) - 3) // _SURVEY_ROWS):
        name, start = data.text(3 + slot * _SURVEY_ROWS, 1), 4 + slot * _SURVEY_ROWS
        if used.number(2, FIRST_VALUE + slot):
            name = f"{name} ({slot + 1})" if name in starts else name
            starts[name], years[name] = start, dated.number(2, FIRST_VALUE + slot)
        elif count := _with_figures(data, range(start, start + 3 * _AGE_ROWS)):
            switched_off[f"{name} (number {slot + 1})".strip()] = count
    note = f"these surveys by age are left out, because Spectrum does not use them: {listed(switched_off)}"
    notes += tallied(sum(switched_off.values()), "Spectrum does not use their survey", note)
    for name, year in years.items():
        # The two members can date one survey differently, and it would then be counted twice.
        near = [other for other in epp_years - set(years.values()) if abs(other - year) <= 1]
        if near and year not in epp_years:
            years[name] = min(near)
            notes.append(f"the survey '{name}' of {year:g} is taken to be EPP's of {min(near):g}, and dated so")
    years, moved = dated_apart(years)

    entries: list[Entry] = []
    for name, start in starts.items():
        for offset in range(3 * _AGE_ROWS):
            row, sex = start + offset, ("both", "male", "female")[offset // _AGE_ROWS]
            value, lower, upper = (from_percent(data.number(row, column)) for column in (4, 5, 6))
            if value < 0 or (value == 0 and upper <= 0):  # missing is -100, or a row of zeros
                continue
            if (ages := age_group(data.text(row, 2))) is None:
                raise InputError(f"{data.place}: row {row} below the tag has no age group. Save the file again.")
            entries.append(
                {
                    **{"source": "survey", "year": years[name], "sex": sex, "age_min": ages[0], "age_max": ages[1]},
                    **{"prevalence": value, **interval(value, lower, upper)},
                    **{"survey": name or f"{years[name]:g}", "member": ".DP"},
                    "read_from": f"survey '{name}' ({sex} {data.text(row, 2)}) in the .DP member",
                }
            )
    return entries, [*notes, *moved] if entries else ["surveys by age are absent", *notes]


def unread(projection: Projection) -> list[str]:
    """Notes on the member's other observations, which no model here is fitted to."""
    notes = []
    section = projection.find(r"ANCTestingValues MV4?")
    if section and (years := [year for year, tested in section.by_year(3, projection.years()).items() if tested > 0]):
        what = "the .DP member's totals of routine antenatal testing"
        notes += tallied(len(years), f"{what} are not read", f"{what} ({spans(years)}) are not read")
    if section := projection.find(r"ARTCovSurveyData MV\d*"):
        note = "the .DP member's surveys of ART coverage by sex and age are not read"
        notes += tallied(_with_figures(section, range(3, len(section.rows))), note, note)
    return notes


def _with_figures(surveys: Section, rows: range) -> int:
    """How many of these rows have an estimate above zero."""
    return sum(bool(re.match(r"[\d.,]*[1-9]", surveys.text(row, 4))) for row in rows)


def _year_saved(projection: Projection) -> float:
    """The year in which the file was saved, or infinity if that is not known.

    A count for the end of this year, or a later one, cannot have been a report.
    """
    section = projection.find("ValidDate MV")
    days = re.fullmatch(r"([3-6]\d{4})([.,]\d*)?", section.text(2, FIRST_VALUE), re.ASCII) if section else None
    return (datetime.date(1899, 12, 30) + datetime.timedelta(int(days[1]))).year if days else math.inf
