"""Scenarios for `hivjax project`: more or less of each service, from a date. Budgets are in outcomes.py."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from hivjax.measures import measured
from hivjax.models.optima.counts import COUNTS, members
from hivjax.models.optima.dynamics import Events
from hivjax.models.optima.epidemic import Epidemic, Totals
from hivjax.models.optima.people import Conditions, People, mixed
from hivjax.models.optima.tables import PARTNERSHIPS, STAGES, Tables
from hivjax.policy import impact
from hivjax.policy.policies import Meaning, Policies
from hivjax.policy.scenario import Headline, Lever, Quantity, Scenario, Series, usual
from hivjax.priors.parameter import Values
from hivjax.solving.blocks import Parameters
from hivjax.solving.stepping import Moment, nodes_of
from hivjax.surveillance import Stratum

_LEVERS = {
    "testing": Lever("multiplies the rates of testing", 1.0, 0, 4),
    "treatment": Lever("multiplies the rates of starting either line of ART", 1.0, 0, 4),
    **{f"condoms_{kind}": Lever(f"share of unprotected {kind} acts that gain a condom") for kind in PARTNERSHIPS},
    "circumcision": Lever("share of uncircumcised men who are circumcised"),
    "pmtct": Lever("share of the mothers without PMTCT who gain it"),
    "safe_injection": Lever("share of shared injections that are no longer shared"),
}
_DEFAULT_POLICY = {"testing": 2.0, "treatment": 2.0}  # an example: the paper has no scenarios
_TREATED = ("on_art", "first_line", "second_line")
_OUTPUTS = {
    **usual("prevalence"),
    "annual_incidence": Quantity("Incidence, ages 15-49", panel="Incidence, ages 15-49"),
    **usual("on_art"),
    "infections": Quantity("Infections in the past year", "people"),
    "deaths": Quantity("HIV deaths in the past year", "people"),
    **usual("qalys"),
    **impact.QUANTITIES,
    "incidence_reduction": Quantity("Reduction in incidence", panel="Reduction in incidence"),
}


class ServicePolicies(Policies):
    levers, outputs, example = _LEVERS, _OUTPUTS, _DEFAULT_POLICY
    priced = {**{name: f"{name}_years" for name in _TREATED}, **Policies.priced}
    buys_art = ("treatment",)
    by_year = True

    def __init__(self, epidemic: Epidemic) -> None:
        self._epidemic, tables = epidemic, epidemic.tables
        last_input = max(dates[-1] for series in tables.series.values() for dates, _ in series)
        self.earliest = tables.start + 1
        self.timing = impact.timing(last_input // 1 + 1, 10, self.earliest)

    def first_year(self, start: float) -> int:
        return max(super().first_year(start), -10)

    def meaning(self, chosen: Mapping[str, Any], keys: Mapping[str, Any]) -> Meaning:
        start, levels = keys["start_year"], {key: keys[key] for key in _LEVERS}
        changes = (
            f"{key} × {x:g}" if _LEVERS[key].off else f"{key} {x:.0%}" for key, x in levels.items() if key in chosen
        )
        description = f"from {start:g}, {', '.join(changes) or 'nothing changes'}"
        return Meaning(description, levels, idle=_idle(self._epidemic.tables, start))

    def course(self, p: Values, settings: Values, scenario: Scenario) -> Series:
        epidemic, tables = self._epidemic, self._epidemic.tables
        dates = [scenario.years[0] - 1, *scenario.years]
        grid = epidemic.grid([tables.start, *dates], refinement=4)  # for rates up to four times as high
        in_force, nodes = self.in_force(settings, grid, scenario.start), nodes_of(grid, dates)
        adults = members(tables, Stratum("both", 15, 49, 0.0))[None]
        is_male = np.array([[population.sex == "male"] for population in tables.populations])

        def of_adults(name: str, people: People, events: Events) -> Array:
            return mixed(adults, COUNTS[name](people, events))[0]

        def of_all(name: str, people: People, events: Events) -> Array:
            return COUNTS[name](people, events).sum(axis=0)

        tallies = {
            "acquired_past_year": partial(of_adults, "acquired"),
            "years_at_risk": partial(of_adults, "susceptible"),
        }
        tallies |= {self.priced[name]: partial(of_all, name) for name in _TREATED}

        def record(people: People, events: Events, totals: Totals, *tallied: Array) -> tuple:
            counts = {name: of_adults(name, people, events) for name in ("susceptible", "infected", "acquired")}
            levels = {
                "prevalence": measured("prevalence", **counts),
                "annual_incidence": measured("incidence", **counts),  # at that date's rate, as the paper has it
                "on_art": of_all("on_art", people, events),
            }
            return levels, totals._asdict() | dict(zip(tallies, tallied, strict=True))

        def intervention(moment: Moment, people: People, now: Conditions) -> Conditions:
            return _with_levers(now, in_force(moment), is_male)

        levels, sums = epidemic.run(p, epidemic.at_the_start(p), grid, record, intervention, list(tallies.values()))[2]
        yearly = {name: jnp.diff(x[nodes], axis=0) for name, x in sums.items()}
        incidence = {"incidence_past_year": measured("incidence_past_year", **yearly)}
        return {name: x[nodes[1:]] for name, x in levels.items()} | yearly | incidence

    def own_headlines(self, scenario: Scenario) -> Sequence[Headline]:
        names = ("infections_averted", "share_of_infections_averted", "deaths_averted", "qalys_gained")
        return [Headline(name, scenario.years[-1]) for name in names]


def _idle(tables: Tables, start: float) -> dict[str, str]:
    """The levers that have nothing to act on in these populations, from `start` on."""

    def has(*quantities: str, gap: bool = False) -> bool:
        """Whether any of the quantities is ever above zero; or, for a `gap`, below one."""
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
