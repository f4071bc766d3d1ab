"""Present a simulation of a block of draws as a function of one draw.

NumPyro wants a function of one draw, which it vectorises with `jax.vmap`. That puts the draws on the
first axis, where a CPU cannot vectorise over them. A model can instead be written for a block, with
the draws on the last axis; `per_draw` gives it the usual face and sends `vmap` back to the block.
"""

from collections.abc import Callable, Mapping
from contextvars import ContextVar
from functools import cache, partial
from typing import Any

import jax
import jax.numpy as jnp
from jax.core import ShapedArray
from jax.custom_derivatives import SymbolicZero
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array, Float, PyTree

from imisjax.toolkit import asking_for_tuning, differentiating_blocks, lowers_as, quick_jit, tuned

Block = Callable[[PyTree], PyTree]  # every array, in and out, has the draws on its last axis
Parameters = Mapping[str, Float[Array, " draw"]]  # of a block

_FEW = 24  # draws: outside `jit`, optimising the program for so few would take far longer than it saves
_keep_rolled = ContextVar("keep_rolled", default=False)


def for_speed() -> bool:
    """Whether the block now being traced should unroll its short loops.

    That pays only where `stored` is honoured, which is in a tuned program:
    otherwise the unrolled steps are fused, and repeat each other's work many times over.
    """
    return tuned.value and not _keep_rolled.get()


def per_draw(block: Block, *, tune: bool = False, unroll_gradient: bool = False) -> Callable[[PyTree], PyTree]:
    """Turn `block` into a function of one draw, for `jit`, `vmap` and `grad`.

    It has first, reverse-mode derivatives only.

    `tune` asks for `imisjax.xla.compiler`'s speed-ups, among them that `stored` be honoured.
    `unroll_gradient` lets the samplers' gradient be `for_speed` too, which takes much longer to compile.
    """

    def rolled(values: PyTree) -> PyTree:
        token = _keep_rolled.set(True)
        try:
            return block(values)
        finally:
            _keep_rolled.reset(token)

    # Under `jit`, each is traced once for each size of block.
    jit = asking_for_tuning if tune else jax.jit
    forward, unrolled = jit(rolled), jit(block)
    backward = jax.jit(lambda inputs: _pulled_back(forward, *inputs))

    def plain(values: PyTree) -> PyTree:
        return (unrolled if tune and for_speed() else forward)(values)

    @cache
    def outputs_for(structure: Any, shapes: tuple) -> PyTree:
        one_draw = structure.unflatten(jax.ShapeDtypeStruct((*shape, 1), float) for shape in shapes)
        return jax.tree.map(lambda x: ShapedArray(x.shape[:-1], x.dtype), jax.eval_shape(forward, one_draw))

    def call(function: Block, values: PyTree) -> PyTree:
        leaves, structure = jax.tree.flatten(values)
        return _bind(function, values, outputs_for(structure, tuple(leaf.shape for leaf in leaves)))

    def forward_pass(inputs: PyTree) -> tuple[PyTree, tuple]:
        values = jax.tree.map(lambda x: x.value, inputs)
        return call(forward, values), (values, jax.tree.map(lambda x: x.value if x.perturbed else None, inputs))

    def reverse_pass(kept: tuple, cotangent: PyTree) -> PyTree:
        cotangent = jax.tree.map(lambda x: None if isinstance(x, SymbolicZero) else x, cotangent)
        return _bind(backward, (*kept, cotangent), (kept[1],))

    function = jax.custom_vjp(lambda values: call(plain, values))
    function.defvjp(forward_pass, reverse_pass, symbolic_zeros=True)

    def one_draw(values: PyTree) -> PyTree:
        values = jax.tree.map(lambda x: jnp.asarray(x, float), values)
        # Under `vmap(grad(...))` the reverse pass is a block of its own, which must solve again. The samplers
        # take `grad(vmap(...))`, which reaches into the block itself and so solves once.
        return call(plain if unroll_gradient else forward, values) if differentiating_blocks.get() else function(values)

    return one_draw


def _pulled_back(block: Block, values: PyTree, varied: PyTree, cotangent: PyTree) -> PyTree:
    """The cotangent of the block's inputs, from that of its outputs.

    An input that is None in `varied`, or an output that is in `cotangent`, adds nothing to the reverse pass.
    """

    def used(varied: PyTree) -> PyTree:
        outputs = block(jax.tree.map(lambda held, x: held if x is None else x, values, varied))
        return jax.tree.map(lambda output, x: None if x is None else output, outputs, cotangent)

    return jax.vjp(used, varied)[1](cotangent)


def stored(arrays: PyTree) -> PyTree:
    """Return `arrays` unchanged. In a tuned program they are then computed once, and not again wherever they are used.

    Afterwards use only the result. XLA can compile a sum such as `x + shift(stored(x))` wrongly. The guard then
    finds that the numbers differ, and the model runs without its speed-ups.
    """
    return jax.lax.optimization_barrier(arrays) if tuned.value else jax.tree.map(jnp.asarray, arrays)


# A primitive, rather than `custom_vmap`, because it is not traced until the size of the block is known.
_block = Primitive("block_of_draws")
_block.multiple_results = True


def _bind(function: Block, inputs: PyTree, outputs_like: PyTree) -> PyTree:
    leaves, structure = jax.tree.flatten(inputs)
    like, output_structure = jax.tree.flatten(outputs_like)
    shapes = tuple((x.shape, x.dtype) for x in like)
    outputs = _block.bind(*(x[..., None] for x in leaves), function=function, structure=structure, shapes=shapes)
    return output_structure.unflatten(x[..., 0] for x in outputs)


def _evaluate(*leaves: Array, function: Block, structure: Any, shapes: tuple) -> list[Array]:
    return jax.tree.leaves(function(structure.unflatten(leaves)))


def _evaluate_now(*leaves: Array, function: Block, **settings: Any) -> list[Array]:
    return _evaluate(*leaves, function=quick_jit(function) if leaves[0].shape[-1] <= _FEW else function, **settings)


def _shapes(*leaves: ShapedArray, function: Block, structure: Any, shapes: tuple) -> list[ShapedArray]:
    return [ShapedArray((*shape, leaves[0].shape[-1]), dtype) for shape, dtype in shapes]


def _vectorise(leaves: list[Array], axes: list[int | None], **settings: Any) -> tuple[list[Array], list[int]]:
    """Fold the axis that `vmap` adds into the axis of draws."""
    size = next(leaf.shape[axis] for leaf, axis in zip(leaves, axes, strict=True) if axis is not None)
    last = [
        jnp.broadcast_to(leaf[..., None], (*leaf.shape, size)) if axis is None else jnp.moveaxis(leaf, axis, -1)
        for leaf, axis in zip(leaves, axes, strict=True)
    ]
    outputs = _block.bind(*(x.reshape(*x.shape[:-2], -1) for x in last), **settings)
    return [x.reshape(*x.shape[:-1], -1, size) for x in outputs], [x.ndim for x in outputs]


def _differentiate(leaves: list[Array], tangents: list[Any], **settings: Any) -> tuple[list[Array], list[Array]]:
    return jax.jvp(partial(_evaluate, **settings), tuple(leaves), tuple(map(ad.instantiate_zeros, tangents)))


_block.def_impl(_evaluate_now)
_block.def_abstract_eval(_shapes)
mlir.register_lowering(_block, mlir.lower_fun(_evaluate, multiple_results=True))
lowers_as(_block, _evaluate)
batching.primitive_batchers[_block] = _vectorise
ad.primitive_jvps[_block] = _differentiate
