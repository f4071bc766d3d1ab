"""One epidemic for each draw of a block: seeded, run untreated, then run with the ART history."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from hivjax.models.blocks import for_speed
from hivjax.models.eaton_hallett.behaviour import Parameters
from hivjax.models.eaton_hallett.dynamics import (
    Population,
    Rates,
    initial_population,
    rates_from,
    vector_field,
)
from hivjax.models.eaton_hallett.growth import initial_growth
from hivjax.models.eaton_hallett.natural_history import natural_history
from hivjax.models.eaton_hallett.treatment import START_WEIGHT, after_starts, with_starts
from hivjax.models.eaton_hallett.variants import Variant
from hivjax.models.protocol import ArtHistory
from hivjax.models.stepping import Euler, Moment, RungeKutta4, grid_through, integrate

# Stability sets these, not accuracy: early infection relaxes at up to 8.5 a year, and ART starts at up to 11.
STEPS_PER_YEAR_UNTREATED = 3
STEPS_PER_YEAR_WITH_ART = 4
# The authors' program steps between the dates ..., 1986.85, 1986.95, ..., and takes its state at
# date + 0.15 to be that of the date.
EULER_STEP = 0.1
EULER_LAG = 0.15

Record = Callable[[Float[Array, " draw"], Population, Rates], PyTree]


class Setting(NamedTuple):
    """All that is not estimated."""

    variant: Variant
    art: ArtHistory | None
    earliest_start: float  # no draw's `start_year` is before this
    refinement: int = 1  # multiplies the number of Runge-Kutta steps


def run(p: Parameters, setting: Setting, dates: Sequence[float], record: Record) -> tuple[PyTree, Array]:
    """`record(date, people, rates)` at each of `dates`, on a new first axis; and the initial growth rate."""
    variant, art = setting.variant, setting.art
    lag = EULER_LAG if variant.euler else 0.0
    untreated_grid, treated_grid = _grids(setting, np.asarray(dates) + lag, lag)
    runge_kutta = RungeKutta4(unrolled=setting.refinement == 1 and for_speed())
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
    if art is not None and len(treated_grid) > 1:
        targets = np.interp(treated_grid - lag, art.dates, art.fractions)
        later = _run_with_art(p, variant, people, treated_grid, targets, record, runge_kutta)
        records = jax.tree.map(lambda before, after: jnp.concatenate([before, after[1:]]), records, later)

    # Each date is a node, except that Euler's grid is fixed: there we interpolate.
    grid = np.concatenate([untreated_grid, treated_grid[1:]])
    position = np.interp(np.asarray(dates) + lag, grid, np.arange(len(grid))).round(7)
    before, after = np.floor(position).astype(int), np.ceil(position).astype(int)

    def at_dates(nodes: Array) -> Array:
        share = np.expand_dims(position - before, tuple(range(1, nodes.ndim)))
        return nodes[before] + share * (nodes[after] - nodes[before]) if share.any() else nodes[before]

    return jax.tree.map(at_dates, records), growth_rate


def _run_with_art(
    p: Parameters,
    variant: Variant,
    people: Population,
    grid: Float[np.ndarray, " node"],
    targets: Float[np.ndarray, " node"],
    record: Record,
    runge_kutta: RungeKutta4,
) -> PyTree:
    history = natural_history(variant, tuple(START_WEIGHT))
    rates = rates_from(p, history)
    nobody = (jnp.zeros_like(people.susceptible),) * (len(history.states) - len(people.infected))
    node_date, target, slope = map(jnp.asarray, (grid, targets, np.diff(targets) / np.diff(grid)))

    def change(now: Moment, people: Population) -> Population:
        without_starts = vector_field(now.date, people, rates)
        if variant.euler:
            return without_starts
        target_now = target[now.step] + slope[now.step] * (now.date - node_date[now.step])
        return with_starts(without_starts, people, target_now, slope[now.step], history, variant)

    euler = Euler(lambda step, people: after_starts(people, target[step + 1], history, variant))
    return integrate(
        change,
        euler if variant.euler else runge_kutta,
        Population(people.susceptible, people.infected + nobody),
        grid,
        lambda now, people: record(now.date, people, rates),
        jax.lax.stop_gradient(p["start_year"]),  # it matters here only for an epidemic seeded after ART began
    )[1]


def _grids(setting: Setting, dates: Float[np.ndarray, " date"], lag: float) -> tuple[np.ndarray, np.ndarray]:
    """Step ends before ART and with it. They share one node, the last at which nobody is treated."""
    first = np.floor(min(setting.earliest_start, dates.min())) - 0.5
    last = max(dates.max(), first + 1)
    art_dates = np.array([np.inf]) if setting.art is None else setting.art.dates
    art_begins = np.clip(art_dates[0] + lag, first + 1, last + 1)

    if setting.variant.euler:
        grid = (first - 0.05 + EULER_STEP * np.arange(np.ceil((last - first + 0.05) / EULER_STEP - 1e-6) + 1)).round(9)
        join = np.searchsorted(grid, art_begins + 1e-6) - 1
        return grid[: join + 1], grid[join:]

    marks = np.concatenate([np.arange(first, last), dates, art_dates, [art_begins, last]])
    marks = marks[(first <= marks) & (marks <= last)]
    join = min(art_begins, last)
    return (
        grid_through(marks[marks <= join], STEPS_PER_YEAR_UNTREATED * setting.refinement),
        grid_through(marks[marks >= join], STEPS_PER_YEAR_WITH_ART * setting.refinement),
    )
