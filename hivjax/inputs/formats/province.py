"""The file of a province: its name, and whether its surveys by age are its own.

A province's file is often a copy of the nation's, whose surveys by age stay in its `.DP` member.
"""

import math
import re
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from hivjax.inputs.formats.layout import Converted
from hivjax.inputs.reading.notes import counted, tallied
from hivjax.inputs.tidy.columns import Entry

# The yearly fall in the size of cohorts from age 15 to 49, in an old population and in a very young one.
_AGE_STRUCTURES = (0.0, 0.045)
_MOST_ERRORS = 2  # standard errors. Two tabulations of one sample should be closer than that
# A survey's total has up to about 2.3 times the variance that its own cells would give it, since they share clusters.
_MOST_VARIANCE_RATIO = 3
_FIVE_YEAR_CELLS = {(sex, age) for sex in ("male", "female") for age in range(15, 50, 5)}


class Area(NamedTuple):
    """Whose figures a PJNZ holds. Either name may be blank."""

    country: str = ""
    part: str = ""  # of that country, such as a province

    @property
    def notes(self) -> list[str]:
        if self.part:
            of_country = f"only a part of {self.country or 'a country'}"
            return [f"the figures are for {self.part}, which is {of_country}: a blank region means all of {self.part}"]
        return [f"the figures are for {self.country}"] if self.country else []


def area_in(notes: Iterable[str]) -> Area:
    """The area that a study's notes name. Every stored result has those notes, and none has the PJNZ itself."""
    pattern = r"[^:]*: the figures are for (.+?)(?:, which is only a part of (.+?): a blank region means all of .+)?"
    found = (match for note in notes if (match := re.fullmatch(pattern, note)))
    areas = [Area(match[2], match[1]) if match[2] else Area(match[1]) for match in found]
    return max(areas, key=lambda area: bool(area.part), default=Area())


def own_surveys_by_age(by_age: list[Entry], own: Sequence[Entry], name: str) -> Converted:
    """All the rows `by_age` if they agree with the province's `own` surveys of ages 15-49; and otherwise none.

    They must agree in their precision too, since a province's prevalence may be near the nation's.
    """
    is_confirmed, why, detail = False, "", ""
    for year in sorted({_year(row) for row in by_age}):
        surveys: list[Any] = [row for row in own if abs(_year(row) - year) <= 1]
        cells = _cells([row for row in by_age if _year(row) == year])
        implied = _implied(cells)
        if not (surveys and implied):
            continue
        lowest, highest = zip(*map(_plausible, surveys), strict=True)
        is_confirmed = min(lowest) <= max(implied) and min(implied) <= max(highest)
        if not is_confirmed:
            why = f"they cannot be of the same people as {name}'s own surveys"
            theirs = " and ".join(f"{row['prevalence']:.1%}" for row in surveys)
            detail = f"In {year} they come to about {np.mean(implied):.1%} at ages 15-49, against {theirs}"
            break
        if (error := _error(cells)) ** 2 * _MOST_VARIANCE_RATIO < (least := min(map(_own_error, surveys))) ** 2:
            is_confirmed, why = False, f"they are of a larger sample than {name}'s own surveys, so may be the nation's"
            detail = f"In {year} their standard error at ages 15-49 is about {error:.2%}, against {least:.2%}"
            break
    if is_confirmed:
        return by_age, []
    if not why:
        why = f"they may be the nation's, and {name} has no survey in the .xml member to check them by"
        detail = "If they are its own, copy them into a table"
    note = (
        f"the .DP member's surveys by sex and age ({counted(len(by_age), 'row')}) are left out, because {why}. {detail}"
    )
    return [], tallied(len(by_age), why, note)


def _year(row: Any) -> int:
    return math.floor(row["year"])


def _own_error(survey: Any) -> float:
    return survey["se"] or 0.1 * survey["prevalence"]


def _plausible(survey: Any) -> tuple[float, float]:
    margin = _MOST_ERRORS * _own_error(survey)
    return survey["prevalence"] - margin, survey["prevalence"] + margin


def _cells(rows: Sequence[Any]) -> list[Any]:
    """The row of each sex and five-year group from 15 to 49; or nothing, if the rows do not cover those ages."""
    given = {(row["sex"], row["age_min"]): row for row in rows}
    cells = [given.get((sex, age), given.get(("both", age))) for sex, age in sorted(_FIVE_YEAR_CELLS)]
    return [] if None in cells else cells


def _implied(cells: Sequence[Any]) -> list[float]:
    """Prevalence at ages 15-49 under each of the age structures; or nothing, if there are no cells."""
    ages, prevalences = (np.array([row[key] for row in cells], float) for key in ("age_min", "prevalence"))
    return [float(np.average(prevalences, weights=np.exp(-fall * ages))) for fall in _AGE_STRUCTURES if cells]


def _error(cells: Sequence[Any]) -> float:
    """The standard error of the cells' mean, if they were independent. One of both sexes stands for two."""
    weights = np.exp(-np.mean(_AGE_STRUCTURES) * np.array([row["age_min"] for row in cells]))
    errors = np.array([(row.get("upper", 0) - row.get("lower", 0)) / 3.92 for row in cells])
    copies = np.array([2 if row["sex"] == "both" else 1 for row in cells])
    return float(np.sqrt((copies * (weights * errors) ** 2).sum()) / weights.sum())
