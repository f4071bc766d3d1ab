"""What planned rows would add to a fit: truths are its own draws, its real rows stay, and the rest are simulated."""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import numpy as np
import numpyro

from hivjax.analyses.recovery.made_up import BLOCK, Case, log_likelihoods, why_unusable, with_figures
from hivjax.analyses.recovery.planned_rows import PlannedRows
from hivjax.analyses.recovery.quantities import Solver, by_element, headline_figures
from hivjax.analyses.recovery.refitting import REWEIGHTED, Run, truth_of
from hivjax.analyses.recovery.scores import scores_of
from hivjax.errors import InputError
from hivjax.inputs.reading.notes import listed
from hivjax.inputs.reading.text import Source
from hivjax.likelihood.links import linked, unlinked
from hivjax.likelihood.normal import Normal
from hivjax.likelihood.term import ByDraw, Term
from hivjax.likelihood.whole import Likelihood
from hivjax.priors.prior import Priors, shapes
from hivjax.priors.sites import Draws, sample_parameters, some_of, with_fixed_values
from hivjax.results.result import Result
from hivjax.results.yearly import last_data_year
from hivjax.studies.study import Study
from imisjax.toolkit import HIGHEST_PARETO_K, quick_jit, weights

_MOST_DRAWS = 20_000
_LEAST_ESS = 400  # of reweighted draws. With fewer, the ends of a 95% interval rest on under ten draws each
_SAME_LIKELIHOOD = 0.02  # the spread of the difference between two log-likelihoods of the real rows, over the draws


class Planning:
    """A fit with planned rows. `study` has both kinds of row, and `known` has each quantity's draws in the fit."""

    def __init__(self, fit: Result, source: Source, seed: int) -> None:
        rows, fitted = PlannedRows(source, fit.study), fit.draws(_MOST_DRAWS)
        study, self._seed = rows.added(), seed
        self.notes = [f"{source.path.name}: {note}" for note in rows.notes]
        self.is_planned = np.arange(len(study.observations)) >= len(fit.study.observations)
        self.figures = headline_figures(study, [last_data_year(fit.study), last_data_year(study)])
        self.solver = Solver(study, self.figures)
        self._draws = _completed(study.priors, fitted, seed)
        self._expected, outputs = self.solver(self._draws)
        self.known = outputs | by_element(study, self._draws)
        self._require_the_fits_posterior(fit, study, source)

        # A row's error is settled at what the fit predicts. One that followed each truth would give that truth away.
        predicted = np.nanmedian(study.likelihood.fitted(self._expected, self._draws), axis=0)
        self.study = rows.added(predicted[self.is_planned])
        likelihood = self.study.likelihood
        self._is_affected = likelihood.by_row(lambda _, x: np.full(len(x), x.any()), self.is_planned)
        is_given = self._is_affected & ~self.is_planned
        self._given = _log_likelihood(self.study, is_given, self._expected, self._draws) if is_given.any() else 0.0
        columns = np.column_stack([fitted[name].reshape(len(fitted[name]), -1) for name in _sampled(fit.study, fitted)])
        self._copies = np.unique(columns, axis=0, return_inverse=True)[1].ravel()

    def _require_the_fits_posterior(self, fit: Result, study: Study, source: Source) -> None:
        """Refuse to go on unless the real rows have the same likelihood beside the planned ones as they had."""
        some = slice(BLOCK)
        now = _log_likelihood(study, ~self.is_planned, self._expected[some], some_of(self._draws, some))
        if np.std(now - fit.data["sample_stats"]["total_log_likelihood"].to_numpy()[0, some]) < _SAME_LIKELIHOOD:
            return
        if new := [name for name in shapes(study.priors) if name not in shapes(fit.study.priors)]:
            raise InputError(
                f"{source.path}: these rows would bring in {listed(new)}, which the fit did not estimate and which its "
                "real rows depend on. Plan rows of the kinds that the fit has."
            )
        raise InputError(
            f"The draws of '{fit.summary['title']}' no longer have the likelihoods that they were fitted with, as "
            "happens when a later version changes a model. Fit it again."
        )

    def cases(self) -> Iterator[Case | str]:
        """Cases without end; or in place of one, why it is passed over."""
        for block in itertools.count():
            rng = np.random.default_rng([self._seed, 1, block])
            chosen = rng.integers(len(self._expected), size=BLOCK)
            new_data = partial(_new_data, rng, some_of(self._draws, chosen))
            with np.errstate(all="ignore"):
                made = self.study.likelihood.by_row(new_data, self._expected[chosen], self.is_planned)
            for draw, figures in zip(chosen, np.where(self.is_planned, made, np.nan), strict=True):
                if not np.isfinite(figures[self.is_planned]).all():
                    yield "the model gives no possible epidemic at the planned dates"
                else:
                    truth = {name: float(x[draw]) for name, x in self.known.items()}
                    yield why_unusable(self.study, figures) or Case(figures, truth, int(draw))

    @np.errstate(all="ignore")
    def reweighted(self, number: int, case: Case, names: Sequence[str]) -> Run | None:
        """The run of that number by reweighting the fit; or None if too few draws would carry the weight.

        The truth's own draw is left out, with its copies, since it would always fit the simulated rows well.
        """
        rng, study = np.random.default_rng([self._seed, 2, number]), with_figures(self.study, case.figures)
        log_weights = _log_likelihood(study, self._is_affected, self._expected, self._draws) - self._given
        is_used = np.isfinite(log_weights) & (self._copies != self._copies[case.draw])
        if not is_used.any():
            return None
        smooth, pareto_k = weights.smoothed(np.where(is_used, log_weights, -np.inf))
        if pareto_k > HIGHEST_PARETO_K or weights.effective_size(np.bincount(self._copies, smooth)) < _LEAST_ESS:
            return None
        found = self.known | study.likelihood.draw_integrated(rng, self._expected, self._draws)
        return Run(scores_of(names, truth_of(case, names), found, smooth, rng), REWEIGHTED)


