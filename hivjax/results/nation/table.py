"""Yearly figures by sex and age, for each region and their sum. Counts are added draw by draw, before any ratio."""

import itertools
import math
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence

import numpy as np
import pandas as pd

from hivjax import measures, wording
from hivjax.errors import InputError
from hivjax.inputs.reading.notes import listed
from hivjax.models import calls
from hivjax.priors.prior import fixed_values
from hivjax.priors.sites import some_of
from hivjax.results import yearly
from hivjax.results.result import Result, continued_draws
from hivjax.results.yearly import OURS, Table
from hivjax.studies.outputs import part_of_year, usual_groups, year_of
from hivjax.surveillance import Group, Stratum, add_up_to, groups_within
from imisjax.toolkit import Batched

DRAWS = 1000
PUBLISHED = "Spectrum"
MEASURES = ("prevalence", "incidence", "infections", "hiv_deaths", "plhiv", "art_coverage", "on_art", "population")
COLUMNS = ("region", "source", "measure", "sex", "age_min", "age_max", "year", *yearly.FIGURES)


def last_data_year(results: Sequence[Result]) -> int:
    return max(yearly.last_data_year(result.study) for result in results)


def caution(results: Mapping[str, Result]) -> str:
    """Why figures from these regions' fits must not be taken for those of the posterior, or "" if they may be."""
    regions_by_doubt = defaultdict(list)
    for name, result in results.items():
        if doubt := wording.doubt(result.summary):
            regions_by_doubt[doubt].append(name)
    return "; ".join(f"in {listed(names, 20)}, {doubt}" for doubt, names in regions_by_doubt.items())


def estimates(results: Mapping[str, Result], whole: str, published: Mapping[Stratum, float]) -> Table:
    """The table of yearly estimates for the regions, whose draws are paired, and for their sum.

    The sum, which is named `whole`, comes first. A single region is that sum.
    """
    models, last = [result.study.model for result in results.values()], last_data_year(list(results.values()))
    about = models[0].about
    until = max([last, *map(year_of, about.published)])
    first_data = min(row.stratum.date for result in results.values() for row in result.study.observations)
    since = max(model.about.first_date for model in models)
    years = [
        year
        for year in range(math.floor(since if math.isfinite(since) else first_data), until + 1)
        if not any(model.cannot_give(Stratum("both", 15, 49, year + 0.5)) for model in models)
    ]
    groups = [usual_groups(model, last) for model in models]
    whose = [who for who in groups[0] if all(who in each for each in groups)]
    given = (name for name in MEASURES if not any(model.about.lacks(name) for model in models))
    when = {name: part_of_year(name, models[0]) for name in given}
    needs = {name: [(count, part) for count in measures.needs(name, about.counts)] for name, part in when.items()}
    kinds = list(dict.fromkeys(itertools.chain(*needs.values())))
    strata = [
        Stratum(sex, low, high, year + part, count)
        for count, part in kinds
        for sex, low, high in whose
        for year in years
    ]

    has_interval = {
        name: [x.about.gives_interval(who) for who in whose] for name, x in zip(results, models, strict=True)
    }
    has_interval[whole] = np.all(list(has_interval.values()), axis=0).tolist()

    def rows(region: str, source: str, counts: np.ndarray) -> Iterator[tuple]:
        by_kind = dict(zip(kinds, counts.reshape(len(counts), len(kinds), -1).swapaxes(0, 1), strict=True))
        for name, needed in needs.items():
            with np.errstate(all="ignore"):
                draws = measures.measured(name, **{kind[0]: by_kind[kind] for kind in needed})
                spread = np.quantile(draws, [0.5, 0.025, 0.975], axis=0) * (1 if source == OURS else np.nan)
            spread[1:, ~np.repeat(has_interval[region], len(years))] = np.nan
            for (who, year), *figures in zip(itertools.product(whose, years), draws.mean(axis=0), *spread, strict=True):
                if source == PUBLISHED and (
                    ratios := bounds.get(Stratum(who[0], who[1], who[2], year + when[name], name))
                ):
                    figures[2:] = figures[0] * np.array(ratios)
                if np.isfinite(figures[0]):
                    yield region, source, name, *who, year, *figures

    is_one_file = all(model.about.published == about.published for model in models)
    bounds = about.published_bounds if is_one_file else {}
    count = min(DRAWS, *(result.data["posterior"].sizes["draw"] for result in results.values()))
    total, by_region = np.zeros((count, len(strata))), []
    for region, result in results.items():
        counts = _counts(result, strata, count)
        if not np.isfinite(counts).all():
            raise InputError(f"The model of '{region}' cannot be solved to {until} for some draws. Check its inputs.")
        total += counts
        by_region += rows(region, OURS, counts) if len(results) > 1 else []
    found = [*rows(whole, OURS, total), *rows(whole, PUBLISHED, _summed(published, strata)[None]), *by_region]
    table = pd.DataFrame(found, columns=pd.Index(COLUMNS))
    cautions = {name: caution({name: result}) for name, result in results.items()} | {whole: caution(results)}
    marks = [cautions[region] if source == OURS else "" for region, source, *_ in found]
    lasts = {name: last_data_year([result]) for name, result in results.items()} | {whole: last}
    return table.assign(after_data=table["year"] > [lasts[region] for region, *_ in found], caution=marks)


def without_a_sum(results: Mapping[str, Result]) -> Table:
    """The same table for regions that cannot be added up, which has only their own estimates."""
    return pd.concat([result.estimates.assign(region=name) for name, result in results.items()], ignore_index=True)


def _counts(result: Result, strata: Sequence[Stratum], count: int) -> np.ndarray:
    """One region's counts, by draw and stratum."""
    study, draws = result.study, some_of(continued_draws(result), slice(count))
    fixed = fixed_values(study.priors)
    return Batched(lambda values: calls.simulate(study.model, fixed | values, strata).values, costly=True)(draws)


def _summed(published: Mapping[Stratum, float], strata: Sequence[Stratum]) -> np.ndarray:
    """The published count for each of `strata`, or NaN where the published groups do not add up to it."""
    tables: defaultdict[tuple[str, float], dict[Group, float]] = defaultdict(dict)
    for stratum, count in published.items():
        tables[stratum.measure, stratum.date][stratum[:3]] = count
    weights: dict[tuple, np.ndarray] = {}

    def one(stratum: Stratum) -> float:
        given = tables[stratum.measure, stratum.date]
        groups, who = tuple(given), stratum[:3]
        if (groups, who) not in weights:
            weights[groups, who] = np.array(groups_within(groups, *who)) * (1 if add_up_to(groups, *who) else np.nan)
        return float(weights[groups, who] @ list(given.values())) if given else np.nan

    return np.array(list(map(one, strata)))
