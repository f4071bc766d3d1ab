"""Solve a system with any of diffrax's solvers, adaptive and implicit ones too."""

from typing import Any

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from hivjax.solving.stepping import Moment
from hivjax.solving.system import Grid, Nodes, System

_MOST_STEPS = 2000  # between two nodes. A draw that needs more has no solution
_CHECKPOINTS = 16  # states that the reverse pass keeps between two nodes
_NEGLIGIBLE = 1e-6  # of all the people at the start. In a smaller compartment the tolerance is no longer relative


def solver_of(kind: Any) -> Any:
    """The solver that a model's class names, or None."""
    return kind.solver if isinstance(kind.solver, diffrax.AbstractSolver) else None


def is_adaptive(solver: Any) -> bool:
    return isinstance(solver, diffrax.AbstractAdaptiveSolver)


def solved(system: System, inputs: PyTree, grid: Grid, nodes: Nodes, solver: Any, tolerance: float) -> PyTree:
    """The records at those `nodes` of the grid, on a new first axis. The draws are on the last axis of everything.

    `diffeqsolve` goes from node to node, so that no step crosses a date at which a policy or an input changes. A solver
    that is not adaptive takes one step each time. An adaptive one keeps to the relative `tolerance`.
    """
    steps = len(grid) - 1

    def one_draw(inputs: PyTree) -> PyTree:
        start = system.start(inputs)
        everyone = jax.lax.stop_gradient(sum(jnp.abs(x).sum() for x in jax.tree.leaves(start)))
        if is_adaptive(solver):
            least = tolerance * _NEGLIGIBLE * jnp.where(everyone > 0, everyone, 1.0)
            controller, most = diffrax.PIDController(rtol=tolerance, atol=least), _MOST_STEPS
        else:
            controller, most = diffrax.ConstantStepSize(), 2

        def advance(carry: tuple[PyTree, Any], row: Any) -> tuple[tuple[PyTree, Any], PyTree]:
            (state, is_solved), (step, begin, years) = carry, row
            # Time is counted from the node, since a date has too few digits left for the shortest steps.
            solution = diffrax.diffeqsolve(
                diffrax.ODETerm(lambda time, y, given: system.change(Moment(begin + time, step), y, given)),
                solver,
                t0=0.0,
                t1=jnp.where(is_solved, years, 0.0),
                dt0=None if is_adaptive(solver) else years,
                y0=state,
                args=inputs,
                stepsize_controller=controller,
                adjoint=diffrax.RecursiveCheckpointAdjoint(min(_CHECKPOINTS, most)),
                max_steps=most,
                throw=False,
            )
            is_solved &= solution.result == diffrax.RESULTS.successful
            end = jax.tree.map(lambda new, old: jnp.where(is_solved, new[0], old), solution.ys, state)
            return (end, is_solved), jax.tree.map(lambda x: jnp.where(is_solved, x, jnp.nan), end)

        _, later = jax.lax.scan(advance, (start, jnp.array(True)), (jnp.arange(steps), grid[:-1], np.diff(grid)))
        states = jax.tree.map(lambda first, x: jnp.concatenate([first[None], x])[nodes], start, later)
        moments = Moment(jnp.asarray(grid[nodes]), jnp.minimum(nodes, steps - 1))
        return jax.vmap(system.record, (0, 0, None))(moments, states, inputs)

    return jax.vmap(one_draw, -1, -1)(inputs)
