"""Eaton & Hallett (2014), PNAS 111:16202, doi:10.1073/pnas.1323007111."""

from hivjax.models.eaton_hallett.model import EatonHallett

__all__ = ["EatonHallett"]
