"""Who is in the model: ages, sexes and risk groups, and how people enter and grow older.

Arrays have age on the first axis and the draws on the last.
"""

import functools
import operator
from collections.abc import Iterable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from hivjax.bundled import bundled
from hivjax.solving.blocks import Parameters, stored

YOUNGEST, OLDEST, GROUPS = 15, 54, 8  # mixing is between five-year age groups
FEMALE, MALE = 0, 1
WOMEN, UNCIRCUMCISED, CIRCUMCISED = 0, 1, 2  # the paper's k, here `kind`

_TABLE = np.genfromtxt(bundled("data") / "cremin" / "by-age.csv", delimiter=",", names=True, encoding="utf-8")
MORTALITY: Float[np.ndarray, " group"] = _TABLE["mortality_per_year"]  # Table S3
INITIAL_SHARE: Float[np.ndarray, " group"] = _TABLE["initial_share"]  # Table S4
ANTENATAL_WEIGHT: Float[np.ndarray, " group"] = _TABLE["antenatal_weight"]
PARTNER_RATE: Float[np.ndarray, "group sex risk 1"] = np.array(  # per year, before balancing: Table S8
    [[_TABLE[f"c_{sex}_{risk}"] for risk in ("low", "medium", "high")] for sex in ("women", "men")]
).transpose(2, 0, 1)[..., None]


class People(NamedTuple):
    """The numbers of susceptible and of infected people.

    Circumcision and PrEP protect only the uninfected, so the infected are not divided by either.
    """

    susceptible: tuple[Float[Array, "age kind risk draw"], ...]  # off PrEP; then on it, once there is any
    infected: dict[str, Float[Array, "age sex risk draw"]]  # by stage: only those that can yet be reached


def total(terms: Iterable[Array]) -> Array:
    return functools.reduce(operator.add, terms)


def headcount(x: Float[Array, "age ... draw"]) -> Float[Array, " draw"]:
    """The sum over all but the draws, five ages at a time: XLA is slow to add along a long axis."""
    return stored(x.reshape(-1, 5, *x.shape[1:]).sum(axis=tuple(range(1, x.ndim)))).sum(axis=0)


def ages_of(count: int) -> Float[np.ndarray, " age"]:
    """Completed years of age in each of `count` compartments. The paper has 40, one for each year."""
    return YOUNGEST + np.arange(count) * (OLDEST + 1 - YOUNGEST) // count


def by_group(x: Float[Array, "age ..."]) -> Float[Array, "group ..."]:
    return x.reshape(GROUPS, -1, *x.shape[1:]).sum(axis=1)


def at_each_age(x: Float[Array, "group ..."], count: int) -> Float[Array, "age ..."]:
    return jnp.repeat(x, count // GROUPS, axis=0)


def by_sex(x: Float[Array, "age kind ..."]) -> Float[Array, "age sex ..."]:
    return jnp.stack([x[:, WOMEN], x[:, UNCIRCUMCISED] + x[:, CIRCUMCISED]], axis=1)


def entry_shares(p: Parameters) -> Float[Array, "kind risk draw"]:
    """The share of entrants in each kind and risk group (Eq. 6)."""

    def by_risk(sex: str) -> Float[Array, "risk draw"]:
        low, high = p[f"{sex}_low_share"], p[f"{sex}_high_share"]
        return jnp.stack([low, (1 - low) * (1 - high), (1 - low) * high])

    men, circumcised = by_risk("male"), p["circumcised_share"]
    return jnp.stack([by_risk("female"), men * (1 - circumcised), men * circumcised]) / 2


def initial_people(p: Parameters, count: int) -> Float[Array, "age kind risk draw"]:
    """The population at the start (Eq. 5), on `count` age compartments."""
    age_share = np.repeat(INITIAL_SHARE, count // GROUPS) * GROUPS / count
    return p["initial_population"] * entry_shares(p) * age_share[:, None, None, None]


def ageing(x: Float[Array, "age ..."], entrants: Array | None = None) -> Float[Array, "age ..."]:
    """The change per year from growing older (Eq. 3) and from deaths not due to HIV. The oldest leave."""
    rate = len(x) / (OLDEST + 1 - YOUNGEST)
    leaving = np.repeat(rate + MORTALITY, len(x) // GROUPS).reshape(-1, *[1] * (x.ndim - 1))
    first = jnp.zeros_like(x[:1]) if entrants is None else entrants[None]
    return jnp.concatenate([first, rate * x[:-1]]) - leaving * x
