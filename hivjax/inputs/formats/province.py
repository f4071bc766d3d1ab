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
    """All the rows `by_age` if they agree with the province's `own` surveys of ages 15-49; and otherwise none."""
    is_confirmed, why, detail = False, "", ""
    for year in sorted({_year(row) for row in by_age}):
        surveys: list[Any] = [row for row in own if abs(_year(row) - year) <= 1]
        implied = _implied([row for row in by_age if _year(row) == year])
        if not (surveys and implied):
            continue
        lowest, highest = zip(*map(_plausible, surveys), strict=True)
        is_confirmed = min(lowest) <= max(implied) and min(implied) <= max(highest)
        if not is_confirmed:
            why = f"they cannot be of the same people as {name}'s own surveys"
            theirs = " and ".join(f"{row['prevalence']:.1%}" for row in surveys)
            detail = f"In {year} they come to about {np.mean(implied):.1%} at ages 15-49, against {theirs}"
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


def _plausible(survey: Any) -> tuple[float, float]:
    margin = _MOST_ERRORS * (survey["se"] or 0.1 * survey["prevalence"])
    return survey["prevalence"] - margin, survey["prevalence"] + margin


def _implied(rows: Sequence[Any]) -> list[float]:
    """Prevalence at ages 15-49 under each of the age structures; or nothing, if the rows do not cover those ages."""
    given = {(row["sex"], row["age_min"]): row["prevalence"] for row in rows}
    cells = {(sex, age): given.get((sex, age), given.get(("both", age))) for sex, age in _FIVE_YEAR_CELLS}
    if None in cells.values():
        return []
    ages, prevalences = np.array([age for _, age in cells]), np.array(list(cells.values()), float)
    return [float(np.average(prevalences, weights=np.exp(-fall * ages))) for fall in _AGE_STRUCTURES]
