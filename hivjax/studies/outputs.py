"""What a model gives for each year: its measures, for the sexes and age groups that it can tell apart."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import numpy as np
import xarray as xr

from hivjax import indicators, measures, wording
from hivjax.indicators import ALL_DEATHS, INDICATORS
from hivjax.models import calls
from hivjax.models.accuracy import accurately
from hivjax.models.base import About, Model
from hivjax.priors.sites import Draws
from hivjax.surveillance import OLDEST, SEXES, Group, Observation, Stratum, add_up_to, widest
from imisjax.toolkit import Batched

TITLES = {  # in the order in which they are shown
    "prevalence": "HIV prevalence",
    "incidence": "Incidence per year",
    "infections": "New infections",
    "hiv_deaths": "AIDS deaths",
    "plhiv": "People with HIV",
    "diagnosed": "Share diagnosed",
    "art_coverage": "ART coverage",
    "on_art": "People on ART",
    "first_line": "People on first-line ART",
    "second_line": "People on second-line ART",
    "fraction_on_art": "Share of everyone on ART",
    "population": "Population",
}
DURING_THE_YEAR = ("incidence", "infections", "hiv_deaths", ALL_DEATHS)  # the others count people at one date in it
_AGES = [(15, 49), (15, None), *((age, age + 4) for age in range(15, 50, 5)), (50, None)]
_PARTS_OF_MEASURES = {name for formula in measures.MEASURES.values() for name in (*formula.above, *formula.below)}
_PARTS_OF_MEASURES.add(ALL_DEATHS)


def part_of_year(measure: str, model: Model) -> float:
    return 0.5 if measure in DURING_THE_YEAR else model.about.year_end


def title_of(name: str) -> str:
    """The title of a measure, of an indicator, or of a model's own count or ratio."""
    if name in INDICATORS:
        return INDICATORS[name].title
    return TITLES.get(name) or wording.capitalised(measures.formula(name).meaning)


def unit_of(name: str) -> str:
    """The unit in which a measure or an indicator is worded."""
    return INDICATORS[name].unit if name in INDICATORS else measures.unit(name)


def usual_groups(model: Model, year: int) -> list[Group]:
    """The usual sexes and age groups that the model can tell apart."""
    everyone: list[Group] = [(sex, first, last) for sex in SEXES[::-1] for first, last in _AGES]
    if groups := model.about.groups:
        return [who for who in everyone if add_up_to(groups, *who)]
    return [who for who in everyone if _has(model, who, year)]


def groups_given(model: Model, year: int) -> list[Group]:
    """The usual groups that the model can tell apart; and for a user's model, its own groups and their sums."""
    own = _with_sums(model.about.groups) if model.about.untested else []
    return list(dict.fromkeys([*usual_groups(model, year), *own]))


def groups_with_intervals(model: Model, year: int) -> list[Group]:
    """Those of the groups given whose draws hold their uncertainty, and so may be reported from a fit."""
    return list(filter(model.about.gives_interval, groups_given(model, year)))


def _with_sums(groups: Sequence[Group]) -> list[Group]:
    """A model's groups, with their sums over the ages of each sex, and over the sexes of each age group."""
    spans: list[tuple[int, int | None]] = []
    for sexes in (SEXES, ("female",), ("male",), ("female", "both"), ("male", "both")):
        if chosen := [(first, last) for sex, first, last in groups if sex in sexes]:
            oldest = max((last for _, last in chosen), key=lambda last: OLDEST + 1 if last is None else last)
            spans.append((min(first for first, _ in chosen), oldest))
    spans += [(first, last) for _, first, last in groups]
    return [(sex, *ages) for sex in SEXES[::-1] for ages in dict.fromkeys(spans) if add_up_to(groups, sex, *ages)]


def has_usual_ages(about: About) -> bool:
    """Whether the model gives both sexes aged 15-49, for whom HIV is usually reported."""
    return "both" in about.sexes


def main_groups(about: About) -> list[Group]:
    """The group of each sex whose trends are shown: ages 15-49 if the model has them, or else all its people."""
    if has_usual_ages(about):
        return [(sex, 15, 49) for sex in about.sexes]
    whole = widest(_with_sums(about.groups))
    by_sex = {sex: (sex, first, last) for sex, first, last in whole[::-1]}
    if len(whole) == 1:
        by_sex = {sex: (sex, *whole[0][1:]) for sex in SEXES if add_up_to(about.groups, sex, *whole[0][1:])}
    return [by_sex[sex] for sex in SEXES if sex in by_sex]


def measures_given(model: Model) -> dict[str, str]:
    """Each measure that is reported, by its name: the usual ones, and then the model's own counts and ratios."""
    about, fitted = model.about, {row.stratum.measure for row in model.given.observed}
    own = [
        name
        for name in about.counts
        if name.isidentifier() and name not in _PARTS_OF_MEASURES and name not in measures.MEASURES
        if about.reported is None or name in about.reported or name in fitted
    ]
    named = {name: name for name in (*TITLES, *own)} | dict(about.ratios)
    return {name: measure for name, measure in named.items() if not about.lacks(measure)}


def years_given(model: Model, groups: Sequence[Group], years: Sequence[int]) -> list[int]:
    """Those of the `years` in which the model has started."""
    return [year for year in years if any(_has(model, who, year) for who in groups)]


