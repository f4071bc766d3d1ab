"""Starting points for NUTS that owe nothing to IMIS's draws, so that it can find what IMIS missed."""

import numpy as np
from jaxtyping import Float

from imisjax.evaluate import Evaluator

_CANDIDATES_PER_START = 3
_TRIALS = 48  # for each candidate in each round
_MOST_ROUNDS = 250


def dispersed_starts(
    evaluate: Evaluator,
    count: int,
    high_enough: float,
    scale: Float[np.ndarray, "dimension dimension"],
    rng: np.random.Generator,
) -> Float[np.ndarray, "start dimension"]:
    """Draws from the prior, each moved uphill by random steps until its log density is `high_enough`.

    A raw prior draw is too far down a hard posterior's flank for a short warm-up. Steps have the shape
    `scale` and many sizes. Candidates that are stranded on a negligible peak are passed over.
    """
    prior = evaluate(evaluate.prior_positions(rng, 20_000))
    points = np.resize(prior.position, (_CANDIDATES_PER_START * count, len(scale)))
    heights = np.resize(prior.log_target(), len(points))
    for _ in range(_MOST_ROUNDS):
        low = np.flatnonzero(heights < high_enough)
        if not len(low):
            break
        sizes = 10 ** rng.uniform(-1.5, 0.5, (len(low), _TRIALS, 1))
        trials = points[low, None] + sizes * rng.standard_normal((len(low), _TRIALS, len(scale))) @ scale.T
        trial_heights = evaluate.log_posterior(trials.reshape(-1, len(scale))).reshape(len(low), _TRIALS)
        for row, candidate in enumerate(low):
            best = trial_heights[row].argmax()
            if trial_heights[row, best] > heights[candidate]:
                points[candidate], heights[candidate] = trials[row, best], trial_heights[row, best]
    return points[np.argsort(-np.minimum(heights, high_enough), kind="stable")[:count]]
