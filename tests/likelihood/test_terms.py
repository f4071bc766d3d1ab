"""Each family against SciPy or quadrature, through a study file; and the message for each wrong term."""

import jax
import numpy as np
import pytest
from scipy import integrate, stats
from scipy.special import expit, logit, ndtr, ndtri
from steps import MODEL, prior, row, term

import hivjax
from hivjax.models import calls
from hivjax.models.counting import Simulation

COUNTS, MEANS = np.array([0, 7, 120, 25_000]), np.array([0.4, 9.0, 100.0, 27_000.0])
DIAGNOSES = [row("diagnoses", 2000 + i, count=x) for i, x in enumerate(COUNTS)]
POSITIVE, TESTED, SHARES = np.array([0, 12, 300]), np.array([40, 100, 2000]), np.array([0.02, 0.1, 0.16])
SURVEYS = [row("survey", 2000 + i, positive=x, n=n) for i, (x, n) in enumerate(zip(POSITIVE, TESTED, strict=True))]
K, SHIFT = prior("k", "gamma", shape=2, rate=0.1), prior("shift", "normal", mean=0, sd=1)


def log_likelihood(study, expected, **values):
    return float(jax.jit(lambda x, values: study.log_likelihood(Simulation(x), values))(expected, values))


def replicates(study, expected, count=20_000, **values):
    draws = {name: np.full(count, x) for name, x in values.items()}
    fitted = study.likelihood.fitted(np.tile(expected, (count, 1)), draws)
    return study.likelihood.replicate(np.random.default_rng(0), fitted, draws)


@pytest.mark.parametrize(
    ("rows", "declared", "priors", "expected", "law", "per"),
    [
        (DIAGNOSES, term("diagnoses", family="poisson"), "", MEANS, stats.poisson(MEANS), 1),
        (
            DIAGNOSES,
            term("diagnoses", family="poisson", offset="shift"),
            SHIFT,
            MEANS,
            stats.poisson(MEANS * np.exp(0.3)),
            1,
        ),
        (
            DIAGNOSES,
            term("diagnoses", family="negative_binomial", dispersion="k"),
            K,
            MEANS,
            stats.nbinom(12, 12 / (12 + MEANS)),
            1,
        ),
        (
            DIAGNOSES,
            term("diagnoses", family="negative_binomial", dispersion=2.5, bias=-0.2),
            "",
            MEANS,
            stats.nbinom(2.5, 2.5 / (2.5 + MEANS * np.exp(-0.2))),
            1,
        ),
        (SURVEYS, term("survey", family="binomial"), "", SHARES, stats.binom(TESTED, SHARES), TESTED),
        (
            SURVEYS,
            term("survey", family="binomial", bias="shift"),
            SHIFT,
            SHARES,
            stats.binom(TESTED, expit(logit(SHARES) + 0.3)),
            TESTED,
        ),
        (
            SURVEYS,
            term("survey", family="binomial", link="probit", offset=0.1),
            "",
            SHARES,
            stats.binom(TESTED, ndtr(ndtri(SHARES) + 0.1)),
            TESTED,
        ),
        (SURVEYS, term("survey", family="poisson"), "", SHARES, stats.poisson(TESTED * SHARES), TESTED),
        (
            DIAGNOSES[:3],
            term("diagnoses", family="own.py:reported"),
            prior("reporting", "beta", a=5, b=2),
            MEANS[:3],
            stats.poisson(0.7 * MEANS[:3]),
            1,
        ),
    ],
)
def test_a_family_of_counts_has_scipys_probabilities_and_draws(study_of, rows, declared, priors, expected, law, per):
    study, values = study_of(rows, declared, priors), {"k": 12.0, "shift": 0.3, "reporting": 0.7}
    terms = law.logpmf((POSITIVE if rows is SURVEYS else COUNTS)[: len(rows)])
    assert log_likelihood(study, expected, **values) == pytest.approx(terms.sum(), abs=1e-8, rel=1e-10)
    drawn, pointwise = replicates(study, expected, **values)
    np.testing.assert_allclose(pointwise[0], terms, atol=1e-8)
    np.testing.assert_allclose((drawn * per).mean(axis=0), law.mean(), rtol=0.04)
    np.testing.assert_allclose((drawn * per).var(axis=0), law.var(), rtol=0.08)


