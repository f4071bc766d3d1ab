"""What a PJNZ holds of EPP's own fit, and of the use that Spectrum made of it. All figures are of ages 15-49.

The `.SPT` member has EPP's median curves, `.SPU` its national draws, and `_meta.csv` its settings. The `.DP` member
has Spectrum's copy of the curves. A reader raises `InputError`, with a clause that suits a note, for any damage.
"""

import csv
import io
import math
import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from hivjax.errors import InputError
from hivjax.inputs.formats.tagged import FIRST_VALUE, Projection

# Spectrum's sources of incidence, in the order of its own numbers for them.
INCIDENCE_SOURCES = (
    "direct input",
    "EPP",
    "the AIDS Epidemic Model",
    "case reports (CSAVR)",
    "a fit to deaths",
    "ECDC's model",
)
_CURVES = {"rhybrid": "r-hybrid", "splinefit": "r-spline", "rspline": "r-spline", "rtrend": "r-trend"}
_NOT_CALIBRATED = ("", "none", "nocalibration", "duringbayesianfit")  # in the last, surveys are simply fitted
_MOST_REGIONS = 500
_LONGEST_SETTING = 60


class Curves(NamedTuple):
    years: range
    values: Float[np.ndarray, "year 2"]  # prevalence and incidence, as proportions

    def agree_with(self, other: "Curves") -> bool:
        """Whether these are the same curves, to the four decimals of a percent that every member keeps."""
        count = min(len(self.years), len(other.years))
        return self.years[0] == other.years[0] and np.allclose(self.values[:count], other.values[:count], 0, 2e-6)


class Medians(NamedTuple):
    nation: Curves
    regions: list[tuple[str, Curves]]


class Draws(NamedTuple):
    median: Curves  # a copy of the nation's in the .SPT member
    lower: Curves  # the ends of the central 95%
    upper: Curves


class Settings(NamedTuple):
    region: str
    curve: str
    with_ages: bool | None  # None if the member does not say
    calibration: str  # EPP's word for what it did to the curve after the fit, or "" if it did nothing


class Use(NamedTuple):
    source: str  # one of INCIDENCE_SOURCES
    factors: dict[int, float]  # by which Spectrum multiplied EPP's incidence in each year; none if it did not adjust it
    cap: float | None  # the factors lie between this and its inverse


def read_medians(text: str, place: str) -> Medians:
    """The curves of a `.SPT` member. A block's second series, after a single `=`, is only for key populations."""
    (_, nation), *others = _blocks(text, place)
    regions = [
        (heading[0].rpartition("\\")[2].rpartition(":")[0], curves)
        for heading, curves in others
        if heading and "\\" in heading[0]
    ]
    return Medians(nation, regions)


def read_draws(text: str, place: str) -> Draws:
    """The bounds that a `.SPU` member gives. Each of its draws counts as often as EPP resampled it."""
    (heading, median), *draws = _blocks(text, place)
    total = _stated(r"EPP [\d.]+ (\d+)", heading)
    counts = np.array([_stated(r"COUNT (\d+(?:\.\d*)?)", lines) for lines, _ in draws])
    if not (total > 0 and abs(counts.sum() - total) < 0.5):
        raise InputError(f"{place}: the counts of its draws do not add up to the number in its first line")
    if any(curves.years != median.years for _, curves in draws):
        raise InputError(f"{place}: its draws are not all of the same years")
    values = np.array([curves.values for _, curves in draws])
    lower, upper = np.quantile(values, [0.025, 0.975], axis=0, weights=counts, method="inverted_cdf")
    return Draws(median, Curves(median.years, lower), Curves(median.years, upper))


def _stated(pattern: str, lines: Sequence[str]) -> float:
    return float(found[1]) if lines and (found := re.fullmatch(pattern, lines[0])) else math.nan


def _blocks(text: str, place: str) -> list[tuple[list[str], Curves]]:
    """The lines that head each block, and its first series. Every block ends in a line `==`."""
    blocks, heading, rows, is_first_series = [], [], [], True
    for number, line in enumerate((x.strip(" \t,") for x in text.splitlines()), start=1):
        if line == "==":
            blocks.append((heading, _series(rows, f"{place}, above line {number}")))
            heading, rows, is_first_series = [], [], True
        elif line == "=":
            is_first_series = False
        elif line and is_first_series:
            (rows if rows or re.match(r"[^,]*,-?[\d.]+,", line) else heading).append(line)
    if heading or rows or not blocks:
        raise InputError(f"{place}: it is cut short, or is not as EPP writes it")
    return blocks


