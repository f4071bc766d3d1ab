"""Take a model's equations apart, so that what does not change within a solve is worked out only once."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from hivjax.solving.blocks import stored
from hivjax.solving.graph import Graph, Value, traced
from hivjax.solving.layout import VIEWS, of_one_draw
from hivjax.solving.stepping import Moment

_LARGEST_TABLED = 1000  # numbers at each date

Arrays = Sequence[Array]


class Parts(NamedTuple):
    """A function of a moment, a state and the inputs, in parts that are worked out at different times."""

    once: Graph  # of the inputs
    tabled: Graph  # of the moment
    rest: Graph  # of the results of those two, and of the state
    structure: Any  # of the function's result

    def prepared(self, inputs: Arrays, dates: np.ndarray, steps: np.ndarray) -> tuple[Arrays, Arrays]:
        """The results of `once`; and those of `tabled`, with these moments on their first axis."""
        return stored((jax.vmap(self.once, -1, -1)(*inputs), jax.vmap(self.tabled)(dates, steps)))

    def __call__(self, tables: Arrays, row: Array | int, once: Arrays, state: Arrays) -> list[Array]:
        return self.rest(*(row_of(x, row) for x in tables), *once, *state)


def row_of(table: Any, row: Any) -> Array:
    return jax.lax.dynamic_index_in_dim(table, row, keepdims=False, allow_negative_indices=False)


def in_parts(function: Callable, state: PyTree, inputs: PyTree) -> Parts:
    """The parts of a function of one draw. Its `state` and `inputs` are given here for a block."""
    moment = Moment(jnp.zeros(()), jnp.zeros((), int))
    graph, structure = traced(function, moment, *of_one_draw((state, inputs)))
    end = 2 + len(jax.tree.leaves(state))
    when, people, given = graph.inputs[:2], graph.inputs[2:end], graph.inputs[end:]
    dated, of_people, by_draw = map(graph.depending_on, (when, people, given))
    makers = {value: operation for operation in graph.operations for value in operation.results}

    def is_made_in_each_stage(value: Value) -> bool:
        is_constant = value not in dated and value not in by_draw
        is_a_view = makers[value].name in VIEWS and math.prod(value.shape) > 1
        if value in of_people or is_constant or is_a_view:
            return True
        if value in dated:
            return value in by_draw or math.prod(value.shape) > _LARGEST_TABLED
        return not jnp.issubdtype(value.dtype, float)  # which has no derivative to hand back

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
    once, tabled = [x for x in handed if x not in dated], [x for x in handed if x in dated]
    rest = graph.between([*tabled, *once, *people], graph.outputs)
    return Parts(graph.between(given, once), graph.between(when, tabled), rest, structure)
