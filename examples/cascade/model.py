"""HIV in South Africa by sex, age, risk and stage, with a cascade of care. Rates are per person-year."""

import math

import jax.numpy as jnp

from hivjax import DeclaredModel, Parameter
from hivjax.declare import (
    EVERYONE,
    Ageing,
    Diagnosed,
    Entry,
    Exit,
    HivDeath,
    Infected,
    Infection,
    OnArt,
    Progression,
    Series,
    Transition,
    Uninfected,
    by,
    same,
    scale_up,
    table,
)

SEXES, AGES, RISKS = ["female", "male"], ["15-24", "25-49", "50+"], ["low", "high"]
ADULTS_IN_1985 = table([[3.3e6, 4.8e6, 1.9e6], [3.2e6, 4.6e6, 1.5e6]], sex=SEXES, age=AGES)
ENTRANTS_OF_EACH_SEX = Series({1985: 430_000, 2005: 560_000})
RISK_SHARES = by(risk={"low": 0.9, "high": 0.1})
WOMENS_PARTNERS = table([[0.5, 0.48, 0.02], [0.05, 0.85, 0.1], [0.01, 0.29, 0.7]], age=AGES, partner_age=AGES)
UNTREATED = ["undiagnosed", "aware"]


class Cascade(DeclaredModel):
    caveats = ["the model is an illustration, and its population and fixed rates are assumed"]
    first_date = 1985
    dimensions = {"sex": SEXES, "age": AGES, "risk": RISKS, "stage": ["acute", "chronic", "late"]}
    compartments = {
        "susceptible": Uninfected("sex", "age", "risk"),
        "undiagnosed": Infected("sex", "age", "risk", "stage"),
        "aware": Diagnosed("sex", "age", "risk", "stage"),
        "on_art": OnArt("sex", "age", "risk", "stage"),
    }
    fertility = by(age={"15-24": 1.3, "25-49": 0.75, "50+": 0})
    parameters = {
        "beta": Parameter("transmission rate, low risk, chronic", 0.1),
        "log_seed": Parameter("log prevalence in 1985", -8, lowest=-math.inf, highest=0),
        "high_ratio": Parameter("contacts, high over low risk", 6, lowest=1),
        "assort": Parameter("assortativity by risk", 0.4, highest=1),
        "acute": Parameter("infectiousness, acute over chronic", 9),
        "female": Parameter("susceptibility, women over men", 1.8),
        "young_f": Parameter("activity, women 15-24", 1.0),
        "young_m": Parameter("activity, men 15-24", 0.4),
        "decline": Parameter("fall in transmission", 0.4, highest=1),
        "decline_year": Parameter("midpoint of that fall", 2002, lowest=1985),
        "test_max": Parameter("final testing rate, women", 0.4),
        "test_year": Parameter("midpoint of testing scale-up", 2010, lowest=1985),
        "test_male": Parameter("testing, men over women", 0.6),
        "art_max": Parameter("final rate of starting ART", 0.5),
        "art_year": Parameter("midpoint of ART scale-up", 2010, lowest=1985),
        "art_effect": Parameter("cut in infectiousness on ART", 0.85, highest=1),
    }
    interventions = {
        "test_men": Parameter("share by which men's testing rises", 1.0, highest=10),
        "prep_agyw": Parameter("PrEP coverage in women 15-24", 0.1, highest=1),
    }

    def initial_state(self, p):
        adults, seed = ADULTS_IN_1985 * RISK_SHARES, jnp.exp(p["log_seed"])
        chronic = by(stage={"chronic": 1}, otherwise=0)
        return {"susceptible": adults * (1 - seed), "undiagnosed": adults * seed * chronic}

    def flows(self, year, people, p):
        testing = p["test_max"] * scale_up(year, p["test_year"], 2.5)
        testing *= by(sex={"female": 1, "male": p["test_male"] * (1 + p["test_men"])})
        linkage = p["art_max"] * scale_up(year, p["art_year"], 1.5)
        entrants = ENTRANTS_OF_EACH_SEX(year) * by(sex={"female": 1, "male": 1})
        force = self.force_of_infection(year, people, p)
        return {
            "entrants": Entry("susceptible", entrants, into={"age": "15-24", "risk": RISK_SHARES}),
            "ageing": Ageing(),
            "other_deaths": Exit(EVERYONE, by(age={"15-24": 0.002, "25-49": 0.006, "50+": 0.04})),
            "infections": Infection("susceptible", "undiagnosed", force, into={"stage": "acute"}),
            "progression": Progression(UNTREATED, "stage", by(stage={"acute": 4, "chronic": 1 / 8})),
            "diagnoses": Transition("undiagnosed", "aware", testing * by(stage={"acute": 0, "chronic": 1, "late": 2})),
            "art_starts": Transition("aware", "on_art", linkage * by(stage={"acute": 0, "chronic": 1, "late": 3})),
            "dropouts": Transition("on_art", "aware", 0.06),
            "untreated_deaths": HivDeath(UNTREATED, 1 / 2.5, where={"stage": "late"}),
            "deaths_on_art": HivDeath("on_art", 0.012),
        }

    def force_of_infection(self, year, people, p):
        activity = table([[p["young_f"], 1, 0.3], [p["young_m"], 1, 0.5]], sex=SEXES, age=AGES)
        contacts = activity * by(risk={"low": 1, "high": p["high_ratio"]})
        offered = contacts * people.everyone

        # Women choose their partners' ages, and men's partners are the other side of those pairs.
        pairs = offered.sel(sex="female").sum("risk") * WOMENS_PARTNERS
        by_age = by(sex={"female": WOMENS_PARTNERS, "male": (pairs / pairs.sum("age")).of_partner()})
        by_risk = p["assort"] * same(risk=RISKS) + (1 - p["assort"]) * (offered / offered.sum("risk")).of_partner()

        untreated = by(stage={"acute": p["acute"], "chronic": 1, "late": 2})
        infectiousness = {"undiagnosed": untreated, "aware": untreated, "on_art": untreated * (1 - p["art_effect"])}
        exposure = people.exposure(infectiousness, mixing=[by_age, 1 - same(sex=SEXES), by_risk])

        prep = by(age={"15-24": 1 - 0.75 * p["prep_agyw"]}, otherwise=1)
        susceptibility = by(sex={"female": p["female"] * prep, "male": 1})
        beta = p["beta"] * (1 - p["decline"] * scale_up(year, p["decline_year"], 3))
        return beta * (contacts * susceptibility) * exposure
