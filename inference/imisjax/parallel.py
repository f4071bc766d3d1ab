"""Evaluate a function of one draw on many: in blocks of fixed size, on every core or device."""

import contextlib
import functools
import threading
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from contextvars import ContextVar
from typing import Any, TypeVar

import jax
import numpy as np
from jaxtyping import Array, PyTree

from imisjax.machine import cores

Item = TypeVar("Item")
Outcome = TypeVar("Outcome")

# (draws in a block, blocks in a call). A CPU wants a block that stays in cache, and whose size is not a
# power of two, which would make its arrays compete for the same cache lines. A GPU wants a large one.
_CPU_BLOCKS = (72, 8)
_ACCELERATOR_BLOCKS = (8192, 1)

_CPU_OPTIONS = {
    "xla_cpu_prefer_vector_width": 512,
    "xla_cpu_experimental_ynn_fusion_type": "",  # short sums are faster as plain loops
    # Honour `optimization_barrier`; and leave the cores to us, who give each a whole block.
    "xla_disable_hlo_passes": "cse_barrier_expander,cpu-parallel-task-assigner",
    "xla_cpu_enable_concurrency_optimized_scheduler": False,
    "xla_backend_optimization_level": 2,
}

# True while a function is lowered to be compiled with those options, for models that can make use of it.
tuned = ContextVar("tuned", default=False)
# True while a model is traced under `grad(vmap(...))`, for models that are written for a whole block of draws.
differentiating_blocks = ContextVar("differentiating_blocks", default=False)

# A batched LAPACK call shares itself among XLA's threads and waits for them. If every thread is in such
# a call, they wait for each other for ever. So programs that make one take turns.
_ONE_AT_A_TIME = threading.Lock()


def _everything(outputs: PyTree) -> PyTree:
    return outputs


def on_cpu() -> bool:
    return jax.default_backend() == "cpu"


def workers() -> int:
    """One for each device; a lone CPU device runs one call on each core."""
    return cores() if on_cpu() and jax.local_device_count() == 1 else jax.local_device_count()


@functools.cache
def compiler_options() -> dict[str, Any]:
    """Those of our options that this release of XLA knows: they come and go."""

    def known(options: dict[str, Any]) -> bool:
        try:
            jax.jit(lambda x: jax.lax.optimization_barrier(x + 1) * 2).lower(np.ones(8, "float32")).compile(options)
        except jax.errors.JaxRuntimeError:
            return False
        return True

    if not on_cpu():
        return {}
    return _CPU_OPTIONS if known(_CPU_OPTIONS) else {k: v for k, v in _CPU_OPTIONS.items() if known({k: v})}


def in_threads(function: Callable[[Item], Outcome], items: Iterable[Item], threads: int) -> list[Outcome]:
    """`map`, in float64: JAX keeps that setting for each thread apart."""

    def call(item: Item) -> Outcome:
        with jax.enable_x64(True):
            return function(item)

    if threads <= 1:
        return [call(item) for item in items]
    pool = ThreadPoolExecutor(threads)
    try:
        return list(pool.map(call, items))
    finally:
        pool.shutdown(wait=False, cancel_futures=True)  # Ctrl-C does not wait for the queue


def with_gradients(function: Callable[[PyTree], Array], block: PyTree) -> tuple[Array, PyTree]:
    """A scalar function of one draw, and its gradient, for each draw on the first axis of `block`."""
    token = differentiating_blocks.set(True)
    try:
        values, backward = jax.vjp(jax.vmap(function), block)
    finally:
        differentiating_blocks.reset(token)
    return values, backward(jax.numpy.ones_like(values))[0]


class Compiled:
    """A function compiled with our options, once for each device, for the shapes that it is first given."""

    def __init__(self, function: Callable[..., PyTree]) -> None:
        self._function = jax.jit(function)
        self._executables: dict[Any, Any] = {}
        self._compiling = threading.Lock()
        self._running: Any = contextlib.nullcontext()

    def prepare(self, turn: int, *args: PyTree) -> Callable[..., PyTree]:
        """The executable for the device whose turn it is."""
        device = jax.local_devices()[turn % jax.local_device_count()]
        with self._compiling:
            if device not in self._executables:
                sharding = jax.device_put(np.zeros(()), device).sharding
                shapes = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype, sharding=sharding), args)
                token = tuned.set("xla_disable_hlo_passes" in compiler_options())
                try:
                    lowered = self._function.lower(*shapes)
                finally:
                    tuned.reset(token)
                if "@lapack_" in lowered.as_text():
                    self._running = _ONE_AT_A_TIME
                try:
                    self._executables[device] = lowered.compile(compiler_options())
                except jax.errors.JaxRuntimeError:  # XLA cannot keep a barrier inside a very small loop
                    self._executables[device] = lowered.compile()
        return self._executables[device]

    def __call__(self, turn: int, *args: PyTree, keep: Callable[[PyTree], PyTree] = _everything) -> PyTree:
        """`keep` picks the outputs to bring back from the device."""
        executable = self.prepare(turn, *args)
        with self._running:
            return jax.device_get(keep(executable(*args)))


class Batched:
    """`function` over the first axis of NumPy arrays. No result depends on the number of workers."""

    def __init__(
        self, function: Callable[[PyTree], PyTree], blocks: tuple[int, int] | None = None, *, costly: bool = False
    ) -> None:
        """A `costly` function gets one block to a call, so that little is spent on padding."""
        self._block, self._blocks = blocks or (_CPU_BLOCKS if on_cpu() else _ACCELERATOR_BLOCKS)
        self._blocks = 1 if costly else self._blocks
        self._compiled = Compiled(lambda blocks: jax.lax.map(jax.vmap(function), blocks))

    def __call__(self, draws: PyTree, keep: Callable[[PyTree], PyTree] = _everything) -> PyTree:
        count, chunk = len(jax.tree.leaves(draws)[0]), self._block * self._blocks

        def evaluate(turn: int) -> PyTree:
            rows = np.minimum(np.arange(turn * chunk, (turn + 1) * chunk), count - 1)  # padded with the last
            blocks = jax.tree.map(lambda x: x[rows.reshape(self._blocks, -1)], draws)
            return self._compiled(turn, blocks, keep=keep)

        turns = range(-(-count // chunk))
        parts = in_threads(evaluate, turns, min(workers(), len(turns)))
        return jax.tree.map(
            lambda *xs: np.concatenate(xs).reshape(len(turns) * chunk, *xs[0].shape[2:])[:count], *parts
        )
