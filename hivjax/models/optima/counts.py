"""From the model's populations to counts of any sex and ages."""

from collections.abc import Callable, Sequence

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from hivjax.models.counting import by_measure, indexed
from hivjax.models.optima.dynamics import Events
from hivjax.models.optima.epidemic import Epidemic, Totals
from hivjax.models.optima.people import People, mixed, over_stages
from hivjax.models.optima.tables import Population, Tables
from hivjax.solving.blocks import Parameters
from hivjax.solving.stepping import nodes_of
from hivjax.surveillance import Stratum

_OLDEST = 99  # where an open age group is taken to end
_SHORTEST_RUN = 0.5  # years; the solver needs a step even if only the start is asked for


def members(tables: Tables, stratum: Stratum) -> Float[np.ndarray, " population"]:
    """The share of each population that is in the stratum. Within one, ages and sexes are taken as evenly spread."""
    if stratum.population:
        return np.array([float(code.casefold() == stratum.population.casefold()) for code in tables.codes])

    def share(population: Population) -> float:
        own, wanted = (
            range(who.age_min, max(_OLDEST if who.age_max is None else min(who.age_max, _OLDEST), who.age_min) + 1)
            for who in (population, stratum)
        )
        of_sex = 1.0 if stratum.sex in ("both", population.sex) else 0.5 * (population.sex == "both")
        return of_sex * len(set(own) & set(wanted)) / len(own)

    return np.array([share(population) for population in tables.populations])


def _pregnant(events: Events) -> Array:
    return events.pregnant + 1e-12  # where the tables have no births, all women count alike


COUNTS: dict[str, Callable[[People, Events], Float[Array, "population draw"]]] = {
    "susceptible": lambda people, events: people.susceptible,
    "infected": lambda people, events: events.infected,
    "diagnosed": lambda people, events: events.infected - over_stages(people.undiagnosed),
    "on_art": lambda people, events: over_stages(people.treated),
    "first_line": lambda people, events: over_stages(people.first_line),
    "second_line": lambda people, events: over_stages(people.second_line),
    "acquired": lambda people, events: events.acquired,
    "infections": lambda people, events: events.acquired + events.born_infected,
    "deaths": lambda people, events: events.hiv_deaths,
    "pregnant": lambda people, events: _pregnant(events) * events.size,
    "pregnant_infected": lambda people, events: _pregnant(events) * events.infected,
}


def counted(
    epidemic: Epidemic, p: Parameters, dates: np.ndarray, wanted: Sequence[Stratum]
) -> Float[Array, "stratum draw"]:
    tables, (series, (date, column)) = epidemic.tables, indexed(wanted, dates)
    shares = {name: np.array([members(tables, x) for x in each]) for name, each in by_measure(series).items()}
    times = [round(float(x), 2) for x in dates]  # so that 1 January needs no step of its own

    def record(people: People, events: Events, totals: Totals) -> Float[Array, "series draw"]:
        return jnp.concatenate([mixed(x, COUNTS[name](people, events)) for name, x in shares.items()])

    grid = epidemic.grid([tables.start, *np.maximum(times, tables.start), max(*times, tables.start + _SHORTEST_RUN)])
    return epidemic.run(p, epidemic.at_the_start(p), grid, record)[2][nodes_of(grid, times)[date], column]
