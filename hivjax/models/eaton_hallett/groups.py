"""Counts of people by sex and nested group, and the sums over them that the equations are made of.

People are counted in four nested groups, each of which contains the one before. They only ever move
outwards (high to medium or low risk, medium to low, all to 50+), so none enters a nested group from
outside it, and movement is one exit rate for each. That halves the work of a step.

Two sums have their reverse pass written out, since JAX's own takes several loops for each state
where one will do. They hold no rate or formula of the model, which can be changed without them.
"""

from collections.abc import Iterable, Sequence
from functools import partial, reduce

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from hivjax.models.eaton_hallett.behaviour import OVER_50_DEATH_RATE
from hivjax.solving.blocks import stored

HIGH_RISK, NOT_LOW_RISK, AGED_15_49, ALL_ADULTS = range(4)
IS_AGED_15_49, IS_ALL_ADULTS = np.eye(4)[[AGED_15_49, ALL_ADULTS], :, None]
_CONTAINS = np.tri(4, 3)[:, :, None]  # (nested group, risk group)

Counts = Float[Array, "sex nested draw"]
States = tuple[Counts, ...]


def nested(counts: Float[Array, "sex risk draw"]) -> Counts:
    """Convert counts of people aged 15-49 from risk groups to nested groups."""
    return (_CONTAINS * counts[:, None]).sum(axis=2)


def by_risk(counts: Counts) -> Float[Array, "sex risk draw"]:
    return counts[:, :ALL_ADULTS] - jnp.pad(counts[:, :AGED_15_49], ((0, 0), (1, 0), (0, 0)))


def total(arrays: Iterable[Array]) -> Array:
    return reduce(jnp.add, arrays)


def weighted_sum(weights: Iterable[float], arrays: Iterable[Array]) -> Array:
    """The sum of each array times its constant weight. Most weights are zero, and those cost nothing."""
    pairs = [(float(weight), array) for weight, array in zip(weights, arrays, strict=True)]
    terms = [array if weight == 1 else weight * array for weight, array in pairs if abs(weight) > 1e-12]
    return total(terms) if terms else jnp.zeros_like(pairs[0][1])


@partial(jax.custom_vjp, nondiff_argnums=(0,))
def moves(flow: Float[np.ndarray, "to from"], states: States, exit_rate: Float[Array, "nested draw"]) -> States:
    """Change per year from the `flow` between states, and from leaving each nested group."""
    # Of all adults, only those over 50 die of other causes.
    spared = IS_ALL_ADULTS * OVER_50_DEATH_RATE
    return tuple(
        weighted_sum(flows_in, states) - exit_rate * counts + spared * counts[:, AGED_15_49, None]
        for flows_in, counts in zip(flow, states, strict=True)
    )


def _moves_reversed(flow: np.ndarray, inputs: tuple[States, Array], pulls: States) -> tuple[States, Array]:
    states, exit_rate = inputs
    spared = IS_AGED_15_49 * OVER_50_DEATH_RATE
    on_states = tuple(
        weighted_sum(flows_out, pulls) - exit_rate * pull + spared * pull[:, ALL_ADULTS, None]
        for flows_out, pull in zip(flow.T, pulls, strict=True)
    )
    products = [pull * counts for pull, counts in zip(pulls, states, strict=True)]
    parts = [stored(total(products[i : i + 8])) for i in range(0, len(products), 8)]
    return on_states, -total(parts).sum(axis=0)


moves.defvjp(lambda flow, *inputs: (moves.fun(flow, *inputs), inputs), _moves_reversed)  # pyright: ignore[reportAttributeAccessIssue]


@jax.custom_vjp
def weighted_by_risk(
    weights: Sequence[Float[Array, "risk other draw"]], states: Sequence[Counts]
) -> Float[Array, "sex risk other draw"]:
    """The sum over states of each one's counts by risk group times its weights: Σ weight·by_risk(state)."""
    return stored(total(w * by_risk(x)[:, :, None] for w, x in zip(weights, states, strict=True)))


def _weighted_by_risk_reversed(inputs: tuple, pull: Array) -> tuple[list[Array], list[Counts]]:
    weights, groups = inputs[0], stored([by_risk(counts) for counts in inputs[1]])
    on_groups = stored([total(w[:, i] * pull[:, :, i] for i in range(pull.shape[2])) for w in weights])
    on_states = [jnp.pad(x, ((0, 0), (0, 1), (0, 0))) - jnp.pad(x[:, 1:], ((0, 0), (0, 2), (0, 0))) for x in on_groups]
    return [stored(pull[0] * x[0, :, None] + pull[1] * x[1, :, None]) for x in groups], on_states


weighted_by_risk.defvjp(lambda *inputs: (weighted_by_risk.fun(*inputs), inputs), _weighted_by_risk_reversed)  # pyright: ignore[reportAttributeAccessIssue]
