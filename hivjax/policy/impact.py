"""What a policy changes: each draw against its own counterfactual, so that shared uncertainty cancels."""

import math
from collections.abc import Collection

import numpy as np

from hivjax.errors import InputError
from hivjax.policy.scenario import Headline, Quantity, Scenario, Series
from hivjax.priors.parameter import Parameter

QUANTITIES = {
    "incidence_past_year": Quantity("Infections in the past year per person-year at risk, ages 15-49"),
    "incidence_reduction": Quantity("Reduction in the past year's incidence", panel="Reduction in incidence"),
    "infections_averted": Quantity("Infections averted since the start", "people", "Infections averted, in all"),
    "share_of_infections_averted": Quantity("Share of infections averted since the start"),
    "deaths_averted": Quantity("HIV deaths averted since the start", "people", "HIV deaths averted, in all"),
}
_WORKED_OUT_FROM = {
    **dict.fromkeys(("incidence_past_year", "incidence_reduction"), "annual_incidence"),
    **dict.fromkeys(("infections_averted", "share_of_infections_averted"), "infections"),
    "deaths_averted": "deaths",
}
ADULTS = Parameter("adults when the policy begins, to which counts are scaled", 100_000, 1, 1e10)
_NONE = 1e-100  # keeps 0/0 out of the years before the start, or before the seed


def timing(start_year: float, horizon: float, earliest: float = 1990) -> dict[str, Parameter]:
    """Return the two keys that every model's scenarios have, for `Policies.timing`.

    Args:
        start_year: The date at which a policy begins, unless its scenario gives another.
        horizon: The number of years to project, or the last year, unless the scenario gives another.
        earliest: The first date at which a policy may begin.
    """
    begins = f"date at which the policy begins; {start_year:g} is the start of that year"
    return {
        "start_year": Parameter(begins, start_year, earliest, 2100),
        "horizon": Parameter("years to project, or the last year", horizon, 1, 2200),
    }


def given_by(outputs: Collection[str]) -> dict[str, Quantity]:
    """Those of `QUANTITIES` that follow from a model's outputs."""
    return {name: quantity for name, quantity in QUANTITIES.items() if _WORKED_OUT_FROM[name] in outputs}


def headlines(scenario: Scenario) -> list[Headline]:
    """The usual headlines: the reduction in incidence, early and late, and what has been averted by the end."""
    start, end = scenario.start, scenario.years[-1]
    return [
        *(Headline("incidence_reduction", year) for year in sorted({start + 1, min(start + 10, end), end})),
        *(Headline(name, end) for name in ("share_of_infections_averted", "infections_averted", "deaths_averted")),
    ]


def years_ahead(start: float, horizon: float) -> int:
    """The number of years to project, from a `horizon` that is either a number of years or the last year."""
    years = math.ceil((horizon - start if horizon >= 1900 else horizon) - 1e-9)
    if not 1 <= years <= 100:
        raise InputError(
            f"horizon is {horizon:g}, but must lie 1 to 100 years after start_year, {start:g}. "
            f"Give a number of years, such as 30, or the last year, such as {start + 30:.0f}."
        )
    return years


def paired(policy: Series, counterfactual: Series, scenario: Scenario) -> Series:
    """What a policy averts and gains, from each year's `annual_incidence`, `infections`, `deaths` and any `qalys`."""
    counted = np.array(scenario.years) > scenario.start
    fewer = {name: counterfactual[name] - policy[name] for name in set(_WORKED_OUT_FROM.values()) if name in policy}
    found = {f"{x}_averted": (fewer[x] * counted).cumsum(axis=-1) for x in ("infections", "deaths") if x in fewer}
    if "annual_incidence" in fewer:
        found["incidence_reduction"] = fewer["annual_incidence"] / (counterfactual["annual_incidence"] + _NONE)
    if "infections" in fewer:
        without = (counterfactual["infections"] * counted).cumsum(axis=-1)
        found["share_of_infections_averted"] = found["infections_averted"] / (without + _NONE)
    if "qalys" in policy:
        found["qalys_gained"] = (policy["qalys"] - counterfactual["qalys"]).cumsum(axis=-1)  # alike before the start
    return found
