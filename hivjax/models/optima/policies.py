"""Scenarios for `hivjax project`: more or less of each service, from a date. Budgets are in analyses/budget."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from hivjax.measures import measured
from hivjax.models import impact
from hivjax.models.blocks import per_draw
from hivjax.models.optima.counts import COUNTS, members
from hivjax.models.optima.dynamics import Events
from hivjax.models.optima.epidemic import Epidemic, Parameters, Totals
from hivjax.models.optima.people import Conditions, People, mixed
from hivjax.models.optima.tables import PARTNERSHIPS, STAGES, Tables
from hivjax.models.policy import Choice, Headline, Quantity, Scenario, Series
from hivjax.models.stepping import Moment, nodes_of
from hivjax.priors.parameter import Parameter, Values
from hivjax.surveillance import Stratum

_LEVERS = {  # each default changes nothing
    "testing": Parameter("multiplies the rates of testing", 1.0, 0, 4),
    "treatment": Parameter("multiplies the rates of starting either line of ART", 1.0, 0, 4),
    **{
        f"condoms_{kind}": Parameter(f"share of unprotected {kind} acts that gain a condom", 0.0, 0, 1)
        for kind in PARTNERSHIPS
    },
    "circumcision": Parameter("share of uncircumcised men who are circumcised", 0.0, 0, 1),
    "pmtct": Parameter("share of the mothers without PMTCT who gain it", 0.0, 0, 1),
    "safe_injection": Parameter("share of shared injections that are no longer shared", 0.0, 0, 1),
}
_DEFAULT_POLICY = {"testing": 2.0, "treatment": 2.0}  # an example: the paper has no scenarios
_QUANTITIES = {
    "prevalence": Quantity("Prevalence, ages 15-49", panel="Prevalence, ages 15-49"),
    "annual_incidence": Quantity("Incidence, ages 15-49", panel="Incidence, ages 15-49"),
    "on_art": Quantity("People on ART", "people", "People on ART"),
    "infections": Quantity("Infections in the past year", "people"),
    "deaths": Quantity("HIV deaths in the past year", "people"),
    "qalys": Quantity("QALYs lived in the past year", "people"),
    **impact.QUANTITIES,
    "incidence_reduction": Quantity("Reduction in incidence", panel="Reduction in incidence"),
    "qalys_gained": Quantity("QALYs gained since the start", "people"),
}


class ServicePolicies:
    def __init__(self, epidemic: Epidemic) -> None:
        self._epidemic, self.quantities = epidemic, _QUANTITIES
        tables = epidemic.tables
        last_input = max(dates[-1] for series in tables.series.values() for dates, _ in series)
        self.options: Mapping[str, Parameter | Choice] = {
            **impact.timing(last_input // 1 + 1, 10, earliest=tables.start + 1),
            **_LEVERS,
        }

    def scenario(self, name: str, chosen: Mapping[str, Any]) -> Scenario:
        chosen = impact.or_example(name, chosen, _DEFAULT_POLICY)
        start, horizon = (float(chosen.get(key, self.options[key].default)) for key in ("start_year", "horizon"))
        levers = {key: chosen[key] for key in _LEVERS if key in chosen}
        changes = (f"{key} × {x:g}" if _LEVERS[key].default else f"{key} {x:.0%}" for key, x in levers.items())
        before = min(int(start - self._epidemic.tables.start) - 1, 10)
        dates = tuple(start + year for year in range(-before, impact.years_ahead(start, horizon) + 1))
        settings = {key: levers.get(key, lever.default) for key, lever in _LEVERS.items()}
        description = f"from {start:g}, {', '.join(changes) or 'nothing changes'}"
        idle = _idle(self._epidemic.tables, start)
        return Scenario(name, description, dates, start, settings, idle=idle)

    def counterfactual(self, scenario: Scenario) -> Scenario:
        return scenario._replace(settings={key: lever.default for key, lever in _LEVERS.items()})

    def simulate(self, values: Values, scenario: Scenario) -> Series:
        epidemic, tables = self._epidemic, self._epidemic.tables
        dates = [scenario.years[0] - 1, *scenario.years]
        grid = epidemic.grid([tables.start, *dates], refinement=4)  # for rates up to four times as high
        first_step = nodes_of(grid, [scenario.start])[0]
        adults = members(tables, Stratum("both", 15, 49, 0.0))[None]
        is_male = np.array([[population.sex == "male"] for population in tables.populations])

        def of_adults(name: str, people: People, events: Events) -> Array:
            return mixed(adults, COUNTS[name](people, events))[0]

        def record(people: People, events: Events, totals: Totals, acquired: Array, at_risk: Array) -> tuple:
            counts = {name: of_adults(name, people, events) for name in ("susceptible", "infected", "acquired")}
            levels = {
                "prevalence": measured("prevalence", **counts),
                "annual_incidence": measured("incidence", **counts),  # at that date's rate, as the paper has it
                "on_art": COUNTS["on_art"](people, events).sum(axis=0),
            }
            return levels, totals._asdict(), {"acquired_past_year": acquired, "years_at_risk": at_risk}

        def block(inputs: tuple[Parameters, Parameters]) -> Series:
            p, settings = inputs

            def intervention(moment: Moment, people: People, now: Conditions) -> Conditions:
                begun = moment.step >= first_step
                levers = {key: jnp.where(begun, settings[key], lever.default) for key, lever in _LEVERS.items()}
                return _with_levers(now, levers, is_male)

            tallies, nodes = [partial(of_adults, name) for name in ("acquired", "susceptible")], nodes_of(grid, dates)
            levels, *sums = epidemic.run(p, epidemic.at_the_start(p), grid, record, intervention, tallies)[2]
            totals, of_15_49 = ({name: jnp.diff(x[nodes], axis=0) for name, x in each.items()} for each in sums)
            incidence = {"incidence_past_year": measured("incidence_past_year", **of_15_49)}
            return {name: x[nodes[1:]] for name, x in levels.items()} | totals | incidence

        return per_draw(block)((dict(values), dict(scenario.settings)))

    def impact(self, policy: Series, counterfactual: Series, scenario: Scenario) -> Series:
        gained = (policy["qalys"] - counterfactual["qalys"]).cumsum(axis=-1)  # the two are alike before the start
        return impact.paired(policy, counterfactual, scenario) | {"qalys_gained": gained}

    def headlines(self, scenario: Scenario) -> Sequence[Headline]:
        names = ("infections_averted", "share_of_infections_averted", "deaths_averted", "qalys_gained")
        return [Headline(name, scenario.years[-1]) for name in names]


def _idle(tables: Tables, start: float) -> dict[str, str]:
    """The levers that have nothing to act on in these populations, from `start` on."""

    def has(*quantities: str, gap: bool = False) -> bool:
        """Whether any is ever above zero; or, for a `gap`, below one."""
        series = [each for quantity in quantities for each in tables.series[quantity]]
        later = [np.interp(np.maximum(dates, start), dates, values) for dates, values in series]
        return any((values < 1 if gap else values > 0).any() for values in later)

    needs = {
        "testing": ("no testing", has("test_rate", "test_rate_aids")),
        "treatment": ("no starts of ART", has("second_line_rate", *(f"art_rate_{stage}" for stage in STAGES))),
        "circumcision": ("no population of men", any(each.sex == "male" for each in tables.populations)),
        "pmtct": ("no births without PMTCT", has("birth_rate") and has("pmtct", gap=True)),
        "safe_injection": (
            "no shared injections",
            tables.links["injecting"].any() and has("injections") and has("sharing"),
        ),
    }
    for kind in PARTNERSHIPS:
        exist = tables.links[kind].any() and has(f"acts_{kind}") and has(f"condom_{kind}", gap=True)
        needs[f"condoms_{kind}"] = f"no unprotected {kind} acts", exist
    return {key: f"the study's tables have {what}. Remove it" for key, (what, found) in needs.items() if not found}


def _with_levers(now: Conditions, levers: Parameters, is_male: np.ndarray) -> Conditions:
    scaled = {
        **dict.fromkeys(("test_rate", "test_rate_aids"), levers["testing"]),
        **dict.fromkeys(("second_line_rate", *(f"art_rate_{stage}" for stage in STAGES)), levers["treatment"]),
        "sharing": 1 - levers["safe_injection"],
    }
    gaps_closed = {
        **{f"condom_{kind}": levers[f"condoms_{kind}"] for kind in PARTNERSHIPS},
        "circumcised": is_male * levers["circumcision"],
        "pmtct": levers["pmtct"],
    }
    return {
        **now,
        **{name: now[name] * factor for name, factor in scaled.items()},
        **{name: now[name] + (1 - now[name]) * share for name, share in gaps_closed.items()},
    }
