"""NUTS and the cross-check: they agree with a right answer, and can fail on a wrong one."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import problems
import pytest
from scipy import stats

import imisjax
from imisjax.importance import flow, imis, proposal
from imisjax.mcmc import mixing, nuts
from imisjax.mcmc.comparison import cross_check
from imisjax.model.evaluate import Evaluator


def keep_only(monkeypatch, wanted):
    """Make IMIS miss part of the posterior, with no sign of it."""
    finish = imis.Run.finish

    def partial(run):
        sample = finish(run)
        keep = wanted(run.evaluate.prior_terms(sample.draws.position).values)
        return sample._replace(log_weights=np.where(keep, sample.log_weights, -np.inf))

    monkeypatch.setattr(imis.Run, "finish", partial)


def test_the_samplers_agree_through_coordinates_with_a_wall():
    """x = exp(u) is sampled in u, so its bound at 1 is a wall, and the likelihood presses on it."""

    def model():
        x, y = numpyro.sample("x", dist.Uniform(0.0, 1.0)), numpyro.sample("y", dist.Normal())
        numpyro.sample("seen", dist.Normal(jnp.stack([x, y]), 0.1), obs=np.array([1.1, 0.0]))

    coordinates = imisjax.Coordinates(
        ("x",), lambda v: jnp.log(v["x"])[None], lambda u, _: ({"x": jnp.exp(u[0])}, u[0])
    )
    early = []
    data = imisjax.sample(model, coordinates=coordinates, sampler="both", before_nuts=early.append)
    law, summary = stats.truncnorm(-11, -1, 1.1, 0.1), imisjax.summary(data)
    log_evidence = stats.norm.logcdf(-1) + stats.norm.logpdf(0, 0, np.sqrt(1.01))
    problems.assert_right(data, problems.Known(model, log_evidence, {"x": (law.mean(), law.std())}))
    assert summary["converged"] and summary["cross_check"]["agree"]
    assert summary["nuts"]["min_ess"] >= 400 and 0.6 < summary["nuts"]["share_within_bounds"] < 0.99
    assert "nuts" not in early[0] and early[0]["posterior"].identical(data["posterior"])


def test_nutss_own_draws_are_right():
    known = problems.simplex()
    data = imisjax.sample(known.model, sampler="nuts", nuts_ess=2000)
    mean, sd = known.moments["shares"]
    assert imisjax.summary(data)["converged"] and "The draws are NUTS's" in data.attrs["verdict"]
    np.testing.assert_allclose((data["posterior"]["shares"].mean(("chain", "draw")) - mean) / sd, 0, atol=0.1)


def test_constant_elements_do_not_upset_the_check():
    data = imisjax.sample(lambda: numpyro.sample("correlation", dist.LKJ(3, 2.0)), sampler="both", ess=2000)
    assert imisjax.summary(data)["converged"], data.attrs["verdict"]
    assert data.attrs["log_evidence"] == pytest.approx(0, abs=0.05)


def test_a_missed_lobe_is_a_disagreement(monkeypatch):
    keep_only(monkeypatch, lambda values: values["x"][:, 0] > 0)
    with pytest.warns(imisjax.ConvergenceWarning, match=r"the samplers disagree: the \S+ of x\[0\]"):
        imisjax.sample(problems.modes(0.5, 1.0, 0.7, 1).model, sampler="both")


def test_chains_that_settle_where_imis_is_thin_mend_it(monkeypatch):
    """IMIS is kept from a fifth of the mass until NUTS begins, and the neck to it is wide enough for chains."""
    known, log_target, finish = problems.modes(0.8, 1.0, 0.5, 1), Evaluator.terms, imis.Run.finish

    def blinded(evaluate, position, *how):
        log_prior, overshoot, log_likelihood, count = log_target(evaluate, position, *how)
        return log_prior, overshoot, log_likelihood - 1e4 * np.minimum(position[:, 0] - 0.19, 0) ** 2, count

    def blind_run(run):
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(Evaluator, "terms", blinded)
            return finish(run)

    monkeypatch.setattr(imis.Run, "finish", blind_run)
    early = []
    with warnings.catch_warnings(action="ignore", category=imisjax.ConvergenceWarning):
        data = imisjax.sample(known.model, sampler="both", before_nuts=early.append)
    assert (early[0]["posterior"]["x"] < 0).mean() < 0.01
    assert "a chain of NUTS showed mass that the proposal lacked" in " ".join(imisjax.summary(data)["warnings"])
    assert (data["posterior"]["x"] < 0).mean() > 0.1


def test_a_check_that_cannot_converge_says_so_within_its_budget():
    def cliff():
        x, _ = numpyro.sample("x", dist.Normal()), numpyro.sample("y", dist.Normal())
        numpyro.factor("cliff", jnp.where(x > 0.5, -np.inf, 0.0))

    with pytest.warns(imisjax.ConvergenceWarning, match="could not tell.*diverged.*Look for a kink"):
        summary = imisjax.summary(imisjax.sample(cliff, sampler="both"))
    assert summary["imis"]["converged"] and summary["cross_check"]["outcome"] == "could not tell"
    assert sum("were discarded" in note for note in summary["warnings"]) == 2
    assert summary["nuts"]["gradients"] < 1.1 * 15 * 400 * summary["nuts"]["chains"]


def test_divergences_that_cluster_are_placed():
    rng = np.random.default_rng(0)
    values = {"x": rng.normal(size=(96, 20)), "y": rng.normal(size=(96, 20))}

    def notes(diverging):
        return mixing.divergence_notes(nuts.Chains(None, None, 0.1, None, stats={"diverging": diverging}), values)

    (note,) = notes(values["y"] < -2.4)
    assert "lie where y is below -2." in note and "x is" not in note
    assert not notes(rng.random((96, 20)) < 0.01)


def test_a_heavy_tail_is_no_false_alarm():
    data = imisjax.sample(lambda: numpyro.sample("x", dist.LogNormal(0.0, 4.0)), sampler="both")
    assert imisjax.summary(data)["cross_check"]["outcome"] == "agree"


def test_only_dispersed_starts_find_a_mode_that_is_cut_off(monkeypatch):
    keep_only(monkeypatch, lambda values: values["x"][:, 0] > 0)
    for budget in ("_STEPS_WITH_A_FLOW", "_STEPS_WITHOUT"):  # chains that cannot mix spend all of it
        monkeypatch.setattr(imisjax.mcmc.checker, budget, 2)
    model = problems.modes(0.5, 5.0, 0.3, 1).model
    assert imisjax.summary(imisjax.sample(model, sampler="both"))["converged"]  # the limit that the docs state
    with pytest.warns(imisjax.ConvergenceWarning, match="have not mixed"):
        data = imisjax.sample(model, sampler="both", nuts_start="dispersed", nuts_ess=100)
    assert 0.1 < (data["nuts"]["x"] < -4).mean() < 0.9  # the chains are in both modes


def test_chains_that_barely_move_have_not_mixed_though_they_start_from_the_posterior():
    rng = np.random.default_rng(0)
    draws = rng.normal(size=nuts.SUPERCHAINS)[nuts.superchain_of(48), None] + 0.01 * rng.normal(size=(48, 200))
    chains = nuts.Chains(None, None, 0.1, np.ones(48), stats={"diverging": np.zeros(draws.shape, bool)})
    for values in (draws, np.repeat(draws[:, :1], 200, axis=1)):
        assert "have not mixed" in " ".join(mixing.diagnose(chains, {"x": values}, 400).problems)


def test_the_cross_checks_errors_are_calibrated():
    """Autocorrelated chains with draws dropped, against a weighted sample: a mean's z should be standard Normal."""
    rng, count = np.random.default_rng(0), 150
    chains = rng.normal(size=(32, 150, count))
    for draw in range(1, 150):
        chains[:, draw] = 0.7 * chains[:, draw - 1] + np.sqrt(1 - 0.49) * chains[:, draw]
    z = []
    for index in range(count):
        proposed = rng.normal(0, 1.5, 5000)
        weights = stats.norm.pdf(proposed) / stats.norm.pdf(proposed, 0, 1.5) * (proposed < 1)
        check = cross_check({"x": proposed}, weights / weights.sum(), {"x": chains[..., index]}, chains[..., index] < 1)
        z.append([comparison.z for comparison in check.comparisons])
    assert np.std(z, axis=0)[0] == pytest.approx(1, abs=0.2)
    assert np.std(z, axis=0)[1:].min() > 0.6 and np.std(z, axis=0).max() < 1.2  # in a tail the larger error is taken
    np.testing.assert_allclose(np.mean(z, axis=0), 0, atol=0.35)


def test_the_flow_inverts_and_its_jacobian_matches_its_density():
    rng = np.random.default_rng(0)
    start = flow.initial(rng, np.array([1.0, 0, -1]), np.tril(rng.uniform(0.5, 1, (3, 3))))
    layers = jax.tree.map(lambda x: x + 0.1 * rng.normal(size=x.shape), start.layers)
    geometry, base = nuts.Geometry.through(start._replace(layers=layers)), rng.normal(size=(20, 3))
    points, log_jacobian = jax.device_get(jax.jit(geometry.positions)(base))
    np.testing.assert_allclose(geometry.points(points), base, atol=1e-9)
    exact = np.linalg.slogdet(jax.jit(jax.vmap(jax.jacfwd(lambda z: geometry.positions(z[None])[0][0])))(base))[1]
    assert np.ptp(exact) > 0.1 and np.abs(exact - log_jacobian).max() < 1e-9
    copies = [stats.multivariate_t.pdf(base, shape=w**2 * np.eye(3), df=flow.freedom(3)) for w in (1, 1.5)]
    found = jax.jit(proposal.flow_log_density)(points, geometry.learned)
    np.testing.assert_allclose(found, np.log(np.array([0.8, 0.2]) @ copies) - exact, atol=1e-9)
