"""The transmission models, by the names that study files use."""

from hivjax.models.eaton_hallett import EatonHallett
from hivjax.models.cremin import Cremin
from hivjax.models.protocol import Model

MODELS: dict[str, type[Model]] = {"eaton-hallett": EatonHallett, "cremin": Cremin}
