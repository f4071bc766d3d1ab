"""What the check by NUTS needs of IMIS, made again from the draws of a run that has finished."""

import numpy as np
from jaxtyping import Float

from imisjax.importance import adaptation, opening
from imisjax.importance.proposal import Pooled
from imisjax.importance.search import SOFTEST, Search, draw
from imisjax.importance.weighted_sample import Sample
from imisjax.importance.weights import diagnose
from imisjax.model.evaluate import Evaluator
from imisjax.runtime.progress import Listener, Progress

_PRIOR_DRAWS = 4000
_STEPS = 8  # of fitting a proposal, after the first that the draws themselves give


def sample_of(
    evaluate: Evaluator,
    position: Float[np.ndarray, "draw dimension"],
    log_evidence: float,
    rng: np.random.Generator,
    listener: Listener,
) -> Sample:
    """A sample whose draws are the distinct ones of `position`, each weighted by its number of copies.

    Its proposal only shapes the chains' space and offers them jumps. It has no part in the draws that are checked.
    """
    distinct, copies = np.unique(position, axis=0, return_counts=True)
    is_live = np.isfinite(evaluate.log_posterior(distinct))
    draws, log_weights = evaluate(distinct[is_live]), np.log(copies[is_live])
    listener(Progress("NUTS", "learning the shape of the draws"))
    prior = opening.with_prior_batch(Search(), draw(None, evaluate, rng, _PRIOR_DRAWS))
    search = (
        adaptation.warm_step(prior, evaluate, rng, position) if opening.is_ready(prior, position.shape[1]) else None
    )
    for _ in range(_STEPS if search and not evaluate.is_large else 0):
        assert search is not None
        search = adaptation.step(search, evaluate, rng)
    proposal = Pooled((search.proposal,) * 2, np.full(2, 0.5)) if search and search.proposal else None
    diagnostics = diagnose(log_weights)._replace(log_evidence=log_evidence)
    softness = search.softness if search else SOFTEST
    return Sample(draws, log_weights, diagnostics, {}, proposal, (), (), (), 0.0, softness, in_parts=True)
