"""The regions' draws as those of one posterior: in step with each other, and as one set of ArviZ groups."""

import json
from collections.abc import Mapping

import numpy as np
import xarray as xr

from hivjax.results import layout
from hivjax.results.result import Result
from imisjax.toolkit import readable

_OF_PARAMETERS = ("posterior", "prior", "log_prior", "nuts")
_OF_OBSERVATIONS = ("observed_data", "constant_data", "fitted", "posterior_predictive", "log_likelihood")
_OF_EVERY_DRAW = ("posterior", "log_prior", "sample_stats", "fitted", "posterior_predictive", "log_likelihood")
_NAMES_OF_THE_DIMENSION = ("region", "area", "fitted_region")  # the first that the model does not use


def fit_of(result: Result) -> str | None:
    """What the results of one joint fit have in common, or None for a region that was fitted by itself."""
    return (joint := result.summary.get("joint")) and joint["draws"]


def are_joint(results: Mapping[str, Result]) -> bool:
    """Whether these are the results of one joint fit, and all of them."""
    first = next(iter(results.values()))
    is_one = fit_of(first) and len(set(map(fit_of, results.values()))) == 1
    return bool(is_one) and len(first.summary["joint"]["regions"]) == len(results)


def paired(results: Mapping[str, Result], seed: int) -> dict[str, Result]:
    """The results, such that their nth draws together are a draw of the whole, in the future too.

    Those of one joint fit are so already. Others are shuffled, lest regions that were fitted with one seed move
    together, and are cut to the same length.
    """
    count, found = min(x.data["posterior"].sizes["draw"] for x in results.values()), {}
    fits = [fit_of(result) or index for index, result in enumerate(results.values())]
    for index, (name, result) in enumerate(results.items()):
        rng, size = np.random.default_rng([seed, 5000, fits.index(fits[index])]), result.data["posterior"].sizes["draw"]
        groups, chosen = layout.groups_of(result.data), rng.permutation(size)[:count]
        if len(set(fits)) > 1:
            groups |= {key: layout.numbered(groups[key].isel(draw=chosen)) for key in _OF_EVERY_DRAW if key in groups}
        future = {"seed_of_future": int(rng.integers(2**31, size=1 + index - fits.index(fits[index]))[-1])}
        data = xr.DataTree.from_dict(groups)
        data.attrs = {**result.data.attrs, "summary": json.dumps(json.loads(result.data.attrs["summary"]) | future)}
        found[name] = result.with_data(readable(data))
    return found


def together(results: Mapping[str, Result]) -> xr.DataTree:
    """ArviZ's groups of the whole, from `paired` results.

    A parameter that is not shared has the dimension `region`, and is NaN in a region that lacks it. The observations
    are all the regions', end to end, with their `region` as a coordinate.
    """
    own = {name: layout.groups_of(result.data) for name, result in results.items()}
    working = {name: layout.working(result.data, result.summary["fixed"]) for name, result in results.items()}
    first, is_joint = next(iter(results.values())), are_joint(results)
    is_one_fit = bool(fit_of(first)) and len(set(map(fit_of, results.values()))) == 1  # or some of its regions
    shared = first.summary["joint"]["shared"] if is_one_fit else []
    taken = {name for groups in own.values() for name in groups.get("posterior", groups["prior"]).variables}
    dim = next(name for name in _NAMES_OF_THE_DIMENSION if name not in taken)
    found = {}
    for group in (x for x in _OF_PARAMETERS if all(x in each for each in own.values()) and (is_joint or x != "nuts")):
        each = {name: groups[group] for name, groups in own.items()}
        if group == "prior" and not is_one_fit:  # which regions that were fitted with one seed would have alike
            each = {name: layout.numbered(x.roll(draw=97 * index)) for index, (name, x) in enumerate(each.items())}
        if group == "log_prior" and not is_one_fit:
            each = _counted_once(each, results)
        once = {name: x[name] for x in each.values() for name in shared if name in x}
        apart = [x.drop_vars(shared, errors="ignore").expand_dims({dim: [name]}, axis=2) for name, x in each.items()]
        whole = xr.concat(apart, dim, join="outer", data_vars="all", coords="minimal", compat="override")
        found[group] = whole.transpose(*layout.PER_DRAW, ..., missing_dims="ignore").assign(once)
    for group in (x for x in _OF_OBSERVATIONS if all(x in each for each in working.values())):
        parts = [
            x[group].assign_coords({dim: ("observation", [name] * x[group].sizes["observation"])})
            for name, x in working.items()
        ]
        found[group] = layout.numbered(xr.concat(parts, "observation", data_vars="all", join="outer"))
    if "log_prior" in found and all("sample_stats" in each for each in own.values()):
        total = sum(each["sample_stats"]["total_log_likelihood"] for each in own.values())
        log_prior = sum(x.sum(x.dims[2:]) for x in found["log_prior"].data_vars.values())
        found["sample_stats"] = xr.Dataset({"lp": log_prior + total, "total_log_likelihood": total})
    if is_joint and "nuts_sample_stats" in first.data:
        found["nuts_sample_stats"] = first.data["nuts_sample_stats"].to_dataset()
    return readable(xr.DataTree.from_dict(found))


def _counted_once(log_priors: Mapping[str, xr.Dataset], results: Mapping[str, Result]) -> dict[str, xr.Dataset]:
    """The regions' log priors, with that of a shared parameter in only the first region of its fit that has it."""
    found, seen = {}, set[tuple[str | None, str]]()
    for region, group in log_priors.items():
        fit = fit_of(results[region])
        shared = [name for name in results[region].summary["joint"]["shared"] if name in group] if fit else []
        found[region] = group.assign({name: xr.zeros_like(group[name]) for name in shared if (fit, name) in seen})
        seen |= {(fit, name) for name in shared}
    return found
