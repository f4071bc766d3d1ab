"""Data sets that are made up in a study's own design, each from a known truth.

A truth is passed over only if the likelihood gives it no weight, as a fit then does too; and a data set only for what
its figures are. Neither biases the ranks, as choosing among truths that a fit allows would.
"""

import itertools
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import jax
import numpy as np

from hivjax.analyses.recovery.quantities import LOG_LIKELIHOOD, Solver, by_element
from hivjax.errors import InputError
from hivjax.likelihood.normal import Normal
from hivjax.likelihood.own import Own
from hivjax.likelihood.term import ByDraw, ByRow
from hivjax.likelihood.whole import Likelihood
from hivjax.models.counting import Simulation
from hivjax.priors.sites import Draws, some_of, with_fixed_values
from hivjax.studies.rows import identity
from hivjax.studies.study import Study
from imisjax.toolkit import Compiled

BLOCK = 72  # truths that are drawn together. It is fixed, so that a run is the same however many others there are
_LEAST_SHARE = 1e-6  # no survey reports a share this near to 0 or 1 with a Normal error
_FEWEST_TRIED, _LEAST_KEPT = 10 * BLOCK, 0.02
_IMPOSSIBLE = "the model gives no possible epidemic"
_UNOBSERVABLE = "a figure came out too near to zero, or to 100%, for its Normal error"


class Case(NamedTuple):
    """One made-up data set, and the truth behind it."""

    figures: ByRow  # NaN for a row that keeps its real figure
    truth: dict[str, float]  # by quantity
    draw: int = 0  # which of a fit's draws the truth is, if the rows are planned


def with_figures(study: Study, figures: ByRow) -> Study:
    """The study with these figures in place of its own, but for any that is NaN.

    Each row keeps the error that it had on its link's scale. One worked out from the truth would tell the fit of it.
    """
    old, rows = study.likelihood, list(study.observations)
    for term, at in zip(old.terms, old.positions, strict=True):
        is_new = ~np.isnan(figures[at])
        with np.errstate(all="ignore"):
            changed = term.with_values(np.where(is_new, figures[at], term.observed))
        for index, row in itertools.compress(zip(at, changed, strict=True), is_new):
            # A user's function may read its error from the interval, as it did when it made the figure.
            rows[index] = replace(row, lower=rows[index].lower, upper=rows[index].upper) if type(term) is Own else row
    terms = [replace(term, rows=[rows[i] for i in at]) for term, at in zip(old.terms, old.positions, strict=True)]
    return replace(study, likelihood=Likelihood(rows, terms, old.positions))


def log_likelihoods(study: Study, expected: ByDraw, draws: Draws) -> np.ndarray:
    """The log-likelihood of the study's rows in each draw, given what the model expects of them."""
    named = {name: draws[name] for term in study.likelihood.terms for _, name, _ in term.named}
    function = jax.vmap(lambda x, values: study.log_likelihood(Simulation(x), values))
    return Compiled(function, quickly=True)(0, expected, named)


def why_unusable(study: Study, figures: ByRow) -> str:
    """Why the study could not be fitted to these figures, or "" if it could. It depends on the figures alone."""
    made = with_figures(study, figures).likelihood
    for term, at in zip(made.terms, made.positions, strict=True):
        for row in itertools.compress(term.rows, ~np.isnan(figures[at])):
            lowest, highest = (_LEAST_SHARE, 1 - _LEAST_SHARE) if row.is_share else (0.0, np.inf)
            if isinstance(term, Normal) and not lowest < row.value < (np.inf if term.link == "log" else highest):
                return _UNOBSERVABLE
            if term.fault(row):
                return f"a figure for {row.source} came out that the family {term.family} cannot take"
    return ""


def positions_in(truth_study: Study, study: Study) -> np.ndarray:
    """Where each of the study's rows is among those of the study that makes its data."""
    known = {identity(row): index for index, row in enumerate(truth_study.observations)}
    if lacking := [row for row in study.observations if identity(row) not in known]:
        raise InputError(
            f"{lacking[0].place}: '{truth_study.title}' does not fit a row of this source, date and people, so it "
            "cannot simulate one. Give both studies the same rows."
        )
    return np.array([known[identity(row)] for row in study.observations])


def simulated(
    study: Study,
    truth_study: Study,
    solver: Solver,
    truths: Callable[[np.random.Generator, int], Draws],
    seed: int,
) -> Iterator[Case | str]:
    """Cases for the study without end, each from `truths` of `truth_study`; or in place of one, why it is passed over.

    `solver` is that of `truth_study`.
    """
    at = np.arange(len(study.observations)) if truth_study is study else positions_in(truth_study, study)
    for block in itertools.count():
        rng = np.random.default_rng([seed, 1, block])
        draws = with_fixed_values(truth_study.priors, truths(rng, BLOCK))
        expected, outputs = solver(draws)
        figures: ByDraw = truth_study.likelihood.new_data(rng, expected, draws)
        known = outputs | by_element(truth_study, draws)
        for index in range(BLOCK):
            if not np.isfinite([expected[index], figures[index]]).all():
                yield _IMPOSSIBLE
            elif why := why_unusable(truth_study, figures[index]) or why_unusable(study, figures[index, at]):
                yield why
            else:
                own, only = with_figures(truth_study, figures[index]), slice(index, index + 1)
                height = log_likelihoods(own, expected[only], some_of(draws, only)).item()
                truth = {name: float(x[index]) for name, x in known.items()} | {LOG_LIKELIHOOD.name: height}
                yield Case(figures[index, at], truth) if np.isfinite(height) else _IMPOSSIBLE


def first(count: int, cases: Iterator[Case | str]) -> tuple[Sequence[Case], Counter[str]]:
    """The first so many cases, and how many were passed over on the way for each reason."""
    kept, passed_over = [], Counter[str]()
    while len(kept) < count:
        if isinstance(case := next(cases), Case):
            kept.append(case)
            continue
        passed_over[case] += 1
        if (tried := len(kept) + passed_over.total()) >= _FEWEST_TRIED and len(kept) < _LEAST_KEPT * tried:
            raise InputError(
                f"Only {len(kept)} of {tried:,} truths gave data that could be fitted. For most, "
                f"{passed_over.most_common(1)[0][0]}. Narrow the priors, take the truths from a fit, or choose a "
                "likelihood that suits the simulated figures."
            )
    return kept, passed_over
