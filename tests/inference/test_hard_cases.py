"""A step in the likelihood, a poor Laplace approximation, and a target that is out of reach."""

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from scipy import stats

import imisjax
from imisjax.options import Options

DATES, SEEN_AT = np.arange(1980, 2010, 0.125), np.array([64, 88, 112, 136, 160, 192, 224])


def growth(change_year, xp=np):
    """At a rate of 1 a year, which halves in the first step after `change_year`."""
    return xp.cumsum(xp.where(change_year < DATES, 0.5, 1.0))[SEEN_AT] * 0.125


SEEN = 0.4 * growth(1996)


def stepped():
    rate = numpyro.sample("rate", dist.Uniform(0.2, 0.7))
    change_year = numpyro.sample("change_year", dist.Normal(1992.0, 5.0))
    numpyro.sample("seen", dist.Normal(rate * growth(change_year, jnp), 0.08), obs=SEEN)


@pytest.mark.parametrize("seed", [0, *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(1, 8))])
def test_a_parameter_that_acts_only_through_a_step_is_estimated(seed):
    rates, years = np.linspace(0.3, 0.5, 401), DATES + 0.0625
    expected = rates[:, None, None] * np.array([growth(year) for year in years])
    mass = stats.norm.pdf(SEEN, expected, 0.08).prod(axis=2) * stats.norm.pdf(years, 1992, 5)
    data = imisjax.sample(stepped, ess=2000, seed=seed)
    assert data["posterior"]["change_year"].mean() == pytest.approx(mass.sum(axis=0) @ years / mass.sum(), abs=0.05)
    assert data.attrs["log_evidence"] == pytest.approx(np.log(mass.sum() * 0.125 * 0.0005 / 0.5), abs=0.07)


def test_the_mode_of_a_stepped_likelihood_is_not_vouched_for():
    with pytest.warns(imisjax.ConvergenceWarning, match="no start reached a point that is a maximum"):
        imisjax.sample(stepped, sampler="map")


def test_the_draws_around_the_mode_are_weighted_to_a_skewed_posterior():
    def model():  # the posterior is Gamma(2, 2). Laplace's, of the log, has a mean of 1.28 and a 97.5% point of 4.0
        numpyro.sample("deaths", dist.Poisson(numpyro.sample("rate", dist.Gamma(1.0, 1.0))), obs=1)

    data, exact = imisjax.sample(model, sampler="map"), stats.gamma(2, scale=0.5)
    rate = data["posterior"]["rate"].to_numpy()
    assert imisjax.summary(data)["converged"] and "approximation" in data.attrs["verdict"]
    assert rate.mean() == pytest.approx(exact.mean(), abs=0.04)
    assert np.quantile(rate, 0.975) == pytest.approx(exact.ppf(0.975), rel=0.06)


def test_an_approximation_that_cannot_be_weighted_has_not_converged():
    def model():  # a thin parabola
        x, y = numpyro.sample("x", dist.Normal()), numpyro.sample("y", dist.Normal(0.0, 10.0))
        numpyro.sample("gap", dist.Normal(y - 3 * x**2, 0.02), obs=0.0)

    with pytest.warns(imisjax.ConvergenceWarning, match="too far from the posterior.*are not the posterior"):
        assert not imisjax.summary(imisjax.sample(model, sampler="map"))["converged"]


@pytest.mark.parametrize(
    ("options", "said"),
    [
        ({"ess": 1e12}, "ess is 1,000,000,000,000, but no budget"),
        ({"ess": 1e12, "max_evaluations": 1e13}, "no budget"),
        ({"ess": 6e6, "sampler": "both"}, "a budget of 5,000,000 likelihood evaluations cannot reach"),
        ({"ess": 5000, "max_evaluations": 4000}, "Lower ess, or raise max_evaluations"),
        ({"ess": 1e6, "sampler": "nuts-alone"}, "more than 960,000"),
        ({"nuts_ess": 1e9, "sampler": "both"}, "nuts_ess is 1,000,000,000"),
    ],
)
def test_a_target_that_is_out_of_reach_is_refused_before_any_work(options, said):
    with pytest.raises(ValueError, match=said):
        imisjax.sample(pytest.fail, **options)


def test_a_large_target_within_its_budget_and_a_trial_run_are_allowed():
    assert Options(ess=6_000_000, max_evaluations=50_000_000, nuts_ess=20_000).ess == 6_000_000
    assert Options(max_evaluations=2000).ess == 10_000
