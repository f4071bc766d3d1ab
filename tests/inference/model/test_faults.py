"""Ways in which a wrong result could pass for a converged one."""

import arviz as az
import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro import handlers
from numpyro.infer.reparam import LocScaleReparam
from scipy import stats

import imisjax

COUNTS = np.array([3, 5, 4, 2, 6, 4, 3, 5])


def bump(x, centre, sd):
    """Its integral against a standard Normal prior is 1."""
    return (dist.Normal(centre, sd).log_prob(x) - dist.Normal(0.0, np.hypot(1, sd)).log_prob(centre)).sum()


def two_bumps(centre):
    x = numpyro.sample("x", dist.Normal().expand([2]))
    numpyro.factor("data", jnp.logaddexp(bump(x, np.zeros(2), 0.5), bump(x, centre, 1e-5)))


@pytest.mark.parametrize("raw_weight", [0.02, 0.5])
def test_one_heavy_draw_leads_to_the_mode_that_it_came_from(raw_weight):
    """Half the mass is in a speck. It is put beside a final draw of a first fit, so that the second fit hits it."""
    first = imisjax.sample(two_bumps, (np.array([3.1, -2.9]),))
    draws = first["posterior"]["x"].to_numpy()[0]
    hit = draws[np.linalg.norm(draws - 0.4, axis=1).argmin()]
    fall = bump(hit, hit, 1e-5) - bump(hit, 0 * hit, 0.5) - np.log(raw_weight * imisjax.summary(first)["imis"]["draws"])
    centre = hit + np.array([1e-5 * np.sqrt(2 * fall), 0])
    data = imisjax.sample(two_bumps, (centre,))
    assert (np.linalg.norm(data["posterior"]["x"][0] - centre, axis=1) < 1e-4).mean() == pytest.approx(0.5, abs=0.03)
    assert data.attrs["log_evidence"] == pytest.approx(np.log(2), abs=0.05)
    assert "showed mass that the proposal lacked" in imisjax.summary(data)["warnings"][0]


def parent_and_child():
    numpyro.sample("child", dist.Normal(numpyro.sample("parent", dist.Normal()), 0.5))


@pytest.mark.parametrize("handler", [handlers.substitute, handlers.condition])
def test_a_site_fixed_by_a_handler_keeps_its_density(handler):
    parent = imisjax.sample(handler(parent_and_child, {"child": 3.0}))["posterior"]["parent"]
    assert (float(parent.mean()), float(parent.std())) == pytest.approx((2.4, np.sqrt(0.2)), abs=0.03)


def subsampled():
    rate = numpyro.sample("rate", dist.Gamma(2.0, 1.0))
    with numpyro.plate("year", len(COUNTS), subsample_size=3) as rows:
        numpyro.sample("deaths", dist.Poisson(rate), obs=jnp.asarray(COUNTS)[rows])


def float32_carry():
    x = numpyro.sample("x", dist.Normal())
    numpyro.factor("end", -(jax.lax.scan(lambda total, _: (total + x, None), np.float32(0), length=3)[0] ** 2))


@pytest.mark.parametrize(
    ("model", "message"), [(handlers.seed(subsampled, 0), "'year' is subsampled"), (float32_carry, "works in float64")]
)
def test_a_model_that_is_not_what_it_seems_is_refused(model, message):
    with pytest.raises(imisjax.ModelError, match=message):
        imisjax.sample(model)


def test_a_handler_around_the_call_is_refused():
    with handlers.condition(data={"child": 3.0}), pytest.raises(imisjax.ModelError, match="handler `condition`"):
        imisjax.sample(parent_and_child)


@pytest.mark.parametrize(
    ("forward", "inverse", "message"),
    [
        (jnp.log, lambda u: (jnp.exp(u), 0 * u), "log Jacobian of the Coordinates is wrong"),
        (jnp.log, lambda u: (jnp.exp(u), u + np.log(2)), "log Jacobian of the Coordinates is wrong"),
        (jnp.log, lambda u: (jnp.exp(2 * u), 2 * u + np.log(2)), "not the inverse"),
        (lambda x: jnp.log(x - 1), lambda u: (jnp.exp(u) + 1, u), "gives NaN"),
    ],
)
def test_coordinates_must_be_what_they_claim(forward, inverse, message):
    coordinates = imisjax.Coordinates(
        ("x",), lambda v: forward(v["x"])[None], lambda u, _: ({"x": inverse(u[0])[0]}, inverse(u[0])[1])
    )
    with pytest.raises(imisjax.ModelError, match=message):
        imisjax.sample(lambda: numpyro.sample("x", dist.Gamma(3.0, 2.0)), coordinates=coordinates)


