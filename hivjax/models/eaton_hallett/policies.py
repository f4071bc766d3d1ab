"""The treatment policies that can be projected: the paper's, and those of its Fig. S3."""

import math
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from hivjax.errors import InputError
from hivjax.models.eaton_hallett.epidemic import Setting
from hivjax.models.eaton_hallett.future import STAGE_NAMES, Policy, project
from hivjax.models.eaton_hallett.natural_history import PROGRESSION_RATE
from hivjax.policy import impact
from hivjax.policy.policies import Census, Meaning, Means, Policies
from hivjax.policy.scenario import Choice, Headline, Lever, Quantity, Scenario, Series, usual
from hivjax.priors.parameter import Values
from hivjax.surveillance import CATCH_UP_RATE

FASTEST_RATE = 5.0  # per person-year; faster would be unstable with the solver's steps
# The first eligible stage, and who that is.
_ELIGIBILITY = {"cd4_350": (2, "at CD4 ≤ 350"), "cd4_200": (3, "at CD4 ≤ 200"), "all": (0, "for everyone infected")}
STAGE_LABELS = dict(
    zip(STAGE_NAMES, ("Early infection", "CD4 > 350", "CD4 200-350", "CD4 100-200", "CD4 ≤ 100"), strict=True)
)

_LEVERS = {
    "coverage": Lever("share who start before they die; with `prompt`, the share ever offered ART"),
    "rate": Lever("starts per eligible person-year", highest=FASTEST_RATE),
}
_PAPER_LEVELS = {"coverage": 0.8, "rate": 1.0}  # which hold unless a scenario gives others
_CHOICES = {
    "eligibility": Choice("who may start ART", tuple(_ELIGIBILITY)),
    "initiation": Choice("`constant`: all the eligible start at one rate; `prompt`: Fig. S3C", ("constant", "prompt")),
    "places": Choice("whether the policy's starts count towards the programme's target", ("shared", "added")),
}
_PAST = "`fitted`: the policy adds to the study's ART programme; `untreated`: nobody has ART but through the policy"
_PLACES = {
    "shared": "whose target the policy's starts count towards",
    "added": "which goes on starting people as it would without the policy",
}
PAPER_POLICY = {"past": "untreated"}  # every other key's default is the paper's
_OUTPUTS = {
    **usual("prevalence", "incidence", "incidence_female", "incidence_male", "annual_incidence", "infections"),
    "deaths": Quantity("HIV deaths in the past year, ages 15+", "people", "HIV deaths a year"),
    **usual("on_art"),
    "fraction_on_art": Quantity("Share of all adults on ART"),
    **{
        f"transmission_{name}": Quantity(f"{label}: share of transmission", panel="Share of transmission, by stage")
        for name, label in STAGE_LABELS.items()
    },
    "r0": Quantity("R0 at that date's contact rate, without ART", "number", "R0, without ART"),
}


