"""Bayesian adaptive locally linear stochastic descent (Kerr et al. 2014), later named ASD. It needs no gradient."""

from collections.abc import Callable

import numpy as np
from jaxtyping import Float

_FIRST_STEP = 0.2  # of each variable's starting value
_MOST_STEPS, _EVALUATIONS_PER_VARIABLE = 10_000, 1000
_TOLERANCE, _PATIENCE = 1e-6, 100  # for the mean gain over so many evaluations, and for the mean step


def ballsd(
    function: Callable[[np.ndarray], float], start: Float[np.ndarray, " variable"], rng: np.random.Generator
) -> Float[np.ndarray, " variable"]:
    """Minimise `function`, which should be of order 1, over variables that are not negative and not all zero.

    A move takes one variable up or down. One that succeeds has its step and its chance doubled; one that fails, halved.
    """
    point, count = np.array(start, float), len(start)
    steps = np.tile(_FIRST_STEP * np.where(point > 0, point, point[point > 0].mean()), 2)
    smallest_step, chances, values = _TOLERANCE * point.mean(), np.ones(2 * count), [function(point)]
    for _ in range(_MOST_STEPS):
        chances /= chances.sum()
        move = rng.choice(2 * count, p=chances)
        trial, variable = point.copy(), move % count
        trial[variable] = max(trial[variable] + (steps[move] if move < count else -steps[move]), 0)
        if trial[variable] == point[variable] or not trial.any():
            chances[move] /= 2  # the paper has no bounds. Left alone, a blocked move would gather all the chance
            continue
        value = function(trial)
        factor = 2.0 if value < values[-1] else 0.5
        point = trial if value < values[-1] else point
        values.append(min(value, values[-1]))
        chances[move] *= factor
        steps[move] *= factor
        has_stalled = len(values) > _PATIENCE and values[-1 - _PATIENCE] - values[-1] < _TOLERANCE * _PATIENCE
        if has_stalled or steps.mean() < smallest_step or len(values) >= _EVALUATIONS_PER_VARIABLE * count:
            break
    return point
