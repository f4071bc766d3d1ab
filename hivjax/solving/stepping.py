"""Fixed-step solves with diffrax, on a grid of dates that every draw shares.

A fixed grid keeps the likelihood smooth in the parameters, lets step ends fall on the kinks of the
ART history, and lets a block of draws advance together. diffrax counts steps (0, 1, 2, ...); the
calendar date is looked up from the count, so that each draw can begin at a date of its own.
"""

from collections.abc import Callable, Sequence
from typing import Any, ClassVar, NamedTuple

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PyTree

from hivjax.solving.blocks import stored
from imisjax.toolkit import kernels

STEP_END = 1 - 1e-10  # just inside the step, to see this step's inputs and not the next's


class Moment(NamedTuple):
    date: Float[Array, " draw"]
    step: Int[Array, ""]  # for inputs that are constant within a step


def grid_through(dates: Float[np.ndarray, " date"], steps_per_year: int) -> Float[np.ndarray, " node"]:
    """Step ends that include every one of `dates`, each gap being cut into equal steps."""
    dates = np.unique(np.round(dates, 9))
    counts = np.maximum(np.ceil(np.diff(dates) * steps_per_year - 1e-6), 1).astype(int)
    gaps = [np.linspace(a, b, n + 1)[1:] for a, b, n in zip(dates, dates[1:], counts, strict=False)]
    return np.concatenate([dates[:1], *gaps])


def step_ends(start: float, dates: Sequence[float] | np.ndarray, per_year: int) -> Float[np.ndarray, " node"]:
    """Step ends from `start` through each of `dates`, over at least a year."""
    return grid_through(np.maximum([start, *dates, max(*dates, start + 1)], start), per_year)


def nodes_of(grid: Float[np.ndarray, " node"], dates: Sequence[float] | np.ndarray) -> Int[np.ndarray, " date"]:
    """The node nearest to each date."""
    return np.abs(grid - np.asarray(dates)[:, None]).argmin(axis=1)


class _FixedStep(diffrax.AbstractSolver):
    """An explicit method without an error estimate."""

    term_structure: ClassVar = diffrax.ODETerm
    interpolation_cls: ClassVar = diffrax.LocalLinearInterpolation

    def advance(self, change: Callable[[Any, PyTree], PyTree], count: Any, y0: PyTree) -> PyTree:
        raise NotImplementedError

    def init(self, terms: Any, t0: Any, t1: Any, y0: PyTree, args: Any) -> None:
        return None

    def func(self, terms: Any, t0: Any, y0: PyTree, args: Any) -> PyTree:
        return terms.vf(t0, y0, args)

    def step(
        self, terms: Any, t0: Any, t1: Any, y0: PyTree, args: Any, solver_state: None, made_jump: Any
    ) -> tuple[PyTree, None, dict[str, PyTree], None, Any]:
        y1 = self.advance(lambda count, y: terms.vf(count, y, args), t0, y0)
        return y1, None, {"y0": y0, "y1": y1}, None, diffrax.RESULTS.successful


