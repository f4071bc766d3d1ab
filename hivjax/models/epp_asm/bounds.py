"""Spectrum's own 95% bounds, to be shown beside a fit's intervals. They play no part in the fit."""

import datetime
import itertools

import numpy as np

from hivjax.errors import InputError
from hivjax.inputs.formats import pjnz
from hivjax.inputs.formats.archive import Archive
from hivjax.inputs.formats.uncertainty import read_analysis
from hivjax.models.epp_asm.setting import Setting
from hivjax.models.epp_asm.table import BOUNDED, ENDS, Figures
from hivjax.surveillance import SEXES, Stratum

_DURING_THE_YEAR = ("incidence", "infections", "hiv_deaths")
_ON_ART = {"87": 0.5, "91": 1.0}  # when in the year each of these figures counts people
_ROUNDING = 1  # of the number of deaths by which the bounds name their projection


def read_bounds(file: Archive, years: range, last_deaths: float) -> tuple[Figures, list[str]]:
    """The table's inputs for the file's bounds, and notes. There are none if it has no bounds that can be read.

    `last_deaths` are the file's AIDS deaths at all ages in its last year.
    """
    try:
        if (text := pjnz.member_text(file, ".dpuad")) is None:
            return {}, []
        analysis = read_analysis(text, "the .DPUAD member")
    except InputError as error:
        return {}, [f"Spectrum's own bounds are not shown, for a fault in {error}"]
    cells = itertools.product(years, BOUNDED, SEXES, ENDS)
    ratios = np.array([analysis.ratios.get((number, sex, end, year), 0.0) for year, number, sex, end in cells])
    ratios = ratios.reshape(len(years), len(BOUNDED), len(SEXES), len(ENDS))
    if not (are_sound := _are_sound(ratios)).any():
        return {}, ["Spectrum's own bounds are not shown, because the .DPUAD member has none for adults"]
    return {
        "spectrum_bounds": np.where(are_sound[..., None], ratios, 0.0),
        "spectrum_bounds_date": np.array(float(f"{analysis.date:%Y%m%d}") if analysis.date else 0.0),
        "spectrum_bounds_are_stale": np.array(float(abs(analysis.last_deaths - last_deaths) > _ROUNDING)),
    }, []


def _are_sound(ratios: np.ndarray) -> np.ndarray:
    """Whether each pair, on the last axis, is an interval."""
    low, high = np.moveaxis(ratios, -1, 0)
    return (low > 0) & (low < high) & np.isfinite(high)


def published_bounds(setting: Setting, year_end: float) -> dict[Stratum, tuple[float, float]]:
    """The low and the high ratio of each yearly figure that has them. People are counted at `year_end` in each year."""
    ratios, figures, found = setting.figures["spectrum_bounds"], list(BOUNDED.values()), {}
    numbers = list(BOUNDED)
    for year, figure, sex in np.argwhere(_are_sound(ratios)).tolist():
        measure, youngest, oldest = figures[figure]
        date = setting.years[year] + (
            _ON_ART.get(numbers[figure]) or (0.5 if measure in _DURING_THE_YEAR else year_end)
        )
        found[Stratum(SEXES[sex], youngest, oldest, date, measure)] = tuple(ratios[year, figure, sex].tolist())
    return found


def published_note(setting: Setting) -> str:
    """Sentences on when the bounds were made and what to bear in mind, or "" if there are none."""
    if (note := date_note(setting)) and setting.is_mid_year:
        note += " Its bounds on ART coverage are for 31 December, and are applied here to the figures at mid-year."
    return note


def date_note(setting: Setting) -> str:
    """Sentences on when the bounds were made, and whether they are out of date; or "" if there are none."""
    figures = setting.figures
    if not _are_sound(figures["spectrum_bounds"]).any():
        return ""
    try:
        date = datetime.datetime.strptime(f"{figures['spectrum_bounds_date']:.0f}", "%Y%m%d")
        note = f"Spectrum's bounds are from its uncertainty analysis of {date.day} {date:%B %Y}."
    except ValueError:
        note = "Spectrum's bounds are from an uncertainty analysis whose date the file does not give."
    if figures["spectrum_bounds_are_stale"]:
        note += " They are out of date: the projection's AIDS deaths have changed since that analysis was run."
    return note
