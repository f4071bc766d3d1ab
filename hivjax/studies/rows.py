"""A study's observations as a data frame in our own layout, which reads back as the same observations."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from hivjax.surveillance import Observation

_JUST_AFTER = 1e-9  # years. It marks the very start of a year, whose whole number would mean its middle
_COLUMNS = ["source", "year", "sex", "age_min", "age_max", "prevalence", "count", "unit", "lower", "upper", "se", "n"]
_COLUMNS += ["positive", "design_effect", "site", "region", "subpopulation"]


def frame_of(rows: Sequence[Observation], region: str) -> pd.DataFrame:
    """A data frame with a row for each observation.

    Shares are proportions, and `year` is the decimal date that is fitted.
    """

    def cells(row: Observation) -> list:
        sex, age_min, age_max, date, _, population = row.stratum
        figure = [None, row.value, None] if row.is_count else [row.value, None, "proportion"]
        errors = [row.lower, row.upper, row.se, row.n, row.positive, row.design_effect if row.rests_on_n else None]
        year = date + _JUST_AFTER if float(date).is_integer() else date
        return [row.source, year, sex, age_min, age_max, *figure, *errors, row.site, region, population]

    frame = pd.DataFrame([cells(row) for row in rows], columns=pd.Index(_COLUMNS))
    numbers = ["age_max", "prevalence", "count", "lower", "upper", "se", "n", "positive", "design_effect"]
    return frame.astype(dict.fromkeys(numbers, np.float64))
