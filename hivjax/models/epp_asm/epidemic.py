"""The epidemic, year by year: ageing, entrants, survival, births, the ten steps, and then migration or the targets."""

from collections.abc import Mapping
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from hivjax.indicators import ALL_DEATHS
from hivjax.models.epp_asm.ages import AGES, GROUP_OF_AGE, GROUPS
from hivjax.models.epp_asm.curve import log_seed, transmission_rates
from hivjax.models.epp_asm.factors import Factors, factors_of
from hivjax.models.epp_asm.people import (
    ByGroup,
    People,
    at_ages,
    by_group,
    fertile_with_hiv,
    only,
    ratio,
    shifted,
    total,
)
from hivjax.models.epp_asm.setting import STEP, STEPS, Setting, Year
from hivjax.models.epp_asm.steps import Drivers, through_the_year
from hivjax.priors.parameter import Values
from hivjax.solving.blocks import stored

Records = Mapping[str, Float[Array, "... group sex draw"]]  # those named "..._by_age" have single ages for groups


class Children(NamedTuple):
    """The 15 cohorts that have yet to enter, oldest first. A region that is held to targets has none."""

    born: Float[Array, "15 sex draw"]  # B
    mothers_with_hiv: Float[Array, "15 draw"]  # π


def solve(p: Values, setting: Setting, last_year: int, art_goal: Array | None = None) -> Records:
    """Counts for each year from the file's first: people at its close, and events during it.

    `art_goal`, for those years, replaces the file's.
    """
    if art_goal is not None:
        setting = setting._replace(yearly=setting.yearly._replace(art_goal=art_goal))
    first, draws = setting.years[0], p["seed_logit"].shape
    dates = first + 0.5 + STEP * np.arange(STEPS * (last_year - first))
    is_seeded = np.arange(len(dates)) == np.abs(dates - setting.seed_date - 1e-6).argmin()
    rates = stored(transmission_rates(dates, p)).reshape(-1, STEPS, *draws)
    seed, fertility_factor = jnp.exp(log_seed(p)), jnp.exp(p.get("log_fertility_factor", jnp.zeros(draws)))
    is_seeded = is_seeded.reshape(-1, STEPS).astype(float)
    return _years(rates, is_seeded, seed, fertility_factor, None, factors_of(p, setting), setting)


def solve_with_infections(
    infections: Float[Array, "year step draw"], setting: Setting, p: Values | None = None
) -> Records:
    """Counts for each year, as from `solve`, with the infections at ages 15-49 given in place of the curve.

    The infections begin in the file's second year. `p` may have factors on the file's inputs.
    """
    none, factors = jnp.zeros(infections.shape), factors_of(p, setting) if p else Factors()
    return _years(none, np.zeros(infections.shape[:2]), none[0, 0], 1 + none[0, 0], infections, factors, setting)


def _years(
    rates: Float[Array, "year step draw"],
    is_seeded: Float[np.ndarray, "year step"],
    seed: Float[Array, " draw"],
    fertility_factor: Float[Array, " draw"],
    infections: Float[Array, "year step draw"] | None,
    factors: Factors,
    setting: Setting,
) -> Records:
    first, draws = setting.years[0], seed.shape

    def for_each_draw(x: np.ndarray) -> Array:
        return jnp.broadcast_to(x[..., None], (*x.shape, *draws))

    adults, nobody = for_each_draw(setting.population[15:]), jnp.zeros((7, GROUPS, 2, *draws))
    people = People(adults, jnp.zeros_like(adults), nobody, ())
    children = (
        None if setting.has_targets else Children(for_each_draw(setting.population[14::-1]), jnp.zeros((15, *draws)))
    )

    # The reverse pass works each year out again, so that it keeps only one year's steps.
    @partial(jax.checkpoint, prevent_cse=False)
    def one_year(state: tuple[People, Children | None], given: tuple) -> tuple[tuple[People, Children | None], Records]:
        year, rate, is_seeded, infections = given
        if factors.incidence_by_age is not None:
            year = year._replace(incidence_by_age=factors.incidence_by_age)
        drivers = Drivers(rate, is_seeded[:, None] * seed, fertility_factor, infections, factors)
        return _year(*state, year, drivers, setting)

    eras, before_art = [], int(np.clip(setting.first_art_year - first - 1, 0, len(rates)))
    for era in (slice(0, before_art), slice(before_art, len(rates))):
        if era.stop > era.start:
            people = people._replace(treated=(nobody,) * 3) if era.start == before_art else people
            inputs = Year(*(x[1:][era] for x in setting.yearly))
            given = (inputs, rates[era], is_seeded[era], None if infections is None else infections[era])
            (people, children), records = jax.lax.scan(one_year, (people, children), given)
            eras.append(records)
    start = {name: jnp.zeros_like(x[0]) for name, x in eras[0].items()}
    start |= {"susceptible": by_group(adults), "susceptible_by_age": adults}
    return {name: jnp.concatenate([x[None], *(era[name] for era in eras)]) for name, x in start.items()}


