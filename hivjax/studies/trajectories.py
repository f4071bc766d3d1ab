"""All that a model follows, for many draws and each calendar year, as labelled arrays."""

import math
from collections.abc import Mapping, Sequence
from numbers import Real
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np
import xarray as xr
from jaxtyping import Array, Float

from hivjax import measures, wording
from hivjax.errors import InputError, known
from hivjax.models import calls
from hivjax.models.accuracy import accurately
from hivjax.models.base import Model
from hivjax.models.user.compartmental.adapter import Adapter
from hivjax.models.user.compartmental.catalogue import Count
from hivjax.models.user.compartmental.model import State
from hivjax.models.user.declared.adapter import Declared
from hivjax.models.user.strata.labelled import Axes, Labelled, as_labelled
from hivjax.priors.parameter import Values
from hivjax.priors.sites import Draws
from hivjax.solving.blocks import per_draw
from hivjax.studies import outputs
from hivjax.studies.series import HIDDEN, Series, Wanted, chosen, hidden_compartments
from hivjax.studies.study import Study
from imisjax.toolkit import Batched

_MOST_BYTES = 1e9  # of the result. Measuring the solver's error takes about four times that
_MOST_WORKING_BYTES = 4e9  # of one block of draws, which the solver records at every step
_BLOCK = 24  # draws. XLA aborts on a far smaller block
_FEW = 240  # draws, for which optimising the program would take longer than it saves
_LAST_YEAR = 2200  # as for a projection
_ROUNDING = 1e-10  # of the largest figure of its kind. A denominator below this is empty, and an error is noise

Figures = dict[str, Float[np.ndarray, "draw ... year"]]


def trajectories(
    study: Study,
    draws: Draws,
    years: Sequence[int] | None,
    names: Sequence[str] | None,
    by: Sequence[str] | None,
    where: Mapping[str, Any],
) -> xr.Dataset:
    """What `Result.trajectories` gives, for `draws` of every parameter."""
    model, years = study.model, _years(study, years)
    draws = calls.by_draw(model, draws)
    count = len(next(iter(draws.values())))
    if not isinstance(model, Adapter):
        if by is not None or where:
            raise InputError(
                "by and where are for a declared or compartmental model. This one gives its sums as labels of sex and "
                'ages: select them, as in .sel(sex="both", ages="15-49").'
            )
        return _of_any_model(study, draws, years, names)

    with jax.enable_x64(True):
        asked = chosen(model, names, by, where)
        dims = {"draw", "year", *(dim for x in asked.series.values() for dim in x.axes)}
        for name in sorted(dims & asked.series.keys()):
            raise InputError(f"'{name}' is the name of both a series and a dimension. Leave it out, with names=[...].")
        _require_room(count, len(years) * sum(_size(x.axes) for x in asked.series.values()))
        found = accurately(
            model, lambda x: _solved(cast(Adapter, x), asked, draws, years), lambda x: _with_floors(asked, x)
        )
    variables = {
        name: (("draw", *x.axes, "year"), found[name], _attributes(model, x)) for name, x in asked.series.items()
    }
    labels = {dim: list(axis.labels) for x in asked.series.values() for dim, axis in x.axes.items()}
    dataset = xr.Dataset(variables, {"draw": np.arange(count), **labels, "year": years})
    return dataset.isel({dim: places for dim, places in asked.strata.items() if dim in labels})


def _years(study: Study, years: Any) -> list[int]:
    """The years that are wanted. By default they are those of `Study.simulate`."""
    model, dates = study.model, [row.stratum.date for row in (*study.observations, *study.comparison)]
    first = model.about.first_date if math.isfinite(model.about.first_date) else min(dates)
    wanted = range(math.floor(first), math.floor(max(dates)) + 1) if years is None else np.ravel(years).tolist()
    are_whole = all(isinstance(year, Real) and year % 1 == 0 and year <= _LAST_YEAR for year in wanted)
    wanted = list(dict.fromkeys(map(int, wanted))) if are_whole else []
    if isinstance(model, Adapter):
        given = [year for year in wanted if year + 0.5 > first]
    else:
        given = outputs.years_given(model, _groups(study), wanted)
    if not given or (years is not None and given != wanted):
        raise InputError(
            f"years must be whole years that the model covers, up to {_LAST_YEAR}. It starts in {first:g}."
        )
    return given


def _groups(study: Study) -> list:
    return outputs.groups_with_intervals(study.model, math.floor(max(stratum.date for stratum in study.strata)))


def _of_any_model(study: Study, draws: Draws, years: list[int], names: Sequence[str] | None) -> xr.Dataset:
    """What `Study.simulate` gives. The draws' vectors may go on past the data, as a user's values may not."""
    model, groups, given = calls.refined(study.model), _groups(study), outputs.measures_given(study.model)
    _require_room(len(next(iter(draws.values()))), len(years) * len(groups) * len(given))
    for name in names or ():
        known(str(name), [*given, "expected", *model.about.derived], "series")
    found = outputs.labelled_outputs(model, draws, study.observations, years, groups)
    for name, measure in given.items():
        found[name].attrs |= {"meaning": outputs.title_of(name), "unit": measures.unit(measure)}
    return found if names is None else found[list(names)]


def _require_room(draws: int, figures: int) -> None:
    if (size := 8 * draws * figures) > _MOST_BYTES:
        raise InputError(
            f"These trajectories would take {size / 1e9:.1f} GB, and the limit is {_MOST_BYTES / 1e9:g}. Ask for at "
            f"most {int(draws * _MOST_BYTES / size):,} draws; or for fewer years, some names, or a sum `by` fewer "
            "dimensions."
        )


def _size(axes: Axes) -> int:
    return math.prod(axis.size for axis in axes.values())


