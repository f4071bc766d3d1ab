"""The scales on which errors, biases and offsets lie. Each function takes the name of each row's link."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import jax.scipy.special
import numpy as np
import scipy.special

from hivjax.surveillance import ANTENATAL, Observation

_INTERVAL_WIDTH = 2 * 1.959963984540054  # of a 95% interval, in standard errors


class Link(NamedTuple):
    forward: str  # the names of functions that NumPy or SciPy, and JAX, both have
    inverse: str
    slope: Callable[[Any], Any]  # of `forward`


LINKS = {
    "logit": Link("logit", "expit", lambda p: 1 / (p * (1 - p))),
    "probit": Link("ndtri", "ndtr", lambda p: np.sqrt(2 * np.pi) * np.exp(scipy.special.ndtri(p) ** 2 / 2)),
    "log": Link("log", "exp", lambda x: 1 / x),
}


def linked(x: Any, links: Sequence[str]) -> Any:
    """The figures `x` on the scale of each row's link. The rows are on the last axis."""
    return _by_row(x, [LINKS[name].forward for name in links])


def unlinked(x: Any, links: Sequence[str]) -> Any:
    return _by_row(x, [LINKS[name].inverse for name in links])


def _by_row(x: Any, functions: Sequence[str]) -> Any:
    """`x` with each row's own function applied. NumPy's arrays stay NumPy's, which spares a compilation."""
    plain, special = (jnp, jax.scipy.special) if isinstance(x, jax.Array) else (np, scipy.special)
    found = x
    for name in dict.fromkeys(functions):
        function, mine = getattr(plain, name, None) or getattr(special, name), np.array(functions) == name
        # The inner `where` keeps the logit of a count, which is NaN, out of the gradient.
        found = function(x) if mine.all() else plain.where(mine, function(plain.where(mine, x, 0.5)), found)
    return found


def usual_link(row: Observation) -> str:
    return "logit" if row.is_share else "log"


def estimate(row: Observation, link: str) -> tuple[float, float]:
    """A row's value, and its standard error on the link's scale or else NaN.

    See Eaton & Hallett (2014), Eqs. S20 and S23-S24.
    """
    value, se = row.value, row.se
    if row.rests_on_n and row.n:
        value = (value * row.n + 0.5) / (row.n + 1)  # so that no positives at all has a logit
        se = np.sqrt(value * (1 - value) * row.design_effect / row.n)
    elif not row.states_error or value == 0:
        return value, np.nan
    elif row.lower is not None and row.upper is not None:
        # A household survey's interval is built on such a scale, but an antenatal one is symmetric.
        if row.source not in ANTENATAL and row.lower > 0 and (not row.is_share or row.upper < 1):
            return value, np.ptp(linked(np.array([row.lower, row.upper]), [link] * 2)) / _INTERVAL_WIDTH
        se = se or (row.upper - row.lower) / _INTERVAL_WIDTH
    return value, se * LINKS[link].slope(value)
