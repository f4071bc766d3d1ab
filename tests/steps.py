"""A user's model whose counts are known at sight: nothing moves, and each year's diagnoses are 1,000·exp(walk)."""

MODEL = """\
import math
import jax.numpy as jnp
import hivjax

class Steps(hivjax.CompartmentalModel):
    first_date = 1999
    dimensions = {"knot": [1, 2, 3], "sex": ["female", "male"]}
    parameters = {
        "walk": hivjax.Parameter("log of the diagnoses in thousands", 0, lowest=-math.inf, dims=("knot",)),
        "share": hivjax.Parameter("prevalence", 0.1, highest=1),
    }
    interventions = {"cut": hivjax.Parameter("share of infections that are stopped", 0.5, highest=1)}

    def initial_state(self, p):
        return {"S": 1e6 * (1 - p["share"]), "I": 1e6 * p["share"], "protected": 0.0}

    def counts(self, year, people, p):
        level = 1000 * jnp.exp(p["walk"][jnp.clip((year - 2000) // 2, 0, 2).astype(int)])  # two years to a knot
        infections = 1000 * jnp.exp(p["walk"][2]) * (1 - p["cut"])
        return {
            "susceptible": people["S"],
            "infected": people["I"],
            "infections": infections,
            "infected_departures": infections,  # so that their number stands still
            "deaths": 0.001 * people["I"],
            "on_art": jnp.where(year > 2003, 0.5 * people["I"], 0.0),
            "diagnoses": level,
        }

    def vector_field(self, year, people, p):
        return {"S": 0.0, "I": 0.0, "protected": p["cut"]}
"""
PRIORS = """\
walk = { distribution = "normal", mean = 0, sd = 0.5 }
share = { distribution = "beta", a = 2, b = 8 }
"""
OWN = """\
import numpyro.distributions as dist

def reported(expected, rows, p):
    return dist.Poisson(expected * p["reporting"])

def heavy(expected, rows, p):
    return dist.StudentT(4, expected, rows.se)
"""
HEADER = "source,year,sex,age_min,age_max,count,prevalence,positive,n,se,lower,upper,site,design_effect"


def row(source, year, **cells):
    cells = {"source": source, "year": year, "sex": "female" if "anc" in source else "both", **cells}
    return ",".join(str({"age_min": 15, "age_max": 49, **cells}.get(name, "")) for name in HEADER.split(","))


def written(folder, rows, terms="", priors=PRIORS, model=MODEL, data=""):
    """`terms` ends the study file."""
    (folder / "data.csv").write_text("\n".join([HEADER, *rows]) + "\n")
    (folder / "mine.py").write_text(model)
    (folder / "priors.toml").write_text(priors)
    study = f"model = 'mine.py:Steps'\npriors = 'priors.toml'\n[data]\nprevalence = 'data.csv'\n{data}\n{terms}\n"
    (folder / "study.toml").write_text(study)
    return folder / "study.toml"


def term(source, **keys):
    lines = (f"{key} = {x if str(x).startswith('{') else repr(x)}" for key, x in {"source": source, **keys}.items())
    return "\n".join(["[[term]]", *lines]) + "\n"


def prior(name, distribution, **keys):
    return (
        f"{name} = {{ " + ", ".join(f"{k} = {x!r}" for k, x in {"distribution": distribution, **keys}.items()) + " }\n"
    )
