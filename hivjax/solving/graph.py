"""A traced function as a flat list of its operations, which can be taken apart and run in another way."""

import contextlib
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
from jax.core import Tracer
from jax.extend.core import Literal, Primitive
from jaxtyping import PyTree

_CALLS = ("jit", "closed_call")
_WITH_OWN_DERIVATIVES = ("custom_jvp_call", "custom_vjp_call", "checkpoint", "remat2")


@dataclass(eq=False)
class Value:
    """An array in a graph. It is an input, a `constant`, or the result of an operation."""

    shape: tuple[int, ...]
    dtype: Any
    constant: Any = None


class Operation(NamedTuple):
    primitive: Primitive
    settings: Mapping[str, Any]
    operands: tuple[Value, ...]
    results: tuple[Value, ...]

    @property
    def name(self) -> str:
        return self.primitive.name

    def __call__(self, *operands: Any) -> Sequence[Any]:
        found = self.primitive.bind(*operands, **self.primitive.get_bind_params(dict(self.settings)))
        return found if self.primitive.multiple_results else [found]


class Graph(NamedTuple):
    """The operations that lead from `inputs` to `outputs`, in order. None is needless, and none is repeated."""

    inputs: Sequence[Value]
    operations: Sequence[Operation]
    outputs: Sequence[Value]

    def between(self, inputs: Sequence[Value], outputs: Sequence[Value]) -> "Graph":
        """The part of the graph that works out these `outputs` from these `inputs`."""
        given, needed, kept = set(inputs), set(outputs), []
        for operation in reversed(self.operations):
            if any(x in needed and x not in given for x in operation.results):
                kept.append(operation)
                needed.update(operation.operands)
        return Graph(inputs, kept[::-1], outputs)

    def depending_on(self, inputs: Iterable[Value]) -> set[Value]:
        found = set(inputs)
        for operation in self.operations:
            if not found.isdisjoint(operation.operands):
                found.update(operation.results)
        return found

    def __call__(self, *inputs: Any) -> list[Any]:
        known = dict(zip(self.inputs, inputs, strict=True))
        for operation in self.operations:
            found = operation(*(known.get(x, x.constant) for x in operation.operands))
            for value, x in zip(operation.results, found, strict=True):
                known.setdefault(value, x)
        return [known.get(x, x.constant) for x in self.outputs]


def traced(function: Callable[..., PyTree], *arguments: PyTree, is_final: bool = False) -> tuple[Graph, Any]:
    """The graph of a function, from the leaves of its arguments to those of its result; and that result's structure.

    A graph that `is_final` will not be differentiated, so functions with their own derivatives are opened too.
    """
    program, result = jax.make_jaxpr(function, return_shape=True)(*arguments)
    opened = (*_CALLS, *_WITH_OWN_DERIVATIVES) if is_final else _CALLS
    operations: list[Operation] = []
    seen: dict[Any, Any] = {}

    def constant(value: Any, like: Any) -> Value:
        key = repr(value) if like.shape == () and not isinstance(value, Tracer) else id(value)
        return seen.setdefault((key, like.dtype), Value(like.shape, like.dtype, value))

    def added(equation: Any, operands: tuple[Value, ...]) -> tuple[Value, ...]:
        results = tuple(Value(x.aval.shape, x.aval.dtype) for x in equation.outvars)
        with contextlib.suppress(TypeError):  # settings that cannot be compared are taken to differ
            key = (equation.primitive, operands, tuple(equation.params.items()))
            if seen.setdefault(key, results) is not results:
                return seen[key]
        operations.append(Operation(equation.primitive, equation.params, operands, results))
        return results

    def walk(closed: Any, operands: Sequence[Value]) -> list[Value]:
        body = getattr(closed, "jaxpr", closed)
        known = dict(zip(body.invars, operands, strict=True))
        known |= {name: constant(x, name.aval) for name, x in zip(body.constvars, getattr(closed, "consts", ()))}  # noqa: B905

        def read(name: Any) -> Value:
            return constant(name.val, name.aval) if isinstance(name, Literal) else known[name]

        for equation in body.eqns:
            given = tuple(map(read, equation.invars))
            if equation.primitive.name in opened:
                found = walk(equation.params.get("jaxpr") or equation.params["call_jaxpr"], given)
            else:
                found = added(equation, given)
            known.update(zip(equation.outvars, found, strict=True))
        return list(map(read, body.outvars))

    inputs = [Value(x.shape, x.dtype) for x in program.in_avals]
    outputs = walk(program, inputs)
    return Graph(inputs, operations, outputs).between(inputs, outputs), jax.tree.structure(result)
