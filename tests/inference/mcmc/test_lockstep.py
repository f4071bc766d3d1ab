"""NUTS driven from NumPy leaves a known density as it is."""

import numpy as np
import pytest
from scipy import stats

from imisjax.mcmc import lockstep
from imisjax.mcmc.nuts import Walkers


def potential(x):
    """Of the log of a Gamma(2), and a Normal with sd 3."""
    return np.exp(x[:, 0]) - 2 * x[:, 0] + x[:, 1] ** 2 / 18, np.stack([np.exp(x[:, 0]) - 2, x[:, 1] / 9], axis=1)


@pytest.mark.parametrize("step", [0.3, 0.9])  # the longer is often rejected
def test_chains_from_one_point_reach_the_density(step):
    rng, points = np.random.default_rng(0), np.ones((4000, 2))
    walkers = Walkers(points, *potential(points))
    for _ in range(25):
        walkers, found = lockstep.transition(potential, walkers, np.full(4000, step), 6, rng)
    assert stats.kstest(walkers.point[:, 0], stats.loggamma(2).cdf).pvalue > 0.001
    assert stats.kstest(walkers.point[:, 1], stats.norm(0, 3).cdf).pvalue > 0.001
    assert 3 < found["n_steps"].mean() < 40  # trees end by turning back, before their limit of 63


def test_a_step_into_nothing_diverges_and_stays():
    points = np.zeros((10, 1))
    start = Walkers(points, np.zeros(10), points)
    walkers, found = lockstep.transition(
        lambda x: (np.nan * x[:, 0], x), start, np.ones(10), 3, np.random.default_rng(0)
    )
    assert found["diverging"].all() and not walkers.point.any()
