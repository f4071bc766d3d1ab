"""Outcomes of programmes that act on the quantities of Optima's tables."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from hivjax.errors import InputError
from hivjax.models import calls
from hivjax.models.base import Model
from hivjax.models.optima import funding
from hivjax.models.optima.counts import COUNTS
from hivjax.models.optima.dynamics import Events
from hivjax.models.optima.epidemic import Epidemic, Totals
from hivjax.models.optima.people import Conditions, People
from hivjax.models.optima.programmes import TREATMENT_RATES
from hivjax.models.optima.tables import QUANTITIES
from hivjax.policy import costs
from hivjax.policy.outcomes import BLOCK, Bought, Outcomes, in_blocks, taken
from hivjax.policy.programmes import FundedProgramme, Programmes, progress_today
from hivjax.solving.blocks import Parameters
from hivjax.solving.stepping import nodes_of
from imisjax.toolkit import Compiled

_REFINEMENT = 2  # money can double the rates of treatment

_BETTER_IF_LOWER = ("sti", "acts_", "injections", "sharing", "mortality", "birth_rate", "growth")


class Cases(NamedTuple):
    """Draws of the epidemic, as it stands when the budget begins, each with its own curves. Draws are last."""

    parameters: Mapping[str, np.ndarray]
    people: People
    burden: Totals  # so far
    today: Conditions
    curves: list[dict[str, np.ndarray]]  # by programme

    @property
    def size(self) -> int:
        return len(self.burden.deaths)

    def bought(self, file: Programmes, index: int, populations: Sequence[str], money: np.ndarray) -> Bought:
        """What one programme's money buys, in whichever of its populations has most people living with HIV."""
        programme, numbers = file.each[index], self.curves[index]
        if programme.curve == "treatment":
            return Bought("Places on first-line ART", "people", money[:, None] / numbers["first_line_cost"])
        infected = (self.people.untreated + self.people.treated).sum(axis=(1, 2))
        quantity, population, years = programme.acts_on[0], max(programme.populations, key=lambda row: infected[row]), 1
        label = f"{quantity}, {populations[population]}"
        if programme.curve == "cumulative":
            years, label = file.years, f"{label}, {file.start + file.years:g}"
        levels = funding.level(programme, quantity, numbers, self.today[quantity][population], years * money[:, None])
        return Bought(label, "proportion" if QUANTITIES[quantity] == (0, 1) else "number", np.asarray(levels))


class OptimaOutcomes(Outcomes):
    """The outcomes of spending on Optima's programmes. The years before the budget are solved only once."""

    buys_art = TREATMENT_RATES

    def __init__(self, model: Model, epidemic: Epidemic, programmes: Programmes, gradient_block: int = BLOCK) -> None:
        super().__init__(programmes, gradient_block, populations=model.about.populations, tune=model.about.tune)
        self.model = model
        start = programmes.start
        self._dates = list(start + np.arange(programmes.years + 1))
        self._epidemic, self._grid = epidemic, epidemic.grid(self._dates, _REFINEMENT)

        def history(p: Parameters) -> tuple[People, Totals, Conditions]:
            people, totals, _ = epidemic.run(
                p, epidemic.at_the_start(p), epidemic.grid([model.about.first_date, start])
            )
            today = epidemic.conditions(p, start)
            return people, totals, {name: jnp.broadcast_to(x, people.susceptible.shape) for name, x in today.items()}

        self._history = Compiled(history)

    def cases(self, values: Mapping[str, Any], rng: np.random.Generator | None) -> Cases:
        parameters = calls.by_draw(self.model, values)
        count = len(next(iter(parameters.values())))
        people, so_far, today = in_blocks(self._history, BLOCK, count, lambda rows: (taken(parameters, rows),))
        curves = self.curves(count, rng)
        for programme in self.programmes.each:
            self._check_curve(programme, today)
        return Cases(parameters, people, so_far, today, curves)

    def future(self, cases: Cases, spending: Array) -> Float[Array, "total draw"]:
        intervention = funding.funded(self.programmes, cases.curves, cases.today, spending, self._grid)
        parameters: Any = cases.parameters

        def on_art(people: People, events: Events) -> Array:
            return COUNTS["on_art"](people, events).sum(axis=0)

        def record(people: People, events: Events, totals: Totals, *tallied: Array) -> Array:
            return jnp.stack([*totals, *tallied])

        so_far = self._epidemic.run(parameters, cases.people, self._grid, record, intervention, [on_art])[2]
        yearly = jnp.diff(so_far[nodes_of(self._grid, self._dates)], axis=0)
        weights = costs.discounts_after(1 + np.arange(len(yearly)), self.programmes.discount_rate)
        return jnp.concatenate([jnp.tensordot(weights, yearly[:, :-1], 1), yearly[:, -1:].sum(axis=0)])

    def bills(self, cases: Cases) -> dict[int, np.ndarray]:
        treating = (index for index, programme in enumerate(self.programmes.each) if programme.curve == "treatment")
        return {index: np.asarray(funding.treatment_bill(cases.curves[index], cases.people)) for index in treating}

    def _check_curve(self, programme: FundedProgramme, today: Conditions) -> None:
        """Raise `InputError` if a programme's curve does not suit its level at the start.

        It is tried at both ends of every range, so that whether a file is accepted does not rest on the seed.
        """
        corners = {
            key: np.reshape([x.low, x.high], [2, *[1] * (axis + 2)])
            for axis, (key, x) in enumerate(programme.numbers.items())
        }
        place, is_flat = f"{self.programmes.source.path}, programme {programme.name}", programme.curve == "saturating"
        for quantity in programme.acts_on if programme.curve != "treatment" else ():
            levels = np.asarray(today[quantity])[list(programme.populations)]
            with jax.enable_x64(True):
                if programme.curve == "saturating":
                    progress = np.asarray(progress_today(funding.ends(quantity, corners, levels), levels))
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
