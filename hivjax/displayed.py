"""Lets a notebook show a result as a short page."""

from importlib import import_module


class Displayed:
    def _repr_html_(self) -> str:
        # The one import that runs upwards, and only when Jupyter asks.
        return import_module("hivjax.report.notebook").brief(self)
