"""The balance of people in a subclass of `Model`, whose equations are hidden: its yearly counts are all there is."""

from collections.abc import Mapping, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from numpy.lib.stride_tricks import sliding_window_view

from hivjax.models.base import Model
from hivjax.models.user.audit.balance import ARRIVALS, DEPARTURES
from hivjax.priors.parameter import Values
from hivjax.surveillance import Group, Stratum

# Migration explains arrivals that are few beside the infected, or that do not multiply as an epidemic does.
_MIGRATION = 0.05  # a year for each person infected, beyond the population's growth
_YEARS, _MULTIPLIED = 5, 2.0
_OFTEN = 0.2  # of the draws


def dates_and_groups(model: Model, first: float, last: float) -> tuple[np.ndarray, list[Group]]:
    """The middle of each year at which the model gives any group, and the groups that it gives at all of those."""
    groups = list(model.about.groups or [("both", 15, 49)])
    dates = np.arange(np.floor(first - 0.5) + 1.5, last + 1e-6)
    count = model.about.counts[0]
    is_given = np.array([[not model.cannot_give(Stratum(*x, float(date), count)) for x in groups] for date in dates])
    if not is_given.any():
        return dates, []
    in_use = is_given.any(axis=1)
    return dates[in_use], [groups[i] for i in np.flatnonzero(is_given[in_use].all(axis=0))]


def counted(model: Model, dates: np.ndarray, groups: Sequence[Group], p: Values) -> dict[str, Float[Array, "..."]]:
    """Each count by date, group and draw. They are NaN in a draw that the model itself calls impossible."""
    names = model.about.counts
    wanted = tuple(Stratum(*group, float(date), name) for name in names for date in dates for group in groups)

    def one_draw(values: Values) -> dict[str, Array]:
        found, possible = model.run(values, dates, wanted)
        by_count = jnp.where(possible, found, jnp.nan).reshape(len(names), len(dates), len(groups))
        return dict(zip(names, by_count, strict=True))

    return jax.vmap(one_draw, -1, -1)(p)


@np.errstate(all="ignore")
def contradictions(counts: Mapping[str, np.ndarray], dates: np.ndarray) -> list[str]:
    """A message if the infected multiply faster than the counted infections and deaths allow."""
    if not {"infected", "infections"} <= counts.keys() or len(dates) <= _YEARS:
        return []
    total = {name: x.sum(axis=2) for name, x in counts.items()}
    infected, nobody = total["infected"], 0 * total["infected"]
    gained, lost = total["infections"] + total.get(ARRIVALS, nobody), total.get("deaths", nobody)
    lost = lost + total.get(DEPARTURES, nobody)
    # A rate may be of the year before its date or of the year after, so the kinder of the two is taken.
    explained = np.maximum(gained[:, 1:], gained[:, :-1]) - np.minimum(lost[:, 1:], lost[:, :-1])
    unexplained = np.diff(infected) / np.diff(dates) - explained
    growth = np.diff(np.log(infected + total["susceptible"])) if "susceptible" in total else 0.0
    rate = unexplained / ((infected[:, 1:] + infected[:, :-1]) / 2)
    is_large = sliding_window_view(rate > _MIGRATION + np.maximum(growth, 0), _YEARS, axis=1).all(axis=-1)
    runs = sliding_window_view(unexplained, _YEARS, axis=1)
    found = is_large & (np.diff(runs) > 0).all(axis=-1) & (runs[..., -1] > _MULTIPLIED * runs[..., 0])
    if found.any(axis=1).mean() <= _OFTEN:
        return []
    year = found.sum(axis=0).argmax()
    return [
        f"the counts contradict each other: from {int(dates[year])}, the count infected grows faster than infections "
        f"and deaths allow, by {np.median(rate[found[:, year], year]):.0%} a year. So infections is too low, or deaths "
        f"too high: both are events a year. If people with HIV enter in another way, count them as {ARRIVALS}"
    ]
