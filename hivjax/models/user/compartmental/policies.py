"""Scenarios for a researcher's own model: its interventions, switched on at a date."""

import math
from collections.abc import Collection, Mapping, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from hivjax import measures, wording
from hivjax.models.user.compartmental.catalogue import ALL_AGES
from hivjax.models.user.compartmental.equations import ON_ART, Equations, Policy, Tally
from hivjax.models.user.compartmental.people import GROUP
from hivjax.models.user.strata.axes import AGE
from hivjax.policy import impact
from hivjax.policy.policies import Census, Meaning, Policies
from hivjax.policy.scenario import Headline, Lever, Quantity, Scenario, Series, usual
from hivjax.priors.parameter import Values
from hivjax.surveillance import SEXES, Group, add_up_to

_OF_THE_UNINFECTED = ("prevalence", "incidence", "annual_incidence", "incidence_past_year")
_OUTPUTS = {
    **usual("prevalence", "incidence", "annual_incidence", "infections"),
    "deaths": Quantity("HIV deaths in the past year", "people", "HIV deaths a year"),
    **usual("on_art", "qalys"),
    "incidence_past_year": impact.QUANTITIES["incidence_past_year"],
}
_EVENTS = ("infections", "deaths", "qalys")  # whose totals for the past year keep their names
_USUAL = (*_EVENTS, "susceptible", "infected", ON_ART, "pregnant", "pregnant_infected")
_EVERYONE: Group = ("both", *ALL_AGES)
_START_YEAR, _HORIZON = 2020, 20
_NOBODY = 1e-100  # keeps 0/0 out of a ratio, in the years before there is anyone to count


class _Term(NamedTuple):
    count: str
    who: Group
    is_of_past_year: bool  # or else at the date


