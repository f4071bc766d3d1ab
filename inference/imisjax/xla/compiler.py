"""Compile a function: plainly, or tuned for a simulation that asks for it.

A tuned program keeps each `optimization_barrier`, and may have its solver's steps joined into kernels. That makes a
simulation several times as fast on a CPU. It also lets XLA write over an array that is still needed, so a tuned
program can be wrong. Only `imisjax.runtime.parallel` runs one, and always behind `imisjax.xla.guard`.

A plain program holds no barrier at all, since JAX 0.11 has that fault whatever the compiler's options.

A program is compiled for a function's form, and takes its numbers as arguments: see `imisjax.xla.lifting`.
"""

import contextlib
import functools
import gc
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import Future
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import jaxlib.version
import numpy as np
from jaxtyping import PyTree

from imisjax.hardware.devices import Place
from imisjax.hardware.machine import return_freed_memory
from imisjax.xla import guard, kernels, recent, work_count
from imisjax.xla.lifting import Lifted, forget_forms

TRIED_RELEASES = ("0.10.2", "0.11.2", "0.12.2")  # of JAX and of jaxlib, which holds XLA. `.ci/run` runs each

Options = tuple[tuple[str, Any], ...]

_USUAL: Options = (
    ("xla_cpu_prefer_vector_width", 512),
    ("xla_cpu_experimental_ynn_fusion_type", ""),  # short sums are faster as plain loops
    ("xla_disable_hlo_passes", "cpu-parallel-task-assigner"),  # we give each core a whole block
    ("xla_cpu_enable_concurrency_optimized_scheduler", False),
    ("xla_cpu_multi_thread_eigen", False),
    ("xla_backend_optimization_level", 2),
)
_KEEP_BARRIERS: Options = (("xla_disable_hlo_passes", "cse_barrier_expander,cpu-parallel-task-assigner"),)
# XLA's older code generator needs less time and a third of the memory. For a gradient its code is as fast.
_OLDER_GENERATOR: Options = (("xla_cpu_use_fusion_emitters", False),)
# The time to optimise a kernel grows faster than its length. With less care, a long one's loops are as fast.
_LESS_CARE: Options = (("xla_backend_optimization_level", 1), ("xla_llvm_disable_expensive_passes", True))
_UNOPTIMISED: Options = (("xla_backend_optimization_level", 0),)  # compiles in a quarter of the time, runs in six times
_ASKS = "asks_for_tuning"  # the name by which such a function is known in a lowered program

# Its `value` is true while a function is traced for a tuned program. JAX keeps the two kinds of trace apart.
tuned = jax.make_user_context(default_value=False)

# A batched LAPACK call shares itself among XLA's threads and waits for them. If every thread is in such
# a call, they wait for each other for ever. So programs that make one take turns.
_ONE_AT_A_TIME = threading.Lock()
_TRACING = threading.RLock()  # NumPyro's handlers are one stack for all threads

_MOST_KEPT = 48  # programs. A checked fit of a researcher's own model, with its audits, has about half as many
_programs: "recent.Recent[_Shared]" = recent.Recent(_MOST_KEPT)
_work: recent.Recent[work_count.Work] = recent.Recent(_MOST_KEPT)


def asking_for_tuning(function: Callable[..., Any]) -> Callable[..., Any]:
    """A simulation's `function`, under `jit`. It asks that the programs which spend their time in it be tuned."""

    def named(*arguments: Any) -> Any:
        return function(*arguments)

    named.__name__ = _ASKS
    return jax.jit(named)


def is_a_tried_release() -> bool:
    return jaxlib.version.__version__ in TRIED_RELEASES and jax.__version__ in TRIED_RELEASES


@functools.cache
def _is_known(options: Options) -> bool:
    shape = jax.ShapeDtypeStruct(
        (8,), "float32", sharding=jax.sharding.make_single_device_sharding(jax.devices("cpu")[0])
    )
    try:
        jax.jit(lambda x: (x + 1) * 2).lower(shape).compile(dict(options))
    except jax.errors.JaxRuntimeError:
        return False
    return True


def _known(options: Options) -> dict[str, Any]:
    """The options that this release of XLA knows. Options come and go."""
    return dict(options if _is_known(options) else (option for option in options if _is_known((option,))))


