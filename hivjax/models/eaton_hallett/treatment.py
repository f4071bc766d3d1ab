"""First starts of ART that keep the model on the reported fraction of adults treated (Fig. S10)."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from hivjax.models.blocks import stored
from hivjax.models.eaton_hallett.behaviour import ENTRY_RATE, OVER_50_DEATH_RATE
from hivjax.models.eaton_hallett.dynamics import AGED_15_49, ALL_ADULTS, Population, total, weighted_sum
from hivjax.models.eaton_hallett.natural_history import BELOW_100, CD4_100_200, SUPPRESSING, NaturalHistory
from hivjax.models.eaton_hallett.variants import Variant

START_WEIGHT = {CD4_100_200: 1 / 8, BELOW_100: 1.0}  # who is eligible, and their relative rates
FASTEST_START_RATE = 10.0  # per person-year; what this cuts off is not shared out again


def with_starts(
    change: Population,
    people: Population,
    target: Float[Array, " draw"],
    target_slope: Float[Array, ""],
    history: NaturalHistory,
    variant: Variant,
) -> Population:
    """`change` plus the starts per year that make A = f·N hold: max(0, f′N + f·N′ − A′)."""
    adults, aged_15_49 = (_headcount(people, group) for group in (ALL_ADULTS, AGED_15_49))
    infected = [counts[:, ALL_ADULTS] for counts in people.infected]
    adults_change = (
        ENTRY_RATE * aged_15_49
        - OVER_50_DEATH_RATE * (adults - aged_15_49)
        + weighted_sum(history.flow.sum(axis=0), infected).sum(axis=0)
    )
    treated_over_50 = (on_art(people, history, ALL_ADULTS) - on_art(people, history, AGED_15_49)).sum(axis=0)
    treated_change = (
        weighted_sum(history.on_art @ history.flow, infected).sum(axis=0) - OVER_50_DEATH_RATE * treated_over_50
    )
    needed = target_slope * adults + target * adults_change - treated_change
    return _start(change, people, needed, FASTEST_START_RATE, history, variant)


def after_starts(people: Population, target: Float[Array, ""], history: NaturalHistory, variant: Variant) -> Population:
    """The authors' program: move the shortfall f·N − A onto ART at once, as far as people are eligible."""
    shortfall = target * _headcount(people, ALL_ADULTS) - on_art(people, history, ALL_ADULTS).sum(axis=0)
    eligible = total(people.infected[stage][:, ALL_ADULTS] for stage in START_WEIGHT).sum(axis=0)
    return _start(people, people, jnp.minimum(shortfall, eligible), 1.0, history, variant)


def on_art(people: Population, history: NaturalHistory, group: int) -> Float[Array, "sex draw"]:
    return weighted_sum(history.on_art, [counts[:, group] for counts in people.infected])


def _headcount(people: Population, group: int) -> Float[Array, " draw"]:
    return total(counts[:, group] for counts in (people.susceptible, *people.infected)).sum(axis=0)


def _start(
    onto: Population,
    people: Population,
    needed: Float[Array, " draw"],
    most_per_person: float,
    history: NaturalHistory,
    variant: Variant,
) -> Population:
    """Share `needed` starts among the eligible, in proportion to number times weight, and add them `onto`."""
    by_sex = np.array([1.0, variant.womens_start_ratio])[:, None, None]
    weighted = total(people.infected[stage] * (weight * by_sex) for stage, weight in START_WEIGHT.items())
    per_weight = stored(jnp.maximum(needed, 0) / jnp.maximum(weighted[:, ALL_ADULTS].sum(axis=0), 1e-12))
    infected = list(onto.infected)
    for stage, weight in START_WEIGHT.items():
        starts = jnp.minimum(per_weight * weight * by_sex, most_per_person) * people.infected[stage]
        infected[stage] -= starts
        infected[history.states.index((stage, SUPPRESSING))] += starts
    return Population(onto.susceptible, tuple(infected))