def _series(rows: Sequence[str], place: str) -> Curves:
    try:
        table = np.array([row.split(",") for row in rows], float)
    except ValueError:
        table = np.empty((0, 0))
    if table.ndim != 2 or table.shape[1] not in (3, 4) or not 1900 <= table[0, 0] <= 2200:  # people may be a fourth
        raise InputError(f"{place}: a series is not rows of a year, a prevalence and an incidence")
    years = range(int(table[0, 0]), int(table[0, 0]) + len(table))
    if not np.array_equal(table[:, 0], years):
        raise InputError(f"{place}: a series does not have each year in turn")
    return _of_percent(years, table[:, 1:3], place)


def _of_percent(years: range, percent: np.ndarray, place: str) -> Curves:
    if not ((percent >= 0) & (percent <= 100)).all():
        raise InputError(f"{place}: a prevalence or an incidence is not between 0 and 100%")
    return Curves(years, percent / 100)


def read_settings(text: str, place: str) -> list[Settings]:
    """Each region's settings, from a `_meta.csv` member."""
    try:
        rows = [[cell.strip() for cell in row if cell.strip()] for row in csv.reader(io.StringIO(text))]
    except csv.Error:
        rows = []
    sections: list[tuple[str, dict[str, str]]] = []
    for row in rows:
        if len(row) == 1 and "\\" in row[0]:
            sections.append((row[0].rpartition("\\")[2], {}))
        elif len(row) > 1 and sections:
            sections[-1][1][row[0].lower()] = row[1][:_LONGEST_SETTING]
    found = [
        Settings(
            region=region,
            curve=_CURVES.get(_letters(stated["model"]), stated["model"]),
            with_ages={"true": True, "false": False}.get(stated.get("using asm", "").lower()),
            calibration="" if _letters(stated["calibration"]) in _NOT_CALIBRATED else stated["calibration"],
        )
        for region, stated in sections
        if "model" in stated and "calibration" in stated
    ]
    if not found:
        raise InputError(f"{place}: it gives no region's model and calibration")
    return found


def _letters(word: str) -> str:
    return "".join(filter(str.isalpha, word.lower()))


def spectrums_copy(projection: Projection) -> Medians | None:
    """EPP's curves as Spectrum last read them, or None if it has none."""
    years = projection.years()

    def curves(*rows: tuple[str, int]) -> Curves | None:
        sections = [(projection.find(tag), row) for tag, row in rows]
        columns = [list(section.by_year(row, years).values()) for section, row in sections if section]
        if len(columns) < len(rows) or not all(map(any, columns)):
            return None
        return _of_percent(years, np.transpose(columns), projection.place)

    by_source = (r"IncidenceByFit MV[34]", 2 + INCIDENCE_SOURCES.index("EPP"))
    if (nation := curves(("AdultPrevalence MV", 2), by_source)) is None:
        return None
    regions, count, names = [], projection.find("NumOfEPPEpidemics MV"), projection.find("EPPEpiName MV")
    for row in range(2, 2 + min(round(count.number(2)), _MOST_REGIONS) if count else 0):
        if names and (own := curves(("EPPPrevData MV", row), ("EPPIncData MV", row))):
            regions.append((names.text(row, FIRST_VALUE), own))
    return Medians(nation, regions)


def spectrums_use(projection: Projection) -> Use | None:
    """Where Spectrum takes its incidence from, and how it adjusted EPP's; or None if the file does not say."""
    if (option := projection.find("IncidenceOptions MV")) is None:
        return None
    number = option.number(2)
    source = INCIDENCE_SOURCES[int(number)] if number in range(len(INCIDENCE_SOURCES)) else f"its source {number:g}"
    switch, factors, cap = map(projection.find, ("EPPPrevAdj MV", "IncidenceAdjustmentFactor MV", "EPPMaxAdjFactor MV"))
    # The factors stay in the file when the adjustment is switched off, or when another source is chosen.
    if source != "EPP" or factors is None or (switch and not switch.number(2)):
        return Use(source, {}, None)
    return Use(source, factors.by_year(2, projection.years()), cap.number(2) if cap else None)
