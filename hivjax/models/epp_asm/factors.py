"""Five factors on Spectrum's inputs, through which their uncertainty reaches the intervals."""

import math
from collections.abc import Collection
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from hivjax.inputs.reading.notes import listed
from hivjax.models.epp_asm import pattern
from hivjax.models.epp_asm.ages import GROUPS
from hivjax.models.epp_asm.setting import STEP, Setting
from hivjax.priors.parameter import Parameter, Values
from hivjax.solving.blocks import stored

ART_COUNT, ART_MORTALITY = "art_count_factor", "log_art_mortality_factor"
_INPUTS = {  # that each factor multiplies
    ART_COUNT: "the file's numbers on ART",
    "log_progression_factor": "the rates of CD4 progression",
    "log_mortality_factor": "HIV mortality without ART",
    ART_MORTALITY: "HIV mortality on ART",
    "log_sex_ratio_factor": "the ratio of women's incidence to men's",
}
FACTORS = {
    name: Parameter(f"factor on {what}", 1, shared=True)
    if name == ART_COUNT
    else Parameter(f"log of a factor on {what}", 0, -math.inf, shared=True)
    for name, what in _INPUTS.items()
}


class Factors(NamedTuple):
    """What the factors make of the inputs, for a block of draws. The defaults leave the file's as they are."""

    art_count: Float[Array, " draw"] | float = 1.0
    mortality: Float[Array, "group sex draw"] | float = 1.0
    art_mortality: Float[Array, "group sex draw"] | float = 1.0
    sex_ratio: Float[Array, " draw"] | float = 1.0
    progressing: Float[Array, "stage group sex draw"] | None = None  # the share who move down a stage in one step
    incidence_by_age: Float[Array, "age sex draw"] | None = None  # η, in all years
    entrants: Float[Array, " draw"] | None = None  # on those with HIV who turn 15


def factors_of(p: Values, setting: Setting) -> Factors:
    """The factors of a block of draws. One that `p` lacks leaves its input as the file has it."""

    def factor(name: str) -> Array | float:
        return stored(jnp.exp(p[name])) if name in p else 1.0

    def by_group(name: str) -> Array | float:
        """A factor repeated for each group and sex, so that a step's gradient is summed over the stages alone."""
        return stored(jnp.ones((GROUPS, 2, 1)) * factor(name)) if name in p else 1.0

    progressing = None
    if "log_progression_factor" in p:
        log_staying = np.log1p(-STEP * setting.progression)
        progressing = stored(-jnp.expm1(log_staying * factor("log_progression_factor")))
    return Factors(
        art_count=p.get(ART_COUNT, 1.0),
        mortality=by_group("log_mortality_factor"),
        art_mortality=by_group(ART_MORTALITY),
        sex_ratio=factor("log_sex_ratio_factor") * factor(pattern.SEX_RATIO),
        progressing=progressing,
        incidence_by_age=stored(pattern.incidence_by_age(p)),
        entrants=jnp.exp(p[pattern.ENTRANTS]) if pattern.ENTRANTS in p else None,
    )


def in_use(setting: Setting) -> list[str]:
    """The factors that have something to act on in this file."""
    goals = setting.yearly.art_goal
    has_input = {ART_COUNT: goals[:, :, 0].any(), ART_MORTALITY: goals.any()}
    return [name for name in FACTORS if has_input.get(name, True)]


def caveat(setting: Setting, estimated: Collection[str], estimates_ages: bool) -> str:
    """A clause on the inputs whose errors the intervals leave out, if these parameters are `estimated`."""
    certain = [_INPUTS[name] for name in in_use(setting) if name not in estimated]
    if len(certain) == len(in_use(setting)):
        rest = " and ART" if estimates_ages else ", ART and the pattern of incidence by sex and age"
        return (
            f"demography, natural history{rest} are Spectrum's inputs, and are taken as certain, so the intervals "
            "leave their errors out"
        )
    by_age = "any change over time in the pattern" if estimates_ages else "the pattern"
    certain += ["demography", "infectiousness on ART", "dropout", f"{by_age} of incidence by age"]
    return (
        f"the intervals leave out errors in these of Spectrum's inputs: {listed(certain, 10)}. They also leave out any "
        "error in the numbers on ART that changes over time, and whether the model is the right one"
    )
