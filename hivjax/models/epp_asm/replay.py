"""Whether our equations describe a file: given Spectrum's own infections, they should give its other results.

Spectrum has more settings than this model reads, and gains more each year. One that matters shows here as a gap.
"""

import functools
from collections.abc import Mapping
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float
from numpy.lib.stride_tricks import sliding_window_view

from hivjax.inputs.reading.notes import spans
from hivjax.inputs.reading.text import Source
from hivjax.models.epp_asm import table
from hivjax.models.epp_asm.art_edits import unedited
from hivjax.models.epp_asm.epidemic import solve_with_infections
from hivjax.models.epp_asm.setting import STEPS, setting_from
from imisjax.toolkit import quick_jit

# The share of a year's infections in each step. Spectrum 6.35 spreads them evenly, and 5.87 adds them at the year's
# end. It is not known which release made the change, so a file may follow either.
TIMINGS = np.stack([np.full(STEPS, 1 / STEPS), np.eye(STEPS)[-1]], axis=1)
_SMALL = 0.1  # a gap in a year with less than this share of the highest count is set against that share


class _Compared(NamedTuple):
    words: str
    record: str  # the name of the model's record
    stored: str  # the name of Spectrum's result in the table
    years: int  # how many are summed. Spectrum goes from counts on ART to percentages in its own way, moving deaths
    tolerance: float


# In five real files, from Spectrum 5.63 to 6.35, the widest gaps are 0.5% and 4.7%.
COMPARED = (
    _Compared("living with HIV", "infected", "spectrum_with_hiv", years=1, tolerance=0.02),
    _Compared("dying of AIDS", "deaths", "spectrum_aids_deaths", years=5, tolerance=0.10),
)


class Gap(NamedTuple):
    """The years and the sex in which the model is furthest from one of Spectrum's results, at ages 15+."""

    what: _Compared
    years: range
    sex: str
    ours: float
    spectrums: float
    size: float  # as a share

    @property
    def is_too_wide(self) -> bool:
        return not self.size <= self.what.tolerance

    def __str__(self) -> str:
        who = {"male": "men", "female": "women"}[self.sex]
        return (
            f"{self.ours:,.0f} {who} {self.what.words} in {spans(self.years)}, against Spectrum's "
            f"{self.spectrums:,.0f} (a gap of {self.size:.1%}, where {self.what.tolerance:.0%} is allowed)"
        )


def replayed(years: range, figures: table.Figures) -> Mapping[str, Float[np.ndarray, "year group sex timing"]]:
    """The model's records for the file's whole area, with Spectrum's new infections at ages 15-49.

    The numbers on ART are the file's own, whatever a study has put in their place.
    """
    whole = {
        "population_share": np.ones(len(years)),
        "population_share_by_age": np.zeros(len(years)),
        "art_share": np.array(1.0),
    }
    setting = setting_from(years, {**unedited(figures), **whole})
    infections = figures["spectrum_infections"][1:, :-1].sum(axis=(1, 2))[:, None, None] * TIMINGS
    with jax.enable_x64(True):
        return jax.device_get(quick_jit(lambda given: solve_with_infections(given, setting))(infections))


def gaps(years: range, figures: table.Figures) -> list[Gap]:
    """The widest gap in each result that is compared, under whichever timing of infections comes nearer."""
    records = replayed(years, figures)

    def widest(what: _Compared, timing: int) -> Gap:
        span = min(what.years, len(years))
        ours, theirs = (
            sliding_window_view(by_age.sum(axis=1), span, axis=0).sum(axis=-1)
            for by_age in (records[what.record][..., timing], figures[what.stored])
        )
        sizes = np.abs(ours - theirs) / np.maximum(theirs, np.maximum(_SMALL * theirs.max(axis=0), 1))
        sizes = np.nan_to_num(sizes, nan=np.inf)
        first, sex = at = divmod(int(sizes.argmax()), len(table.SEX))
        return Gap(what, years[first : first + span], table.SEX[sex], ours[at], theirs[at], sizes[at])

    by_timing = ([widest(what, timing) for what in COMPARED] for timing in range(TIMINGS.shape[1]))
    return min(by_timing, key=lambda found: max(gap.size / gap.what.tolerance for gap in found))


@functools.lru_cache(maxsize=16)
def problems(source: Source) -> tuple[str, ...]:
    """The reasons why the file whose table this is should not be fitted. There are none if the model replays it."""
    years, figures = table.from_text(source)
    cure = "Run the projection in Spectrum and save the file again, in case its results are out of date"
    if not figures["spectrum_infections"].any():
        return (
            f"{source.path.name} holds none of Spectrum's new infections, so EPP-ASM cannot replay it to check that it "
            f"models all that the file uses. {cure}",
        )
    if too_wide := [str(gap) for gap in gaps(years, figures) if gap.is_too_wide]:
        return (
            f"EPP-ASM does not replay {source.path.name}, so the file uses something that this model leaves out. Given "
            f"Spectrum's own new infections, it has {'; and '.join(too_wide)}. {cure}. If the gap stays, fit it in EPP",
        )
    return ()
