"""Medlock & Galvani: the numbers of the Results and the six figures, from the paper's own parameters."""

from hivjax.papers.medlock_galvani.report import reproduce

__all__ = ["reproduce"]
