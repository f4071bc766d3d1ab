"""Bayesian calibration of HIV transmission models.

result = hivjax.fit("south-africa", out="results/south-africa")
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from hivjax.analyses.budget.planning import Plan, optimise
    from hivjax.analyses.comparison import Comparison, compare
    from hivjax.analyses.prior_sensitivity import Sensitivity, sensitivity
    from hivjax.analyses.projection import Projection, outcome_function, project
    from hivjax.calibration.fitting import fit
    from hivjax.calibration.result import Result, load_result
    from hivjax.calibration.study import Study, load_study
    from hivjax.errors import InputError
    from hivjax.report import write_report

__all__ = [
    "Comparison",
    "InputError",
    "Plan",
    "Projection",
    "Result",
    "Sensitivity",
    "Study",
    "compare",
    "fit",
    "load_result",
    "load_study",
    "optimise",
    "outcome_function",
    "project",
    "sensitivity",
    "write_report",
]

# Imported on first use, so that `hivjax --help` does not wait for JAX.
_MODULES = {
    "Comparison": "comparison",
    "InputError": "errors",
    "Plan": "budget.planning",
    "optimise": "budget.planning",
    "Projection": "projection",
    "Sensitivity": "prior_sensitivity",
    "compare": "comparison",
    "outcome_function": "projection",
    "project": "projection",
    "sensitivity": "prior_sensitivity",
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
