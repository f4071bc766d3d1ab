"""Open whatever `hivjax fit` wrote: the fit of one region, or of several."""

from pathlib import Path

from hivjax.folders import Kind, kind_in
from hivjax.results.nation.estimates import Estimates, load_estimates
from hivjax.results.result import Result, read_result

AnyFit = Result | Estimates | str | Path  # a result, or the folder that holds one


def load_result(folder: str | Path) -> Result | Estimates:
    """Open the result that `hivjax fit` or `save` left in a folder. A fit of several regions opens as `Estimates`.

    Args:
        folder: That folder, or the posterior.nc in it.
    """
    place = Path(folder).parent if Path(folder).is_file() else Path(folder)
    return load_estimates(place) if kind_in(place) is Kind.NATION else read_result(folder)


def as_fit(fit: AnyFit) -> Result | Estimates:
    return fit if isinstance(fit, Result | Estimates) else load_result(fit)
