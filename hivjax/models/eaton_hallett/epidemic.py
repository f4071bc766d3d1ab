"""One epidemic for each draw of a block: seeded, run untreated, then run with the ART history."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from hivjax.models.base import ArtHistory
from hivjax.models.eaton_hallett.behaviour import Parameters
from hivjax.models.eaton_hallett.dynamics import (
    Population,
    Rates,
    initial_population,
    rates_from,
    vector_field,
)
from hivjax.models.eaton_hallett.growth import initial_growth
from hivjax.models.eaton_hallett.natural_history import NaturalHistory, natural_history
from hivjax.models.eaton_hallett.treatment import Schedule, started
from hivjax.models.eaton_hallett.variants import Variant
from hivjax.solving.blocks import for_speed
from hivjax.solving.stepping import Euler, Moment, RungeKutta4, grid_through, integrate

# Stability sets these, not accuracy: early infection relaxes at up to 8.5 a year, and ART starts at up to 11.
STEPS_PER_YEAR_UNTREATED = 3
STEPS_PER_YEAR_WITH_ART = 4
# The authors' program steps between the dates ..., 1986.85, 1986.95, ..., and takes its state at
# date + 0.15 to be that of the date.
EULER_STEP = 0.1
EULER_LAG = 0.15

Record = Callable[[Float[Array, " draw"], Population, Rates], PyTree]


class Setting(NamedTuple):
    """The inputs of a run that are not estimated."""

    variant: Variant
    art: ArtHistory | None
    earliest_start: float  # no draw's `start_year` is before this
    refinement: int = 1  # multiplies the number of Runge-Kutta steps

    @property
    def lag(self) -> float:
        return EULER_LAG if self.variant.euler else 0.0


def run(p: Parameters, setting: Setting, dates: Sequence[float], record: Record) -> tuple[PyTree, Array]:
    """Solve the epidemic, and return its records at `dates` and its initial growth rate.

    The records are those of `record(date, people, rates)`, with the dates on a new first axis.
    """
    variant, times = setting.variant, np.asarray(dates) + setting.lag
    untreated_grid, treated_grid = grids(setting, times)
    runge_kutta = RungeKutta4(unrolled=setting.refinement == 1 and for_speed(), as_one_kernel=True)
    growth_rate, seed_shares = initial_growth(p)

    untreated = rates_from(p, natural_history(variant, starting_stages=()))
    people, records = integrate(
        lambda now, people: vector_field(now.date, people, untreated),
        Euler() if variant.euler else runge_kutta,
        initial_population(p, seed_shares),
        untreated_grid,
        lambda now, people: record(now.date, people, untreated),
        p["start_year"],
    )
    phases = [(untreated_grid, records)]
    if setting.art is not None and len(treated_grid) > 1:
        schedule = Schedule(setting.art, variant, treated_grid, setting.lag)
        phases.append((treated_grid, _run_with_art(p, schedule, people, treated_grid, record, runge_kutta)))
    return at_times(times, phases), growth_rate


def _run_with_art(
    p: Parameters,
    schedule: Schedule,
    people: Population,
    grid: Float[np.ndarray, " node"],
    record: Record,
    runge_kutta: RungeKutta4,
) -> PyTree:
    variant = schedule.variant
    history = natural_history(variant, schedule.stages, dropout=schedule.programme.dropout)
    rates = rates_from(p, history)

    def change(now: Moment, people: Population) -> Population:
        without_starts = vector_field(now.date, people, rates)
        if variant.euler:
            return without_starts
        return started(without_starts, people.infected, schedule.start_rates(now, people, history), history)

    euler = Euler(
        lambda step, people: started(people, people.infected, schedule.start_shares(step, people, history), history)
    )
    return integrate(
        change,
        euler if variant.euler else runge_kutta,
        with_nobody_treated(people, history),
        grid,
        lambda now, people: record(now.date, people, rates),
        jax.lax.stop_gradient(p["start_year"]),  # it matters here only for an epidemic seeded after ART began
    )[1]


def with_nobody_treated(people: Population, history: NaturalHistory) -> Population:
    nobody = (jnp.zeros_like(people.susceptible),) * (len(history.states) - len(people.infected))
    return Population(people.susceptible, people.infected + nobody)


def grids(
    setting: Setting,
    times: Float[np.ndarray, " time"],
    treated_from: float = np.inf,
    steps_per_year: int = STEPS_PER_YEAR_WITH_ART,
) -> tuple[np.ndarray, np.ndarray]:
    """Step ends before ART and with it. They share one node, the last at which nobody is treated.

    `treated_from` is for ART that is not the programme's.
    """
    first = np.floor(min(setting.earliest_start, times.min())) - 0.5
    last = max(times.max(), first + 1)
    art = setting.art
    kinks = [np.inf] if art is None else [*art.dates, *(date for date, _ in art.eligibility if date > art.dates[0])]
    art_begins = np.clip(min(kinks[0] + setting.lag, treated_from), first + 1, last + 1)

    if setting.variant.euler:
        grid = (first - 0.05 + EULER_STEP * np.arange(np.ceil((last - first + 0.05) / EULER_STEP - 1e-6) + 1)).round(9)
        join = np.searchsorted(grid, art_begins + 1e-6) - 1
        return grid[: join + 1], grid[join:]

    marks = np.concatenate([np.arange(first, last), times, kinks, [art_begins, last]])
    marks = marks[(first <= marks) & (marks <= last)]
    join = min(art_begins, last)
    return (
        grid_through(marks[marks <= join], STEPS_PER_YEAR_UNTREATED * setting.refinement),
        grid_through(marks[marks >= join], steps_per_year * setting.refinement),
    )


def at_times(times: Float[np.ndarray, " time"], phases: Sequence[tuple[np.ndarray, PyTree]]) -> PyTree:
    """The records at each of `times`, from the (grid, records) of each phase.

    Each time is a node, except on Euler's grid, where the records are interpolated.
    """
    grids_of_phases, records_of_phases = zip(*phases, strict=True)
    grid = np.unique(np.concatenate(grids_of_phases))  # each phase begins at the node where the last one ended
    records = jax.tree.map(lambda first, *later: jnp.concatenate([first, *(x[1:] for x in later)]), *records_of_phases)
    position = np.interp(times, grid, np.arange(len(grid))).round(7)
    before, after = np.floor(position).astype(int), np.ceil(position).astype(int)

    def interpolated(nodes: Array) -> Array:
        share = np.expand_dims(position - before, tuple(range(1, nodes.ndim)))
        return nodes[before] + share * (nodes[after] - nodes[before]) if share.any() else nodes[before]

    return jax.tree.map(interpolated, records)
