"""Data from the years of ART are fitted only by a model that has ART, unless the study declares that there was none."""

import math

import jax
import numpy as np

from hivjax.errors import InputError
from hivjax.inputs.options import option
from hivjax.inputs.reading.notes import counted
from hivjax.models import calls
from hivjax.models.base import Model
from hivjax.models.user.compartmental.adapter import Adapter
from hivjax.studies.study import Study
from hivjax.surveillance import ArtHistory
from imisjax.toolkit import Recent

LAST_YEAR_WITHOUT_ART = 2005  # public programmes in Africa began in about 2004, and soon changed prevalence
_HELD_LEVEL = 3  # the most years for which the last share on ART may stand for later ones in a fit
_DECLARE = 'say so with --art none (`art = "none"` under [data])'

_follow_art: Recent[bool] = Recent(16)  # by each loaded class of equations


def follows_art_file(model: Model, is_own: bool) -> bool:
    """Whether an ART file decides who is treated in this model."""
    if isinstance(model, Adapter):
        return _follow_art.get(type(model), lambda: _reads_art(model))
    return _reads_art(model) if is_own else model.about.has_eligibility


def lacks_its_art(study: Study) -> bool:
    """Whether a study's model treats nobody only for want of an ART file, which its data were too early to need."""
    is_undeclared = study.art is None and not study.recipe.art_is_absent
    return is_undeclared and follows_art_file(study.model, "model" in study.sources)


def year_to_stop_at(study: Study) -> int | None:
    """The `until` that a model without ART needs, if it needs one. A model that lacks only its ART file is refused."""
    recipe, model, is_own = study.recipe, study.model, "model" in study.sources
    has_no_art = not is_own and "on_art" not in model.about.counts  # a user's equations may treat people uncounted
    if recipe.art_is_absent and not (is_own or has_no_art or model.about.has_eligibility):
        raise InputError(
            f"The model {recipe.model} has ART of its own, which --art none cannot remove. Leave that out."
        )
    if study.art is not None:
        _require_art_to_the_end(study, study.art)
    years = [math.floor(row.stratum.date) for row in study.observations]
    late = [year for year in years if year > LAST_YEAR_WITHOUT_ART]
    if not late or study.art is not None or recipe.art_is_absent:
        return None

    rows = f"{study.sources['prevalence'].path}: {counted(len(late), 'row')} would be fitted from the years of ART"
    rows += f" (after {LAST_YEAR_WITHOUT_ART}, up to {max(late)})"
    cures = f"If nobody was treated, {_DECLARE}."
    if len(late) < len(years):
        cures += f" To fit only the earlier years, use {option('until', str(LAST_YEAR_WITHOUT_ART))}."
    if has_no_art and "until" not in recipe.data_options and len(late) < len(years):
        return LAST_YEAR_WITHOUT_ART
    if has_no_art:
        raise InputError(f"{rows}, but the model {recipe.model} has no ART. Choose a model that has. {cures}")
    if follows_art_file(model, is_own):
        raise InputError(
            f"{rows}, but the study has no ART file, so the model would treat nobody and overstate incidence. Give "
            f"the adults on ART with {option('art', 'FILE')}. {cures}"
        )
    return None


def _require_art_to_the_end(study: Study, art: ArtHistory) -> None:
    last, ends = max(row.stratum.date for row in study.observations), art.dates[-1]
    if last > max(ends + _HELD_LEVEL, LAST_YEAR_WITHOUT_ART + 1) and follows_art_file(
        study.model, "model" in study.sources
    ):
        raise InputError(
            f"{study.sources['art'].path}: the ART series ends at {ends:g}, but data are fitted up to "
            f"{math.floor(last)}, and too little ART would overstate incidence. Add the later years (repeat the last "
            f"figure if it did not change), or fit only the earlier ones with {option('until', str(math.floor(ends)))}."
        )


def _reads_art(model: Model) -> bool:
    """Whether a user's equations read the ART history.

    They are traced, without being run, with a history that notices being read.
    """
    was_read = []

    class Watched(ArtHistory):
        def __getattribute__(self, name: str) -> object:
            if name == "fractions":
                was_read.append(name)
            return super().__getattribute__(name)

    try:
        treated = calls.prepared(model, art=Watched(np.array([2004.0, 2010.0]), np.array([0.0, 0.05]), ()))
    except InputError:  # it refuses any ART file
        return False
    values = {
        name: np.full(calls.shapes(treated)[name].sizes, float(x.default)) for name, x in treated.parameters.items()
    }
    with jax.enable_x64(True):
        jax.eval_shape(lambda p: calls.simulate(treated, p, [model.given.observed[-1].stratum]).values, values)
    return bool(was_read)
