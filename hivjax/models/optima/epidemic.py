"""Solve the model over a span of years, for a block of draws."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree
from scipy.special import logit

from hivjax.models.optima.dynamics import Dynamics, Events
from hivjax.models.optima.people import Conditions, People
from hivjax.models.optima.tables import QUANTITIES, STAGES, Tables
from hivjax.solving.blocks import Parameters, stored
from hivjax.solving.stepping import Moment, RungeKutta4, grid_through, integrate

_FEWEST_STEPS = 2  # a year


class Totals(NamedTuple):
    """Running totals of infections, HIV deaths and QALYs since the solve began."""

    infections: Float[Array, " draw"]  # at birth too
    deaths: Float[Array, " draw"]  # of HIV
    qalys: Float[Array, " draw"]


Record = Callable[..., PyTree]  # of the people, the events, the totals and any tallies
Intervention = Callable[[Moment, People, Conditions], Conditions]  # what a policy or a budget makes of the conditions


class Epidemic:
    def __init__(self, tables: Tables, art_by_stage: bool, refinement: int) -> None:
        self.tables, self.dynamics = tables, Dynamics(tables, art_by_stage)
        self._kinks = np.unique(
            [date for name in QUANTITIES for dates, x in tables.series[name] if np.ptp(x) for date in dates]
        )
        self.steps_per_year = refinement * max(_FEWEST_STEPS, math.ceil(self._fastest_exit()))

    def _fastest_exit(self) -> float:
        """The fastest yearly rate of leaving any state, before calibration.

        Steps of its inverse stay stable at nearly three times that rate.
        """
        tables = self.tables
        care = [x.max() for name in QUANTITIES if "_rate" in name for _, x in tables.series[name]]
        disease = (tables.by_stage("progression") + tables.by_stage("mortality"), tables.by_stage("recovery"))
        return max(care) + np.max(disease) + tables.moving_out().max()

    def grid(self, dates: Sequence[float], refinement: int = 1) -> Float[np.ndarray, " node"]:
        """The step ends from the first of `dates` to the last, through the others and every kink of the inputs."""
        kinks = self._kinks[(min(dates) < self._kinks) & (self._kinks < max(dates))]
        return grid_through(np.concatenate([dates, kinks]), refinement * self.steps_per_year)

    def at_the_start(self, p: Parameters) -> People:
        """The people in each state when the model starts.

        The infected are all undiagnosed, and spread over the stages in proportion to the time spent in each.
        """
        tables = self.tables
        shift = jnp.stack([p[f"start_shift_{population.key}"] for population in tables.populations])
        infected = tables.size[:, None] * jax.nn.sigmoid(logit(tables.prevalence)[:, None] + shift)
        years = 1 / np.append(tables.by_stage("progression")[:-1], tables.constants["mortality_4"])
        undiagnosed = infected[:, None] * (years / years.sum())[:, None]
        return People(jnp.asarray(tables.size[:, None] - infected), undiagnosed, *[jnp.zeros_like(undiagnosed)] * 4)

    def multipliers(self, p: Parameters) -> Conditions:
        """The factors by which the calibrated parameters multiply the conditions."""
        none = jnp.zeros_like(p["log_mtct"])
        log_force = [
            p.get(f"log_force_{population.key}", none) + (none if population.own_force else p.get("log_force", none))
            for population in self.tables.populations
        ]
        logs = {
            "force": jnp.stack(log_force),
            "mtct": p["log_mtct"][None],
            "second_line_rate": p["log_second_line"][None],
            **dict.fromkeys(("test_rate", "test_rate_aids"), p["log_testing"][None]),
            **{f"art_rate_{stage}": p["log_treatment"][None] for stage in STAGES},
        }
        return stored({name: jnp.exp(x) for name, x in logs.items()})

    def conditions(self, p: Parameters, date: float) -> Conditions:
        inputs = {name: jnp.asarray(self.tables.at(name, np.array([date])).T) for name in QUANTITIES}
        return _calibrated(inputs, self.multipliers(p))

    def run(
        self,
        p: Parameters,
        people: People,
        grid: Float[np.ndarray, " node"],
        record: Record = lambda people, events, totals: None,
        intervention: Intervention = lambda moment, people, now: now,
        tallies: Sequence[Callable[[People, Events], Float[Array, " draw"]]] = (),
    ) -> tuple[People, Totals, PyTree]:
        """The people and totals at the last node, and `record` at every node. `tallies` are rates to sum too."""
        inputs = {name: self.tables.at(name, grid)[..., None] for name in QUANTITIES}  # (node, population, 1)
        level = {name: jnp.asarray(x[0]) for name, x in inputs.items() if (x == x[0]).all()}
        changing = [name for name in inputs if name not in level]
        at_nodes = jnp.asarray(np.stack([inputs[name] for name in changing or level], axis=1))
        nodes, multipliers = jnp.asarray(grid), self.multipliers(p)

        def conditions(moment: Moment, people: People) -> Conditions:
            step = moment.step  # within which every input is linear
            share = (moment.date[0] - nodes[step]) / (nodes[step + 1] - nodes[step])
            between = stored((1 - share) * at_nodes[step] + share * at_nodes[step + 1])
            now = level | {name: between[index] for index, name in enumerate(changing)}
            return intervention(moment, people, _calibrated(now, multipliers))

        def vector_field(moment: Moment, state: tuple) -> tuple:
            people, now = state[0], conditions(moment, state[0])
            events = self.dynamics.events(people, now)
            infections = (events.acquired + events.born_infected).sum(axis=0)
            totals = Totals(infections, events.hiv_deaths.sum(axis=0), self.dynamics.quality_of_life(people))
            return self.dynamics.change(people, now, events), totals, *(tally(people, events) for tally in tallies)

        def at_node(moment: Moment, state: tuple) -> PyTree:
            people, *sums = state
            return record(people, self.dynamics.events(people, conditions(moment, people)), *sums)

        zero = jnp.zeros_like(people.susceptible[0])
        state = people, Totals(zero, zero, zero), *[zero] * len(tallies)
        (people, totals, *_), records = integrate(vector_field, RungeKutta4(False), state, grid, at_node, nodes[:1])
        return people, totals, records


def _calibrated(inputs: Conditions, multipliers: Conditions) -> Conditions:
    return {**inputs, **{name: x * inputs.get(name, 1.0) for name, x in multipliers.items()}}
