"""Scenarios for a researcher's own model: its interventions, switched on at a date."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np

from hivjax import wording
from hivjax.measures import measured
from hivjax.models.user.compartmental.equations import ON_ART, Equations
from hivjax.models.user.compartmental.model import State
from hivjax.policy import impact
from hivjax.policy.policies import Census, Meaning, Policies
from hivjax.policy.scenario import Headline, Lever, Quantity, Scenario, Series, usual
from hivjax.priors.parameter import Values
from hivjax.solving.stepping import Moment, records_at
from hivjax.surveillance import groups_within

_OUTPUTS = {
    **usual("prevalence", "incidence", "annual_incidence", "infections"),
    "deaths": Quantity("HIV deaths in the past year", "people", "HIV deaths a year"),
    **usual("on_art", "qalys"),
}
_EVENTS = ("infections", "deaths", "qalys")  # whose totals for the past year keep their names
_USUAL = (*_EVENTS, "susceptible", "infected", ON_ART, "pregnant", "pregnant_infected")
_START_YEAR, _HORIZON = 2020, 20


class Interventions(Policies):
    by_year = True

    def __init__(
        self, equations: Equations, counts: Sequence[str], census: Census | None, unread: Sequence[str]
    ) -> None:
        # Twice the fit's steps, since a policy may raise rates beyond those whose solver error the fit measured.
        self.equations = equations._replace(steps_per_year=2 * equations.steps_per_year)
        self._idle = {key: f"the model's equations never use it. Use p['{key}'] in vector_field" for key in unread}
        own = equations.own
        self.levers = {key: Lever(x.meaning, 0.0, x.lowest, x.highest) for key, x in own.interventions.items()}
        self.example = {key: x.default for key, x in own.interventions.items()}
        self.earliest, self.census = own.first_date + 1, census
        self.timing = impact.timing(max(_START_YEAR, math.ceil(self.earliest)), _HORIZON, self.earliest)

        self.priced = {name: name if name in _EVENTS else f"{name}_past_year" for name in counts}
        further = {name: wording.capitalised(name.replace("_", " ")) for name in counts if name not in _USUAL}
        self.outputs = {name: x for name, x in _OUTPUTS.items() if name in counts or name not in (ON_ART, "qalys")} | {
            self.priced[name]: Quantity(f"{words}, summed over the past year", "people", f"{words}, over a year")
            for name, words in further.items()
        }
        self.per_adult = [*self.priced.values(), ON_ART] if ON_ART in counts else list(self.priced.values())

    def meaning(self, chosen: Mapping[str, Any], keys: Mapping[str, Any]) -> Meaning:
        return super().meaning(chosen, keys)._replace(idle=self._idle)

    def course(self, p: Values, settings: Values, scenario: Scenario) -> Series:
        equations, dates = self.equations, [scenario.years[0] - 1, *scenario.years]
        grid = equations.grid(dates)
        levels = self.in_force(settings, grid, scenario.start)
        aged_15_49 = np.array(groups_within(equations.own.groups, "both", 15, 49))[:, None]
        adults = np.array([[age_min >= 15] for _, age_min, _ in equations.own.groups])

        def change(now: Moment, state: tuple[State, Series]) -> tuple[State, Series]:
            people, in_force = state[0], {**p, **levels(now)}
            return equations.change(now.date, people, in_force), equations.counted(now.date, people, in_force)

        def record(now: Moment, state: tuple[State, Series]) -> tuple[Series, Series]:
            return equations.counted(now.date, state[0], {**p, **levels(now)}), state[1]

        zero = jnp.zeros(next(iter(p.values())).shape[-1])
        at_first = equations.at_the_start({**p, **dict.fromkeys(self.levers, zero)})
        counts, so_far = records_at(change, (at_first, dict.fromkeys(self.priced, adults * zero)), grid, dates, record)
        counts = {name: x[1:] for name, x in counts.items()}  # by year, group and draw
        past_year = {name: jnp.diff(x, axis=0) for name, x in so_far.items()}  # person-years, for a count of people
        everyone = counts["susceptible"] + counts["infected"]
        at_start = (adults * everyone[scenario.years.index(scenario.start)]).sum(axis=0)

        now, then = ({name: (aged_15_49 * x).sum(axis=1) for name, x in each.items()} for each in (counts, past_year))
        incidence = measured(
            "incidence_past_year", acquired_past_year=then["infections"], years_at_risk=then["susceptible"]
        )
        people = {self.priced[name]: x for name, x in past_year.items()} | {ON_ART: counts.get(ON_ART)}
        return {
            **{name: measured(name, **now) for name in ("prevalence", "incidence")},
            **dict.fromkeys(("incidence_past_year", "annual_incidence"), incidence),
            **{name: x.sum(axis=1) / at_start for name, x in people.items() if x is not None},
        }

    def own_headlines(self, scenario: Scenario) -> list[Headline]:
        at_end = [Headline(name, scenario.years[-1]) for name in ("prevalence", "incidence")]
        return impact.headlines(scenario) + at_end if self.levers else at_end
