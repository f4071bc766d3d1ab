"""Evaluate a function of one draw on many: in blocks of fixed size, on the cores or on an accelerator."""

import contextvars
import math
import time
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from imisjax.hardware import devices
from imisjax.hardware.devices import Place
from imisjax.xla import guard
from imisjax.xla.compiler import Effort, LoopedProgram, Program
from imisjax.xla.guard import Guard

Item = TypeVar("Item")
Outcome = TypeVar("Outcome")
Keep = Callable[[PyTree], PyTree]  # picks the outputs to bring back from the device


class Blocks(NamedTuple):
    draws: int  # the number of draws in a block
    most: int  # the most blocks in a launch


# A CPU wants a block that stays in cache, and whose size is not a power of two, which would make its arrays compete
# for the same cache lines. An accelerator wants one large block, which holds a step of a search.
_HOST_BLOCKS, _ACCELERATOR_BLOCKS = Blocks(72, 16), Blocks(8192, 1)
# The draws in a call from which it goes to an accelerator. On an H100 a block of a bundled model takes as long as a few
# hundred draws on a core. A program that is seldom called must also repay some seconds of compiling.
_FEWEST_IF_BUSY, _FEWEST_OTHERWISE = 600, 80_000
_WORTH_A_THREAD = 4  # blocks
_COMPARED = 12  # draws of a call, with the plain program

# True while a model is traced under `grad(vmap(...))`, for models that are written for a whole block of draws.
differentiating_blocks = contextvars.ContextVar("differentiating_blocks", default=False)


def _everything(outputs: PyTree) -> PyTree:
    return outputs


def in_threads(function: Callable[[Item], Outcome], items: Iterable[Item], threads: int) -> list[Outcome]:
    """The outcome of `function` for each item, worked out in threads.

    The calls are made in float64 and within the caller's job, since each thread has its own setting of both.
    """
    context = contextvars.copy_context()

    def call(item: Item) -> Outcome:
        with jax.enable_x64(True):
            return context.copy().run(function, item)

    if threads <= 1:
        return [call(item) for item in items]
    pool = ThreadPoolExecutor(threads)
    try:
        return list(pool.map(call, items))
    except guard.Miscompiled:
        pool.shutdown(cancel_futures=True)  # so that no thread saves its work after that has been discarded
        raise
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


Vouch = Callable[[tuple[PyTree, ...], PyTree], bool]  # given a call's arguments and outputs


class _Guarded:
    """A function's tuned and plain programs, and the choice between them."""

    _kind = Program

    def __init__(self, function: Callable[..., PyTree], effort: Effort, tunable: bool, vouch: Vouch | None) -> None:
        self._plain, self._vouch, self._guard = self._kind(function, effort), vouch, Guard()
        self._fast = self._kind(function, effort, may_tune=True) if tunable else self._plain

    @property
    def _program(self) -> Program:
        return self._fast if self._guard.allows_tuning else self._plain

    def _guarded(
        self, run: Callable[[Program], tuple[PyTree, float]], args: tuple, agrees: Callable[[PyTree], bool]
    ) -> PyTree:
        """The outputs of the tuned program if the guard passes them, or else of the plain one.

        `run` gives a program's outputs, and its seconds if they need the guard.
        """
        outputs, seconds = run(self._program)

        def check() -> bool:
            if self._vouch and self._vouch(args, outputs):
                return True
            self._vouch = None  # the model's own gradient may be at fault, and the plain program will tell
            return agrees(outputs)

        return outputs if not seconds or self._guard.passes(check, seconds) else run(self._plain)[0]


def _launched(program: Program, place: Place, turn: int, args: tuple, keep: Keep) -> tuple[PyTree, float]:
    executable = program.prepare(place, turn, *args).result()
    began = time.perf_counter()
    return executable(*args, keep=keep), (time.perf_counter() - began) * executable.is_tuned


class Compiled(_Guarded):
    """A function of arrays whose shapes seldom change."""

    def __init__(
        self, function: Callable[..., PyTree], *, tunable: bool = False, vouch: Vouch | None = None, **effort: bool
    ) -> None:
        """Wrap `function`, which is compiled when it is first needed.

        A `tunable` one is tuned if a simulation in it asks for that. A gradient that can `vouch` for its outputs then
        saves compiling a plain program to compare them with. `effort` has the fields of `Effort`.
        """
        super().__init__(function, Effort(**effort), tunable, vouch)
        self._reference = self._plain if vouch else Program(function, Effort(quickly=True))

    def compile_ahead(self, *args: PyTree) -> None:
        self._program.prepare(devices.for_small_work(), 0, *args, background=True)

    def __call__(self, turn: int, *args: PyTree) -> PyTree:
        """The function's outputs, worked out on the device whose `turn` it is."""
        place = devices.for_small_work()

        def plain(args: tuple) -> PyTree:
            return _launched(self._reference, place, turn, args, _everything)[0]

        return self._guarded(
            lambda program: _launched(program, place, turn, args, _everything),
            args,
            lambda outputs: guard.agrees(outputs, plain, args),
        )


