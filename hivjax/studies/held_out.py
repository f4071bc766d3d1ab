"""What a fit predicts of the rows that it did not see."""

from dataclasses import replace
from typing import Protocol, runtime_checkable

import numpy as np

from hivjax.likelihood.links import linked, unlinked
from hivjax.likelihood.normal import Normal
from hivjax.likelihood.term import ByDraw, Term
from hivjax.likelihood.whole import Likelihood
from hivjax.priors.sites import Draws


@runtime_checkable
class IntegratesSiteVariance(Protocol):
    """A term whose sites' variance τ² is integrated out, so that a fit has no draws of it."""

    def with_site_variance(self, rng: np.random.Generator, fitted: ByDraw, draws: Draws) -> Draws: ...


def predicted(
    rng: np.random.Generator, likelihood: Likelihood, compared: Likelihood, fitted: ByDraw, unseen: ByDraw, draws: Draws
) -> ByDraw:
    """New data for each row of `compared`. `fitted` and `unseen` are what the two likelihoods expect, with any bias.

    A site's effect is learnt from the rows that were fitted, and never from those that are predicted.
    """
    effects: dict[tuple[str, str], np.ndarray] = {}
    for term, at in zip(likelihood.terms, likelihood.positions, strict=True):
        sites = [row.site for row in compared.rows if row.site and row.source in term.source]
        if sites and isinstance(term, Normal):
            by_site = _site_effects(rng, term, fitted[:, at], draws, sites)
            effects |= {(source, site): x for source in term.source for site, x in by_site.items()}
    if effects:
        none, links = np.zeros(len(unseen)), list(compared.by_row(lambda term: term.links))
        shifts = np.column_stack([effects.get((row.source, row.site), none) for row in compared.rows])
        unseen = unlinked(linked(unseen, links) + shifts, links)
    return replace(compared, terms=list(map(without_sites, compared.terms))).predicted(rng, unseen, draws)


def _site_effects(
    rng: np.random.Generator, term: Normal, fitted: ByDraw, draws: Draws, sites: list[str]
) -> dict[str, np.ndarray]:
    """Each site's effect, with one value for each draw. A site that has no fitted row may be any site."""
    errors = term.covariance(with_site_variance(rng, term, fitted, draws))
    if errors.sites is None:
        return {}
    mean, variance = errors.site_effects(term.data - linked(fitted, term.links))
    learnt = np.asarray(errors.at_observations(rng.normal(mean, np.sqrt(variance))))
    column = {row.site: index for index, row in enumerate(term.rows)}
    spread = np.sqrt(np.ravel(errors.site_variance))
    return {
        site: learnt[:, column[site]] if site in column else rng.normal(0.0, spread, len(fitted))
        for site in dict.fromkeys(sites)
    }


def with_site_variance(rng: np.random.Generator, term: Term, fitted: ByDraw, draws: Draws) -> Draws:
    """The draws, with all that the term's `covariance` needs. A τ² that was integrated out is drawn, given its rows."""
    return term.with_site_variance(rng, fitted, draws) if isinstance(term, IntegratesSiteVariance) else draws


def without_sites(term: Term) -> Term:
    """The term as if none of its rows were of a site, so that none has an effect or says anything of one."""
    return replace(term, rows=[replace(row, site="") for row in term.rows]) if isinstance(term, Normal) else term
