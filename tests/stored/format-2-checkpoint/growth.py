"""Logistic growth in a population of a million, written as a `hivjax.Model`."""

import jax

import hivjax


class Growth(hivjax.Model):
    about = hivjax.About(first_date=1980, groups=[("both", 15, 49)], counts=["susceptible", "infected"])
    parameters = {"rate": hivjax.Parameter("growth a year", 0.3)}

    def run(self, values, dates, wanted):
        infected = 2e5 * jax.nn.sigmoid(values["rate"] * (dates - 2000))
        return self.select(wanted, dates, susceptible=1e6 - infected, infected=infected)
