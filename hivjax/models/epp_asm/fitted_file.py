"""The PJNZ that was fitted, as a result knows it: by what was read from it, and not by its name or its bytes.

So a renamed copy is that file, and so is one that differs only in parts that the fit did not read.
"""

import csv
import io
from collections import Counter
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from hivjax.errors import InputError
from hivjax.inputs.formats import pjnz
from hivjax.inputs.formats.archive import Archive
from hivjax.inputs.formats.spectrum import entered_art
from hivjax.inputs.options import DataOptions
from hivjax.inputs.prevalence import load_prevalence
from hivjax.inputs.reading.notes import counted, listed
from hivjax.inputs.reading.text import Source
from hivjax.models.epp_asm import table
from hivjax.models.epp_asm.art_edits import unedited
from hivjax.models.epp_asm.given_incidence import Course, course_of
from hivjax.models.epp_asm.pjnz import ASKS_FOR, read_table
from hivjax.models.epp_asm.spectrum import national_inputs
from hivjax.surveillance import SEXES

_OF_A_REGION = ("regions", "seed_year", "population_share", "population_share_by_age")
_READ_OTHERWISE_BEFORE = ("art_averts_untreated_deaths", "population_share_by_age")  # by hivjax 0.1.0
_OF_A_ROW = ("source", "year", "sex", "age_min", "age_max", "prevalence", "lower", "upper", "se", "n", "site", "region")
_WORDS = {
    "spectrum_version": "the version of Spectrum",
    "on_art": "the numbers on ART",
    "population": "the population",
    "regions": "the number of regions",
    "seed_year": "the year in which the epidemic starts",
    **dict.fromkeys(("population_share", "population_share_by_age"), "the regions' shares of the population"),
    **dict.fromkeys(("spectrum_with_hiv", "spectrum_infections", "spectrum_aids_deaths"), "Spectrum's results"),
}


class Read(NamedTuple):
    """What the fit of one region has stored of its files."""

    inputs: Source
    data: Source
    options: DataOptions
    by_todays_rules: bool  # False if it was read by hivjax 0.1.0


class ArtToEnter(NamedTuple):
    """A figure of adults on ART at a year's end, which a study has and its file lacks."""

    year: int
    sex: str
    figure: float  # before the adjustments that Spectrum will make of it
    is_percent: bool


class FittedFile:
    """The file from which these fits, each of one region, took their inputs."""

    def __init__(self, reads: Sequence[Read]) -> None:
        self._reads, self._tables = reads, [table.from_text(read.inputs)[1] for read in reads]
        self.years, self._figures = table.from_text(reads[0].inputs)
        self.name = reads[0].inputs.path.name
        self.regions = round(float(self._figures["regions"]))
        self.version = float(self._figures["spectrum_version"])
        self.seed_year = min(float(figures["seed_year"]) for figures in self._tables)

    @property
    def is_one_file(self) -> bool:
        """Whether the fits have the same file's population and results. Provinces that have a file each do not."""
        names = ("population", "spectrum_with_hiv", "regions")
        return not any(_differing(self._figures, figures, names) for figures in self._tables)

    @property
    def has_one_art(self) -> bool:
        """Whether the fits have the same national numbers on ART, whatever their studies have replaced."""
        return not any(_differing(self._figures, figures, ("on_art", "on_art_is_percent")) for figures in self._tables)

    def differences(self, archive: Archive) -> str:
        """A clause on how a PJNZ differs from the one that was fitted, or "" if it is that file."""
        years, national = national_inputs(pjnz.projection(archive))
        if years != self.years:
            return f"it runs from {years[0]} to {years[-1]}, and that ran from {self.years[0]} to {self.years[-1]}"
        names = [name for name in national if not table.INPUTS[name].optional]  # the optional ones are only shown
        for read, figures in zip(self._reads, self._tables, strict=True):
            unsure = () if read.by_todays_rules else _READ_OTHERWISE_BEFORE
            differing = _differing(unedited(figures), national, [x for x in names if x not in unsure])
            if not differing and (regional := _regional(read, archive.path)):
                differing = _differing(figures, regional, [x for x in _OF_A_REGION if x not in unsure])
            if differing:
                words = [_WORDS[x] for x in _WORDS if x in differing]
                words += [f"the input {x}" for x in differing if x not in _WORDS]
                return f"they differ in {listed(words, 4)}"
        return next(filter(None, (_other_data(read, archive.path) for read in _distinct(self._reads))), "")

    def course(self, incidence: np.ndarray, values: Mapping[str, np.ndarray] | None) -> Course:
        """What follows from this incidence, the file's inputs and the study's ART: at `values`, or as in Spectrum."""
        return course_of(incidence, self.years, self._figures, values)

    def art_to_enter(self, archive: Archive) -> list[ArtToEnter]:
        """What must be typed into Spectrum, for this file to have the ART that was fitted."""
        own, x = entered_art(pjnz.projection(archive)), self._figures
        with np.errstate(all="ignore"):
            counts = np.nan_to_num(x["on_art"] / own.factor - own.from_elsewhere)
        typed = np.where(x["on_art_is_percent"], x["on_art"], counts)
        return [
            ArtToEnter(self.years[at], SEXES[sex], float(typed[at, sex]), bool(x["on_art_is_percent"][at, sex]))
            for at, sex in np.argwhere(x["on_art_is_edited"]).tolist()
        ]


