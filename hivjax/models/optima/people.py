"""The state of the model: 21 health states in each population (Kerr et al. 2014, section A)."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from hivjax.solving.blocks import stored

_MOST_TERMS = 8  # in a row, beyond which a dense product is faster

ByPopulation = Float[Array, "population draw"]
ByStage = Float[Array, "population stage draw"]  # CD4 > 500, 350-500, 200-350, < 200

# Behaviour and services at one moment: each of the tables' QUANTITIES, and the multipliers `force` and `mtct`.
# Where all draws share a value, the axis of draws has length 1.
Conditions = Mapping[str, ByPopulation]


class People(NamedTuple):
    susceptible: ByPopulation
    undiagnosed: ByStage
    diagnosed: ByStage  # and never treated
    first_line: ByStage
    failed: ByStage
    second_line: ByStage

    @property
    def untreated(self) -> ByStage:
        return self.undiagnosed + self.diagnosed + self.failed

    @property
    def treated(self) -> ByStage:
        return self.first_line + self.second_line


def over_stages(counts: ByStage, weights: Any = (1, 1, 1, 1)) -> ByPopulation:
    """The weighted sum over CD4 stages.

    It is written out, because the compiler fuses four additions and not a reduction.
    """
    return sum(weight * counts[:, stage] for stage, weight in enumerate(weights))  # pyright: ignore[reportReturnType]


def mixed(matrix: np.ndarray, counts: Array) -> Array:
    """`matrix` times the first axis of `counts`. Links between populations are few, so the zeros are skipped."""
    product = jax.custom_vjp(lambda x: _sparse_product(matrix, x))
    # JAX's own gradient of picking rows would be a slow scatter.
    product.defvjp(lambda x: (product(x), None), lambda _, change: (_sparse_product(matrix.T, change),))
    return product(counts)


def _sparse_product(matrix: np.ndarray, counts: Array) -> Array:
    most = max(np.count_nonzero(matrix, axis=1).max(initial=0), 1)
    if most > _MOST_TERMS or not matrix.size:
        return jnp.tensordot(matrix, counts, axes=1)
    columns = np.argsort(matrix == 0, axis=1, kind="stable")[:, :most]
    counts = counts if len(matrix) == len(counts) else stored(counts)  # see `stored`
    weights = np.take_along_axis(matrix, columns, axis=1).reshape(*columns.shape, *[1] * (counts.ndim - 1))
    return sum(weights[:, term] * counts.at[columns[:, term]].get(mode="promise_in_bounds") for term in range(most))  # pyright: ignore[reportReturnType]
