"""The curves that a report draws through the data, for any draws of the parameters: the prior's or the posterior's."""

from collections.abc import Mapping, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
import xarray as xr

from hivjax.calibration.study import Study
from hivjax.models.protocol import Simulation
from hivjax.priors.parameter import Values
from hivjax.priors.prior import fixed_values
from hivjax.surveillance import Observation, Stratum
from imisjax.parallel import Batched

PER_DRAW = ("chain", "draw")


def described(strata: Sequence[Stratum], dimension: str) -> dict[str, Any]:
    """As variables of a Dataset. An open age group ends at NaN."""
    columns = {field: [getattr(stratum, field) for stratum in strata] for field in Stratum._fields}
    columns["age_max"] = [np.nan if age is None else age for age in columns["age_max"]]
    return {name: (dimension, column) for name, column in columns.items()}


def described_points(points: Sequence[Observation], dimension: str) -> xr.Dataset:
    columns = {name: (dimension, [getattr(point, name) for point in points]) for name in ("source", "logit_se", "site")}
    return xr.Dataset(columns | described([point.modelled for point in points], dimension))


class Trends:
    """Solved with the model's shorter steps. Holds what it has compiled."""

    def __init__(self, study: Study) -> None:
        self.study = study
        points = [*study.observations, *study.comparison]
        seen = [point.stratum.date for point in points]
        last = max(seen + ([] if study.art is None else [min(study.art.dates[-1], max(seen) + 2)]))
        seeded = study.priors["start_year"].support[0] if "start_year" in study.priors else np.inf
        self.dates = np.arange(np.floor(min(min(*seen, 1990) - 2, seeded + 5)), last + 0.5 - 1e-6, 0.5)
        self.dates = self.dates[self.dates >= study.model.first_date]
        # The whole course of each kind of observation, and of ages 15-49.
        self._series = list(dict.fromkeys(point.modelled._replace(date=0.0) for point in points))
        sexes = study.model.sexes
        curves = [*self._series, *(Stratum(sex, 15, 49, 0.0) for sex in sexes)]
        strata = [point.modelled for point in points]
        strata += [curve._replace(date=float(date)) for curve in curves for date in self.dates]
        fixed, refined, fitted = fixed_values(study.priors), study.model.refined(), len(study.observations)
        is_incidence = np.array([stratum.measure == "incidence" for stratum in strata])

        def one_draw(values: dict) -> dict[str, Any]:
            found = refined.indicators(fixed | values, strata)
            measured = found.pop("measured", jnp.where(is_incidence, found["incidence"], found["prevalence"]))
            shape = (len(curves), len(self.dates))
            return {
                "log_likelihood": study.log_likelihood(Simulation(measured[:fitted], jnp.array(True)), values),
                "points": measured[: len(points)],
                "series": measured[len(points) :].reshape(shape)[: -len(sexes)],
                "trends": {name: x[len(points) :].reshape(shape)[-len(sexes) :] for name, x in found.items()},
            }

        self._batched = Batched(one_draw, costly=True)

    def __call__(self, values: Values) -> tuple[dict[str, xr.Dataset], Mapping[str, np.ndarray]]:
        """The groups `trends`, `series` and perhaps `comparison`; and the `log_likelihood` and fitted `points`."""
        found, study = self._batched(dict(values)), self.study
        trends = {name: ((*PER_DRAW, "sex", "date"), x[None]) for name, x in found["trends"].items()}
        series = described(self._series, "series") | {
            "expected": ((*PER_DRAW, "series", "date"), found["series"][None])
        }
        groups = {
            "trends": xr.Dataset(trends, {"sex": list(study.model.sexes), "date": self.dates}),
            "series": xr.Dataset({name: x for name, x in series.items() if name != "date"}, {"date": self.dates}),
        }
        fitted, compared = np.split(found["points"], [len(study.observations)], axis=1)
        if study.comparison:
            groups["comparison"] = described_points(study.comparison, "point").assign(
                observed=("point", [point.prevalence for point in study.comparison]),
                expected=((*PER_DRAW, "point"), compared[None]),
            )
        return groups, {"log_likelihood": found["log_likelihood"], "points": fitted}


def observed_groups(study: Study) -> dict[str, xr.Dataset]:
    constant = described_points(study.observations, "observation")
    if (art := study.art) is not None:
        constant["art_target"] = xr.DataArray(art.fractions, coords={"art_date": art.dates})
    observed = xr.Dataset({"prevalence": ("observation", [each.prevalence for each in study.observations])})
    return {"observed_data": observed, "constant_data": constant}
