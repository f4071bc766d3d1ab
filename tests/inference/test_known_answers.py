import numpy as np
import problems
import pytest
from problems import assert_right

import imisjax

PROBLEMS = [
    *(problems.easy, problems.gaussian_30, problems.ridge, problems.curved_ridge, problems.banana),
    *(problems.modes_80_20, problems.bimodal, problems.cauchy_prior, problems.against_a_bound),
    *(problems.eight_schools, problems.simplex, problems.narrow_mode, problems.vague_priors, problems.random_walk),
    *(problems.only_a_sum, problems.tiny_error, problems.mostly_nan, problems.mostly_zero),
    *(problems.walk_80, problems.hierarchy_100),
]


@pytest.mark.parametrize("seed", [0, *(pytest.param(seed, marks=pytest.mark.slow) for seed in (1, 2))])
@pytest.mark.parametrize("problem", PROBLEMS)
def test_moments_and_evidence_are_right(problem, seed):
    known = problem()
    data = imisjax.sample(known.model, seed=seed)
    summary = imisjax.summary(data)
    assert summary["converged"], summary["verdict"]
    assert summary["imis"]["ess"] >= 10_000
    assert_right(data, known)
    if problem is problems.easy:  # effort follows difficulty
        assert summary["imis"]["evaluations"] < 50_000 and "flow" not in data["imis_history"]["stage"]
    if problem is problems.mostly_nan:
        assert summary["imis"]["failed_evaluations"] > 0 and "NaN" in summary["warnings"][0]


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(("narrowing", "shift"), [(1.0, 0.7), (0.4, 1.5), (0.7, 2.5)])
def test_a_lobe_that_nobody_knows_of_is_found(narrowing, shift, seed):
    known = problems.sheet_with_a_lobe(narrowing, shift)
    data = imisjax.sample(known.model, seed=seed)
    share = float((data["posterior"]["x"][0, :, 0] < problems.LOBE_BELOW).mean())
    print(f"lobe {share:.2%}, log evidence error {data.attrs['log_evidence'] - known.log_evidence:+.3f}")
    assert imisjax.summary(data)["converged"], data.attrs["verdict"]
    assert share == pytest.approx(problems.LOBE_SHARE, abs=0.006)  # three errors of a share in 5,000 draws
    assert_right(data, known)


@pytest.mark.slow
def test_where_importance_sampling_cannot_succeed_the_cure_is_named():
    with pytest.warns(imisjax.ConvergenceWarning, match='try sampler="nuts-alone"'):
        imisjax.sample(problems.skewed(300).model)


@pytest.mark.parametrize("count", [10, pytest.param(300, marks=pytest.mark.slow)])
def test_nuts_alone_is_right(count):
    known = problems.skewed(count)
    data = imisjax.sample(known.model, sampler="nuts-alone")
    summary, (mean, sd), draws = imisjax.summary(data), known.moments["rate"], data["posterior"]["rate"].to_numpy()[0]
    assert summary["converged"] and summary["log_evidence"] is None and "imis_history" not in data
    # In errors of the least ESS that it promises.
    np.testing.assert_allclose((draws.mean(axis=0) - mean) / sd, 0, atol=4 / np.sqrt(1000))
    assert np.mean(draws.std(axis=0) / sd) == pytest.approx(1, abs=0.1 / np.sqrt(count))


@pytest.mark.parametrize(("problem", "optimisations"), [(problems.easy, 0), (problems.bimodal, 4)])
def test_classic_imis_is_right_where_the_posterior_is_easy(problem, optimisations):
    known = problem()
    classic = imisjax.Classic(20_000, 2000, resample_size=10_000, optimisations=optimisations)
    data = imisjax.sample(known.model, classic=classic)
    assert data["imis_history"]["expected_unique"][-1] > 1900  # of 3,000: Raftery and Bao's rule, at least
    assert_right(data, known)


def test_laplace_is_exact_for_a_gaussian_and_is_labelled():
    known = problems.easy()
    data = imisjax.sample(known.model, sampler="map")
    summary = imisjax.summary(data)
    assert "approximation" in summary["verdict"] and summary["log_evidence"] is None
    assert summary["map"]["mode"]["x"] == pytest.approx(known.moments["x"][0], abs=1e-4)
    assert summary["map"]["log_evidence"] == pytest.approx(known.log_evidence, abs=1e-4)
    assert data["posterior"]["x"].std(("chain", "draw")).to_numpy() == pytest.approx(known.moments["x"][1], rel=0.05)


def test_laplace_takes_the_higher_mode_and_mentions_the_other():
    summary = imisjax.summary(imisjax.sample(problems.modes_80_20().model, sampler="map"))
    assert summary["map"]["mode"]["x"] == pytest.approx([5, 5], abs=0.05)
    assert "other modes" in summary["warnings"][-1]
