"""A small epidemic in adults aged 15-49, whose transmission falls as prevalence rises. Rates are per year."""

import math

import jax.numpy as jnp

from hivjax import CompartmentalModel, Parameter

ENTRY, AGEING = 0.045, 1 / 35  # of 15-year-olds, per adult; and out of the group at 50


class Saturating(CompartmentalModel):
    first_date = 1985
    parameters = {
        "transmission": Parameter("rate of transmission while HIV is rare", 0.5),
        "saturation": Parameter("how fast that rate falls with prevalence", 8),
        "log_seed": Parameter("natural log of prevalence in 1985", -6, lowest=-math.inf, highest=0),
        "mortality": Parameter("rate of death from HIV", 0.09),
    }
    interventions = {"prevention": Parameter("share by which the transmission rate falls", 0.3, highest=1)}

    def initial_state(self, p):
        return {"susceptible": 1 - jnp.exp(p["log_seed"]), "infected": jnp.exp(p["log_seed"])}

    def counts(self, year, people, p):
        prevalence = people["infected"] / (people["susceptible"] + people["infected"])
        rate = p["transmission"] * jnp.exp(-p["saturation"] * prevalence) * (1 - p["prevention"])
        infections = rate * prevalence * people["susceptible"]
        return {**people, "infections": infections, "deaths": p["mortality"] * people["infected"]}

    def vector_field(self, year, people, p):
        now, adults = self.counts(year, people, p), people["susceptible"] + people["infected"]
        return {
            "susceptible": ENTRY * adults - now["infections"] - AGEING * people["susceptible"],
            "infected": now["infections"] - now["deaths"] - AGEING * people["infected"],
        }
