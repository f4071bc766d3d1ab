"""Demography, risk groups and sexual behaviour, from the 17 estimated parameters.

Every array ends in an axis of draws: that is the axis which the processor vectorises.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from hivjax.models.eaton_hallett.natural_history import Infectiousness

MALE, FEMALE = range(2)
RISK_GROUPS = HIGH, MEDIUM, LOW = range(3)  # aged 15-49; people over 50 have no new partners
SAME_GROUP = np.eye(3)[:, :, None]  # δ of Eq. S14

# Table S4, per year.
POPULATION_GROWTH_RATE = 0.02261967  # α
AGEING_RATE = 1 / 35  # ν
OVER_50_DEATH_RATE = 0.087318  # μ
ENTRY_RATE = POPULATION_GROWTH_RATE + AGEING_RATE

Parameters = dict[str, Float[Array, " draw"]]


class Behaviour(NamedTuple):
    entrant_share: Float[Array, "sex risk draw"]
    population_share: Float[Array, "sex risk draw"]  # π, without HIV
    contact_share: Float[Array, "risk draw"]  # of all contacts offered; the same for both sexes
    relative_contact_rate: Float[Array, "sex risk draw"]  # c(g, r) over the mean contact rate
    intensity: Float[Array, "risk draw"]  # κ of a partnership, by its riskier partner


def behaviour(p: Parameters) -> Behaviour:
    nonlow = jnp.stack([p["male_nonlow_share"], p["female_nonlow_share"]])
    high = nonlow * jnp.stack([p["male_high_share"], p["female_high_share"]])
    entrants = jnp.stack([high, nonlow - high, 1 - nonlow], axis=1)

    # Eq. S12, solved for the shares that these entrants keep constant.
    movement = p["risk_movement_rate"]
    high_share = ENTRY_RATE * high / (ENTRY_RATE + 2 * movement)
    medium_share = (ENTRY_RATE * (nonlow - high) + movement * high_share) / (ENTRY_RATE + movement)
    shares = jnp.stack([high_share, medium_share, 1 - high_share - medium_share], axis=1)

    # Men's relative rates follow from women's: both sexes offer the same contacts from each group.
    medium_ratio = p["medium_contact_ratio"]
    ratios = jnp.stack([medium_ratio + p["high_contact_excess"], medium_ratio, jnp.ones_like(medium_ratio)])
    offered = ratios * shares[FEMALE]
    contact_share = offered / sum(offered)
    intensity = jnp.stack([p["intensity_high"], p["intensity_medium"], p["intensity_low"]])
    return Behaviour(entrants, shares, contact_share, contact_share / shares, intensity)


def mean_contact_rate(date: Float[Array, " draw"], p: Parameters) -> Float[Array, " draw"]:
    """The mean number of contacts per year, which has a logistic decline between two dates (Eq. S1)."""
    start, end = p["decline_start_year"], p["decline_end_year"]
    duration = jnp.maximum(jnp.abs(end - start), 1e-6)
    declined = jax.nn.sigmoid((date - (start + end) / 2) * (10 / duration))
    return p["contact_rate"] * (1 - p["contact_decline"] * declined)


def transmission_probability(
    infectiousness: Infectiousness, p: Parameters, intensity: Float[Array, "risk draw"]
) -> Float[Array, "risk risk draw"]:
    """The chance of transmission per contact, by the two partners' groups (Eq. S17).

    The riskier of them sets the intensity.
    """
    rate = infectiousness.rate * (p["early_infectiousness"] if infectiousness.early else 1.0)
    by_group = -jnp.expm1(-rate * intensity)
    return jnp.where(np.less.outer(RISK_GROUPS, RISK_GROUPS)[:, :, None], by_group[:, None], by_group[None])
