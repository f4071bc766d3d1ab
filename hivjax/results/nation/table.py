"""Yearly figures by sex and age, for each region and their sum. Counts are added draw by draw, before any ratio."""

import itertools
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence

import numpy as np
import pandas as pd

from hivjax import wording
from hivjax.inputs.reading.notes import listed
from hivjax.results import yearly
from hivjax.results.nation.figures import Yearly, draws_in, years_of
from hivjax.results.result import Result
from hivjax.results.yearly import OURS, Table
from hivjax.studies.outputs import usual_groups, year_of
from hivjax.surveillance import Group, Stratum, add_up_to, groups_within

PUBLISHED = "Spectrum"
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


def last_year_of(results: Sequence[Result]) -> int:
    """The last year of the estimates: that of the data, or of the model's own inputs."""
    return max([last_data_year(results), *map(year_of, results[0].study.model.about.published)])


def common_groups(results: Sequence[Result]) -> list[Group]:
    """The usual sexes and age groups that every region's model gives."""
    groups = [usual_groups(result.study.model, last_data_year(results)) for result in results]
    return [who for who in groups[0] if all(who in each for each in groups)]


def estimates(
    results: Mapping[str, Result], whole: str, published: Mapping[Stratum, float], year_end: float | None = None
) -> Table:
    """The table of yearly estimates for the regions, whose draws are paired, and for their sum.

    The sum, which is named `whole`, comes first. A single region is that sum.
    """
    fits = list(results.values())
    models, last, whose = [result.study.model for result in fits], last_data_year(fits), common_groups(fits)
    about, figures = models[0].about, Yearly(models, whose, years_of(fits, last_year_of(fits)), year_end)
    has_interval = {
        name: [x.about.gives_interval(who) for who in whose] for name, x in zip(results, models, strict=True)
    }
    has_interval[whole] = np.all(list(has_interval.values()), axis=0).tolist()

    def rows(region: str, source: str, counts: np.ndarray) -> Iterator[tuple]:
        for name, draws in figures.figures(counts).items():
            draws = draws.reshape(len(draws), -1)
            with np.errstate(all="ignore"):
                means = draws.mean(axis=0)
                spread = np.quantile(draws, [0.5, 0.025, 0.975], axis=0) * (1 if source == OURS else np.nan)
            spread[1:, ~np.repeat(has_interval[region], len(figures.years))] = np.nan
            for (who, year), *row in zip(itertools.product(whose, figures.years), means, *spread, strict=True):
                if source == PUBLISHED and (
                    ratios := bounds.get(Stratum(who[0], who[1], who[2], year + figures.when.get(name, 0), name))
                ):
                    row[2:] = row[0] * np.array(ratios)
                if np.isfinite(row[0]):
                    yield region, source, name, *who, year, *row

    is_one_file = all(model.about.published == about.published for model in models)
    bounds = about.published_bounds if is_one_file else {}
    total, by_region = np.zeros((draws_in(fits), len(figures.strata))), []
    for region, result in results.items():
        total += (counts := figures.counts(region, result, len(total)))
        by_region += rows(region, OURS, counts) if len(results) > 1 else []
    found = [*rows(whole, OURS, total), *rows(whole, PUBLISHED, _summed(published, figures.strata)[None]), *by_region]
    table = pd.DataFrame(found, columns=pd.Index(COLUMNS))
    cautions = {name: caution({name: result}) for name, result in results.items()} | {whole: caution(results)}
    marks = [cautions[region] if source == OURS else "" for region, source, *_ in found]
    lasts = {name: last_data_year([result]) for name, result in results.items()} | {whole: last}
    return table.assign(after_data=table["year"] > [lasts[region] for region, *_ in found], caution=marks)


def without_a_sum(results: Mapping[str, Result]) -> Table:
    """The same table for regions that cannot be added up, which has only their own estimates."""
    return pd.concat([result.estimates.assign(region=name) for name, result in results.items()], ignore_index=True)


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
