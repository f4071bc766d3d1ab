"""The draws of each yearly figure, for a region or for the sum of several. Counts are added before any ratio."""

import itertools
import math
from collections.abc import Iterable, Sequence
from functools import partial

import numpy as np
import xarray as xr
from jaxtyping import Float

from hivjax import indicators, measures
from hivjax.errors import InputError
from hivjax.indicators import ALL_DEATHS, BASE_YEAR, INDICATORS
from hivjax.models import calls
from hivjax.models.base import Model
from hivjax.priors.prior import fixed_values
from hivjax.priors.sites import some_of
from hivjax.results.result import Result, continued_draws
from hivjax.studies.outputs import DURING_THE_YEAR, title_of, unit_of
from hivjax.surveillance import Group, Stratum
from imisjax.toolkit import Batched

DRAWS = 1000
MEASURES = ("prevalence", "incidence", "infections", "hiv_deaths", "plhiv", "art_coverage", "on_art", "population")

Counts = Float[np.ndarray, "draw stratum"]
Figures = dict[str, Float[np.ndarray, "draw group year"]]


class Yearly:
    """The counts from which some models' yearly figures are made, and the way from those counts to the figures."""

    def __init__(
        self, models: Sequence[Model], groups: Sequence[Group], years: Sequence[int], year_end: float | None = None
    ) -> None:
        """People are counted at `year_end` in each year. By default that is when the models count them."""
        self.groups, self.years, about = list(groups), list(years), models[0].about
        has_base = all(model.about.first_date <= BASE_YEAR + 0.5 for model in models) and max(years) >= BASE_YEAR
        self._solved = list(dict.fromkeys([*years, *[BASE_YEAR] * has_base]))
        given = (name for name in (*MEASURES, ALL_DEATHS) if not any(model.about.lacks(name) for model in models))
        self.when = {name: 0.5 if name in DURING_THE_YEAR else year_end or about.year_end for name in given}
        self._needs = {
            name: [(count, part) for count in measures.needs(name, about.counts)] for name, part in self.when.items()
        }
        self._kinds = list(dict.fromkeys(itertools.chain(*self._needs.values())))
        self.strata = [
            Stratum(*who, year + part, count) for count, part in self._kinds for who in groups for year in self._solved
        ]

    def counts(self, region: str, result: Result, draws: int) -> Counts:
        """One region's counts, for the first of its draws."""
        study, values = result.study, some_of(continued_draws(result), slice(draws))
        fixed = fixed_values(study.priors)
        found = Batched(lambda x: calls.simulate(study.model, fixed | x, self.strata).values, costly=True)(values)
        if not np.isfinite(found).all():
            raise InputError(
                f"The model of '{region}' cannot be solved to {max(self.years)} for some draws. Check its inputs."
            )
        return found

    @np.errstate(all="ignore")
    def figures(self, counts: Counts) -> Figures:
        """Each measure and each indicator. A figure that has no value is NaN."""
        by_kind = counts.reshape(len(counts), len(self._kinds), len(self.groups), -1).swapaxes(0, 1)
        found = {
            name: measures.measured(name, **{kind[0]: by_kind[self._kinds.index(kind)] for kind in needed})
            for name, needed in self._needs.items()
        }

        def draws_of(name: str, year: int) -> np.ndarray | None:
            return found[name][..., self._solved.index(year)] if name in found and year in self._solved else None

        blank = np.full((len(counts), len(self.groups)), np.nan)
        are_given = np.array([[indicators.are_given_for(*who[1:])] for who in self.groups])
        derived: Figures = {}
        for name in INDICATORS:
            by_year = list(map(partial(indicators.worked_out, name, draws_of=draws_of), self.years))
            if any(x is not None for x in by_year):
                derived[name] = np.where(are_given, np.stack([blank if x is None else x for x in by_year], -1), np.nan)
        return {name: x[..., : len(self.years)] for name, x in found.items() if name != ALL_DEATHS} | derived

    def labelled(self, figures: Figures) -> xr.Dataset:
        """The figures by `draw`, `sex`, `ages` and `year`."""
        labels = [(who[0], Stratum(*who, 0.0).ages) for who in self.groups]
        sexes, ages = (list(dict.fromkeys(each)) for each in zip(*labels, strict=True))
        places = np.array([(sexes.index(sex), ages.index(age)) for sex, age in labels]).T
        found = xr.Dataset(coords={"sex": sexes, "ages": ages, "year": self.years})
        for name, x in figures.items():
            table = np.full((len(x), len(sexes), len(ages), len(self.years)), np.nan)
            table[:, *places] = x
            found[name] = ("draw", "sex", "ages", "year"), table, {"meaning": title_of(name), "unit": unit_of(name)}
        return found.assign_coords(draw=np.arange(found.sizes["draw"]))


def years_of(results: Iterable[Result], until: int) -> list[int]:
    """The years up to `until` for which all these fits give figures."""
    studies = [result.study for result in results]
    since = max(study.model.about.first_date for study in studies)
    first_data = min(row.stratum.date for study in studies for row in study.observations)
    return [
        year
        for year in range(math.floor(since if math.isfinite(since) else first_data), until + 1)
        if not any(study.model.cannot_give(Stratum("both", 15, 49, year + 0.5)) for study in studies)
    ]


def draws_in(results: Iterable[Result], most: int = DRAWS) -> int:
    return min(most, *(result.data["posterior"].sizes["draw"] for result in results))
