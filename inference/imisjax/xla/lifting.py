"""Part a function into its numbers and its form, so that one compiled program serves for any data and priors.

The numbers are the arrays that the function closes over, and the floats that it names outside any loop or `jit` of
its own. They become arguments. The form is all the rest: each operation, with its settings and its operands, and
every constant within a loop or a `jit`. A simulation's constants therefore stay constants, which keeps it fast.

A form is read from the traced function every time, and never inferred from a name, a file or an object's identity.
So functions of equal form compute the same from the same numbers, wherever they came from.
"""

import hashlib
import itertools
import weakref
from collections.abc import Callable, Hashable, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.dtypes
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal, Primitive, Var, jaxpr_as_fun
from jaxtyping import PyTree

# Nothing is differentiated or vectorised once it is lifted, so of these operations only the call itself is compiled.
_ONLY_CALLED = {"custom_jvp_call": "call_jaxpr", "custom_vjp_call": "call_jaxpr", "custom_vmap_call": "call"}
_PLAIN = (type(None), bool, int, float, str)  # the types whose `repr` says all about them


class Form(NamedTuple):
    digest: bytes
    objects: tuple[Hashable, ...]  # settings that are not data, such as callbacks. They are compared as JAX does


_forms: weakref.WeakKeyDictionary[Any, Form] = weakref.WeakKeyDictionary()  # of the inner functions that JAX keeps
_lowered_as: dict[Primitive, Callable[..., Any]] = {}


def lowers_as(primitive: Primitive, function: Callable[..., Any]) -> None:
    """Declare that a primitive is compiled as `function(*operands, **settings)`, whose form is then its own."""
    _lowered_as[primitive] = function


def forget_forms() -> None:
    _forms.clear()


class Lifted:
    """A function, traced for arguments of some shapes, with its `numbers` taken out."""

    def __init__(self, function: Callable[..., PyTree], *args: PyTree) -> None:
        # It is traced through a new function, because JAX would otherwise keep the numbers that it first saw.
        traced, outputs = jax.make_jaxpr(lambda *args: function(*args), return_shape=True)(*args)
        body, self.outputs = traced.jaxpr, jax.tree.structure(outputs)
        numbers = [_copied(x, name.aval) for name, x in zip(body.constvars, traced.consts, strict=True)]
        names = list(body.constvars)

        def lifted(operand: Any) -> Any:
            if not _is_a_number(operand):
                return operand
            numbers.append(_copied(operand.val, operand.aval))
            names.append(Var(operand.aval))
            return names[-1]

        steps = [x if _is_a_simple_power(x) else x.replace(invars=list(map(lifted, x.invars))) for x in body.eqns]
        results = list(map(lifted, body.outvars))
        body = body.replace(constvars=[], invars=[*names, *body.invars], eqns=steps, outvars=results)
        self._traced = ClosedJaxpr(body, [])

        # Each argument adds to the time of a call, and a prior has hundreds of lone floats. So they go in one array.
        self._is_lone = [isinstance(x, np.ndarray) and x.shape == () and x.dtype == np.float64 for x in numbers]
        lone = list(itertools.compress(numbers, self._is_lone))
        self.numbers = [x for x, is_lone in zip(numbers, self._is_lone, strict=True) if not is_lone]
        self.numbers += [np.array(lone)] if lone else []

    @property
    def form(self) -> Form:
        digest, objects = _form_of(self._traced)
        return Form(digest + bytes(self._is_lone), objects)

    @property
    def shapes(self) -> list[jax.ShapeDtypeStruct]:
        """The shapes of the outputs' leaves."""
        return [jax.ShapeDtypeStruct(x.shape, x.dtype) for x in self._traced.out_avals]  # pyright: ignore[reportAttributeAccessIssue]

    def __call__(self, numbers: Sequence[Any], *args: PyTree) -> list[Any]:
        """The leaves of the function's outputs, with these `numbers` in place of its own."""
        arrays, places = iter(numbers), itertools.count()
        apart = [
            jax.lax.index_in_dim(numbers[-1], next(places), keepdims=False) if is_lone else next(arrays)
            for is_lone in self._is_lone
        ]
        return jaxpr_as_fun(self._traced)(*apart, *jax.tree.leaves(args))

    def lowered(self) -> Any:
        """The form alone, lowered with each of its numbers as an argument."""
        inputs: Any = self._traced.in_avals
        return jax.jit(jaxpr_as_fun(self._traced)).lower(*(jax.ShapeDtypeStruct(x.shape, x.dtype) for x in inputs))


