"""How a result's groups are laid out: in each format, and with a vector whole or element by element.

Format 2 is the working layout. Format 1 has the same variables, and other names for two of them.
"""

import json
import re
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
import xarray as xr

from hivjax import wording
from hivjax.priors.parameter import Shape
from hivjax.priors.prior import Priors, shapes
from hivjax.priors.sites import at_sites, free_elements, site_sizes, whole
from hivjax.results.migrations import completed
from imisjax.toolkit import scalars

Groups = dict[str, xr.Dataset]

PER_DRAW = ("chain", "draw")
_OF_PARAMETERS = ("posterior", "prior", "log_prior", "nuts")
_FORMAT_1_NAMES = {  # by group: a variable's name in the working layout, and in format 1
    **dict.fromkeys(("observed_data", "fitted", "posterior_predictive", "log_likelihood"), ("value", "prevalence")),
    **dict.fromkeys(("constant_data", "comparison"), ("link_se", "logit_se")),
}


def groups_of(data: xr.DataTree) -> Groups:
    return {name: group.to_dataset() for name, group in data.children.items()}


def of_draws(*dims: str, **arrays: np.ndarray) -> dict[str, tuple]:
    """Variables of one chain, from arrays that have the draws first and then `dims`."""
    return {name: ((*PER_DRAW, *dims), x[None]) for name, x in arrays.items()}


def numbered(group: xr.Dataset) -> xr.Dataset:
    """The group with its chains, draws and observations counted from 0."""
    return group.assign_coords({x: np.arange(group.sizes[x]) for x in (*PER_DRAW, "observation") if x in group.dims})


def main_sex(trends: xr.Dataset) -> str | None:
    """The sex in the group `trends` that stands for all of the model's people, or None if no one sex does."""
    sexes = trends["sex"].to_numpy().tolist()
    return sexes[0] if len(sexes) == 1 else "both" if "both" in sexes else None


def whose_trend(trends: xr.Dataset, sex: str) -> str:
    """The people whom a curve of prevalence or incidence is of, in words for its title."""
    if "ages" not in trends.coords:
        return "ages 15-49"
    ages = str(trends["ages"].sel(sex=sex).item())
    return f"ages {ages}" if sex == "both" else wording.people(sex, ages)


def in_format(version: int, groups: Groups) -> xr.DataTree:
    """The groups of the working layout, under the names that they have in that format."""
    return xr.DataTree.from_dict(_renamed(groups, _FORMAT_1_NAMES) if version == 1 else groups)


def working(data: xr.DataTree, fixed: Mapping[str, float]) -> Groups:
    """The groups of either format in the working layout, with a variable for each element that is not `fixed`."""
    groups = groups_of(data)
    groups |= {name: by_element(groups[name], fixed) for name in _OF_PARAMETERS if name in groups}
    if "value" not in groups["observed_data"]:
        groups = _renamed(groups, {group: names[::-1] for group, names in _FORMAT_1_NAMES.items()})
    return groups if "link" in groups["constant_data"] else completed(groups, fixed)


def _renamed(groups: Groups, names: Mapping[str, tuple[str, str]]) -> Groups:
    return {name: group.rename(dict([names[name]])) if name in names else group for name, group in groups.items()}


def labelled(groups: Groups, priors: Priors) -> Groups:
    """The sampler's groups, with each vector whole and along its own dimensions. Its fixed elements have no density."""
    found = dict(groups)
    for name in groups.keys() & _OF_PARAMETERS:
        sites = _by_element_too(groups[name], priors) if name == "log_prior" else groups[name].data_vars
        variables = from_sites(sites, priors, fill=0.0 if name == "log_prior" else None)
        found[name] = variables.assign_coords(_per_draw(groups[name])).assign_attrs(groups[name].attrs)
    return found


def _by_element_too(log_priors: xr.Dataset, priors: Priors) -> dict[Any, Any]:
    """The sites' log densities. A joint prior has one for its whole vector, and each element gets an equal part."""
    found: dict[Any, Any] = dict(log_priors.data_vars)
    for name, shape in shapes(priors).items():
        if name in found and priors[shape.elements[0]].is_joint:
            total = found[name].to_numpy().reshape(*found[name].shape[:2], -1).sum(axis=2)
            found[name] = np.multiply.outer(total, np.full(shape.sizes, 1 / len(shape.elements)))
    return found


def of_parameters(draws: Mapping[str, np.ndarray], priors: Priors) -> xr.Dataset:
    """A group of one chain, from draws of whole parameters."""
    return from_sites({name: x[None] for name, x in at_sites(priors, draws).items()}, priors)


def from_sites(sites: Mapping[Any, Any], priors: Priors, fill: float | None = None) -> xr.Dataset:
    """A group with each parameter whole and labelled, from the sites' arrays by chain and draw.

    What is not a parameter must have dimensions already, and is left as it is.
    """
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
    """The group with a variable for each element that is not `fixed`, such as walk[2]."""
    variables = {}
    for name, x in group.data_vars.items():
        shape = Shape.of(
            str(name), list(map(str, x.dims[2:])), {str(dim): x[dim].to_numpy().tolist() for dim in x.dims[2:]}
        )
        columns = x.to_numpy().reshape(*x.shape[:2], len(shape.elements))
        variables |= {each: (PER_DRAW, columns[..., i]) for i, each in enumerate(shape.elements) if each not in fixed}
    return xr.Dataset(variables, _per_draw(group))
