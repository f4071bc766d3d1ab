"""Draws from the Laplace approximation at each mode, weighted towards the posterior and judged by their weights.

The approximation is of the density of the unbounded coordinates, so it respects every bound. It knows nothing of
skew or of a curved ridge. The weights correct a little of either, and fail their checks when there is more.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from imisjax.importance import verdict, weights
from imisjax.importance.peaks import Climber, Peak, apart, as_mixture, distinct
from imisjax.importance.prior_tails import Tails
from imisjax.importance.proposal import Proposal
from imisjax.importance.search import summary
from imisjax.model.evaluate import Batch, Evaluator
from imisjax.runtime.progress import Listener, Progress

_STARTS, _MOST_STEPS = 8, 400
_SOFTNESS = 0.002  # nearly the prior's own wall, but one that a gradient can feel
_DRAWS, _LEAST_ESS = 20_000, 1000
_LEAST_SHARE = 1e-4  # of the largest peak's mass, for another to be drawn from
_CLIPPED = 200  # the largest weights, which are made equal when they cannot be trusted

ADVICE = "These draws are only a first look, and are not the posterior. Fit again with another sampler, such as imis."


class Approximation(NamedTuple):
    position: Float[np.ndarray, "draw dimension"]
    problems: list[str]
    notes: list[str]
    figures: dict[str, Any]


def highest_peaks(evaluate: Evaluator, prior: Batch, count: int) -> tuple[list[Peak], int]:
    """The peaks reached from `count` good prior draws that lie apart; and the evaluations that this took."""
    spread = Tails.of(prior.position).spread
    climber = Climber(evaluate, spread, _SOFTNESS)
    return climber.peaks(apart(prior, spread, count), _MOST_STEPS, level=1e-9), climber.evaluations


def approximate(
    evaluate: Evaluator, prior: Batch, size: int, rng: np.random.Generator, listener: Listener
) -> Approximation:
    listener(Progress("Mode", f"climbing from {_STARTS} starts"))
    peaks, evaluations = highest_peaks(evaluate, prior, _STARTS)
    best = max(peaks, key=lambda peak: peak.log_density)
    kept = distinct(peaks, _LEAST_SHARE)
    listener(Progress("Mode", f"weighting {_DRAWS:,} draws"))
    proposal = Proposal(as_mixture(kept))
    draws = evaluate.in_time(rng.permutation(proposal.sample(rng, _DRAWS)))
    log_weights = draws.log_target() - proposal.log_density(draws.position)
    quality = summary("laplace", 1, draws, log_weights).diagnostics

    problems = [] if best.is_maximum else ["no start reached a point that is a maximum in every direction"]
    if faults := verdict.weight_problems(quality, _LEAST_ESS):
        problems.append(f"the Laplace approximation is too far from the posterior to be weighted to it: {faults[0]}")
    notes = verdict.failure_warnings(draws.failures, draws.evaluations)
    if others := sum(best.squared_distance(peak.position) > 1 for peak in peaks):
        notes.append(f"{others} of {len(peaks)} starts ended elsewhere, so there may be other modes")
    figures = {
        "mode": {name: x[0] for name, x in evaluate.prior_terms(best.position[None]).values.items()},
        "log_evidence": best.log_mass,
        "ess": quality.ess,
        "pareto_k": quality.pareto_k,
        "gradients": evaluations,
    }
    position = draws.position
    if quality.ess:
        shares = weights.smoothed(weights.clipped(log_weights, _CLIPPED) if faults else log_weights)[0]
        position = position[weights.resample_in_runs(rng, shares, size)]
    return Approximation(position if quality.ess else position[:0], problems, notes, figures)
