"""The curves that a report draws through the data, for any draws of the parameters: the prior's or the posterior's."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from hivjax.likelihood.whole import Likelihood
from hivjax.models import calls
from hivjax.models.counting import Simulation
from hivjax.priors.prior import fixed_values
from hivjax.priors.sites import Draws
from hivjax.results.layout import PER_DRAW, Groups, of_draws
from hivjax.results.yearly import summarised, yearly_strata
from hivjax.studies.outputs import for_indicators, has_usual_ages, main_groups, with_indicators
from hivjax.studies.study import Study
from hivjax.surveillance import Observation, Stratum
from imisjax.toolkit import Batched

_TRENDS = ("fraction_on_art", "incidence", "prevalence")


class Trends:
    """A study's curves over time, solved with the model's shorter steps. It holds what it has compiled."""

    def __init__(self, study: Study, *, with_estimates: bool = False) -> None:
        self.study, model = study, study.model
        points = [*study.observations, *study.comparison]
        seen = [point.stratum.date for point in points]
        last = max(seen + ([] if study.art is None else [min(study.art.dates[-1], max(seen) + 2)]))
        seeded = model.given.ranges.get(model.about.seed_parameter, [np.inf])[0]
        dates = np.arange(np.floor(min(min(*seen, 1990) - 2, seeded + 5)), last + 0.5 - 1e-6, 0.5)
        self.dates = dates[dates >= model.about.first_date]

        # The whole course of each kind of observation, and of each trend in each sex.
        kinds = dict.fromkeys((point.fitted_as, point.stratum.series) for point in points)
        every_term = replace(study.likelihood, terms=[*study.compared.terms, *study.likelihood.terms])
        self._series = every_term.for_others([Observation(*kind, np.nan) for kind in kinds], {})
        self._trends = [name for name in _TRENDS if not model.about.lacks(name)]
        curves = [row.stratum for row in self._series.rows]
        groups, is_usual = main_groups(model.about), has_usual_ages(model.about)
        for name in self._trends:
            is_of_adults = is_usual and name == "fraction_on_art"
            curves += [Stratum(sex, first, None if is_of_adults else last, 0.0, name) for sex, first, last in groups]
        self._labels: dict[str, Any] = {"sex": [sex for sex, *_ in groups], "date": self.dates}
        if not is_usual:
            self._labels["ages"] = "sex", [Stratum(*who, 0.0).ages for who in groups]
        strata = [point.stratum for point in points]
        strata += [curve._replace(date=float(date)) for curve in curves for date in self.dates]
        figures = yearly_strata(study) if with_estimates else []
        figures += for_indicators(model, figures)
        self._yearly = [stratum._replace(measure=name) for name, stratum in figures]  # as the estimates name them
        self._fixed, refined = fixed_values(study.priors), calls.refined(model)

        # Each stratum is solved once, so the program is the same whichever of the points are fitted.
        wanted = strata + [x for _, x in figures]
        place = {stratum: at for at, stratum in enumerate(dict.fromkeys([*wanted, *study.solved_strata]))}
        self._parts = np.split([place[x] for x in wanted], [len(study.observations), len(points), len(strata)])
        of_rows = np.array([place[x] for x in study.solved_strata])

        def one_draw(values: dict) -> tuple[Any, Any]:
            found = calls.simulate(refined, self._fixed | values, list(place)).values
            return study.log_likelihood(Simulation(found[of_rows]), values), found

        self._batched = Batched(one_draw, costly=True)

    @np.errstate(all="ignore")  # a curve may be zero, and a point may have no error
    def __call__(self, rng: np.random.Generator, draws: Draws) -> tuple[Groups, np.ndarray, np.ndarray]:
        """The groups of curves, estimates and compared points; the log-likelihood; and each row's measure."""
        study, count = self.study, len(self._series.rows)
        free = {name: x for name, x in draws.items() if name not in self._fixed}
        later_seed = int(rng.integers(2**31)) if study.model.about.open_ended else 0
        log_likelihood, found = self._batched(study.continued(free, later_seed))
        expected, compared, curves, yearly = (found[:, at] for at in self._parts)
        curves = curves.reshape(len(found), -1, len(self.dates))
        by_trend = np.split(curves[None, :, count:], len(self._trends), axis=2) if self._trends else []
        trends = {name: ((*PER_DRAW, "sex", "date"), x) for name, x in zip(self._trends, by_trend, strict=True)}
        shifted = self._series.fitted(curves[:, :count].transpose(2, 0, 1), draws).transpose(1, 2, 0)
        series = of_draws("series", "date", expected=curves[:, :count], fitted=shifted)
        kinds = _described(self._series.rows, "series").drop_vars("date")
        groups = {
            "trends": xr.Dataset(trends, self._labels),
            "series": kinds.assign(series).assign_coords(date=self.dates),
        }
        if self._yearly:
            groups["estimates"] = summarised(*with_indicators(self._yearly, yearly))
        if study.comparison:
            fitted, predicted = study.held_out(rng, expected, compared, draws)
            variables = of_draws("point", expected=compared, fitted=fitted, predicted=predicted)
            groups["comparison"] = _points(study.compared, "point").assign(variables)
        return groups, log_likelihood, expected


def observed_groups(study: Study) -> Groups:
    points = _points(study.likelihood, "observation")
    if (art := study.art) is not None:
        points["art_target"] = xr.DataArray(art.fractions, coords={"art_date": art.dates})
    return {
        "observed_data": points[["observed"]].rename(observed="value"),
        "constant_data": points.drop_vars("observed"),
    }


def _described(rows: Sequence[Observation], dimension: str) -> xr.Dataset:
    """A dataset of each row's source and stratum, along `dimension`. An open age group ends at NaN."""
    columns = {field: [getattr(row.stratum, field) for row in rows] for field in Stratum._fields}
    columns["age_max"] = [np.nan if age is None else age for age in columns["age_max"]]
    return xr.Dataset(
        {name: (dimension, x) for name, x in ({"source": [row.source for row in rows]} | columns).items()}
    )


def _points(likelihood: Likelihood, dimension: str) -> xr.Dataset:
    columns = {
        "site": [row.site for row in likelihood.rows],
        "observed": likelihood.by_row(lambda term: term.observed),
        "link": likelihood.by_row(lambda term: term.links),
        "link_se": likelihood.by_row(lambda term: term.link_se),
        "has_error": likelihood.by_row(lambda term: term.has_error),
        **dict(zip(("lower", "upper"), likelihood.by_row(lambda term: term.interval()), strict=True)),
    }
    return _described(likelihood.rows, dimension).assign({name: (dimension, x) for name, x in columns.items()})
