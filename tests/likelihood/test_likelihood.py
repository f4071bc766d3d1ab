import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpyro.infer import MCMC, NUTS, Predictive
from numpyro.infer.util import log_density
from reference.posterior import table
from scipy import integrate, special, stats

import hivjax
from hivjax.likelihood.covariance import Covariance
from hivjax.likelihood.shared_bias import SharedBias, draw_bias
from hivjax.models.counting import Simulation
from hivjax.models.eaton_hallett.model import PARAMETERS
from hivjax.priors.prior import Prior
from hivjax.priors.sites import sample_parameters

SE = np.array([0.2, 0.1, 0.05, 0.08])
DIFFERENCE = np.array([0.1, -0.05, 0.02, 0.07])
UNIFORM = Prior("uniform", {"low": 0, "high": 1})
BIAS_PRIORS = [
    (UNIFORM, stats.uniform(0, 1)),
    (Prior("uniform", {"low": -0.5, "high": 1}), stats.uniform(-0.5, 1.5)),
    (Prior("normal", {"mean": 0.3, "sd": 0.1}), stats.norm(0.3, 0.1)),
    (Prior("normal", {"mean": 0.3, "sd": 0.2, "low": 0.1}), stats.truncnorm(-1, np.inf, 0.3, 0.2)),
    (Prior("normal", {"mean": 0.3, "sd": 0.2, "low": 0.1, "high": 0.7}), stats.truncnorm(-1, 2, 0.3, 0.2)),
]


def joint_on_grid(difference, law):
    bias = np.linspace(*np.clip(law.support(), -4, 4), 300_001)
    return bias, stats.norm.logpdf(difference, bias[:, None], SE).sum(axis=1) + law.logpdf(bias)


@pytest.mark.parametrize(("prior", "law"), BIAS_PRIORS)
@pytest.mark.parametrize("shift", [0.4, 0.0, -2.5, 3.0])  # the last two are dozens of standard errors out
def test_the_bias_integral_matches_quadrature(prior, law, shift):
    bias, joint = joint_on_grid(DIFFERENCE + shift, law)
    expected = joint.max() + np.log(integrate.simpson(np.exp(joint - joint.max()), x=bias))
    series = SharedBias(jnp.zeros(4), Covariance(SE**2), prior)
    assert series.log_prob(DIFFERENCE + shift) == pytest.approx(expected, abs=1e-5)
    assert np.isfinite(jax.grad(series.log_prob)(DIFFERENCE + shift)).all()


def test_a_fixed_bias_leaves_independent_normals():
    series = SharedBias(jnp.zeros(4), Covariance(SE**2), Prior("fixed", {"value": 0.2}))
    assert series.log_prob(DIFFERENCE) == pytest.approx(stats.norm.logpdf(DIFFERENCE, 0.2, SE).sum())


@pytest.mark.parametrize(("prior", "law"), BIAS_PRIORS)
def test_the_bias_is_drawn_from_its_conditional_posterior(prior, law):
    bias, joint = joint_on_grid(DIFFERENCE, law)
    cumulative = np.cumsum(special.softmax(joint))
    draws = draw_bias(np.random.default_rng(0), np.tile(DIFFERENCE, (5000, 1)), Covariance(SE**2), prior)
    assert stats.kstest(draws, lambda x: np.interp(x, bias, cumulative)).pvalue > 0.001


def test_without_antenatal_data_the_bias_drops_out(tmp_path):
    path = tmp_path / "surveys.csv"
    path.write_text(
        "source,year,sex,age_min,age_max,prevalence,lower,upper\nsurvey,2002,male,15,49,0.128,0.108,0.152\n"
    )
    study = hivjax.load_study(prevalence=path)
    assert "anc_bias" not in study.priors
    se = (special.logit(0.152) - special.logit(0.108)) / (2 * 1.959964)
    expected = stats.norm.logpdf(special.logit(0.128), special.logit(0.1), se)
    assert study.log_likelihood(Simulation(jnp.array([0.1]), jnp.array(True))) == pytest.approx(expected)


