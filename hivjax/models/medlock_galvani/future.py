"""A fitted epidemic carried forward, with its rates changed from one date on."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from hivjax.measures import measured
from hivjax.models.medlock_galvani.ages import counted, weights
from hivjax.models.medlock_galvani.changes import Settings, changed, protected
from hivjax.models.medlock_galvani.dynamics import Population, Rates, change_given, new_infections
from hivjax.models.medlock_galvani.equilibrium import endemic_equilibrium, reproduction_number
from hivjax.models.medlock_galvani.parameters import SEED_DATE, after_decline, rates_from, seeded_population, trend
from hivjax.models.medlock_galvani.tables import AIDS
from hivjax.models.medlock_galvani.variants import Variant
from hivjax.solving.blocks import Parameters, stored
from hivjax.solving.stepping import Moment, records_at, step_ends
from hivjax.surveillance import Stratum

GROUPS = {  # by the ending of a quantity's name
    "": Stratum("both", 15, 49, 0.0),
    "_female": Stratum("female", 15, 49, 0.0),
    "_male": Stratum("male", 15, 49, 0.0),
    "_female_15_24": Stratum("female", 15, 24, 0.0),
    "_male_15_24": Stratum("male", 15, 24, 0.0),
    "_all_ages": Stratum("both", 0, None, 0.0),
}
COUNTS = ("infections", "infant_infections", "deaths", "protected_years")
_ADULTS = Stratum("both", 15, None, 0.0)


class Events(NamedTuple):
    """Counts of events and person-years by draw, either since the seed or per year."""

    infections: Any  # sexual and at birth
    infant_infections: Any
    deaths: Any  # of AIDS
    protected_years: Any
    infections_15_49: Any
    susceptible_years_15_49: Any


def project(
    p: Parameters, settings: Settings, variant: Variant, years: np.ndarray, start: float, steps_per_year: int
) -> dict[str, Float[Array, "year draw"]]:
    """Each output at each of `years`, for a block of draws.

    `COUNTS` are of the year to each date, per adult alive at `start`.
    """
    grid, dates = variant.grid, np.append(years[0] - 1, years)
    nodes, weight = step_ends(SEED_DATE, dates, steps_per_year), weights([*GROUPS.values(), _ADULTS], grid)
    before = rates_from(p, variant)
    after = stored(changed(before, variant, settings))
    shielded = stored(protected(variant, settings))
    first_step = np.abs(nodes - start).argmin()

    def rates_at(now: Moment) -> Rates:
        return jax.tree.map(lambda old, new: jnp.where(now.step >= first_step, new, old), before, after)

    def change(now: Moment, state: tuple[Population, Events]) -> tuple[Population, Events]:
        people, rates = state[0], rates_at(now)
        infections, passed_on = new_infections(people, trend(now.date, p), grid, rates)
        events = Events(
            infections.sum(axis=(0, 1)) + passed_on.infected_births,
            passed_on.infected_births,
            (rates.exit_rate[AIDS] * people.infected[AIDS]).sum(axis=(0, 1)),
            (now.step >= first_step) * (shielded * people.susceptible).sum(axis=(0, 1)),
            *(counted(weight[:1], x)[0] for x in (infections, people.susceptible)),
        )
        return change_given(infections, passed_on, people, grid, rates), events

    def record(now: Moment, state: tuple[Population, Events]) -> tuple:
        people, events = state
        infections, _ = new_infections(people, trend(now.date, p), grid, rates_at(now))
        return [counted(weight, x) for x in (people.susceptible, people.with_hiv, infections)], events

    none_yet = Events(*[jnp.zeros_like(p["transmission"])] * len(Events._fields))
    counts, so_far = records_at(change, (seeded_population(p, grid), none_yet), nodes, dates, record)
    susceptible, infected, infections = (x[1:] for x in counts)
    everyone, yearly = susceptible + infected, Events(*(jnp.diff(x, axis=0) for x in so_far))
    adults = everyone[np.abs(years - start).argmin(), -1]
    prevalence = measured("prevalence", susceptible=susceptible, infected=infected)
    incidence = measured("incidence", susceptible=susceptible, acquired=infections)
    past_year = measured(
        "incidence_past_year", acquired_past_year=yearly.infections_15_49, years_at_risk=yearly.susceptible_years_15_49
    )
    return {
        **{f"prevalence{name}": prevalence[:, i] for i, name in enumerate(GROUPS)},
        **{f"incidence{name}": incidence[:, i] for i, name in enumerate(list(GROUPS)[:-1])},
        "incidence_past_year": past_year,
        "annual_incidence": past_year,
        **{name: getattr(yearly, name) / adults for name in COUNTS},
    }


def long_run(values: Settings, settings: Settings, variant: Variant) -> dict[str, Float[Array, ""]]:
    """R0 and the asymptotic prevalence for one draw, once transmission has fallen, if the changes last for ever."""
    p = {name: jnp.asarray(x, float)[None] for name, x in values.items()}
    rates = changed(after_decline(rates_from(p, variant), p), variant, settings)
    return {
        "r0_long_run": reproduction_number(variant.grid, rates),
        "asymptotic_prevalence": endemic_equilibrium(variant.grid, rates).prevalence,
    }
