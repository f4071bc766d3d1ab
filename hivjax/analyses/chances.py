"""The chance that an epidemic meets the targets that a user names."""

from collections.abc import Sequence

import pandas as pd

from hivjax.analyses import doubt
from hivjax.errors import InputError
from hivjax.results import progress
from hivjax.results.nation.estimates import Estimates
from hivjax.results.nation.figures import DRAWS
from hivjax.results.nation.table import common_groups, last_data_year
from hivjax.results.nation.trajectories import summed
from hivjax.results.opening import AnyFit, as_fit
from hivjax.targets import EXAMPLES, read_targets


def chances(
    fit: AnyFit, targets: str | Sequence[str], *, region: str | None = None, allow_unconverged: bool = False
) -> pd.DataFrame:
    """The `chance` of meeting each target, with the mean and the 95% interval of the figure that it is set for.

    Prevalence and incidence are those of ages 15-49, and the other measures those of ages 15+.

    Args:
        fit: A result, or the folder that holds one.
        targets: One or more, as in "infections fall 90% by 2030" or "incidence below 0.1% by 2030". A fall is from
            2010, unless the target says "since 2015".
        region: One of the fit's regions, in place of their sum.
        allow_unconverged: Whether to use a fit that did not converge. Every row then carries a caution.
    """
    if not (wanted := read_targets(targets)):
        raise InputError(f"Give one or more targets, such as {EXAMPLES}.")
    caution = doubt.admit(fit := as_fit(fit), allow_unconverged)
    if region and not isinstance(fit, Estimates):
        raise InputError(f"'{fit.summary['title']}' is the fit of one area. Leave out region.")
    parts = fit.parts_of(region) if isinstance(fit, Estimates) else {fit.summary["title"]: fit}
    results = list(parts.values())
    for result in results:
        result.draws()  # a fit without any is refused
    groups = [who for who in common_groups(results) if who in (("both", 15, 49), ("both", 15, None))]
    if ("both", 15, 49) not in groups or results[0].study.model.about.lacks("prevalence"):
        raise InputError("A target needs a model that gives prevalence in both sexes aged 15-49, and this does not.")
    draws = summed(parts, DRAWS, progress.years_for(wanted), None, groups)
    return progress.chances(wanted, draws.sel(sex="both"), last_data_year(results), caution)
