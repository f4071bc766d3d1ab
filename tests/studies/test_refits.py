"""A study with other figures or priors compiles nothing, and never takes another study's figures, priors or code."""

import warnings
from concurrent.futures import ThreadPoolExecutor

import compiles
import numpy as np
import pandas as pd
import pytest
import steps
from numpyro.infer.util import log_density
from scipy import stats
from scipy.special import logit
from steps import prior, row, term

import hivjax
import imisjax
from hivjax.calibration.fitting import coordinates_of
from imisjax.model.evaluate import Evaluator
from imisjax.model.target import Target
from imisjax.toolkit import forget_traces, log_likelihoods, quick_jit

SITES = np.array(["a", "a", "b", "b"])
DRAW = {"walk": np.array([0.1, -0.2, 0.3]), "share": 0.12, "k": 9.0}


def settings(seed):
    """Every figure of a study, and every number of its terms and priors."""
    rng = np.random.default_rng(seed)
    counts = {"diagnoses": rng.poisson(1000, 2), "deaths": rng.poisson(120), "positive": rng.poisson(50)}
    shares = {"anc": rng.uniform(0.1, 0.2, 4), "se": rng.uniform(0.01, 0.03, 4), "n": rng.poisson(400)}
    others = dict(
        zip(("mean", "sd", "a", "low", "bias", "bias_sd", "tau", "offset"), rng.random(8).tolist(), strict=True)
    )
    return {**counts, **shares, **others, "plhiv": rng.poisson(120_000)}


def study_with(study_of, x):
    rows = [row("diagnoses", year, count=count) for year, count in zip((2000, 2002), x["diagnoses"], strict=True)]
    rows += [row("hiv_deaths", 2001, count=x["deaths"]), row("survey", 2001, positive=x["positive"], n=x["n"])]
    rows += [row("anc", 2000 + i, prevalence=x["anc"][i], se=x["se"][i], site=SITES[i]) for i in range(4)]
    rows += [row("plhiv", 2002, count=x["plhiv"], se=10 * x["n"])]
    terms = term("diagnoses", family="negative_binomial", dispersion="k") + term("survey", family="binomial")
    terms += term("hiv_deaths", family="poisson", offset=x["offset"]) + term("plhiv", family="own.py:heavy")
    terms += term("anc", family="normal", bias="anc_bias", site_sd="tau")
    priors = prior("walk", "normal", mean=x["mean"], sd=x["sd"]) + prior("share", "beta", a=1 + x["a"], b=8)
    priors += prior("k", "gamma", shape=2, rate=0.1, low=x["low"]) + prior("tau", "fixed", value=x["tau"])
    return study_of(rows, terms, base=priors + prior("anc_bias", "normal", mean=x["bias"], sd=x["bias_sd"]))


def by_scipy(x):
    """The log prior and the log-likelihood of `DRAW`."""
    walk, share, k = DRAW.values()
    gamma = stats.gamma(2, scale=10)
    log_prior = stats.norm.logpdf(walk, x["mean"], x["sd"]).sum() + stats.beta.logpdf(share, 1 + x["a"], 8)
    errors = np.diag((x["se"] / (x["anc"] * (1 - x["anc"]))) ** 2) + x["tau"] ** 2 * (SITES[:, None] == SITES)
    return log_prior + gamma.logpdf(k) - gamma.logsf(x["low"]), (
        stats.nbinom.logpmf(x["diagnoses"], k, k / (k + 1000 * np.exp(walk[:2]))).sum()
        + stats.poisson.logpmf(x["deaths"], 1000 * share * np.exp(x["offset"]))
        + stats.binom.logpmf(x["positive"], x["n"], share)
        + stats.t.logpdf(x["plhiv"], 4, 1e6 * share, 10 * x["n"])
        + stats.multivariate_normal.logpdf(logit(x["anc"]) - logit(share) - x["bias"], cov=errors + x["bias_sd"] ** 2)
    )


def as_sampled(study):
    evaluate, draws = Evaluator(Target(study.numpyro_model)), {name: np.array([x]) for name, x in DRAW.items()}
    return evaluate.described(draws).log_prior[0], evaluate.log_likelihood(draws)[0]


def test_each_of_several_studies_has_scipys_density_and_only_the_first_compiles(study_of):
    as_sampled(study_with(study_of, settings(0)))
    with compiles.counted() as compiled:
        found = as_sampled(study_with(study_of, settings(1)))
    assert found == pytest.approx(by_scipy(settings(1)), abs=1e-8) and not compiled