def _has(model: Model, who: Group, year: int) -> bool:
    """Whether the model counts these people in that year."""
    counts = model.about.counts
    return not model.cannot_give(Stratum(*who, year + 0.5, "plhiv" if "infected" in counts else counts[0]))


def yearly_figures(model: Model, groups: Sequence[Group], years: Sequence[int]) -> list[tuple[str, Stratum]]:
    """The name and the stratum of each measure, in each group and year. A user's model may refuse some."""
    found = [
        (name, Stratum(*who, year + part_of_year(measure, model), measure))
        for name, measure in measures_given(model).items()
        for who in groups
        for year in years
    ]
    return [(name, x) for name, x in found if not (model.about.untested and model.cannot_give(x))]


def for_indicators(model: Model, figures: Sequence[tuple[str, Stratum]]) -> list[tuple[str, Stratum]]:
    """The further figures that the indicators of these yearly ones need."""
    if model.about.lacks(ALL_DEATHS):
        return []
    wanted = (x for name, x in figures if name == "infections" and indicators.are_given_for(x.age_min, x.age_max))
    return [(ALL_DEATHS, x._replace(measure=ALL_DEATHS)) for x in wanted]


def with_indicators(strata: Sequence[Stratum], draws: np.ndarray) -> tuple[list[Stratum], np.ndarray]:
    """Yearly figures, by draw and stratum, with their indicators in place of what `for_indicators` added.

    Each stratum's measure is the figure's name.
    """
    columns = {(x[:3], x.measure, year_of(x)): column for x, column in zip(strata, draws.T, strict=True)}
    found = {x: column for x, column in zip(strata, draws.T, strict=True) if x.measure != ALL_DEATHS}
    for name in (name for name in INDICATORS if not any(x.measure == name for x in strata)):
        for x in (x for x in strata if x.measure == INDICATORS[name].above and indicators.are_given_for(*x[1:3])):
            column = indicators.worked_out(name, year_of(x), lambda *key, who=x[:3]: columns.get((who, *key)))
            if column is not None:
                found[x._replace(measure=name)] = column
    return list(found), np.stack(list(found.values()), axis=1)


def year_of(stratum: Stratum) -> int:
    """The calendar year of a yearly figure, which is dated at the middle or the end of it."""
    return math.floor(stratum.date - 0.5)


def column_name(name: str, stratum: Stratum) -> str:
    """A yearly figure's name in a table, such as plhiv_male_15-64_2010."""
    return f"{name}_{stratum.sex}_{stratum.ages}_{year_of(stratum)}"


def solved(model: Model, draws: Draws, strata: Sequence[Stratum]) -> tuple[np.ndarray, Mapping[str, np.ndarray]]:
    """Each stratum's measure and the derived quantities, by draw. An impossible epidemic gives NaN."""

    def solve(model: Model) -> tuple[np.ndarray, Mapping[str, np.ndarray]]:
        def one_draw(values: Any) -> tuple[Any, Any]:
            found = calls.simulate(model, values, strata)
            return jax.numpy.where(found.possible, found.values, np.nan), model.derived(values)

        # Optimising the program for a few draws would take longer than it saves. XLA aborts on a far smaller block.
        return Batched(one_draw, blocks=(24, 1), quickly=len(next(iter(draws.values()))) <= 240)(draws)

    with jax.enable_x64(True):
        return accurately(model, solve, lambda found: each_measure(found[0], strata))


def each_measure(found: np.ndarray, strata: Sequence[Stratum]) -> list[np.ndarray]:
    """The columns of a table by draw and stratum, with those of each measure together."""
    names = np.array([stratum.measure for stratum in strata])
    return [found[:, names == name] for name in np.unique(names)]


def labelled_outputs(
    model: Model, draws: Draws, rows: Sequence[Observation], years: Sequence[int], groups: Sequence[Group]
) -> xr.Dataset:
    """Each measure by draw, sex, ages and year; what is `expected` of each of the `rows`; and derived quantities."""
    names, yearly = list(measures_given(model)), yearly_figures(model, groups, list(dict.fromkeys(years)))
    found, derived = solved(model, draws, [*(row.stratum for row in rows), *(stratum for _, stratum in yearly)])
    labels = [(who[0], Stratum(*who, 0.0).ages) for who in groups]
    sexes, ages = (list(dict.fromkeys(each)) for each in zip(*labels, strict=True))
    table = np.full((len(found), len(names), len(sexes), len(ages), len(years)), np.nan)
    for (name, x), figures in zip(yearly, found[:, len(rows) :].T, strict=True):
        table[:, names.index(name), sexes.index(x.sex), ages.index(x.ages), np.equal(years, year_of(x))] = figures[
            :, None
        ]
    variables: dict[str, Any] = {name: (("draw", "sex", "ages", "year"), table[:, i]) for i, name in enumerate(names)}
    variables["expected"] = ("draw", "row"), found[:, : len(rows)]
    variables |= {name: ("draw", x) for name, x in derived.items() if name not in variables}
    of_rows = {"source": ("row", [row.source for row in rows]), "date": ("row", [row.stratum.date for row in rows])}
    return xr.Dataset(variables, {"sex": sexes, "ages": ages, "year": list(years), "row": range(len(rows)), **of_rows})
