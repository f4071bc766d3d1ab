"""Eaton & Hallett (2014): every figure and table that holds results, from the `published` variant."""

from hivjax.papers.eaton_hallett.report import reproduce

__all__ = ["reproduce"]
