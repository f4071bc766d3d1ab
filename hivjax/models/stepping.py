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

from hivjax.models.blocks import stored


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
    """From `start`, through each of `dates`."""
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
        y1 = self.advance(lambda count, y: terms.vf(count, y, args), jnp.round(t0), y0)
        return y1, None, {"y0": y0, "y1": y1}, None, diffrax.RESULTS.successful


class RungeKutta4(_FixedStep):
    """The classical fourth-order method, which diffrax lacks: the cheapest that is accurate here."""

    unrolled: bool  # faster by a third, but slower to compile

    def advance(self, change: Callable[[Any, PyTree], PyTree], count: Any, y0: PyTree) -> PyTree:
        def stage(carry: tuple[PyTree, PyTree], row: Array) -> tuple[tuple[PyTree, PyTree], None]:
            trial, running = carry
            offset, reach, weight = row
            base = jax.tree.map(lambda a, b: jnp.where(weight == 0, a, b), running, y0)
            trial = stored(jax.tree.map(lambda y, k: y + reach * k, base, change(count + offset, trial)))
            return (trial, jax.tree.map(lambda y, z: y + weight * z, running, trial)), None

        # With trial states y1, y2, y3, the step ends at (y1 + 2·y2 + y3 − y0)/3 + k4/6, so no slope need
        # be kept. The last stage stays just inside the step, to see this step's inputs and not the next's.
        tableau = jnp.array([[0, 1 / 2, 1 / 3], [1 / 2, 1 / 2, 2 / 3], [1 / 2, 1, 1 / 3], [1 - 1e-10, 1 / 6, 0]])
        carry = (y0, jax.tree.map(lambda y: y * (-1 / 3), y0))
        stage = jax.checkpoint(stage, prevent_cse=False)
        return jax.lax.scan(stage, carry, tableau, unroll=self.unrolled)[0][0]


class Euler(_FixedStep):
    """Euler's method, with `jump(step, state)` applied at the end of every step."""

    jump: Callable[[Int[Array, ""], PyTree], PyTree] = lambda step, state: state

    def advance(self, change: Callable[[Any, PyTree], PyTree], count: Any, y0: PyTree) -> PyTree:
        step = jax.checkpoint(lambda y: stored(jax.tree.map(jnp.add, y, change(count, y))), prevent_cse=False)
        return self.jump(count.astype(int), step(y0))


class _EveryStep(diffrax.AbstractAdjoint):
    """Differentiate through exactly `max_steps` steps, keeping the state of each: there are few."""

    def loop(self, **kwargs: Any) -> Any:  # pyright: ignore[reportIncompatibleMethodOverride]
        def scan(keep_going: Any, advance: Callable, state: PyTree, *, max_steps: int, **_: Any) -> PyTree:
            return jax.lax.scan(lambda state, _: (advance(state), None), state, length=max_steps)[0]

        for unused in ("throw", "passed_solver_state", "passed_controller_state"):
            del kwargs[unused]
        return self._loop(inner_while_loop=None, outer_while_loop=scan, **kwargs)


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

    def change_per_step(count: Any, state: PyTree, args: Any) -> PyTree:
        step = jnp.floor(count).astype(int)
        begin, end = jnp.maximum(nodes[step], start_date), jnp.maximum(nodes[step + 1], start_date)
        date, years = stored((begin + (count - step) * (end - begin), end - begin))
        return jax.tree.map(lambda per_year: per_year * years, vector_field(Moment(date, step), state))

    def at_node(count: Any, state: PyTree, args: Any) -> PyTree:
        node = jnp.round(count).astype(int)
        return record(Moment(jnp.maximum(nodes[node], start_date), jnp.minimum(node, steps - 1)), state)

    saved = [diffrax.SubSaveAt(t1=True), diffrax.SubSaveAt(t0=True, steps=True, fn=at_node)]
    solution = diffrax.diffeqsolve(
        diffrax.ODETerm(change_per_step),
        solver,
        t0=0.0,
        t1=float(steps),
        dt0=1.0,
        y0=state,
        saveat=diffrax.SaveAt(subs=saved),
        max_steps=steps,
        adjoint=_EveryStep(),
        throw=False,  # fixed steps fail only by overflow, which leaves NaN for the likelihood to see
    )
    assert solution.ys is not None
    last, records = solution.ys
    return jax.tree.map(lambda y: y[0], last), records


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
