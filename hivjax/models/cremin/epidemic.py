"""The epidemic with no new policy, for a block of draws: what calibration needs, and no more.

That is 1,800 of the paper's 8,640 states before ART, and 2,520 after.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from hivjax.models.cremin.dynamics import (
    ART_SCALE_UP_YEARS,
    ART_START,
    HISTORICAL_ROUTES,
    SEEDED_STAGE,
    Rates,
    events,
    historical_art,
    people_change,
    with_stages,
)
from hivjax.models.cremin.natural_history import flows, reachable
from hivjax.models.cremin.population import OLDEST, YOUNGEST, People, by_sex, initial_people
from hivjax.models.cremin.transmission import escapes
from hivjax.solving.blocks import Parameters, for_speed, stored
from hivjax.solving.stepping import Moment, RungeKutta4, grid_through, integrate, nodes_of

# The longest stable step: RK4 needs step × rate < 2.78, and ageing takes the fastest rate from 5 a year to 7.
STEPS_PER_YEAR = 3

Record = Callable[[Float[Array, " draw"], People, Rates], PyTree]


class Setting(NamedTuple):
    earliest_start: float
    refinement: int = 1  # divides the step
    ages_per_year: int = 1  # compartments. More than the paper's one need a finer step too

    @property
    def ages(self) -> int:
        return self.ages_per_year * (OLDEST + 1 - YOUNGEST)


class Solver(RungeKutta4):
    """The fourth-order Runge-Kutta method, with a gradient that does not work each stage out again.

    The infected enter the equations linearly, so the gradient need keep only the susceptible and the pools that the
    force of infection is found from.
    """

    def advance(self, change: Callable[[Any, PyTree], PyTree], count: Any, y0: PyTree) -> PyTree:
        if self.unrolled:  # never in a gradient
            return super().advance(change, count, y0)

        def stage(carry: tuple[PyTree, PyTree], row: Array) -> tuple[tuple[PyTree, PyTree], None]:
            (trial, end), (offset, reach, weight) = carry, row
            slope = stored(change(count + offset, trial))
            return (_plus(y0, reach, slope), _plus(end, weight, slope)), None

        tableau = jnp.array([[0, 1 / 2, 1 / 6], [1 / 2, 1 / 2, 1 / 3], [1 / 2, 1, 1 / 3], [1 - 1e-10, 0, 1 / 6]])
        return jax.lax.scan(stage, (y0, y0), tableau)[0][1]


def _plus(y: PyTree, factor: Array, slope: PyTree) -> PyTree:
    return jax.tree.map(lambda a, b: a + factor * b, y, slope)


def seeded(p: Parameters, setting: Setting, stages: Sequence[str]) -> People:
    everyone, seed = initial_people(p, setting.ages), jnp.exp(p["log_seed"])
    return People(((1 - seed) * everyone,), with_stages({SEEDED_STAGE: seed * by_sex(everyone)}, stages))


def history_grid(setting: Setting, dates: Sequence[float]) -> Float[np.ndarray, " node"]:
    """The solver's step ends from the seed through `dates`, with nodes at the kinks of the ART programme."""
    kinks = [date for date in (ART_START, ART_START + ART_SCALE_UP_YEARS) if date < max(dates)]
    first = setting.earliest_start
    return grid_through(np.array([first, first + 1 / 3, *kinks, *dates]), STEPS_PER_YEAR * setting.refinement)


def at_dates(dates: Sequence[float], grids: Sequence[np.ndarray], records: Sequence[PyTree]) -> PyTree:
    """The records at each of `dates`, picked from those at the nodes of successive grids."""
    index = nodes_of(np.concatenate(grids), dates)
    return jax.tree.map(lambda *parts: jnp.concatenate(parts)[index], *records)


def run(p: Parameters, setting: Setting, wanted: Sequence[tuple[Record, Sequence[float]]]) -> list[PyTree]:
    """Solve the epidemic, and return each record at each of its dates.

    The stages of ART are left out until ART begins.
    """
    rates, grid = Rates(p, (escapes(p),)), history_grid(setting, [date for _, dates in wanted for date in dates])

    def period(people: People, routes: Sequence[str], nodes: np.ndarray) -> tuple[People, list[PyTree]]:
        def change(now: Moment, people: People) -> People:
            art = historical_art(now.date, p) if routes else {}
            return people_change(people, events(now.date, people, rates), flows(art))

        records = [_only_at(dates, nodes, record, rates) for record, dates in wanted]
        return integrate(
            change,
            Solver(unrolled=for_speed()),
            people._replace(infected=with_stages(people.infected, reachable(routes))),
            nodes,
            lambda now, people: [record(now, people) for record in records],
            p["start_year"],
        )

    people, grids, parts = seeded(p, setting, reachable(())), [], []
    for routes, nodes in (((), grid[grid < ART_START + 1e-6]), (HISTORICAL_ROUTES, grid[grid > ART_START - 1e-6])):
        if len(nodes) > 1:
            people, records = period(people, routes, nodes)
            grids, parts = [*grids, nodes], [*parts, records]
    return [at_dates(dates, grids, [part[i] for part in parts]) for i, (_, dates) in enumerate(wanted)]


def _only_at(dates: Sequence[float], nodes: np.ndarray, record: Record, rates: Rates) -> Callable[..., PyTree]:
    """A version of `record` that gives zeros at the nodes where it will not be read.

    Recording at every node would take a fifth of the time.
    """
    is_read = np.abs(nodes[:, None] - np.array(dates)).min(axis=1) < 1e-6
    is_read[-2] |= is_read[-1]  # the last node shares the last step's number

    def at_node(now: Moment, people: People) -> PyTree:
        shapes = jax.eval_shape(work, now.date, people)
        blank = jax.tree.map(lambda x: jnp.zeros(x.shape), shapes)
        if not is_read.any():
            return blank
        return jax.lax.cond(jnp.asarray(is_read)[now.step], lambda: work(now.date, people), lambda: blank)

    work = jax.jit(lambda date, people: record(date, people, rates))
    return at_node
