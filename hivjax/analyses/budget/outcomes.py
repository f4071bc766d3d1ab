"""Infections, deaths and QALYs under any spending, with their gradients, for many draws at once."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from hivjax.errors import InputError
from hivjax.models.optima import Optima, funding
from hivjax.models.optima.epidemic import Parameters, Totals
from hivjax.models.optima.people import Conditions, People
from hivjax.models.optima.programmes import FundedProgramme, Programmes, Uncertain
from imisjax.parallel import Compiled, in_threads, workers

OUTCOMES = Totals._fields
BLOCK = 24  # draws solved together
_REFINEMENT = 2  # money can double the rates of treatment

_BETTER_IF_LOWER = ("sti", "acts_", "injections", "sharing", "mortality", "birth_rate", "growth")


class Cases(NamedTuple):
    """Draws of the epidemic, as it stands when the budget begins, each with its own curves. Draws are last."""

    parameters: Mapping[str, np.ndarray]
    people: People
    so_far: Totals
    today: Conditions
    curves: list[dict[str, np.ndarray]]  # by programme

    @property
    def size(self) -> int:
        return len(self.so_far.deaths)

    def first(self, count: int) -> "Cases":
        return jax.tree.map(lambda x: x[..., :count], self)


class Outcomes:
    """Holds what is compiled: a program for the years before the budget, one for its years, and its gradient."""

    def __init__(self, model: Optima, programmes: Programmes, gradient_block: int = BLOCK) -> None:
        epidemic, start = model.epidemic, programmes.start
        self.model, self.programmes, self._gradient_block = model, programmes, gradient_block
        grid = epidemic.grid(list(start + np.arange(programmes.years + 1)), _REFINEMENT)

        def history(p: Parameters) -> tuple[People, Totals, Conditions]:
            people, totals, _ = epidemic.run(
                p, epidemic.at_the_start(p), epidemic.grid([model.about.first_date, start])
            )
            today = epidemic.conditions(p, start)
            return people, totals, {name: jnp.broadcast_to(x, people.susceptible.shape) for name, x in today.items()}

        def future(cases: Cases, spending: Array) -> Float[Array, "outcome draw"]:
            intervention = funding.funded(programmes, cases.curves, cases.today, spending, grid)
            parameters: Any = cases.parameters
            return jnp.stack(epidemic.run(parameters, cases.people, grid, intervention=intervention)[1])

        def with_gradient(cases: Cases, spending: Array, weights: Array) -> tuple[Array, Array]:
            totals, backward = jax.vjp(lambda x: future(cases, x), spending)
            return totals, backward(weights)[0]

        self._history, self._future, self._with_gradient = map(Compiled, (history, future, with_gradient))

    def cases(self, values: Mapping[str, Any], rng: np.random.Generator | None) -> Cases:
        """`values` has each parameter's draws, or one number. Without `rng`, curves take their best values."""
        names = list(self.model.parameters)
        draws = np.broadcast_arrays(*(np.atleast_1d(np.asarray(values[name], float)) for name in names))
        parameters, count = dict(zip(names, draws, strict=True)), len(draws[0])
        people, so_far, today = _in_blocks(self._history, BLOCK, count, lambda rows: (_taken(parameters, rows),))
        curves = [{key: _drawn(x, count, rng) for key, x in each.numbers.items()} for each in self.programmes.each]
        for programme in self.programmes.each:
            self._check_curve(programme, today)
        return Cases(parameters, people, so_far, today, curves)

    def totals(
        self, cases: Cases, spending: Float[np.ndarray, "plan year programme"]
    ) -> Float[np.ndarray, "outcome plan draw"]:
        return _solved(self._crossed(self._future, BLOCK, cases, spending))

    def with_gradient(
        self, cases: Cases, spending: Float[np.ndarray, "plan year programme"], weights: Float[np.ndarray, " outcome"]
    ) -> tuple[Float[np.ndarray, "outcome plan draw"], Float[np.ndarray, "year programme plan draw"]]:
        """The totals, and the gradient of their weighted sum."""
        block = self._gradient_block
        totals, gradient = self._crossed(self._with_gradient, block, cases, spending, np.tile(weights[:, None], block))
        return _solved(totals), _solved(gradient)

    def _crossed(self, program: Compiled, block: int, cases: Cases, spending: np.ndarray, *more: np.ndarray) -> PyTree:
        """Every plan in every case."""
        plans = np.moveaxis(np.asarray(spending, float), 0, -1)

        def inputs(rows: np.ndarray) -> tuple:
            return _taken(cases, rows % cases.size), plans[..., rows // cases.size], *more

        found = _in_blocks(program, block, len(spending) * cases.size, inputs)
        return jax.tree.map(lambda x: x.reshape(*x.shape[:-1], len(spending), cases.size), found)

    def _check_curve(self, programme: FundedProgramme, today: Conditions) -> None:
        """At both ends of every range, so that whether a file is accepted does not rest on the seed."""
        corners = {
            key: np.reshape([x.low, x.high], [2, *[1] * (axis + 2)])
            for axis, (key, x) in enumerate(programme.numbers.items())
        }
        place, is_flat = f"{self.programmes.source.path}, programme {programme.name}", programme.curve == "saturating"
        for quantity in programme.acts_on if programme.curve != "treatment" else ():
            levels = np.asarray(today[quantity])[list(programme.populations)]
            with jax.enable_x64(True):
                if programme.curve == "saturating":
                    progress = np.asarray(jax.jit(funding.progress_today, static_argnums=0)(quantity, corners, levels))
                    right, is_flat = (progress >= 0) & (progress < 1), is_flat and not progress.any()
                    fault = "not between its unfunded level and its saturation over all their range. Move those"
                else:
                    rise = np.asarray(funding.ends(quantity, corners, levels)[1]) - levels
                    right = rise <= 0 if quantity.startswith(_BETTER_IF_LOWER) else rise >= 0
                    fault = "better than its saturation can be, so that money would do harm. Move the saturation"
            if (wrong := ~right.reshape(-1, *levels.shape).all(axis=0)).any():
                row, draw = np.argwhere(wrong)[0]
                raise InputError(
                    f"{place}: {quantity} is {levels[row, draw]:.3g} in "
                    f"{self.model.about.populations[programme.populations[row]]} at the start, which is {fault}, or "
                    "leave that population out."
                )
        if is_flat:
            raise InputError(
                f"{place}: its level at the start is its unfunded level, so no money would change it. Move "
                'unfunded_multiple away from 1; or, if nothing has been bought yet, use curve = "new" and current = 0.'
            )


def _drawn(number: Uncertain, count: int, rng: np.random.Generator | None) -> np.ndarray:
    return np.full(count, number.best) if rng is None or number.low == number.high else rng.triangular(*number, count)


def _taken(arrays: PyTree, rows: np.ndarray) -> PyTree:
    return jax.tree.map(lambda x: x[..., rows], arrays)


def _in_blocks(program: Compiled, block: int, count: int, inputs: Callable[[np.ndarray], tuple]) -> PyTree:
    def run(turn: int) -> PyTree:
        return program(turn, *inputs(np.minimum(np.arange(turn * block, (turn + 1) * block), count - 1)))

    turns = range(-(-count // block))
    parts = in_threads(run, turns, min(workers(), len(turns)))
    return jax.tree.map(lambda *x: np.concatenate(x, axis=-1)[..., :count], *parts)


def _solved(results: np.ndarray) -> np.ndarray:
    if not np.isfinite(results).all():
        raise InputError(
            "The model could not be solved at some spending, because a rate became too high for the solver's steps. "
            "Check that the fit converged, and lower the saturation of any curve on a rate."
        )
    return results