def _differing(stored: table.Figures, found: table.Figures, names: Sequence[str]) -> list[str]:
    """Those of the inputs whose figures differ by more than a table's rounding."""
    return [
        name
        for name in names
        if np.shape(stored[name]) != np.shape(found[name]) or not np.allclose(stored[name], found[name], 1e-10, 1e-12)
    ]


def _regional(read: Read, path: Path) -> table.Figures:
    """The region's inputs as the file gives them; or none, if it cannot without the rows that a study added."""
    try:
        return table.from_text(read_table(path, read.options)[0])[1]
    except InputError:
        if any(map(_is_added, _rows(read.data))):
            return {}
        raise


def _distinct(reads: Sequence[Read]) -> list[Read]:
    """One fit for each table of data that came from the PJNZ. A user's own table says nothing of the file."""
    return list({x.data.text: x for x in reads if x.data.path.name == x.inputs.path.name}.values())


def _rows(source: Source) -> list[dict[str, str]]:
    return list(csv.DictReader(io.StringIO(source.text)))


def _is_added(row: dict[str, str]) -> bool:
    return row.get("read_from", "").endswith("added by the study")


def _other_data(read: Read, path: Path) -> str:
    """A clause on how the file's sites and surveys differ from those that were read, or "" if they do not."""

    def tally(rows: Sequence[dict[str, str]]) -> Counter[tuple[str, ...]]:
        if not read.by_todays_rules:  # 0.1.0 read no incidence unasked, and a province's surveys by age as its own
            rows = [row for row in rows if ".xml" in row.get("read_from", "") and row["source"] != "incidence"]
        return Counter(tuple(row.get(key) or "" for key in _OF_A_ROW) for row in rows if row["source"])

    stored = [row for row in _rows(read.data) if not _is_added(row)]
    if not stored:  # the file has no data of its own
        return ""
    asked = [*ASKS_FOR, *(row["source"] for row in stored)]
    before, now = tally(stored), tally(_rows(load_prevalence(path, read.options, asked)[0]))
    switched_off = sum(not row["source"] for row in stored)  # each has left a blank line
    lacking, further = before - now, now - before
    if lacking:
        source, year, *_ = next(iter(lacking))
        return (
            f"it lacks or has changed {counted(lacking.total(), 'row')} of the data, beginning with {source} in {year}"
        )
    if further.total() > switched_off:
        return f"it has {counted(further.total() - switched_off, 'more row')} of data"
    return ""
