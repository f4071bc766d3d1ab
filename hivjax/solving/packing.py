"""Stack the smallest arrays of a block of draws into one, so that a solver's step has few kernels.

XLA starts a kernel for each array in each stage of a step, and wakes other threads when many can start at once.
For an array of one number for each draw, both take longer than the arithmetic.
"""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

# Fewer arrays make few kernels anyway. A stack of more is slower than they are, above all in a gradient.
_FEWEST, _MOST = 4, 8


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Packed:
    """A tree of arrays, of which those at some `places` among its leaves are `stacked`."""

    stacked: Float[Array, "... place draw"] | None
    others: dict[int, Array]  # by their places
    places: tuple[int, ...] = dataclasses.field(metadata={"static": True})
    structure: Any = dataclasses.field(metadata={"static": True})

    def unpacked(self) -> PyTree:
        """The tree again. Its arrays keep any first axes that they have gained since they were packed."""
        rows = () if self.stacked is None else jnp.unstack(self.stacked, axis=-2)
        leaves = self.others | dict(zip(self.places, rows, strict=True))
        return self.structure.unflatten(leaves[place] for place in range(len(leaves)))


def packed(tree: PyTree, like: PyTree = None) -> Packed:
    """The tree, with its arrays of one float for each draw stacked, if that is quicker.

    With `like`, that tree's shapes decide which are stacked, since one number may stand for a whole array's change.
    """
    models, structure = jax.tree.flatten(tree if like is None else like)
    leaves = structure.flatten_up_to(tree)
    places = tuple(place for place, x in enumerate(models) if x.ndim == 1 and x.dtype == float)
    if not _FEWEST <= len(places) <= _MOST:
        return Packed(None, dict(enumerate(leaves)), (), structure)
    others = {place: x for place, x in enumerate(leaves) if place not in places}
    return Packed(jnp.stack([leaves[place] for place in places]), others, places, structure)
