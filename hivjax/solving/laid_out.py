"""The same Runge-Kutta steps as `system.in_fixed_steps`, laid out for speed in a tuned program.

The equations are traced for one draw and taken apart. What depends on the parameters alone is worked out once, and what
depends on the date is tabled for every stage of every step. The rest, and its derivative, go through `layout.py`.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from hivjax.solving.blocks import stored
from hivjax.solving.graph import Graph, Value, traced
from hivjax.solving.layout import VIEWS, on_a_block
from hivjax.solving.stepping import STEP_END, Moment
from hivjax.solving.system import Grid, Nodes, System
from imisjax.toolkit import kernels

_LARGEST_TABLED = 1000  # numbers at each date that all draws share. Of those that differ by draw, only single ones are

Arrays = Sequence[Array]


class _Parts(NamedTuple):
    """A function of a moment, a state and the inputs, in parts that are worked out at different times."""

    once: Graph  # of the inputs
    shared: Graph  # of the moment
    tabled: Graph  # of the moment and the inputs
    rest: Graph  # of the results of those three, and of the state
    structure: Any  # of the function's result

    def prepared(self, inputs: Arrays, moments: Moment) -> tuple[Arrays, tuple[Arrays, Arrays]]:
        """The results of `once`, and those of `shared` and `tabled` with the `moments` on their first axis."""

        def tabled(date: Array, step: Array) -> Arrays:
            return jax.vmap(self.tabled, (None, None, *[-1] * len(inputs)), -1)(date, step, *inputs)

        once = jax.vmap(self.once, -1, -1)(*inputs)
        return stored((once, (jax.vmap(self.shared)(*moments), jax.vmap(tabled)(*moments))))

    def __call__(self, shared: Arrays, once: Arrays, tabled: Arrays, state: Arrays) -> list[Array]:
        return self.rest(*shared, *once, *tabled, *state)


def in_fixed_steps(system: System, inputs: PyTree, grid: Grid, nodes: Nodes) -> PyTree:
    """The records at those `nodes` of the grid, on a new first axis. The draws are on the last axis of everything."""
    start = jax.vmap(system.start, -1, -1)(inputs)
    change, record = (_in_parts(function, start, inputs) for function in (system.change, system.record))
    inputs, start, years, steps = jax.tree.leaves(inputs), jax.tree.leaves(start), np.diff(grid), len(grid) - 1

    stages = grid[:-1, None] + years[:, None] * [0, 1 / 2, STEP_END]
    once, tables = change.prepared(inputs, Moment(jnp.asarray(stages.ravel()), jnp.arange(steps).repeat(3)))
    by_stage = [jax.tree.map(lambda x, i=i: x[i::3], tables) for i in range(3)]
    once_recorded, at_nodes = record.prepared(
        inputs, Moment(jnp.asarray(grid), jnp.arange(steps + 1).clip(0, steps - 1))
    )

    def trial_of_one(shared: Any, by_draw: Any) -> Arrays:
        (years, dated), (once, tabled, base, state) = shared, by_draw
        return [y + years * slope for y, slope in zip(base, change(dated, once, tabled, state), strict=True)]

    trial_of_block = kernels.stage(_of_a_block(trial_of_one))
    record_of_block = kernels.stage(_of_a_block(lambda dated, by_draw: record(dated, *by_draw)))

    def step(y0: Arrays, once: Arrays, years: Array, first: Any, middle: Any, last: Any) -> Arrays:
        def trial(reach: float, stage: Any, base: Arrays, state: Arrays) -> Arrays:
            return trial_of_block((reach * years, stage[0]), (once, stage[1], base, state))

        y1 = trial(1 / 2, first, y0, y0)
        y2 = trial(1 / 2, middle, y0, y1)
        y3 = trial(1.0, middle, y0, y2)
        base = [(b + 2 * c + d - a) * (1 / 3) for a, b, c, d in zip(y0, y1, y2, y3, strict=True)]
        return trial(1 / 6, last, base, y3)

    def recorded(state: Arrays, node: Any) -> Arrays:
        return record_of_block(node[0], (once_recorded, node[1], state))

    def advance(state: Arrays, row: Any) -> tuple[Arrays, Arrays]:
        # The reverse pass works a step's stages out again. They then lie in cache, which is quicker than keeping them.
        end = jax.checkpoint(step, prevent_cse=False)(state, once, *row[1:])
        return end, recorded(end, row[0])

    later = jax.tree.map(lambda x: x[1:], at_nodes)
    _, records = jax.lax.scan(advance, start, (later, jnp.asarray(years), *by_stage))
    records = [x[np.maximum(nodes - 1, 0)] for x in records]
    if (nodes == 0).any():
        at_first = recorded(start, jax.tree.map(lambda x: x[0], at_nodes))
        records = [x.at[np.flatnonzero(nodes == 0)].set(y) for x, y in zip(records, at_first, strict=True)]
    return record.structure.unflatten(records)


def _of_one_draw(block: PyTree) -> PyTree:
    return jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape[:-1], x.dtype), block)


def _in_parts(function: Callable, state: PyTree, inputs: PyTree) -> _Parts:
    moment = Moment(jnp.zeros(()), jnp.zeros((), int))
    graph, structure = traced(function, moment, *_of_one_draw((state, inputs)))
    end = 2 + len(jax.tree.leaves(state))
    when, people, given = graph.inputs[:2], graph.inputs[2:end], graph.inputs[end:]
    dated, of_people, by_draw = map(graph.depending_on, (when, people, given))
    makers = {value: operation for operation in graph.operations for value in operation.results}

    def is_made_in_each_stage(value: Value) -> bool:
        is_large = math.prod(value.shape) > (1 if value in by_draw else _LARGEST_TABLED)
        is_constant = value not in dated and value not in by_draw
        is_a_number = jnp.issubdtype(value.dtype, float) or value not in by_draw  # others have no derivative
        is_a_view = makers[value].name in VIEWS and math.prod(value.shape) > 1
        return value in of_people or is_constant or is_a_view or not is_a_number or (value in dated and is_large)

    # What the stages are given: the last values on the way to the result that they do not make themselves.
    handed: dict[Value, None] = {}
    waiting, seen = list(graph.outputs), set[Value]()
    while waiting:
        if (value := waiting.pop()) in seen or value.constant is not None or value in people:
            continue
        seen.add(value)
        if value in makers and is_made_in_each_stage(value):
            waiting += makers[value].operands
        else:
            handed[value] = None
    once = [x for x in handed if x not in dated]
    shared, tabled = ([x for x in handed if x in dated and (x in by_draw) == differs] for differs in (False, True))
    return _Parts(
        once=graph.between(given, once),
        shared=graph.between(when, shared),
        tabled=graph.between([*when, *given], tabled),
        rest=graph.between([*shared, *once, *tabled, *people], graph.outputs),
        structure=structure,
    )


def _of_a_block(function: Callable[[PyTree, PyTree], PyTree]) -> Callable[[PyTree, PyTree], PyTree]:
    """A function of what all draws share and of one draw's arrays, as a function of a block.

    Its derivative is with respect to the second argument. That is taken for one draw, and laid out in the same way.
    """

    def laid_out(function: Callable, shared: PyTree, by_draw: PyTree) -> PyTree:
        graph, structure = traced(function, shared, _of_one_draw(by_draw), is_final=True)
        shared, by_draw = jax.tree.leaves(shared), jax.tree.leaves(by_draw)
        block = on_a_block(graph, [False] * len(shared) + [True] * len(by_draw), by_draw[0].shape[-1])
        return stored(structure.unflatten(block(*shared, *by_draw)))

    def pulled_back(shared: PyTree, by_draw: PyTree) -> PyTree:
        return jax.vjp(lambda x: function(shared, x), by_draw[0])[1](by_draw[1])[0]

    def forward(shared: PyTree, by_draw: PyTree) -> PyTree:
        return laid_out(function, shared, by_draw)

    def backward(kept: tuple[PyTree, PyTree], cotangent: PyTree) -> tuple[None, PyTree]:
        return None, laid_out(pulled_back, kept[0], (kept[1], stored(cotangent)))

    of_block = jax.custom_vjp(forward)
    of_block.defvjp(lambda *arguments: (forward(*arguments), arguments), backward)
    return of_block
