"""The differential equations of SI 2, for a block of draws. Counts are people; rates are per year."""

from collections.abc import Iterable
from functools import reduce
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from hivjax.models.blocks import stored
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
from hivjax.models.eaton_hallett.natural_history import EARLY, STAGES, Infectiousness, NaturalHistory

# People are counted in four nested groups, each of which contains the one before. They only ever move
# outwards (high to medium or low risk, medium to low, all to 50+), so none enters a nested group from
# outside it, and movement is one exit rate for each. That halves the work of a step.
HIGH_RISK, NOT_LOW_RISK, AGED_15_49, ALL_ADULTS = range(4)
_CONTAINS = np.tri(4, 3)[:, :, None]  # (nested group, risk group)
_IS_ALL_ADULTS = np.eye(4)[ALL_ADULTS][:, None]

Counts = Float[Array, "sex nested draw"]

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
    moves = np.array([2, 1, 0, 0])[:, None] * p["risk_movement_rate"]
    exit_rate = moves + np.array([AGEING_RATE] * 3 + [OVER_50_DEATH_RATE])[:, None]
    probability = {kind: transmission_probability(kind, p, b.intensity) for kind in history.infectiousness}
    entry = nested(b.entrant_share) * ENTRY_RATE / 2
    return Rates(p, history, *stored((entry, exit_rate, b.relative_contact_rate, probability)))


def initial_population(p: Parameters, seed_shares: Float[Array, "stage sex risk draw"]) -> Population:
    infected = INITIAL_INFECTED * seed_shares
    susceptible = INITIAL_ADULTS_OF_EACH_SEX * behaviour(p).population_share - infected.sum(axis=0)
    over_50 = INITIAL_ADULTS_OF_EACH_SEX * AGEING_RATE / (OVER_50_DEATH_RATE + POPULATION_GROWTH_RATE)
    return Population(nested(susceptible) + _IS_ALL_ADULTS * over_50, tuple(map(nested, infected)))


def vector_field(date: Float[Array, " draw"], people: Population, rates: Rates) -> Population:
    """Change per year from everything but first starts of ART, which `treatment` adds."""
    return change_given(*new_infections(date, people, rates), people, rates)


def change_given(infections: Counts, everyone: Counts, people: Population, rates: Rates) -> Population:
    entrants = rates.entry * (everyone[MALE, AGED_15_49] + everyone[FEMALE, AGED_15_49])
    infected = infected_change(infections, people.infected, rates.history.flow, rates)
    return Population(entrants - infections - _exits(people.susceptible, rates), infected)


def infected_change(
    infections: Counts, infected: tuple[Counts, ...], flow: Float[np.ndarray, "to from"], rates: Rates
) -> tuple[Counts, ...]:
    change = [
        weighted_sum(flows_in, infected) - _exits(counts, rates)
        for flows_in, counts in zip(flow, infected, strict=True)
    ]
    change[EARLY] += infections
    return tuple(change)


def _exits(counts: Counts, rates: Rates) -> Counts:
    # Of all adults, only those over 50 die of other causes.
    return rates.exit * counts - _IS_ALL_ADULTS * OVER_50_DEATH_RATE * counts[:, AGED_15_49, None]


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
    chance = total(rates.transmission_probability[k] * by_risk(counts)[:, :, None] for k, counts in alike.items())
    chance = stored(chance * per_person[:, :, None])
    exposures = jnp.stack(
        [(contacts.swapaxes(0, 1) * chance[FEMALE]).sum(axis=0), (contacts * chance[MALE]).sum(axis=0)]
    )
    infections = stored(exposures * per_person * by_risk(people.susceptible))
    return stored(nested(infections)), everyone


def _contacts(
    date: Float[Array, " draw"], size: Float[Array, "sex risk draw"], rates: Rates
) -> Float[Array, "mens_group womens_group draw"]:
    """Per year. Eqs. S13-S14 give what each side wants; by Eq. S15 with θ = 1/2 they meet at the geometric mean."""
    offered = stored(rates.relative_contact_rate * size)
    assortativity = rates.parameters["assortativity"]
    at_random = stored(offered * stored((1 - assortativity) / offered.sum(axis=1))[:, None])
    men_want = offered[MALE][:, None] * (assortativity * SAME_GROUP + at_random[FEMALE][None])
    women_want = offered[FEMALE][None] * (assortativity * SAME_GROUP + at_random[MALE][:, None])
    return stored(stored(mean_contact_rate(date, rates.parameters)) * jnp.sqrt(men_want * women_want))


def transmissions_by_stage(
    date: Float[Array, " draw"], people: Population, everyone: Counts, rates: Rates
) -> list[Float[Array, " draw"]]:
    """The same infections per year, counted by the stage m of the partner who passed them on."""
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


def nested(counts: Float[Array, "sex risk draw"]) -> Counts:
    """People aged 15-49, from risk groups to nested groups."""
    return (_CONTAINS * counts[:, None]).sum(axis=2)


def by_risk(counts: Counts) -> Float[Array, "sex risk draw"]:
    return counts[:, :ALL_ADULTS] - jnp.pad(counts[:, :AGED_15_49], ((0, 0), (1, 0), (0, 0)))


def total(arrays: Iterable[Array]) -> Array:
    return reduce(jnp.add, arrays)


def weighted_sum(weights: Iterable[float], arrays: Iterable[Array]) -> Array:
    """Σ weight·array for constant weights. Most are zero, and those cost nothing."""
    pairs = [(float(weight), array) for weight, array in zip(weights, arrays, strict=True)]
    terms = [array if weight == 1 else weight * array for weight, array in pairs if abs(weight) > 1e-12]
    return total(terms) if terms else jnp.zeros_like(pairs[0][1])
