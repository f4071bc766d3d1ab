"""A study's observations as a data frame in our own layout, which reads back as the same observations."""

from collections.abc import Hashable, Sequence

import numpy as np
import pandas as pd

from hivjax.errors import InputError
from hivjax.surveillance import Observation

_JUST_AFTER = 1e-9  # years. It marks the very start of a year, whose whole number would mean its middle
_ROUNDED = 0.0005  # a prevalence that is written to three decimals may be this far off
_COLUMNS = ["source", "year", "sex", "age_min", "age_max", "prevalence", "count", "unit", "lower", "upper", "se", "n"]
_COLUMNS += ["positive", "design_effect", "site", "region", "subpopulation"]


def frame_of(rows: Sequence[Observation], region: str) -> pd.DataFrame:
    """A data frame with a row for each observation.

    Shares are proportions, and `year` is the decimal date that is fitted.
    """

    def cells(row: Observation) -> list:
        sex, age_min, age_max, date, _, population = row.stratum
        figure = [row.value, None, "proportion"] if row.is_share else [None, row.value, None]
        errors = [row.lower, row.upper, row.se, row.n, row.positive, row.design_effect if row.n else None]
        year = date + _JUST_AFTER if float(date).is_integer() else date
        return [row.source, year, sex, age_min, age_max, *figure, *errors, row.site, region, population]

    frame = pd.DataFrame([cells(row) for row in rows], columns=pd.Index(_COLUMNS))
    numbers = ["age_max", "prevalence", "count", "lower", "upper", "se", "n", "positive", "design_effect"]
    return frame.astype(dict.fromkeys(numbers, np.float64))


def require_consistent(rows: Sequence[Observation], known: Sequence[Observation]) -> None:
    """Refuse a row whose prevalence is not its positives over its number tested, as after an edit of only one.

    A survey's weighted prevalence need not be, so the figures of the `known` rows pass.
    """
    figures = np.array([(row.value, row.positive, row.n) for row in known], float).reshape(-1, 3)
    for row in rows:
        if row.positive is None or not row.n or abs(row.positive - row.value * row.n) <= 0.5 + _ROUNDED * row.n:
            continue
        if not np.isclose(figures, (row.value, row.positive, row.n)).all(axis=1).any():
            raise InputError(
                f"{row.place}: prevalence is {row.value:g}, but {row.positive:g} of {row.n:g} are positive. Make them "
                "agree, or leave prevalence or positive blank."
            )


def identity(row: Observation) -> Hashable:
    """A row's source, people, date and site, which are the same when it has been written and read again."""
    return row.source, row.stratum._replace(date=round(row.stratum.date, 6)), row.site


def are_among(rows: Sequence[Observation], others: Sequence[Observation]) -> np.ndarray:
    """For each of `rows`, whether one of `others` has its source, people, date and site."""
    taken = set(map(identity, others))
    return np.array([identity(row) in taken for row in rows], bool)
