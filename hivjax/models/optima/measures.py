"""From the model's populations to what surveys and programmes measure."""

from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from hivjax.models.optima.dynamics import Events
from hivjax.models.optima.epidemic import Epidemic, Parameters, Totals
from hivjax.models.optima.people import People, mixed, over_stages
from hivjax.models.optima.tables import Population, Tables
from hivjax.models.stepping import nodes_of
from hivjax.surveillance import Stratum

_OLDEST = 99  # where an open age group is taken to end
_SHORTEST_RUN = 0.5  # years; the solver needs a step even if only the start is asked for


def why_not(tables: Tables, stratum: Stratum) -> str | None:
    if stratum.date < tables.start:
        return f"the model starts in {tables.start:g}"
    if stratum.population:
        known = stratum.population.casefold() in map(str.casefold, tables.codes)
        return (
            None
            if known
            else f"the model has no subpopulation '{stratum.population}' (it has {', '.join(tables.codes)})"
        )
    shares = members(tables, stratum)
    if not shares.any() or ((shares > 0) & (shares < 1)).any():
        return "the model's populations do not divide at these ages, or by this sex"
    return None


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


def measure(name: str, shares: Float[np.ndarray, "group population"], people: People, events: Events) -> Array:
    """By group and draw."""
    pregnant = events.pregnant + 1e-12  # where the tables have no births, all women count alike
    counts = {
        "on_art": over_stages(people.treated),
        "first_line": over_stages(people.first_line),
        "second_line": over_stages(people.second_line),
        "plhiv": events.infected,
        "infections": events.acquired + events.born_infected,
        "hiv_deaths": events.hiv_deaths,
    }
    ratios = {
        "prevalence": (events.infected, events.size),
        "antenatal": (pregnant * events.infected, pregnant * events.size),
        "incidence": (events.acquired, people.susceptible),
        "diagnosed": (events.infected - over_stages(people.undiagnosed), events.infected),
    }
    if name in counts:
        return mixed(shares, counts[name])
    return mixed(shares, ratios[name][0]) / mixed(shares, ratios[name][1])


def measured(epidemic: Epidemic, p: Parameters, strata: Sequence[Stratum]) -> Float[Array, "stratum draw"]:
    tables = epidemic.tables
    dates = [round(stratum.date, 2) for stratum in strata]  # so that 1 January needs no step of its own
    by_measure: dict[str, list[Stratum]] = {}
    for series in dict.fromkeys(stratum._replace(date=0.0) for stratum in strata):
        by_measure.setdefault(series.measure, []).append(series)
    shares = {name: np.array([members(tables, each) for each in series]) for name, series in by_measure.items()}

    def record(people: People, events: Events, totals: Totals) -> Float[Array, "series draw"]:
        return jnp.concatenate([measure(name, x, people, events) for name, x in shares.items()])

    grid = epidemic.grid([tables.start, *np.maximum(dates, tables.start), max(*dates, tables.start + _SHORTEST_RUN)])
    records = epidemic.run(p, epidemic.at_the_start(p), grid, record)[2]
    order = {series: row for row, series in enumerate(each for group in by_measure.values() for each in group)}
    return records[nodes_of(grid, dates), np.array([order[stratum._replace(date=0.0)] for stratum in strata])]
