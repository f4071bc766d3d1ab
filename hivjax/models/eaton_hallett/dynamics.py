"""The differential equations of SI 2, for a block of draws. Counts are people; rates are per year."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from hivjax.models.eaton_hallett.behaviour import (
    AGEING_RATE,
    ENTRY_RATE,
    FEMALE,
    MALE,
    OVER_50_DEATH_RATE,
    POPULATION_GROWTH_RATE,
    SAME_GROUP,
    Parameters,
    behaviour,
    mean_contact_rate,
    transmission_probability,
)
from hivjax.models.eaton_hallett.groups import (
    AGED_15_49,
    IS_ALL_ADULTS,
    Counts,
    by_risk,
    moves,
    nested,
    total,
    weighted_by_risk,
    weighted_sum,
)
from hivjax.models.eaton_hallett.natural_history import EARLY, STAGES, Infectiousness, NaturalHistory
from hivjax.solving.blocks import stored

INITIAL_ADULTS_OF_EACH_SEX = 1000.0  # aged 15-49; only proportions matter
INITIAL_INFECTED = 0.5  # a prevalence of 0.025% (SI 1.7)


class Population(NamedTuple):
    susceptible: Counts
    infected: tuple[Counts, ...]  # one for each state of the natural history


class Rates(NamedTuple):
    """What the equations need of the parameters, worked out once."""

    parameters: Parameters
    history: NaturalHistory
    entry: Counts  # per person aged 15-49, of either sex
    exit: Float[Array, "nested draw"]
    relative_contact_rate: Float[Array, "sex risk draw"]
    transmission_probability: dict[Infectiousness, Float[Array, "risk risk draw"]]


def rates_from(p: Parameters, history: NaturalHistory) -> Rates:
    b = behaviour(p)
    movement = np.array([2, 1, 0, 0])[:, None] * p["risk_movement_rate"]
    exit_rate = movement + np.array([AGEING_RATE] * 3 + [OVER_50_DEATH_RATE])[:, None]
    probability = {kind: transmission_probability(kind, p, b.intensity) for kind in history.infectiousness}
    entry = nested(b.entrant_share) * ENTRY_RATE / 2
    return Rates(p, history, *stored((entry, exit_rate, b.relative_contact_rate, probability)))


def initial_population(p: Parameters, seed_shares: Float[Array, "stage sex risk draw"]) -> Population:
    infected = INITIAL_INFECTED * seed_shares
    susceptible = INITIAL_ADULTS_OF_EACH_SEX * behaviour(p).population_share - infected.sum(axis=0)
    over_50 = INITIAL_ADULTS_OF_EACH_SEX * AGEING_RATE / (OVER_50_DEATH_RATE + POPULATION_GROWTH_RATE)
    return Population(nested(susceptible) + IS_ALL_ADULTS * over_50, tuple(map(nested, infected)))


def vector_field(date: Float[Array, " draw"], people: Population, rates: Rates) -> Population:
    """Change per year from everything but first starts of ART, which `treatment` adds."""
    return change_given(*new_infections(date, people, rates), people, rates)


def change_given(infections: Counts, everyone: Counts, people: Population, rates: Rates) -> Population:
    entrants = rates.entry * (everyone[MALE, AGED_15_49] + everyone[FEMALE, AGED_15_49])
    (leaving,) = moves(np.zeros((1, 1)), (people.susceptible,), rates.exit)  # pyright: ignore[reportGeneralTypeIssues]
    return Population(
        entrants - infections + leaving, infected_change(infections, people.infected, rates.history.flow, rates)
    )


def infected_change(
    infections: Counts, infected: tuple[Counts, ...], flow: Float[np.ndarray, "to from"], rates: Rates
) -> tuple[Counts, ...]:
    change = list(moves(flow, infected, rates.exit))
    change[EARLY] += infections
    return tuple(change)


def new_infections(date: Float[Array, " draw"], people: Population, rates: Rates) -> tuple[Counts, Counts]:
    """Infections per year (Eqs. S13-S16), and the size of each group."""
    alike = {
        kind: stored(weighted_sum([kind == i for i in rates.history.infectiousness], people.infected))
        for kind in rates.transmission_probability
    }
    everyone = stored(people.susceptible + total(alike.values()))
    size = by_risk(everyone)
    per_person = stored(1 / size)
    contacts = _contacts(date, size, rates)

    # Eq. S16: the chance of transmission from a partner, indexed (partner's sex and group, own group).
    chance = weighted_by_risk(list(rates.transmission_probability.values()), list(alike.values()))
    chance *= per_person[:, :, None]
    exposures = stored((stored(jnp.stack([contacts, contacts.swapaxes(0, 1)])) * chance).sum(axis=1))[::-1]
    infections = stored(exposures * per_person * by_risk(people.susceptible))
    return stored(nested(infections)), everyone


def _contacts(
    date: Float[Array, " draw"], size: Float[Array, "sex risk draw"], rates: Rates
) -> Float[Array, "mens_group womens_group draw"]:
    """The contacts per year between each group of men and each group of women.

    Eqs. S13-S14 give what each side wants; by Eq. S15 with θ = 1/2 they meet at the geometric mean.
    """
    offered = stored(rates.relative_contact_rate * size)
    assortativity = rates.parameters["assortativity"]
    at_random = stored(offered * stored((1 - assortativity) / offered.sum(axis=1))[:, None])
    men_want = offered[MALE][:, None] * (assortativity * SAME_GROUP + at_random[FEMALE][None])
    women_want = offered[FEMALE][None] * (assortativity * SAME_GROUP + at_random[MALE][:, None])
    return stored(stored(mean_contact_rate(date, rates.parameters)) * jnp.sqrt(men_want * women_want))


def transmissions_by_stage(
    date: Float[Array, " draw"], people: Population, everyone: Counts, rates: Rates
) -> list[Float[Array, " draw"]]:
    """New infections per year, counted by the stage m of the partner who passed them on."""
    size = by_risk(everyone)
    contacts = _contacts(date, size, rates)
    with_susceptibles = (
        jnp.stack([contacts, contacts.swapaxes(0, 1)]) * (by_risk(people.susceptible) / size)[::-1, None]
    )
    caused = {  # by one infected person
        kind: stored((with_susceptibles * probability).sum(axis=2) / size)
        for kind, probability in rates.transmission_probability.items()
    }
    states = list(zip(rates.history.states, rates.history.infectiousness, people.infected, strict=True))
    return [
        total(caused[kind] * by_risk(counts) for (m, _), kind, counts in states if m == stage).sum(axis=(0, 1))
        for stage in STAGES
    ]