def quick_jit(function: Callable[..., PyTree]) -> Callable[..., PyTree]:
    """`function` under `jit`, with little optimisation so that it compiles quickly.

    This is for a program that does little work, and is not called inside another.
    """
    on_cpu = "cpu" in (jax.default_backend(), jax.config.jax_default_device)  # pyright: ignore[reportAttributeAccessIssue]
    return jax.jit(function, compiler_options=_known(_OLDER_GENERATOR) | _known(_UNOPTIMISED) if on_cpu else {})


@contextlib.contextmanager
def tracing(for_tuning: bool = False) -> Iterator[None]:
    """A context in which to trace a model: one thread at a time, with matrix products at full precision.

    An accelerator would otherwise multiply float32 with ten bits, and weigh a draw by a density not its own.
    """
    with _TRACING, tuned(for_tuning), jax.default_matmul_precision("highest"):
        yield


def forget_traces() -> None:
    """Free what JAX has traced, and the programs that nothing is using. This is for our own workers."""
    with _TRACING:
        recent.forget_all()
        forget_forms()
        jax.clear_caches()
    gc.collect()
    return_freed_memory()


def work_of(function: Callable[..., PyTree], *args: PyTree) -> work_count.Work:
    """Roughly how many numbers the function works out. Unlike a time, that is the same in every run."""
    with tracing():
        lifted = Lifted(function, *args)
        return _work.get((lifted.form, _settings()), lambda: work_count.of(lifted.lowered().compiler_ir()))


def _settings() -> str:
    """All of JAX's settings in this thread, since some change how a form is compiled."""
    return repr(jax.config.values)


class Effort(NamedTuple):
    """How a program's time to compile compares with its time to run."""

    quickly: bool = False  # it will do little work, so it gets little optimisation
    large: bool = False  # like a gradient, it takes about as long to compile as to run
    long: bool = False  # it takes longer to compile than to run


class Executable(NamedTuple):
    """A compiled form, with the numbers of one function and the structure of its outputs."""

    compiled: Any
    is_tuned: bool
    running: Any  # a context to run it in
    numbers: list[Any]
    outputs: Any
    on_host: bool

    def __call__(self, *args: PyTree, keep: Callable[[PyTree], PyTree]) -> PyTree:
        with self.running:
            kept = keep(self.outputs.unflatten(self.compiled(self.numbers, *jax.tree.leaves(args))))
            # `device_get` first starts a copy of each array, which on the host only adds to the cost of a small call.
            return jax.tree.map(np.asarray, kept) if self.on_host else jax.device_get(kept)


class _Shared:
    """A lowered form, which is compiled once for all the functions that have it."""

    def __init__(self, lowered: Any, effort: Effort, on_host: bool, may_tune: bool) -> None:
        text = lowered.as_text()
        self.asks_for_tuning = may_tune and f"@{_ASKS}" in text
        self.is_tuned = self.asks_for_tuning and is_a_tried_release()
        self.running = _ONE_AT_A_TIME if "@lapack_" in text else contextlib.nullcontext()
        is_joined = self.is_tuned and kernels.join_steps(lowered.compiler_ir()) > 0
        if not self.is_tuned and "optimization_barrier" in text:
            kernels.remove_barriers(lowered.compiler_ir())
        self._options = _options(effort, self.is_tuned, is_joined) if on_host else ()
        self._lowered, self._compiled, self._lock = lowered, None, threading.Lock()

    def compiled(self) -> Any:
        """The compiled program; or None, if it is a tuned one that XLA cannot compile."""
        with self._lock:
            if self._lowered is not None:
                options = {name: x for each in self._options for name, x in _known(each).items()}
                try:
                    self._compiled = self._lowered.compile(options)
                except jax.errors.JaxRuntimeError:
                    if not self.is_tuned:  # XLA cannot keep a barrier in a very small loop
                        raise
                self._lowered = None
            return self._compiled


def _options(effort: Effort, is_tuned: bool = False, is_joined: bool = False) -> tuple[Options, ...]:
    """The compiler's options for a CPU. A later one overrides an earlier."""
    quickly, large, long = effort
    choices = (
        (True, _USUAL),
        (is_tuned, _KEEP_BARRIERS),
        (large or long or quickly or is_joined, _OLDER_GENERATOR),
        (long or (large and is_joined), _LESS_CARE),
        (quickly, _UNOPTIMISED),
    )
    return tuple(options for is_wanted, options in choices if is_wanted)


