"""What an export wrote, how it was checked, and what its user must know before opening it in Spectrum."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from hivjax import wording
from hivjax.pages.document import Displayed, Document
from hivjax.results.yearly import Table

FIT, REPLAY, IN_SPECTRUM, IN_OLDER = "fit", "replay", "in_spectrum", "in_older_spectrum"  # columns of `Export.replay`

LEGEND = (
    "The figures are the fit's medians. Each gap is a share of that figure, and comes from hivjax's equations, driven "
    "by the exported incidence: Replay has the fit's factors, and Expected has the file's own inputs, as Spectrum will."
)
NOT_OPENED = (
    "this copy has not been opened in Spectrum itself, and nor has any other that hivjax wrote. Open it there, run the "
    "projection, and compare its results with those expected here. If it does not open, choose direct incidence "
    "input in a copy of your own file, and paste in the table's row"
)
# Spectrum 5.87 adds a year's infections at once, and 6.35 spreads them over it. When that changed is not known.
_LAST_AT_ONCE, _FIRST_SPREAD = 5.87, 6.35
_FIRST_AT_YEARS_END = 6.2
# Of the replay. Yearly medians are no one draw's epidemic, so real files have gaps of up to 3% while it is growing.
_TOLERANCE = 0.05
_SMALL = 0.1  # a gap in a year with less than this share of the highest figure is set against that share
_WORDS = {"plhiv": "people with HIV", "prevalence": "prevalence"}


class _Gap(NamedTuple):
    size: float  # as a share of the fit's figure; negative if the replay's is lower
    year: int


@dataclass(frozen=True, repr=False)
class Export(Displayed):
    """A copy of a Spectrum file with a fit's incidence, and its check, as made by `export`."""

    title: str
    path: Path
    """The copy."""
    table_path: Path
    """The table of the same row, to paste into Spectrum."""
    incidence: pd.Series
    """Incidence at ages 15-49 by year, in percent, as it was read back from the copy."""
    replay: Table
    """For `plhiv` at ages 15+ and `prevalence` at ages 15-49, by year: the `fit`'s median, and three replays.

    Each is what hivjax's equations make of the exported incidence. `replay` has the fit's median factors on the file's
    inputs, so it should return the fit. `in_spectrum` has the file's own inputs, as Spectrum will. In
    `in_older_spectrum` each year's infections are also added at its end.
    """
    art_to_enter: Table
    """The adults on ART that the study has and the copy lacks, as they are to be typed into Spectrum. Often empty."""
    caution: str
    """Why the fit's figures must not be taken for those of its posterior, or "" if they may be."""
    converged: bool
    version: float  # of the Spectrum that saved the file
    last_data_year: int
    was_adjusted: bool  # whether the original was set to follow EPP's prevalence
    edits: Sequence[str]
    warnings: Sequence[str]  # the fit's

    def __repr__(self) -> str:
        return f"<Export of '{self.title}' to {self.path}: {wording.sentence(self.verdict)}>"

    @property
    def passed(self) -> bool:
        """Whether the replay is within 5% of the fit in every year."""
        return self._is_close(REPLAY)

    @property
    def verdict(self) -> str:
        """What the checks found."""
        if self.passed:
            return f"the copy reads back as it was written, and its replay returns the fit: {self._gaps(REPLAY)}"
        return (
            f"the copy reads back as it was written, but its replay DOES NOT RETURN THE FIT: {self._gaps(REPLAY)}, "
            f"where {_TOLERANCE:.0%} is allowed. So do not take Spectrum's results for the fit's. One cause is a shift "
            "of people between regions of unlike prevalence, which changes the fit's total without any infection"
        )

    @property
    def expected(self) -> str:
        """How far from the fit Spectrum's results are expected to be, and why."""
        gaps = self._gaps(IN_SPECTRUM)
        if self._is_close(IN_SPECTRUM):
            return f"Spectrum keeps the file's own inputs, without the fit's factors. With those inputs, {gaps}"
        return (
            f"CAUTION: Spectrum's results will not be the fit's: {gaps}. It is given only incidence, and keeps the "
            "file's own inputs. The fit has its own factors on ART, mortality and the sex ratio; and, with surveys by "
            "age, its own pattern of incidence by age and its own number of children with HIV who turn 15"
        )

    @property
    def notes(self) -> list[str]:
        """What to know before the copy is opened in Spectrum."""
        notes = self._about_the_version()
        if self.last_data_year < (last := self.incidence.index[-1]):
            notes.append(f"the data end in {self.last_data_year}, so incidence after that, to {last}, is a projection")
        if self.was_adjusted:
            notes.append(
                "the adjustment to EPP's prevalence is switched off in the copy, and its factor is 1, so that it "
                "cannot multiply this incidence. Switch it on again if you go back to EPP's"
            )
        notes.append(
            "direct incidence has no interval. The results and the bounds that are stored in the copy are the "
            "original's, and out of date"
        )
        if self.edits:
            notes.append(f"the copy has none of the study's edits, which are these. {' '.join(self.edits)[:-1]}")
        return [*notes, *self.warnings]

    @property
    def art_warning(self) -> str:
        """What must be done about `art_to_enter`, or "" if that is empty."""
        if self.art_to_enter.empty:
            return ""
        return (
            "this incidence was fitted with numbers on ART that the copy DOES NOT HAVE, and the replay assumes them. "
            "Enter these in Spectrum before you run the projection, or its results will not be the fit's"
        )

    def art_table(self) -> wording.Table:
        rows = [["Adults on ART on 31 December", "Sex", "Enter"]]
        for year, sex, figure, is_percent in self.art_to_enter.itertuples(index=False):
            rows.append([str(year), sex, f"{figure:.6g}%" if is_percent else f"{figure:.0f}"])
        return rows

    def replay_table(self) -> wording.Table:
        """The fit and the gaps of its replays in each tenth year, in the last with data, and in the file's last."""
        plhiv, prevalence = (self._of(name) for name in _WORDS)
        large, gaps = plhiv.index[plhiv[FIT] >= _SMALL * plhiv[FIT].max()], ["Replay", "Expected"]
        rows = [["Year", "Incidence", "With HIV, 15+", *gaps, "Prevalence, 15-49", *gaps]]
        for year in (x for x in large if x % 10 == 0 or x in (self.last_data_year, large[-1])):
            rows.append([str(year), f"{self.incidence[year]:.3f}%"])
            for figures, pattern in ((plhiv, ",.0f"), (prevalence, ".2%")):
                fit, *replays = figures.loc[year, [FIT, REPLAY, IN_SPECTRUM]]
                rows[-1] += [format(fit, pattern), *(f"{x / fit - 1:+.1%}" for x in replays)]
        return rows

    def brief(self) -> Document:
        page = Document()
        page.heading(f"{self.title}: exported to {self.path.name} and {self.table_path.name}")
        page.cautions([self.caution] if self.caution else [], fatal=not self.converged)
        page.box(
            "partial" if self.passed else "bad", "Not opened in Spectrum", [self.verdict, self.expected, NOT_OPENED]
        )
        if self.art_warning:
            page.cautions([self.art_warning], fatal=False)
            page.table(self.art_table())
        page.table(self.replay_table())
        page.paragraph(LEGEND, quiet=True)
        page.points(self.notes)
        return page

    def _of(self, measure: str) -> Table:
        return self.replay[self.replay["measure"] == measure].set_index("year")

    def _widest(self, measure: str, column: str) -> _Gap:
        rows = self._of(measure)
        sizes = ((rows[column] - rows[FIT]) / np.maximum(rows[FIT], _SMALL * rows[FIT].max())).fillna(np.inf)
        year = sizes.abs().idxmax()
        return _Gap(sizes[year], year)

    def _is_close(self, column: str) -> bool:
        return all(abs(self._widest(name, column).size) <= _TOLERANCE for name in _WORDS)

    def _gaps(self, column: str) -> str:
        widest = {words: self._widest(name, column) for name, words in _WORDS.items()}
        return "the widest gaps are " + " and ".join(
            f"{x.size:+.1%} in {words} ({x.year})" for words, x in widest.items()
        )

    def _about_the_version(self) -> list[str]:
        notes = []
        if self.version < _FIRST_SPREAD:
            fit, at_once = self._of("plhiv").loc[self.last_data_year, [FIT, IN_OLDER]]
            adds, then = ("adds", "With it") if self.version <= _LAST_AT_ONCE else ("may add", "If so")
            notes.append(
                f"Spectrum {self.version:g}, which saved this file, {adds} a year's infections all at once, where the "
                f"fit and Spectrum {_FIRST_SPREAD} spread them over the year. {then}, expect about {at_once:,.0f} "
                f"adults with HIV in {self.last_data_year}, which is {abs(at_once / fit - 1):.1%} "
                f"{'more' if at_once > fit else 'fewer'} than the fit's"
            )
        if self.version < _FIRST_AT_YEARS_END:
            notes.append(
                "each year's incidence is for the 12 months to its middle, as this file has it. Spectrum "
                f"{_FIRST_AT_YEARS_END} and later count calendar years: to use one, save the file in it and fit that"
            )
        else:
            notes.append(
                "incidence is of the mean number uninfected in each calendar year, as in estimates.csv. Spectrum "
                f"{_FIRST_SPREAD} applies it to the number at the year's start, so its infections are fewer by half "
                "of the year's growth in that number. The expected gaps include this"
            )
        return notes
