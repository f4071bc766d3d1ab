"""The transmission models, by the names that study files use, and the jobs that particular ones do.

Shared code reaches a bundled model only through this file.
"""

from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np

from hivjax.bundled import bundled
from hivjax.inputs.formats.epp import Workset
from hivjax.inputs.reading.text import Source
from hivjax.models.base import Model
from hivjax.models.cremin import Cremin
from hivjax.models.eaton_hallett import EatonHallett, starter
from hivjax.models.epp_asm import EppAsm
from hivjax.models.epp_asm.differences import differences
from hivjax.models.epp_asm.fitted_file import FittedFile as FittedFile  # for `hivjax export`
from hivjax.models.epp_asm.fitted_file import Read as Read
from hivjax.models.epp_asm.pjnz import Edited, edited_table, usable_workset
from hivjax.models.medlock_galvani import MedlockGalvani
from hivjax.models.optima import Optima
from hivjax.models.optima.databook_study import import_databook
from hivjax.models.optima.mode import bundled_mode

MODELS: dict[str, type[Model]] = {
    "eaton-hallett": EatonHallett,
    "medlock-galvani": MedlockGalvani,
    "cremin": Cremin,
    "optima": Optima,
    "epp-asm": EppAsm,
}


class UsualModel(NamedTuple):
    """The model that is used where none is named, and from which `hivjax init` starts a study of tables."""

    model: str
    study: str  # the bundled study that is fitted where none is named
    place: str
    example: Path  # the folder of that place's prevalence.csv and art.csv
    programme: Callable[[float | None], tuple[str, list[str]]]  # a new study's [programme] table, and notes on it
    fixed: str  # an example of a line under [fix]


class ExampleCountry(NamedTuple):
    """An example country is a made-up PJNZ, from which a study can be started."""

    title: str
    file_name: str
    regions: list[str]
    content: bytes


class CountryFiles(NamedTuple):
    """The model that takes all its inputs from a PJNZ, with its reader of such a file and its example country."""

    model: str
    workset: Callable[[Path, str | None, bool], Workset]  # refuses a file in which that region, or any, cannot be fit
    example: Callable[[], ExampleCountry]
    differences: Callable[[Source, Source], list[str]]  # between two of its stored tables of inputs
    edited: Callable[..., Edited]  # one region's inputs, with a study's edits


class ExampleBudget(NamedTuple):
    """The model whose default study a budget is planned for when no fit is given."""

    model: str
    place: str
    mode: Callable[[], dict[str, np.ndarray]]  # that study's most probable parameters, as one draw


def _arcadia() -> ExampleCountry:
    from hivjax.models.epp_asm import example  # it imports SciPy's interpolation, which no fit needs

    return ExampleCountry("Arcadia, a made-up country", example.NAME, list(example.epp_regions()), example.pjnz())


USUAL = UsualModel(
    "eaton-hallett",
    study="south-africa",
    place="South Africa",
    example=bundled("data") / "south-africa-2014",
    programme=starter.programme,
    fixed="early_infectiousness = 9.2",
)
GENERIC_PRIORS = {"eaton-hallett": "eaton-hallett-generic"}  # by model: those that suit any country
TUNED_PRIORS = {  # the bundled priors that were made for one place
    **{f"eaton-hallett{end}": "South Africa" for end in ("", "-low-early", "-printed-order", "-wide")},
    "cremin": "KwaZulu-Natal",
    "medlock-galvani": "South Africa",
    "optima": "Swaziland",
}
COUNTRY_FILES = CountryFiles("epp-asm", usable_workset, _arcadia, differences, edited_table)
EXAMPLE_BUDGET = ExampleBudget("optima", "Swaziland", bundled_mode)
DATABOOK_IMPORTER = import_databook  # for `hivjax import`
