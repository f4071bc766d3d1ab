"""The force of infection (Eqs. 7-9)."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from hivjax.models.cremin.mixing import balanced, over_partners
from hivjax.models.cremin.natural_history import STAGES
from hivjax.models.cremin.population import FEMALE, MALE, People, by_group, by_sex, total
from hivjax.solving.blocks import Parameters, stored

ACTS = np.array([[100, 100, 100], [100, 2, 2], [100, 2, 2]])[..., None]  # in a partnership, by risk: Table S6
RISK_WITH_CONDOM, RISK_IF_CIRCUMCISED = 0.1, 0.4  # per act, against none: Table S9
_KINDS = ((FEMALE, 1.0), (MALE, 1.0), (MALE, RISK_IF_CIRCUMCISED))  # each one's sex and susceptibility

# The log of the chance of escaping infection in one act, without a condom and with one.
Escape = tuple[Float[Array, " draw"], Float[Array, " draw"]]
Escapes = tuple[dict[float, Escape], ...]  # for each kind, by the partner's infectiousness


class Prep(NamedTuple):
    efficacy: Any  # per act
    adherence: tuple[Any, Any]  # the share of women's and of men's acts that are protected


def ramp(date: Any, start: Any, years: Any) -> Array:
    return jnp.clip((date - start) / years, 0, 1)


def escapes(p: Parameters, prep: Prep | None = None) -> Escapes:
    """The log chances of escaping infection in one act: the factors of Eq. 8 that do not change over time."""

    def log_escape(risk: Array, sex: int) -> Array:
        if prep is None:
            return jnp.log1p(-risk)
        taken = prep.adherence[sex]
        return taken * jnp.log1p(-(1 - prep.efficacy) * risk) + (1 - taken) * jnp.log1p(-risk)

    def escape(risk: Array, sex: int) -> Escape:
        return log_escape(risk, sex), log_escape(RISK_WITH_CONDOM * risk, sex)

    levels = {float(stage.infectiousness) for stage in STAGES.values()} - {0.0}
    return tuple(
        {level: escape(p["transmission_probability"] * level * factor, sex) for level in levels}
        for sex, factor in _KINDS
    )


def condomless_share(date: Float[Array, " draw"], p: Parameters) -> Float[Array, "risk partner_risk draw"]:
    """The share of acts without a condom, by the two partners' risk groups.

    This is Eq. 9, with q̄ acting on non-use as Table S5 defines it. As printed, condom use would fall over time.
    """
    neither, one, both = (p[f"condom_use_{who}_high"] for who in ("neither", "one", "both"))
    use = jnp.array([[neither, neither, one], [neither, neither, one], [one, one, both]])
    return (1 - use) * (1 - (1 - p["condomless_ratio"]) * ramp(date, p["condom_rise_year"], p["condom_rise_duration"]))


def partnership_risk(escape: Escape, condomless: Array) -> Float[Array, "risk partner_risk draw"]:
    """The chance of infection in one partnership, Z of Eq. 8.

    It is never so small as to need `expm1`, which is several times slower.
    """
    return 1 - jnp.exp(ACTS * (condomless * escape[0] + (1 - condomless) * escape[1]))


def force_of_infection(
    date: Float[Array, " draw"], people: People, p: Parameters, by_prep: tuple[Escapes, ...]
) -> tuple[tuple[Float[Array, "group kind risk draw"], ...], Float[Array, "group sex risk draw"]]:
    """The force of infection per person-year (Eq. 7) on each of `people.susceptible`, and the sizes of the groups."""
    # Stages that are equally infectious look alike to a partner.
    levels = {name: float(STAGES[name].infectiousness) for name in people.infected}
    pools = {
        level: stored(by_group(total(x for name, x in people.infected.items() if levels[name] == level)))
        for level in sorted(set(levels.values()))
    }
    size = stored(by_sex(stored(by_group(total(people.susceptible)))) + total(pools.values()))
    # A gradient works this out again, which is quicker than keeping its many parts.
    return jax.checkpoint(_from_pools, prevent_cse=False)(date, pools, size, p, by_prep), size


def _from_pools(
    date: Float[Array, " draw"],
    pools: dict[float, Float[Array, "group sex risk draw"]],
    size: Float[Array, "group sex risk draw"],
    p: Parameters,
    by_prep: tuple[Escapes, ...],
) -> tuple[Float[Array, "group kind risk draw"], ...]:
    affinity, condomless = balanced(size, p), stored(condomless_share(date, p))

    def on(sex: int, escape: dict[float, Escape]) -> Float[Array, "group risk draw"]:
        partners = {level: x[:, MALE if sex == FEMALE else FEMALE, None] for level, x in pools.items() if level}
        sources = (stored(partnership_risk(escape[level], condomless)) * x for level, x in partners.items())
        return over_partners(affinity, sex, total(sources))

    force = (jnp.stack([on(sex, x) for (sex, _), x in zip(_KINDS, each, strict=True)], axis=1) for each in by_prep)
    return stored(tuple(force))