def test_a_negative_binomial_tends_to_the_poisson(study_of):
    study = study_of(DIAGNOSES, term("diagnoses", family="negative_binomial", dispersion="k"), K)
    assert log_likelihood(study, MEANS, k=2e3) == pytest.approx(
        stats.nbinom.logpmf(COUNTS, 2e3, 2e3 / (2e3 + MEANS)).sum(), abs=1e-8
    )
    assert log_likelihood(study, MEANS, k=1e17) == pytest.approx(stats.poisson.logpmf(COUNTS, MEANS).sum(), abs=1e-8)


@pytest.mark.parametrize(
    ("link", "f", "slope"),
    [
        ("logit", logit, lambda p: 1 / (p * (1 - p))),
        ("probit", ndtri, lambda p: 1 / stats.norm.pdf(ndtri(p))),
        ("log", np.log, lambda p: 1 / p),
    ],
)
def test_a_normal_term_puts_each_kind_of_error_on_its_link(study_of, link, f, slope):
    rows = [row("survey", 2000, prevalence=0.1, se=0.01), row("survey", 2001, prevalence=0.2, lower=0.15, upper=0.26)]
    study = study_of(
        [*rows, row("survey", 2002, positive=9, n=49, design_effect=2)], term("survey", link=link, extra_variance=0.01)
    )
    p = np.array([0.1, 0.2, 0.19])
    se = np.array([0.01 * slope(0.1), (f(0.26) - f(0.15)) / 3.919928, np.sqrt(2 * 0.19 * 0.81 / 49) * slope(0.19)])
    terms = stats.norm.logpdf(f(p), f(SHARES), np.sqrt(se**2 + 0.01))
    assert log_likelihood(study, SHARES) == pytest.approx(terms.sum())
    np.testing.assert_allclose(study.likelihood.pointwise(SHARES[None], {}), [terms], rtol=1e-6)
    np.testing.assert_allclose(study.likelihood.terms[0].log_jacobian, np.log(slope(p) * [1, 1, 49 / 50]))


def test_counts_that_state_no_error_can_have_an_unknown_one(study_of):
    study = study_of(
        DIAGNOSES[1:], term("diagnoses", extra_variance="v"), prior("v", "inverse_gamma", shape=3, scale=0.1)
    )
    expected = stats.norm.logpdf(np.log(COUNTS[1:]), np.log(MEANS[1:]), 0.2).sum()
    assert log_likelihood(study, MEANS[1:], v=0.04) == pytest.approx(expected)
    assert study.priors["v"].distribution().log_prob(0.04) == pytest.approx(stats.invgamma(3, scale=0.1).logpdf(0.04))


def test_a_continuous_function_of_ones_own_reads_the_rows(study_of):
    rows = [row("survey", 2000 + i, prevalence=p, se=0.02) for i, p in enumerate((0.03, 0.1, 0.2))]
    expected = stats.t.logpdf([0.03, 0.1, 0.2], 4, SHARES, 0.02).sum()
    assert log_likelihood(study_of(rows, term("survey", family="own.py:heavy")), SHARES) == pytest.approx(
        expected, abs=1e-5
    )


SITES = [("anc", "a", 10), ("anc", "a", 25), ("anc_routine", "a", 18), ("anc", "b", 30), ("anc_routine", "b", 41)]
ROUTINE = [row(source, 2000 + i, site=site, positive=x, n=200) for i, (source, site, x) in enumerate(SITES)]
ANTENATAL = prior("anc_bias", "normal", mean=0.15, sd=0.4) + prior("routine_bias", "normal", mean=0, sd=1)


