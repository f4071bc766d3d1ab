"""The transmission models, by the names that study files use."""

from hivjax.models.base import Model
from hivjax.models.cremin import Cremin
from hivjax.models.eaton_hallett import EatonHallett
from hivjax.models.epp_asm import EppAsm
from hivjax.models.medlock_galvani import MedlockGalvani
from hivjax.models.optima import Optima

MODELS: dict[str, type[Model]] = {
    "eaton-hallett": EatonHallett,
    "medlock-galvani": MedlockGalvani,
    "cremin": Cremin,
    "optima": Optima,
    "epp-asm": EppAsm,
}
