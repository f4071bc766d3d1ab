"""What a model gives for each year: its measures, for the usual sexes and age groups that it can tell apart."""

from collections.abc import Mapping, Sequence
from typing import Any

import jax
import numpy as np
import xarray as xr

from hivjax import measures
from hivjax.models import calls
from hivjax.models.base import Model
from hivjax.priors.sites import Draws
from hivjax.surveillance import SEXES, Group, Observation, Stratum, add_up_to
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
_DURING_THE_YEAR = ("incidence", "infections", "hiv_deaths")  # the others count people at one date in it
_AGES = [(15, 49), (15, None), *((age, age + 4) for age in range(15, 50, 5)), (50, None)]
_PARTS_OF_MEASURES = {name for formula in measures.MEASURES.values() for name in (*formula.above, *formula.below)}


def part_of_year(measure: str, model: Model) -> float:
    return 0.5 if measure in _DURING_THE_YEAR else model.about.year_end


def groups_given(model: Model, year: int) -> list[Group]:
    """The usual sexes and age groups that the model can tell apart."""
    everyone: list[Group] = [(sex, first, last) for sex in SEXES[::-1] for first, last in _AGES]
    if groups := model.about.groups:
        return [who for who in everyone if add_up_to(groups, *who)]
    return [who for who in everyone if not model.cannot_give(Stratum(*who, year + 0.5, "plhiv"))]


def measures_given(model: Model) -> list[str]:
    """The usual measures that the model gives, in the order of `TITLES`, and then its own counts."""
    own = [name for name in model.about.counts if name not in _PARTS_OF_MEASURES and name not in measures.MEASURES]
    return [name for name in (*TITLES, *own) if not model.about.lacks(name)]


def years_given(model: Model, groups: Sequence[Group], years: Sequence[int]) -> list[int]:
    """Those of the `years` in which the model has started."""
    return [year for year in years if any(not model.cannot_give(Stratum(*x, year + 0.5, "plhiv")) for x in groups)]


def solved(model: Model, draws: Draws, strata: Sequence[Stratum]) -> tuple[np.ndarray, Mapping[str, np.ndarray]]:
    """Each stratum's measure and the derived quantities, by draw. An impossible epidemic gives NaN."""

    def one_draw(values: Any) -> tuple[Any, Any]:
        found = calls.simulate(model, values, strata)
        return jax.numpy.where(found.possible, found.values, np.nan), model.derived(values)

    # Optimising the program for a few draws would take longer than it saves. XLA aborts on a far smaller block.
    with jax.enable_x64(True):
        return Batched(one_draw, blocks=(24, 1), quickly=len(next(iter(draws.values()))) <= 240)(draws)


def labelled_outputs(
    model: Model, draws: Draws, rows: Sequence[Observation], years: Sequence[int], groups: Sequence[Group]
) -> xr.Dataset:
    """Each measure by draw, sex, ages and year; what is `expected` of each of the `rows`; and derived quantities."""
    names = measures_given(model)
    yearly = [
        Stratum(*who, year + part_of_year(name, model), name) for name in names for who in groups for year in years
    ]
    found, derived = solved(model, draws, [*(row.stratum for row in rows), *yearly])
    by_group = found[:, len(rows) :].reshape(len(found), len(names), len(groups), len(years))
    labels = [(who[0], Stratum(*who, 0.0).ages) for who in groups]
    sexes, ages = (list(dict.fromkeys(each)) for each in zip(*labels, strict=True))
    table = np.full((len(found), len(names), len(sexes), len(ages), len(years)), np.nan)
    for number, (sex, age) in enumerate(labels):
        table[:, :, sexes.index(sex), ages.index(age)] = by_group[:, :, number]
    variables: dict[str, Any] = {name: (("draw", "sex", "ages", "year"), table[:, i]) for i, name in enumerate(names)}
    variables["expected"] = ("draw", "row"), found[:, : len(rows)]
    variables |= {name: ("draw", x) for name, x in derived.items() if name not in variables}
    of_rows = {"source": ("row", [row.source for row in rows]), "date": ("row", [row.stratum.date for row in rows])}
    return xr.Dataset(variables, {"sex": sexes, "ages": ages, "year": list(years), "row": range(len(rows)), **of_rows})
