"""Scenarios for a researcher's own model: its interventions, switched on at a date."""

import itertools
import math
from collections.abc import Collection, Mapping, Sequence
from typing import Any

import jax.numpy as jnp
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
        catalogue, by = self.equations.catalogue, scenario.by
        usual_people = _EVERYONE if AGE in by or GROUP in by else self._usual_people
        parts = list(itertools.product(*([[i] for i in range(len(self.dimensions[dim]))] for dim in by)))
        tallies: list[Tally] = []
        places: dict[tuple[str, Group, bool], slice] = {}

        def ask(name: str, who: Group, is_past_year: bool) -> None:
            weights = [catalogue.weights(name, who, dict(zip(by, part, strict=True))) for part in parts]
            if weights[0] is not None and (name, who, is_past_year) not in places:
                places[name, who, is_past_year] = slice(len(tallies), len(tallies) + len(parts))
                tallies.extend(Tally(x or {}, is_past_year) for x in weights)

        # Each output, with the counts above and below its line, whom they are of, and whether of the past year.
        outputs = {key: ((name,), (), _EVERYONE, True) for name, key in self.priced.items()}
        outputs |= {
            name: (*measures.formula(name, self.priced)[1:], usual_people, False)
            for name in ("prevalence", "incidence")
        }
        outputs |= dict.fromkeys(_OF_THE_UNINFECTED[2:], (("infections",), ("susceptible",), usual_people, True))
        for name in (ON_ART, *catalogue.outputs):
            outputs[name] = (*measures.formula(catalogue.ratios.get(name, name))[1:], _EVERYONE, None)
        keys = {
            output: [
                [(x, who, catalogue.counts[x].is_over_a_year if past is None else past) for x in side] for side in sides
            ]
            for output, (*sides, who, past) in outputs.items()
            if output in self.outputs or output in self.priced.values()
        }
        for key in (key for sides in keys.values() for side in sides for key in side):
            ask(*key)
        adults = [catalogue.weights(x, ("both", 15, None)) for x in ("susceptible", "infected") if self._has_everyone]
        tallies += [Tally(x or {}, False) for x in adults]

        dates = [scenario.years[0] - 1, *scenario.years]
        table = self.equations.tallied(p, dates, tallies, Policy(settings, scenario.start))
        at_start = table[dates.index(scenario.start), -2:].sum(axis=0)

        def summed(side: Sequence[tuple[str, Group, bool]]) -> Array:
            each = (jnp.diff(table[:, places[x]], axis=0) if x[2] else table[1:, places[x]] for x in side)
            return jnp.moveaxis(sum(each), 1, 0).reshape(*(len(self.dimensions[x]) for x in by), len(dates) - 1, -1)  # pyright: ignore

        return {
            name: summed(above) / (summed(below) + _NOBODY if below else at_start if self._has_everyone else 1.0)
            for name, (above, below) in keys.items()
            if all(key in places for key in (*above, *below))
        }

    def own_headlines(self, scenario: Scenario) -> list[Headline]:
        names = [name for name in ("prevalence", "incidence") if name in self.outputs]
        names = names or [name for name, x in self.outputs.items() if x.panel] or list(self.outputs)
        at_end = [Headline(name, scenario.years[-1]) for name in names]
        given = impact.given_by(self.outputs) if self.levers else ()
        return [headline for headline in impact.headlines(scenario) if headline.quantity in given] + at_end