class Program:
    """A function, traced once for each device and each set of shapes. It is compiled unless its form lately was."""

    def __init__(self, function: Callable[..., PyTree], effort: Effort, may_tune: bool = False) -> None:
        self._function, self._effort, self._may_tune = function, effort, may_tune
        self._executables: dict[Any, Future[Executable]] = {}

    def prepare(self, place: Place, turn: int, *args: PyTree, background: bool = False) -> Future[Executable]:
        """The future executable for these shapes, on the device whose turn it is."""
        device = place.device(turn)
        key = device, jax.tree.structure(args), *((x.shape, x.dtype) for x in jax.tree.leaves(args))
        if key in self._executables:
            return self._executables[key]
        with _TRACING:
            if key in self._executables:
                return self._executables[key]
            shapes = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype), args)
            finish = self._begun(place, device, shapes, self._may_tune and place.is_host)
            in_float64 = jax.config.jax_enable_x64  # pyright: ignore[reportAttributeAccessIssue]
            executable = self._executables[key] = Future()

        def compile_it() -> None:
            try:
                with jax.enable_x64(in_float64):
                    executable.set_result(finish())
            except BaseException as error:  # raised again in whichever thread asks for the result
                executable.set_exception(error)
            if background:
                return_freed_memory()

        if background:
            threading.Thread(target=compile_it).start()
        else:
            compile_it()
        return executable

    def _begun(self, place: Place, device: Any, shapes: tuple, may_tune: bool) -> Callable[[], Executable]:
        """Trace the function. What is returned compiles it if need be, which lets other threads trace meanwhile."""
        sharding = jax.sharding.make_single_device_sharding(device)

        def lowered() -> _Shared:
            def whole(numbers: list[Any], *leaves: Any) -> list[Any]:
                return self._called(lifted, numbers, *jax.tree.structure(shapes).unflatten(leaves))

            given = lifted.numbers, *jax.tree.leaves(shapes)
            placed = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype, sharding=sharding), given)
            return _Shared(jax.jit(whole).lower(*placed), self._effort, place.is_host, may_tune)

        with tracing(may_tune and is_a_tried_release()):
            lifted = self._lifted(*shapes)
            arguments = tuple((x.shape, x.dtype) for x in jax.tree.leaves(shapes))
            how = type(self), device, place.is_host, self._effort, _options(self._effort), may_tune, tuned.value
            shared = _programs.get((lifted.form, arguments, how, _settings()), lowered)
        if shared.asks_for_tuning and not shared.is_tuned:
            guard.say(
                f"the model's speed-ups have not been tried with JAX {jax.__version__} and jaxlib "
                f"{jaxlib.version.__version__}, so it was compiled without them. Its results are right, but come "
                f"more slowly than with JAX {' or '.join(TRIED_RELEASES)}"
            )
        with jax.ensure_compile_time_eval():
            numbers, outputs = jax.device_put(lifted.numbers, device), lifted.outputs

        def finish() -> Executable:
            if (compiled := shared.compiled()) is None:
                return self._begun(place, device, shapes, may_tune=False)()
            return Executable(compiled, shared.is_tuned, shared.running, numbers, outputs, place.is_host)

        return finish

    def _lifted(self, *shapes: PyTree) -> Lifted:
        return Lifted(self._function, *shapes)

    def _called(self, lifted: Lifted, numbers: list[Any], *args: PyTree) -> list[Any]:
        return lifted(numbers, *args)


class LoopedProgram(Program):
    """The program `(count, blocks, *shared)`, which applies `function(block, *shared)` to the first `count`."""

    def _lifted(self, *shapes: PyTree) -> Lifted:
        _, blocks, *shared = shapes
        return Lifted(
            self._function, jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape[1:], x.dtype), blocks), *shared
        )

    def _called(self, lifted: Lifted, numbers: list[Any], *args: PyTree) -> list[Any]:
        count, blocks, *shared = args

        def fill(index: Any, outputs: list[Any]) -> list[Any]:
            found = lifted(numbers, jax.tree.map(lambda x: x[index], blocks), *shared)
            return [x.at[index].set(new) for x, new in zip(outputs, found, strict=True)]

        most = len(jax.tree.leaves(blocks)[0])
        return jax.lax.fori_loop(0, count, fill, [jnp.zeros((most, *x.shape), x.dtype) for x in lifted.shapes])
