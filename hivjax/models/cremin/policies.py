"""The policies that can be projected: any mix of ART, circumcision and PrEP."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from hivjax.errors import InputError
from hivjax.models.cremin.epidemic import Setting
from hivjax.models.cremin.future import project
from hivjax.models.cremin.interventions import UNSET
from hivjax.models.cremin.population import OLDEST, YOUNGEST
from hivjax.policy import impact
from hivjax.policy.policies import Meaning, Policies
from hivjax.policy.scenario import Choice, Headline, Lever, Quantity, Scenario, Series, usual
from hivjax.priors.parameter import Parameter, Values

_SEXES = {"both": "women and men", "female": "women", "male": "men"}
_ART = {"art_at_100": "CD4 100", "art_at_200": "CD4 200", "art_at_350": "CD4 350", "early_art": "a year of infection"}

LEVERS = {
    "art_at_100": Lever("share of those reaching CD4 100 who start ART, φ4; as fitted if left out", UNSET, 0, 1),
    "art_at_200": Lever("share of those reaching CD4 200 who go on to ART, φ3; as fitted if left out", UNSET, 0, 1),
    "art_at_350": Lever("share of those reaching CD4 350 who start ART, φ2", 0, 0, 1),
    "early_art": Lever("share of the newly infected who start ART, on average a year later, φ1", 0, 0, 1),
    "circumcision": Lever("share of men circumcised at which the programme stops", 0, 0, 1),
    "circumcision_older": Lever("the same at ages 25-54, if it differs from that at 15-24", UNSET, 0, 1),
    "circumcision_rate": Lever("circumcisions a year per uncircumcised man, η_C", 0.2, 0, 2),
    "prep_coverage": Lever("share on PrEP, of the uninfected who are offered it", 0, 0, 1),
    "prep_budget": Lever("US$ a year to spend on PrEP, in place of a coverage", 0, 0, 1e12),
}
CHOICES = {
    "scale_up_years": Parameter("years over which ART and PrEP rise to their targets", 5, 0.1, 100),
    "prep_sex": Choice("who is offered PrEP", tuple(_SEXES)),
    "prep_age_min": Parameter("youngest age at which it is offered", YOUNGEST, YOUNGEST, OLDEST),
    "prep_age_max": Parameter("oldest age at which it is offered", OLDEST, YOUNGEST, OLDEST),
    "prep_adherence": Parameter("share of a user's acts that are protected", 0.95, 0, 1),
    "prep_adherence_men": Parameter("the same for men, if it differs from women's", UNSET, 0, 1),
    "prep_efficacy": Parameter("reduction in risk in a protected act", 0.747, 0, 1),
    "prep_stopping_rate": Parameter("stops a year per user, Θ", 0.2, 0, 4),
    "prep_uptake": Choice("`tracking` reaches the coverage; `printed` (Eq. 16) does not", ("tracking", "printed")),
    "prep_cost": Parameter("US$ for a person-year of PrEP; needed for prep_budget, and for costs with PrEP", 0, 0, 1e6),
    "art_cost": Parameter("US$ for a person-year of ART; needed for costs", 0, 0, 1e6),
    "circumcision_cost": Parameter("US$ for one circumcision", 132, 0, 1e6),
    "discount_rate": Parameter("per year, for infections, QALYs and costs", 0.03, 0, 1),
}
QUANTITIES = {
    **usual("prevalence", "prevalence_female", "prevalence_male"),
    "incidence": Quantity("Incidence per person-year, ages 15-54", panel="Incidence per person-year, ages 15-54"),
    "incidence_female": Quantity("Incidence per person-year, women aged 15-54"),
    "incidence_male": Quantity("Incidence per person-year, men aged 15-54"),
    "annual_incidence": Quantity("Incidence over the past year, ages 15-54"),
    **usual("infections"),
    "infections_per_year": Quantity("New infections a year, at that date's rate", "people"),
    "deaths": Quantity("HIV deaths in the past year, ages 15-54", "people"),
    "population": Quantity("People aged 15-54", "people"),
    **usual("on_art"),
    "ever_started_art": Quantity("Starts of ART since it was introduced", "people"),
    "on_prep": Quantity("People on PrEP", "people", "People on PrEP"),
    "prep_coverage": Quantity("Share on PrEP, of the uninfected who are offered it"),
    "prep_spending": Quantity("Spent on PrEP in the past year, US$ millions", "number"),
    "circumcised": Quantity("Share of men circumcised", panel="Share of men circumcised"),
    "circumcisions": Quantity("Circumcisions by the programme in the past year", "people"),
    "discounted_infections": Quantity("Infections since the start, discounted", "people"),
    "discounted_qalys": Quantity("QALYs lived at ages 15-54 since the start, discounted", "people"),
    "discounted_cost": Quantity("Cost since the start, discounted, US$ millions", "number"),
    **impact.QUANTITIES,
    "discounted_infections_averted": Quantity("Infections averted, discounted", "people"),
    "share_of_discounted_infections_averted": Quantity("Share of infections averted, discounted"),
    "qalys_gained": Quantity("QALYs gained, discounted", "people"),
    "added_cost": Quantity("Added cost, discounted, US$ millions", "number", "Added cost, discounted, US$ millions"),
    "cost_per_infection_averted": Quantity("US$ per infection averted", "number"),
    "cost_per_qaly": Quantity("US$ per QALY gained", "number"),
    "discounted_deaths": Quantity("HIV deaths at ages 15-54 since the start, discounted", "people"),
    "discounted_deaths_averted": Quantity("HIV deaths averted, discounted", "people"),
    "cost_per_death_averted": Quantity("US$ per HIV death averted", "number"),
}
_DEFAULTS = {key: x.off for key, x in LEVERS.items()} | {key: x.default for key, x in CHOICES.items()}
# Every intervention of Fig. S10 at once. The supplement does not give its levels: these are assumed.
_WHOLE_STACK = {"circumcision": 0.8, "art_at_200": 1, "art_at_350": 0.8, "early_art": 0.8}
_WHOLE_STACK |= {"prep_coverage": 0.4, "prep_age_max": 24}
_ACCOUNTING = ("art_cost", "discount_rate")  # all that matters in a future without the policy
NO_PRICE_OF_ART = (
    "ART has no price, and every policy changes how many are on it. To count costs, give art_cost, the US$ for a "
    "person-year of it, or on_art under [costs]. Write 0 to leave it out."
)


class CombinationPrevention(Policies):
    """The policies of Cremin's model: any mix of ART, circumcision and PrEP.

    A scenario's `form` has "art_cost" if it counts costs, and "prep_cost" if it counts what PrEP costs.
    """

    levers, choices, outputs, example = LEVERS, CHOICES, QUANTITIES, _WHOLE_STACK
    timing = impact.timing(2013, 10, earliest=2009)
    buys_art = tuple(_ART)
    money = ("prep_budget", "prep_spending")
    by_year = True

    def __init__(self, setting: Setting) -> None:
        self._setting, self.earliest = setting, setting.earliest_start
        self.unchanged = {key: x for key, x in _settings(_DEFAULTS).items() if key not in _ACCOUNTING}

    def meaning(self, chosen: Mapping[str, Any], keys: Mapping[str, Any]) -> Meaning:
        _check_prep(keys)
        idle = _idle(keys)
        _check_prices(chosen, keys, idle)
        form = ("art_cost", "prep_cost") if "art_cost" in chosen else tuple(chosen.keys() & {"prep_cost"})
        return Meaning(_description(keys, chosen), _settings(keys), form, idle)

    def course(self, p: Values, settings: Values, scenario: Scenario) -> Series:
        years, start = np.array(scenario.years), scenario.start
        return project(p, settings, self._setting, years, start, lambda grid: self.in_force(settings, grid, start))

    def own_headlines(self, scenario: Scenario) -> list[Headline]:
        names = ["share_of_discounted_infections_averted", "discounted_infections_averted", "qalys_gained"]
        names += ["added_cost", "cost_per_infection_averted", "cost_per_qaly", "incidence", "discounted_deaths_averted"]
        if scenario.settings["prep_budget"] > 0:
            names += ["prep_spending", "prep_coverage"]
        return [Headline(name, scenario.years[-1]) for name in names]


def _settings(c: Mapping[str, Any]) -> dict[str, float]:
    numbers = {key: float(c[key]) for key in _DEFAULTS if not isinstance(CHOICES.get(key), Choice)}
    return numbers | {
        "prep_for_women": float(c["prep_sex"] != "male"),
        "prep_for_men": float(c["prep_sex"] != "female"),
        "prep_as_printed": float(c["prep_uptake"] == "printed"),
    }


def _idle(c: Mapping[str, Any]) -> dict[str, str]:
    idle = {}
    has_prep = c["prep_coverage"] > 0 or c["prep_budget"] > 0
    if not has_prep:
        keys = [key for key in CHOICES if key.startswith("prep_")]
        idle |= dict.fromkeys(keys, "nobody has PrEP. Give prep_coverage or prep_budget above zero")
        if all(c[key] == _DEFAULTS[key] for key in _ART):
            idle["scale_up_years"] = "it is for ART and PrEP, and neither changes. Remove it, or add one of those"
    elif c["prep_efficacy"] == 0:
        idle |= dict.fromkeys(("prep_adherence", "prep_adherence_men"), "prep_efficacy is 0. Raise that")
    elif max(c["prep_adherence"], c["prep_adherence_men"]) == 0:
        idle["prep_efficacy"] = "prep_adherence is 0. Raise that"
    elif c["prep_sex"] == "female":
        idle["prep_adherence_men"] = "only women are offered PrEP. Remove it, or change prep_sex"
    elif c["prep_sex"] == "male" and c["prep_adherence_men"] != UNSET:
        idle["prep_adherence"] = "only men are offered PrEP, and prep_adherence_men is theirs. Remove one of the two"
    if max(c["circumcision"], c["circumcision_older"]) <= 0:
        why = "there is no programme of circumcision. Add a line such as circumcision = 0.8"
        idle |= dict.fromkeys(("circumcision_rate", "circumcision_cost"), why)
    elif c["circumcision_rate"] == 0:
        keys = ("circumcision", "circumcision_older", "circumcision_cost")
        idle |= dict.fromkeys(keys, "circumcision_rate is 0. Raise that")
    return idle


def _check_prep(c: Mapping[str, Any]) -> None:
    for key in ("prep_age_min", "prep_age_max"):
        if c[key] != int(c[key]):
            raise InputError(f"{key} is {c[key]:g}, but must be a whole number of years. Ages 15-24 include all of 24.")
    if c["prep_age_min"] > c["prep_age_max"]:
        raise InputError(
            f"prep_age_min ({c['prep_age_min']:g}) is above prep_age_max ({c['prep_age_max']:g}). Swap them."
        )
    if c["prep_budget"] > 0:
        if c["prep_coverage"] > 0:
            raise InputError("prep_coverage and prep_budget both set how many use PrEP. Remove one of them.")
        if c["prep_uptake"] == "printed":
            raise InputError('prep_uptake = "printed" is a rule for a coverage, not for prep_budget. Remove it.')
        if c["prep_cost"] == 0:
            raise InputError(
                "prep_budget buys places at a price. Give prep_cost, above zero: the US$ for a person-year of PrEP."
            )
        if c["prep_cost"] > c["prep_budget"]:
            raise InputError(
                f"prep_budget is US${c['prep_budget']:,g} a year, but must pay for at least one person at the "
                f"prep_cost of US${c['prep_cost']:,g}. For US$50 million, write 50e6."
            )


def _check_prices(chosen: Mapping[str, Any], c: Mapping[str, Any], idle: Mapping[str, str]) -> None:
    """Raise `InputError` if a scenario gives only some of the prices that it needs.

    Costs are counted in full or not at all, so that nothing that a policy changes passes for free.
    """
    if "art_cost" in chosen:
        if c["prep_coverage"] > 0 and "prep_cost" not in chosen:
            raise InputError(
                "PrEP has no price. Give prep_cost, the US$ for a person-year of it, or on_prep under [costs]."
            )
        return
    only_for_costs = ["circumcision_cost"] if c["prep_budget"] > 0 else ["circumcision_cost", "prep_cost"]
    if any(key in chosen and key not in idle for key in only_for_costs):
        raise InputError(NO_PRICE_OF_ART)


def _description(c: Mapping[str, Any], chosen: Mapping[str, Any]) -> str:
    def percent(key: str) -> str:
        return f"{100 * c[key]:.4g}%"

    parts = [
        f"ART for {percent(key)} of those reaching {when}" for key, when in _ART.items() if c[key] != _DEFAULTS[key]
    ]
    if max(c["circumcision"], c["circumcision_older"]) > 0:
        older = (
            "" if c["circumcision_older"] == UNSET else f" aged 15-24 and {percent('circumcision_older')} of older men"
        )
        parts.append(
            f"circumcision at {c['circumcision_rate']:g} a year, up to {percent('circumcision')} of men{older}"
        )
    if c["prep_budget"] > 0 or c["prep_coverage"] > 0:
        amount = (
            f"on US${c['prep_budget']:,.0f} a year for" if c["prep_budget"] else f"for {percent('prep_coverage')} of"
        )
        men = "" if c["prep_adherence_men"] == UNSET else f" ({percent('prep_adherence_men')} in men)"
        prep = (
            f"PrEP {amount} uninfected {_SEXES[c['prep_sex']]} aged {c['prep_age_min']:g}-{c['prep_age_max']:g}, with "
            f"{percent('prep_adherence')} adherence{men}"
        )
        if c["prep_uptake"] == "printed":
            prep += " and uptake as printed"
        if c["prep_efficacy"] != _DEFAULTS["prep_efficacy"]:
            prep += f", an efficacy of {percent('prep_efficacy')}"
        if c["prep_stopping_rate"] != _DEFAULTS["prep_stopping_rate"]:
            prep += f", stopped at {c['prep_stopping_rate']:g} a year"
        parts.append(prep)
    if not parts:
        return f"no change from {c['start_year']:g}"
    priced = {"prep_cost": "a year of PrEP", "art_cost": "a year of ART"}
    priced = {key: what for key, what in priced.items() if key in chosen}
    if "art_cost" in chosen:
        priced["circumcision_cost"] = "a circumcision"
    prices = "".join(f"; {what} costs US${c[key]:,g}" for key, what in priced.items())
    return (
        f"from {c['start_year']:g}, with a {c['scale_up_years']:g}-year scale-up: {'; '.join(parts)}. "
        f"The discount rate is {percent('discount_rate')}{prices}"
    )
