"""Recovery and planned rows, against models whose posteriors are known: one linear and Normal, and one conjugate."""

import functools
from pathlib import Path

import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
import xarray as xr
from closed_forms import ADULTS, register
from jax.nn import sigmoid
from scipy import special, stats

import hivjax
from hivjax.analyses.recovery import experiment, made_up, scores
from hivjax.analyses.recovery.planned_rows import planned_source
from hivjax.analyses.recovery.quantities import Quantity
from hivjax.analyses.recovery.refitting import Run
from hivjax.analyses.recovery.result import judged
from hivjax.models.counting import Simulation
from hivjax.results.result import new_result

pytestmark = pytest.mark.xdist_group("recovery")
STORED = Path(__file__).parents[1] / "stored"


def test_a_score_is_that_of_the_weighted_posterior():
    rng = np.random.default_rng(0)
    draws = stats.norm.ppf((np.arange(100_000) + 0.5) / 100_000, scale=2)
    weights = stats.norm.pdf(draws, 1, 0.5) / stats.norm.pdf(draws, 0, 2)
    expected = (1.5, 1, 0.5, *stats.norm.interval(0.95, 1, 0.5), stats.norm.cdf(1))
    assert scores.score(1.5, draws, weights, rng) == pytest.approx(expected, abs=1e-3)
    # An output that an input decides has one value but for rounding, and any rank is then as likely as another.
    tied = [scores.score(0.3, np.full(50, 0.1 + 0.2), None, rng).rank for _ in range(300)]
    assert stats.kstest(tied, "uniform").pvalue > 0.01


@pytest.mark.parametrize("runs", [10, 37, 100, 1000])
@pytest.mark.parametrize("chance", [0.005, 1e-4])
def test_the_band_of_the_ranks_is_binomial(runs, chance):
    expected = stats.binom.interval(1 - chance / len(scores.POINTS), runs, scores.POINTS)
    assert np.multiply(scores.rank_band(runs, chance), runs) == pytest.approx(np.array(expected))


@pytest.mark.parametrize(
    ("shift", "scale", "from_the_prior", "from_a_fit"),
    [
        (0, 1, "", ""),
        (0, 2, "intervals miss the truth too often", "intervals miss the truth too often"),
        (0, 0.3, "intervals are too wide", ""),
        (0.6, 0.7, "estimates are too low", ""),
        (-0.6, 0.7, "estimates are too high", ""),
    ],
)
def test_each_fault_is_named(shift, scale, from_the_prior, from_a_fit):
    ranks = stats.norm.cdf(stats.norm.ppf((np.arange(200) + 0.5) / 200, shift, scale))
    assert [scores.fault(ranks, 1e-3, uniform) for uniform in (True, False)] == [from_the_prior, from_a_fit]


def normal_runs(rng, runs, quantities):
    """Exact posteriors of Normal(0, 1) truths, each seen once with an error of 1/2."""
    truth = rng.normal(size=(runs, quantities))
    mean, sd = 0.8 * rng.normal(truth, 0.5), np.full(truth.shape, 0.2**0.5)
    table = np.stack([truth, mean, sd, mean - 1.96 * sd, mean + 1.96 * sd, stats.norm.cdf(truth, mean, sd)], axis=2)
    return [Run(x, "refitted") for x in table]


def judged_as_normal(runs):
    quantities = [Quantity(f"<x{i}>", "parameter", f"<x{i}>") for i in range(len(runs[0].scores))]
    prior = stats.norm.ppf((np.arange(2000) + 0.5) / 2000)
    return judged("Normal", "prior", quantities, runs, {x.name: prior for x in quantities}, [], "")


def test_many_right_quantities_pass_though_some_are_outside_the_plain_band():
    found = judged_as_normal(normal_runs(np.random.default_rng(0), 100, 80))
    table = found.table
    assert found.passed and not table["coverage_95"].between(table["band_lower"], table["band_upper"]).all()
    assert table["contraction"].to_numpy() == pytest.approx(0.8, abs=1e-3)
    assert table["narrowing"].to_numpy() == pytest.approx(1 - 0.2**0.5, abs=2e-3)
    assert table["coverage_50"].mean() == pytest.approx(0.5, abs=0.02)
    assert table["bias_in_sd"].std() == pytest.approx(0.1, rel=0.25) and not any(table["caution"])


