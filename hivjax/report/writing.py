"""One call for the report of any kind of result."""

from pathlib import Path

from hivjax.analyses import projection_result as projection
from hivjax.analyses import sensitivity_result as sensitivity
from hivjax.analyses.budget import result as budget
from hivjax.analyses.budget.planning import Plan
from hivjax.analyses.comparison import Comparison
from hivjax.analyses.prior_sensitivity import Sensitivity
from hivjax.analyses.projection import Projection
from hivjax.calibration.checking import Check
from hivjax.calibration.report import page
from hivjax.calibration.result import Result
from hivjax.files import write_files
from hivjax.report import check, comparison

_PAGES = {
    Result: page.html,
    Check: check.html,
    Projection: projection.html,
    Sensitivity: sensitivity.html,
    Comparison: comparison.html,
    Plan: budget.html,
}


def write_report(result: Result | Check | Projection | Sensitivity | Comparison | Plan, path: str | Path) -> None:
    """Write the HTML report of any result to `path`. It needs no network, and no file beside it."""
    if type(result) not in _PAGES:
        raise TypeError(f"There is no report of a {type(result).__name__}. For a folder, call load_result first.")
    write_files(Path(path).parent, {Path(path).name: _PAGES[type(result)](result)})
