"""How a result's groups are laid out: in each format, and with a vector whole or element by element.

Format 2 is the working layout. A fit that needs nothing of it is stored in format 1, which the first release reads.
"""

import json
import re
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
import xarray as xr
from scipy.special import expit, logit

from hivjax import measures
from hivjax.likelihood.links import linked, unlinked
from hivjax.likelihood.normal import ANC_BIAS
from hivjax.priors.parameter import Shape
from hivjax.priors.prior import Priors, shapes
from hivjax.priors.sites import free_elements, site_sizes, whole
from imisjax.target import scalars

Groups = dict[str, xr.Dataset]

PER_DRAW = ("chain", "draw")
_OF_OBSERVATIONS = ("observed_data", "fitted", "posterior_predictive", "log_likelihood")
_OF_PARAMETERS = ("posterior", "prior", "log_prior", "nuts")
_OF_POINTS = ("constant_data", "comparison")
_SINCE_2 = ("link", "lower", "upper", "has_error", "fitted", "predicted")


def groups_of(data: xr.DataTree) -> Groups:
    return {name: group.to_dataset() for name, group in data.children.items()}


def of_draws(*dims: str, **arrays: np.ndarray) -> dict[str, tuple]:
    """Variables of one chain, from arrays that have the draws first and then `dims`."""
    return {name: ((*PER_DRAW, *dims), x[None]) for name, x in arrays.items()}


def numbered(group: xr.Dataset) -> xr.Dataset:
    """With its chains, draws and observations counted from 0."""
    return group.assign_coords({x: np.arange(group.sizes[x]) for x in (*PER_DRAW, "observation") if x in group.dims})


def in_format(version: int, groups: Groups) -> xr.DataTree:
    """From the working layout."""
    groups = dict(groups)
    if version == 1:
        groups |= {name: groups[name].rename(value="prevalence") for name in _OF_OBSERVATIONS if name in groups}
        for name in (name for name in _OF_POINTS if name in groups):
            groups[name] = groups[name].drop_vars(_SINCE_2, errors="ignore").rename(link_se="logit_se")
        if "series" in groups:
            groups["series"] = groups["series"].drop_vars(["source", "fitted"])
    return xr.DataTree.from_dict(groups)


def working(data: xr.DataTree, fixed: Mapping[str, float]) -> Groups:
    """From either format, with a variable for each element that is not `fixed`."""
    groups = groups_of(data)
    groups |= {name: by_element(groups[name], fixed) for name in _OF_PARAMETERS if name in groups}
    return groups if "value" in groups["observed_data"] else _from_format_1(groups, fixed.get(ANC_BIAS, 0.0))


