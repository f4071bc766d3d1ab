"""A result's or a check's predictions with a variable for each source, as ArviZ's predictive checks want them."""

from collections.abc import Mapping

import numpy as np
import xarray as xr

from hivjax.priors.sites import draw_parameters, with_fixed_values
from hivjax.results import layout
from hivjax.studies.outputs import solved
from hivjax.studies.study import Study
from imisjax.toolkit import readable

_OF_OBSERVATIONS = ("observed_data", "posterior_predictive", "prior_predictive", "log_likelihood")


def prior_predictive(study: Study, count: int, seed: int) -> layout.Groups:
    """The groups `prior` and `prior_predictive`, of those among `count` draws from the priors that can be solved."""
    rng = np.random.default_rng([seed, 4100])
    free = draw_parameters(study.priors, rng, count)
    draws = with_fixed_values(study.priors, free)
    expected = solved(study.model, draws, study.strata)[0]
    is_solved = np.isfinite(expected).all(axis=1)
    data = study.likelihood.new_data(rng, expected[is_solved], {name: x[is_solved] for name, x in draws.items()})
    prior = layout.of_parameters({name: x[is_solved] for name, x in free.items()}, study.priors)
    groups = {"prior": prior, "prior_predictive": xr.Dataset(layout.of_draws("observation", value=data))}
    return {name: layout.numbered(group) for name, group in groups.items()}


def by_source(groups: Mapping[str, xr.Dataset]) -> xr.DataTree:
    """The data and predictions with a variable for each source, from groups in the working layout.

    Each source has a dimension of its own, along which its rows are labelled.
    """
    about = groups["constant_data"]
    sources = about["source"].to_numpy()

    def of_source(value: xr.DataArray, source: str) -> xr.DataArray:
        rows, along = np.flatnonzero(sources == source), f"{source}_row"
        labels = {f"{source}_{key}": (along, about[key].to_numpy()[rows]) for key in ("date", "sex")}
        return value.isel(observation=rows).rename(observation=along).assign_coords({along: rows, **labels})

    found = {name: groups[name] for name in ("posterior", "prior") if name in groups}
    for name in (name for name in _OF_OBSERVATIONS if name in groups):
        value = groups[name]["value"]
        found[name] = xr.Dataset({str(source): of_source(value, str(source)) for source in dict.fromkeys(sources)})
    return readable(xr.DataTree.from_dict(found))
