"""Cremin et al. (2013): Figs. S2-S10 of the supplement, at the paper's parameters."""

from hivjax.papers.cremin.report import reproduce

__all__ = ["reproduce"]
