"""Optima HIV, as in the supplement to Kerr et al. (2014)."""

from hivjax.models.optima.model import Optima

__all__ = ["Optima"]
