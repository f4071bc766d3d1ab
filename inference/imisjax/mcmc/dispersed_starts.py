"""Starting points for NUTS that owe nothing to IMIS's draws, so that it can find what IMIS missed."""

import numpy as np
from jaxtyping import Float

from imisjax.model.evaluate import Evaluator

_WALKERS_PER_START = 3
_PRIOR_DRAWS_PER_WALKER = 500
_TRIALS = 24  # for each walker in each round
_MOST_ROUNDS, _SETTLING_ROUNDS = 600, 200


def dispersed_starts(
    evaluate: Evaluator,
    count: int,
    high_enough: float,
    scale: Float[np.ndarray, "dimension dimension"],
    rng: np.random.Generator,
) -> Float[np.ndarray, "start dimension"]:
    """Starting points for `count` superchains.

    Each is the best of a few hundred prior draws, moved by a random walk until it sits in the posterior.
    A raw prior draw is too far down a hard posterior's flank for a short warm-up, and a greedy climb
    ends in tails too stiff for NUTS. A walker counts once its log density has been `high_enough` for a
    while; those stranded on a negligible peak are passed over.
    """
    walkers = _WALKERS_PER_START * count
    prior = evaluate(evaluate.prior_positions(rng, walkers * _PRIOR_DRAWS_PER_WALKER))
    groups = np.resize(np.arange(len(prior.position)), (walkers, max(len(prior.position) // walkers, 1)))
    best = groups[np.arange(walkers), prior.log_likelihood[groups].argmax(axis=1)]
    points, heights = prior.position[best], prior.log_target()[best]

    rounds_high = np.zeros(walkers)
    for _ in range(_MOST_ROUNDS):
        points, heights = _step(evaluate, points, heights, scale, rng)
        rounds_high += heights >= high_enough
        if (rounds_high >= _SETTLING_ROUNDS).sum() >= 2 * count or evaluate.is_late:
            break
    settled = np.flatnonzero(rounds_high >= min(_SETTLING_ROUNDS, rounds_high.max()))
    return points[np.resize(settled, count)]


def _step(
    evaluate: Evaluator, points: np.ndarray, heights: np.ndarray, scale: np.ndarray, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """A Markov step with many trials (Tjelmeland 2004), of shape `scale` and of a random size.

    The trials surround a centre that is itself a step from the walker. That makes walker and trials
    exchangeable, so choosing among them in proportion to their density leaves the posterior unchanged.
    """
    walkers, dimension = points.shape
    sizes = 10 ** rng.uniform(-0.5, 0.5, (walkers, 1, 1)) / np.sqrt(dimension)
    steps = sizes * rng.standard_normal((walkers, 1 + _TRIALS, dimension)) @ scale.T
    choices = points[:, None] + steps - steps[:, :1]
    trial_heights = evaluate.log_posterior(choices[:, 1:].reshape(-1, dimension)).reshape(walkers, _TRIALS)
    heights = np.column_stack([heights, trial_heights])
    chosen = np.arange(walkers), (heights + rng.gumbel(size=heights.shape)).argmax(axis=1)
    return choices[chosen], heights[chosen]