def _from_format_1(groups: Groups, fixed_bias: float) -> Groups:
    """There every error is Normal, on the logit or the log of a count, and the only shift is the antenatal bias."""
    groups |= {name: groups[name].rename(prevalence="value") for name in _OF_OBSERVATIONS if name in groups}
    for name in (name for name in _OF_POINTS if name in groups):
        points = groups[name].rename(logit_se="link_se")
        along, blank = points["source"].dims, [""] * points["source"].size
        measure = np.where(points["source"] == "anc", "antenatal", "prevalence")
        lacking = {"site": blank, "population": blank, "measure": measure}
        points = points.assign({key: (along, x) for key, x in lacking.items() if key not in points})
        links = ["log" if measures.is_count(str(each)) else "logit" for each in points["measure"].to_numpy()]
        observed = (points["observed"] if name == "comparison" else groups["observed_data"]["value"]).to_numpy()
        lower, upper = unlinked(linked(observed, links) + [[-1.96], [1.96]] * points["link_se"].to_numpy(), links)
        new = {"link": links, "lower": lower, "upper": upper, "has_error": np.isfinite(lower)}
        groups[name] = points.assign({key: (along, x) for key, x in new.items()})
    if "trends" not in groups:
        return groups

    if "series" not in groups:  # such a result has only ages 15-49
        who = {"measure": ["prevalence"] * 3 + ["antenatal"], "sex": ["male", "female", "both", "female"]}
        curves = groups["trends"]["prevalence"].sel(sex=who["sex"]).drop_vars("sex").rename(sex="series")
        who |= {"age_min": [15] * 4, "age_max": [49] * 4}
        groups["series"] = xr.Dataset({key: ("series", x) for key, x in who.items()} | {"expected": curves})
    series = groups["series"]
    source = series["measure"].str.replace("^prevalence$", "survey").str.replace("^antenatal$", "anc")
    groups["series"] = series.assign(source=source, population=series.get("population", xr.full_like(source, "")))
    draws = groups["posterior" if "posterior" in groups else "prior"]
    bias = draws[ANC_BIAS].isel(draw=slice(series.sizes["draw"])) if ANC_BIAS in draws else fixed_bias
    for name in (name for name in ("series", "comparison") if name in groups):
        expected = groups[name]["expected"]
        biased = expit(logit(expected.where(groups[name]["measure"] == "antenatal")) + bias)
        groups[name] = groups[name].assign(fitted=expected.where(groups[name]["measure"] != "antenatal", biased))
    if (points := groups.get("comparison")) is not None:
        links, errors = points["link"].to_numpy().tolist(), np.nan_to_num(points["link_se"].to_numpy())
        predicted = unlinked(np.random.default_rng(0).normal(linked(points["fitted"].to_numpy(), links), errors), links)
        groups["comparison"] = points.assign(predicted=(points["fitted"].dims, predicted))
    return groups


def labelled(groups: Groups, priors: Priors) -> Groups:
    """The sampler's groups, with each vector whole and along its own dimensions. Its fixed elements have no density."""
    found = dict(groups)
    for name in groups.keys() & _OF_PARAMETERS:
        variables = from_sites(groups[name].data_vars, priors, fill=0.0 if name == "log_prior" else None)
        found[name] = variables.assign_coords(_per_draw(groups[name])).assign_attrs(groups[name].attrs)
    return found


def from_sites(sites: Mapping[Any, Any], priors: Priors, fill: float | None = None) -> xr.Dataset:
    """From arrays by chain and draw. What is not a parameter must have dimensions already, and is left as it is."""
    variables, labels = dict(sites), {}
    for name, shape in shapes(priors).items():
        if name in sites:
            variables[name] = (*PER_DRAW, *shape.labels), whole(shape, priors, np.asarray(sites[name]), fill)
            labels |= shape.labels
    return xr.Dataset(variables, labels)


def _per_draw(group: xr.Dataset) -> dict[Any, Any]:
    return {name: x for name, x in group.coords.items() if set(x.dims) <= set(PER_DRAW)}


def relabelled(figures: Any, priors: Priors) -> Any:
    """The sampler's summary, which names the elements of a site by their positions, with their labels instead."""
    names = {}
    for name, shape in shapes(priors).items():
        by_position = scalars({name: np.empty(site_sizes(shape, priors))}, 0)
        names |= zip(by_position, free_elements(shape, priors), strict=True)
    text = json.dumps(figures, ensure_ascii=False)
    return json.loads(re.sub(r"\w+\[[\d, ]+\]", lambda x: json.dumps(names.get(x[0], x[0]))[1:-1], text))


def by_element(group: xr.Dataset, fixed: Collection[str] = ()) -> xr.Dataset:
    """A variable for each element that is not `fixed`, such as walk[2]."""
    variables = {}
    for name, x in group.data_vars.items():
        shape = Shape.of(
            str(name), list(map(str, x.dims[2:])), {str(dim): x[dim].to_numpy().tolist() for dim in x.dims[2:]}
        )
        columns = x.to_numpy().reshape(*x.shape[:2], len(shape.elements))
        variables |= {each: (PER_DRAW, columns[..., i]) for i, each in enumerate(shape.elements) if each not in fixed}
    return xr.Dataset(variables, _per_draw(group))