def _sampled(study: Study, draws: Draws) -> list[str]:
    return [name for name in draws if not study.priors[shapes(study.priors)[name].elements[0]].integrated]


def _completed(priors: Priors, fitted: Draws, seed: int) -> Draws:
    """A fit's draws, with what only the planned rows need drawn from its prior: later steps of a walk, for one."""
    shape_of = shapes(priors)
    given = {name: x for name, x in fitted.items() if name in shape_of and x.shape[1:] == shape_of[name].sizes}
    count, known = len(next(iter(fitted.values()))), with_fixed_values(priors, fitted | given)
    if all(name in known and known[name].shape[1:] == shape.sizes for name, shape in shape_of.items()):
        return known

    def one_draw(key: jax.Array, given: Draws) -> Any:
        apart = {name: prior._replace(integrated=False) for name, prior in priors.items()}
        return numpyro.handlers.seed(sample_parameters, key)(apart, given)

    drawn = quick_jit(jax.vmap(one_draw))(jax.random.split(jax.random.key(seed), count), given)
    found = {name: np.array(x, float) for name, x in drawn.items()}
    for name in (fitted.keys() & found.keys()) - given.keys():
        found[name][tuple(map(slice, fitted[name].shape))] = fitted[name]
    return found


def _log_likelihood(study: Study, rows: np.ndarray, expected: ByDraw, draws: Draws) -> np.ndarray:
    """The log-likelihood of only these rows in each draw, with every term's settings as they are."""
    whole = study.likelihood
    kept = [(term, at) for term, at in zip(whole.terms, whole.positions, strict=True) if rows[at].any()]
    terms = [replace(term, rows=list(itertools.compress(term.rows, rows[at]))) for term, at in kept]
    positions = [(np.cumsum(rows) - 1)[at[rows[at]]] for _, at in kept]
    part = Likelihood(list(itertools.compress(whole.rows, rows)), terms, positions)
    return log_likelihoods(replace(study, likelihood=part), expected[:, rows], draws)


def _new_data(rng: np.random.Generator, draws: Draws, term: Term, expected: ByDraw, is_planned: np.ndarray) -> ByDraw:
    """Figures for a term's planned rows. A site that has real rows keeps the effect that those show."""
    if not is_planned.any():
        return expected
    if is_planned.all() or not isinstance(term, Normal):
        return term.new_data(rng, expected, draws)
    fitted, real = term.fitted(expected, draws), replace(term, rows=list(itertools.compress(term.rows, ~is_planned)))
    if with_site_variance := getattr(real, "with_site_variance", None):  # where that too is integrated out
        draws = with_site_variance(rng, fitted[:, ~is_planned], draws)
    centre, errors = linked(fitted, term.links), term.covariance(draws)
    unseen = errors._replace(variance=np.where(is_planned, np.inf, errors.variance))
    mean, variance = unseen.site_effects(np.where(is_planned, 0.0, term.data - centre))
    centre = centre + errors.at_observations(rng.normal(mean, np.sqrt(variance)))
    return unlinked(rng.normal(centre, np.sqrt(errors.variance)), term.links)
