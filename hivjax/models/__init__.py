"""The transmission models, by the names that study files use."""

from hivjax.models.eaton_hallett import EatonHallett

MODELS = {"eaton-hallett": EatonHallett}
