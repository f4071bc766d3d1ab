"""One fit that uses all that format 2 holds, and whose posterior is known: each knot is Normal, and seen twice."""

import csv
import io
import json
import shutil
from pathlib import Path

import numpy as np
import pytest
from scipy import integrate, stats
from steps import OWN, prior, row, term, written

import hivjax
from hivjax.inputs.reading.text import Source
from hivjax.user_code import trust

pytestmark = pytest.mark.xdist_group("format-2")

DIAGNOSES, SE = np.array([[1500, 1300], [900, 1100], [600, 700]]), 0.1  # by knot; on the log scale
DEATHS, POSITIVE = np.array([61, 75, 70]), 105  # of 1,000·share a year; and of 1,000 tested
ROWS = [row("diagnoses", 2000 + i, count=x, se="10%") for i, x in enumerate(DIAGNOSES.ravel())]
ROWS += [row("hiv_deaths", 2000 + i, count=x) for i, x in enumerate(DEATHS)]
ROWS += [
    row("survey", 2001, positive=POSITIVE, n=1000),
    row("hiv_deaths", 2008, count=66),
    row("survey", 2008, prevalence=0.1),
]
TERMS = term("diagnoses") + term("hiv_deaths", family="own.py:reported") + term("survey", family="binomial")
PRIORS = prior("walk", "normal", mean="mu", sd=[0.3, 9, 0.4]) + prior("mu", "normal", mean=0, sd=0.5)
PRIORS += prior("share", "beta", a=2, b=8) + prior("reporting", "fixed", value=0.7)


def exactly(mu_sd=0.5):
    """The mean and covariance of walk[1] and walk[3] with walk[2] at 0; the mean share; and the log evidence."""
    seen, design = np.log(DIAGNOSES / 1000), np.repeat(np.eye(2), 2, axis=0)
    before = mu_sd**2 + np.diag([0.09, 0.16])
    after = np.linalg.inv(np.linalg.inv(before) + design.T @ design / SE**2)
    evidence = stats.multivariate_normal.logpdf(seen[::2].ravel(), cov=design @ before @ design.T + SE**2 * np.eye(4))

    def density(share):
        counts = stats.poisson.pmf(DEATHS, 700 * share).prod() * stats.binom.pmf(POSITIVE, 1000, share)
        return stats.beta.pdf(share, 2, 8) * counts * 1e6

    mass, moment = (integrate.quad(lambda x, k=k: x**k * density(x), 0.05, 0.2)[0] for k in (0, 1))
    evidence += stats.norm.logpdf(seen[1], 0, SE).sum() + np.log(mass / 1e6)
    return after @ design.T @ seen[::2].ravel() / SE**2, after, moment / mass, evidence


def study_in(folder, terms=TERMS):
    (folder / "own.py").write_text(OWN)
    return written(folder, ROWS, terms, PRIORS, data="until = 2006")


@pytest.fixture(scope="module")
def fitted(tmp_path_factory):
    folder = tmp_path_factory.mktemp("format-2")
    hivjax.fit(hivjax.load_study(study_in(folder), fix={"walk[2]": 0}), folder / "out", sampler="imis", ess=4000)
    return folder


@pytest.fixture(scope="module")
def result(fitted):
    return hivjax.load_result(fitted / "out")


def test_the_posterior_and_evidence_are_the_exact_ones(result):
    mean, covariance, share, evidence = exactly()
    walk, summary = result.draws()["walk"], result.summary
    assert summary["converged"] and summary["format_version"] == 2 and not summary["misfits"]
    assert walk.shape == (4000, 3) and (walk[:, 1] == 0).all()
    np.testing.assert_allclose(walk[:, ::2].mean(axis=0), mean, atol=0.006)
    np.testing.assert_allclose(walk[:, ::2].var(axis=0), np.diag(covariance), rtol=0.12)
    assert summary["parameters"]["share"]["mean"] == pytest.approx(share, rel=0.005)
    assert summary["imis"]["log_evidence"] == pytest.approx(evidence, abs=0.05)


def test_a_vector_keeps_its_labels_and_tables_name_its_elements(result, fitted):
    walk = result.data["posterior"]["walk"]
    assert walk.dims == ("chain", "draw", "knot") and walk["knot"].to_numpy().tolist() == [1, 2, 3]
    assert list(result.summary["parameters"]) == ["walk[1]", "walk[3]", "share", "mu"]
    assert result.summary["parameters"]["walk[3]"]["mean"] == pytest.approx(float(walk.sel(knot=3).mean()))
    assert result.summary["fixed"] == {"walk[2]": 0, "reporting": 0.7}
    page = (fitted / "out" / "report.html").read_text()
    assert all(words in page for words in ("walk[3]", "own.py:reported", "Vectors", "2 of 2 points lie within"))
    assert hivjax.plot.marginal(result, "walk[3]").get_title() == "walk[3]"


def test_points_that_were_not_fitted_are_predicted_by_their_term(result):
    deaths, survey = result.data["comparison"]["predicted"].to_numpy()[0].T
    share = result.draws(1000)["share"]
    assert deaths.var() == pytest.approx(700 * share.mean() + (700 * share).var(), rel=0.15)
    np.testing.assert_allclose(survey, share)  # without n, it has no error to add


def test_a_projection_takes_the_vector_whole(result):
    scenario, walk = {"cut": 0.5, "start_year": 2006, "horizon": 2, "adults": 1e6}, result.draws(8)["walk"]
    found = hivjax.project(result, scenario, draws=8)
    np.testing.assert_allclose(found.draws("policy", "infections_averted").sel(year=2008), 1000 * np.exp(walk[:, 2]))


