"""What can be projected: the paper's four scenarios, and prevention aimed by age and sex."""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from hivjax.errors import InputError
from hivjax.models.medlock_galvani.ages import steps_per_year
from hivjax.models.medlock_galvani.changes import PAPER_SCENARIOS, unchanged
from hivjax.models.medlock_galvani.future import COUNTS, long_run, project
from hivjax.models.medlock_galvani.parameters import PARAMETERS, SEED_DATE
from hivjax.models.medlock_galvani.tables import ACTIVE_UNTIL, ADULT_AGE, FEMALE
from hivjax.models.medlock_galvani.variants import Variant
from hivjax.policy import impact
from hivjax.policy.policies import Census, Meaning, Policies
from hivjax.policy.scenario import Choice, Headline, Lever, Quantity, Scenario, Series, usual
from hivjax.priors.parameter import Parameter, Values

_WHO = {"both": "people", "female": "women", "male": "men"}
_OLDEST = int(ACTIVE_UNTIL.max()) - 1
_SHORTEST_STAGE = 0.5  # years; much shorter would be unstable with the solver's steps
_PROTECTION = ("efficacy", "sex", "age_min", "age_max")
# The paper's Discussion proposes protecting young women, without figures. These are ours.
_DEFAULT_POLICY = {"coverage": 0.5, "sex": "female", "age_max": 24}
_IN_WORDS = {
    "young_women_multiplier": "women aged 15-24 are {:g} times as susceptible",
    "late_infectivity_ratio": "the late symptomatic stage is {:g} times as infectious as the acute",
    "symptomatic_years": "the symptomatic stage lasts {:g} years",
    "late_symptomatic_years": "the late symptomatic stage lasts {:g} years",
    "vertical_transmission": "{percent:g}% of births to infected mothers are infected",
    "contact_reduction": "all contacts fall by {percent:g}%",
    "age_gap_reduction": "contacts with a man two or more age bands older fall by {percent:g}%",
}

_OUTPUTS = {
    **usual("prevalence", "prevalence_female", "prevalence_male"),
    "prevalence_female_15_24": Quantity("Prevalence, women aged 15-24", panel="Prevalence, women aged 15-24"),
    "prevalence_male_15_24": Quantity("Prevalence, men aged 15-24", panel="Prevalence, men aged 15-24"),
    "prevalence_all_ages": Quantity("Prevalence, all ages"),
    **usual("incidence", "incidence_female", "incidence_male"),
    "incidence_female_15_24": Quantity("Incidence per person-year, women aged 15-24"),
    "incidence_male_15_24": Quantity("Incidence per person-year, men aged 15-24"),
    **usual("annual_incidence"),
    "infections": Quantity("New infections in the past year, sexual and at birth", "people"),
    "infant_infections": Quantity("Infected births in the past year", "people", "Infected births a year"),
    "deaths": Quantity("HIV deaths in the past year, all ages", "people", "HIV deaths a year"),
    "r0_long_run": Quantity("R0 in the long run, if the scenario goes on", "number"),
    "asymptotic_prevalence": Quantity("Asymptotic prevalence at all ages, if the scenario goes on"),
}


_LEVERS = {  # each with its meaning and range
    "coverage": ("share of the uninfected who are protected", 0, 1),
    "contact_reduction": ("share by which all contacts fall", 0, 1),
    "age_gap_reduction": ("share by which contacts with a man two or more bands older fall", 0, 1),
    "vertical_transmission": ("infected share of births to infected mothers, σ", 0, 1),
    "young_women_multiplier": ("multiplies the susceptibility of women aged 15-24", 0, 5),
    "late_infectivity_ratio": ("late symptomatic over acute infectivity, their mean being kept", 0, 100),
    "symptomatic_years": ("adults' mean time in the symptomatic stage", _SHORTEST_STAGE, 30),
    "late_symptomatic_years": ("adults' mean time in the late symptomatic stage", _SHORTEST_STAGE, 30),
}
_CHOICES = {
    "paper": Choice("one of the paper's scenarios, which other keys add to or replace", tuple(PAPER_SCENARIOS)),
    "sex": Choice("who is protected", tuple(_WHO)),
    "efficacy": Parameter("share of their risk that protection removes", 1.0, 0, 1),
    "age_min": Parameter("youngest age protected", ADULT_AGE, ADULT_AGE, _OLDEST),
    "age_max": Parameter("oldest age protected", _OLDEST, ADULT_AGE, _OLDEST),
}


