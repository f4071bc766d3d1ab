"""What a study's priors expect, before any fitting: can they give an epidemic like the data?"""

from functools import partial
from typing import NamedTuple

import jax
import numpy as np
import xarray as xr

from hivjax.calibration.likelihood import Data
from hivjax.calibration.study import Study
from hivjax.calibration.trends import PER_DRAW, Trends, observed_groups
from hivjax.priors import ANC_BIAS, sample_with_bias
from hivjax.surveillance import linked, unlinked
from imisjax.evaluate import Evaluator
from imisjax.target import Target

DRAWS = 1000


class PriorPredictive(NamedTuple):
    data: xr.DataTree  # a result's groups, with `prior` in place of `posterior`; only the draws that could be solved
    anc_bias: float  # where it is fixed
    beyond: list[int]  # the observations that no draw comes near
    problems: list[str]


def prior_predictive(study: Study, seed: int = 0) -> PriorPredictive:
    data, prior = Data.of(study.observations), study.priors.get(ANC_BIAS)
    fixed_bias = prior.settings.get("value", 0.0) if prior else 0.0
    with jax.enable_x64(True):
        target = Target(partial(sample_with_bias, study.priors))
        values = Evaluator(target).prior_values(np.random.default_rng(seed), DRAWS)
        groups, found = Trends(study)({name: x for name, x in values.items() if name != ANC_BIAS})
    bias = values.get(ANC_BIAS, np.full(DRAWS, fixed_bias))
    with np.errstate(all="ignore"):
        expected = linked(found["points"], data.is_count) + bias[:, None] * data.is_anc
    solved = np.isfinite(expected).all(axis=1)

    groups["prior"] = xr.Dataset({name: (PER_DRAW, x[None]) for name, x in values.items()})
    groups["fitted"] = xr.Dataset({"prevalence": ((*PER_DRAW, "observation"), unlinked(expected, data.is_count)[None])})
    groups = {name: group.isel(draw=solved) for name, group in groups.items()} | observed_groups(study)

    # A single site may lie far from the mean of all sites, so it is not held to this.
    reach = 3 * data.logit_se + np.array([np.inf if each.site else 0.0 for each in study.observations])
    low, high = expected[solved].min(axis=0, initial=np.inf), expected[solved].max(axis=0, initial=-np.inf)
    beyond = np.flatnonzero((data.logit_prevalence + reach < low) | (data.logit_prevalence - reach > high)).tolist()
    problems = []
    if solved.mean() < 0.5:
        problems.append(f"the model could not be solved for {1 - solved.mean():.0%} of the prior. Narrow the priors")
    elif beyond:
        dates = sorted({int(study.observations[index].stratum.date) for index in beyond})
        problems.append(
            f"none of {DRAWS:,} draws from the prior comes near {len(beyond)} of the observations, in "
            f"{', '.join(map(str, dates))}. Check those rows, and the priors of the epidemic's start and growth"
        )
    return PriorPredictive(xr.DataTree.from_dict(groups), fixed_bias, beyond, problems)
