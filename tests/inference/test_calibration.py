"""Simulation-based calibration (Talts et al. 2018) on an SIR epidemic solved by diffrax."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro.infer import Predictive
from scipy import stats

import imisjax

FITS = 60


def sir(seen=None):
    transmission = numpyro.sample("transmission", dist.LogNormal(0.0, 0.3))
    recovery = numpyro.sample("recovery", dist.Uniform(0.1, 0.5))
    seed = numpyro.sample("seed", dist.Beta(2.0, 200.0))

    def change(t, y, args):
        return jnp.array([-transmission * y[0] * y[1], (transmission * y[0] - recovery) * y[1]])

    term, saveat = diffrax.ODETerm(change), diffrax.SaveAt(steps=6)
    solution = diffrax.diffeqsolve(
        term,
        diffrax.Heun(),
        0,
        18,
        0.5,
        jnp.array([1 - seed, seed]),
        saveat=saveat,
        max_steps=36,
        throw=False,
    )
    numpyro.sample("seen", dist.Normal(jnp.log(solution.ys[:, 1]), 0.15), obs=seen)


@pytest.mark.slow
def test_true_values_are_uniform_within_their_posteriors():
    truths = Predictive(sir, num_samples=FITS)(jax.random.key(0))
    names = ("transmission", "recovery", "seed")
    ranks, contraction = [], []
    for index in range(FITS):
        data = imisjax.sample(sir, (np.asarray(truths["seen"][index]),), seed=index, ess=1000)
        assert imisjax.summary(data)["converged"]
        ranks.append([float((data["posterior"][name] < float(truths[name][index])).mean()) for name in names])
        contraction.append(float(data["posterior"]["recovery"].std() / data["prior"]["recovery"].std()))
    assert np.mean(contraction) < 0.3  # a sampler that returned the prior would have uniform ranks too
    for column in np.transpose(ranks):
        assert stats.kstest(column, "uniform").pvalue > 0.003
        assert stats.kstest(np.abs(2 * column - 1), "uniform").pvalue > 0.003  # too narrow, or too wide
