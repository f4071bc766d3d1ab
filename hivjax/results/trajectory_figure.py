"""The figure of one of a fit's trajectories, beside the data that measure it."""

import itertools
import textwrap
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from hivjax import wording
from hivjax.errors import InputError, known
from hivjax.models.user.compartmental.adapter import Adapter
from hivjax.pages.figures import COLOURS, band, over_time, part_name
from hivjax.results.result import Result
from hivjax.studies import outputs, series
from hivjax.studies.study import Study
from hivjax.surveillance import Stratum

_MOST_CURVES = 16
_LETTERS = 52  # of a title, beyond which it is wrapped


def curves(
    result: Result, name: str, by: Sequence[str], labels: Mapping[str, Any], draws: int, years: Any
) -> tuple[xr.DataArray, str]:
    """The draws of one series by the dimensions `by`, and the figure's title."""
    if isinstance(model := result.study.model, Adapter):
        found = result.trajectories(draws, years, names=name, by=by, where=labels)[name]
        own = series.every_series(model).get(name)
        is_of_all_ages = own is not None and len(own.sides) > 1 and "age" in own.axes and "age" not in (*by, *labels)
        who = ", ".join(filter(None, [part_name(labels), "all the model's ages" * is_of_all_ages]))
    else:
        known(name, outputs.measures_given(model), "series")
        found, who = _selected(result.trajectories(draws, years, names=name)[name], by, labels)
    if (count := found.size // (found.sizes["draw"] * found.sizes["year"])) > _MOST_CURVES:
        raise InputError(f"That is {count} curves, and the limit is {_MOST_CURVES}. Give some labels of {by[0]}.")
    is_yearly = found.attrs.get("when") == "over the calendar year" and found.attrs["unit"] != "proportion"
    return found.sortby("year"), found.attrs["meaning"] + ", each year" * is_yearly + (f": {who}" if who else "")


def _selected(found: xr.DataArray, by: Sequence[str], labels: Mapping[str, Any]) -> tuple[xr.DataArray, str]:
    """A measure of a model whose sums are labels of `sex` and `ages`, for those asked for or else its first people."""
    dims, chosen = ("sex", "ages"), {}
    for dim in (*by, *labels):
        known(dim, dims, "dimension")
    for dim in dims:
        own = found[dim].to_numpy().tolist()
        given = labels.get(dim, own if dim in by else own[0])
        if isinstance(given, list | tuple) and dim not in by:
            raise InputError(f'This model cannot add up labels of {dim}. Give one, or draw each with by="{dim}".')
        each = [known(str(label), own, f"label of {dim}") for label in np.ravel(given)]
        chosen[dim] = each if dim in by else each[0]
    found = found.sel(chosen)
    if found.isnull().all():
        raise InputError(f"The model does not give {found.name} for those people. Choose another sex or other ages.")
    sex, ages = ("both" if "sex" in by else chosen["sex"]), ("0+" if "ages" in by else chosen["ages"])
    return found, wording.people(sex, ages)


def draw(axes: Axes, study: Study, found: xr.DataArray, labels: Mapping[str, Any], title: str) -> None:
    """Draw the mean and the 95% interval of each curve, and the fitted rows of just that series."""
    by, name = [str(dim) for dim in found.dims if dim not in ("draw", "year")], str(found.name)
    parts = [dict(zip(by, x, strict=True)) for x in itertools.product(*(found[dim].values.tolist() for dim in by))]
    is_own = isinstance(study.model, Adapter)
    dates = found["year"] + (0.5 if is_own else outputs.part_of_year(name, study.model))
    axes.set_autoscaley_on(True)  # an earlier curve on these axes has fixed their limits
    for number, part in enumerate(each for each in parts if found.sel(each).notnull().any()):
        colour, curve = COLOURS[number % len(COLOURS)], found.sel(part)
        band(axes, dates, curve, colour, part_name(part) or None, centre=np.mean)
        axes.lines[-1].set_linestyle("-" if number < len(COLOURS) else "--")
        rows = _rows(study, _test_of(study, curve, {**labels, **part}))
        if len(rows := rows[np.isin(np.floor(rows[:, 0]), found["year"])]):
            errors = np.nan_to_num(np.abs(rows[:, 2:].T - rows[:, 1]))
            colour = colour if by else "black"
            axes.errorbar(rows[:, 0], rows[:, 1], errors, fmt="o", color=colour, markersize=3.5, linewidth=1)
    over_time(axes, textwrap.fill(title, _LETTERS), percent=found.attrs["unit"] == "proportion")
    if by and axes.lines:
        axes.legend(fontsize=8, ncols=1 + (len(parts) > len(COLOURS)))


def _test_of(study: Study, curve: xr.DataArray, labels: Mapping[str, Any]) -> Callable[[Stratum], bool]:
    """A test of whether a row's stratum is of just the series that a curve shows."""
    model, name = study.model, str(curve.name)
    if isinstance(model, Adapter):
        own = series.chosen(model, [name], [], labels).series[name]
        return lambda stratum: own.is_of(stratum, model.equations.catalogue)
    wanted = outputs.measures_given(model)[name], curve["sex"].item(), curve["ages"].item(), ""
    return lambda x: (x.measure, x.sex, x.ages, x.population) == wanted


def _rows(study: Study, is_wanted: Callable[[Stratum], bool]) -> np.ndarray:
    """The date, the figure and the 95% interval of the wanted rows.

    A row of one site, or with a bias or an offset, is not expected to lie on the curve, and is left out.
    """
    wanted = {each for each in {stratum.series for stratum in study.strata} if is_wanted(each)}
    found = [
        (row.stratum.date, row.value, lower, upper)
        for term in study.likelihood.terms
        for row, lower, upper in zip(term.rows, *term.interval(), strict=True)
        if row.stratum.series in wanted and not (row.site or term.bias or term.offset.get(row.source))
    ]
    return np.reshape(found, (-1, 4))
