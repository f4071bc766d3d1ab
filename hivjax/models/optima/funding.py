"""What money buys: the cost-outcome curves (Kerr et al. 2014, section B.2), for a block of draws."""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from hivjax.models.optima.epidemic import Intervention
from hivjax.models.optima.people import Conditions, People, over_stages
from hivjax.models.optima.tables import QUANTITIES
from hivjax.policy.programmes import FundedProgramme, Numbers, Programmes, on_curve
from hivjax.solving.blocks import stored
from hivjax.solving.stepping import Moment

_FASTEST_RECRUITMENT = 2.0  # with money to spare, as a multiple of the calibrated rates of starting ART
_SPARE_SHARE = 0.1  # of the money for ART, below which recruitment slows


def ends(quantity: str, numbers: Numbers, today: Any) -> tuple[Any, Any]:
    """The two ends of a cost-outcome curve: the level with no money, and with unlimited money."""
    saturation = numbers["saturation"] if "saturation" in numbers else numbers["saturation_multiple"] * today
    unfunded = numbers.get("unfunded_multiple", 1.0) * today
    return jnp.minimum(unfunded, QUANTITIES[quantity][1]), jnp.minimum(saturation, QUANTITIES[quantity][1])


def level(programme: FundedProgramme, quantity: str, numbers: Numbers, today: Any, money: Any) -> Array:
    return on_curve(programme, numbers, ends(quantity, numbers, today), today, money)


def treatment_bill(numbers: Numbers, people: People) -> Float[Array, " draw"]:
    """A year's cost of those now on ART."""
    first, second = (over_stages(line).sum(axis=0) for line in (people.first_line, people.second_line))
    return numbers["first_line_cost"] * first + numbers["second_line_cost"] * second


def funded(
    programmes: Programmes,
    curves: Sequence[Numbers],
    today: Conditions,
    spending: Float[Array, "year programme draw"],
    grid: Float[np.ndarray, " node"],
) -> Intervention:
    year_of_step = jnp.asarray(np.floor(grid[:-1] - programmes.start + 1e-6).astype(int))
    spent_before = jnp.cumsum(spending, axis=0) - spending

    def intervention(moment: Moment, people: People, conditions: Conditions) -> Conditions:
        year, now = year_of_step[moment.step], dict(conditions)
        this_year = stored(spending[year])
        so_far = stored(spent_before[year] + this_year * (moment.date[0] - programmes.start - year))
        for index, (programme, numbers) in enumerate(zip(programmes.each, curves, strict=True)):
            if programme.curve == "treatment":
                # Money buys places, not a rate: recruitment stops as it runs out. Nobody is taken off ART.
                spare = jnp.maximum(1 - treatment_bill(numbers, people) / jnp.maximum(this_year[index], 1e-12), 0)
                pace = stored(_FASTEST_RECRUITMENT * jnp.tanh(spare / _SPARE_SHARE))
                now |= {quantity: pace * now[quantity] for quantity in programme.acts_on}
            elif programme.curve == "cumulative":
                for quantity in programme.acts_on:
                    bought = level(programme, quantity, numbers, today[quantity], so_far[index])
                    now[quantity] = jnp.where(_reached(programme, today), bought, now[quantity])
        for quantity, (reached, by_year) in yearly.items():
            now[quantity] = stored(jnp.where(reached, by_year[year], now[quantity]))
        return now

    # The other curves change only from year to year, so they are worked out once, outside the solver.
    yearly: dict[str, tuple[Any, Any]] = {}
    for index, (programme, numbers) in enumerate(zip(programmes.each, curves, strict=True)):
        for quantity in programme.acts_on if programme.curve in ("saturating", "new") else ():
            reached, (earlier, levels) = _reached(programme, today), yearly.get(quantity, (False, 0.0))
            # Populations that it does not reach borrow the level of one that it does, so that no NaN arises.
            anchor = jnp.where(reached, today[quantity], today[quantity][programme.populations[0]])
            bought = level(programme, quantity, numbers, anchor, spending[:, index, None])
            yearly[quantity] = reached | earlier, stored(jnp.where(reached, bought, levels))
    return intervention


def _reached(programme: FundedProgramme, today: Conditions) -> np.ndarray:
    return np.isin(np.arange(len(today["force"])), programme.populations)[:, None]
