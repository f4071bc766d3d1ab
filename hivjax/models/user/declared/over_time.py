"""Rates and numbers that change with the date."""

import contextlib
from collections.abc import Iterator, Mapping
from contextvars import ContextVar
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from hivjax.models.user.strata.axes import Axis, checked_labels
from hivjax.models.user.strata.labelled import Labelled, apply
from hivjax.models.user.strata.lines import current_line, fault

_dates_read: ContextVar[set[float] | None] = ContextVar("dates_read", default=None)


@contextlib.contextmanager
def dates_of_series() -> Iterator[set[float]]:
    """A context that gathers the dates of every `Series` that is read within it."""
    token = _dates_read.set(dates := set())
    try:
        yield dates
    finally:
        _dates_read.reset(token)


def scale_up(year: Any, midpoint: Any, years: Any) -> Any:
    """A logistic rise from 0 to 1.

    Args:
        year: The date.
        midpoint: The date at which it is a half.
        years: Its time scale. It is 27% so many years before the midpoint, and 73% so many after.
    """
    return apply(jax.nn.sigmoid, (year - midpoint) / years)


class Series:
    """Figures for some dates, as a function of the date. It is linear between them, and level before and after."""

    def __init__(self, figures: Mapping[float, float] | pd.Series | pd.DataFrame, by: str | None = None) -> None:
        """Make the series.

        Args:
            figures: A dict or a pandas series, by date; or a data frame with the dates as its index, and a column for
                each label of a dimension. A date such as 2010 is the start of that year, and 2010.5 its middle.
            by: The name of that dimension.
        """
        if isinstance(figures, pd.DataFrame) != (by is not None):
            raise fault(
                'a Series takes a dict by date; or a data frame with its dimension, as in Series(frame, by="sex").'
            )
        try:
            table = pd.DataFrame(figures if isinstance(figures, pd.DataFrame) else pd.Series(figures)).astype(float)
            table = table.set_axis(pd.Index(np.array(table.index.tolist(), float))).sort_index()
        except (TypeError, ValueError) as error:
            raise fault("a Series' dates and figures must be numbers, as in Series({2005: 0, 2010.5: 1e5}).") from error
        self._dates, self._figures = table.index.to_numpy(), table.to_numpy()
        if not (table.size and table.index.is_unique and np.isfinite(self._figures).all()):
            raise fault("a Series has no figures, a blank one, or a date twice. Give one figure for each date.")
        if not ((self._dates >= 1800) & (self._dates <= 2300)).all():
            raise fault("a Series' dates must be years. Make them the keys of the dict, or the index of the frame.")
        self._axes = {} if by is None else {by: Axis(checked_labels(by, table.columns.tolist()), current_line())}

    def __call__(self, year: Any) -> Any:
        """The figure at a date.

        Args:
            year: The date.
        """
        if (dates := _dates_read.get()) is not None:
            dates.update(self._dates.tolist())
        found = linear_weights(year, self._dates) @ self._figures
        return Labelled(found, self._axes) if self._axes else found[0]


def random_walk(year: Any, steps: Labelled, dim: str = "knot") -> Any:
    """A walk that starts at 0, and is linear between its knots and level after the last.

    Args:
        year: The date.
        steps: A vector parameter whose labels are dates. Each is the change in the period that ends at that date. The
            first period is as long as the second.
        dim: The dimension of those dates.
    """
    ends = _knots(steps, dim)
    begins = np.append(2 * ends[0] - ends[1], ends[:-1])
    return (steps * Labelled(jnp.clip((year - begins) / (ends - begins), 0, 1), {dim: steps.axes[dim]})).sum(dim)


def spline(year: Any, values: Labelled, dim: str = "knot") -> Any:
    """A smooth curve through a value at each knot, which is level before the first and after the last.

    It is a cubic spline, and can go beyond its values. For a rate, take it as the logarithm.

    Args:
        year: The date.
        values: A vector parameter whose labels are dates.
        dim: The dimension of those dates.
    """
    from scipy.interpolate import CubicSpline  # which takes long to import

    knots = _knots(values, dim)
    pieces = CubicSpline(knots, np.eye(len(knots)), bc_type="clamped").c  # by power, period and knot
    period = jnp.clip((year >= knots).sum() - 1, 0, len(knots) - 2)
    since = jnp.clip(year, knots[0], knots[-1]) - jnp.asarray(knots)[period]
    weights = jnp.polyval(jnp.asarray(pieces)[:, period], since)
    return (values * Labelled(weights, {dim: values.axes[dim]})).sum(dim)


def _knots(values: Any, dim: str) -> np.ndarray:
    example = f'a parameter with dims=("{dim}",), and dimensions = {{"{dim}": [1990, 2000, 2010]}}'
    if not isinstance(values, Labelled) or dim not in values.axes:
        raise fault(f"a walk or a spline needs numbers by {dim}. Give {example}; or name the dimension with dim=.")
    labels = values.closed(dim).labels
    if len(labels) < 2 or any(isinstance(x, str) or x < 1800 for x in labels) or (np.diff(labels) <= 0).any():
        raise fault(f"the labels of {dim} must be two or more dates, in order. Give {example}.")
    return np.array(labels, float)


def linear_weights(year: Any, dates: np.ndarray) -> Any:
    """The weight of each date's figure. At one of the dates, their slope is that of the period which begins there."""
    dates = np.round(dates, 9)  # as the ends of the solver's steps are
    since = year - dates[:-1]
    reached = jnp.where(year >= dates[1:], 1.0, jnp.where(since >= 0, since / np.diff(dates), 0.0))
    return -jnp.diff(reached, prepend=1.0, append=0.0)
