"""Draws from the Normal approximation at the highest mode, with what can be said of its quality."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from imisjax import adapt
from imisjax.evaluate import Batch, Evaluator
from imisjax.mode import Climber
from imisjax.progress import Listener, Progress

_STARTS = 8


class Approximation(NamedTuple):
    position: Float[np.ndarray, "draw dimension"]
    problems: list[str]
    notes: list[str]
    figures: dict[str, Any]


def approximate(
    evaluate: Evaluator, prior: Batch, size: int, rng: np.random.Generator, listener: Listener
) -> Approximation:
    listener(Progress("Mode", f"climbing from {_STARTS} starts"))
    climber = Climber(evaluate.target, np.atleast_2d(np.cov(prior.position.T)))
    peaks = climber.peaks(prior, _STARTS)
    best = max(peaks, key=lambda peak: peak.log_density)
    precision = np.linalg.inv(best.covariance)

    def squared_distance(position: np.ndarray) -> np.ndarray:
        return ((position - best.position) @ precision * (position - best.position)).sum(axis=-1)

    draws = evaluate(rng.multivariate_normal(best.position, best.covariance, size, method="eigh"))
    quality = adapt.summary("laplace", 1, draws, draws.log_target() + squared_distance(draws.position) / 2).diagnostics
    notes = [
        f"as an importance sampler the approximation would be {quality.ess / draws.drawn:.0%} efficient, "
        f"with Pareto k̂ {quality.pareto_k:.2f}"
    ]
    if others := sum(squared_distance(peak.position) > 1 for peak in peaks):
        notes.append(f"{others} of {len(peaks)} starts ended elsewhere, so there may be other modes")
    figures = {
        "mode": {name: x[0] for name, x in evaluate.prior_terms(best.position[None]).values.items()},
        "log_evidence": best.log_evidence,
        "pareto_k": quality.pareto_k,
        "gradients": climber.evaluations,
    }
    problems = [] if best.is_maximum else ["no start reached a point that is a maximum in every direction"]
    return Approximation(draws.position, problems, notes, figures)