@pytest.mark.parametrize("sampler", ["imis", pytest.param("nuts-alone", marks=pytest.mark.slow), "map"])
def test_coordinates_that_lose_little_of_the_prior_but_most_of_the_posterior_fail(sampler):
    def model():  # the prior has 3e-5 of its mass below 0, and the posterior nearly all
        numpyro.sample("y", dist.Normal(numpyro.sample("x", dist.Normal(4.0, 1.0)), 0.2), obs=-1.0)

    logs = imisjax.Coordinates(("x",), lambda v: jnp.log(v["x"])[None], lambda u, _: ({"x": jnp.exp(u[0])}, u[0]))
    with pytest.warns(imisjax.ConvergenceWarning, match="part of the posterior is lost"):
        imisjax.sample(model, coordinates=logs, sampler=sampler, ess=500)


def test_reweighting_is_refused_where_a_handler_has_moved_the_prior_out_of_its_site():
    def under(sd):
        def model():
            numpyro.sample("y", dist.Normal(numpyro.sample("x", dist.Normal(0.0, sd)), 1.0), obs=2.0)

        return handlers.reparam(model, {"x": LocScaleReparam(0)})

    assert "differ in 'x'" in imisjax.reweight(imisjax.sample(under(2.0), ess=500), under(2.0), under(0.7)).problem


def test_reweighting_sees_that_the_data_favour_a_heavier_tail():
    def under(prior):
        return lambda: numpyro.sample("y", dist.StudentT(4.0, numpyro.sample("x", prior), 0.3), obs=10.0)

    old, grid = under(dist.Normal()), np.linspace(-20, 30, 5001)
    assert np.average(grid > 6, weights=stats.t.pdf(grid, 7) * stats.t.pdf(10, 4, grid, 0.3)) > 0.8
    assert "favour values" in imisjax.reweight(imisjax.sample(old, ess=500), old, under(dist.StudentT(7.0))).problem


def test_reweighting_does_not_reach_past_a_bound_that_the_posterior_presses_on():
    def under(prior):
        return lambda: numpyro.sample("y", dist.Normal(numpyro.sample("x", prior), 0.02), obs=1.1)

    old = under(dist.Uniform(0.0, 1.0))
    found = imisjax.reweight(imisjax.sample(old), old, under(dist.TruncatedNormal(0.5, 0.1, low=0.0)))
    assert "reaches past it" in found.problem


def test_a_model_with_no_gradient_runs_and_its_check_cannot_tell():
    def model():
        x = numpyro.sample("x", dist.Normal())
        halved = jax.lax.while_loop(lambda s: s[0] < 1, lambda s: (s[0] + 1, s[1] / 2), (0, 2 * x))[1]
        numpyro.sample("y", dist.Normal(halved, 1.0), obs=1.0)

    with pytest.warns(imisjax.ConvergenceWarning, match="could not tell.*no gradient"):
        data = imisjax.sample(model, sampler="both")
    assert data.attrs["log_evidence"] == pytest.approx(stats.norm.logpdf(1, 0, np.sqrt(2)), abs=0.03)


def test_arviz_reads_a_result_and_does_not_overstate_its_worth():
    def model():
        numpyro.sample("deaths", dist.Poisson(numpyro.sample("rate", dist.Gamma(2.0, 1.0))), obs=COUNTS)

    data, total = imisjax.sample(model, ess=4000), 2 + COUNTS.sum()
    row, loo = az.summary(data).loc["rate"], az.loo(data)
    assert float(row["mean"]) == pytest.approx(total / 9, abs=0.06)
    assert float(row["ess_bulk"]) < 1.1 * len(np.unique(data["posterior"]["rate"]))
    exact = stats.nbinom.logpmf(COUNTS, total - COUNTS, 8 / 9).sum()
    assert (loo.elpd_loo if hasattr(loo, "elpd_loo") else loo.elpd) == pytest.approx(exact, abs=0.1)
    assert getattr(az, "plot_posterior", getattr(az, "plot_dist", None))(data) is not None