class TreatmentPolicies(Policies):
    levers, outputs, example = _LEVERS, _OUTPUTS, PAPER_POLICY
    timing = impact.timing(2010, 30)
    unchanged = {"first_eligible_stage": 0, "prompt": 0.0}
    priced = {"on_art": "art_years", **Policies.priced}
    buys_art = tuple(_LEVERS)
    per_adult = ("on_art", *priced.values())

    def __init__(self, setting: Setting, census: Census | None) -> None:
        self._setting, self.census, self.earliest = setting, census, setting.earliest_start
        self._dropout = setting.art.dropout if setting.art else 1.0  # the study's, whatever the past
        pasts = ("fitted", "untreated") if setting.art else ("untreated", "fitted")  # the first is the default
        self.choices = {**_CHOICES, "past": Choice(_PAST, pasts)}
        self.as_fitted = {"places": "added"} if setting.art else {}  # new money takes no place from anyone

    def first_year(self, start: float) -> int:
        return min(super().first_year(start), -2)

    def meaning(self, chosen: Mapping[str, Any], keys: Mapping[str, Any]) -> Meaning:
        c = {**keys, **_PAPER_LEVELS, **chosen}
        first_stage, who = _ELIGIBILITY[c["eligibility"]]
        if c["past"] == "fitted" and self._setting.art is None:
            raise InputError('past is "fitted", but this fit had no ART data. Write past = "untreated".')
        coverage, rate, how = _uptake(chosen, c, first_stage)
        start = float(c["start_year"])
        form, past, idle = ("untreated",), "after an untreated past", _idle(chosen)
        if c["past"] == "fitted":
            form, past = ("fitted", c["places"]), f"on top of the fitted ART programme, {_PLACES[c['places']]}"
        else:
            idle["places"] = "with an untreated past there is no programme to share them with. Remove it"
        if self._dropout != 1:
            how += f", and they drop out at {self._dropout:g} times the paper's rates"
        settings = {"coverage": coverage, "rate": rate, "start_year": start}
        settings |= {"first_eligible_stage": first_stage, "prompt": float(c["initiation"] == "prompt")}
        return Meaning(f"ART {who} from {start:g}, {past}; {how}", settings, form, idle)

    def notes(self, scenario: Scenario, policy: Means, counterfactual: Means) -> list[str]:
        if self._setting.art and "untreated" in scenario.form:
            return [
                "the policy is compared with a world without any ART, as in the paper. To see what it adds to the ART "
                'that the fit has, give a scenario with past = "fitted", or with no line for past'
            ]
        more_deaths = (policy["deaths"] - counterfactual["deaths"]).cumsum()
        if "shared" in scenario.form and more_deaths.max() > 1e-3 * counterfactual["deaths"][-1]:
            return [
                f"there are {more_deaths.max():,.0f} more deaths by {scenario.years[more_deaths.argmax()]:g} than "
                "without the policy, because its starts take places that the programme would have given to sicker "
                'people. For a policy that takes none, write places = "added"'
            ]
        return []

    def course(self, p: Values, settings: Values, scenario: Scenario) -> Series:
        art, s = self._setting.art, settings
        if art is None or scenario.form == ("untreated",):
            art = None
        else:  # without a pull towards its target, the programme would hold on to whatever the policy added
            art = art._replace(catch_up_rate=art.catch_up_rate or CATCH_UP_RATE)
        setting, years = self._setting._replace(art=art), np.array(scenario.years)

        eligible = np.arange(len(PROGRESSION_RATE))[:, None] >= s["first_eligible_stage"]
        prompt = s["prompt"] > 0
        rate = s["rate"] + jax.vmap(rate_for_coverage, -1)(jnp.where(prompt, 0.0, s["coverage"]), eligible)
        policy = Policy(s["start_year"], rate * eligible, jnp.where(prompt, s["coverage"], 1.0))
        return project(dict(p), policy, setting, years, scenario.start, self._dropout, "added" in scenario.form)

    def own_headlines(self, scenario: Scenario) -> list[Headline]:
        early = Headline("transmission_early", scenario.start)
        return [early, *impact.headlines(scenario), Headline("prevalence", scenario.years[-1])]


def _idle(chosen: Mapping[str, Any]) -> dict[str, str]:
    zeros = [key for key in ("coverage", "rate") if chosen.get(key) == 0]
    keys = {"eligibility", "initiation", "coverage", "rate"} - set(zeros)
    return {key: f"{zero} is 0, so nobody starts ART. Raise that" for zero in zeros for key in keys}


def _uptake(chosen: Mapping[str, Any], c: Mapping[str, Any], first_stage: int) -> tuple[float, float, str]:
    """A scenario's coverage and rate of starting ART, and their meaning in words.

    With constant initiation one of them is zero, because their rates add.
    """
    coverage, rate = c["coverage"], c["rate"]
    if c["initiation"] == "prompt":
        how = f"{100 * coverage:g}% of people start at {rate:g} a year once eligible, and the rest never"
        return coverage, rate, how
    if "rate" in chosen:
        if "coverage" in chosen:
            raise InputError(
                "coverage and rate say the same thing in two ways. Remove one of them, here or from the "
                "lines that all scenarios share."
            )
        return 0.0, rate, f"the eligible start at {rate:g} a year"
    progression = np.array(PROGRESSION_RATE[first_stage:])
    highest = 1 - np.prod(progression / (progression + FASTEST_RATE))
    if coverage > highest:
        raise InputError(
            f"a coverage of {coverage:g} needs starts faster than {FASTEST_RATE:g} a year. Give at most "
            f'{math.floor(highest * 1e4) / 1e4:g}, or write initiation = "prompt".'
        )
    return coverage, 0.0, f"{100 * coverage:g}% start before they would die"


def rate_for_coverage(coverage: Float[Array, ""], eligible: Any) -> Float[Array, ""]:
    """The rate λ of starting ART at which the share `coverage` start before they die.

    It solves Π σ/(σ + λ) = 1 − coverage over the eligible stages. Newton's method climbs to it from zero.
    """
    progression = np.array(PROGRESSION_RATE)

    def newton(rate: Array, _: None) -> tuple[Array, None]:
        excess = (eligible * jnp.log1p(rate / progression)).sum() + jnp.log1p(-coverage)
        return rate - excess / (eligible / (progression + rate)).sum(), None

    return jax.lax.scan(newton, jnp.zeros_like(coverage), length=15)[0]