def _copied(value: Any, like: Any) -> Any:
    """The value as it is now, since its owner may later write over a NumPy array."""
    return value if isinstance(value, jax.Array) else np.array(value, like.dtype)


def _is_a_number(operand: Any) -> bool:
    """Whether this is a constant to lift. A lone whole number is more often an index or a loop's length."""
    if not isinstance(operand, Literal):
        return False
    like: Any = operand.aval
    return like.dtype != jax.dtypes.float0 and (bool(like.shape) or jax.dtypes.issubdtype(like.dtype, np.floating))


def _is_a_simple_power(step: Any) -> bool:
    """Whether this is a power such as a square root, which XLA makes far cheaper if it knows the exponent."""
    if step.primitive.name != "pow" or isinstance(step.invars[0], Literal) or not isinstance(step.invars[1], Literal):
        return False
    exponent = np.asarray(step.invars[1].val)
    return not exponent.shape and bool(abs(exponent) <= 3 and 2 * exponent % 1 == 0)


def _form_of(traced: Any) -> Form:
    if (known := _forms.get(traced)) is None:
        known = _forms[traced] = _Reader().form_of(traced)
    return known


class _Reader:
    """Reads one traced function, as plain data and the `objects` that cannot be made into any."""

    def __init__(self) -> None:
        self._objects: dict[Hashable, int] = {}

    def form_of(self, traced: Any) -> Form:
        body = getattr(traced, "jaxpr", traced)
        inputs = [*body.constvars, *body.invars]
        places = {name: place for place, name in enumerate(inputs)}

        def read(name: Any) -> Any:
            return (self._object(name.aval), _content(name.val)) if isinstance(name, Literal) else places[name]

        constants = list(map(_content, getattr(traced, "consts", ())))
        parts: list[Any] = [len(body.constvars), [self._object(name.aval) for name in inputs], constants]
        for index, step in enumerate(body.eqns):
            parts.append((self._operation(step), list(map(read, step.invars))))
            places |= {name: (index, place) for place, name in enumerate(step.outvars)}
        parts.append(list(map(read, body.outvars)))
        return Form(hashlib.sha256(repr(parts).encode()).digest(), tuple(self._objects))

    def _operation(self, step: Any) -> Any:
        primitive, settings = step.primitive, step.params
        if function := _lowered_as.get(primitive):
            shapes = [jax.ShapeDtypeStruct(x.aval.shape, x.aval.dtype) for x in step.invars]
            settings = jax.make_jaxpr(partial(function, **settings))(*shapes)
        elif (called := _ONLY_CALLED.get(primitive.name)) in settings:
            settings = settings[called]
        return self._object(primitive), self._setting(settings), self._object(step.ctx)

    def _setting(self, value: Any) -> Any:
        if type(value) in _PLAIN:
            return value
        if isinstance(value, Jaxpr | ClosedJaxpr):
            digest, objects = _form_of(value)
            return digest, list(map(self._object, objects))
        if isinstance(value, tuple | list):
            return self._object(type(value)), list(map(self._setting, value))
        if isinstance(value, dict):
            return {"items": [(self._setting(key), self._setting(x)) for key, x in value.items()]}
        if isinstance(value, np.ndarray | np.generic | jax.Array):
            return _content(value)
        return self._object(value)

    def _object(self, value: Any) -> list[int]:
        """The object's place among those of the form. One that cannot be compared is taken to equal no other."""
        try:
            return [self._objects.setdefault(value, len(self._objects))]
        except TypeError:
            return [self._objects.setdefault(object(), len(self._objects))]


def _content(value: Any) -> tuple[str, tuple[int, ...], bytes]:
    if isinstance(value, jax.Array) and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key):
        with jax.ensure_compile_time_eval():
            return str(value.dtype), *_content(jax.random.key_data(value))[1:]
    array = np.asarray(value)
    return array.dtype.name, array.shape, hashlib.sha256(array.tobytes()).digest()