def test_unconverged_runs_are_counted_and_shown_and_too_many_fail():
    runs = normal_runs(np.random.default_rng(1), 20, 1)
    runs[4] = runs[4]._replace(problem="its weights' tail is heavy")
    found = judged_as_normal(runs)
    assert found.passed and found.table["runs"].item() == 20 and "19 of 20 runs converged" in found.verdict
    assert set(found.table["caution"]) == set(found.runs["caution"]) == {"1 of 20 runs did not converge"}
    page = found.page().html()
    assert "tail is heavy" in page and "&lt;x0&gt;" in page and "<x0>" not in page
    assert not judged_as_normal([run._replace(problem="no") for run in runs[:3]] + runs[3:]).passed
    assert "1 run did not finish" in judged_as_normal([*runs, Run(runs[0].scores * np.nan, "unfinished", "x")]).verdict


class Flat(hivjax.Model):
    """Prevalence never changes, and its logit is `level`. Above -1.5 the epidemic is impossible, if it is `capped`."""

    about = hivjax.About(("susceptible", "infected"), 1990, [("both", 15, 49)])
    parameters = {
        "level": hivjax.Parameter("logit of prevalence", -2, lowest=-np.inf),
        "capped": hivjax.Parameter("whether it is", 0),
    }

    def run(self, values, dates, wanted):
        share = sigmoid(values["level"]) * np.ones(len(dates))
        found = self.select(wanted, dates, susceptible=1 - share, infected=share).values
        return Simulation(found, values["capped"] * (values["level"] + 1.5) <= 0)


AGES = {"age_min": 15, "age_max": 49}
REAL = pd.DataFrame(
    {"source": ["survey", "anc", "anc", "anc"], "year": [2000, 2000, 2001, 2001], "site": ["", "A", "A", "B"], **AGES}
    | {"sex": ["both", *["female"] * 3], "prevalence": [0.12, 0.25, 0.28, 0.1], "se": [0.03, 0.02, 0.02, 0.015]}
)
PLANNED = pd.DataFrame(
    {"source": ["survey", "anc", "anc"], "year": 2004, "site": ["", "A", "C"], "n": [400, 600, 300], **AGES}
).assign(sex=["both", "female", "female"])
LEVEL_SD, BIAS_SD, SITE_SD, EXTRA_VARIANCE = 0.5, 0.3, 0.4, 0.01


@functools.cache
def flat(capped=0):
    priors = {"level": dist.Normal(-2, LEVEL_SD), "anc_bias": dist.Normal(0, BIAS_SD), "capped": capped}
    priors |= {"anc_site_sd": SITE_SD, "anc_extra_variance": EXTRA_VARIANCE}
    return hivjax.load_study(model=Flat, prevalence=REAL, priors=priors)


def linear(rows, variances):
    """The design of the rows' logits in level and bias, their errors' covariance, and the posterior's covariance."""
    is_anc, sites = (rows["source"] == "anc").to_numpy(), rows["site"].to_numpy()
    design = np.column_stack([np.ones(len(rows)), is_anc])
    errors = np.diag(variances + EXTRA_VARIANCE * is_anc) + SITE_SD**2 * (sites == sites[:, None]) * is_anc
    precision = np.diag([LEVEL_SD**-2, BIAS_SD**-2]) + design.T @ np.linalg.solve(errors, design)
    return design, errors, np.linalg.inv(precision)


REAL_VARIANCES = (REAL["se"] / (REAL["prevalence"] * (1 - REAL["prevalence"]))).to_numpy() ** 2


def exact_fit(study, draws, log_likelihood, **keys):
    """A result of the study whose posterior has these draws."""
    summary = hivjax.load_result(STORED / "format-2").summary | {"priors": dict.fromkeys(draws, ""), "title": "Exact"}
    groups = {"posterior": draws, "sample_stats": {"total_log_likelihood": log_likelihood}}
    data = {key: xr.Dataset({name: (("chain", "draw"), x[None]) for name, x in groups[key].items()}) for key in groups}
    found = new_result(xr.DataTree.from_dict(data), summary | keys, study.recipe)
    found.__dict__["_study"] = study
    return found


