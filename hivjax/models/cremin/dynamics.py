"""The differential equations (Eqs. 1-2), apart from the moves onto PrEP and to circumcision."""

from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from hivjax.models.cremin.natural_history import Flows, progression
from hivjax.models.cremin.population import People, ageing, at_each_age, by_sex, entry_shares, total
from hivjax.models.cremin.transmission import Escapes, force_of_infection, ramp
from hivjax.solving.blocks import Parameters, stored

ART_START, ART_SCALE_UP_YEARS = 2004.0, 5.0  # Table S10. The rise is assumed to be linear
HISTORICAL_ROUTES = ("art_at_200", "art_at_100")
SEEDED_STAGE = "above_350"  # assumed


class Rates(NamedTuple):
    p: Parameters
    escapes: tuple[Escapes, ...]  # off PrEP, and perhaps on it


class Events(NamedTuple):
    """The new infections and the entrants to the population, per year."""

    infections: tuple[Float[Array, "age kind risk draw"], ...]  # as `People.susceptible`
    entrants: Float[Array, "kind risk draw"]


def historical_art(date: Float[Array, " draw"], p: Parameters) -> dict[str, Float[Array, " draw"]]:
    return {route: p[route] * ramp(date, ART_START, ART_SCALE_UP_YEARS) for route in HISTORICAL_ROUTES}


def with_stages(infected: Mapping[str, Array], stages: Iterable[str]) -> dict[str, Array]:
    """The infected in each of `stages`. A stage that `infected` lacks is empty."""
    return {name: infected.get(name, jnp.zeros_like(infected[SEEDED_STAGE])) for name in stages}


def events(date: Float[Array, " draw"], people: People, rates: Rates) -> Events:
    force, size = force_of_infection(date, people, rates.p, rates.escapes)
    # A gradient need not keep the force at each age.
    infect = jax.checkpoint(lambda force, x: at_each_age(force, len(x)) * x, prevent_cse=False)
    infections = map(infect, force, people.susceptible)
    everyone = stored(size.sum(axis=0)).sum(axis=(0, 1))
    return stored(Events(tuple(infections), stored(rates.p["entry_rate"] * everyone) * entry_shares(rates.p)))


def infected_change(infected: Mapping[str, Array], infections: Any, flows: Flows) -> dict[str, Array]:
    flows = {link: rate if isinstance(rate, float) else stored(rate) for link, rate in flows.items()}
    return {name: x + ageing(infected[name]) for name, x in progression(infected, infections, flows).items()}


def people_change(people: People, now: Events, flows: Flows) -> People:
    entrants = (now.entrants, None)  # nobody enters on PrEP
    return People(
        tuple(
            ageing(x, new) - lost for x, new, lost in zip(people.susceptible, entrants, now.infections, strict=False)
        ),
        infected_change(people.infected, by_sex(total(now.infections)), flows),
    )
