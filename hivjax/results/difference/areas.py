"""The areas in which a fit can be set beside its file's own estimates, each with our curves and theirs."""

import itertools
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from hivjax.models.published import Beside, Curve
from hivjax.results.yearly import OURS, Table, last_data_year
from hivjax.studies.outputs import year_of
from hivjax.studies.study import Study
from hivjax.surveillance import Stratum

EPP, SPECTRUM = "EPP", "Spectrum"
MEASURES = ("prevalence", "incidence")


class Part(NamedTuple):
    """One region's study, and how that stands to its file."""

    name: str
    study: Study
    beside: Beside


class Area(NamedTuple):
    name: str
    parts: Sequence[Part]  # the regions that make it up
    ours: Mapping[str, Table]  # by measure: its rows of estimates.csv, indexed by year
    theirs: Mapping[tuple[str, str], Curve]  # by source and measure

    @property
    def year(self) -> int:
        """The last year with data."""
        return max(last_data_year(part.study) for part in self.parts)


def areas_of(studies: Mapping[str, Study], table: Table, whole: str = "") -> list[Area]:
    """The areas of these regions' fits, whose estimates are in `table`. Their sum, if it is named, comes first.

    There are none unless the model takes its inputs from a Spectrum file.
    """
    parts = [Part(name, x, x.model.about.beside) for name, x in studies.items() if x.model.about.beside]
    if len(parts) < len(studies) or not len(table):
        return []
    if len(parts) == 1:
        return [_region(parts[0], table)]
    regions = [_region(part, table[table["region"] == part.name]) for part in parts]
    rows = table[table["region"] == whole]
    if not (rows["source"] != OURS).any():  # there is no sum, or a region is missing from it
        return regions
    theirs = {}
    for measure, of_measure in _by_measure(rows[rows["source"] != OURS]).items():
        columns = (of_measure[key].tolist() for key in ("mean", "lower", "upper"))
        theirs[SPECTRUM, measure] = Curve(of_measure.index.tolist(), *columns)
    fits = [part.beside.fit for part in parts]
    is_one_file = not any(part.beside.is_whole_area for part in parts)
    if is_one_file and fits[0] and all(fit and fit.whole == fits[0].whole for fit in fits):
        theirs |= {(EPP, measure): curve for measure, curve in fits[0].whole.items()}
    return [Area(whole, parts, _by_measure(rows[rows["source"] == OURS]), theirs), *regions]


def areas_of_one(study: Study, table: Table) -> list[Area]:
    """The area of a single fit, if its model takes its inputs from a Spectrum file."""
    return areas_of({study.recipe.region or study.title: study}, table)


def _region(part: Part, rows: Table) -> Area:
    theirs = _spectrums(part.study) if part.beside.is_whole_area else {}
    theirs |= {(EPP, measure): curve for measure, curve in (part.beside.fit.own if part.beside.fit else {}).items()}
    return Area(part.name, [part], _by_measure(rows[rows["source"] == OURS]), theirs)


def _by_measure(rows: Table) -> dict[str, Table]:
    rows = rows[(rows["sex"] == "both") & (rows["age_min"] == 15) & (rows["age_max"] == 49)]
    return {name: found.set_index("year") for name in MEASURES if len(found := rows[rows["measure"] == name])}


def _spectrums(study: Study) -> dict[tuple[str, str], Curve]:
    """Spectrum's own prevalence and incidence, from its counts by sex and age."""
    about, counts = study.model.about, Counter[tuple[str, int]]()
    for stratum, count in about.published.items():
        if stratum.age_max is not None and stratum.age_min >= 15 and stratum.age_max <= 49:
            counts[stratum.measure, year_of(stratum)] += count  # pyright: ignore[reportArgumentType]
    formulas = {
        "prevalence": ("infected", ("infected", "susceptible"), about.year_end),
        "incidence": ("infections", ("at_risk",), 0.5),
    }
    found = {}
    for measure, (part, whole, when) in formulas.items():
        people = {year: sum(counts[x, year] for x in whole) for name, year in counts if name == part}
        if years := sorted(itertools.compress(people, people.values())):
            values = np.array([counts[part, year] / people[year] for year in years])
            strata = (Stratum("both", 15, 49, year + when, measure) for year in years)
            ratios = np.array([about.published_bounds.get(stratum, (np.nan, np.nan)) for stratum in strata])
            found[SPECTRUM, measure] = Curve(years, values.tolist(), *(values * ratios.T).tolist())
    return found
