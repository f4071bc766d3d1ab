"""R0 of a study's declared model, at given parameters."""

import math
import warnings
from collections.abc import Mapping
from numbers import Real
from typing import Any

import jax
import numpy as np
import xarray as xr

from hivjax.errors import InputError
from hivjax.models import calls
from hivjax.models.base import Model
from hivjax.models.user.declared.adapter import R0, Declared
from hivjax.models.user.declared.reproduction import WHY_NOT_FINITE
from hivjax.priors.prior import Priors
from hivjax.priors.sites import given_draws
from imisjax.toolkit import Batched

_BLOCK, _WORK_IN_A_BLOCK = 24, 10**8  # the most draws at a time, and fewer of a large model, whose matrices fill memory


def r0_at(model: Model, name: str, priors: Priors, values: Mapping[str, Any], year: float | None) -> xr.DataArray:
    """What `Study.r0` returns. `name` is the model's, for messages."""
    if not isinstance(model, Declared):
        own = [each for each in model.about.derived if each.lower().startswith(R0)]
        cure = (
            f"Its own {' and '.join(own)} can be had from study.simulate." if own else "Declare it as a DeclaredModel."
        )
        raise InputError(f"R0 is worked out from a declared model's flows, and {name} is not one. {cure}")
    reproduction, first = model.reproduction, model.about.first_date
    if refusal := reproduction.refusal():
        raise InputError(f"{name} {refusal}.")
    year = first if year is None else year
    if not isinstance(year, Real) or not first <= float(year) < math.inf:
        raise InputError(f"year is {year!r}. Give one date, from the model's start in {first:g} onwards.")
    draws, has_draws = given_draws(priors, values, calls.shapes(model))
    count = len(next(iter(draws.values())))
    block = max(min(_BLOCK, count, _WORK_IN_A_BLOCK // reproduction.work), 1)
    with jax.enable_x64(True):
        is_brief = count * reproduction.work < _WORK_IN_A_BLOCK
        found = Batched(lambda draw: model.r0(draw, year), blocks=(block, 1), quickly=is_brief, long=True)(draws)
    if lacking := np.count_nonzero(~np.isfinite(found)):
        which = f" in {lacking:,} of the {count:,} draws" if has_draws else ""
        warnings.warn(f"R0 is not a finite number{which}. {WHY_NOT_FINITE}.", stacklevel=3)
    labelled = xr.DataArray(found, dims="draw", name=R0, attrs={"meaning": reproduction.meaning(float(year))})
    return labelled if has_draws else labelled.isel(draw=0)
