"""The state of the model, and sums over it. Every array has the draws on its last axis."""

import functools
import operator
from collections.abc import Iterable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from hivjax.models.epp_asm.ages import GROUP_OF_AGE, UNDER_50
from hivjax.models.epp_asm.setting import Setting, Year
from hivjax.solving.blocks import stored

ByStage = Float[Array, "stage group sex draw"]
ByGroup = Float[Array, "group sex draw"]


class People(NamedTuple):
    susceptible: Float[Array, "age sex draw"]  # S
    infected: Float[Array, "age sex draw"]  # H. The same people are counted again, by stage, in the next two
    untreated: ByStage  # U
    treated: tuple[ByStage, ...]  # A, by time on ART, in the stage at which they began. Empty until ART does


def total(parts: Iterable[Any]) -> Any:
    return functools.reduce(operator.add, parts)


def ratio(above: Any, below: Any) -> Array:
    """The ratio of `above` to `below`, or zero where `below` is zero."""
    return above / jnp.where(below == 0, jnp.inf, below)


def weighted_sums(weights: Float[np.ndarray, "sum part"], x: Float[Array, "... part draw"]) -> Array:
    """The product `weights @ x`, written as a sum.

    XLA would hand a matrix product to other threads, and wait for it.
    """
    return (weights[..., None] * x[..., None, :, :]).sum(axis=-2)


# XLA does not vectorise a loop that pads an array, and that is what the gradient of a slice does. So these three are
# written with indices, and each is told that its gradient is another of them.


@jax.custom_vjp
def by_group(by_age: Float[Array, "age sex draw"]) -> ByGroup:
    under_20 = [by_age[:2].sum(axis=0, keepdims=True), by_age[2:5].sum(axis=0, keepdims=True)]
    under_50 = by_age[5:UNDER_50].reshape(6, 5, *by_age.shape[1:]).sum(axis=1)
    return stored(jnp.concatenate([*under_20, under_50, by_age[UNDER_50:].sum(axis=0, keepdims=True)]))


@jax.custom_vjp
def at_ages(of_groups: ByGroup) -> Float[Array, "age sex draw"]:
    """Each group's value at each of its ages."""
    return stored(of_groups)[GROUP_OF_AGE]


@functools.partial(jax.custom_vjp, nondiff_argnums=(1, 2))
def shifted(x: Array, axis: int, places: int) -> Array:
    """The array moved up along an axis, with zeros in the places that are left.

    See `stored` for why x is not stored first.
    """
    source = np.arange(x.shape[axis]) - places
    is_filled = ((source >= 0) & (source < len(source))).reshape(-1, *[1] * (x.ndim - axis - 1))
    return jnp.asarray(is_filled, float) * x[(slice(None),) * axis + (source.clip(0, len(source) - 1),)]


by_group.defvjp(lambda x: (by_group(x), None), lambda _, slope: (at_ages(slope),))
at_ages.defvjp(lambda x: (at_ages(x), None), lambda _, slope: (by_group(stored(slope)),))
shifted.defvjp(
    lambda x, *how: (shifted(x, *how), None), lambda axis, places, _, slope: (shifted(slope, axis, -places),)
)


def only(place: int, among: int) -> Float[np.ndarray, "among 1 1"]:
    """A mask that is 1 at one age, or in one group, and 0 in the others."""
    return np.eye(among)[place][:, None, None]


def fertile_with_hiv(untreated: ByStage, treated: tuple[ByStage, ...], year: Year, setting: Setting) -> ByGroup:
    """The number F of women with HIV, each weighted by her fertility relative to those without."""
    weighted = year.relative_fertility * total((untreated, *treated[:1]))
    if treated:
        weighted += setting.relative_fertility_on_art * total(treated[1:])
    return stored(weighted.sum(axis=0))