class PreventionPolicies(Policies):
    choices, outputs, example = _CHOICES, _OUTPUTS, _DEFAULT_POLICY
    timing, earliest = impact.timing(2006, 30), SEED_DATE + 1
    priced = {"protected": "protected_years", "infant_infections": "infant_infections", **Policies.priced}
    per_adult = COUNTS

    def __init__(self, variant: Variant, refinement: int, census: Census | None) -> None:
        self._variant, self.unchanged, self.census = variant, unchanged(variant), census
        # One more than a fit takes, since a scenario may raise the force of infection several times over.
        self._steps_per_year = refinement * (steps_per_year(variant.grid) + 1)
        self.levers = {key: Lever(words, self.unchanged[key], *limits) for key, (words, *limits) in _LEVERS.items()}

    def meaning(self, chosen: Mapping[str, Any], keys: Mapping[str, Any]) -> Meaning:
        chosen = {**PAPER_SCENARIOS[keys["paper"]], **chosen}
        c = {**keys, **chosen, "for_men": keys["sex"] != "female", "for_women": keys["sex"] != "male"}
        clauses = _protection(chosen, c)
        clauses += [words.format(c[key], percent=100 * c[key]) for key, words in _IN_WORDS.items() if key in chosen]
        description = f"from {c['start_year']:g}, {'; '.join(clauses) or 'nothing changes'}. Nobody is treated"
        return Meaning(description, {key: float(c[key]) for key in self.unchanged}, idle=_idle(c))

    def course(self, p: Values, settings: Values, scenario: Scenario) -> Series:
        own, years = {name: p[name] for name in PARAMETERS}, np.array(scenario.years)
        settings = {key: settings[key] for key in self.unchanged}
        limits = jax.vmap(lambda own, settings: long_run(own, settings, self._variant))(own, settings)
        series = project(own, settings, self._variant, years, scenario.start, self._steps_per_year)
        return series | {name: jnp.tile(x, (len(years), 1)) for name, x in limits.items()}

    def own_headlines(self, scenario: Scenario) -> list[Headline]:
        at_end = ("prevalence", "prevalence_female_15_24", "r0_long_run", "asymptotic_prevalence")
        return [*impact.headlines(scenario), *(Headline(name, scenario.years[-1]) for name in at_end)]


def _idle(c: Mapping[str, Any]) -> dict[str, str]:
    if c["coverage"] == 0:
        return dict.fromkeys(_PROTECTION, "it describes protection, but nobody has any. Write, say, coverage = 0.5")
    return dict.fromkeys(("coverage", *_PROTECTION[1:]), "efficacy is 0. Raise that") if c["efficacy"] == 0 else {}


def _protection(chosen: Mapping[str, Any], c: Mapping[str, Any]) -> list[str]:
    """A clause that describes the scenario's protection, if it has any."""
    if "coverage" not in chosen:
        return []
    youngest, oldest = c["age_min"], c["age_max"]
    if youngest % 1 or oldest % 1 or youngest > oldest:
        raise InputError(
            f"age_min is {youngest:g} and age_max is {oldest:g}. Give whole years, the younger first, as in 15 and 24."
        )
    if c["sex"] == "female":
        oldest = min(oldest, ACTIVE_UNTIL[FEMALE] - 1)
        if youngest > oldest:
            raise InputError(
                f"age_min is {youngest:g}, but the model's women have no contacts after {oldest}. Lower it."
            )
    who = f"{100 * c['coverage']:g}% of uninfected {_WHO[c['sex']]} aged {youngest:g}-{oldest:g}"
    return [f"{who} have {100 * c['efficacy']:g}% protection"]
