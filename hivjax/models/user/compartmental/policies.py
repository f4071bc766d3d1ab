"""Scenarios for a researcher's own model: its interventions, switched on at a date."""

import math
from collections.abc import Collection, Mapping, Sequence
from typing import Any, Literal, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from hivjax import measures, wording
from hivjax.models.user.compartmental.catalogue import ALL_AGES, Weights
from hivjax.models.user.compartmental.equations import ON_ART, Equations, Policy, Tally
from hivjax.models.user.compartmental.people import GROUP
from hivjax.models.user.strata.axes import AGE
from hivjax.policy import impact
from hivjax.policy.policies import Census, Meaning, Policies
from hivjax.policy.scenario import Headline, Lever, Quantity, Scenario, Series, terms_of, usual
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
_ADULTS: Group = ("both", 15, None)
_USUAL_AGES, _ALL_ITS_AGES = ", ages 15-49", ", all the model's ages"
_START_YEAR, _HORIZON = 2020, 20


class _Term(NamedTuple):
    name: str  # of a count
    who: Group
    when: Literal["at the date", "over the past year", "in the middle of the past year"] = "at the date"


_Formula = tuple[list[_Term], list[_Term]]  # what is above and below the line. A number of people has nothing below it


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
        self.may_be_blank = list(catalogue.ratios)
        self._scaled_by = self._whom_to_scale_by(priced)
        in_people = [name for name in (ON_ART, *catalogue.outputs) if name in self.outputs and name in catalogue.counts]
        self.per_adult = [*self.priced.values(), *in_people] if self._scaled_by else []

    def _whom_to_scale_by(self, counts: Sequence[str]) -> Group | None:
        """The people whom a scenario's `adults` stands for; or None if the counts stay as the model gives them."""
        if "susceptible" not in counts:
            return None
        adults = [self.equations.catalogue.weights(name, _ADULTS) for name in ("susceptible", "infected")]
        if all(each and any(x.any() for x in each.values()) for each in adults):
            return _ADULTS
        return None if self.census else _EVERYONE

    def _usual_outputs(self, counts: Sequence[str]) -> dict[str, Quantity]:
        needs = {name: ("susceptible", "infections") for name in _OF_THE_UNINFECTED} | {"prevalence": ("susceptible",)}
        found = {name: x for name, x in _OUTPUTS.items() if set(needs.get(name, [name])) <= set(counts)}
        if "prevalence" not in found:
            found = {"plhiv": Quantity("People with HIV", "people", "People with HIV"), **found}
        if "infections" in found and "incidence" not in found:
            found["infections"] = found["infections"]._replace(panel="New infections a year")
        return _reworded(found, _USUAL_AGES, _ALL_ITS_AGES) if self._usual_people == _EVERYONE else found

    def _own_outputs(self, counts: Sequence[str], shown: Collection[str]) -> dict[str, Quantity]:
        catalogue, found = self.equations.catalogue, {}
        for name in (*counts, *catalogue.outputs):
            words = wording.capitalised(name.replace("_", " "))
            if name in catalogue.ratios:
                parts = measures.needs(catalogue.ratios[name], catalogue.counts)
                words += " in the past year" if any(catalogue.counts[x].is_over_a_year for x in parts) else ""
                found[name] = Quantity(words, measures.unit(catalogue.ratios[name]), words)
            elif name in catalogue.outputs:
                words += " in the past year" if catalogue.counts[name].is_over_a_year else ""
                found[name] = Quantity(words, "people", words)
            elif name not in _USUAL:
                panel = f"{words}, over a year" if name in shown else None
                found[self.priced[name]] = Quantity(f"{words}, summed over the past year", "people", panel)
        return found

    def meaning(self, chosen: Mapping[str, Any], keys: Mapping[str, Any]) -> Meaning:
        found = super().meaning(chosen, keys)._replace(idle=self._idle)
        if self._scaled_by == _EVERYONE:
            return found._replace(description=f"{found.description}. All the model's people are counted as adults")
        return found

    def outputs_by(self, by: Sequence[str]) -> dict[str, Quantity]:
        formulas, part = self._formulas(by), {dim: [0] for dim in by}
        found = {
            name: quantity
            for name, quantity in self.outputs.items()
            if all(self._weights(term, part) is not None for side in formulas[name] for term in side)
        }
        return _reworded(_reworded(found, _USUAL_AGES, ""), _ALL_ITS_AGES, "") if _is_by_age(by) else found

    def course(self, p: Values, settings: Values, scenario: Scenario) -> Series:
        formulas, sizes = self._formulas(scenario.by), [len(self.dimensions[dim]) for dim in scenario.by]
        parts = [dict(zip(scenario.by, ([i] for i in places), strict=True)) for places in np.ndindex(*sizes)]
        if scenario.by:
            formulas = {name: formulas[name] for name in self.outputs_by(scenario.by)}
        tallies, first_of = list[Tally](), dict[_Term, int]()
        for term in dict.fromkeys(term for formula in formulas.values() for side in formula for term in side):
            weights = [self._weights(term, part) for part in parts]
            if weights[0] is not None:  # or else the count does not tell those people apart
                first_of[term] = len(tallies)
                tallies += [Tally(each or {}, term.when == "over the past year") for each in weights]
        if who := self._scaled_by:
            tallies += [Tally(self._weights(_Term(x, who), {}) or {}, False) for x in ("susceptible", "infected")]

        ends = [scenario.years[0] - 1, *scenario.years]
        has_middles = any(term.when == "in the middle of the past year" for term in first_of)
        dates = [*ends, *(year - 0.5 for year in scenario.years if has_middles)]
        table = self.equations.tallied(p, dates, tallies, Policy(settings, scenario.start))
        adults = table[ends.index(scenario.start), -2:].sum(axis=0) if self._scaled_by else 1.0

        def series(term: _Term) -> Array:
            found = table[:, first_of[term] : first_of[term] + len(parts)].swapaxes(0, 1)  # by part, date and draw
            if term.when == "over the past year":
                found = jnp.diff(found[:, : len(ends)], axis=1)
            else:
                found = found[:, 1 : len(ends)] if term.when == "at the date" else found[:, len(ends) :]
            return found.reshape(*sizes, len(scenario.years), -1)

        def sides(name: str) -> list[Array]:
            return [sum(map(series, side), jnp.zeros(())) for side in formulas[name]]

        def output(name: str) -> Array:
            above, below = sides(name)
            if not formulas[name][1]:
                return above / adults
            is_empty, blank = below == 0, jnp.nan if scenario.by or name in self.may_be_blank else 0.0
            return jnp.where(is_empty, blank, above / jnp.where(is_empty, 1.0, below))

        found = {name: output(name) for name, (above, below) in formulas.items() if {*above, *below} <= first_of.keys()}
        for name in [name for name in found if scenario.is_part and formulas[name][1]]:
            found |= {term: x / adults for term, x in zip(terms_of(name), sides(name), strict=True)}
        return found

    def _weights(self, term: _Term, part: Mapping[str, Sequence[int]]) -> Weights | None:
        """The cells of a term in one part of a split. A total is not split by a dimension along which it selects."""
        catalogue = self.equations.catalogue
        if any(dim in cells.axes for cells in catalogue.counts[term.name].cells.values() for dim in part):
            return None
        return catalogue.weights(term.name, term.who, part)

    def _formulas(self, by: Sequence[str]) -> dict[str, _Formula]:
        catalogue, who = self.equations.catalogue, _EVERYONE if _is_by_age(by) else self._usual_people
        found = {key: ([_Term(x, _EVERYONE, "over the past year")], list[_Term]()) for x, key in self.priced.items()}
        for name in self.outputs.keys() & {"prevalence", "incidence"}:
            _, *sides = measures.formula(name, self.priced)
            above, below = ([_Term(count, who) for count in side] for side in sides)
            found[name] = above, below
        for name in self.outputs.keys() & {"annual_incidence", "incidence_past_year"}:
            above, below = ([_Term(count, who, "over the past year")] for count in ("infections", "susceptible"))
            found[name] = above, below
        for name in self.outputs.keys() & {ON_ART, "plhiv", *catalogue.outputs}:
            _, *sides = measures.formula(catalogue.ratios.get(name, name))
            yearly = [x for side in sides for x in side if catalogue.counts[x].is_over_a_year]
            # As in the likelihood, a year's events are set against the people in the middle of that year.
            otherwise = "in the middle of the past year" if yearly else "at the date"
            above, below = (
                [_Term(x, _EVERYONE, "over the past year" if x in yearly else otherwise) for x in side]
                for side in sides
            )
            found[name] = above, below
        return dict(sorted(found.items()))

    def own_headlines(self, scenario: Scenario) -> list[Headline]:
        names = [name for name in ("prevalence", "incidence") if name in self.outputs]
        names = names or [name for name, x in self.outputs.items() if x.panel] or list(self.outputs)
        at_end = [Headline(name, scenario.years[-1]) for name in names]
        given = impact.given_by(self.outputs) if self.levers else ()
        return [headline for headline in impact.headlines(scenario) if headline.quantity in given] + at_end


def _is_by_age(by: Sequence[str]) -> bool:
    return AGE in by or GROUP in by


def _reworded(quantities: Mapping[str, Quantity], old: str, new: str) -> dict[str, Quantity]:
    return {
        name: x._replace(meaning=x.meaning.replace(old, new), panel=x.panel and x.panel.replace(old, new))
        for name, x in quantities.items()
    }
