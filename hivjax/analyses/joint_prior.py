"""The prior and the draws of a whole fit: each shared parameter once, and each region's own under its name."""

from collections.abc import Collection, Mapping

import xarray as xr

from hivjax.priors.parameter import Shape
from hivjax.priors.prior import Prior, Priors
from hivjax.results.result import Result, working_groups
from hivjax.studies.study import Study

_LIKE_A_SLASH = "\N{DIVISION SLASH}"  # in ArviZ data a true one would part one group from another


def label(region: str, name: str) -> str:
    """The name of one region's quantity among those of the whole, as in "Hills: transmission"."""
    return f"{region.replace('/', _LIKE_A_SLASH)}: {name}" if region else name


def shared_by(studies: Mapping[str, Study]) -> list[str]:
    """The parameters that these studies share, as they are fitted."""
    return sorted({name for study in studies.values() for name in study.recipe.shared})


def name_in_whole(region: str, element: str, shared: Collection[str]) -> str:
    return element if element.partition("[")[0] in shared else label(region, element)


def joint_priors(studies: Mapping[str, Study]) -> Priors:
    """The priors of all the regions as one set, with the shared parameters first."""
    shared, found = shared_by(studies), Priors()
    for region, study in studies.items():
        for element, prior in study.priors.items():
            found.setdefault(name_in_whole(region, element, shared), _in_whole(prior, region, shared))
    return dict(sorted(found.items(), key=lambda item: item[0].partition("[")[0] not in shared))


def _in_whole(prior: Prior, region: str, shared: Collection[str]) -> Prior:
    def renamed(name: str) -> str:
        return name_in_whole(region, name, shared)

    if vector := prior.vector:
        labels = {label(region, dim): x for dim, x in vector.labels.items()}  # whose lengths may differ by region
        vector = Shape(renamed(vector.name), labels, tuple(map(renamed, vector.elements)))
    settings = {**prior.settings, **{key: renamed(name) for key, name in prior.named.items()}}
    return prior._replace(settings=settings, increasing=tuple(map(renamed, prior.increasing)), vector=vector)


def joint_draws(paired: Mapping[str, Result], count: int) -> xr.DataTree:
    """The first draws of every element, with their log priors, and the log-likelihood of all the regions' data."""
    shared = shared_by({region: result.study for region, result in paired.items()})
    groups: dict[str, dict[str, xr.Variable]] = {"posterior": {}, "log_prior": {}}
    log_likelihoods = []
    for region, result in paired.items():
        own = working_groups(result)
        for group, variables in groups.items():
            variables |= {name_in_whole(region, str(k), shared): x.variable[:, :count] for k, x in own[group].items()}
        log_likelihoods.append(own["sample_stats"]["total_log_likelihood"].variable[:, :count])
    groups["sample_stats"] = {"total_log_likelihood": sum(log_likelihoods[1:], log_likelihoods[0])}
    return xr.DataTree.from_dict({name: xr.Dataset(variables) for name, variables in groups.items()})
