"""Kerr et al. (2014), supplement: its two figures, and an independent calculation of what it leaves unprinted."""

from hivjax.papers.optima.report import reproduce

__all__ = ["reproduce"]
