"""R0 and the endemic equilibrium, for one draw: the last axis of `Rates` has length 1.

All that the infected do to others passes through 21 numbers: the exposure of each sex in each band,
and the infected births. Given those, a steady population follows in one pass from birth to old age.
So both problems are about that small on any grid.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from hivjax.models.medlock_galvani.ages import AgeGrid, stable_population, steady_cell
from hivjax.models.medlock_galvani.dynamics import Counts, Population, Rates, force_of_infection, transmission
from hivjax.models.medlock_galvani.tables import BIRTH_SHARE, IS_ACTIVE

_EXPOSURES = IS_ACTIVE.size
_SQUARINGS = 12  # so 4,096 steps of the power method
_GENERATION = 27.0  # years, roughly; it sets only how fast the growth rate is found
_FIRST_STEPS, _MOST_NEWTON_STEPS, _TOLERANCE = 30, 40, 1e-8
_NUDGE = 1e-8


class Equilibrium(NamedTuple):
    people: Population  # as shares of everyone
    growth_rate: Float[Array, ""]  # of the whole population, per year

    @property
    def prevalence(self) -> Float[Array, ""]:
        """The paper's asymptotic prevalence: both sexes and all ages."""
        return self.people.with_hiv.sum()


class _Search(NamedTuple):
    x: Float[Array, "unknown 1"]
    slopes: Float[Array, "unknown unknown"]
    last_step: Float[Array, ""]
    steps: Any


def reproduction_number(grid: AgeGrid, rates: Rates, susceptible: Float[Any, "cell sex"] | None = None) -> Array:
    """R0: the largest eigenvalue of FV⁻¹ (Eqs. 16-19), in the stable population unless another is given."""
    people = (stable_population(grid)[1] if susceptible is None else susceptible)[..., None]
    sources = np.eye(_EXPOSURES + 1)  # a column for each
    infections = force_of_infection(jnp.asarray(sources[:-1].reshape(*IS_ACTIVE.shape, -1)), grid, rates) * people
    infected = _infected(infections, sources[-1], 0.0, grid, rates)  # V⁻¹
    caused = transmission(infected, people, grid, rates)  # F
    return _perron_root(jnp.vstack([caused.exposure.reshape(_EXPOSURES, -1), caused.infected_births]))


def endemic_equilibrium(grid: AgeGrid, rates: Rates) -> Equilibrium:
    """The proportions that an epidemic settles to. Nobody is infected if it fades out; NaN if they are not found."""

    def update(x: Float[Array, "unknown column"], rates: Rates) -> Float[Array, "unknown column"]:
        """The next estimate of `x`, from the steady population that it implies.

        `x` holds the exposures, the infected share of births, and the growth rate. It is steady if unchanged.
        """
        people = _steady_population(x, grid, rates)
        exposure, births, infected_births = transmission(people.infected, people.everyone, grid, rates)
        growth_rate = x[-1] + jnp.log(births) / _GENERATION
        return jnp.vstack([exposure.reshape(_EXPOSURES, -1), infected_births / births, growth_rate])

    def newton(search: _Search) -> _Search:
        # Differences along the last axis, which a CPU vectorises, are several times faster than `jacfwd`.
        updated = update(search.x + _NUDGE * np.eye(size, size + 1, 1), held)
        slopes = jnp.eye(size) - (updated[:, 1:] - updated[:, :1]) / _NUDGE
        step = jnp.linalg.solve(slopes, updated[:, :1] - search.x)
        return _Search(search.x + step, slopes, jnp.abs(step).max(), search.steps + 1)

    # No infection at all is also a solution. Coming down from a huge epidemic meets the endemic one first.
    held, size = jax.lax.stop_gradient(rates), _EXPOSURES + 2
    start = jnp.zeros((size, 1)).at[:_EXPOSURES].set(1.0)
    start = jax.lax.fori_loop(0, _FIRST_STEPS, lambda _, x: (x + update(x, held)) / 2, start)
    x, slopes, last_step, _ = jax.lax.while_loop(
        lambda search: (search.last_step > _TOLERANCE) & (search.steps < _MOST_NEWTON_STEPS),
        newton,
        _Search(start, jnp.eye(size), jnp.array(np.inf), 0),
    )
    # One more step carries the derivatives of the solution, by the implicit function theorem.
    x += jnp.linalg.solve(slopes, update(x, rates) - x)
    found = (last_step <= _TOLERANCE) & (x[:-1].min() > -_TOLERANCE)
    x = jnp.where(found, x.at[:-1].multiply(x[:-1].max() > _TOLERANCE), jnp.nan)
    people = _steady_population(x, grid, rates)
    total = people.everyone.sum()
    return Equilibrium(jax.tree.map(lambda counts: counts / total, people), x[-1, 0])


def _steady_population(x: Float[Array, "unknown column"], grid: AgeGrid, rates: Rates) -> Population:
    """The steady population for one birth a year, given the exposures, infected births and growth rate in `x`."""
    force = force_of_infection(x[:-2].reshape(*IS_ACTIVE.shape, -1), grid, rates)
    infected_births, growth_rate = x[-2], x[-1]
    loss = _loss(growth_rate, grid) + force

    def through_cell(arriving: Any, cell: tuple[Any, Any]) -> tuple[Array, Array]:
        ageing, loss = cell
        people, older = steady_cell(arriving, 0.0, loss, ageing, grid)
        return older, people

    _, susceptible = jax.lax.scan(through_cell, BIRTH_SHARE[:, None] * (1 - infected_births), (grid.ageing, loss))
    return Population(susceptible, _infected(force * susceptible, infected_births, growth_rate, grid, rates))


def _infected(infections: Counts, births: Any, growth_rate: Any, grid: AgeGrid, rates: Rates) -> tuple[Counts, ...]:
    """Those whom steady `infections` and infected `births` keep in each stage: (V + growth rate)⁻¹ times them."""
    exit_rate = jnp.moveaxis(rates.exit_rate, 1, 0)

    def through_cell(arriving: list[Array], cell: tuple[Any, ...]) -> tuple[list[Array], tuple[Array, ...]]:
        ageing, entering, exit_rate, loss = cell
        infected, leaving = [], []
        for stage, aged in enumerate(arriving):
            people, older = steady_cell(aged, entering, loss + exit_rate[stage], ageing, grid)
            infected.append(people)
            leaving.append(older)
            entering = exit_rate[stage] * people
        return leaving, tuple(infected)

    nobody = jnp.zeros_like(infections[0])
    newborn = [nobody + BIRTH_SHARE[:, None] * births] + [nobody] * (len(rates.exit_rate) - 1)
    return jax.lax.scan(through_cell, newborn, (grid.ageing, infections, exit_rate, _loss(growth_rate, grid)))[1]


def _loss(growth_rate: Any, grid: AgeGrid) -> Float[Any, "cell sex column"]:
    """The rate at which a cell's share of the population is lost: growth dilutes it just as deaths do."""
    return growth_rate + grid.mortality[..., None]


def _perron_root(matrix: Float[Array, "to from"]) -> Float[Array, ""]:
    """The largest eigenvalue of a next-generation matrix, by the power method.

    Transmission alternates between the sexes, so an eigenvalue lies near −R0. Adding I sets the two apart.
    """

    def squared(_: int, power: Array) -> Array:
        power = power @ power
        return power / power.sum()

    vector = jax.lax.fori_loop(0, _SQUARINGS, squared, matrix + np.eye(len(matrix))).sum(axis=1)
    return (matrix @ vector).sum() / vector.sum()
