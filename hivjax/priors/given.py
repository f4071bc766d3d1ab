"""Priors that are given in Python, written as the text of a priors file, which is what a result stores."""

from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import numpyro.distributions as dist

from hivjax.errors import InputError
from hivjax.inputs.reading import text
from hivjax.inputs.reading.dicts import plain_data
from hivjax.inputs.reading.text import Source
from hivjax.priors.laws import law_of

GivenPriors = Mapping[str, Any]  # by parameter: a NumPyro distribution, a value to fix it at, or a table's keys

_LOCATED = {"location": "loc", "scale": "scale"}
_FAMILY_OF: dict[type, tuple[str, Mapping[str, str | Callable[[Any], Any]]]] = {  # and where each setting is kept
    dist.Uniform: ("uniform", {"low": "low", "high": "high"}),
    dist.Normal: ("normal", {"mean": "loc", "sd": "scale"}),
    dist.LogNormal: ("lognormal", {"log_mean": "loc", "log_sd": "scale"}),
    dist.Beta: ("beta", {"a": "concentration1", "b": "concentration0"}),
    dist.Gamma: ("gamma", {"shape": "concentration", "rate": "rate"}),
    dist.InverseGamma: ("inverse_gamma", {"shape": "concentration", "scale": "rate"}),
    dist.HalfNormal: ("halfnormal", {"sd": "scale"}),
    dist.HalfCauchy: ("halfcauchy", {"scale": "scale"}),
    dist.Exponential: ("exponential", {"mean": lambda given: 1 / np.asarray(given.rate, float)}),
    dist.Logistic: ("logistic", _LOCATED),
    dist.Cauchy: ("cauchy", _LOCATED),
    dist.Laplace: ("laplace", _LOCATED),
    dist.SoftLaplace: ("soft_laplace", _LOCATED),
    dist.StudentT: ("student_t", {"df": "df", **_LOCATED}),
    dist.Dirichlet: ("dirichlet", {"concentration": "concentration"}),
}
_TRUNCATED = (
    *(dist.LeftTruncatedDistribution, dist.RightTruncatedDistribution, dist.TwoSidedTruncatedDistribution),
    *(dist.LeftTruncatedGamma, dist.RightTruncatedGamma, dist.TwoSidedTruncatedGamma),
)


class Shared(NamedTuple):
    """A prior, given in Python, of a parameter that regions share when they are fitted together.

    Attributes:
        prior: A NumPyro distribution, or a dict with the keys of a table in a priors file.
    """

    prior: Any


def given_source(priors: GivenPriors) -> Source:
    """The priors file that says what `priors` does. Any `based_on` is left to the caller."""
    lines, path = [], Path("priors (given in Python)")
    for name, prior in priors.items():
        if name != "based_on":
            place = f"{path}, [{name}]"
            table = plain_data(_table(prior, place), place)
            lines += [f"[{text.toml_value(str(name))}]"]
            lines += [f"{text.toml_value(key)} = {text.toml_value(value)}" for key, value in table.items()]
    return Source(path, "\n".join([*lines, ""]))


def _table(prior: Any, place: str) -> Mapping[str, Any]:
    if isinstance(prior, Shared):
        return {**_table(prior.prior, place), "shared": True}
    if isinstance(prior, Mapping):
        return prior
    if isinstance(prior, dist.Distribution):
        return _of_our_family(prior) or {"distribution": "numpyro", "law": law_of(prior, place)}
    if isinstance(prior, int | float | list | tuple | np.ndarray | np.number):
        return {"distribution": "fixed", "value": prior}
    raise InputError(
        f"{place}: a {type(prior).__name__} is not a prior. Give a NumPyro distribution, as in dist.Beta(2, 8); a "
        "number, to fix the parameter; or a dict with the keys of a table in a priors file."
    )


def _of_our_family(prior: Any) -> dict[str, Any] | None:
    """The prior as a table of a priors file, if its family has a name there; otherwise None.

    Subclasses are not matched, since they may have another density.
    """
    shape = prior.shape()
    while type(prior) in (dist.Independent, dist.ExpandedDistribution):
        prior = prior.base_dist
    bounds = {}
    if type(prior) in _TRUNCATED:
        bounds = {key: getattr(prior, key, np.inf) for key in ("low", "high")}
        bounds = {key: x for key, x in bounds.items() if x is not None and np.isfinite(x).any()}
        prior = prior.base_dist
    if type(prior) not in _FAMILY_OF:
        return None
    family, kept = _FAMILY_OF[type(prior)]
    settings = {key: getattr(prior, at) if isinstance(at, str) else at(prior) for key, at in kept.items()} | bounds
    # Each has the whole shape, so that a prior of another length than its parameter is refused.
    return {"distribution": family, **{key: np.broadcast_to(x, shape) for key, x in settings.items()}}
