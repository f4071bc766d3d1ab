"""Scenarios for `hivjax project`: the curve carried forward, under the file's plan for ART or another coverage."""

import math
from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from hivjax.errors import InputError
from hivjax.measures import measured
from hivjax.models.epp_asm.counts import counted, years_of
from hivjax.models.epp_asm.epidemic import solve
from hivjax.models.epp_asm.setting import LAST_YEAR, STEP, STEPS, Setting
from hivjax.policy import impact
from hivjax.policy.policies import Meaning, Means, Policies
from hivjax.policy.scenario import Choice, Lever, Quantity, Scenario, Series, terms_of, usual
from hivjax.priors.parameter import Parameter, Values
from hivjax.surveillance import Stratum

_KEEPS_PLAN = "keeps_plan"  # 1 if the file's ART is a floor, as it is without a policy
_NOTABLE = 0.01  # a gap in coverage


class CoveragePolicies(Policies):
    levers = {"art_coverage": Lever("share of the eligible adults with HIV who are to be on ART")}
    choices = {
        "scale_up_years": Parameter("years in which that coverage is reached", 5, 0, 50),
        "file_plan": Choice(
            "whether the file's own ART holds where it is higher, or is replaced", ("floor", "replace")
        ),
    }
    example = {"art_coverage": 0.95, "scale_up_years": 1}
    as_fitted = {"file_plan": "floor"}
    unchanged = {_KEEPS_PLAN: 1.0}
    priced = {"on_art": "art_years", **Policies.priced}
    by_year = True
    outputs = {
        **usual("prevalence"),
        "annual_incidence": Quantity("Incidence in the past year, ages 15-49", panel="Incidence, ages 15-49"),
        "coverage": Quantity("Share of adults with HIV who are on ART", panel="ART coverage, ages 15+"),
        "plhiv": Quantity("Adults with HIV", "people"),
        "on_art": Quantity("Adults on ART", "people"),
        "infections": Quantity("Infections in the past year", "people"),
        "deaths": Quantity("AIDS deaths in the past year", "people", "AIDS deaths a year"),
    }

    def __init__(self, setting: Setting, last_data_year: int) -> None:
        self._setting, self.earliest = setting, setting.seed_date + 2
        self.timing = impact.timing(self._next_close(last_data_year + 1), 10, self.earliest)

    def first_year(self, start: float) -> int:
        return max(super().first_year(start), -10)

    def meaning(self, chosen: Mapping[str, Any], keys: Mapping[str, Any]) -> Meaning:
        start, level, years = keys["start_year"], keys["art_coverage"], keys["scale_up_years"]
        if start + impact.years_ahead(start, keys["horizon"]) > LAST_YEAR:
            raise InputError(f"this model is projected to {LAST_YEAR} at most. Lower horizon.")
        is_set, last = "art_coverage" in chosen, self._setting.years[-1]
        keeps_plan = not is_set or keys["file_plan"] == "floor"
        change = f"ART coverage moves to {level:.0%} of the eligible by {self._next_close(start) + years:g}, "
        change += "unless the file's plan is higher" if keeps_plan else "in place of the file's plan"
        description = f"from {self._next_close(start):g}, {change if is_set else 'ART follows the plan in the file'}"
        if start + impact.years_ahead(start, keys["horizon"]) > last + 1:
            description += f". Its other inputs hold after {last}"
        idle = {} if is_set else dict.fromkeys(self.choices, "no art_coverage is set. Set it, or remove this")
        return Meaning(
            description, {"art_coverage": level, "scale_up_years": years, _KEEPS_PLAN: float(keeps_plan)}, (), idle
        )

    def notes(self, scenario: Scenario, policy: Means, counterfactual: Means) -> list[str]:
        dates, goal, notes = np.array(scenario.years), scenario.settings["art_coverage"], []
        reached, planned = policy["coverage"], counterfactual["coverage"]
        if scenario.settings[_KEEPS_PLAN]:
            if 0 < goal < planned[-1] - _NOTABLE:
                notes.append(
                    f"the file's own plan reaches {planned[-1]:.0%}, above the goal of {goal:.0%}, and it holds "
                    'wherever it is higher. To model a fall in coverage, write file_plan = "replace"'
                )
            return notes
        # These are of all adults with HIV, so the share of the eligible is no lower.
        is_due = dates >= self._next_close(scenario.start) + scenario.settings["scale_up_years"]
        if len(above := np.flatnonzero(is_due & (reached > goal + _NOTABLE))):
            notes.append(
                f"coverage is still {reached[above[-1]]:.0%} in {dates[above[-1]]:g}, above the goal of {goal:.0%}. "
                "The model takes nobody off ART, so coverage falls only as people die, drop out or are infected"
            )
        worst = (reached - planned).argmin()
        if goal > planned[worst] > reached[worst] + _NOTABLE:
            notes.append(
                f"coverage is {reached[worst]:.0%} in {dates[worst]:g}, below the {planned[worst]:.0%} of the file's "
                'own plan. To keep that plan where it is higher, write file_plan = "floor"'
            )
        return notes

    def course(self, p: Values, settings: Values, scenario: Scenario) -> Series:
        setting, dates = self._setting, np.array(scenario.years)
        last_year = years_of(Stratum("both", 15, 49, dates[-1]), setting)[1]
        setting = setting._replace(first_art_year=min(setting.first_art_year, math.floor(scenario.start)))
        records = solve(p, setting, last_year, self._goals(settings, scenario.start, last_year))

        def count(name: str, oldest: int | None = None) -> Array:
            return counted(records, [Stratum("both", 15, oldest, date, name) for date in dates], setting)

        incidence = count("acquired_past_year", 49) / count("years_at_risk", 49)
        terms = {}
        if scenario.is_part:
            sides = {
                "prevalence": (count("infected", 49), count("susceptible", 49) + count("infected", 49)),
                "coverage": (count("on_art"), count("infected")),
            }
            at_risk = count("acquired_past_year", 49), count("years_at_risk", 49)
            sides |= dict.fromkeys(("annual_incidence", "incidence_past_year"), at_risk)
            terms = {term: x for name, both in sides.items() for term, x in zip(terms_of(name), both, strict=True)}
        return terms | {
            "prevalence": measured("prevalence", susceptible=count("susceptible", 49), infected=count("infected", 49)),
            "annual_incidence": incidence,
            "incidence_past_year": incidence,
            "coverage": count("on_art") / count("infected"),
            "plhiv": count("infected"),
            "on_art": count("on_art"),
            "art_years": count("art_years_past_year"),
            "infections": count("acquired_past_year"),
            "deaths": count("deaths_past_year"),
        }

    def _next_close(self, date: float) -> float:
        """The first close of one of the model's years, on or after `date`.

        A policy begins there, so that it changes no figure of an earlier date.
        """
        half = 0.5 * self._setting.is_mid_year
        return math.ceil(date - half) + half

    def _goals(self, settings: Values, start: float, last_year: int) -> Float[Array, "year step 3 goal sex draw"]:
        """The file's goals for ART and the policy's, of which the higher holds.

        Each step closes its part of the gap left.
        """
        plan = self._setting.yearly.art_goal[: last_year + 1 - self._setting.years[0]]
        first_step = self._setting.years[0] - 0.5 * self._setting.is_mid_year
        since = first_step - self._next_close(start) + STEP * np.arange(len(plan) * STEPS).reshape(-1, STEPS, 1)
        has_begun, level = since > -STEP / 2, jnp.asarray(settings["art_coverage"])
        if level.ndim == 2:  # by year, under a budget
            level = level[np.floor(since[..., 0] + 1e-6).astype(int).clip(0, len(level) - 1)]
        closing = has_begun * STEP / jnp.maximum(settings["scale_up_years"] - since, STEP)
        own = jnp.stack([0 * closing, closing * level, has_begun * (1 - closing)], axis=2)[:, :, :, None, None]
        kept = jnp.where(has_begun, settings[_KEEPS_PLAN], 1.0)[:, :, None, None, None]
        return jnp.concatenate(jnp.broadcast_arrays(kept * plan, own), axis=3)
