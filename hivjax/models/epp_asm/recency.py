"""How many of those with HIV an assay would find recently infected. The formula is that of UNAIDS's model Naomi."""

import jax.numpy as jnp
from jaxtyping import Array

from hivjax.models.epp_asm.people import ratio
from hivjax.priors.parameter import Parameter, Values

_DAYS_A_YEAR = 365.0
_CUT_OFF = 1.0  # T, the years after infection from which a recent result is false
# Within these limits, the mean time spent recent is longer than the false results alone would make it.
PARAMETERS = {
    "recency_days": Parameter("mean days for which the assay finds an infection recent, Ω", 130, 30, _DAYS_A_YEAR),
    "false_recent_share": Parameter("share of older infections that the assay finds recent, β", 0, 0, 0.05),
}


def testing_recent(p: Values, incidence: Array, susceptible: Array, infected: Array) -> Array:
    """The number of the `infected` who would test recent. A parameter that `p` lacks has its default."""
    days, false = (p.get(name, x.default) for name, x in PARAMETERS.items())
    rate = incidence * ratio(susceptible, infected) * (days / _DAYS_A_YEAR - false * _CUT_OFF) + false
    return -jnp.expm1(-rate) * infected
