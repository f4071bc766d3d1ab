"""Choose how many steps a researcher's own model takes, from their measured error.

Before a fit that is measured on draws from the priors, which shows gross errors. After IMIS it is measured on the
posterior, where a small one matters.
"""

import numpy as np

from hivjax.errors import InputError
from hivjax.models import calls
from hivjax.models.accuracy import MOST_REFINEMENT, STIFF
from hivjax.models.user.audit import Audit
from hivjax.priors.prior import fixed_values
from hivjax.priors.sites import Draws, some_of, with_fixed_values
from hivjax.results import findings
from hivjax.studies.study import Study
from imisjax.toolkit import Batched

_GROSS = 0.05  # the share by which some prediction must move with shorter steps, for a draw to count as unsolved
_BEST = 0.25  # the share of the prior's draws, by likelihood, that must be solved. The rest are far from the data
_OFTEN = 0.2  # of the prior. If no steps can solve so much of it, what the fit would leave out may matter
_MOST_FOLLOWED, _POSTERIOR_DRAWS = 72, 120


def with_refinement(study: Study, refinement: int) -> Study:
    """The study whose model takes so many times its fewest steps."""
    if refinement == study.recipe.refinement:
        return study
    return study.assemble(study.recipe._replace(refinement=refinement))


@np.errstate(all="ignore")
def for_the_prior(study: Study, draws: Draws) -> Study:
    """The study with the fewest steps that solve those `draws` from its prior which come nearest to the data."""
    if not study.model.about.untested:
        return study
    refinement = study.recipe.refinement
    log_likelihood, expected = _solved(study, refinement, draws)
    needs, waiting = np.full(len(expected), np.inf), np.arange(len(expected))
    while len(waiting) > len(needs) / 100 and refinement <= MOST_REFINEMENT:
        heights, finer = _solved(study, 2 * refinement, some_of(draws, waiting))
        floor = 1e-9 * np.nan_to_num(np.abs(finer), posinf=0).max(axis=1, keepdims=True).clip(max=1)
        agrees = (np.abs(expected[waiting] - finer) <= _GROSS * np.abs(finer) + floor).all(axis=1)
        needs[waiting[agrees]], log_likelihood[waiting], expected[waiting] = refinement, heights, finer
        waiting, refinement = waiting[~agrees], 2 * refinement
    if len(waiting) > _OFTEN * len(needs) and _is_for_want_of_steps(study, some_of(draws, waiting[:_MOST_FOLLOWED])):
        raise InputError(
            f"{study.recipe.model} cannot be solved for {len(waiting) / len(needs):.0%} of the prior, even with "
            f"{2 * MOST_REFINEMENT} times as many steps. {STIFF}; or narrow the priors."
        )
    solved = np.flatnonzero(np.isfinite(needs))
    best = solved[np.argsort(-np.nan_to_num(log_likelihood[solved], nan=-np.inf))[: int(_BEST * len(needs))]]
    return with_refinement(study, int(np.quantile(needs[best], 0.98, method="lower"))) if len(best) else study


@np.errstate(all="ignore")
def for_the_posterior(study: Study, draws: Draws) -> Study | None:
    """The study with the fewest further steps that are accurate for these `draws`; or None if no number is."""
    draws, refinement = some_of(draws, slice(_POSTERIOR_DRAWS)), 2 * study.recipe.refinement
    if refinement > MOST_REFINEMENT:
        return None
    coarse = _solved(study, refinement, draws)[0]
    while refinement <= MOST_REFINEMENT:
        fine = _solved(study, 2 * refinement, draws)[0]
        if not findings.solver_error(2 * (fine - coarse))[1]:  # where a rate jumps, half of the error remains in `fine`
            return with_refinement(study, refinement)
        coarse, refinement = fine, 2 * refinement
    return None


def _solved(study: Study, refinement: int, draws: Draws) -> tuple[np.ndarray, np.ndarray]:
    """Each draw's log-likelihood, and what it expects of each row."""
    model = calls.prepared(study.model, refinement=refinement)

    def one_draw(free: dict) -> tuple:
        found = calls.simulate(model, fixed_values(study.priors) | free, study.solved_strata)
        return study.log_likelihood(found, free), found.values

    log_likelihood, expected = Batched(one_draw, (24, 5), quickly=refinement <= 4, long=True)(draws)
    return log_likelihood, expected[:, : len(study.observations)]


def _is_for_want_of_steps(study: Study, draws: Draws) -> bool:
    """Whether these draws fail because the steps overshoot, and not because the equations have no value."""
    dates, values = [x.date for x in study.strata], with_fixed_values(study.priors, study.continued(draws))
    below_zero = Audit(study.model).in_the_past(values, min(dates) - 1, max(dates))[0]
    return below_zero is not None and below_zero.share - below_zero.share_by_equations > 0.5
