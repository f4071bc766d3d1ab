"""Evaluate a function of one draw on many: in blocks of fixed size, on every core or device."""

import contextlib
import functools
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextvars import ContextVar
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from imisjax import aliasing, kernels, narrowing
from imisjax.machine import cores, return_freed_memory

Item = TypeVar("Item")
Outcome = TypeVar("Outcome")

# (draws in a block, most blocks in a launch). A CPU wants a block that stays in cache, and whose size is not a
# power of two, which would make its arrays compete for the same cache lines. A GPU wants a large one,
# and takes any step of a search in one launch.
_CPU_BLOCKS = (72, 16)
_ACCELERATOR_BLOCKS = (8192, 3)
_WORTH_A_THREAD = 4  # blocks

_CPU_OPTIONS = {
    "xla_cpu_prefer_vector_width": 512,
    "xla_cpu_experimental_ynn_fusion_type": "",  # short sums are faster as plain loops
    # Honour `optimization_barrier`; and leave the cores to us, who give each a whole block.
    "xla_disable_hlo_passes": "cse_barrier_expander,cpu-parallel-task-assigner",
    "xla_cpu_enable_concurrency_optimized_scheduler": False,
    "xla_cpu_multi_thread_eigen": False,
    "xla_backend_optimization_level": 2,
}
# XLA's older code generator needs less time and a third of the memory. For a gradient its code is as fast.
_OLDER_GENERATOR = (("xla_cpu_use_fusion_emitters", False),)
# The time to optimise a kernel grows faster than its length. With less care, a long one's loops are as fast.
_LESS_CARE = (("xla_backend_optimization_level", 1), ("xla_llvm_disable_expensive_passes", True))
_UNOPTIMISED = (("xla_backend_optimization_level", 0),)  # compiles in a quarter of the time, and runs in six times

# True while a function is lowered to be compiled with those options, for models that can make use of it.
tuned = ContextVar("tuned", default=False)
# True while a model is traced under `grad(vmap(...))`, for models that are written for a whole block of draws.
differentiating_blocks = ContextVar("differentiating_blocks", default=False)

# A batched LAPACK call shares itself among XLA's threads and waits for them. If every thread is in such
# a call, they wait for each other for ever. So programs that make one take turns.
_ONE_AT_A_TIME = threading.Lock()
_TRACING = threading.RLock()  # NumPyro's handlers are one stack for all threads


def _everything(outputs: PyTree) -> PyTree:
    return outputs


def on_cpu() -> bool:
    return jax.default_backend() == "cpu"


def workers() -> int:
    """One for each device; a lone CPU device runs one call on each core."""
    return cores() if on_cpu() and jax.local_device_count() == 1 else jax.local_device_count()


@functools.cache
def _is_known(options: tuple[tuple[str, Any], ...]) -> bool:
    try:
        jax.jit(lambda x: jax.lax.optimization_barrier(x + 1) * 2).lower(np.ones(8, "float32")).compile(dict(options))
    except jax.errors.JaxRuntimeError:
        return False
    return True


@functools.cache
def compiler_options() -> dict[str, Any]:
    """Those of our options that this release of XLA knows: they come and go."""
    if not on_cpu():
        return {}
    every = tuple(_CPU_OPTIONS.items())
    return dict(every if _is_known(every) else (option for option in every if _is_known((option,))))


def quick_jit(function: Callable[..., PyTree]) -> Callable[..., PyTree]:
    """For a program that does little work, and is not called inside another."""
    options = [option for option in (*_OLDER_GENERATOR, *_UNOPTIMISED) if on_cpu() and _is_known((option,))]
    return jax.jit(function, compiler_options=dict(options))


@contextlib.contextmanager
def tracing() -> Iterator[None]:
    """For tracing what will be compiled with our options."""
    token = tuned.set("xla_disable_hlo_passes" in compiler_options())
    try:
        with _TRACING:
            yield
    finally:
        tuned.reset(token)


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
    return values, backward(jnp.ones_like(values))[0]


def _if_sound(lowered: Any, options: dict[str, Any]) -> Any:
    """The executable; or None, if XLA cannot be trusted to keep its barriers."""
    try:
        compiled = lowered.compile(options)
    except jax.errors.JaxRuntimeError:  # it cannot keep one inside a very small loop
        return None
    return None if options and aliasing.hazards(compiled.as_text() or "") else compiled