class Blocked(_Guarded):
    """A compiled `function(block, *shared)`, applied over the first axis of NumPy arrays.

    No result depends on the number of workers.
    One launch works through as many blocks as it is told to, so a few draws cost little and many cost few launches.
    Large calls go to an accelerator, if there is one. That depends on their size and never on a timing, since another
    device rounds differently, and the same seed would then give other draws.
    """

    _kind = LoopedProgram

    def __init__(
        self,
        function: Callable[..., PyTree],
        blocks: tuple[int, int] | None = None,
        *,
        costly: bool = False,
        busy: bool = False,
        tunable: bool = False,
        vouch: Vouch | None = None,
        **effort: bool,
    ) -> None:
        """Wrap `function`, and choose the sizes of its blocks.

        `blocks` are the CPU's: the draws in a block, and the most blocks in a launch. A `costly` function gets small
        launches, which are soon over and whose outputs take little memory. A `busy` one is where a job spends its
        time: an accelerator takes far smaller calls of it, and is guarded like a tuned program. The rest is as for
        `Compiled`.
        """
        self._on_host = Blocks(*blocks or (_HOST_BLOCKS._replace(most=_WORTH_A_THREAD) if costly else _HOST_BLOCKS))
        self._on_accelerator = Blocks(1024, 1) if costly else _ACCELERATOR_BLOCKS
        super().__init__(function, Effort(**{"long": costly, **effort}), tunable, vouch)
        self._reference, self._stays = Program(function, Effort(quickly=True)), effort.get("quickly", False)
        self._was_tuned, self._rng = False, np.random.default_rng(0)
        self._is_busy, self._fewest_accelerated = busy, _FEWEST_IF_BUSY if busy else _FEWEST_OTHERWISE

    def __call__(self, draws: PyTree, *shared: PyTree, keep: Keep = _everything) -> PyTree:
        count = len(jax.tree.leaves(draws)[0])
        return self._guarded(
            lambda program: self._run(program, self.place_for(count), draws, shared, keep),
            (draws, *shared),
            lambda outputs: self._agrees(outputs, draws, shared, keep, _COMPARED),
        )

    def compile_for_accelerator(self, draws: PyTree, *shared: PyTree) -> None:
        """Begin to compile in the background what large calls with such draws will need."""
        if not (place := self.place_for(math.inf)).is_host:
            size, most = self._on_accelerator
            blocks = jax.tree.map(lambda x: np.empty((most, size, *x.shape[1:]), x.dtype), draws)
            self._program.prepare(place, 0, np.int32(most), blocks, *shared, background=True)

    def confirm(self, found: PyTree, draws: PyTree, *shared: PyTree, keep: Keep = _everything) -> None:
        """Compare what earlier calls `found` at all of these draws with the plain program's numbers."""
        if self._was_tuned and self._guard.allows_tuning and not self._agrees(found, draws, shared, keep, math.inf):
            self._guard.refute()

    def place_for(self, count: float) -> Place:
        """Where a call with so many draws is run."""
        is_large = count >= self._fewest_accelerated and not self._stays and self._guard.allows_tuning
        return devices.places()[-1 if is_large else 0]

    def placement(self) -> str:
        """A description, in words, of where calls of each size are run."""
        small, large = self.place_for(1), self.place_for(math.inf)
        more = f", and {large.name} for calls of {self._fewest_accelerated:,} draws or more"
        return small.name + ("" if large == small else more)

    def _blocks(self, place: Place) -> Blocks:
        return self._on_host if place.is_host else self._on_accelerator

    def _run(self, program: Program, place: Place, draws: PyTree, shared: tuple, keep: Keep) -> tuple[PyTree, float]:
        (block, most), count = self._blocks(place), len(jax.tree.leaves(draws)[0])
        needed = -(-count // block)
        workers = place.workers if needed > 1 else 1  # counting the cores would slow each of a climb's small calls
        turns = max(-(-needed // most), min(workers, needed // _WORTH_A_THREAD))
        edges = [block * (needed * turn // turns) for turn in range(turns + 1)]

        def evaluate(turn: int) -> tuple[PyTree, float]:
            first, last = edges[turn : turn + 2]
            size = min(last, count) - first

            def padded(x: np.ndarray) -> np.ndarray:
                rows = np.empty((most * block, *x.shape[1:]), x.dtype)
                rows[:size], rows[size : last - first] = x[first:last], x[-1]
                return rows.reshape(most, block, *x.shape[1:])

            blocks = np.int32((last - first) // block), jax.tree.map(padded, draws)
            outputs, seconds = _launched(program, place, turn, (*blocks, *shared), keep)
            return jax.tree.map(lambda x: x.reshape(most * block, *x.shape[2:])[:size], outputs), seconds

        began = time.perf_counter()
        parts, seconds = zip(*in_threads(evaluate, range(turns), min(workers, turns)), strict=True)
        if self._is_busy and place != devices.for_small_work():
            seconds = (time.perf_counter() - began,)
        self._was_tuned |= any(seconds)
        return jax.tree.map(lambda *xs: np.concatenate(xs), *parts), sum(seconds)

    def _agrees(self, found: PyTree, draws: PyTree, shared: tuple, keep: Keep, most: float) -> bool:
        """Whether `found` agrees with the plain program at no more than `most` of the draws, taken at random."""

        def plain(block: PyTree) -> PyTree:
            return _launched(self._reference, devices.for_small_work(), 0, (block, *shared), keep)[0]

        order = self._rng.permutation(len(jax.tree.leaves(draws)[0]))
        chosen = (np.resize(order[at:], _COMPARED) for at in range(0, int(min(most, len(order))), _COMPARED))
        return all(guard.agrees(_rows(found, rows), plain, _rows(draws, rows)) for rows in chosen)


def _rows(arrays: PyTree, rows: np.ndarray) -> PyTree:
    return jax.tree.map(lambda x: np.take(x, rows, axis=0, mode="wrap"), arrays)


class Batched(Blocked):
    """A `function` of one draw, applied over the first axis of NumPy arrays."""

    def __init__(
        self, function: Callable[[PyTree], PyTree], blocks: tuple[int, int] | None = None, **kind: Any
    ) -> None:
        super().__init__(jax.vmap(function), blocks, **kind)