@pytest.mark.parametrize("sites", [{"site_sd": "anc_site_sd"}, {"site_variance": 0.09}])
def test_probit_sites_with_routine_testing_match_quadrature(study_of, sites):
    keys = {"link": "probit", "bias": "anc_bias", "extra_variance": "anc_extra_variance", **sites}
    study = study_of(
        ROUTINE, term(["anc", "anc_routine"], **keys, offset='{ anc_routine = "routine_bias" }'), ANTENATAL
    )
    assert study.priors["anc_bias"].integrated and not study.priors["routine_bias"].integrated
    source, site, positive = map(np.array, zip(*SITES, strict=True))
    p, model = (positive + 0.5) / 201, np.array([0.04, 0.07, 0.09, 0.1, 0.12])
    residual = ndtri(p) - ndtri(model) + 0.2 * (source == "anc_routine")
    covariance = np.diag(2 * np.pi * np.exp(ndtri(p) ** 2) * p * (1 - p) / 200 + 0.01) + 0.09 * (site[:, None] == site)

    def log_density(kept):
        law = stats.multivariate_normal(cov=covariance[np.ix_(kept, kept)])
        return np.log(integrate.quad(lambda x: law.pdf(residual[kept] - x) * stats.norm.pdf(x, 0.15, 0.4), -3, 3)[0])

    values = {"anc_site_sd": 0.3, "anc_extra_variance": 0.01, "routine_bias": -0.2}
    assert log_likelihood(study, model, **values) == pytest.approx(log_density(range(5)))
    draws = {name: np.array([x]) for name, x in (values | {"anc_bias": 0.7}).items()}  # which LOO must take out again
    found = study.likelihood.pointwise(study.likelihood.fitted(model[None], draws), draws)
    assert found[0, 2] == pytest.approx(log_density(range(5)) - log_density([0, 1, 3, 4]))


def test_a_bias_that_two_terms_share_is_sampled(study_of):
    study = study_of(ROUTINE, term("anc_routine", family="binomial", bias="anc_bias"), ANTENATAL.partition("\n")[0])
    assert not study.priors["anc_bias"].integrated
    values = {"anc_site_sd": 0.3, "anc_extra_variance": 0.01}
    assert log_likelihood(study, np.full(5, 0.1), anc_bias=0.4, **values) == pytest.approx(
        log_likelihood(study, np.full(5, expit(logit(0.1) + 0.4)), anc_bias=0.0, **values)
    )


@pytest.mark.parametrize("family", [{"family": "poisson"}, {"family": "negative_binomial", "dispersion": 5}])
def test_nobody_expected_and_nobody_seen_is_certain_and_a_negative_count_is_a_failure(study_of, family):
    study = study_of([row("on_art", 2000, count=0)], term("on_art", **family, offset=0.1))
    found, gradient = jax.jit(jax.vmap(jax.value_and_grad(lambda x: study.log_likelihood(Simulation(x)))))(
        np.array([[0.0], [-5.0]])
    )
    assert found[0] == pytest.approx(0, abs=1e-9) and np.isfinite(gradient[0]) and np.isnan(found[1])


def test_counts_that_no_term_names_are_left_out_with_the_cure(study_of):
    study = study_of([*SURVEYS, row("deaths", 2001, count=100, se=5)], "")
    assert len(study.observations) == 3 and 'add a [[term]] with source = "hiv_deaths"' in str(study.data_notes)


def test_a_model_of_proportions_is_scaled_to_the_studys_adults(study_of):
    rows, in_shares = [row("deaths", 2001, count=100)], MODEL.replace("1e6", "1")
    with pytest.raises(hivjax.InputError, match=r"\[\[term\]\] 1: source.*only proportions.*\[population\]"):
        study_of(rows, term("deaths", family="poisson"), model=in_shares)
    study = study_of(
        rows, term("deaths", family="poisson") + "[population]\nadults = 2e6\nyear = 2000", model=in_shares
    )
    assert calls.simulate(study.model, {"walk": np.zeros(3), "share": 0.1}, study.strata).values == pytest.approx(200)


POISSON = term("diagnoses", family="poisson")


