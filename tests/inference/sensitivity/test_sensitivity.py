"""Reweighting, power-scaling and warm starts, on a Normal mean whose answers are known."""

import re

import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
import xarray as xr
from scipy import stats

import imisjax

pytestmark = pytest.mark.xdist_group("sensitivity")

SEEN, SE = 1.0, 0.5


def model_with(prior, width=None):
    def model():
        numpyro.sample("idle", dist.Normal())
        share = numpyro.sample("share", width or dist.Uniform(0.0, 1.0))
        numpyro.sample("seen", dist.Normal(numpyro.sample("mean", prior), SE), obs=SEEN)
        numpyro.sample("high", dist.Normal(share, 0.2), obs=1.2)

    return model


OLD = model_with(dist.Normal(0.0, 1.0))


def exact(centre, sd):
    """The posterior's mean, and the log evidence of `seen`."""
    mean = (centre / sd**2 + SEEN / SE**2) / (1 / sd**2 + 1 / SE**2)
    return mean, stats.norm.logpdf(SEEN, centre, np.hypot(sd, SE))


@pytest.fixture(scope="module")
def fitted():
    return imisjax.sample(OLD)


def test_reweighting_gives_the_new_posterior_and_the_bayes_factor(fitted):
    found = imisjax.reweight(fitted, OLD, model_with(dist.Normal(1.5, 0.5)))
    mean, log_evidence = exact(1.5, 0.5)
    assert found.problem is None and found.ess < 7000
    assert found.weights @ fitted["posterior"]["mean"][0].to_numpy() == pytest.approx(mean, abs=0.025)
    assert found.log_bayes_factor == pytest.approx(
        log_evidence - exact(0, 1)[1], abs=4 * found.log_bayes_factor_se + 0.02
    )


def test_a_narrower_uniform_prior_keeps_the_draws_inside_it(fitted):
    found = imisjax.reweight(fitted, OLD, model_with(dist.Normal(), dist.Uniform(0.9, 1.0)))
    mass = np.diff(stats.norm.cdf([0, 0.9, 1], 1.2, 0.2))
    assert found.problem is None and (found.weights[fitted["posterior"]["share"][0] < 0.9] == 0).all()
    assert found.log_bayes_factor == pytest.approx(np.log(10 * mass[1] / mass.sum()), abs=0.05)


@pytest.mark.parametrize(
    ("new", "problem"),
    [
        (model_with(dist.Normal(), dist.Uniform(0.0, 1.01)), "where the old had no mass"),
        (model_with(dist.Normal(0.0, 30.0)), "next to none"),
        (model_with(dist.Normal(2.6, 0.1)), "Pareto k̂|worth only"),
        (model_with(dist.Uniform(50.0, 60.0)), "rules out every draw"),
        (lambda: numpyro.sample("mean", dist.Normal()), "only one of the two estimates idle, share"),
    ],
)
def test_reweighting_says_when_it_would_be_wrong(fitted, new, problem):
    assert re.search(problem, imisjax.reweight(fitted, OLD, new).problem)


def test_a_warm_start_finds_a_posterior_that_has_moved(fitted):
    start = {name: x.to_numpy()[0] for name, x in fitted["posterior"].data_vars.items()}
    data = imisjax.sample(model_with(dist.Normal(4.0, 0.3)), start=start)
    mean, log_evidence = exact(4.0, 0.3)
    history = data["imis_history"].to_dataset().to_dataframe()
    assert imisjax.summary(data)["converged"] and history.query("replicate == 1")["power"].iloc[1] == 1
    assert data["posterior"]["mean"].mean() == pytest.approx(mean, abs=0.015)
    assert data.attrs["log_evidence"] == pytest.approx(log_evidence + np.log(stats.norm.cdf(-1)), abs=0.05)


def test_power_scaling_blames_the_right_prior_and_cannot_see_a_uniform_one(fitted):
    twice = 2 * fitted["posterior"]["idle"].to_numpy()[0]
    found = imisjax.power_scaling(fitted, {"outcome": twice}).to_pandas()
    assert (found.loc["share"] == 0).all()
    assert min(found.loc["idle", "idle"], found.loc["idle", "outcome"], found.loc["likelihood", "share"]) > 0.05
    assert max(found.loc["idle", "mean"], found.loc["likelihood", "idle"]) < 0.05


def test_contraction_and_pressing_match_their_closed_forms(fitted):
    found = imisjax.contraction(fitted, OLD).to_dataframe()
    np.testing.assert_allclose(found["contraction"][["idle", "mean"]], [0, 1 / (1 + SE**2)], atol=0.06)
    share = stats.truncnorm(-6, -1, 1.2, 0.2)
    assert found["upper_tail"]["share"] == pytest.approx(share.sf(0.95) / 0.05, rel=0.08)
    assert found["lower_tail"]["share"] < 0.01


@pytest.mark.parametrize(
    ("prior", "problem"),
    [
        (dist.StudentT(200.0), "prior of mean has a heavier tail"),
        (dist.Normal(0.0, 1.05), "prior of mean has a heavier tail"),
        (dist.Normal(-0.1, 1.0), "prior of mean has a heavier tail"),
        (
            dist.MixtureSameFamily(dist.Categorical(np.array([1.0, 1e-9])), dist.Normal(np.array([0.0, 40.0]), 0.9)),
            "prior of mean has a heavier tail",
        ),
        (dist.Normal(0.0, 1.0), None),
        (dist.Normal(0.3, 0.9), None),
    ],
)
def test_a_tail_that_is_heavier_only_where_no_draw_lies_is_found(fitted, prior, problem):
    found = imisjax.reweight(fitted, OLD, model_with(prior))
    assert found.ess > 5000 and found.pareto_k < 0.7  # so the draws themselves give no warning
    assert found.problem is None if problem is None else problem in found.problem


def test_a_tail_that_is_heavier_only_across_coordinates_is_found():
    def under(correlation):
        prior = dist.MultivariateNormal(np.zeros(2), np.array([[1, correlation], [correlation, 1.0]]))
        return lambda: numpyro.sample("seen", dist.Normal(numpyro.sample("x", prior), 0.3), obs=np.zeros(2))

    draws = 0.3 * np.random.default_rng(0).normal(size=(1, 4000, 2))
    data = xr.DataTree.from_dict({"posterior": xr.Dataset({"x": (("chain", "draw", "element"), draws)})})
    assert "heavier tail" in imisjax.reweight(data, under(0.0), under(0.1)).problem
