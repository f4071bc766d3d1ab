"""Counts of people of any ages and sex, for a block of draws."""

from collections.abc import Callable, Sequence
from functools import partial

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from hivjax.models.counting import by_measure, indexed
from hivjax.models.cremin.dynamics import Rates, events
from hivjax.models.cremin.epidemic import Setting, run
from hivjax.models.cremin.natural_history import DEAD, ON_ART, STAGES
from hivjax.models.cremin.population import ANTENATAL_WEIGHT, GROUPS, OLDEST, YOUNGEST, People, ages_of, by_sex, total
from hivjax.solving.blocks import Parameters
from hivjax.surveillance import Stratum

_OF_SEX = {"female": [True, False], "male": [False, True], "both": [True, True]}

ByAge = Float[Array, "age sex draw"]


def _susceptible(date: Array, people: People, rates: Rates) -> ByAge:
    return by_sex(total(people.susceptible).sum(axis=2))


def _infected(date: Array, people: People, rates: Rates, weight: Callable[[str], float] = lambda stage: 1.0) -> ByAge:
    weighted = (weight(stage) * x for stage, x in people.infected.items() if weight(stage))
    return sum(weighted, jnp.zeros_like(people.infected["acute"])).sum(axis=2)


COUNTS: dict[str, Callable[[Array, People, Rates], ByAge]] = {
    "susceptible": _susceptible,
    "infected": _infected,
    "on_art": partial(_infected, weight=lambda stage: float(stage in ON_ART)),
    "deaths": partial(_infected, weight=lambda stage: STAGES[stage].exits.get(DEAD, 0.0)),
    "infections": lambda date, people, rates: by_sex(total(events(date, people, rates).infections).sum(axis=2)),
    "pregnant": lambda date, people, rates: _susceptible(date, people, rates) + _infected(date, people, rates),
    "pregnant_infected": _infected,
}


def counted(p: Parameters, setting: Setting, wanted: Sequence[Stratum]) -> Float[Array, "stratum draw"]:
    """The count for each of `wanted`, by draw.

    New infections are costly, so they are recorded apart from the other counts, and only at their own dates.
    """
    parts = [[stratum for stratum in wanted if (stratum.measure == "infections") == apart] for apart in (False, True)]
    records, picks = [], []
    for strata in filter(None, parts):
        dates = np.unique([stratum.date for stratum in strata])
        series, at = indexed(strata, dates)
        records.append((partial(_record, series), list(dates)))
        picks.append(at)
    found = jnp.concatenate([table[at] for table, at in zip(run(p, setting, records), picks, strict=True)])
    position = {stratum: row for row, stratum in enumerate(parts[0] + parts[1])}
    return found[np.array([position[stratum] for stratum in wanted])]


def antenatal_weights(stratum: Stratum) -> Float[np.ndarray, " group"]:
    """The share of the stratum's pregnancies in each age group; zeros if it has none."""
    weights = ANTENATAL_WEIGHT * _of_age(stratum, OLDEST + 1 - YOUNGEST).reshape(GROUPS, -1).mean(axis=1)
    return weights / (weights.sum() or 1.0)


def _of_age(stratum: Stratum, count: int) -> np.ndarray:
    return (stratum.age_min <= ages_of(count)) & (ages_of(count) <= (stratum.age_max or OLDEST))


def _record(series: Sequence[Stratum], date: Array, people: People, rates: Rates) -> Float[Array, "series draw"]:
    return jnp.concatenate([_totals(each, date, people, rates) for each in by_measure(series).values()])


def _totals(series: Sequence[Stratum], date: Array, people: People, rates: Rates) -> Float[Array, "series draw"]:
    """The total of one count in each of `series`.

    The counts of pregnant women are per pregnancy, with the age groups weighted as pregnancies are.
    """

    def by_group(name: str) -> Float[Array, "series group draw"]:
        counts = COUNTS[name](date, people, rates)
        inside = np.array([np.outer(_of_age(each, len(counts)), _OF_SEX[each.sex]) for each in series])[..., None]
        return (counts * inside).reshape(len(series), GROUPS, -1, counts.shape[-1]).sum(axis=2)

    name, weights = series[0].measure, np.array([antenatal_weights(each) for each in series])[..., None]
    if name == "pregnant":
        return jnp.ones((len(series), people.susceptible[0].shape[-1]))
    if name == "pregnant_infected":
        return (weights * by_group(name) / jnp.where(weights > 0, by_group("pregnant"), 1.0)).sum(axis=1)
    return by_group(name).sum(axis=1)
