"""The epidemic's first phase, from the next-generation matrix (SI 4): R0, growth rate and seed.

No eigenvalue routine is needed. With T the transmissions and Σ the transitions, let
K(r) = T (rI − Σ)⁻¹. Σ is triangular, and K(r) has one 3×3 block for each direction of transmission.
Its spectral radius ρ(r) gives R0 = ρ(0); the growth rate solves ρ(r) = 1.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from hivjax.models.eaton_hallett.behaviour import (
    AGEING_RATE,
    FEMALE,
    HIGH,
    LOW,
    MALE,
    MEDIUM,
    RISK_GROUPS,
    SAME_GROUP,
    Parameters,
    behaviour,
    transmission_probability,
)
from hivjax.models.eaton_hallett.natural_history import PROGRESSION_RATE, natural_history
from hivjax.models.eaton_hallett.variants import VARIANTS
from hivjax.solving.blocks import stored

_UNTREATED = natural_history(VARIANTS["corrected"], starting_stages=())  # the same in every variant
_POLE = -(AGEING_RATE + min(PROGRESSION_RATE))  # ρ(r) is infinite here: the slowest possible decay
_SQUARINGS = 8  # the 256th power of a matrix leaves only its leading eigenvector
_NEWTON_STEPS = 5

Transmission = Float[Array, "stage infecting_sex infected_risk infecting_risk draw"]


def reproduction_number(growth_rate: Float[Array, " draw"], p: Parameters) -> Float[Array, " draw"]:
    """The number of infections that one case causes, discounted at r per year: ρ(r). R0 is ρ(0)."""
    return _leading(_transmission(p), _time_spent(growth_rate, p))[0]


def contact_rate_for(growth_rate: Float[Array, " draw"], p: Parameters) -> Float[Array, " draw"]:
    """The contact rate c0 at which the epidemic first grows at this rate.

    ρ(r) is proportional to c0, so the c0 that makes it 1 needs no root-finding.
    """
    return 1 / reproduction_number(growth_rate, {**p, "contact_rate": jnp.ones_like(growth_rate)})


def with_contact_rate(p: Parameters) -> Parameters:
    """The parameters with `contact_rate` among them, worked out from the growth rate if the prior is on that."""
    return p if "contact_rate" in p else {**p, "contact_rate": contact_rate_for(p["growth_rate"], p)}


def initial_growth(p: Parameters) -> tuple[Float[Array, " draw"], Float[Array, "stage sex risk draw"]]:
    """The epidemic's initial growth rate per year, and the share of the infected in each state (SI 1.7).

    These are the leading eigenvalue of T + Σ, and its eigenvector, which sums to 1.
    """
    transmission = _transmission(p)
    frozen_p, frozen_transmission = jax.lax.stop_gradient((p, transmission))

    def newton(_: int, guess: tuple[Array, Array]) -> tuple[Array, Array]:
        # In terms of u = 1/(r − pole), ρ is nearly a power law, so Newton's method works on logarithms.
        def log_radius(log_distance: Array) -> Array:
            return jnp.log(_leading(frozen_transmission, _time_spent(_POLE + jnp.exp(log_distance), frozen_p))[0])

        value, slope = jax.jvp(log_radius, (guess[0],), (jnp.ones_like(guess[0]),))
        return guess[0] - jnp.clip(value / slope, -2.0, 2.0), slope

    zero = jnp.zeros_like(p["contact_rate"])
    log_distance, slope = jax.lax.fori_loop(0, _NEWTON_STEPS, newton, (zero, zero))
    # One more step, taken at the root, carries the derivative with respect to the parameters.
    radius, _ = _leading(transmission, _time_spent(_POLE + jnp.exp(log_distance), p))
    growth_rate = _POLE + jnp.exp(log_distance - jnp.log(radius) / slope)

    years = _time_spent(growth_rate, p)
    infected = (years[:, None] * _leading(transmission, years)[1][None, :, None]).sum(axis=3)
    return growth_rate, infected / infected.sum(axis=(0, 1, 2))


def _product(a: Float[Array, "... i j draw"], b: Float[Array, "... j k draw"]) -> Array:
    return stored((a[..., :, :, None, :] * b[..., None, :, :, :]).sum(axis=-3))


def _transmission(p: Parameters) -> Transmission:
    """The infections per year by one infected person, when everyone else is susceptible: T of Eq. S34."""
    b = behaviour(p)
    mixing = p["assortativity"] * SAME_GROUP + (1 - p["assortativity"]) * b.contact_share[:, None]
    probability = jnp.stack([transmission_probability(i, p, b.intensity) for i in _UNTREATED.infectiousness])
    contact_rate = p["contact_rate"] * b.relative_contact_rate
    return stored(contact_rate[None, :, None] * (mixing * probability)[:, None])


def _time_spent(growth_rate: Float[Array, " draw"], p: Parameters) -> Float[Array, "stage risk origin draw"]:
    """The discounted years in each stage and group, by the group at infection: (rI − Σ)⁻¹ of Eq. S36."""
    movement = p["risk_movement_rate"]

    def through_stage(entering: Array, progression: Array) -> tuple[Array, Array]:
        leaving = growth_rate + AGEING_RATE + progression
        high = entering[HIGH] / (leaving + 2 * movement)
        medium = (entering[MEDIUM] + movement * high) / (leaving + movement)
        low = (entering[LOW] + movement * (high + medium)) / leaving
        years = stored(jnp.stack([high, medium, low]))
        return progression * years, years

    return jax.lax.scan(through_stage, jnp.ones_like(movement) * SAME_GROUP, jnp.array(PROGRESSION_RATE))[1]


def _leading(
    transmission: Transmission, time_spent: Float[Array, "stage risk origin draw"]
) -> tuple[Float[Array, " draw"], Float[Array, "sex risk draw"]]:
    """The spectral radius of K(r), and its eigenvector: who is newly infected."""
    from_sex = _product(transmission, time_spent[:, None]).sum(axis=0)
    men_to_men = _product(from_sex[FEMALE], from_sex[MALE])  # two generations, so its radius is ρ²

    def squared(matrix: Array, _: None) -> tuple[Array, None]:
        trace = stored(jax.lax.stop_gradient(sum(matrix[group, group] for group in RISK_GROUPS)))
        scaled = stored(matrix * (1 / trace))  # each time, or the power would underflow in float32
        return _product(scaled, scaled), None

    power = jax.lax.scan(squared, men_to_men, length=_SQUARINGS)[0]
    men = power.sum(axis=1)
    men = men / jax.lax.stop_gradient(men.sum(axis=0))
    radius = jnp.sqrt((men_to_men * men).sum(axis=(0, 1)) / men.sum(axis=0))
    return radius, jnp.stack([men, (from_sex[MALE] * men).sum(axis=1) / radius])
