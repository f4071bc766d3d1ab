"""Eqs. 1-5, for a block of draws. Counts are people; rates are per year.

An array's last axis has length 1 where all draws share its values.
"""

from functools import reduce
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from hivjax.models.medlock_galvani import tables
from hivjax.models.medlock_galvani.ages import AgeGrid, ageing_out
from hivjax.models.medlock_galvani.tables import ADULT_AGE, FEMALE, MALE
from hivjax.models.medlock_galvani.variants import Variant
from hivjax.solving.blocks import for_speed, stored

Counts = Float[Any, "cell sex draw"]
ByBand = Float[Array, "band sex draw"]


class Population(NamedTuple):
    susceptible: Counts
    infected: tuple[Counts, ...]  # one for each stage

    @property
    def with_hiv(self) -> Counts:
        return reduce(lambda a, b: a + b, self.infected)

    @property
    def everyone(self) -> Counts:
        return self.susceptible + self.with_hiv


class Rates(NamedTuple):
    """The rates of the model that a parameter or a scenario can change."""

    susceptibility: Float[Any, "cell sex draw"]  # φ, times any multiplier of all transmission
    contacts: Float[Any, "mans_band womans_band draw"]  # ρ
    infectivity: Float[Any, "stage draw"]  # β
    exit_rate: Float[Any, "stage cell 1 draw"]  # γ, and for AIDS ν
    vertical_transmission: Float[Any, " draw"]  # σ


class Transmission(NamedTuple):
    exposure: ByBand  # λ/φ
    births: Float[Array, " draw"]  # per year, infected or not
    infected_births: Float[Array, " draw"]


def paper_rates(variant: Variant) -> Rates:
    return Rates(
        np.ones((len(variant.grid.lower), 2, 1)),
        tables.CONTACTS[..., None],
        tables.INFECTIVITY[:, None],
        by_age(variant.grid, tables.EXIT_RATE_CHILDREN[:, None], variant.adult_exit_rate[:, None]),
        np.array([tables.VERTICAL_TRANSMISSION]),
    )


def by_age(
    grid: AgeGrid, children: Float[Any, "stage draw"], adults: Float[Any, "stage draw"]
) -> Float[Any, "stage cell 1 draw"]:
    is_child = grid.share(0, ADULT_AGE)[:, None]
    return is_child * children[:, None, None] + (1 - is_child) * adults[:, None, None]


def census_population(grid: AgeGrid, prevalence: Float[Any, "group sex draw"]) -> Population:
    """The census, scaled to one person in all. The infected are shared among the stages as in Table 2."""
    people = tables.CENSUS / tables.CENSUS.sum()
    from_group = np.stack([grid.spread(people * is_group[:, None]) for is_group in np.eye(len(people))])
    infected = jnp.einsum("gcs,gsd->csd", from_group, prevalence)
    shares = by_age(grid, tables.STAGE_SHARE_CHILDREN[:, None], tables.STAGE_SHARE_ADULTS[:, None])
    return Population(grid.spread(people)[..., None] - infected, tuple(share * infected for share in shares))


def in_bands(counts: Counts, grid: AgeGrid) -> ByBand:
    # Plain sums halve the time of a simulation. The product serves any grid, and is the faster in a gradient.
    if for_speed() and (cells := grid.banded):
        return counts[cells].reshape(len(grid.in_band), -1, *counts.shape[1:]).sum(axis=1)
    return jnp.tensordot(grid.in_band, counts, 1)


def in_cells(rate: ByBand, grid: AgeGrid) -> Float[Array, "cell sex draw"]:
    """Spread a rate by band over the cells of age. It is zero outside the bands."""
    if for_speed() and (cells := grid.banded):
        repeated = rate.repeat((cells.stop - cells.start) // len(rate), axis=0)
        return jnp.pad(repeated, ((cells.start, len(grid.lower) - cells.stop), (0, 0), (0, 0)))
    return jnp.tensordot(grid.in_band.T, rate, 1)


def sexually_active(everyone: ByBand) -> Float[Array, " draw"]:
    """The number of sexually active people, Ñ of Eq. 4: both sexes together, and with AIDS or not."""
    return (tables.IS_ACTIVE[..., None] * everyone).sum(axis=(0, 1))


def contacts_between(everyone: ByBand, rates: Rates) -> Float[Array, "mans_band womans_band draw"]:
    """The contacts per year between each band of men and each band of women (Eq. 3)."""
    return rates.contacts * everyone[:, None, MALE] * everyone[None, :, FEMALE] / sexually_active(everyone)


def transmission(infected: tuple[Counts, ...], everyone: Counts, grid: AgeGrid, rates: Rates) -> Transmission:
    """The exposure of each sex in each band, and the births, all and infected.

    Exposure and infected births are linear in `infected`. Contacts and fertility are constant within a band, so people
    are summed into bands.
    """
    infectious = in_bands(sum(beta * counts for beta, counts in zip(rates.infectivity, infected, strict=True)), grid)
    with_hiv, people = in_bands(reduce(jnp.add, infected), grid), in_bands(everyone, grid)
    of_men = (rates.contacts * infectious[None, :, FEMALE]).sum(axis=1)
    of_women = (rates.contacts * infectious[:, None, MALE]).sum(axis=0)
    exposure = jnp.stack([of_men, of_women], axis=1) / sexually_active(people)  # Eq. 2
    births, to_infected = ((tables.FERTILITY[:, None] * x[:, FEMALE]).sum(axis=0) for x in (people, with_hiv))
    return Transmission(exposure, births, rates.vertical_transmission * to_infected)  # Eqs. 1d-e


def force_of_infection(exposure: ByBand, grid: AgeGrid, rates: Rates) -> Float[Array, "cell sex draw"]:
    """The force of infection λ, per susceptible person-year."""
    return rates.susceptibility * in_cells(exposure, grid)


def new_infections(people: Population, trend: Any, grid: AgeGrid, rates: Rates) -> tuple[Counts, Transmission]:
    """Sexual infections per year, with `trend` multiplying λ; and the births."""
    now = stored(transmission(people.infected, people.everyone, grid, rates))
    return stored(force_of_infection(trend * now.exposure, grid, rates) * people.susceptible), now


def vector_field(people: Population, trend: Any, grid: AgeGrid, rates: Rates) -> Population:
    return change_given(*new_infections(people, trend, grid, rates), people, grid, rates)


def change_given(infections: Counts, now: Transmission, people: Population, grid: AgeGrid, rates: Rates) -> Population:
    """The change per year in the population, given its new infections and births (Eqs. 1a-f)."""
    mortality = grid.mortality[..., None]
    newborn = np.outer(grid.lower == 0, tables.BIRTH_SHARE)[..., None]

    def demography(counts: Counts) -> Counts:
        older = ageing_out(counts, grid)
        return jnp.pad(older[:-1], ((1, 0), (0, 0), (0, 0))) - older - mortality * counts

    exits = [rate * counts for rate, counts in zip(rates.exit_rate, people.infected, strict=True)]
    entries = [infections + newborn * now.infected_births, *exits[:-1]]
    return Population(
        demography(people.susceptible) + newborn * (now.births - now.infected_births) - infections,
        tuple(demography(x) + entering - out for x, entering, out in zip(people.infected, entries, exits, strict=True)),
    )
