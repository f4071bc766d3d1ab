"""Have XLA compile each step of a solver as one kernel.

On a CPU, XLA makes a kernel of every small loop over an array, and hands them out one by one. In a step of
hundreds of such loops that takes a third of the time. It can make a whole call into one kernel, but not if that holds
an `optimization_barrier`. So each barrier becomes a call that does nothing, which keeps loops apart just as well.

Where XLA cannot compile such a kernel it aborts the process. So this is done only for a tuned program whose model
asks for it, and with operations that have been tried.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
from jax.extend.mlir import ir
from jax.extend.mlir.dialects import func

_LONGEST = 5000  # operations. A longer step is slow to compile whole, so its stages are the kernels
_MARK, _SETTINGS = "stage_of_a_kernel", "mhlo.frontend_attributes"
_BARRIER, _CALL, _LOOP = "stablehlo.optimization_barrier", "func.call", "stablehlo.while"
_PLAIN = {_BARRIER, _CALL, "func.return"} | {
    f"stablehlo.{name}"
    for name in """abs add and broadcast_in_dim clamp compare concatenate constant convert divide dynamic_slice
    dynamic_update_slice exponential exponential_minus_one gather iota log log_plus_one logistic maximum minimum
    multiply negate not or pad power reduce reshape return reverse rsqrt select slice sqrt subtract tanh
    transpose""".split()  # noqa: SIM905
}


def stage(function: Callable[..., Any]) -> Callable[..., Any]:
    """A `function` that is part of a solver's step, under `jit`. It asks that the step be one kernel."""

    def named(*arguments: Any) -> Any:
        return function(*arguments)

    named.__name__ = _MARK
    return jax.jit(named)


def join_steps(module: Any) -> int:
    """Join each step of a lowered program into a kernel, in place. Returns how many kernels it then has."""
    functions = {ir.StringAttr(f.attributes["sym_name"]).value: f for f in module.body if isinstance(f, func.FuncOp)}
    if not any(name.startswith(_MARK) for name in functions):
        return 0
    bodies = {name: list(_within(function)) for name, function in functions.items()}

    def reached(name: str) -> list[str]:
        return [name, *(x for call in bodies[name] if call.name == _CALL for x in reached(_callee(call)))]

    loops = [x for body in bodies.values() for x in body if x.name == _LOOP]
    calls, steps = list(dict.fromkeys(x for loop in loops for x in _within(loop) if x.name == _CALL)), []
    while calls:
        names = reached(_callee(call := calls.pop()))
        kinds = [x.name for name in names for x in bodies[name]]
        if _LOOP in kinds or not any(name.startswith(_MARK) for name in names):
            continue
        if len(kinds) <= _LONGEST and set(kinds) <= _PLAIN:
            steps.append(call)
        else:
            calls += [x for x in bodies[names[0]] if x.name == _CALL]

    kernels = sorted(set(map(_callee, steps)))
    inside = sorted({name for kernel in kernels for name in reached(kernel)})
    with module.context, ir.Location.unknown():
        idle = _Idle(module)
        for barrier in [x for name in inside for x in bodies[name] if x.name == _BARRIER]:
            for old, new in zip(barrier.results, idle.call(barrier, barrier.operands).results, strict=True):
                old.replace_all_uses_with(new)
            barrier.erase()
        for name in kernels:  # XLA aborts on an argument that is never read, so one such call reads them all
            function = functions[name]
            call = idle.call(function.entry_block.operations[0], function.arguments)
            for old, new in zip(function.arguments, call.results, strict=True):
                old.replace_all_uses_except(new, call.operation)
        for call in steps:
            _set(call, inlineable="false", xla_cpu_small_call="true")
    return len(steps)


def remove_barriers(module: Any) -> None:
    """Take each `optimization_barrier` out of a lowered program, in place."""
    for barrier in [x for x in _within(module.operation) if x.name == _BARRIER]:
        for old, new in zip(barrier.results, barrier.operands, strict=True):
            old.replace_all_uses_with(new)
        barrier.erase()


class _Idle:
    """Calls that give back their arguments, and that XLA does not look into."""

    def __init__(self, module: Any) -> None:
        self._module, self._functions = module, {}

    def call(self, before: Any, values: Sequence[Any]) -> Any:
        if (types := tuple(x.type for x in values)) not in self._functions:
            with ir.InsertionPoint(self._module.body):
                function = func.FuncOp(f"idle_call_{len(self._functions)}", (types, types), visibility="private")
            with ir.InsertionPoint(function.add_entry_block()):
                func.ReturnOp(function.arguments)
            self._functions[types] = function
        with ir.InsertionPoint(before):
            call = func.CallOp(self._functions[types], list(values))
        _set(call, inlineable="false")
        return call


def _callee(call: Any) -> str:
    return ir.FlatSymbolRefAttr(call.attributes["callee"]).value


def _set(call: Any, **settings: str) -> None:
    call.attributes[_SETTINGS] = ir.DictAttr.get({name: ir.StringAttr.get(x) for name, x in settings.items()})


def _within(operation: Any) -> Iterator[Any]:
    for region in operation.regions:
        for block in region.blocks:
            for inner in block:
                yield inner.operation
                yield from _within(inner)