@functools.cache
def flat_fit(count=8000, **keys):
    (design, errors, covariance), logits = linear(REAL, REAL_VARIANCES), special.logit(REAL["prevalence"].to_numpy())
    mean = covariance @ (design.T @ np.linalg.solve(errors, logits) + [-2 / LEVEL_SD**2, 0])
    level, bias = np.random.default_rng(0).multivariate_normal(mean, covariance, count).T
    law = stats.multivariate_normal(logits, errors + BIAS_SD**2 * np.outer(design[:, 1], design[:, 1]))
    return exact_fit(flat(), {"level": level, "anc_bias": bias}, law.logpdf(np.outer(level, np.ones(4))), **keys)


def sds_with_the_planned_rows():
    level, bias = flat_fit().draws().values()
    shares = special.expit([np.median(level), *[np.median(level + bias)] * 2])
    variances = np.array([2, 1, 1]) / (PLANNED["n"].to_numpy() * shares * (1 - shares))  # a survey's design effect is 2
    return np.diag(linear(pd.concat([REAL, PLANNED]), np.append(REAL_VARIANCES, variances))[2]) ** 0.5


def test_planned_rows_narrow_a_linear_model_as_its_algebra_says():
    found = hivjax.recover(flat_fit(), planned=PLANNED, runs=30)
    before, after = np.diag(linear(REAL, REAL_VARIANCES)[2]) ** 0.5, sds_with_the_planned_rows()
    table = found.table.set_index("quantity")
    assert found.passed and set(found.runs["method"]) == {"reweighted"}
    assert table["narrowing"][["level", "anc_bias"]].to_numpy() == pytest.approx(1 - after / before, abs=0.02)
    assert found.runs.groupby("quantity")["sd"].mean()[["level", "anc_bias"]].to_numpy() == pytest.approx(
        after, rel=0.02
    )
    assert {"prevalence_both_15-49_2001", "prevalence_both_15-49_2004"} < set(table.index)


def test_a_planned_row_of_a_known_site_keeps_that_sites_effect():
    plan = experiment.of_planned_rows(flat_fit(), planned_source(PLANNED), 0)
    logits = special.logit([case.figures[4:] for case in made_up.first(700, plan.cases)[0]])
    variances = np.append(REAL_VARIANCES, plan.study.likelihood.by_row(lambda term: term.link_se)[4:] ** 2)
    design, errors, _ = linear(pd.concat([REAL, PLANNED]), variances)
    joint = errors + design @ np.diag([LEVEL_SD**2, BIAS_SD**2]) @ design.T
    slopes = np.linalg.solve(joint[:4, :4], joint[:4, 4:])
    assert logits.mean(axis=0) == pytest.approx(-2 + (special.logit(REAL["prevalence"]) + 2) @ slopes, abs=0.05)
    assert logits.var(axis=0) == pytest.approx(np.diag(joint[4:, 4:] - joint[4:, :4] @ slopes), rel=0.15)


@pytest.mark.slow
def test_only_impossible_truths_are_passed_over_and_no_error_follows_the_truth():
    study = flat(capped=1)
    cases, passed_over = made_up.first(60, experiment.of_simulated_data(study, study, 0).cases)
    levels = [case.truth["level"] for case in cases]
    assert stats.kstest(levels, stats.truncnorm(-np.inf, 1, -2, LEVEL_SD).cdf).pvalue > 0.01 and max(levels) <= -1.5
    assert stats.binomtest(passed_over.total(), 60 + passed_over.total(), stats.norm.sf(1)).pvalue > 0.01
    for case in cases[:3]:
        likelihood = made_up.with_figures(study, case.figures).likelihood
        assert likelihood.by_row(lambda term: term.observed) == pytest.approx(case.figures)
        assert likelihood.by_row(lambda term: term.link_se) ** 2 == pytest.approx(REAL_VARIANCES)


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"prevalence": 0.1}, "row 0: a planned row has no figure yet"),
        ({"source": "survy"}, "Did you mean 'survey'"),
        ({"n": None}, "row 0: such rows cannot be fitted, because the uncertainty is not known"),
        ({"year": 2000}, "row 0: it covers the same people"),
        ({"region": "North"}, "no row is for the whole country"),
    ],
)
def test_a_wrong_planned_row_is_refused(changes, words):
    with pytest.raises(hivjax.InputError, match=words):
        hivjax.recover(flat_fit(), planned=PLANNED.head(1).assign(**changes))


