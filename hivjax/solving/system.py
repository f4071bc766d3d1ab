"""Differential equations of one draw, and their plain solution for a block of draws."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int, PyTree

from hivjax.solving.packing import Packed, packed
from hivjax.solving.stepping import Moment, RungeKutta4, integrate

Grid = Float[np.ndarray, " node"]
Nodes = Int[np.ndarray, " date"]


class System(NamedTuple):
    """Functions of one draw's `inputs`, such as its parameters. A moment's date is a single number."""

    start: Callable[[PyTree], PyTree]  # the state at the first node
    change: Callable[[Moment, PyTree, PyTree], PyTree]  # per year, of a state and the inputs
    record: Callable[[Moment, PyTree, PyTree], PyTree]  # what is wanted of a state and the inputs


def in_fixed_steps(system: System, inputs: PyTree, grid: Grid, nodes: Nodes) -> PyTree:
    """The records at those `nodes` of the grid, on a new first axis, by Runge-Kutta steps from node to node.

    The inputs and the records have the draws on their last axis.
    """

    start, solver = jax.vmap(system.start, -1, -1)(inputs), RungeKutta4(unrolled=False)

    def of_block(function: Callable, now: Moment, state: Packed) -> PyTree:
        return jax.vmap(function, (None, -1, -1), -1)(now._replace(date=now.date[0]), state.unpacked(), inputs)

    def change(now: Moment, state: Packed) -> Packed:
        return packed(of_block(system.change, now, state), like=start)

    def record(now: Moment, state: Packed) -> Packed:
        return packed(of_block(system.record, now, state))

    _, records = integrate(change, solver, packed(start), grid, record, jnp.asarray(grid[:1]))
    return jax.tree.map(lambda x: x[nodes], records).unpacked()