class Interventions(Policies):
    by_year = True

    def __init__(
        self,
        equations: Equations,
        priced: Sequence[str],
        shown: Collection[str],
        census: Census | None,
        unread: Sequence[str],
    ) -> None:
        """Make the policies of a model whose `priced` counts are summed over each year. Those `shown` are drawn."""
        # Twice the fit's steps, since a policy may raise rates beyond those whose solver error the fit measured.
        self.equations = equations._replace(refinement=2 * equations.refinement)
        self._idle = {key: f"the model's equations never use it. Use p['{key}'] in them" for key in unread}
        own, catalogue = equations.own, equations.catalogue
        self.levers = {key: Lever(x.meaning, 0.0, x.lowest, x.highest) for key, x in own.interventions.items()}
        self.example = {key: x.default for key, x in own.interventions.items()}
        self.earliest, self.census = own.first_date + 1, census
        self.timing = impact.timing(max(_START_YEAR, math.ceil(self.earliest)), _HORIZON, self.earliest)
        self.dimensions = {dim: axis.labels for dim, axis in catalogue.dimensions.items()}

        sexes = [sex for sex in SEXES if any(group[0] == sex for group in own.groups)]
        has_15_49 = add_up_to(own.groups, sexes[0] if len(sexes) == 1 else "both", 15, 49)
        self._usual_people: Group = ("both", 15, 49) if has_15_49 else _EVERYONE
        self.priced = {name: name if name in _EVENTS else f"{name}_past_year" for name in priced}
        self.outputs = self._usual_outputs(priced) | self._own_outputs(priced, shown)
        self._has_everyone = "susceptible" in priced  # or else there are no adults by which to scale its counts
        in_people = [name for name in (ON_ART, *catalogue.outputs) if name in self.outputs and name in catalogue.counts]
        self.per_adult = [*self.priced.values(), *in_people] if self._has_everyone else []

    def _usual_outputs(self, counts: Sequence[str]) -> dict[str, Quantity]:
        needs = {name: ("susceptible", "infections") for name in _OF_THE_UNINFECTED} | {"prevalence": ("susceptible",)}
        found = {name: x for name, x in _OUTPUTS.items() if set(needs.get(name, [name])) <= set(counts)}
        if self._usual_people != _EVERYONE:
            return found
        return {
            name: Quantity(*(words and words.replace("ages 15-49", "all the model's ages") for words in x))  # pyright: ignore
            for name, x in found.items()
        }

    def _own_outputs(self, counts: Sequence[str], shown: Collection[str]) -> dict[str, Quantity]:
        catalogue, found = self.equations.catalogue, {}
        for name in (*counts, *catalogue.outputs):
            words = wording.capitalised(name.replace("_", " "))
            if name in catalogue.ratios:
                found[name] = Quantity(
                    words, "proportion" if measures.is_share(catalogue.ratios[name]) else "number", words
                )
            elif name in catalogue.outputs:
                words += " in the past year" if catalogue.counts[name].is_over_a_year else ""
                found[name] = Quantity(words, "people", words)
            elif name not in _USUAL:
                panel = f"{words}, over a year" if name in shown else None
                found[self.priced[name]] = Quantity(f"{words}, summed over the past year", "people", panel)
        return found

    def meaning(self, chosen: Mapping[str, Any], keys: Mapping[str, Any]) -> Meaning:
        return super().meaning(chosen, keys)._replace(idle=self._idle)

    def course(self, p: Values, settings: Values, scenario: Scenario) -> Series:
        catalogue, sizes = self.equations.catalogue, [len(self.dimensions[dim]) for dim in scenario.by]
        parts = [dict(zip(scenario.by, ([i] for i in places), strict=True)) for places in np.ndindex(*sizes)]
        formulas = self._formulas(_EVERYONE if {AGE, GROUP} & set(scenario.by) else self._usual_people)
        tallies, first_of = list[Tally](), dict[_Term, int]()
        for term in dict.fromkeys(term for formula in formulas.values() for side in formula for term in side):
            weights = [catalogue.weights(term.count, term.who, part) for part in parts]
            if weights[0] is not None:  # or else the count is not by those dimensions
                first_of[term] = len(tallies)
                tallies += [Tally(each or {}, term.is_of_past_year) for each in weights]
        if self._has_everyone:
            tallies += [
                Tally(catalogue.weights(x, ("both", 15, None)) or {}, False) for x in ("susceptible", "infected")
            ]

        dates = [scenario.years[0] - 1, *scenario.years]
        table = self.equations.tallied(p, dates, tallies, Policy(settings, scenario.start))
        adults = table[dates.index(scenario.start), -2:].sum(axis=0) if self._has_everyone else 1.0

        def series(term: _Term) -> Array:
            found = table[:, first_of[term] : first_of[term] + len(parts)].swapaxes(0, 1)  # by part, date and draw
            return (jnp.diff(found, axis=1) if term.is_of_past_year else found[:, 1:]).reshape(
                *sizes, len(dates) - 1, -1
            )

        return {
            name: sum(map(series, above)) / (sum(map(series, below)) + _NOBODY if below else adults)
            for name, (above, below) in formulas.items()
            if all(term in first_of for term in (*above, *below))
        }  # pyright: ignore[reportReturnType]

    def _formulas(self, usual_people: Group) -> dict[str, tuple[list[_Term], list[_Term]]]:
        """The terms above and below the line in each output. One with none below it is a number of people or events."""
        catalogue = self.equations.catalogue
        found = {key: ([_Term(name, _EVERYONE, True)], list[_Term]()) for name, key in self.priced.items()}
        for name in self.outputs.keys() & {"prevalence", "incidence"}:
            _, *sides = measures.formula(name, self.priced)
            above, below = ([_Term(count, usual_people, False) for count in side] for side in sides)
            found[name] = above, below
        for name in self.outputs.keys() & {"annual_incidence", "incidence_past_year"}:
            found[name] = [_Term("infections", usual_people, True)], [_Term("susceptible", usual_people, True)]
        for name in self.outputs.keys() & {ON_ART, *catalogue.outputs}:
            _, *sides = measures.formula(catalogue.ratios.get(name, name))
            above, below = ([_Term(x, _EVERYONE, catalogue.counts[x].is_over_a_year) for x in side] for side in sides)
            found[name] = above, below
        return dict(sorted(found.items()))

    def own_headlines(self, scenario: Scenario) -> list[Headline]:
        names = [name for name in ("prevalence", "incidence") if name in self.outputs]
        names = names or [name for name, x in self.outputs.items() if x.panel] or list(self.outputs)
        at_end = [Headline(name, scenario.years[-1]) for name in names]
        given = impact.given_by(self.outputs) if self.levers else ()
        return [headline for headline in impact.headlines(scenario) if headline.quantity in given] + at_end
