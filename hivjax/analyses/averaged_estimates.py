"""The yearly estimates of several fits as one mixture, for the figures that mean the same in all of them."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from hivjax import measures
from hivjax.analyses import headlines, mixture, wholes
from hivjax.analyses.headlines import Figures
from hivjax.errors import InputError
from hivjax.indicators import INDICATORS
from hivjax.inputs.reading.notes import listed
from hivjax.models import calls
from hivjax.results import yearly
from hivjax.results.nation.estimates import Estimates
from hivjax.results.result import Result
from hivjax.results.yearly import Table
from hivjax.studies import outputs
from hivjax.studies.outputs import TITLES, year_of
from hivjax.studies.study import Study
from hivjax.surveillance import Stratum
from imisjax import Progress
from imisjax.toolkit import Listener

# Two models' demography may differ by this factor in the last year with data. Beyond it, they count different people.
_SAME_POPULATION = 1.25

Fits = Mapping[str, Result | Estimates]
Counts = dict[Stratum, np.ndarray]


class Averaged(NamedTuple):
    table: Table
    units: dict[str, str]  # of each measure
    notes: list[str]
    same_population: bool  # whether the fits' numbers of people are on one scale, as far as can be told


def structure_of(study: Study) -> str:
    """A key that is the same for two studies only if they have the same model."""
    source = study.sources.get("model")
    return study.recipe.fingerprint or f"{study.recipe.model} {source.sha256 if source else ''}"


def averaged(fits: Fits, weights: Mapping[str, float], draws: int, progress: Listener) -> Averaged:
    """The mixture of the first `draws` of each fit, in each region and in any total. Their data must be the same."""
    paired = {name: wholes.paired(fit) for name, fit in fits.items()}
    first, regions = next(iter(fits.values())), next(iter(paired.values()))
    has_total = len(regions) > 1 and not any(fit.summary["no_sum"] for fit in fits.values())
    last_years = {region: yearly.last_data_year(result.study) for region, result in regions.items()}
    studies = {region: [each[region].study for each in paired.values()] for region in regions}
    chosen = {region: _in_common(each) for region, each in studies.items()}
    if has_total:  # then every region has the years of the one whose data are latest
        latest = studies[max(last_years, key=last_years.__getitem__)]
        chosen = dict.fromkeys(regions, _in_common([x for each in studies.values() for x in each], latest))
    if not all(figures for figures, _ in chosen.values()):
        raise InputError(
            f"{listed(fits)} have no estimate of the same measure, people and year, so there is nothing to average."
        )

    areas, totals = [], {name: Counts() for name in fits}
    for region, (figures, _) in chosen.items():
        counts = {}
        for name, each in paired.items():
            progress(Progress("Average", f"estimates of {name}" + (f" in {region}" if region else "")))
            values = headlines.values_of({region: each[region]}, draws=draws)[region]
            counts[name] = headlines.counts_for(calls.refined(each[region].study.model), values, figures)
            totals[name] = {x: totals[name].get(x, 0) + count for x, count in counts[name].items() if has_total}
        place = region or studies[region][0].recipe.region or first.summary["title"]
        areas.append(_of_an_area(place, last_years[region], figures, counts, studies[region], weights))
    if has_total:
        figures, alike = next(iter(chosen.values()))[0], next(iter(studies.values()))
        areas.insert(0, _of_an_area(first.summary["whole"], max(last_years.values()), figures, totals, alike, weights))
    notes = [note for _, each in chosen.values() for note in each] + [note for area in areas for note in area.notes]
    if len(regions) > 1 and not has_total:
        notes.append("there is no total, because not all of the fits have one")
    return Averaged(
        table=pd.concat([area.table for area in areas], ignore_index=True),
        units={name: unit for area in areas for name, unit in area.units.items()},
        notes=list(dict.fromkeys(notes)),
        same_population=all(area.same_population for area in areas),
    )


def _in_common(studies: Sequence[Study], dated_by: Sequence[Study] = ()) -> tuple[Figures, list[str]]:
    """The figures that all these studies give, with notes on the rest. The years are those of the fits `dated_by`."""
    years = set.intersection(*({year_of(x) for _, x in yearly.yearly_strata(each)} for each in dated_by or studies))
    given, notes = [_given(study, sorted(years)) for study in studies], []
    if len({study.model.about.year_end for study in studies}) > 1:
        given = [[(name, x._replace(date=year_of(x) + 0.5)) for name, x in each] for each in given]
        notes.append(
            "some of the fits count people at mid-year and some at the year's end, so all are worked out here at "
            "mid-year. Their figures for people, prevalence and coverage may differ from those in their own reports"
        )
    common = set.intersection(*map(set, given))
    if len(set(map(structure_of, studies))) > 1:  # two authors may use one name for different things
        fitted = set.intersection(*({row.stratum.measure for row in study.observations} for study in studies))
        common = {(name, x) for name, x in common if name in TITLES or x.measure in fitted}
    names, ages = {name for name, _ in common}, {x.ages for _, x in common}
    if lacking := [name for each in given for name, _ in each if name not in names]:
        notes.append(f"the average leaves out {listed(lacking, 20)}, which not all of the fits give with one meaning")
    if lacking := [x.ages for each in given for _, x in each if x.ages not in ages]:
        notes.append(f"the average leaves out ages {listed(lacking, 20)}, which not all of the fits give")
    figures = [figure for figure in given[0] if figure in common]
    further = [outputs.for_indicators(study.model, figures) for study in studies]
    return figures + (further[0] if all(further) else []), notes


def _given(study: Study, years: Sequence[int]) -> Figures:
    model = study.model
    groups = outputs.groups_with_intervals(model, yearly.last_data_year(study))
    return outputs.yearly_figures(model, groups, outputs.years_given(model, groups, years))


def _of_an_area(
    place: str,
    last_year: int,
    figures: Figures,
    counts: Mapping[str, Counts],
    studies: Sequence[Study],
    weights: Mapping[str, float],
) -> Averaged:
    """The mixture in one region, or in the total, from each fit's counts."""
    named, by_fit = [x._replace(measure=name) for name, x in figures], dict[str, Counts]()
    for (name, each), study in zip(counts.items(), studies, strict=True):
        columns = np.column_stack([headlines.figure_from(each, x, study.model) for _, x in figures])
        strata, columns = outputs.with_indicators(named, columns)
        by_fit[name] = dict(zip(strata, columns.T, strict=True))
    units = {name: measures.unit(x.measure) for name, x in figures} | {name: x.unit for name, x in INDICATORS.items()}
    kept, notes = list(next(iter(by_fit.values()))), []
    if len({_ends_at_49(each, last_year) for each in by_fit.values()}) > 1:
        kept = [x for x in kept if x.age_max is not None]
        notes.append("the average leaves out ages 15+, since only some of the models have people over 49")
    if not (same_population := _have_one_population(by_fit, kept, last_year)):
        kept = [x for x in kept if units[x.measure] != "people"]
        notes.append(
            f"the average leaves out all numbers of people, since the fits' populations in {last_year} differ by over "
            f"{_SAME_POPULATION - 1:.0%}. Give their studies the same [population]"
        )
    rows = [(place, x.measure, *x[:3], year_of(x)) for x in kept]
    labels = pd.DataFrame(rows, columns=pd.Index(["region", "measure", "sex", "age_min", "age_max", "year"]))
    if not kept:
        raise InputError(f"There is nothing to average: {notes[-1]}.")
    draws = {name: np.column_stack([each[x] for x in kept]) for name, each in by_fit.items()}
    table = mixture.table(labels.astype({"age_max": float}), draws, weights)
    return Averaged(table.assign(after_data=table["year"] > last_year), dict(units), notes, same_population)


def _ends_at_49(figures: Counts, year: int) -> bool:
    """Whether a model's ages 15+ are only its ages 15-49, as they are if it has nobody older."""
    adults = [x for x in figures if x[:3] == ("both", 15, None) and x.measure == "population" and year_of(x) == year]
    return any(np.allclose(figures[x], figures.get(x._replace(age_max=49), np.nan), rtol=1e-9) for x in adults)


def _have_one_population(by_fit: Mapping[str, Counts], strata: Sequence[Stratum], year: int) -> bool:
    """Whether the fits have about as many people, in the largest group that they all count."""
    groups = [x for x in strata if x.measure == "population" and year_of(x) == year]
    sizes = max(([each[x].mean() for each in by_fit.values()] for x in groups), key=max, default=[1.0])
    return bool(max(sizes) <= _SAME_POPULATION * min(sizes))