class RungeKutta4(_FixedStep):
    """The classical fourth-order method, which diffrax lacks: the cheapest that is accurate here."""

    unrolled: bool  # faster, above all in a gradient, but slower to compile
    as_one_kernel: bool = False  # if unrolled. It pays where a step has many small arrays

    def advance(self, change: Callable[[Any, PyTree], PyTree], count: Any, y0: PyTree) -> PyTree:
        """The state after one step.

        With trial states y1, y2, y3, the step ends at (y1 + 2·y2 + y3 − y0)/3 + k4/6, so no slope need be kept.
        """
        return (self._unrolled if self.unrolled else self._rolled)(change, count, y0)

    def _unrolled(self, change: Callable[[Any, PyTree], PyTree], count: Any, y0: PyTree) -> PyTree:
        @(kernels.stage if self.as_one_kernel else jax.jit)  # so that it is traced, and differentiated, once
        def trial(reach: float, offset: float, y0: PyTree, y: PyTree) -> PyTree:
            return stored(jax.tree.map(lambda y, k: y + reach * k, y0, change(count + offset, y)))

        def step(y0: PyTree) -> PyTree:
            y1 = trial(1 / 2, 0.0, y0, y0)
            y2 = trial(1 / 2, 1 / 2, y0, y1)
            y3 = trial(1.0, 1 / 2, y0, y2)
            base = jax.tree.map(lambda y0, y1, y2, y3: (y1 + 2 * y2 + y3 - y0) * (1 / 3), y0, y1, y2, y3)
            return trial(1 / 6, STEP_END, base, y3)

        # The reverse pass works a step's stages out again. They then lie in cache, which is quicker than keeping them.
        return jax.checkpoint(step, prevent_cse=False)(y0)

    @staticmethod
    def _rolled(change: Callable[[Any, PyTree], PyTree], count: Any, y0: PyTree) -> PyTree:
        def stage(carry: tuple[PyTree, PyTree], row: Array) -> tuple[tuple[PyTree, PyTree], None]:
            trial, running = carry
            offset, reach, weight = row
            base = jax.tree.map(lambda a, b: jnp.where(weight == 0, a, b), running, y0)
            trial = stored(jax.tree.map(lambda y, k: y + reach * k, base, change(count + offset, trial)))
            return (trial, jax.tree.map(lambda y, z: y + weight * z, running, trial)), None

        tableau = jnp.array([[0, 1 / 2, 1 / 3], [1 / 2, 1 / 2, 2 / 3], [1 / 2, 1, 1 / 3], [STEP_END, 1 / 6, 0]])
        carry = (y0, jax.tree.map(lambda y: y * (-1 / 3), y0))
        stage = jax.checkpoint(stage, prevent_cse=False)
        return jax.lax.scan(stage, carry, tableau)[0][0]


class Euler(_FixedStep):
    """Euler's method, with `jump(step, state)` applied at the end of every step."""

    jump: Callable[[Int[Array, ""], PyTree], PyTree] = lambda step, state: state

    def advance(self, change: Callable[[Any, PyTree], PyTree], count: Any, y0: PyTree) -> PyTree:
        step = jax.checkpoint(lambda y: stored(jax.tree.map(jnp.add, y, change(count, y))), prevent_cse=False)
        return self.jump(count.astype(int), step(y0))


def integrate(
    vector_field: Callable[[Moment, PyTree], PyTree],
    solver: RungeKutta4 | Euler,
    state: PyTree,
    grid: Float[np.ndarray, " node"],
    record: Callable[[Moment, PyTree], PyTree],
    start_date: Float[Array, " draw"],
) -> tuple[PyTree, PyTree]:
    """The state at the last node, and `record` at every node.

    A draw stands still until its `start_date`, and its first step is the part of one that remains.
    """
    nodes, steps = jnp.asarray(grid), len(grid) - 1

    def at_node(node: Any, state: PyTree) -> PyTree:
        return record(Moment(jnp.maximum(nodes[node], start_date), jnp.minimum(node, steps - 1)), state)

    def advance(state: PyTree, step: Int[Array, ""]) -> tuple[PyTree, PyTree]:
        begin = jnp.maximum(nodes[step], start_date)
        begin, years = stored((begin, jnp.maximum(nodes[step + 1], start_date) - begin))

        def change_per_step(count: Any, state: PyTree, args: Any) -> PyTree:
            now = Moment(stored(begin + (count - step) * years), step)
            return jax.tree.map(lambda per_year: per_year * years, vector_field(now, state))

        count = step.astype(float)
        end = solver.step(diffrax.ODETerm(change_per_step), count, count + 1, state, None, None, False)[0]
        return end, at_node(step, state)

    # A scan over the solver's steps is traced in a third of the time of `diffeqsolve`, whose buffers a gradient copies.
    last, records = jax.lax.scan(advance, state, jnp.arange(steps))
    return last, jax.tree.map(
        lambda x, end: jnp.concatenate([x, jnp.asarray(end)[None]]), records, at_node(steps, last)
    )


def records_at(
    vector_field: Callable[[Moment, PyTree], PyTree],
    state: PyTree,
    grid: Float[np.ndarray, " node"],
    dates: Sequence[float] | np.ndarray,
    record: Callable[[Moment, PyTree], PyTree],
) -> PyTree:
    """`record` at each of `dates`, on a new first axis, where every draw begins at the first node."""
    _, records = integrate(vector_field, RungeKutta4(unrolled=False), state, grid, record, jnp.asarray(grid[:1]))
    return jax.tree.map(lambda x: x[nodes_of(grid, dates)], records)
