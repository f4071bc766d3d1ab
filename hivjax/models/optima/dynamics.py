"""The differential equations (Kerr et al. 2014, section A), for a block of draws. Rates are per year."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from hivjax.models.optima.people import ByPopulation, ByStage, Conditions, People, mixed, over_stages
from hivjax.models.optima.tables import STAGES, Tables
from hivjax.models.optima.transmission import Pairs, force_of_infection
from hivjax.solving.blocks import stored

_FIRST_STAGE = np.array([1.0, 0, 0, 0])[:, None]


class Events(NamedTuple):
    """The sizes of the populations at one moment, and their yearly infections, births and HIV deaths."""

    size: ByPopulation
    infected: ByPopulation
    acquired: ByPopulation  # infections by sex or injection
    pregnant: ByPopulation  # births per woman-year
    born: ByPopulation  # into each population
    born_infected: ByPopulation
    hiv_deaths: ByPopulation


class Dynamics:
    def __init__(self, tables: Tables, art_by_stage: bool) -> None:
        self.tables, self.pairs, self._art_by_stage = tables, Pairs.of(tables), art_by_stage
        births = tables.links["birth"]
        self._newborn_of = (births / np.maximum(births.sum(axis=1, keepdims=True), 1e-300)).T
        moves = tables.links["ageing"] + tables.links["exchange"]
        self._moves = moves.T - np.diag(moves.sum(axis=1))

    def events(self, people: People, now: Conditions) -> Events:
        tables, constants = self.tables, self.tables.constants
        infected = stored(over_stages(people.untreated + people.treated))
        size = stored(people.susceptible + infected)
        force = force_of_infection(tables, self.pairs, self._art_by_stage, people, size, now)
        passed_on = now["mtct"] * constants["risk_mother_to_child"] * (1 - constants["pmtct_efficacy"] * now["pmtct"])
        deaths = over_stages(people.untreated, tables.by_stage("mortality"))
        deaths += over_stages(people.treated, tables.by_stage("mortality_on_art"))
        return Events(
            size,
            infected,
            acquired=force * people.susceptible,
            pregnant=now["birth_rate"],
            born=mixed(self._newborn_of, now["birth_rate"] * size),
            born_infected=mixed(self._newborn_of, now["birth_rate"] * jnp.minimum(passed_on, 1) * infected),
            hiv_deaths=deaths,
        )

    def change(self, people: People, now: Conditions, events: Events) -> People:
        tables = self.tables
        at_any_stage, with_aids = now["test_rate"], jnp.maximum(now["test_rate"], now["test_rate_aids"])
        tested = jnp.where(np.array(STAGES)[:, None] == 4, with_aids[:, None], at_any_stage[:, None])
        tested *= people.undiagnosed
        started = jnp.stack([now[f"art_rate_{stage}"] for stage in STAGES], axis=1) * people.diagnosed
        switched = now["second_line_rate"][:, None] * people.failed
        first_failing = tables.constants["failure_first_line"] * people.first_line
        second_failing = tables.constants["failure_second_line"] * people.second_line

        # The paper has no entry to its key populations, which would then dwindle.
        replenished = np.array([[population.replenished] for population in tables.populations])
        leaving = now["mortality"] + tables.links["ageing"].sum(axis=1, keepdims=True)
        newcomers = replenished * ((leaving + now["growth"]) * events.size + events.hiv_deaths)

        infections = stored(events.acquired + events.born_infected)
        within = People(
            susceptible=newcomers + events.born - infections,
            undiagnosed=self.untreated_course(people.undiagnosed) + _FIRST_STAGE * infections[:, None] - tested,
            diagnosed=self.untreated_course(people.diagnosed) + tested - started,
            first_line=self.treated_course(people.first_line) + started - first_failing,
            failed=self.untreated_course(people.failed) + first_failing + second_failing - switched,
            second_line=self.treated_course(people.second_line) + switched - second_failing,
        )
        between = self._between_populations(people, events.size, now["mortality"])
        return People(*(a + b for a, b in zip(within, between, strict=True)))

    def quality_of_life(self, people: People) -> Float[Array, " draw"]:
        """QALYs per year, by table C.18. A year without HIV or injecting counts as 1."""
        tables = self.tables
        uninfected = np.where(tables.injects, tables.constants["utility_injecting"], 1.0)[:, None] * people.susceptible
        untreated = over_stages(people.untreated, tables.by_stage("utility"))
        return (uninfected + untreated + over_stages(people.treated, tables.by_stage("utility_on_art"))).sum(axis=0)

    def untreated_course(self, counts: ByStage) -> ByStage:
        """The change per year in each stage off ART, where CD4 falls and some die of HIV."""
        progression, mortality = (self.tables.by_stage(name)[:, None] for name in ("progression", "mortality"))
        arriving = jnp.pad((progression * counts)[:, :-1], ((0, 0), (1, 0), (0, 0)))
        return arriving - (progression + mortality) * counts

    def treated_course(self, counts: ByStage) -> ByStage:
        """The change per year in each stage on ART, where CD4 recovers and fewer die."""
        recovery, mortality = (self.tables.by_stage(name)[:, None] for name in ("recovery", "mortality_on_art"))
        arriving = jnp.pad((recovery * counts)[:, 1:], ((0, 0), (0, 1), (0, 0)))
        return arriving - (recovery + mortality) * counts

    def _between_populations(self, people: People, size: ByPopulation, mortality: ByPopulation) -> list[Array]:
        """The change per year from ageing, exchange and other deaths (table C.17).

        Nobody's health changes on the way.
        """
        exchange, identity = self.tables.links["exchange"], np.eye(len(size))
        # As many come back as leave, drawn at random from the other population.
        returns = [
            (identity[origin] - identity[other], other, stored(exchange[origin, other] * size[origin] / size[other]))
            for origin, other in zip(*np.nonzero(exchange), strict=True)
        ]

        def change(counts: Array) -> Array:
            total = mixed(self._moves, counts) - (mortality if counts.ndim == 2 else mortality[:, None]) * counts
            for direction, other, rate in returns:
                total += direction.reshape(-1, *[1] * (counts.ndim - 1)) * (rate * counts[other])
            return total

        return [change(counts) for counts in people]
