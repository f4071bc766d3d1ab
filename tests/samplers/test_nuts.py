"""NUTS and the cross-check: they agree with a right answer, and can fail on a wrong one."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import problems
import pytest
from scipy import stats

import imisjax
from imisjax import check, flow, imis, nuts
from imisjax.crosscheck import cross_check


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


def test_nuts_alone_is_right():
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


@pytest.mark.filterwarnings("ignore::imisjax.ConvergenceWarning")
@pytest.mark.parametrize("is_real", [False, True])
def test_longer_chains_settle_a_narrow_disagreement(monkeypatch, is_real):
    found = []

    def with_a_gap(draws, weights, chains, inside):
        """IMIS's mean is put 5.5 errors from that of the first chains: for good, or only that once."""
        if not found:
            first = cross_check(draws, weights, chains, inside).comparisons[0]
            found.append((first.nuts - first.imis) * (1 - 5.5 / first.z))
        shift = found[0] if is_real or len(found) == 1 else 0
        found.append(cross_check({"x": draws["x"] + shift}, weights, chains, inside))
        return found[-1]

    monkeypatch.setattr(check, "cross_check", with_a_gap)
    data = imisjax.sample(lambda: numpyro.sample("x", dist.Normal()), sampler="both")
    assert not found[1].agree and data["nuts"].sizes["draw"] >= 200
    assert imisjax.summary(data)["converged"] != is_real


def test_only_dispersed_starts_find_a_mode_that_is_cut_off(monkeypatch):
    keep_only(monkeypatch, lambda values: values["x"][:, 0] > 0)
    model = problems.modes(0.5, 5.0, 0.3, 1).model
    assert imisjax.summary(imisjax.sample(model, sampler="both"))["converged"]  # the limit that the docs state
    with pytest.warns(imisjax.ConvergenceWarning, match="have not mixed"):
        imisjax.sample(model, sampler="both", nuts_start="dispersed", nuts_ess=100)


def test_chains_that_barely_move_have_not_mixed_though_they_start_from_the_posterior():
    rng = np.random.default_rng(0)
    draws = rng.normal(size=nuts.SUPERCHAINS)[nuts.SUPERCHAIN_OF, None] + 0.01 * rng.normal(size=(nuts.CHAINS, 200))
    chains = nuts.Chains(None, 0.1, stats={"diverging": np.zeros(draws.shape, bool)})
    for values in (draws, np.repeat(draws[:, :1], 200, axis=1)):
        assert "have not mixed" in " ".join(nuts.diagnose(chains, {"x": values}, 400).problems)


def test_the_cross_checks_errors_are_calibrated():
    """Autocorrelated chains with draws dropped, against a weighted sample: z should be standard Normal."""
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
    np.testing.assert_allclose(np.std(z, axis=0), 1, atol=0.2)
    np.testing.assert_allclose(np.mean(z, axis=0), 0, atol=0.35)


def test_the_flow_inverts_and_its_jacobian_matches_its_density():
    rng = np.random.default_rng(0)
    start = flow.initial(rng, np.array([2, 0, 1]), np.array([1.0, 0, -1]), np.tril(rng.uniform(0.5, 1, (3, 3))))
    bent = start._replace(weights=jax.tree.map(lambda x: x + 0.1 * rng.normal(size=x.shape), start.weights))
    geometry, base = nuts.geometry_of(bent, None, None), rng.normal(size=(20, 3))
    points, log_jacobian = jax.jit(jax.vmap(geometry.position))(base)
    np.testing.assert_allclose(geometry.points(points), base, atol=1e-9)
    exact = np.linalg.slogdet(jax.jit(jax.vmap(jax.jacfwd(lambda z: geometry.position(z)[0])))(base))[1]
    assert np.ptp(exact) > 0.1 and np.ptp(exact - log_jacobian) < 1e-9
    widths, shares = np.array([1.0, 2.0]), np.array([0.7, 0.3])
    copies = [stats.multivariate_t.pdf(base, shape=w**2 * np.eye(3), df=flow.DEGREES_OF_FREEDOM) for w in widths]
    found = flow.log_density(geometry.learned, points, widths, shares)
    np.testing.assert_allclose(found, np.log(shares @ copies) - exact, atol=1e-9)
