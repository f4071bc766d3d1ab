"""A researcher's equations, which are of one draw, solved for a block of draws."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from hivjax.models.user.compartmental.catalogue import Catalogue, Weights
from hivjax.models.user.compartmental.model import CompartmentalModel, State
from hivjax.models.user.strata.labelled import Labelled
from hivjax.priors.parameter import Values
from hivjax.solving import by_diffrax, laid_out, system
from hivjax.solving.blocks import for_speed
from hivjax.solving.stepping import Moment, nodes_of, step_ends

COUNTS = ("susceptible", "infected", "infections", "deaths")  # those that every `CompartmentalModel` gives
ON_ART = "on_art"

_TOLERANCE = 1e-6  # of an adaptive solver, before any refinement

Dates = Sequence[float] | np.ndarray
Kept = Mapping[str, Sequence[str]]  # by quantity: the dimensions that are not summed over


def as_arrays(found: Mapping[str, Any]) -> dict[str, Array]:
    return {name: jnp.asarray(x, float) for name, x in found.items()}


class Policy(NamedTuple):
    """The interventions' levels, by draw or by year and draw; and the date from which they hold."""

    settings: Values
    start: float


class Tally(NamedTuple):
    """A sum over cells, at a date or from the model's start to that date."""

    weights: Weights
    is_cumulative: bool


class Equations(NamedTuple):
    own: CompartmentalModel
    catalogue: Catalogue
    in_groups: Mapping[str, Sequence[int]]  # the counts that are by `groups`, and the groups' order along their axes
    solver: Any  # one of diffrax's, or None for hivjax's own fixed steps
    refinement: int
    kinks: tuple[float, ...]  # dates at which the ART target changes its slope

    def grid(self, dates: Dates) -> Float[np.ndarray, " node"]:
        kinks = [date for date in self.kinks if date < max(dates)]
        per_year = 1 if by_diffrax.is_adaptive(self.solver) else self.refinement * self.own.steps_per_year
        return step_ends(self.own.first_date, [*kinks, *dates], per_year)

    def change(self, year: Any, people: State, p: Values) -> State:
        """The change per year in each compartment of one draw."""
        return as_arrays(self.own.vector_field(year, people, p))

    def quantities(self, year: Any, people: State, p: Values) -> dict[str, Labelled]:
        """The compartments and the counts of one draw. A count hides a compartment of the same name."""
        counts = as_arrays(self.own.counts(year, people, p))
        counts |= {name: jnp.stack([counts[name].ravel()[i] for i in order]) for name, order in self.in_groups.items()}
        found = people | counts
        return {
            name: Labelled(found[name].reshape([axis.size for axis in axes.values()]), axes)
            for name, axes in self.catalogue.axes.items()
        }

    def recorded(
        self,
        record: Callable[[Any, State, dict[str, Array], Values], PyTree],
        p: Values,
        grid: Float[np.ndarray, " node"],
        dates: Dates,
        policy: Policy | None = None,
        so_far: Kept | None = None,
    ) -> PyTree:
        """`record(year, people, totals, p)` at each of `dates`, on a new first axis.

        `record` is of one draw. Its `totals` are the quantities in `so_far`, each added up from the model's start.
        Here and below, the arguments and the results have the draws on their last axis.
        """
        kept, levers = so_far or {}, self.own.interventions
        year_of_step = np.floor(grid[:-1] - (policy.start if policy else np.inf) + 1e-6).clip(-1).astype(int)

        def in_force(now: Moment, inputs: tuple[Values, Values]) -> Values:
            year, levels = jnp.asarray(year_of_step)[now.step], inputs[1]
            levels = {name: x[jnp.clip(year, 0, len(x) - 1)] if x.ndim else x for name, x in levels.items()}
            return off(inputs) | {name: jnp.where(year >= 0, x, 0.0) for name, x in levels.items()}

        def off(inputs: tuple[Values, Values]) -> dict[str, Any]:
            return {**inputs[0], **dict.fromkeys(levers, jnp.zeros(()))}

        def start(inputs: tuple[Values, Values]) -> tuple[State, dict[str, Array]]:
            axes = self.catalogue.axes
            nothing = {x: jnp.zeros([axis.size for dim, axis in axes[x].items() if dim in kept[x]]) for x in kept}
            return as_arrays(self.own.initial_state(off(inputs))), nothing

        def change(now: Moment, state: Any, inputs: tuple[Values, Values]) -> tuple[State, dict[str, Array]]:
            given = now.date, state[0], in_force(now, inputs)
            return self.change(*given), self._summed(kept, *given)

        whole = system.System(
            start, change, lambda now, state, x: record(now.date, state[0], state[1], in_force(now, x))
        )
        inputs = dict(p), {name: jnp.asarray(policy.settings[name]) for name in levers} if policy else {}
        problem = whole, inputs, grid, nodes_of(grid, dates)
        if self.solver is not None:
            return by_diffrax.solved(*problem, self.solver, _TOLERANCE / self.refinement**2)
        return laid_out.in_fixed_steps(*problem) if for_speed() else system.in_fixed_steps(*problem)

    def arrays(
        self, p: Values, dates: Dates, now: Kept, so_far: Kept, policy: Policy | None = None
    ) -> tuple[dict[str, Array], dict[str, Array]]:
        """Some quantities at each date, and some added up from the model's start: each by date, strata and draw."""

        def record(year: Any, people: State, totals: dict[str, Array], p: Values) -> tuple[dict, dict]:
            return self._summed(now, year, people, p), totals

        return self.recorded(record, p, self.grid(dates), dates, policy, so_far)

    def tallied(
        self, p: Values, dates: Dates, tallies: Sequence[Tally], policy: Policy | None = None
    ) -> Float[Array, "date tally draw"]:
        """Each tally at each date. Only the dimensions along which some tally's weights differ are kept meanwhile."""
        rows: dict[tuple[bool, str], dict[int, np.ndarray]] = {}
        for number, tally in enumerate(tallies):
            for name, weights in tally.weights.items():
                rows.setdefault((tally.is_cumulative, name), {})[number] = weights
        kept: tuple[dict, dict] = {}, {}
        matrices = {}
        for (is_cumulative, name), by_tally in rows.items():
            weights = np.stack(list(by_tally.values()))
            differs = [np.ptp(weights, axis).any() for axis in range(1, weights.ndim)]
            kept[is_cumulative][name] = [dim for dim, x in zip(self.catalogue.axes[name], differs, strict=True) if x]
            matrices[is_cumulative, name] = weights[:, *(slice(None) if x else 0 for x in differs)].reshape(
                len(weights), -1
            )
        arrays = self.arrays(p, dates, *kept, policy)
        found = jnp.zeros((len(dates), len(tallies), next(iter(p.values())).shape[-1]))
        for (is_cumulative, name), matrix in matrices.items():
            cells = arrays[is_cumulative][name].reshape(len(dates), matrix.shape[1], -1)
            found = found.at[:, np.array(list(rows[is_cumulative, name]))].add(matrix @ cells, unique_indices=True)
        return found

    def _summed(self, kept: Kept, year: Any, people: State, p: Values) -> dict[str, Array]:
        quantities = self.quantities(year, people, p) if kept else {}
        return {name: quantities[name].summed_to(dims).values for name, dims in kept.items()}


def year_around(dates: np.ndarray, first_date: float) -> tuple[np.ndarray, np.ndarray]:
    """The beginning and the end of the year around each date, as far as the model covers it."""
    return np.maximum(dates - 0.5, first_date), np.maximum(dates, first_date) + 0.5