@pytest.mark.slow
def test_studies_in_threads_keep_their_own_densities_and_draws(study_of):
    studies = [study_with(study_of, settings(seed)) for seed in range(4)]
    evaluators = [Evaluator(Target(study.numpyro_model)) for study in studies]

    def found(evaluate):
        least = evaluate.prior_values(np.random.default_rng(0), 20_000)["k"].min()
        return least, evaluate.log_likelihood({name: np.array([x]) for name, x in DRAW.items()})[0]

    found(evaluators[0])
    with compiles.counted() as compiled, ThreadPoolExecutor(4) as pool:
        for seed, (least, log_likelihood) in enumerate(pool.map(found, evaluators)):
            assert 0 < least - settings(seed)["low"] < 0.1
            assert log_likelihood == pytest.approx(by_scipy(settings(seed))[1], abs=1e-8)
    assert not compiled


def diagnoses_are(mean, study, count=900):
    found = log_likelihoods(study.numpyro_model, {"walk": np.zeros((1, 3)), "share": np.array([0.1])})
    return found[0] == pytest.approx(stats.poisson.logpmf(count, mean), abs=1e-8)


ONE_ROW = [row("diagnoses", 2001, count=900)], term("diagnoses", family="poisson")


@pytest.mark.slow
def test_an_edited_model_file_is_never_taken_for_the_old_one(tmp_path):
    """The edit is to a file that the model reads, so even the model's text is as it was."""
    model = steps.MODEL.replace("level = 1000", f"level = float(open({str(tmp_path / 'level')!r}).read())")
    for level in (1000, 800):
        (tmp_path / "level").write_text(str(level))
        assert diagnoses_are(level, hivjax.load_study(steps.written(tmp_path, *ONE_ROW, model=model)))
    edited = steps.MODEL.replace("level = 1000", "level = 700")
    assert diagnoses_are(700, hivjax.load_study(steps.written(tmp_path, *ONE_ROW, model=edited)))


@pytest.mark.slow
def test_one_loaded_model_follows_each_studys_own_art_and_dates(study_of):
    model = steps.MODEL.replace("level = 1000", "level = 10_000 * self.art_target(year)")
    for share, year, expected in ((0.1, 2001, 1000), (0.08, 2001, 800), (0.08, 1999, 400)):
        art = pd.DataFrame(
            {"year": [1998.5, 2000.5, 2004.5], "fraction_on_art": [0, share, share], "unit": "proportion"}
        )
        study = study_of([row("diagnoses", year, count=900)], ONE_ROW[1], model=model, art=art)
        assert diagnoses_are(expected, study)


@pytest.mark.slow
def test_a_refit_gives_the_very_draws_of_a_first_fit(study_of):
    def fitted(seed):
        with warnings.catch_warnings(action="ignore", category=imisjax.ConvergenceWarning):
            return hivjax.fit(study_with(study_of, settings(seed)), sampler="imis", ess=500, progress=False)

    forget_traces()
    first = fitted(1)
    forget_traces()
    fitted(2)
    with compiles.counted() as compiled:
        again = fitted(1)
    assert not compiled
    for group in ("posterior", "posterior_predictive", "log_likelihood", "trends"):
        assert again.data[group].equals(first.data[group])


@pytest.mark.slow
@pytest.mark.parametrize("name", ["south-africa", "arcadia"])
def test_a_bundled_study_with_made_up_data_compiles_nothing_and_has_numpyros_density(name):
    study = hivjax.load_study(name)
    evaluate = Evaluator(Target(study.numpyro_model, coordinates_of(study)))
    draws = evaluate.prior_values(np.random.default_rng(0), 500)
    evaluate(evaluate.position(draws))
    best = {key: x[[np.nanargmax(evaluate.log_likelihood(draws))]] for key, x in draws.items()}
    values = {key: x[0] for key, x in best.items()}
    made_up = study.simulated(values | {key: 0.2 for key, x in study.priors.items() if x.integrated})
    with compiles.counted() as compiled:
        again = Evaluator(Target(made_up.numpyro_model, coordinates_of(made_up)))
        again(again.prior_positions(np.random.default_rng(0), 500))
        found = again.log_likelihood(best)[0] + again.described(best).log_prior[0]
    assert not compiled
    forget_traces()
    fresh = made_up.assemble(made_up.recipe)
    expected = quick_jit(lambda x: log_density(fresh.numpyro_model, (), {}, x)[0])(values)
    assert found == pytest.approx(float(expected), abs=1e-6)
