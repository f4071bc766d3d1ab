"""Run a function of one draw on a block of draws, laid out as a CPU likes it.

`jax.vmap` gives the right numbers, but moves the draws from axis to axis, and XLA then works out much of a model again
wherever it is used. Here the draws stay on the last axis, so that every innermost loop runs over them. What is costly
and is read often is `stored`, short sums are written out, and padding becomes a look-up.
"""

import math
from collections import Counter
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, PyTree

from hivjax.solving.blocks import stored
from hivjax.solving.graph import Graph, Operation, Value, traced

VIEWS = ("broadcast_in_dim", "reshape", "squeeze", "transpose", "slice", "split", "rev", "pad")  # no arithmetic
_COSTS = {  # of the operations that work element by element, in additions
    **dict.fromkeys(("add", "add_any", "sub", "mul", "neg", "abs", "max", "min", "select_n", "integer_pow"), 1),
    **dict.fromkeys(("eq", "ne", "lt", "le", "gt", "ge", "and", "or", "not", "convert_element_type", "square"), 1),
    **dict.fromkeys(("div", "sqrt", "rsqrt"), 4),
    **dict.fromkeys(("exp", "expm1", "log", "log1p", "logistic", "tanh", "pow"), 20),
}
_COST_OF_STORING = 6  # a value is stored if that spares more additions than this, for each of its elements
_LONGEST_WRITTEN_SUM = 6


def laid_out(function: Callable[[PyTree, PyTree], PyTree]) -> Callable[[PyTree, PyTree], PyTree]:
    """A function of what all draws share and of one draw's arrays, as a function of a block.

    Its second argument and its results then have the draws on their last axis. It is not to be differentiated.
    """

    def of_block(shared: PyTree, by_draw: PyTree) -> PyTree:
        graph, structure = traced(function, shared, of_one_draw(by_draw), is_final=True)
        return stored(structure.unflatten(_run(graph, jax.tree.leaves(shared), jax.tree.leaves(by_draw))))

    return of_block


def of_one_draw(block: PyTree) -> PyTree:
    return jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape[:-1], x.dtype), block)


def _run(graph: Graph, shared: Sequence[Array], blocks: Sequence[Array]) -> list[Array]:
    by_draw, reads, draws = graph.depending_on(graph.inputs[len(shared) :]), _reads(graph), blocks[0].shape[-1]
    known: dict[Value, Any] = dict(zip(graph.inputs, [*shared, *blocks], strict=True))
    costs: Counter[Value] = Counter()  # of working out one element, from what is stored

    def with_draws(value: Value, shape: tuple[int, ...] | None = None) -> Array:
        found, shape = known.get(value, value.constant), (*(value.shape if shape is None else shape), draws)
        if value in by_draw:
            return jnp.broadcast_to(known[value], shape)
        return lax.broadcast_in_dim(jnp.asarray(found, value.dtype), shape, range(len(value.shape)))

    for operation in graph.operations:
        if by_draw.isdisjoint(operation.operands):
            found = operation(*(known.get(x, x.constant) for x in operation.operands))
            known.update(zip(operation.results, found, strict=True))
            continue
        whole = operation.results[0].shape if operation.name in _COSTS else None
        found, cost = _applied(operation, [with_draws(x, whole) for x in operation.operands])
        cost += sum(costs[x] for x in set(operation.operands)) * _terms(operation)
        for value, x in zip(operation.results, found, strict=True):
            spared = cost * (reads[value] / max(math.prod(value.shape), 1) - 1)
            is_stored = operation.name not in VIEWS and (cost == math.inf or spared > _COST_OF_STORING)
            known[value], costs[value] = (stored(x), 0) if is_stored else (x, cost)
    return list(map(with_draws, graph.outputs))


def _reads(graph: Graph) -> Counter[Value]:
    """How many elements are read from each value, by the operations that use it or use a view of it."""
    reads = Counter[Value]()
    for value in graph.outputs:
        reads[value] += math.prod(value.shape)
    for operation in reversed(graph.operations):
        for value in set(operation.operands):
            if operation.name in VIEWS:
                reads[value] += sum(reads[x] for x in operation.results)
            else:
                reads[value] += math.prod((operation.results[0] if operation.name in _COSTS else value).shape)
    return reads


def _terms(operation: Operation) -> int:
    """How many elements of its operand go into each element of an operation's result."""
    if operation.name != "reduce_sum":
        return 1
    return math.prod(operation.operands[0].shape[axis] for axis in operation.settings["axes"])


def _applied(operation: Operation, operands: list[Array]) -> tuple[Sequence[Array], Any]:
    """An operation's results on a block, and its cost for each element. That is infinite if they must be stored."""
    name, settings, x = operation.name, operation.settings, operands[0]
    draws, last = x.shape[-1], x.ndim - 1
    shape = (*operation.results[0].shape, draws)
    if name in _COSTS:
        return operation(*operands), _COSTS[name]
    if name == "broadcast_in_dim":
        return [lax.broadcast_in_dim(x, shape, (*settings["broadcast_dimensions"], len(shape) - 1))], 0
    if name == "squeeze" or (name == "reshape" and settings["dimensions"] is None):
        return [x.reshape(shape)], 0
    if name == "transpose":
        return [x.transpose(*settings["permutation"], last)], 0
    if name == "slice":
        strides = settings["strides"] and (*settings["strides"], 1)
        return [lax.slice(x, (*settings["start_indices"], 0), (*settings["limit_indices"], draws), strides)], 0
    if name in ("split", "rev"):
        return operation(x), 0
    if name == "pad":
        return [_padded(x, operands[1], settings["padding_config"], shape)], 1
    if name == "reduce_sum" and 0 < _terms(operation) <= _LONGEST_WRITTEN_SUM:
        for axis in sorted(settings["axes"], reverse=True):
            first, *others = (lax.index_in_dim(x, i, axis, keepdims=False) for i in range(x.shape[axis]))
            x = sum(others, first)
        return [x], _terms(operation) - 1
    if name == "concatenate":  # of stored parts it is a copy; of others, a test of every element's place
        return operation(*stored(operands)), math.inf
    if name == "reduce_sum":
        return operation(*operands), math.inf
    return jax.vmap(operation, -1, -1)(*operands), math.inf


def _padded(x: Array, filling: Array, widths: Sequence[tuple[int, int, int]], shape: tuple[int, ...]) -> Array:
    """`lax.pad` by look-ups, since XLA's own tests every element's place in the innermost loop."""
    if x.size == 0:
        return jnp.broadcast_to(filling, shape)
    is_inside = np.ones([1] * len(shape), bool)
    for axis, (before, after, between) in enumerate(widths):
        if before or after or between:
            place, offset = np.divmod(np.arange(shape[axis]) - before, between + 1)
            holds = (place >= 0) & (place < x.shape[axis]) & (offset == 0)
            is_inside = is_inside & holds.reshape(-1, *[1] * (len(shape) - axis - 1))
            if x.shape[axis] > 1:
                x = jnp.take(x, place.clip(0, x.shape[axis] - 1), axis, mode="clip")
    return lax.select(*(jnp.broadcast_to(each, shape) for each in (is_inside, x, filling)))
