"""Who is eligible for ART in a step, how many start, and from which CD4 stages."""

import functools

import jax.numpy as jnp
from jaxtyping import Array, Float

from hivjax.models.epp_asm.people import ByGroup, ByStage, People, fertile_with_hiv, ratio
from hivjax.models.epp_asm.setting import Setting, Year
from hivjax.solving.blocks import stored

_LOWEST_CD4_FIRST = 4  # among Spectrum's methods of allocation


def eligible(
    people: People,
    susceptible: ByGroup,
    births: ByGroup,
    fertility_factor: Float[Array, " draw"],
    year: Year,
    setting: Setting,
) -> ByStage:
    """The number E eligible for ART: all below the CD4 threshold, a share of those above, and any pregnant women."""
    if not setting.yearly.eligible_if_pregnant.any():
        return year.eligible * people.untreated
    with_hiv = fertility_factor * fertile_with_hiv(people.untreated, people.treated, year, setting)
    birth_rate = stored(ratio(fertility_factor * births, susceptible + with_hiv))
    return (year.eligible + year.eligible_if_pregnant * year.relative_fertility * birth_rate) * people.untreated


def starting(
    eligible: ByStage,
    on_art: Float[Array, "sex draw"],
    goal: Float[Array, "3 goal sex draw"],
    count_factor: Float[Array, " draw"] | float,
    year: Year,
    setting: Setting,
) -> ByStage:
    """The number who start ART in a step: a share u of each stage's eligible people, the same at all ages.

    Nobody is taken off ART to meet a goal. `count_factor` multiplies a goal that is a count, and never a share.
    """
    by_stage = stored(eligible.sum(axis=1))
    everyone = by_stage.sum(axis=0)
    short = count_factor * goal[0] + goal[1] * (on_art + everyone) + (goal[2] - 1) * on_art
    wanted = stored(functools.reduce(jnp.maximum, short, 0.0))  # n

    if setting.figures["allocation_method"] == _LOWEST_CD4_FIRST:
        sicker = jnp.cumsum(by_stage[::-1], axis=0)[::-1] - by_stage
        share = jnp.clip(ratio(wanted - sicker, by_stage), 0, 1)
    else:
        weight, deaths = setting.figures["allocation_by_mortality"], stored((setting.mortality * eligible).sum(axis=1))
        by_mortality = ratio(ratio(deaths, by_stage), deaths.sum(axis=0))
        share = jnp.minimum(wanted * (ratio(1 - weight, everyone) + weight * by_mortality), 1)
    if setting.figures["median_cd4_at_start"].any():  # half start below that count, and half above
        sides = (year.below_median, 1 - year.below_median)
        below, above = (side * jnp.minimum(ratio(wanted / 2, (side * by_stage).sum(axis=0)), 1) for side in sides)
        share = jnp.where(year.below_median.any(), below + above, share)
    return stored(share)[:, None] * eligible