def test_what_cannot_be_recovered_is_refused(command):
    with pytest.raises(hivjax.InputError, match="Planned rows are added to a fit"):
        hivjax.recover(flat(), planned=PLANNED)
    with pytest.raises(hivjax.InputError, match="did not converge"):
        hivjax.recover(flat_fit(100, converged=False))
    with pytest.raises(hivjax.InputError, match="does not fit a row of this source"):
        hivjax.recover(flat(), truth_study=flat().with_rows(flat().rows.head(2)))
    assert "Choose it with --region" in command("recover", STORED / "format-2-nation", status=2)
    assert "--priors cannot change it" in command("recover", STORED / "format-2", "--priors", "x.toml", status=2)
    assert "at least 10" in command("recover", STORED / "format-2", "--runs", 3, status=2)


@pytest.mark.slow
def test_planned_rows_are_refitted_if_the_fit_has_too_few_draws():
    found = hivjax.recover(flat_fit(300), planned=PLANNED, runs=10)
    sds = found.runs.groupby("quantity")["sd"].mean()[["level", "anc_bias"]].to_numpy()
    assert set(found.runs["method"]) == {"refitted"} and sds == pytest.approx(sds_with_the_planned_rows(), rel=0.04)


YEARS = np.arange(2001, 2011)
DIAGNOSES = pd.DataFrame({"source": "diagnoses", "year": YEARS, "count": 150, **ADULTS})
EXPOSURE = (1 + (YEARS + 0.5 - 2000) / 10).sum()


def counts(**term):
    priors = {"first": dist.Gamma(20, 0.2), "late": 0.3}
    return register(DIAGNOSES, [{"source": "diagnoses", "family": "poisson", **term}], priors=priors)


@pytest.mark.slow
def test_planned_counts_have_the_conjugate_posterior():
    first = stats.gamma.rvs(20 + 1500, scale=1 / (0.2 + EXPOSURE), size=10_000, random_state=0)
    log_likelihood = stats.poisson.logpmf(150, np.outer(first, 1 + (YEARS + 0.5 - 2000) / 10)).sum(axis=1)
    planned = pd.DataFrame({"source": "diagnoses", "year": [2019, 2020, 2021], **ADULTS})
    found = hivjax.recover(exact_fit(counts(), {"first": first}, log_likelihood), planned=planned, runs=200)
    runs, rate = found.runs[found.runs["quantity"] == "first"], 0.2 + EXPOSURE + 2.95 + 3.05 + 3.15
    assert found.passed and (runs["mean"] / runs["sd"] ** 2).mean() == pytest.approx(rate, rel=0.03)
    assert found.table.set_index("quantity")["contraction"]["first"] == pytest.approx(
        1 - (0.2 + EXPOSURE) / rate, abs=0.02
    )


@pytest.mark.slow
def test_a_right_model_passes_and_the_wrong_likelihood_fails():
    right = hivjax.recover(counts(), runs=20)
    runs = right.runs[right.runs["quantity"] == "first"]
    assert right.passed and (runs["mean"] / runs["sd"] ** 2).mean() == pytest.approx(0.2 + EXPOSURE, rel=0.03)
    wrong = hivjax.recover(counts(), runs=10, truth_study=counts(family="negative_binomial", dispersion=3))
    assert "intervals miss the truth too often for first" in wrong.verdict


@pytest.mark.slow
def test_a_bias_that_is_integrated_out_is_recovered():
    found = hivjax.recover(flat(), runs=10)
    contraction = 1 - np.diag(linear(REAL, REAL_VARIANCES)[2]) / [LEVEL_SD**2, BIAS_SD**2]
    assert found.passed and list(found.table["quantity"][:2]) == ["level", "anc_bias"]
    assert found.table["contraction"][:2].to_numpy() == pytest.approx(contraction, abs=0.06)


@pytest.mark.slow
def test_incidence_is_judged_in_a_model_that_cannot_be_fitted_to_it(stored):
    planned = pd.DataFrame({"source": ["survey"], "year": 2012, "sex": "female", "n": 9000, **AGES})
    plan = experiment.of_planned_rows(stored, planned_source(planned), 0)
    assert {"incidence_both_15-49_2008", "incidence_both_15-49_2012"} < {x.name for x in plan.quantities}


@pytest.mark.slow
def test_truths_from_a_fit_are_its_draws_and_the_page_says_what_to_expect():
    found = hivjax.recover(flat(), truth_study=flat_fit(), runs=10)
    truths = found.runs["truth"][found.runs["quantity"] == "level"]
    assert found.passed and np.isin(truths, flat_fit().draws()["level"]).all()
    assert "ranks need not be uniform" in found.page().html()
