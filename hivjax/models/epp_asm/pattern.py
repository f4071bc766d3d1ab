"""The pattern of incidence by age, as parameters. It replaces the file's where a region has its own surveys by age."""

import math

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from hivjax.errors import InputError
from hivjax.models.epp_asm.ages import single_ages
from hivjax.models.epp_asm.people import weighted_sums
from hivjax.priors.parameter import Parameter, Values
from hivjax.surveillance import Stratum

LOGNORMAL = "lognormal-ratios"
SEX_RATIO, ENTRANTS = "log_local_sex_ratio", "log_entrant_factor"
DIMENSIONS = {"ratio_ages": ("15-19", "20-24", "30-34", "35-39", "40-44", "45-49"), "ratio_sex": ("male", "female")}
_MIDDLES = np.arange(17.5, 80, 5)  # of the groups 15-19, ..., 75-79
_REFERENCE = 2  # the place of ages 25-29, whose ratio is 1
_ANY = -math.inf
FORMS = {  # by the model's variant
    "standard": {
        f"log_age_ratio_{who}": Parameter(
            f"log of {who}'s incidence, over that at ages 25-29", 0, _ANY, dims=("ratio_ages",)
        )
        for who in ("men", "women")
    },
    LOGNORMAL: {
        "infection_age_start": Parameter(
            "age from which the lognormal curve of incidence rises, a₀", 10, _ANY, 17.5, dims=("ratio_sex",)
        ),
        "infection_age_log_mean": Parameter(
            "mean of the log of the years from that age, M", 3, _ANY, dims=("ratio_sex",)
        ),
        "infection_age_log_spread": Parameter(
            "log of the standard deviation of that log, L", -0.4, _ANY, dims=("ratio_sex",)
        ),
    },
}
PARAMETERS = {
    **{name: x for form in FORMS.values() for name, x in form.items()},
    SEX_RATIO: Parameter("log of this region's own factor on the ratio of women's incidence to men's", 0, _ANY),
    # Most boys of 15-19 who have HIV were born with it, so the ratios alone would leave their interval too narrow.
    ENTRANTS: Parameter("log of a factor on the children with HIV who turn 15", 0, _ANY),
}
# Men's and women's incidence at 50-54, ..., 75-79, over that at 45-49, as in eppasm.
_OLDER = np.array([[0.7274, 0.5722, 0.5253, 0.5368, 0.5163, 0.3326], [0.7648, 0.5439, 0.3813, 0.3330, 0.3892, 0]])
_SPLIT = single_ages(np.eye(17)[None])[0, 15:, 3:16]  # from those groups to single ages. Children and 80+ have none


def is_by_age(stratum: Stratum) -> bool:
    """Whether a stratum leaves out some of the ages from 15 to 49, and so depends on the pattern by age."""
    return stratum.age_min > 15 or (stratum.age_max is not None and stratum.age_max < 49)


def incidence_by_age(p: Values) -> Float[Array, "age sex draw"] | None:
    """The relative incidence η that a block of draws gives each single age, or None if they leave it to the file."""
    for variant, form in FORMS.items():
        if given := [name for name in form if name in p]:
            if missing := [name for name in form if name not in p]:
                raise InputError(
                    f"{given[0]} is given, and {missing[0]} is not. Give the whole pattern by age, or none."
                )
            ratios = (_lognormal if variant == LOGNORMAL else _free)(*(p[name] for name in form))
            return jnp.maximum(weighted_sums(_SPLIT, ratios), 0).swapaxes(0, 1)
    return None


def _free(men: Array, women: Array) -> Float[Array, "sex group draw"]:
    given = jnp.exp(jnp.stack([men, women]))
    parts = [
        given[:, :_REFERENCE],
        jnp.ones_like(given[:, :1]),
        given[:, _REFERENCE:],
        _OLDER[..., None] * given[:, -1:],
    ]
    return jnp.concatenate(parts, axis=1)


def _lognormal(start: Array, log_mean: Array, log_spread: Array) -> Float[Array, "sex group draw"]:
    log_years = jnp.log(_MIDDLES[:, None] - start[:, None])
    log_density = -log_years - ((log_years - log_mean[:, None]) * jnp.exp(-log_spread[:, None])) ** 2 / 2
    return jnp.exp(log_density - log_density[:, _REFERENCE, None])
