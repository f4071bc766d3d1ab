"""First starts of ART that keep the model on the reported fraction of adults treated (Fig. S10)."""

from collections.abc import Mapping, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from hivjax.models.base import ArtHistory
from hivjax.models.eaton_hallett.behaviour import ENTRY_RATE, OVER_50_DEATH_RATE
from hivjax.models.eaton_hallett.dynamics import Population
from hivjax.models.eaton_hallett.groups import AGED_15_49, ALL_ADULTS, Counts, total, weighted_sum
from hivjax.models.eaton_hallett.natural_history import EARLY, STAGES, SUPPRESSING, NaturalHistory
from hivjax.models.eaton_hallett.variants import Variant
from hivjax.solving.blocks import stored
from hivjax.solving.stepping import Moment

# By stage, from early infection to CD4 ≤ 100. The paper has the last two; halving upwards is our assumption.
START_WEIGHT = np.array([1 / 64, 1 / 32, 1 / 16, 1 / 8, 1.0])
# Per person-year. Faster would be unstable with steps of a quarter-year; early infection is left quickly anyway.
FASTEST_START_RATE = (5.0, 10.0, 10.0, 10.0, 10.0)
# The later stages' CD4 ranges. 650 is nominal: it makes a threshold of 500 admit half of those above 350.
_LOWEST_CD4, _HIGHEST_CD4 = np.array([350, 200, 100, 0]), np.array([650, 350, 200, 100])

PerPerson = Mapping[int, Any]  # by stage: the rate at which the ART-naive start, or the share who do so at once


def eligible_share(threshold: float) -> Float[np.ndarray, " stage"]:
    """The share of each stage that is eligible for ART under a CD4 threshold.

    Early infection is treated only when everyone is eligible.
    """
    return np.insert(
        np.clip((threshold - _LOWEST_CD4) / (_HIGHEST_CD4 - _LOWEST_CD4), 0, 1), EARLY, threshold == np.inf
    )


class Schedule:
    """A programme's target and eligibility in each step of a grid."""

    def __init__(self, programme: ArtHistory, variant: Variant, grid: Float[np.ndarray, " node"], lag: float) -> None:
        self.programme, self.variant, self._grid = programme, variant, grid
        self._target = np.interp(grid - lag, programme.dates, programme.fractions)
        self._slope = np.diff(self._target) / np.diff(grid)
        dates, thresholds = np.transpose(programme.eligibility)
        in_force = np.maximum(np.searchsorted(dates, (grid[:-1] + grid[1:]) / 2 - lag) - 1, 0)
        self._weights = START_WEIGHT * np.array([eligible_share(threshold) for threshold in thresholds])[in_force]
        self.stages = tuple(stage for stage in STAGES if self._weights[:, stage].any())

    def start_rates(self, now: Moment, people: Population, history: NaturalHistory, others: Any = 0.0) -> PerPerson:
        """The rates of starting ART that keep the number treated A at the target share f of the N adults.

        Given `others` starts a year, the starts needed are max(0, f′N + f·N′ − A′ + k(f·N − A)).
        """
        date, first_target, slope = (jnp.asarray(x)[now.step] for x in (self._grid, self._target, self._slope))
        target = first_target + slope * (now.date - date)
        adults, aged_15_49 = (headcount(people, group) for group in (ALL_ADULTS, AGED_15_49))
        infected = [counts[:, ALL_ADULTS] for counts in people.infected]
        adults_change = (
            ENTRY_RATE * aged_15_49
            - OVER_50_DEATH_RATE * (adults - aged_15_49)
            + weighted_sum(history.flow.sum(axis=0), infected).sum(axis=0)
        )
        treated = on_art(people, history, ALL_ADULTS)
        treated_over_50 = (treated - on_art(people, history, AGED_15_49)).sum(axis=0)
        treated_change = (
            weighted_sum(history.on_art @ history.flow, infected).sum(axis=0) - OVER_50_DEATH_RATE * treated_over_50
        )
        needed = slope * adults + target * adults_change - treated_change - others
        if self.programme.catch_up_rate:
            needed += self.programme.catch_up_rate * (target * adults - treated.sum(axis=0))
        return self._shared(needed, now.step, people, FASTEST_START_RATE)

    def start_shares(self, step: Int[Array, ""], people: Population, history: NaturalHistory) -> PerPerson:
        """The share of each stage that starts ART at the end of a step, as in the authors' program.

        The shortfall f·N − A is moved onto ART, as far as people are eligible.
        """
        target = jnp.asarray(self._target)[step + 1]
        shortfall = target * headcount(people, ALL_ADULTS) - on_art(people, history, ALL_ADULTS).sum(axis=0)
        eligible = total((w > 0) * people.infected[m][:, ALL_ADULTS] for m, w in self._weights_in(step).items())
        return self._shared(jnp.minimum(shortfall, eligible.sum(axis=0)), step, people, (1.0,) * len(STAGES))

    def _weights_in(self, step: Int[Array, ""]) -> dict[int, Any]:
        by_stage = {stage: self._weights[:, stage] for stage in self.stages}
        return {stage: jnp.asarray(w)[step] if np.ptp(w) else w[0] for stage, w in by_stage.items()}

    def _shared(
        self, needed: Float[Array, " draw"], step: Int[Array, ""], people: Population, most: tuple[float, ...]
    ) -> PerPerson:
        """Share `needed` starts in proportion to number times weight. What `most` cuts off is not shared again."""
        by_sex = np.array([1.0, self.variant.womens_start_ratio])[:, None, None]
        weights = {stage: weight * by_sex for stage, weight in self._weights_in(step).items()}
        weighted = total(people.infected[stage] * weight for stage, weight in weights.items())
        per_weight = stored(jnp.maximum(needed, 0) / jnp.maximum(weighted[:, ALL_ADULTS].sum(axis=0), 1e-12))
        return {stage: jnp.minimum(per_weight * weight, most[stage]) for stage, weight in weights.items()}


def started(onto: Population, naive: Sequence[Counts], per_person: PerPerson, history: NaturalHistory) -> Population:
    """The population `onto`, with the moves to ART of the `naive` in each stage added to it."""
    infected = list(onto.infected)
    for stage, rate in per_person.items():
        starts = rate * naive[stage]
        infected[stage] -= starts
        infected[history.states.index((stage, SUPPRESSING))] += starts
    return Population(onto.susceptible, tuple(infected))


def on_art(people: Population, history: NaturalHistory, group: int) -> Float[Array, "sex draw"]:
    return weighted_sum(history.on_art, [counts[:, group] for counts in people.infected])


def headcount(people: Population, group: int) -> Float[Array, " draw"]:
    return total(counts[:, group] for counts in (people.susceptible, *people.infected)).sum(axis=0)