class Compiled:
    """A function compiled with our options, once for each device and each set of shapes."""

    def __init__(
        self,
        function: Callable[..., PyTree],
        *,
        quickly: bool = False,
        large: bool = False,
        long: bool = False,
        narrow: bool = False,
    ) -> None:
        """Compile it `quickly`, with little optimisation, if it will do little work. A `large` one, such as a
        gradient, takes about as long to compile as to run, and a `long` one longer. A `narrow` one works in float32.
        """
        self._function, self._narrow = jax.jit(function), narrow
        self._quickly, self._large, self._long = quickly, large or long, long
        self._executables: dict[Any, Future] = {}
        self._running: Any = contextlib.nullcontext()

    def prepare(self, turn: int, *args: PyTree, background: bool = False) -> Future:
        """The executable for the device whose turn it is."""
        device = jax.local_devices()[turn % jax.local_device_count()]
        key = device, jax.tree.structure(args), *((x.shape, x.dtype) for x in jax.tree.leaves(args))
        if key in self._executables:
            return self._executables[key]
        with _TRACING:
            if key in self._executables:
                return self._executables[key]
            lowered, in_float64 = self._lowered(device, args), jax.config.jax_enable_x64  # pyright: ignore[reportAttributeAccessIssue]
            options = self._tuned(lowered)
            executable = self._executables[key] = Future()

        def compile_it() -> None:
            try:
                with jax.enable_x64(in_float64):
                    compiled = _if_sound(lowered, options) or self._lowered(device, args, afresh=True).compile()
                executable.set_result(compiled)
            except BaseException as error:  # raised again in whichever thread asks for the result
                executable.set_exception(error)
            if background:
                return_freed_memory()

        if background:
            threading.Thread(target=compile_it).start()
        else:
            compile_it()
        return executable

    def _lowered(self, device: Any, args: PyTree, afresh: bool = False) -> Any:
        """JAX keeps what it has lowered, and `_tuned` changes that in place: `afresh` goes round it."""
        function = jax.jit(lambda *args: self._function(*args)) if afresh else self._function
        sharding = jax.device_put(np.zeros(()), device).sharding
        shapes = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype, sharding=sharding), args)
        with tracing():
            lowered = function.lower(*shapes)
        if self._narrow:
            narrowing.narrow(lowered.compiler_ir())
        if "@lapack_" in lowered.as_text():
            self._running = _ONE_AT_A_TIME
        return lowered

    def _tuned(self, lowered: Any) -> dict[str, Any]:
        """The compiler's options for this program, which is made ready for them."""
        options = compiler_options()
        is_joined = "xla_disable_hlo_passes" in options and kernels.join_steps(lowered.compiler_ir()) > 0
        for is_wanted, more in (
            (self._large or self._quickly or is_joined, _OLDER_GENERATOR),
            (self._long or (self._large and is_joined), _LESS_CARE),
            (self._quickly, _UNOPTIMISED),
        ):
            if is_wanted and options and _is_known(more):
                options = options | dict(more)
        return options

    def __call__(self, turn: int, *args: PyTree, keep: Callable[[PyTree], PyTree] = _everything) -> PyTree:
        """`keep` picks the outputs to bring back from the device."""
        executable = self.prepare(turn, *args).result()
        with self._running:
            return jax.device_get(keep(executable(*args)))


class Blocked:
    """`function(block, *shared)` over the first axis of NumPy arrays. No result depends on the number of workers.

    One launch works through as many blocks as it is told to, so a few draws cost little and many cost few launches.
    """

    def __init__(self, function: Callable[..., PyTree], blocks: tuple[int, int] | None = None, **kind: bool) -> None:
        """`kind` is as for `Compiled`."""
        self._block, self._blocks = blocks or (_CPU_BLOCKS if on_cpu() else _ACCELERATOR_BLOCKS)

        def first_blocks(count: Array, blocks: PyTree, *shared: PyTree) -> PyTree:
            def one(index: Any) -> PyTree:
                return once(jax.tree.map(lambda x: x[index], blocks), *shared)

            def fill(index: Array, outputs: PyTree) -> PyTree:
                return jax.tree.map(lambda x, new: x.at[index].set(new), outputs, one(index))

            once = jax.jit(lambda *args: function(*args))  # traced once, for its shapes and for the loop
            empty = jax.tree.map(lambda x: jnp.zeros((self._blocks, *x.shape), x.dtype), jax.eval_shape(one, 0))
            return jax.lax.fori_loop(0, count, fill, empty)

        self._compiled = Compiled(first_blocks, **kind)

    def __call__(self, draws: PyTree, *shared: PyTree, keep: Callable[[PyTree], PyTree] = _everything) -> PyTree:
        count = len(jax.tree.leaves(draws)[0])
        needed = -(-count // self._block)
        threads = workers()
        turns = max(-(-needed // self._blocks), min(threads, needed // _WORTH_A_THREAD))
        edges = [self._block * (needed * turn // turns) for turn in range(turns + 1)]

        def evaluate(turn: int) -> PyTree:
            first, last = edges[turn : turn + 2]
            size = min(last, count) - first

            def padded(x: np.ndarray) -> np.ndarray:
                rows = np.empty((self._blocks * self._block, *x.shape[1:]), x.dtype)
                rows[:size], rows[size : last - first] = x[first:last], x[-1]
                return rows.reshape(self._blocks, self._block, *x.shape[1:])

            blocks = np.int32((last - first) // self._block), jax.tree.map(padded, draws)
            outputs = self._compiled(turn, *blocks, *shared, keep=keep)
            return jax.tree.map(lambda x: x.reshape(self._blocks * self._block, *x.shape[2:])[:size], outputs)

        return jax.tree.map(lambda *xs: np.concatenate(xs), *in_threads(evaluate, range(turns), min(threads, turns)))


class Batched(Blocked):
    """A `function` of one draw, over the first axis of NumPy arrays."""

    def __init__(
        self,
        function: Callable[[PyTree], PyTree],
        blocks: tuple[int, int] | None = None,
        *,
        costly: bool = False,
        quickly: bool = False,
    ) -> None:
        """A `costly` function gets small launches, which are soon over and whose outputs take little memory."""
        costly_blocks = (_CPU_BLOCKS[0], _WORTH_A_THREAD) if on_cpu() else (_ACCELERATOR_BLOCKS[0] // 8, 1)
        super().__init__(
            jax.vmap(function), blocks or (costly_blocks if costly else None), quickly=quickly, long=costly
        )
