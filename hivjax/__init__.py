"""Bayesian calibration of HIV transmission models.

result = hivjax.fit("south-africa", out="results/south-africa")
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:  # for editors and the manual, which do not run `__getattr__`
    from hivjax import declare, plot
    from hivjax.analyses.average_result import Average
    from hivjax.analyses.averaging import average
    from hivjax.analyses.backtests.result import Backtest
    from hivjax.analyses.budget.optimising import Plan, optimise
    from hivjax.analyses.chances import chances
    from hivjax.analyses.comparison import Comparison, compare
    from hivjax.analyses.exporting import Export, export
    from hivjax.analyses.projection import Projection, outcome_function, project
    from hivjax.analyses.recovery.result import Recovery
    from hivjax.analyses.rounds import compare_rounds
    from hivjax.analyses.rounds_result import Rounds
    from hivjax.analyses.sensitivity_result import Sensitivity
    from hivjax.batch.backtests import backtest
    from hivjax.batch.country import fit_country
    from hivjax.batch.recovery import recover
    from hivjax.batch.running import fit_many
    from hivjax.batch.sensitivity import sensitivity
    from hivjax.calibration.checking import Check, check
    from hivjax.calibration.cross_checking import cross_check
    from hivjax.calibration.fitting import fit
    from hivjax.errors import InputError
    from hivjax.models.base import About, Given, Model
    from hivjax.models.user.compartmental.model import CompartmentalModel
    from hivjax.models.user.declared.model import DeclaredModel
    from hivjax.models.walk import Walk
    from hivjax.pages.document import write_report
    from hivjax.policy.impact import timing
    from hivjax.policy.policies import Meaning, Policies
    from hivjax.policy.scenario import Choice, Headline, Lever, Quantity, Scenario
    from hivjax.priors.given import Shared
    from hivjax.priors.parameter import Parameter
    from hivjax.results.nation.estimates import Estimates, combine
    from hivjax.results.opening import load_result
    from hivjax.results.result import Result
    from hivjax.results.write_up.methods import Methods
    from hivjax.studies.assembly import load_regions, load_study
    from hivjax.studies.study import Study
    from hivjax.surveillance import Stratum


# Imported on first use, so that `hivjax --help` does not wait for JAX.
_HOMES = {
    "analyses.average_result": ("Average",),
    "analyses.averaging": ("average",),
    "analyses.budget.optimising": ("Plan", "optimise"),
    "analyses.comparison": ("Comparison", "compare"),
    "analyses.sensitivity_result": ("Sensitivity",),
    "batch.sensitivity": ("sensitivity",),
    "analyses.exporting": ("Export", "export"),
    "analyses.projection": ("Projection", "outcome_function", "project"),
    "analyses.chances": ("chances",),
    "analyses.rounds": ("compare_rounds",),
    "analyses.rounds_result": ("Rounds",),
    "analyses.backtests.result": ("Backtest",),
    "batch.backtests": ("backtest",),
    "analyses.recovery.result": ("Recovery",),
    "batch.recovery": ("recover",),
    "batch.country": ("fit_country",),
    "calibration.cross_checking": ("cross_check",),
    "batch.running": ("fit_many",),
    "studies.assembly": ("load_regions", "load_study"),
    "calibration.checking": ("Check", "check"),
    "calibration.fitting": ("fit",),
    "results.nation.estimates": ("Estimates", "combine"),
    "results.opening": ("load_result",),
    "results.result": ("Result",),
    "results.write_up.methods": ("Methods",),
    "priors.given": ("Shared",),
    "studies.study": ("Study",),
    "errors": ("InputError",),
    "models.user.compartmental.model": ("CompartmentalModel",),
    "models.user.declared.model": ("DeclaredModel",),
    "models.base": ("About", "Given", "Model"),
    "models.walk": ("Walk",),
    "policy.impact": ("timing",),
    "policy.policies": ("Meaning", "Policies"),
    "policy.scenario": ("Choice", "Headline", "Lever", "Quantity", "Scenario"),
    "surveillance": ("Stratum",),
    "priors.parameter": ("Parameter",),
    "pages.document": ("write_report",),
}
__all__ = sorted(["declare", "plot", *(name for names in _HOMES.values() for name in names)])  # pyright: ignore[reportUnsupportedDunderAll]


def __getattr__(name: str) -> Any:
    if name in __all__:
        import_module("imisjax")  # before NumPyro is imported any other way: it says why
    if name in ("declare", "plot"):
        return import_module(f"hivjax.{name}")
    for home, names in _HOMES.items():
        if name in names:
            return getattr(import_module(f"hivjax.{home}"), name)
    raise AttributeError(f"module 'hivjax' has no attribute '{name}'")


def __dir__() -> list[str]:
    return __all__
