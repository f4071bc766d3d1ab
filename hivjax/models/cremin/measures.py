"""Prevalence and incidence in any ages and sex, for a block of draws."""

from collections.abc import Callable, Sequence
from functools import partial

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from hivjax.models.cremin.dynamics import Rates, events
from hivjax.models.cremin.epidemic import Setting, run
from hivjax.models.cremin.natural_history import ON_ART
from hivjax.models.cremin.population import (
    ANTENATAL_WEIGHT,
    GROUPS,
    OLDEST,
    YOUNGEST,
    Parameters,
    People,
    ages_of,
    by_sex,
    total,
)
from hivjax.surveillance import Stratum

_OF_SEX = {"female": [True, False], "male": [False, True], "both": [True, True]}

Counts = tuple[Float[Array, "age sex draw"], Float[Array, "age sex draw"]]  # a numerator and its denominator
Measure = Callable[[Float[Array, " draw"], People, Rates], Counts]


def measured(p: Parameters, setting: Setting, strata: Sequence[Stratum]) -> Float[Array, "stratum draw"]:
    """Each stratum's own measure."""
    return _solved(p, setting, [(_incidence if s.measure == "incidence" else _prevalence, s) for s in strata])


def indicators(p: Parameters, setting: Setting, strata: Sequence[Stratum]) -> dict[str, Float[Array, "stratum draw"]]:
    """`fraction_on_art` is of the stratum's sex at ages 15-54."""
    wanted = [(measure, stratum) for measure in (_prevalence, _incidence) for stratum in strata]
    wanted += [(_on_art, Stratum(stratum.sex, YOUNGEST, OLDEST, stratum.date)) for stratum in strata]
    found = _solved(p, setting, wanted).reshape(3, len(strata), -1)
    return dict(zip(("prevalence", "incidence", "fraction_on_art"), found, strict=True))


def _solved(p: Parameters, setting: Setting, wanted: Sequence[tuple[Measure, Stratum]]) -> Float[Array, "wanted draw"]:
    """Each measure is recorded at the dates, and for the series (the strata without their dates), that it needs."""
    records, positions = [], {}
    for measure in dict.fromkeys(measure for measure, _ in wanted):
        strata = [stratum for each, stratum in wanted if each is measure]
        dates, series = sorted({s.date for s in strata}), list(dict.fromkeys(s._replace(date=0.0) for s in strata))
        records.append((partial(_ratios, measure, series), dates))
        for stratum in (each._replace(date=date) for date in dates for each in series):
            positions[measure, stratum] = len(positions)
    found = jnp.concatenate([x.reshape(-1, x.shape[-1]) for x in run(p, setting, records)])
    return found[np.array([positions[each] for each in wanted])]


def antenatal_weights(stratum: Stratum) -> Float[np.ndarray, " group"]:
    """The share of the stratum's pregnancies in each age group; zeros if it has none."""
    weights = ANTENATAL_WEIGHT * _of_age(stratum, OLDEST + 1 - YOUNGEST).reshape(GROUPS, -1).mean(axis=1)
    return weights / (weights.sum() or 1.0)


def _prevalence(date: Array, people: People, rates: Rates) -> Counts:
    infected = total(people.infected.values()).sum(axis=2)
    return infected, infected + _by_age_and_sex(people.susceptible)


def _incidence(date: Array, people: People, rates: Rates) -> Counts:
    return _by_age_and_sex(events(date, people, rates).infections), _by_age_and_sex(people.susceptible)


def _on_art(date: Array, people: People, rates: Rates) -> Counts:
    everyone = _prevalence(date, people, rates)[1]
    treated = (x.sum(axis=2) for name, x in people.infected.items() if name in ON_ART)
    return sum(treated, jnp.zeros_like(everyone)), everyone


def _by_age_and_sex(by_prep: Sequence[Float[Array, "age kind risk draw"]]) -> Float[Array, "age sex draw"]:
    return by_sex(total(by_prep).sum(axis=2))


def _of_age(stratum: Stratum, count: int) -> np.ndarray:
    return (stratum.age_min <= ages_of(count)) & (ages_of(count) <= (stratum.age_max or OLDEST))


def _ratios(
    measure: Measure, series: Sequence[Stratum], date: Array, people: People, rates: Rates
) -> Float[Array, "series draw"]:
    """Over each one's people, or, if it is antenatal, over its age groups as pregnancies are spread among them."""
    counts = measure(date, people, rates)
    ages, _, draws = counts[0].shape
    inside = np.array([np.outer(_of_age(each, ages), _OF_SEX[each.sex]) for each in series])[..., None]
    part, whole = ((x * inside).reshape(len(series), GROUPS, -1, draws).sum(axis=2) for x in counts)
    weights = np.array([antenatal_weights(each) for each in series])[..., None]
    in_pregnancy = (weights * part / jnp.where(weights > 0, whole, 1.0)).sum(axis=1)
    is_antenatal = np.array([each.measure == "antenatal" for each in series])[:, None]
    return jnp.where(is_antenatal, in_pregnancy, part.sum(axis=1) / whole.sum(axis=1))
