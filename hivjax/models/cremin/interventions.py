"""What a policy does: the shares routed to ART, and the rates of circumcision and of starting PrEP (Eqs. 14-16)."""

from collections.abc import Mapping

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from hivjax.models.cremin.dynamics import historical_art
from hivjax.models.cremin.natural_history import ROUTES_TO_ART
from hivjax.models.cremin.population import People, ages_of, at_each_age, by_group, by_sex, headcount
from hivjax.models.cremin.transmission import Prep
from hivjax.solving.blocks import Parameters

Policy = Mapping[str, Float[Array, " draw"]]  # a scenario's settings

UNSET = -1.0  # a setting that follows another one, or the fitted programme
CATCH_UP_RATE = 20.0  # per year, at which a shortfall from a target is made up. Assumed; it limits the step
OLDER_MEN_FROM = 25


def or_else(setting: Array, otherwise: Array | float) -> Array:
    return jnp.where(setting == UNSET, otherwise, setting)


def art_shares(date: Array, progress: Array, p: Parameters, policy: Policy) -> dict[str, Float[Array, " draw"]]:
    """The shares φ1 to φ4 who take each route to ART, when the scale-up has made `progress` from 0 to 1."""
    past = dict.fromkeys(ROUTES_TO_ART, 0.0) | historical_art(date, p)
    return {route: share + progress * (or_else(policy[route], share) - share) for route, share in past.items()}


def circumcision_rate(
    circumcised: Float[Array, "age draw"], men: Float[Array, "age draw"], policy: Policy
) -> Float[Array, "age draw"]:
    """The rate of circumcision η_C, per uncircumcised man.

    It tapers just short of the target, where the paper switches it off.
    """
    is_older = (ages_of(len(men)) >= OLDER_MEN_FROM)[:, None]

    def rate(among: np.ndarray, target: Array) -> Array:
        shortfall = target - headcount(circumcised * among) / headcount(men * among)
        return jnp.clip(CATCH_UP_RATE * shortfall, 0, policy["circumcision_rate"])

    older = rate(is_older, or_else(policy["circumcision_older"], policy["circumcision"]))
    return jnp.where(is_older, older, rate(~is_older, policy["circumcision"]))


def prep_of(policy: Policy) -> Prep:
    adherence = policy["prep_adherence"]
    return Prep(policy["prep_efficacy"], (adherence, or_else(policy["prep_adherence_men"], adherence)))


def offered_prep(policy: Policy, count: int) -> Float[Array, "age sex draw"]:
    """A mask by age and sex that is 1 for those who may start PrEP.

    Users who outgrow these ages carry on until they stop, as in Eq. 15.
    """
    ages = ages_of(count)[:, None, None]
    of_age = (policy["prep_age_min"] <= ages) & (ages <= policy["prep_age_max"])
    return of_age * jnp.stack([policy["prep_for_women"], policy["prep_for_men"]])


def prep_start_rate(people: People, progress: Array, policy: Policy) -> Float[Array, "age sex draw"]:
    """The rate of starting PrEP η_P, per susceptible person who is not on it."""
    others, users = (by_sex(x.sum(axis=2)) for x in people.susceptible)
    offered = offered_prep(policy, len(users))

    # To a coverage, in each sex and five-year age group.
    on, off = by_group(offered * users), by_group(offered * others)
    coverage = on / jnp.maximum(on + off, 1e-9)
    shortfall = jnp.maximum(progress * policy["prep_coverage"] - coverage, 0)
    # Eq. 16 as printed makes the rate equal to the shortfall, and so never comes near its target.
    to_coverage = jnp.where(policy["prep_as_printed"] > 0, shortfall, CATCH_UP_RATE * shortfall / (1 - coverage))

    # Or to a budget: the places that are paid for and empty are offered equally to all who may start.
    places = progress * policy["prep_budget"] / jnp.maximum(policy["prep_cost"], 1e-9)
    to_budget = CATCH_UP_RATE * jnp.clip((places - headcount(users)) / jnp.maximum(off.sum(axis=(0, 1)), 1e-9), 0, 1)
    return offered * (at_each_age(to_coverage, len(users)) + to_budget)