def test_a_hyperprior_is_reweighted_as_the_closed_form_says(result, tmp_path):
    (tmp_path / "tight.toml").write_text(PRIORS.replace("sd = 0.5", "sd = 0.25"))
    found = hivjax.sensitivity(
        result, [tmp_path / "tight.toml"], scenario={"cut": 0.5, "start_year": 2006, "horizon": 2}
    )
    other = found.alternatives[1]
    assert other.method == "reweight" and other.log_bayes_factor == pytest.approx(
        exactly(0.25)[3] - exactly()[3], abs=0.04
    )
    assert other.estimates["walk[3]"][0] == pytest.approx(exactly(0.25)[0][1], abs=0.008)
    assert "walk" in found.power_scaling and list(found.contraction.index) == ["walk[1]", "walk[3]", "share", "mu"]


def with_terms(result, *terms):
    """The same draws, as if they had been fitted with other terms: enough for what `compare` adds or refuses."""
    summary = result.summary
    summary["study"]["terms"] = [{**old, **new} for old, new in zip(summary["study"]["terms"], terms, strict=True)]
    data = result.data.copy()
    data.attrs = data.attrs | {"summary": json.dumps(summary)}
    return hivjax.Result(data)


def test_compare_adds_jacobians_and_refuses_a_probability_beside_a_density(result):
    logit, probit = (with_terms(result, {}, {}, {"family": "normal", "link": link}) for link in ("logit", "probit"))
    p, table = (POSITIVE + 0.5) / 1001, hivjax.compare({"logit": logit, "probit": probit}).table
    for link, slope in (("logit", 1 / (p * (1 - p))), ("probit", 1 / stats.norm.pdf(stats.norm.ppf(p)))):
        jacobian = np.log(slope * 1000 / 1001) - np.log(DIAGNOSES).sum()
        assert table["log_evidence"][link] == pytest.approx(exactly()[3] + jacobian, abs=0.05)
    assert abs(table["elpd_difference"]).max() < 0.02  # on one scale, the two links predict that survey alike
    assert hivjax.compare([result, result]).table["log_evidence"].iloc[0] == result.summary["imis"]["log_evidence"]
    with pytest.raises(hivjax.InputError, match=r"discrete family.*cannot be ranked"):
        hivjax.compare([result, logit])


def test_the_function_in_someone_elses_result_is_not_run_unasked(result, command, tmp_path):
    files = json.loads(result.data.attrs["input_files"])
    files["term.own.py"] += f"\nopen({str(tmp_path / 'ran')!r}, 'w').close()\n"
    theirs = hivjax.Result(result.data.copy())
    summary = result.summary
    summary["inputs"]["term.own.py"]["sha256"] = Source(Path("own.py"), files["term.own.py"]).sha256
    theirs.data.attrs |= {"input_files": json.dumps(files), "summary": json.dumps(summary)}
    theirs.save(tmp_path / "theirs")
    command("report", tmp_path / "theirs")
    assert trust.SWITCH in command("project", tmp_path / "theirs", status=2) and not (tmp_path / "ran").exists()


@pytest.mark.parametrize("terms", [TERMS, TERMS + "offset = 0.1"])
def test_a_fit_is_reused_only_while_its_terms_and_their_code_are_the_same(fitted, tmp_path, terms):
    shutil.copytree(fitted / "out", tmp_path / "out")
    study = study_in(tmp_path, terms)
    (tmp_path / "own.py").write_text(OWN + "# changed" * (terms == TERMS))
    with pytest.raises(hivjax.InputError, match="other data or settings"):
        hivjax.fit(hivjax.load_study(study, fix={"walk[2]": 0}), tmp_path / "out", sampler="imis", ess=4000, reuse=True)


def test_simulate_takes_a_column_for_each_element(fitted, command, tmp_path):
    (tmp_path / "sets.csv").write_text("walk[1],walk[2],walk[3],share\n0.3,0,-0.4,0.1\n")
    (found,) = csv.DictReader(
        io.StringIO(
            command("simulate", fitted / "study.toml", "--parameters", tmp_path / "sets.csv").replace(" ", "\n")
        )
    )
    expected = stats.norm.logpdf(np.log(DIAGNOSES / 1000), [[0.3], [0], [-0.4]], SE).sum()
    expected += stats.poisson.logpmf(DEATHS, 70).sum() + stats.binom.logpmf(POSITIVE, 1000, 0.1)
    assert found["walk[3]"] == "-0.4" and float(found["log_likelihood"]) == pytest.approx(expected)


@pytest.mark.slow
def test_the_commands_check_it_cross_check_it_and_refit_it(command, tmp_path):
    study, out = study_in(tmp_path), tmp_path / "out"
    assert "can be fitted" in command("check", study, "--fix", "walk[2]=0", "--out", out)
    assert "the samplers agree" in command("fit", study, "--fix", "walk[2]=0", "--out", out)
    result = hivjax.load_result(out)
    assert {"walk[1]", "walk[3]"} < result.summary["nuts"]["rhat"].keys() and "knot" in result.chains["posterior"].dims
    (tmp_path / "far.toml").write_text(PRIORS.replace("mean = 0, sd = 0.5", "mean = 0, sd = 5"))
    other = hivjax.sensitivity(result, [tmp_path / "far.toml"]).alternatives[1]
    assert other.method == "refit" and other.log_bayes_factor == pytest.approx(exactly(5)[3] - exactly()[3], abs=0.06)
