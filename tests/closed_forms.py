"""Users' models that are not shaped like ours. Each is a closed form, so that a test can work out what it gives."""

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd

import hivjax
from hivjax.models.counting import Simulation

STAGES = ("stage=early", "stage=late")


class Register(hivjax.Model):
    """It has no susceptible people. Diagnoses rise by a tenth of their first number each year, and some are late."""

    about = hivjax.About(
        ("infected", "diagnoses", "diagnoses[stage=late]", "diagnoses[stage=early]", "I", "tests"),
        2000,
        [("both", 15, None)],
        populations=STAGES,
        ratios={
            "late_share": "diagnoses[stage=late]/diagnoses",
            "early_to_late": "diagnoses[stage=early]:diagnoses[stage=late]",
        },
        reported=("diagnoses", "diagnoses[stage=late]"),
    )
    parameters = {
        "first": hivjax.Parameter("diagnoses a year in 2000", 100),
        "late": hivjax.Parameter("share of diagnoses that are late", 0.3, highest=1),
    }

    def cannot_give(self, stratum):
        if stratum.population not in ("", *STAGES):
            return f"the model has early and late stages, not '{stratum.population}', so correct the subpopulation"
        return super().cannot_give(stratum._replace(age_min=15) if stratum.population else stratum)

    def run(self, values, dates, wanted):
        part = {"": 1.0, "stage=late": values["late"], "stage=early": 1 - values["late"]}
        times = {"infected": 20, "diagnoses": 1, "I": 5, "tests": 50} | {f"diagnoses[{x}]": part[x] for x in STAGES}
        kinds = list(dict.fromkeys((x.measure, x.population) for x in wanted))
        sizes = jnp.array([times[count] * part[population] for count, population in kinds])
        rise = np.array([1 + (x.date - 2000) / 10 for x in wanted])
        at = np.array([kinds.index((x.measure, x.population)) for x in wanted])
        return Simulation(values["first"] * rise * sizes[at])


REGISTER_PRIORS = {"first": dist.Gamma(2, 0.02), "late": dist.Beta(2, 2)}
ADULTS = {"sex": "both", "age_min": 15, "age_max": None}
BY_STAGE = pd.DataFrame(
    {
        "source": "diagnoses",
        "year": [2004, 2009, 2014] * 2,
        "sex": "both",
        "subpopulation": np.repeat(STAGES, 3),
        "count": [100, 140, 168, 45, 55, 77],
    }
)


def register(rows=BY_STAGE, terms=({"source": "diagnoses", "family": "poisson"},), model=Register, **changes):
    given = {"priors": REGISTER_PRIORS} | changes
    return hivjax.load_study(model=model, prevalence=rows, terms=list(terms), **given)


def in_groups(*groups, **about):
    """A model with 1,000 people in each group. Prevalence in the kth is k times `level`, and never changes."""

    class Level(hivjax.Model):
        parameters = {"level": hivjax.Parameter("prevalence in the first group", 0.05, highest=1 / len(groups))}

        def run(self, values, dates, wanted):
            infected = 1000 * values["level"] * np.arange(1, len(groups) + 1) * np.ones((len(dates), 1))
            events = {"infections": infected / 10, "deaths": infected / 10, "diagnosed": infected / 2}
            return self.select(wanted, dates, susceptible=1000 - infected, infected=infected, **events)

    counts = ("susceptible", "infected", "infections", "deaths", "diagnosed")
    Level.about = hivjax.About(counts, 2000, groups, **about)
    Level.__name__ = "Level_" + "_".join(str(x) for each in (*groups, about) for x in each)
    return Level


def level(model, rows, **changes):
    return hivjax.load_study(model=model, prevalence=rows, priors={"level": dist.Uniform(0, 0.1)}, **changes)
