"""Who forms partnerships with whom (Eqs. 10-13), without ever building the 24 × 24 matrices.

Let W be the partnerships that a group offers in a year. Eq. 10 gives the share of group i's that go to
group j as ρ[i, j] = a[i, j]·W[j], where the `Preference` a depends on age only at the preferred age.
After balancing, women i and men j form

    B[i, j] = W[i]·W[j]·a_men[j, i]^θ·a_women[i, j]^(1−θ)

partnerships a year. So the `Affinity` B/(W·W) is one 3 × 3 matrix, except in nine pairs of age groups.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from hivjax.models.cremin.population import FEMALE, GROUPS, MALE, PARTNER_RATE
from hivjax.solving.blocks import Parameters, stored

# Eq. 11, read as its prose has it: women prefer the next older group, and men the next younger. The oldest
# women and the youngest men are assumed to prefer their own. The pairs of (women's, men's) groups are
# thus (0, 0), (0, 1), (1, 2), ... (6, 7), (7, 7), and all but the first and last are preferred by both.
_PREFERRED = {FEMALE: np.arange(GROUPS + 1) > 0, MALE: np.arange(GROUPS + 1) < GROUPS}


class Preference(NamedTuple):
    """One sex's preference for partners, for each partnership that the other sex offers."""

    any_age: Float[Array, "risk partner_risk draw"]
    preferred_age: Float[Array, "partner_group risk partner_risk draw"]  # added, for the group that is preferred


class Affinity(NamedTuple):
    any_age: Float[Array, "womens_risk mens_risk draw"]
    paired: Float[Array, "pair womens_risk mens_risk draw"]  # added, in the nine pairs


def preference(offered: Float[Array, "partner_group partner_risk draw"], p: Parameters) -> Preference:
    """One sex's preference for partners: the four terms of Eq. 10, each divided by the partner's W."""
    age, risk, same_risk = p["age_assortativity"], p["risk_assortativity"], np.eye(3)[..., None]
    by_risk, by_age = stored((offered.sum(axis=0), offered.sum(axis=1)))
    return Preference(
        (1 - age) * (1 - risk) / by_risk.sum(axis=0) + same_risk * ((1 - age) * risk / by_risk),
        (age * (1 - risk) / by_age)[:, None, None] + same_risk * (age * risk / offered)[:, None],
    )


def balanced(group_size: Float[Array, "group sex risk draw"], p: Parameters) -> Affinity:
    """The affinity between groups of women and of men, once their partnerships are balanced (Eqs. 12-13)."""
    offered = stored(PARTNER_RATE * group_size)
    any_age, paired = {}, {}
    for sex, other in ((FEMALE, MALE), (MALE, FEMALE)):
        any_age[sex], preferred_age = stored(preference(offered[:, other], p))
        paired[sex] = any_age[sex] + _PREFERRED[sex][:, None, None, None] * _in_pairs(preferred_age, other)

    def compromise(a: dict[int, Array]) -> Array:
        return jnp.sqrt(a[FEMALE] * a[MALE].swapaxes(-2, -3))  # θ = 1/2 (Table S7): the sexes compromise equally

    usual = stored(compromise(any_age))
    return Affinity(usual, stored(compromise(paired) - usual))


def over_partners(
    affinity: Affinity, sex: int, x: Float[Array, "partner_group risk partner_risk draw"]
) -> Float[Array, "group risk draw"]:
    """For one person of `sex`, the sum over partners' groups j of (partnerships a year with j)·x[j]/(size of j)."""
    other = MALE if sex == FEMALE else FEMALE
    any_age, paired = affinity if sex == FEMALE else (a.swapaxes(-2, -3) for a in affinity)
    x = stored(PARTNER_RATE[:, other, None] * x)
    usual, extra = stored(((any_age * x.sum(axis=0)).sum(axis=1), (paired * _in_pairs(x, other)).sum(axis=2)))
    return PARTNER_RATE[:, sex] * (usual + _from_pairs(extra, sex))


def _in_pairs(x: Float[Array, "group ..."], sex: int) -> Float[Array, "pair ..."]:
    return jnp.concatenate([x[:1], x] if sex == FEMALE else [x, x[-1:]])


def _from_pairs(x: Float[Array, "pair ..."], sex: int) -> Float[Array, "group ..."]:
    return jnp.concatenate([x[:1] + x[1:2], x[2:]] if sex == FEMALE else [x[:-2], x[-2:-1] + x[-1:]])