def _year(
    before: People, children: Children | None, year: Year, drivers: Drivers, setting: Setting
) -> tuple[tuple[People, Children | None], Records]:
    entrants = year.from_outside
    if children:
        entrants = entrants + year.from_births * children.born[0]
        entrants = entrants.at[0].add(-year.lost_to_mothers_hiv * children.mothers_with_hiv[0])
    if drivers.factors.entrants is not None:  # as many turn 15 in all
        with_hiv = jnp.minimum(drivers.factors.entrants * entrants[1], entrants.sum(axis=0))
        entrants = jnp.stack([entrants.sum(axis=0) - with_hiv, with_hiv])
    people = _aged(before, entrants, year)

    factor, other_deaths = year.survival, by_group((1 - year.survival) * people.infected)
    if setting.is_mid_year and not setting.has_targets:
        factor *= 1 + ratio(year.migrants * (1 + factor) / 2, factor * (people.susceptible + people.infected))
    people = _scaled(people, factor)

    births = by_group(year.fertility * total((*before[:2], *people[:2])) / 2)
    survivors = people.infected
    people, events = through_the_year(people, births, year, drivers, setting)
    all_deaths = other_deaths + events.infections - by_group(people.infected - survivors)

    if setting.has_targets:
        people = _scaled(people, ratio(year.target, people.susceptible + people.infected))
    elif not setting.is_mid_year:
        people = _scaled(people, 1 + ratio(year.migrants, people.susceptible + people.infected))

    fertile = drivers.fertility_factor * fertile_with_hiv(*people[2:], year, setting)
    if children:
        with_hiv = fertile + drivers.fertility_factor * fertile_with_hiv(*before[2:], year, setting)
        without = by_group(before.susceptible + people.susceptible)
        born, to_mothers_with_hiv = (x.sum(axis=(0, 1)) for x in (births, births * ratio(with_hiv, without + with_hiv)))
        newest = Children(year.share_born * born, ratio(to_mothers_with_hiv, born))
        children = Children(*(jnp.concatenate([x[1:], new[None]]) for x, new in zip(children, newest, strict=True)))
    records = _counts(before, people, fertile, year)
    during = {"infections": events.infections, "deaths": events.aids_deaths, "art_years": events.art_years}
    return (people, children), {**records, **during, ALL_DEATHS: all_deaths}


def _aged(people: People, entrants: Float[Array, "2 sex draw"], year: Year) -> People:
    """The people a year older, with the `entrants`, without HIV and with it, at age 15."""

    def older(x: Array, entering: Array) -> Array:
        return stored(only(0, AGES) * entering + shifted(x, 0, 1) + only(-1, AGES) * x)

    is_oldest = np.append(np.diff(GROUP_OF_AGE), 0)[:, None, None]  # in a group that has another after it
    leaving = stored(ratio(by_group(is_oldest * people.infected), by_group(people.infected)))

    def regrouped(x: Array, share_of_entrants: Array) -> Array:
        entering = only(0, GROUPS) * (entrants[1] * share_of_entrants)[:, None]
        return stored(x - leaving * x + shifted(leaving * x, 1, 1) + entering)

    untreated, *treated = map(regrouped, (people.untreated, *people.treated), year.entrant_stages)
    return People(
        older(people.susceptible, entrants[0]), older(people.infected, entrants[1]), untreated, tuple(treated)
    )


def _scaled(people: People, factor: Float[Array, "age sex draw"]) -> People:
    """The people multiplied by a factor for each age and sex. Each group's stages change as its people with HIV do."""
    factor = stored(factor)
    infected = people.infected * factor
    change = stored(ratio(by_group(infected), by_group(people.infected)))
    treated = tuple(change * x for x in people.treated)
    return stored(People(people.susceptible * factor, infected, change * people.untreated, treated))


def _counts(before: People, people: People, fertile: ByGroup, year: Year) -> Records:
    """The counts of people at the year's close. Pregnancies are of the mean of that close and the last, at each age."""
    staged = stored(total((people.untreated, *people.treated)).sum(axis=0))
    susceptible, infected = ((x + y) / 2 for x, y in zip(before[:2], people[:2], strict=True))
    pregnant = year.fertility * (susceptible + infected)
    weighted = at_ages(ratio(fertile, staged)) * infected
    return {
        "susceptible": by_group(people.susceptible),
        "infected": by_group(people.infected),
        "susceptible_by_age": people.susceptible,
        "infected_by_age": people.infected,
        "staged": staged,
        "on_art": total(people.treated).sum(axis=0) if people.treated else jnp.zeros_like(staged),
        "pregnant": by_group(pregnant),
        "pregnant_infected": by_group(stored(pregnant * ratio(weighted, susceptible + weighted))),
    }
