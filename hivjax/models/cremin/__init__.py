"""Cremin et al. (2013), AIDS 27:447, doi:10.1097/QAD.0b013e32835ca2dd. Equations and tables are its supplement's."""

from hivjax.models.cremin.model import Cremin

__all__ = ["Cremin"]
