"""Run a study of prior sensitivity, whose refits of several regions are shared out as a country's fit is."""

import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from hivjax.analyses.prior_sensitivity import analysed
from hivjax.analyses.sensitivity_result import Sensitivity
from hivjax.batch.country import fit_country
from hivjax.batch.running import require_a_worker
from hivjax.errors import InputError
from hivjax.models.user.loading import is_class
from hivjax.policy.scenario_files import Scenarios
from hivjax.priors.given import GivenPriors
from hivjax.progress import Shown
from hivjax.results.nation.estimates import Estimates
from hivjax.results.opening import AnyFit
from hivjax.studies.study import Study
from imisjax import ConvergenceWarning
from imisjax.toolkit import Listener


def sensitivity(
    fit: AnyFit,
    priors: Sequence[str | Path | GivenPriors] | None = None,
    *,
    scenario: Scenarios = None,
    rank_by: str | None = None,
    refits: str | Path | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    allow_unconverged: bool = False,
    progress: Shown = None,
    **options: Any,
) -> Sensitivity:
    """Power-scale a fit's priors, and work out its estimates and a policy's outcomes under other priors.

    Each is done by reweighting the fit where that is sound, and else by fitting again. A fit of several regions gives
    each region's quantities and their total's, named as in "Hills: transmission".

    Args:
        fit: A result, or the folder that holds one. One region of a joint fit is refused: give the whole.
        priors: The other priors. Each is a file, a bundled name, or a dict of those that replace the fit's own. By
            default, a model with a random walk in transmission is given one of twice its spread, and one of half.
            With `[]` there are none.
        scenario: The policy whose outcomes are compared, as for `project`. If there are several, the result's
            `ranking` says whether the best of them changes with the priors.
        rank_by: The headline outcome by whose mean several scenarios are ranked, as in "deaths_averted" or "lowest
            prevalence". The default is net benefit if they have a willingness to pay, and else infections averted.
        refits: A folder in which refits are kept, so that none is done twice.
        workers: How many processes share the regions of a refit, as for `fit_country`. They need `refits`. A model
            that is a class in Python cannot be sent to them, and is fitted in this process.
        scheduler: The address of a Dask scheduler, whose workers then fit those regions.
        allow_unconverged: Whether to use a fit that did not converge. Every output then carries a caution.
        progress: As for `fit`.
        **options: For the refits: by default IMIS alone, with the fit's own seed and ESS.
    """
    require_a_worker(workers)
    if (workers or scheduler) and not refits:
        raise InputError("Workers keep each refit in a folder. Give `refits`, or leave out workers and scheduler.")

    def fit_regions(
        studies: Mapping[str, Study], folder: Path | None, listener: Listener, chosen: Mapping[str, Any]
    ) -> Estimates:
        stays_here = any(is_class(each.sources["model"]) for each in studies.values() if "model" in each.sources)
        team: dict[str, Any] = {} if stays_here else {"workers": workers, "scheduler": scheduler}
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ConvergenceWarning)  # the analysis gives it, with the priors' name
            # The folder's name stands for the studies and options, so no other fit can be overwritten.
            return fit_country(studies, folder, overwrite=True, progress=listener, **team, **chosen)

    return analysed(fit, priors, scenario, rank_by, refits, fit_regions, allow_unconverged, progress, options)
