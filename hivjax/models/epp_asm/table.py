"""A region's inputs as one table of text, which a result stores: a row for each figure, with the years across."""

import csv
import io
import itertools
import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from hivjax.errors import InputError
from hivjax.inputs.reading.text import Source
from hivjax.surveillance import SEXES, Stratum

Figures = Mapping[str, np.ndarray]  # by name: each by year, if it is `yearly`, and then along its axes

SEX = ("male", "female")
AGE = (*map(str, range(80)), "80+")
FIVE_YEARS = (*(f"{age}-{age + 4}" for age in range(0, 80, 5)), "80+")
REPORTED = (*FIVE_YEARS[3:10], "50+")  # the ages by which results are given
FERTILE = ("15-16", "17-19", *FIVE_YEARS[4:10])
BAND = ("15-24", "25-34", "35-44", "45+")
STAGE = tuple(f"CD4 {range_}" for range_ in (">500", "350-500", "250-350", "200-250", "100-200", "50-100", "<50"))
DURATION = ("ART <6 months", "ART 6-12 months", "ART >12 months")

# The figures whose bounds are kept, by Spectrum's number for each: the measure, and the youngest and the oldest age.
BOUNDED = {
    "67": ("prevalence", 15, 49),
    "69": ("incidence", 15, 49),
    "91": ("on_art", 15, None),
    "87": ("on_art", 15, None),  # at mid-year, where 91 is for 31 December
    "188": ("art_coverage", 15, None),
    **{
        str(number): (measure, *ages)
        for ages, numbers in {
            (15, None): (79, 81, 83),
            (15, 49): (66, 68, 70),
            (15, 24): (92, 94, 97),
            (50, None): (219, 220, 221),
        }.items()
        for measure, number in zip(("plhiv", "infections", "hiv_deaths"), numbers, strict=True)
    },
}
ENDS = ("low", "high")
_BOUNDED = tuple(f"{name} {Stratum('both', first, last, 0.0).ages}" for name, first, last in BOUNDED.values())

HEADER = "input,of"
_BY_STAGE = (STAGE, BAND, SEX)


class Input(NamedTuple):
    axes: Sequence[Sequence[str]] = ()
    yearly: bool = True
    lowest: float = 0.0
    highest: float = math.inf
    optional: bool = False  # if its rows are absent, it is zero


# Spectrum's own results can be a little below zero. Rates are per year.
# People are the nation's, of whom the region has its `population_share` and its `art_share`.
INPUTS = {
    "spectrum_version": Input(yearly=False),
    "art_averts_untreated_deaths": Input(yearly=False, highest=1),  # 1 if those at most risk are treated first
    "seed_year": Input(yearly=False),
    "regions": Input(yearly=False, lowest=1),
    "population_share": Input(lowest=1e-9, highest=1),
    "population_share_by_age": Input((AGE, SEX), highest=1, optional=True),  # if the file has it, it is used instead
    "art_share": Input(yearly=False, highest=1),
    "population": Input((AGE, SEX)),
    "survival": Input((AGE, SEX), highest=1),  # into that age, without AIDS
    "fertility": Input((FIVE_YEARS[3:10],), highest=1),
    "boys_per_100_girls": Input(),
    "net_migrants": Input((FIVE_YEARS, SEX), lowest=-math.inf),
    "infectiousness_on_art": Input(yearly=False, highest=1),
    "incidence_sex_ratio": Input(),
    "relative_incidence": Input((FIVE_YEARS, SEX), lowest=-math.inf),
    "stage_at_infection": Input(_BY_STAGE, yearly=False, highest=1),
    "progression": Input(_BY_STAGE, yearly=False),
    "mortality": Input(_BY_STAGE, yearly=False, highest=10),
    "mortality_on_art": Input((DURATION, *_BY_STAGE), yearly=False, highest=10),
    "mortality_on_art_trend": Input((DURATION,)),
    "excess_mortality": Input(_BY_STAGE, yearly=False, highest=10),
    "excess_mortality_on_art": Input(_BY_STAGE, yearly=False, highest=10),
    "on_art": Input((SEX,)),  # on 31 December: people, or percent
    "on_art_is_percent": Input((SEX,), highest=1),
    "on_art_is_edited": Input((SEX,), highest=1, optional=True),  # by a study. The next two are then the file's own
    "unedited_on_art": Input((SEX,), optional=True),
    "unedited_on_art_is_percent": Input((SEX,), highest=1, optional=True),
    "cd4_threshold": Input(),
    "pregnant_eligible": Input(highest=1),
    "others_eligible": Input(),  # the share of those above the threshold
    "leaving_art": Input(highest=0.999),  # the share in a year
    "median_cd4_at_start": Input(),  # 0 if it is not known
    "allocation_method": Input(yearly=False),
    "allocation_by_mortality": Input(yearly=False, highest=1),
    "fertility_with_hiv": Input((FERTILE,)),
    "fertility_by_stage": Input((STAGE,), yearly=False),
    "fertility_on_art": Input((FERTILE,), yearly=False),
    "children_turning_15": Input((("untreated", *DURATION), STAGE, SEX), lowest=-math.inf),  # with HIV
    "child_survival_with_hiv": Input(lowest=-math.inf),  # from birth, of those who turn 15 that year
    "spectrum_with_hiv": Input((REPORTED, SEX), lowest=-math.inf),
    "spectrum_infections": Input((REPORTED, SEX), lowest=-math.inf),
    "spectrum_aids_deaths": Input((REPORTED, SEX), lowest=-math.inf),
    "spectrum_on_art": Input((REPORTED, SEX), lowest=-math.inf, optional=True),
    "spectrum_bounds": Input((_BOUNDED, SEXES, ENDS), lowest=-math.inf, optional=True),  # ratios; 0 if there is none
    "spectrum_bounds_date": Input(yearly=False, optional=True),  # as 20180323
    "spectrum_bounds_are_stale": Input(yearly=False, optional=True),  # 1 if they are of another projection
}


