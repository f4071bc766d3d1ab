"""Scenarios for a researcher's own model: its interventions, switched on at a date."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from hivjax.measures import measured
from hivjax.models import impact
from hivjax.models.blocks import per_draw
from hivjax.models.compartmental.equations import ON_ART, Equations, State
from hivjax.models.policy import Headline, Quantity, Scenario, Series
from hivjax.models.stepping import Moment, nodes_of, records_at
from hivjax.priors.parameter import Parameter, Values
from hivjax.surveillance import groups_within

_QUANTITIES = {
    "prevalence": Quantity("Prevalence, ages 15-49", panel="Prevalence, ages 15-49"),
    "incidence": Quantity("Incidence per person-year, ages 15-49", panel="Incidence per person-year, ages 15-49"),
    "annual_incidence": Quantity("Incidence over the past year, ages 15-49"),
    "infections": Quantity("New infections in the past year", "people"),
    "deaths": Quantity("HIV deaths in the past year", "people", "HIV deaths a year"),
    ON_ART: Quantity("People on ART", "people", "People on ART"),
    **impact.QUANTITIES,
}
_START_YEAR, _HORIZON = 2020, 20


class Interventions:
    impact = staticmethod(impact.paired)

    def __init__(
        self,
        equations: Equations,
        interventions: Mapping[str, Parameter],
        has_art: bool,
        unread: Sequence[str] = (),
    ) -> None:
        # Twice the fit's steps, since a policy may raise rates beyond those whose solver error the fit measured.
        self._equations = equations._replace(steps_per_year=2 * equations.steps_per_year)
        self._interventions = interventions
        self._idle = {key: f"the model's equations never use it. Use p['{key}'] in vector_field" for key in unread}
        earliest = equations.first_date + 1
        timing = impact.timing(max(_START_YEAR, math.ceil(earliest)), _HORIZON, earliest)
        self.options = {**interventions, **timing, "adults": impact.ADULTS}
        self.quantities = {name: each for name, each in _QUANTITIES.items() if has_art or name != ON_ART}

    def scenario(self, name: str, chosen: Mapping[str, Any]) -> Scenario:
        """Interventions that are not named stay at 0."""
        chosen = impact.or_example(name, chosen, {key: each.default for key, each in self._interventions.items()})
        c = {key: float(chosen.get(key, option.default)) for key, option in self.options.items()}
        named = [key for key in self._interventions if key in chosen]
        start, changes = c["start_year"], ", ".join(f"{key} = {c[key]:g}" for key in named) or "nothing changes"
        years = range(math.ceil(self._equations.first_date + 1 - start), impact.years_ahead(start, c["horizon"]) + 1)
        return Scenario(
            name,
            f"from {start:g}, {changes}. Counts are for {c['adults']:,.0f} adults in {start:g}",
            tuple(start + year for year in years),
            start,
            {"adults": c["adults"], **{key: c[key] * (key in named) for key in self._interventions}},
            idle=self._idle,
        )

    def counterfactual(self, scenario: Scenario) -> Scenario:
        return scenario._replace(settings={**scenario.settings, **dict.fromkeys(self._interventions, 0.0)})

    def simulate(self, values: Values, scenario: Scenario) -> Series:
        course = per_draw(lambda inputs: self._course(inputs[0], inputs[1], scenario))
        return course((dict(values), dict(scenario.settings)))

    def _course(self, fitted: Values, settings: Values, scenario: Scenario) -> Series:
        equations, dates = self._equations, [scenario.years[0] - 1, *scenario.years]
        grid = equations.grid(dates)
        first_step = nodes_of(grid, [scenario.start])[0]
        aged_15_49 = np.array(groups_within(equations.groups, "both", 15, 49))[:, None]
        adults = np.array([[age_min >= 15] for _, age_min, _ in equations.groups])

        def in_force(now: Moment) -> Values:
            return {**fitted, **{key: (now.step >= first_step) * settings[key] for key in self._interventions}}

        def flows(counts: Mapping[str, Array]) -> dict[str, Array]:
            return {name: counts[name] for name in ("infections", "deaths", "susceptible")}

        def change(now: Moment, state: tuple[State, Series]) -> tuple[State, Series]:
            people, p = state[0], in_force(now)
            return equations.change(now.date, people, p), flows(equations.counted(now.date, people, p))

        def record(now: Moment, state: tuple[State, Series]) -> tuple[Series, Series]:
            return equations.counted(now.date, state[0], in_force(now)), state[1]

        none_yet = dict.fromkeys(("infections", "deaths", "susceptible"), 0 * adults * settings["adults"])
        counts, so_far = records_at(
            change,
            (
                equations.at_the_start({**fitted, **dict.fromkeys(self._interventions, 0 * settings["adults"])}),
                none_yet,
            ),
            grid,
            dates,
            record,
        )
        counts = {name: x[1:] for name, x in counts.items()}  # by year, group and draw
        past_year = {name: jnp.diff(x, axis=0) for name, x in so_far.items()}  # `susceptible` is person-years
        everyone = counts["susceptible"] + counts["infected"]
        scale = settings["adults"] / (adults * everyone[scenario.years.index(scenario.start)]).sum(axis=0)

        now, then = ({name: (aged_15_49 * x).sum(axis=1) for name, x in each.items()} for each in (counts, past_year))
        incidence = measured(
            "incidence_past_year", acquired_past_year=then["infections"], years_at_risk=then["susceptible"]
        )
        people = {"infections": past_year["infections"], "deaths": past_year["deaths"], ON_ART: counts.get(ON_ART)}
        return {
            **{name: measured(name, **now) for name in ("prevalence", "incidence")},
            **dict.fromkeys(("incidence_past_year", "annual_incidence"), incidence),
            **{name: scale * x.sum(axis=1) for name, x in people.items() if x is not None},
        }

    def headlines(self, scenario: Scenario) -> list[Headline]:
        at_end = [Headline(name, scenario.years[-1]) for name in ("prevalence", "incidence")]
        return impact.headlines(scenario) + at_end if self._interventions else at_end
