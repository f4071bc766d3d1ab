"""The same Runge-Kutta steps as `system.in_fixed_steps`, laid out for speed in a tuned program.

Each stage is a function of one draw, which `layout.py` lays out for a block. So is each stage of the reverse pass. That
is written out here: it is Runge-Kutta's method again, backwards, for the result's slopes with respect to the state. A
step is then one kernel, and XLA has nothing to share among threads, which would cost more than it saves.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from hivjax.solving.blocks import stored
from hivjax.solving.layout import laid_out
from hivjax.solving.parts import Arrays, Parts, in_parts, row_of
from hivjax.solving.stepping import STEP_END
from hivjax.solving.system import Grid, Nodes, System
from imisjax.toolkit import kernels

_BEGINNING, _MIDDLE, _END = range(3)  # of a step: the three rows that it has in a table by stage


class _Tables(NamedTuple):
    """What depends on the date alone."""

    years: Array  # the length of each step
    by_stage: Arrays
    by_node: Arrays


def in_fixed_steps(system: System, inputs: PyTree, grid: Grid, nodes: Nodes) -> PyTree:
    """The records at those `nodes` of the grid, on a new first axis. The draws are on the last axis of everything."""
    start = jax.vmap(system.start, -1, -1)(inputs)
    change, record = (in_parts(function, start, inputs) for function in (system.change, system.record))
    inputs, start, steps = jax.tree.leaves(inputs), jax.tree.leaves(start), np.arange(len(grid) - 1)
    stages = grid[:-1, None] + np.diff(grid)[:, None] * [0, 1 / 2, STEP_END]
    once, by_stage = change.prepared(inputs, stages.ravel(), steps.repeat(3))
    once_recorded, by_node = record.prepared(inputs, grid, np.append(steps, steps[-1]))
    tables, stepper = _Tables(jnp.diff(grid), by_stage, by_node), _Stepper(change, record, start)

    records = stepper.solve(tables, start, once, once_recorded)[np.maximum(nodes - 1, 0)]
    if (nodes == 0).any():
        at_first = jax.vmap(lambda *by_draw: _packed(record(by_node, 0, *by_draw)), -1, -1)(once_recorded, start)
        records = records.at[np.flatnonzero(nodes == 0)].set(at_first)
    return record.structure.unflatten(_unpacked(records, [x.shape for x in record.rest.outputs], axis=1))


class _Stepper:
    """The steps of one solve, and their reverse pass."""

    def __init__(self, change: Parts, record: Parts, start: Arrays) -> None:
        self._change, self._record, self._shapes = change, record, [x.shape[:-1] for x in start]
        self._trial, self._trial_back = _kernel(self._one_trial), _kernel(self._one_trial_back)
        self._recorded, self._recorded_back = _kernel(self._one_record), _kernel(self._one_record_back)
        self.solve = jax.custom_vjp(lambda *given: self._forward(*given, keep=False)[0])
        self.solve.defvjp(lambda *given: self._forward(*given, keep=True), self._backward)

    def _forward(self, tables: _Tables, start: Arrays, once: Arrays, once_recorded: Arrays, keep: bool) -> tuple:
        """The record at the end of each step; and, to `keep` for the reverse pass, the state at its beginning."""

        def advance(carry: tuple[Array, Arrays], _: None) -> tuple[tuple[Array, Arrays], tuple[Array, Any]]:
            step, y0 = carry
            y1, y2, y3 = self._trials(tables, step, once, y0)
            base = [(b + 2 * c + d - a) * (1 / 3) for a, b, c, d in zip(y0, y1, y2, y3, strict=True)]
            end = self._trial((tables, step, _END, 1 / 6), (once, base, y3))
            kept = jnp.concatenate([x.reshape(-1, x.shape[-1]) for x in y0]) if keep else None
            return (step + 1, end), (self._recorded((tables, step), (once_recorded, end)), kept)

        (_, end), (records, states) = jax.lax.scan(advance, (jnp.zeros((), int), start), length=len(tables.years))
        return records, (tables, states, end, once, once_recorded)

    def _backward(self, kept: tuple, record_slopes: Array) -> tuple[None, Arrays, Arrays, Arrays]:
        tables, states, last, once, once_recorded = kept

        def retreat(carry: tuple, _: None) -> tuple[tuple, None]:
            step, end, slopes, to_once, to_recorded = carry
            given = (once_recorded, end, row_of(record_slopes, step), slopes, to_recorded)
            slopes, to_recorded = self._recorded_back((tables, step), given)
            y0 = stored(_unpacked(row_of(states, step), self._shapes, axis=0))
            y1, y2, y3 = self._trials(tables, step, once, y0)
            s3, to_once = self._trial_back((tables, step, _END, 1 / 6, 1 / 3), (once, y3, slopes, slopes, to_once))
            s2, to_once = self._trial_back((tables, step, _MIDDLE, 1.0, 2 / 3), (once, y2, s3, slopes, to_once))
            s1, to_once = self._trial_back((tables, step, _MIDDLE, 1 / 2, 1 / 3), (once, y1, s2, slopes, to_once))
            base = [b + c + d - a * (1 / 3) for a, b, c, d in zip(slopes, s1, s2, s3, strict=True)]
            s0, to_once = self._trial_back((tables, step, _BEGINNING, 1 / 2, 1.0), (once, y0, s1, base, to_once))
            return (step - 1, y0, s0, to_once, to_recorded), None

        steps, nothing = len(tables.years), jax.tree.map(jnp.zeros_like, (last, once, once_recorded))
        return None, *jax.lax.scan(retreat, (jnp.array(steps - 1), last, *nothing), length=steps)[0][2:]

    def _trials(self, tables: _Tables, step: Array, once: Arrays, y0: Arrays) -> tuple[Arrays, Arrays, Arrays]:
        y1 = self._trial((tables, step, _BEGINNING, 1 / 2), (once, y0, y0))
        y2 = self._trial((tables, step, _MIDDLE, 1 / 2), (once, y0, y1))
        return y1, y2, self._trial((tables, step, _MIDDLE, 1.0), (once, y0, y2))

    # These are of one draw. The first argument is shared by all draws.

    def _one_trial(self, shared: tuple, by_draw: tuple) -> Arrays:
        """A base, plus the change at a state over a share of the step."""
        (tables, step, stage, share), (once, base, state) = shared, by_draw
        years, change = share * row_of(tables.years, step), self._change(tables.by_stage, 3 * step + stage, once, state)
        return [y + years * each for y, each in zip(base, change, strict=True)]

    def _one_trial_back(self, shared: tuple, by_draw: tuple) -> tuple[Arrays, Arrays]:
        """The slopes at a trial's state, added to a multiple of a base; and the sum so far of those of `once`."""
        (tables, step, stage, share, multiple), (once, state, slopes, base, so_far) = shared, by_draw
        years = share * row_of(tables.years, step)
        _, pulled_back = jax.vjp(lambda *x: self._change(tables.by_stage, 3 * step + stage, *x), once, state)
        to_once, to_state = pulled_back(list(slopes))
        return (
            [multiple * x + years * y for x, y in zip(base, to_state, strict=True)],
            [x + years * y for x, y in zip(so_far, to_once, strict=True)],
        )

    def _one_record(self, shared: tuple, by_draw: tuple) -> Array:
        """The record at the end of a step, as one array."""
        tables, step = shared
        return _packed(self._record(tables.by_node, step + 1, *by_draw))

    def _one_record_back(self, shared: tuple, by_draw: tuple) -> tuple[Arrays, Arrays]:
        (tables, step), (once, state, record_slopes, slopes, so_far) = shared, by_draw
        _, pulled_back = jax.vjp(lambda *x: _packed(self._record(tables.by_node, step + 1, *x)), once, state)
        to_once, to_state = pulled_back(record_slopes)
        return jax.tree.map(jnp.add, (list(slopes), list(so_far)), (to_state, to_once))


def _kernel(function: Callable[[PyTree, PyTree], PyTree]) -> Callable[[PyTree, PyTree], PyTree]:
    return kernels.stage(laid_out(function))


def _packed(arrays: Arrays) -> Array:
    return jnp.concatenate([x.ravel() for x in arrays])


def _unpacked(packed: Any, shapes: list[tuple[int, ...]], axis: int) -> list[Array]:
    """The arrays of these shapes that lie one after another along an axis. The draws are on the next."""
    parts = jnp.split(packed, np.cumsum([math.prod(shape) for shape in shapes])[:-1], axis=axis)
    return [x.reshape(*x.shape[:axis], *shape, -1) for x, shape in zip(parts, shapes, strict=True)]
