"""A row's prevalence with its standard error on the logit scale (Eaton & Hallett 2014, Eqs. S20 and S23-S24)."""

import math

from hivjax.inputs.options import DataOptions
from hivjax.inputs.prevalence_rows import PrevalenceRow
from hivjax.surveillance import COUNTS

_INTERVAL_WIDTH = 2 * 1.959963984540054  # of a 95% interval, in standard errors


def on_logit_scale(row: PrevalenceRow, options: DataOptions) -> tuple[float, float] | None:
    """None if the row does not say how uncertain it is. The error of a count is on the log scale."""
    prevalence, lower, upper, se = row.prevalence, row.lower, row.upper, row.se
    if row.source in COUNTS:
        if lower and upper:
            return prevalence, math.log(upper / lower) / _INTERVAL_WIDTH
        return None if se is None else (prevalence, se / prevalence)
    if rests_on_count(row) and row.n is not None:
        prevalence = (prevalence * row.n + 0.5) / (row.n + 1)  # so that no positives at all has a logit
        effective_size = row.n / (row.design_effect or options.design_effect or 1)
        return prevalence, (effective_size * prevalence * (1 - prevalence)) ** -0.5
    if not 0 < prevalence < 1:
        return None
    if lower is not None and upper is not None:
        # Household surveys' intervals are built on the logit, unless they are the DHS Program's: two `se` either side.
        is_from_se = se and math.isclose(upper - lower, 4 * se) and abs(upper + lower - 2 * prevalence) < 0.00201
        if row.source != "anc" and lower > 0 and upper < 1 and not (is_from_se and not row.first_rules):
            return prevalence, (_logit(upper) - _logit(lower)) / _INTERVAL_WIDTH
        se = se or (upper - lower) / _INTERVAL_WIDTH
    return None if se is None else (prevalence, se / (prevalence * (1 - prevalence)))


def rests_on_count(row: PrevalenceRow) -> bool:
    """Whether only the number tested tells the uncertainty. An incidence's would need person-years."""
    stated = 0 < row.prevalence < 1 and (row.lower is not None or row.se is not None)
    return not stated and row.n is not None and row.source != "incidence"


def _logit(p: float) -> float:
    if 0.3 <= p <= 0.65:  # the plain formula loses digits near one half
        return math.log1p(2 * p - 1) - math.log1p(1 - 2 * p)
    return math.log(p / (1 - p))
