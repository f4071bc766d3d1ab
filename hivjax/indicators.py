"""UNAIDS's indicators of an epidemic's transition (Ghys et al. 2018, PLoS Med 15:e1002678), made of yearly figures.

Each is worked out within a draw, since the figures of one draw rise and fall together.
"""

from collections.abc import Callable
from typing import Literal, NamedTuple

import numpy as np

BASE_YEAR = 2010
ALL_DEATHS = "all_deaths_with_hiv"  # a model's count of deaths a year from any cause, among people with HIV


class Indicator(NamedTuple):
    title: str
    unit: Literal["proportion", "number"]
    above: str  # the measure in its numerator
    below: str = ""  # and in its denominator. Without one, it is the change in `above` since the base year


INDICATORS = {
    "infections_change": Indicator(f"Change in new infections since {BASE_YEAR}", "proportion", "infections"),
    "hiv_deaths_change": Indicator(f"Change in AIDS deaths since {BASE_YEAR}", "proportion", "hiv_deaths"),
    "incidence_prevalence_ratio": Indicator("Incidence:prevalence ratio", "number", "infections", "plhiv"),
    "incidence_mortality_ratio": Indicator("Incidence:mortality ratio", "number", "infections", ALL_DEATHS),
}


def are_given_for(age_min: int, age_max: int | None) -> bool:
    """Whether these ages have indicators. A narrow group has none, since most who leave it do so by ageing."""
    return age_min <= 15 and (age_max is None or age_max >= 49)


@np.errstate(all="ignore")
def worked_out(name: str, year: int, draws_of: Callable[[str, int], np.ndarray | None]) -> np.ndarray | None:
    """The draws of an indicator in one year, or None if it has none.

    `draws_of` gives the draws of a measure in a year, or None if the model lacks it.
    """
    _, _, above, below = INDICATORS[name]
    top, bottom = draws_of(above, year), draws_of(below, year) if below else draws_of(above, BASE_YEAR)
    if top is None or bottom is None or (not below and year < BASE_YEAR):
        return None
    return top / bottom if below else top / bottom - 1
