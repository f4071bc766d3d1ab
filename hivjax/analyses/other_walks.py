"""A fit's own priors with a wider and with a narrower random walk, which are compared if no others are given."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from hivjax.priors.file import read_priors
from hivjax.priors.prior import shapes
from hivjax.priors.sites import free_elements
from hivjax.studies.study import Study

FACTORS = {"wider walk": 2.0, "narrower walk": 0.5}  # on the spread of every slope

Tables = dict[str, dict[str, Any]]  # of a priors file, by parameter

_SPREADS = ("sd", "scale")
_IN_THE_PARAMETERS_UNITS = {  # by family: the settings that are multiplied when the parameter is
    **dict.fromkeys(("normal", "halfnormal", "exponential"), ("mean", "sd", "low", "high")),
    **dict.fromkeys(
        ("logistic", "cauchy", "laplace", "soft_laplace", "student_t"), ("location", "scale", "low", "high")
    ),
    **dict.fromkeys(("halfcauchy", "inverse_gamma"), ("scale",)),
    **dict.fromkeys(("uniform", "gamma"), ("low", "high")),
    "lognormal": (),
    "fixed": ("value",),
}


def other_walks(studies: Mapping[str, Study]) -> tuple[dict[str, dict[str, Tables]], list[str]]:
    """The tables that change each region's own priors, by the name of each walk; or a note on why there are none."""
    if any(study.model.about.walk is None for study in studies.values()):
        return {}, []
    found = {
        name: {region: scaled_walk(x, factor) for region, x in studies.items()} for name, factor in FACTORS.items()
    }
    if all(tables for each in found.values() for tables in each.values()):
        return found, []
    why = "the walk is fixed, or its prior has no spread that can be scaled, so no wider or narrower one is shown"
    return {}, [f"{why}. Give other priors with --priors"]


def scaled_walk(study: Study, factor: float) -> Tables:
    """The tables under which the walk's slopes have `factor` times their spread, or none if that cannot be written.

    Any bounds on the slopes stay. If their spread is itself a parameter, then that is scaled.
    """
    assert study.model.about.walk is not None
    name, tables = study.model.about.walk.parameter, read_priors(study.sources["priors"])
    if not free_elements(shapes(study.priors)[name], study.priors):
        return {}
    prior = tables[name].prior
    settings, spread = dict(prior.settings), next((key for key in _SPREADS if key in prior.settings), None)
    if spread in prior.named:
        name = prior.named[spread]
        uses = sum(other == name for table in tables.values() for other in table.prior.named.values())
        is_held = any(key.partition("[")[0] == name for key in (*study.recipe.fix, *study.recipe.also_fix))
        prior = tables[name].prior
        if uses > 1 or is_held or prior.named or prior.family not in _IN_THE_PARAMETERS_UNITS:
            return {}
        settings = _multiplied(prior.family, prior.settings, factor)
    elif spread:
        settings[spread] = factor * np.asarray(settings[spread])
    elif prior.family == "uniform" and not prior.named:
        low, high = np.asarray(settings["low"]), np.asarray(settings["high"])
        margin = (factor - 1) * (high - low) / 2
        settings = {"low": low - margin, "high": high + margin}
    else:
        return {}
    by = {"by": tables[name].by[0]} if tables[name].by else {}
    return {name: {"distribution": prior.family, **by, **settings}}


def _multiplied(family: str, settings: Mapping[str, Any], factor: float) -> dict[str, Any]:
    """The settings of the distribution of a parameter times `factor`."""
    found = {
        key: factor * np.asarray(x) if key in _IN_THE_PARAMETERS_UNITS[family] else x for key, x in settings.items()
    }
    if family == "lognormal":
        found["log_mean"] = np.asarray(found["log_mean"]) + math.log(factor)
    elif family == "gamma":
        found["rate"] = np.asarray(found["rate"]) / factor
    return found
