"""A user's model with two levers, and the same equations solved by SciPy."""

import functools
from pathlib import Path

import jax.numpy as jnp
import numpy as np
from scipy.integrate import solve_ivp

import hivjax

ADULTS, START, YEARS = 2e6, 2010, 6
DRAWS = {"transmission": np.array([0.36, 0.4, 0.47]), "mortality": np.array([0.08, 0.1, 0.13])}


def flows(infected, transmission, mortality, cut, cure):
    infections = transmission * (1 - cut) * infected * (1 - infected / ADULTS)
    return infections, mortality * infected, cure * infected


class Clinic(hivjax.CompartmentalModel):
    first_date = 2000
    parameters = {"transmission": hivjax.Parameter("rate", 0.4), "mortality": hivjax.Parameter("rate", 0.1)}
    interventions = {
        "cut": hivjax.Parameter("share of transmission stopped", 0.2, lowest=-0.5, highest=1),
        "cure": hivjax.Parameter("cures a year for each person infected", 0.1, highest=1),
    }

    def initial_state(self, p):
        return {"infected": 0.01 * ADULTS}

    def counts(self, year, people, p):
        infected = people["infected"]
        cure = jnp.maximum(p["cure"], 0)  # a kink, such as real models have
        infections, deaths, cures = flows(infected, p["transmission"], p["mortality"], p["cut"], cure)
        now = {"susceptible": ADULTS - infected, "infected": infected, "qalys": ADULTS - 0.3 * infected}
        return now | {"infections": infections, "deaths": deaths, "cures": cures}

    def vector_field(self, year, people, p):
        now = self.counts(year, people, p)
        return {"infected": now["infections"] - now["deaths"] - now["cures"]}


@functools.cache
def model():
    from hivjax.models.user import loading

    return loading.model_class(*loading.read_model(Clinic, Path(), "the test"))()


def solved(cut, cure, rate):
    """Infections, deaths, cures and infected person-years, discounted continuously; each by plan and draw.

    The levers are by plan, or by year and plan.
    """
    cut, cure = (np.broadcast_to(x, (YEARS, np.shape(x)[-1]))[..., None] for x in (cut, cure))
    growth, shape = DRAWS["transmission"] - DRAWS["mortality"], (5, cut.shape[1], 3)
    limit = ADULTS * growth / DRAWS["transmission"]  # until the start, the epidemic is logistic
    state = np.zeros(shape)
    state[0] = limit / (1 + (limit / (0.01 * ADULTS) - 1) * np.exp(-growth * (START - 2000)))

    def change(time, state, year):
        infected = state.reshape(shape)[0]
        infections, deaths, cures = flows(infected, *DRAWS.values(), cut[year], cure[year])
        discounted = (1 + rate) ** -time * np.array([infections, deaths, cures, infected])
        return np.append(infections - deaths - cures, discounted)

    for year in range(YEARS):
        state = solve_ivp(change, (year, year + 1), state.ravel(), args=(year,), rtol=1e-9).y[:, -1]
    return state.reshape(shape)[1:]
