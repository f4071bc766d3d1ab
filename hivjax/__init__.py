"""Bayesian calibration of HIV transmission models.

result = hivjax.fit("south-africa", out="results/south-africa")
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from hivjax.errors import InputError
    from hivjax.fitting import fit
    from hivjax.report import write_report
    from hivjax.result import Result, load_result
    from hivjax.study import Study, load_study

__all__ = ["InputError", "Result", "Study", "fit", "load_result", "load_study", "write_report"]

# Imported on first use, so that `hivjax --help` does not wait for JAX.
_MODULES = {
    "InputError": "errors",
    "Result": "result",
    "Study": "study",
    "fit": "fitting",
    "load_result": "result",
    "load_study": "study",
    "write_report": "report",
}


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module 'hivjax' has no attribute '{name}'")
    return getattr(import_module(f"hivjax.{_MODULES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
