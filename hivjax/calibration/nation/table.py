"""Yearly figures by sex and age, for each region and their sum. Counts are added draw by draw, before any ratio."""

import itertools
import math
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from hivjax import measures
from hivjax.calibration.result import Result
from hivjax.errors import InputError
from hivjax.models.protocol import Model
from hivjax.priors.prior import fixed_values
from hivjax.surveillance import SEXES, Group, Stratum, add_up_to, groups_within
from imisjax.parallel import Batched

Table = Any  # a pandas DataFrame, whose own annotations are too loose to check

DRAWS = 1000
OURS, PUBLISHED = "hivjax", "Spectrum"
MEASURES = ("prevalence", "incidence", "infections", "hiv_deaths", "plhiv", "art_coverage", "on_art", "population")
_DURING_THE_YEAR = ("incidence", "infections", "hiv_deaths")  # the others are of one date in it
_AGES = [(15, 49), (15, None), *((age, age + 4) for age in range(15, 50, 5)), (50, None)]
COLUMNS = ("region", "source", "measure", "sex", "age_min", "age_max", "year", "mean", "median", "lower", "upper")


def last_data_year(results: Sequence[Result]) -> int:
    return max(math.floor(row.stratum.date) for result in results for row in result.study.observations)


def estimates(results: Mapping[str, Result], whole: str, published: Mapping[Stratum, float], seed: int) -> Table:
    """The sum, which is named `whole`, comes first. A single region is that sum."""
    models, last = [result.study.model for result in results.values()], last_data_year(list(results.values()))
    about = models[0].about
    until = max([last, *(math.floor(stratum.date - 0.5) for stratum in models[0].about.published)])
    first_data = min(row.stratum.date for result in results.values() for row in result.study.observations)
    since = max(model.about.first_date for model in models)
    years = [
        year
        for year in range(math.floor(since if math.isfinite(since) else first_data), until + 1)
        if not any(model.cannot_give(Stratum("both", 15, 49, year + 0.5)) for model in models)
    ]
    whose = [(sex, *ages) for sex in SEXES[::-1] for ages in _AGES if all(_has(x, (sex, *ages), last) for x in models)]
    given = (name for name in MEASURES if not any(model.about.lacks(name) for model in models))
    when = {name: 0.5 if name in _DURING_THE_YEAR else about.year_end for name in given}
    needs = {name: [(count, part) for count in measures.needs(name, about.counts)] for name, part in when.items()}
    kinds = list(dict.fromkeys(itertools.chain(*needs.values())))
    strata = [
        Stratum(sex, low, high, year + part, count)
        for count, part in kinds
        for sex, low, high in whose
        for year in years
    ]

    def rows(region: str, source: str, counts: np.ndarray) -> Iterator[tuple]:
        by_kind = dict(zip(kinds, counts.reshape(len(counts), len(kinds), -1).swapaxes(0, 1), strict=True))
        for name, needed in needs.items():
            with np.errstate(all="ignore"):
                draws = measures.measured(name, **{kind[0]: by_kind[kind] for kind in needed})
                spread = np.quantile(draws, [0.5, 0.025, 0.975], axis=0) * (1 if source == OURS else np.nan)
            for (who, year), *figures in zip(itertools.product(whose, years), draws.mean(axis=0), *spread, strict=True):
                if np.isfinite(figures[0]):
                    yield region, source, name, *who, year, *figures

    count = min(DRAWS, *(result.data["posterior"].sizes["draw"] for result in results.values()))
    total, by_region = np.zeros((count, len(strata))), []
    for index, (region, result) in enumerate(results.items()):
        counts = _counts(result, strata, count, np.random.default_rng([seed, 5000, index]))
        if not np.isfinite(counts).all():
            raise InputError(f"The model of '{region}' cannot be solved to {until} for some draws. Check its inputs.")
        total += counts
        by_region += rows(region, OURS, counts) if len(results) > 1 else []
    found = [*rows(whole, OURS, total), *rows(whole, PUBLISHED, _summed(published, strata)[None]), *by_region]
    table = pd.DataFrame(found, columns=pd.Index(COLUMNS))
    return table.assign(after_data=table["year"] > last)


def _has(model: Model, who: Group, year: int) -> bool:
    groups = model.about.groups
    return add_up_to(groups, *who) if groups else not model.cannot_give(Stratum(*who, year + 0.5, "plhiv"))


def _counts(result: Result, strata: Sequence[Stratum], count: int, rng: np.random.Generator) -> np.ndarray:
    """By draw and stratum. The draws are shuffled, lest regions that were fitted with one seed move together."""
    study, chosen = result.study, rng.permutation(result.data["posterior"].sizes["draw"])[:count]
    draws = study.continued({name: x[chosen] for name, x in result.draws().items()}, int(rng.integers(2**31)))
    fixed = fixed_values(study.priors)
    return Batched(lambda values: study.model.simulate(fixed | values, strata).values, costly=True)(draws)


def _summed(published: Mapping[Stratum, float], strata: Sequence[Stratum]) -> np.ndarray:
    """Each of `strata`, or NaN where the published groups do not add up to it."""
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