def as_text(years: range, figures: Figures) -> str:
    """The figures as a CSV table, with the years across. A figure that never changes is written once."""
    lines = [",".join([HEADER, *map(str, years)])]
    for name, kind in INPUTS.items():
        if kind.optional and not np.any(figures.get(name, 0)):
            continue
        rows = np.reshape(figures[name], (len(years) if kind.yearly else 1, -1)).T
        for label, row in zip(_labels(kind), rows, strict=True):
            lines.append(",".join([name, label, *(f"{x:.13g}" for x in (row[:1] if (row == row[0]).all() else row))]))
    return "\n".join(lines) + "\n"


def from_text(source: Source) -> tuple[range, Figures]:
    header, *lines = (row for row in csv.reader(io.StringIO(source.text)) if any(row))
    named = [cell for cell in header[2:] if cell]
    years = range(int(named[0]), int(named[0]) + len(named)) if named and named[0].isdecimal() else range(0)
    if len(years) < 3 or named != list(map(str, years)):
        raise InputError(f"{source.path}: its header must be {HEADER}, and then each year in turn. Correct it.")
    rows, figures = defaultdict(list), {}
    for row in lines:
        rows[tuple(row[:2])].append([cell for cell in row[2:] if cell])
    for name, kind in INPUTS.items():
        count, sizes = len(years) if kind.yearly else 1, tuple(map(len, kind.axes))
        absent = ["0"] if kind.optional and not any(key[0] == name for key in rows) else None
        # Two figures may share a label, as the bounds on ART for two dates do. Their rows are then in the same order.
        labels = _labels(kind)
        cells = [rows[name, label].pop() if rows[name, label] else absent for label in reversed(labels)][::-1]
        columns = [_numbers(x, count, kind, f"{name} {label}", source) for label, x in zip(labels, cells, strict=True)]
        figures[name] = np.stack(columns, axis=1).reshape((count, *sizes) if kind.yearly else sizes)
    return years, figures


def _labels(kind: Input) -> list[str]:
    return [" ".join(labels) for labels in itertools.product(*kind.axes)]


def _numbers(cells: list[str] | None, count: int, kind: Input, what: str, source: Source) -> np.ndarray:
    try:
        numbers = np.broadcast_to(np.array(cells or [], float), count)
    except ValueError:
        each = ", or one for each year" if kind.yearly else ""
        raise InputError(f"{source.path}: the input {what.strip()} needs one number{each}. Give it that.") from None
    if len(wrong := numbers[~(np.isfinite(numbers) & (kind.lowest <= numbers) & (numbers <= kind.highest))]):
        raise InputError(
            f"{source.path}: the input {what.strip()} is {wrong[0]:g}, but makes sense only from {kind.lowest:g} to "
            f"{kind.highest:g}. Correct it in Spectrum."
        )
    return numbers
