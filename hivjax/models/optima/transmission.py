"""The force of infection, by sex and by injection (Kerr et al. 2014, section A)."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from hivjax.models.optima.people import ByPopulation, Conditions, People, mixed, over_stages
from hivjax.models.optima.tables import PARTNERSHIPS, Tables
from hivjax.solving.blocks import stored


class Pairs(NamedTuple):
    """Each ordered pair of populations that have sex: one's own, and the partner's."""

    own: Float[np.ndarray, "pair population"]  # 1 at that population
    partner: Float[np.ndarray, "pair population"]
    weight: Float[np.ndarray, "pair partnership"]  # table C.16, made symmetric
    risk: Float[np.ndarray, " pair"]  # per act, to oneself

    @classmethod
    def of(cls, tables: Tables) -> "Pairs":
        given = np.stack([tables.links[kind] for kind in PARTNERSHIPS], axis=-1)  # (insertive, receptive, partnership)
        weight = symmetric(given)
        own, partner = np.nonzero(weight.any(axis=-1))

        # Sex is anal if the receptive partner is male. Where both roles are taken, the risk is their weighted mean.
        acts = ["anal" if population.sex == "male" else "vaginal" for population in tables.populations]
        insertive, receptive = (
            np.array([tables.constants[f"risk_{role}_{act}"] for act in acts]) for role in ("insertive", "receptive")
        )
        as_insertive, as_receptive = given.sum(axis=-1)[own, partner], given.sum(axis=-1)[partner, own]
        risk = (as_insertive * insertive[partner] + as_receptive * receptive[own]) / (as_insertive + as_receptive)
        identity = np.eye(len(acts))
        return cls(identity[own], identity[partner], weight[own, partner], risk)


def symmetric(links: np.ndarray) -> np.ndarray:
    """The matrix of links plus its transpose, with the diagonal counted once."""
    both_ways = links + np.swapaxes(links, 0, 1)
    both_ways[np.diag_indices(len(links))] /= 2
    return both_ways


def balanced_acts(pairs: Pairs, size: ByPopulation, now: Conditions) -> Float[Array, "pair partnership draw"]:
    """Acts per person-year with each partner population, such that both sides have the same total.

    Each population shares its reported acts among its partners by weight and size. Two reports of one total are
    averaged, the smaller population's counting more. The paper leaves this out; the rule is Optima's of 2014.
    """
    own_size, partner_size = (mixed(pick, size)[:, None] for pick in (pairs.own, pairs.partner))
    weight = jnp.asarray(pairs.weight[..., None])
    has_none = (pairs.own.T @ pairs.weight == 0)[..., None]  # guards the division, and so the gradient
    available = mixed(pairs.own.T, weight * partner_size) + has_none
    offered = _by_partnership(now, "acts") / available
    own_offer, partner_offer = mixed(pairs.own, offered), mixed(pairs.partner, offered)
    return weight * (partner_size / (own_size + partner_size)) * (partner_size * own_offer + own_size * partner_offer)


def force_of_infection(
    tables: Tables, pairs: Pairs, art_by_stage: bool, people: People, size: ByPopulation, now: Conditions
) -> ByPopulation:
    """The force of infection Λ, per susceptible person-year.

    It sums hazards: the paper's 1 − Π(1 − λ) is a probability, not a rate.
    """
    constants, by_stage = tables.constants, tables.by_stage("infectiousness")
    on_art = constants["infectiousness_on_art"] * (by_stage if art_by_stage else np.ones(4))
    aware = over_stages(people.diagnosed + people.failed, by_stage) + over_stages(people.treated, on_art)
    infectious = stored(over_stages(people.undiagnosed, by_stage) + (1 - constants["diagnosis_efficacy"]) * aware)

    # One act has one condom, so its use is the mean of the two reports.
    condom = mixed((pairs.own + pairs.partner) / 2, _by_partnership(now, "condom"))
    unprotected = sum(
        jnp.unstack(balanced_acts(pairs, size, now) * (1 - constants["condom_efficacy"] * condom), axis=1)
    )
    # ζ and ψ. The paper prints ψ without the 1, which would spare everyone who has no STI.
    cofactors = (1 - constants["circumcision_efficacy"] * now["circumcised"]) * (
        1 + constants["sti_increase"] * now["sti"]
    )
    risk = jnp.asarray(pairs.risk[:, None]) * mixed(pairs.own, cofactors) * mixed(pairs.partner, infectious / size)
    force = mixed(pairs.own.T, unprotected * _hazard(risk))

    if (partners := symmetric(tables.links["injecting"])).any():
        infectiousness = mixed(partners, infectious) / (mixed(partners, size) + ~partners.any(axis=1, keepdims=True))
        shared = now["injections"] * now["sharing"] * (1 - constants["methadone_efficacy"] * now["methadone"])
        uncleaned = 1 - constants["cleaning_efficacy"] * now["cleaning"]
        force += shared * _hazard(uncleaned * constants["risk_injection"] * infectiousness)
    return now["force"] * force


def _by_partnership(now: Conditions, quantity: str) -> Float[Array, "population partnership draw"]:
    return jnp.stack(jnp.broadcast_arrays(*(now[f"{quantity}_{kind}"] for kind in PARTNERSHIPS)), axis=1)


def _hazard(risk: Array) -> Array:
    """The hazard −log(1 − risk).

    It is found by a series that is much faster, and right to 3 parts in 10⁹ for a risk of up to 0.1.
    """
    ratio = risk / (2 - risk)
    return 2 * ratio * (1 + ratio**2 * (1 / 3 + ratio**2 / 5))
