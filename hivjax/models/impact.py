"""What a policy changes: each draw against its own counterfactual, so that shared uncertainty cancels."""

import math

import numpy as np

from hivjax.errors import InputError
from hivjax.models.protocol import Quantity, Scenario, Series

QUANTITIES = {
    "incidence_reduction": Quantity("Reduction in the past year's incidence", panel="Reduction in incidence"),
    "infections_averted": Quantity("Infections averted since the start", "people", "Infections averted, in all"),
    "share_of_infections_averted": Quantity("Share of infections averted since the start"),
    "deaths_averted": Quantity("HIV deaths averted since the start", "people", "HIV deaths averted, in all"),
}
_NONE = 1e-100  # keeps 0/0 out of the years before the start, or before the seed


def years_ahead(start: float, horizon: float) -> int:
    """A scenario's `horizon` is a number of years, or the last year."""
    years = math.ceil((horizon - start if horizon >= 1900 else horizon) - 1e-9)
    if not 1 <= years <= 100:
        raise InputError(
            f"horizon is {horizon:g}, but must lie 1 to 100 years after start_year, {start:g}. "
            f"Give a number of years, such as 30, or the last year, such as {start + 30:.0f}."
        )
    return years


def paired(policy: Series, counterfactual: Series, scenario: Scenario) -> Series:
    """From each year's `annual_incidence`, `infections` and `deaths`."""
    counted = np.array(scenario.years) > scenario.start
    fewer = {name: counterfactual[name] - policy[name] for name in ("annual_incidence", "infections", "deaths")}
    averted = (fewer["infections"] * counted).cumsum(axis=-1)
    return {
        "incidence_reduction": fewer["annual_incidence"] / (counterfactual["annual_incidence"] + _NONE),
        "infections_averted": averted,
        "share_of_infections_averted": averted / ((counterfactual["infections"] * counted).cumsum(axis=-1) + _NONE),
        "deaths_averted": (fewer["deaths"] * counted).cumsum(axis=-1),
    }
