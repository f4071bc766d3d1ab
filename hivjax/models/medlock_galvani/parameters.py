"""What can be estimated. The paper fits nothing; at their defaults, these leave its rates as they are."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from hivjax.models.medlock_galvani.ages import AgeGrid
from hivjax.models.medlock_galvani.dynamics import Population, Rates, census_population, paper_rates
from hivjax.models.medlock_galvani.tables import FEMALE, GROUP_FROM, MALE
from hivjax.models.medlock_galvani.variants import Variant
from hivjax.priors.parameter import Parameter
from hivjax.solving.blocks import Parameters, stored

SEED_DATE = 1985.0
SEED_AGES = (20, 40)
DECLINE_YEARS = 2.0  # the scale of the logistic fall: 80% of it takes 4.4 times as long

PARAMETERS = {
    "transmission": Parameter("multiplier of all sexual transmission at the start, κ", 1.0),
    "log_seed_prevalence": Parameter("natural log of prevalence at ages 20-39 in 1985", math.log(0.001), -30, 0),
    "transmission_decline": Parameter("proportion by which sexual transmission falls in the end", 0.0, 0, 1),
    "decline_year": Parameter("date by which half of that fall has happened", 1998.0, 1900, 2100),
    "risk_women": Parameter("susceptibility φ of women over that of men, at ages 25-34", 1.0),
    "risk_women_15_19": Parameter("φ of women aged 15-19 over that of women aged 25-34", 1.0),
    "risk_women_20_24": Parameter("φ of women aged 20-24 over that of women aged 25-34", 1.0),
    "risk_men_15_19": Parameter("φ of men aged 15-19 over that of men aged 25-34", 1.0),
    "risk_men_20_24": Parameter("φ of men aged 20-24 over that of men aged 25-34", 1.0),
    "risk_35_plus": Parameter("φ from age 35 over that at 25-34, in either sex", 1.0),
}
_WHOSE_RISK = {  # the sexes, and from which birthday to which
    "risk_women": ([FEMALE], 0, math.inf),
    "risk_women_15_19": ([FEMALE], 15, 20),
    "risk_women_20_24": ([FEMALE], 20, 25),
    "risk_men_15_19": ([MALE], 15, 20),
    "risk_men_20_24": ([MALE], 20, 25),
    "risk_35_plus": ([MALE, FEMALE], 35, math.inf),
}


def rates_from(p: Parameters, variant: Variant) -> Rates:
    """The rates that the parameters give, before any fall in transmission."""
    susceptibility = p["transmission"]
    for name, (sexes, *ages) in _WHOSE_RISK.items():
        applies = variant.grid.share(*ages)[:, None] * np.isin([MALE, FEMALE], sexes)[:, None]
        susceptibility = susceptibility * (1 - applies + applies * p[name])
    return paper_rates(variant)._replace(susceptibility=stored(susceptibility))


def trend(date: Float[Array, " draw"], p: Parameters) -> Float[Array, " draw"]:
    """Sexual transmission at `date`, relative to that before its fall."""
    return stored(1 - p["transmission_decline"] * jax.nn.sigmoid((date - p["decline_year"]) / DECLINE_YEARS))


def after_decline(rates: Rates, p: Parameters) -> Rates:
    return rates._replace(susceptibility=rates.susceptibility * (1 - p["transmission_decline"]))


def seeded_population(p: Parameters, grid: AgeGrid) -> Population:
    is_seeded = np.isin(GROUP_FROM, range(*SEED_AGES))
    return census_population(grid, np.outer(is_seeded, [1, 1])[..., None] * jnp.exp(p["log_seed_prevalence"]))