@pytest.mark.parametrize(
    ("rows", "declared", "message"),
    [
        (
            DIAGNOSES,
            term("diagnoses", family="poison"),
            r"study.toml, \[\[term\]\] 1: family is 'poison'.*Did you mean 'poisson'",
        ),
        ([row("diagnoses", 2000, count=-3)], POISSON, "data.csv, row 2: count is -3, but cannot be negative"),
        ([row("diagnoses", 2000, count=2.5)], POISSON, r"data.csv, row 2: count is 2.5.*whole number.*\[\[term\]\] 1"),
        ([row("survey", 2000, positive=2.5, n=9)], term("survey", family="binomial"), "positive is 2.5.*whole number"),
        ([row("survey", 2000, prevalence=0.1, se=0.01)], term("survey", family="binomial"), "row 2: n is blank"),
        (
            [row("survey", 2000, positive=2, n=9, design_effect=2)],
            term("survey", family="binomial"),
            "design effect is 2",
        ),
        (
            DIAGNOSES,
            POISSON + term(["survey", "diagnoses"]),
            r"\[\[term\]\] 2: source has 'diagnoses'.*already in \[\[term\]\] 1",
        ),
        (DIAGNOSES, term("diagnosis", family="poisson"), "source has 'diagnosis'.*Did you mean 'diagnoses'"),
        (DIAGNOSES, term("first_line", family="poisson"), "source has 'first_line', but the model does not give"),
        ([row("diagnosis", 2000, count=3)], POISSON, "row 2: source is 'diagnosis'. Did you mean 'diagnoses'"),
        (SURVEYS, POISSON, "source is 'diagnoses', but data.csv has only rows of survey"),
        ([row("diagnoses", 2000, count=3, age_max="")], POISSON, "none of its rows.*groups.*do not add up"),
        (DIAGNOSES, term("diagnoses"), "none of its rows.*uncertainty is not known"),
        ([row("diagnoses", 2000, count=0, se=1)], term("diagnoses"), 'count is 0.*family = "poisson"'),
        (DIAGNOSES, term("diagnoses", family="binomial"), "family is binomial.*is a count"),
        (DIAGNOSES, term("diagnoses", link="probit"), "link is 'probit'.*Write log"),
        (SURVEYS, term("survey", link="cloglog"), "link is 'cloglog'"),
        (DIAGNOSES, term("diagnoses", family="negative_binomial"), "'dispersion' is missing"),
        (DIAGNOSES, term("diagnoses", family="negative_binomial", dispersion=0), "dispersion is 0"),
        (DIAGNOSES, term("diagnoses", family="negative_binomial", dispersion=-1), "dispersion is -1"),
        (
            DIAGNOSES,
            term("diagnoses", family="negative_binomial", dispersion="k"),
            r"dispersion is 'k', but .*priors.toml has no prior",
        ),
        (
            DIAGNOSES,
            term("diagnoses", family="poisson", dispersion=3),
            'dispersion has no meaning.*"negative_binomial"',
        ),
        (DIAGNOSES, term("diagnoses", family="poisson", offset="walk"), "offset is 'walk', which is a vector"),
        (
            DIAGNOSES,
            term("diagnoses", family="poisson", offset="{ anc = 1 }"),
            "offset has 'anc', which is not its source",
        ),
        (DIAGNOSES, term("diagnoses", famly="poisson"), "'famly' is not known here. Did you mean 'family'"),
        (DIAGNOSES, "[[term]]\nfamily = 'poisson'", "'source' is missing"),
        (DIAGNOSES, term("diagnoses", family="own.py:reportd"), "has no function 'reportd'. Did you mean 'reported'"),
        (
            DIAGNOSES,
            term("diagnoses", family="own.py:reported"),
            r"own.py, line 4, in reported: p\['reporting'\] has no prior",
        ),
        (DIAGNOSES, term("diagnoses", family="none.py:f"), "none.py: no such file"),
    ],
)
def test_a_wrong_term_is_named_with_its_file_key_and_cure(study_of, rows, declared, message):
    with pytest.raises(hivjax.InputError, match=message):
        study_of(rows, declared)


@pytest.mark.parametrize(
    ("body", "message"),
    [
        ("expected", "Return a NumPyro distribution"),
        ("dist.Poisson(expected[:2])", "one for each of the 4 rows"),
        ("dist.LogNormal(expected, 1)", "can never give the figure of .*row 2"),
        ("dist.Poisson(expected if expected[0] > 1 else 1)", "line 3.*jnp.where"),
    ],
)
def test_a_wrong_function_is_named(study_of, body, message):
    own = f"import numpyro.distributions as dist\ndef f(expected, rows, p):\n    return {body}\n"
    with pytest.raises(hivjax.InputError, match=message):
        study_of(DIAGNOSES, term("diagnoses", family="own.py:f"), own=own)


def test_a_dispersions_prior_must_be_positive(study_of):
    with pytest.raises(hivjax.InputError, match=r"priors.toml, \[k\]: k could be from -inf"):
        study_of(
            DIAGNOSES, term("diagnoses", family="negative_binomial", dispersion="k"), prior("k", "normal", mean=5, sd=1)
        )
