"""A small declared model by sex, age and stage; the same equations written out for SciPy; and a fit of it."""

import functools

import numpy as np
import numpyro.distributions as dist
import pandas as pd
from scipy.integrate import solve_ivp

import hivjax
from hivjax import declare as d

SEXES, AGES = ["female", "male"], ["15-24", "25-49", "50+"]
PEOPLE = np.array([[300.0, 500.0, 200.0], [280.0, 450.0, 150.0]])
RISK = np.array([[2.0, 1.0, 0.2], [0.5, 1.2, 0.4]])
FIRST, CENSUS = 2000.25, {"adults": 1e6, "year": 2005}


class Small(hivjax.DeclaredModel):
    first_date = FIRST
    dimensions = {"sex": SEXES, "age": AGES, "stage": ["early", "late"]}
    compartments = {
        "susceptible": d.Uninfected("sex", "age"),
        "untreated": d.Infected("sex", "age", "stage"),
        "on_art": d.OnArt("sex", "age"),
    }
    parameters = {"beta": hivjax.Parameter("transmission rate", 0.3)}
    interventions = {
        "protect": hivjax.Parameter("share of women's risk that is removed", 0.5, highest=1),
        "starts": hivjax.Parameter("further starts of ART per person-year", 0.0, highest=1e6),
    }
    outputs = {
        "young_with_hiv": d.Total("infected", age="15-24"),
        "years_on_art": d.OverTheYear("on_art"),
        "late_share": d.Share(d.Total("untreated", stage="late"), "untreated"),
        "women_to_men": d.Ratio(d.Total("infected", sex="female"), d.Total("infected", sex="male")),
        "death_rate": d.Share("deaths", "infected"),
    }

    def initial_state(self, p):
        people = d.table(PEOPLE, sex=SEXES, age=AGES)
        return {"susceptible": 0.95 * people, "untreated": 0.05 * people * d.by(stage={"early": 1, "late": 0})}

    def flows(self, year, people, p):
        risk = d.table(RISK, sex=SEXES, age=AGES) * d.by(sex={"female": 1 - p["protect"], "male": 1})
        force = p["beta"] * risk * people["untreated"].sum() / people.everyone.sum()
        return {
            "ageing": d.Ageing(),
            "infections": d.Infection("susceptible", "untreated", force, into={"stage": "early"}),
            "progression": d.Progression("untreated", "stage", 0.2),
            "art_starts": d.Transition("untreated", "on_art", 0.05 + p["starts"]),
            "deaths": d.HivDeath("untreated", 0.3, where={"stage": "late"}),
        }


NAMES = ("susceptible", "early", "late", "on_art", "infections", "deaths", "art_starts", "years_at_risk", "art_years")


def solution(beta, start=2030.0, protect=0.0, starts=0.0):
    """A function from dates to `NAMES`, by sex, age and date. Those after the compartments add up from the start."""

    def change(_, y, protect, starts):
        s, early, late, art = (people := y.reshape(-1, 2, 3)[:4])
        new = beta * RISK * [[1 - protect], [1]] * s * (early + late).sum() / people.sum()
        rate, older = 0.05 + starts, people * [1 / 10, 1 / 25, 0]
        moves = [-new, new - (0.2 + rate) * early, 0.2 * early - (0.3 + rate) * late, rate * (early + late)]
        moves = moves - older + np.roll(older, 1, axis=-1)
        return np.concatenate([moves, [new, 0.3 * late, rate * (early + late), s, art]]).ravel()

    exact = functools.partial(solve_ivp, change, method="LSODA", rtol=1e-10, atol=1e-10, dense_output=True)
    first = np.concatenate([[0.95 * PEOPLE, 0.05 * PEOPLE], np.zeros((7, 2, 3))]).ravel()
    before = exact((FIRST, start), first, args=(0, 0))
    after = exact((start, 2031), before.y[:, -1], args=(protect, starts))

    def at(dates):
        found = np.transpose([(before if date <= start else after).sol(date) for date in np.ravel(dates)])
        found = dict(zip(NAMES, found.reshape(-1, 2, 3, np.size(dates)), strict=True))
        return found | {"infected": found["early"] + found["late"] + found["on_art"]}

    return at


def scale(beta):
    """What multiplies the model's counts, so that it has the adults of `CENSUS` in the middle of that year."""
    then = solution(beta)(2005.5)
    return 1e6 / (then["susceptible"] + then["infected"]).sum()


SURVEYS = pd.DataFrame({"source": "survey", "year": [2004, 2008, 2008], "sex": ["female", "female", "male"]})
SURVEYS = SURVEYS.assign(age_min=15, age_max=49, prevalence=[0.13, 0.2, 0.15], se=0.02)


@functools.cache
def fitted():
    priors = {"beta": dist.Uniform(0.2, 0.5)}
    study = hivjax.load_study(model=Small, prevalence=SURVEYS, priors=priors, population=CENSUS, title="Small")
    return hivjax.fit(study, sampler="imis", ess=500)
