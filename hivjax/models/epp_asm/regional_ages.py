"""The urban share of each age and sex, from a file's own table of regional populations."""

import numpy as np
from jaxtyping import Float

from hivjax.models.epp_asm.spectrum import ratio

_LEAST_SHARE = 0.01  # of an age, in either region. A cohort that a negative figure emptied could not be filled again
_ROUNDS = 200  # of scaling. The totals agree to rounding long before


def urban_shares(
    table: Float[np.ndarray, "2 year 81 sex"],
    nation: Float[np.ndarray, "year 81 sex"],
    urban_share: Float[np.ndarray, " year"],
) -> Float[np.ndarray, "year 81 sex"]:
    """The urban share of the `nation` at each age.

    As in eppasm, the `table` of urban and rural people is scaled in turn to each region's share of the year's total,
    and to the nation's people of each age and sex.
    """
    urban, rural = table.clip(0)
    overall = urban_share[:, None, None]
    shares = np.where(urban + rural > 0, ratio(urban, urban + rural), overall).clip(_LEAST_SHARE, 1 - _LEAST_SHARE)
    for _ in range(_ROUNDS):
        reached = np.average(shares, axis=(1, 2), weights=nation, keepdims=True)
        urban, rural = shares * overall / reached, (1 - shares) * (1 - overall) / (1 - reached)
        shares = urban / (urban + rural)
    return shares
