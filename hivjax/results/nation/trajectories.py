"""The draws of the yearly figures of several regions' sum, for Python's users and for the chances of targets."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from hivjax.errors import InputError, known
from hivjax.inputs.reading.notes import listed
from hivjax.results.nation.figures import Yearly, draws_in, years_of
from hivjax.results.nation.table import common_groups, last_year_of
from hivjax.results.result import Result
from hivjax.studies.art_years import LAST_YEAR_WITHOUT_ART, lacks_its_art
from hivjax.surveillance import Group

_LAST_YEAR = 2100


def summed(
    paired: Mapping[str, Result], draws: int, years: Any, names: Sequence[str] | None, groups: Sequence[Group] = ()
) -> xr.Dataset:
    """Each measure and indicator of the regions' sum, by draw, sex, ages and year. By default, for the usual groups."""
    if not (isinstance(draws, int | np.integer) and draws >= 1):
        raise InputError(f"draws is {draws!r}, but must be a whole number, and at least 1.")
    results = list(paired.values())
    models = [result.study.model for result in results]
    groups = groups or [who for who in common_groups(results) if all(x.about.gives_interval(who) for x in models)]
    yearly = Yearly(models, groups, _years(results, years))
    counts = sum(yearly.counts(region, result, draws_in(results, draws)) for region, result in paired.items())
    found = yearly.labelled(yearly.figures(np.asarray(counts)))
    return found if names is None else found[[known(str(x), map(str, found.data_vars), "figure") for x in names]]


def _years(results: Sequence[Result], years: Any) -> list[int]:
    if years is None:
        return years_of(results, last_year_of(results))
    given, wanted = years_of(results, _LAST_YEAR), np.ravel(years).tolist()
    if all(x.study.model.about.open_ended and not x.study.model.about.untested for x in results):
        given = list(range(given[0], _LAST_YEAR + 1))  # such a model holds its last inputs, as in its projections
    if not wanted or not all(year in given for year in wanted):
        raise InputError(f"The years asked for are {listed(wanted)}. Give whole ones from {given[0]} to {given[-1]}.")
    if max(wanted) > LAST_YEAR_WITHOUT_ART and any(lacks_its_art(result.study) for result in results):
        raise InputError(
            f"This fit has no ART, so its years after {LAST_YEAR_WITHOUT_ART} would be those of a world without it. "
            "Choose an earlier year, or fit with --art."
        )
    return list(dict.fromkeys(map(int, wanted)))