@np.errstate(all="ignore")
def _solved(model: Adapter, asked: Wanted, draws: Draws, years: list[int]) -> Figures:
    """Each series, with the model's present steps."""
    sides = [(side, x.axes) for x in asked.series.values() for side in x.sides]
    counts, adults = _counted(model, sides, draws, np.array(years, float))
    scale, counts, found = model.given.adults[1] / adults if model.given.adults else 1.0, iter(counts), {}
    for name, series in asked.series.items():
        above, *others = (next(counts) for _ in series.sides)
        for below in others:
            is_empty = np.abs(below) <= _ROUNDING * _largest(below)
            above = np.where(is_empty, np.nan, above / below)
        found[name] = (above.T * scale).T if series.unit == "people" else above
    return found


def _counted(
    model: Adapter, sides: Sequence[tuple[Count, Axes]], draws: Draws, years: Float[np.ndarray, " year"]
) -> tuple[list[np.ndarray], Float[np.ndarray, " draw"]]:
    """Each count by draw, its axes and year; and the adults at the date of the study's population, if it has one."""
    equations, first, hidden = model.equations, model.about.first_date, hidden_compartments(model)
    catalogue, census = equations.catalogue, [model.given.adults[0]] if model.given.adults else []
    dates = np.concatenate([years + 0.5, np.maximum(years, first), years + 1, census])
    middles, begins, ends = (slice(number * len(years), (number + 1) * len(years)) for number in range(3))
    needed: dict[str, set[str]] = {}
    for side, axes in (each for each in sides if each[0].is_over_a_year):
        for name, cells in side.cells.items():
            needed.setdefault(name, set()).update(axes, cells.axes)
    kept = {name: {dim: x for dim, x in catalogue.axes[name].items() if dim in dims} for name, dims in needed.items()}
    of_adults = {x: catalogue.weights(x, ("both", 15, None)) or {} for x in ("susceptible", "infected") if census}

    def record(year: Any, people: State, totals: dict[str, Array], p: Values) -> tuple[list[Array], Array]:
        now = equations.quantities(year, people, p)
        now |= {name: Labelled(people[name.removesuffix(HIDDEN)], axes) for name, axes in hidden.items()}
        so_far = {name: Labelled(x, kept[name]) for name, x in totals.items()}
        adults = ((now[name].values * x).sum() for each in of_adults.values() for name, x in each.items())
        counts = [_summed(side, axes, so_far if side.is_over_a_year else now) for side, axes in sides]
        return counts, sum(adults, jnp.zeros(()))

    def block(p: Values) -> tuple[list[Array], Array]:
        counts, adults = equations.recorded(record, p, grid, dates, so_far={x: list(y) for x, y in kept.items()})
        is_whole = jnp.where(years >= first - 1e-6, 1.0, jnp.nan)[:, None]  # a part of a year's events is not given
        by_year = []
        for x, (side, _) in zip(counts, sides, strict=True):
            x = jnp.moveaxis(x[ends] - x[begins] if side.is_over_a_year else x[middles], 0, -2)
            by_year.append(x * is_whole if side.is_over_a_year else x)
        return by_year, adults[-1]

    grid = equations.grid(dates)
    if 8 * _BLOCK * len(grid) * sum(_size(axes) for _, axes in sides) > _MOST_WORKING_BYTES:
        raise InputError(
            f"Following so many series through {len(grid):,} steps would take over {_MOST_WORKING_BYTES / 1e9:g} GB. "
            "Ask for some names, or a sum `by` fewer dimensions."
        )
    return Batched(per_draw(block), (_BLOCK, 1), quickly=len(next(iter(draws.values()))) <= _FEW)(draws)


def _summed(count: Count, axes: Axes, quantities: Mapping[str, Labelled]) -> Array:
    parts = (as_labelled(quantities[name] * cells).summed_to(axes) for name, cells in count.cells.items())
    return sum((part.filling(axes) for part in parts), jnp.zeros(()))


def _largest(figures: np.ndarray) -> np.ndarray:
    """The largest size of any figure in each draw, in a shape that broadcasts against them. NaN is passed over."""
    return np.fmax.reduce(np.abs(figures), axis=tuple(range(1, figures.ndim)), keepdims=True)


def _with_floors(asked: Wanted, found: Figures) -> list[np.ndarray]:
    """The figures by which steps are judged: each stratum against its own peak, unless that is mere rounding."""
    counts = [_largest(x).ravel() for name, x in found.items() if len(asked.series[name].sides) == 1]
    most, floored = np.fmax.reduce(counts) if counts else None, []
    for name, x in found.items():
        size = most if len(asked.series[name].sides) == 1 else _largest(x).ravel()
        floor = np.broadcast_to(_ROUNDING * np.reshape(size, (-1, *[1] * (x.ndim - 1))), (*x.shape[:-1], 1))  # pyright: ignore
        floored.append(np.concatenate([x, floor], axis=-1))
    return floored


def _attributes(model: Model, series: Series) -> dict[str, str]:
    when = ["over the calendar year" if side.is_over_a_year else "at mid-year" for side in series.sides]
    found = {"meaning": wording.capitalised(series.meaning), "unit": series.unit}
    found["when"] = when[0] if len(set(when)) == 1 else f"the numerator {when[0]}, and the denominator {when[1]}"
    if len(series.sides) > 1 and series.axes:
        found["note"] = "This is a ratio in each stratum, so do not add or average it over strata. Use by= for a sum."
    elif series.unit == "people" and not model.about.in_people:
        found |= {"unit": "number", "note": "The model holds only proportions. For counts, give it a [population]."}
    elif series.unit == "people" and when == ["at mid-year"] and not isinstance(model, Declared):
        found["note"] = "A count of events is their rate per year at mid-year. OverTheYear adds up a year's events."
    return found
