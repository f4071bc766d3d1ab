"""Antenatal data by site: the analytic likelihood against numerical integration."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, special, stats

import hivjax
from hivjax.likelihood.covariance import Covariance, Sites
from hivjax.likelihood.shared_bias import SharedBias, draw_bias
from hivjax.models.counting import Simulation
from hivjax.priors.prior import Prior

NAMES = np.array(["a", "b", "a", "", "c", "b", "a", ""])  # blank: a pooled figure
VARIANCE = np.array([0.04, 0.01, 0.09, 0.02, 0.05, 0.03, 0.02, 0.06])
DIFFERENCE = np.array([0.9, 0.1, 1.2, 0.6, -0.3, 0.3, 0.7, 0.2])
SITE_SD, BIAS = 0.4, Prior("uniform", {"low": -0.5, "high": 0.5})
GRID = np.linspace(-0.5, 0.5, 201)


def series(kept=slice(None), weight=0.5, bias=BIAS):
    errors = Covariance(VARIANCE[kept], Sites.named(NAMES[kept]), SITE_SD**2)
    return SharedBias(jnp.zeros(len(VARIANCE[kept])), errors, bias, weight)


def density_given_bias(difference, variance, names, site_sd):
    """At each γ of the grid, with every site's effect integrated out by Simpson's rule."""
    effect, density = np.linspace(-3, 3, 601), 1.0
    for name in set(names):
        mine = names == name
        shift = GRID[:, None, None] + (effect[:, None] if name else 0.0)
        given_effect = stats.norm.pdf(difference[mine], shift, np.sqrt(variance[mine])).prod(axis=-1)
        density = density * integrate.simpson(given_effect * stats.norm.pdf(effect, 0, site_sd), x=effect)
    return density


def test_the_likelihood_matches_numerical_integration():
    expected = integrate.simpson(density_given_bias(DIFFERENCE, VARIANCE, NAMES, SITE_SD), x=GRID)
    assert series().log_prob(DIFFERENCE) == pytest.approx(np.log(expected), abs=1e-6)


def test_a_study_with_sites_has_that_likelihood_and_its_two_parameters(tmp_path):
    names, positive, tested = np.array(["x", "x", "y", "y", "z"]), np.array([0, 30, 12, 41, 9]), 200
    rows = [
        f"anc,{1995 + i},female,15,49,{x / tested},{tested},{n}\n"
        for i, (n, x) in enumerate(zip(names, positive, strict=True))
    ]
    (tmp_path / "sites.csv").write_text("source,year,sex,age_min,age_max,prevalence,n,site\n" + "".join(rows))
    study = hivjax.load_study(prevalence=tmp_path / "sites.csv", priors="eaton-hallett")
    assert str(study.priors["anc_site_sd"]) == "halfnormal(sd 0.5)"
    assert any("only antenatal data" in warning for warning in study.recipe.warnings)

    p, model = (positive + 0.5) / (tested + 1), np.array([0.02, 0.05, 0.06, 0.08, 0.1])
    difference = special.logit(p) - special.logit(model) - 0.5  # this study's γ lies between 0 and 1
    expected = integrate.simpson(density_given_bias(difference, 1 / (tested * p * (1 - p)) + 0.07, names, 0.3), x=GRID)
    found = study.log_likelihood(Simulation(model, True), {"anc_site_sd": 0.3, "anc_extra_variance": 0.07})
    assert found == pytest.approx(np.log(expected), abs=1e-6)


def test_the_bias_and_the_site_effects_are_drawn_from_their_conditionals():
    errors = series().errors
    draws = draw_bias(np.random.default_rng(0), np.tile(DIFFERENCE, (5000, 1)), errors, BIAS)
    cumulative = integrate.cumulative_simpson(
        density_given_bias(DIFFERENCE, VARIANCE, NAMES, SITE_SD), x=GRID, initial=0
    )
    assert stats.kstest(draws, lambda x: np.interp(x, GRID, cumulative / cumulative[-1])).pvalue > 0.001

    effect, mine = np.linspace(-3, 3, 601), NAMES == "a"
    log_density = stats.norm.logpdf(DIFFERENCE[mine], effect[:, None], np.sqrt(VARIANCE[mine])).sum(axis=1)
    weights = special.softmax(log_density + stats.norm.logpdf(effect, 0, SITE_SD))
    mean, variance = (errors.at_observations(x) for x in errors.site_effects(DIFFERENCE))
    np.testing.assert_allclose([mean[0], variance[0]], [weights @ effect, np.cov(effect, aweights=weights, ddof=0)])
    assert mean[3] == variance[3] == 0


def test_drawn_data_have_the_stated_covariance():
    draws = series().sample(jax.random.key(0), (40_000,))
    same_site = (NAMES[:, None] == NAMES) & (NAMES != "")
    np.testing.assert_allclose(np.cov(draws.T), 1 / 12 + SITE_SD**2 * same_site + np.diag(VARIANCE), atol=0.008)


@pytest.mark.parametrize(("weight", "bias"), [(0.5, BIAS), (1.0, Prior("normal", {"mean": 0.2, "sd": 0.3}))])
def test_each_loo_term_is_what_leaving_that_point_out_removes(weight, bias):
    whole = series(weight=weight, bias=bias)
    for point in (0, 3, 4):  # one of several at a site, a pooled figure, and a site's only one
        kept = np.arange(len(NAMES)) != point
        expected = whole.log_prob(DIFFERENCE) - series(kept, weight, bias).log_prob(DIFFERENCE[kept])
        assert whole.leave_one_out(DIFFERENCE)[point] == pytest.approx(float(expected), abs=1e-9)


def test_the_arithmetic_grows_linearly_with_the_number_of_sites():
    def operations(count):
        sites = Sites.named([f"site {index % count}" for index in range(5 * count)])

        def log_likelihood(variance, site_variance, difference):
            return SharedBias(0 * difference, Covariance(variance, sites, site_variance), BIAS).log_prob(difference)

        return jax.jit(log_likelihood).lower(np.ones(5 * count), 0.1, np.ones(5 * count)).cost_analysis()["flops"]

    assert 5 < operations(1000) / operations(100) < 10.5