@pytest.fixture
def before_art(tmp_path):
    """The real study, cut off before ART so that it compiles quickly."""
    lines = hivjax.load_study().sources["prevalence"].text.splitlines()
    path = tmp_path / "early.csv"
    path.write_text("\n".join([lines[0], *(line for line in lines[1:] if int(line.split(",")[1]) <= 2002)]))
    return path


def test_numpyros_log_density_is_prior_plus_likelihood(before_art):
    study, row = hivjax.load_study("south-africa", prevalence=before_art), table("corrected")[0]
    values = {name: float(row[name]) for name in PARAMETERS}
    widths = [5, 0.65, 0.65, 0.6, 0.6, 3.5, 69, 50, 0.6, 0.15, 0.7, 12, 8]
    log_prior = np.log(6 / np.prod(widths)) + stats.lognorm.logpdf(
        values["early_infectiousness"], 0.34, scale=np.exp(3.2)
    )
    prevalence = jnp.array([float(row[f"prevalence_{s.sex}_{int(s.date)}"]) for s in study.strata])
    expected = log_prior + study.log_likelihood(Simulation(prevalence, jnp.array(True)))
    assert log_density(study.numpyro_model, (), {}, values)[0] == pytest.approx(float(expected), abs=0.02)


def test_numpyros_predictive_draws_data_around_the_model(before_art):
    study, row = hivjax.load_study("south-africa", prevalence=before_art), table("corrected")[0]
    draws = {name: np.full(2000, float(row[name])) for name in PARAMETERS}
    predicted = Predictive(study.numpyro_model, draws, parallel=True)(jax.random.key(0), predict=True)
    is_anc = np.array([row.source == "anc" for row in study.observations])
    expected = special.logit(np.asarray(predicted["prevalence"][0]))
    np.testing.assert_allclose(predicted["survey"].mean(axis=0), expected[~is_anc], atol=0.01)
    np.testing.assert_allclose(predicted["anc"].mean(axis=0), expected[is_anc] + 0.5, atol=0.03)
    np.testing.assert_allclose(predicted["anc"].var(axis=0), 1 / 12 + study.likelihood.terms[1].link_se ** 2, rtol=0.1)


@pytest.mark.slow
def test_numpyros_own_mcmc_runs_the_model(before_art):
    row = table("corrected")[0]
    study = hivjax.load_study(
        "south-africa", prevalence=before_art, fix={n: float(row[n]) for n in PARAMETERS if n != "contact_decline"}
    )
    mcmc = MCMC(NUTS(study.numpyro_model), num_warmup=100, num_samples=400, progress_bar=False)
    mcmc.run(jax.random.key(0))
    grid = np.linspace(0.0005, 0.6995, 700)
    density = jax.vmap(lambda x: log_density(study.numpyro_model, (), {}, {"contact_decline": x})[0])(grid)
    mean = special.softmax(density) @ grid
    sd = np.sqrt(special.softmax(density) @ (grid - mean) ** 2)
    assert mcmc.get_samples()["contact_decline"].mean() == pytest.approx(mean, abs=0.4 * sd)


@pytest.mark.parametrize(
    ("fix", "means"),
    [
        ({}, (1 / 4, 2 / 4, 3 / 4)),
        ({"intensity_medium": 0.2}, (0.1, 0.2, 0.6)),
        ({"intensity_high": 0.4}, (0.4, 0.6, 0.8)),
    ],
)
def test_intensities_are_ordered_uniforms_given_those_that_are_fixed(fix, means):
    priors = hivjax.load_study(fix=fix).priors
    draws = fix | Predictive(lambda: sample_parameters(priors), num_samples=20_000, parallel=True)(jax.random.key(0))
    high, medium, low = (draws[f"intensity_{group}"] for group in ("high", "medium", "low"))
    assert np.all((high < medium) & (medium < low))
    np.testing.assert_allclose([np.mean(x) for x in (high, medium, low)], means, atol=0.006)


def test_the_model_refuses_float32():
    with jax.enable_x64(False), pytest.raises(RuntimeError, match="needs float64"):
        hivjax.load_study().numpyro_model()
