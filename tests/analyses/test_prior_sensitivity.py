"""A whole analysis of prior sensitivity, on a model whose posterior can be had by quadrature."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.special import logit, logsumexp

import hivjax
from hivjax.analyses import refits
from hivjax.analyses.sensitivity_result import write_sensitivity
from imisjax import ConvergenceWarning

pytestmark = pytest.mark.xdist_group("prior sensitivity")

MODEL = """
from hivjax import CompartmentalModel, Parameter

class Steady(CompartmentalModel):
    first_date = 1990
    parameters = {"level": Parameter("the odds of having HIV", 0.02)}

    def initial_state(self, p):
        return {"susceptible": 1.0, "infected": p["level"]}

    def counts(self, year, people, p):
        return {**people, "infections": 0.1 * people["infected"], "deaths": 0.1 * people["infected"]}

    def vector_field(self, year, people, p):
        return {name: 0 * count for name, count in people.items()}
"""
STUDY = """
model = "steady.py:Steady"
priors = "old.toml"
data.prevalence = "surveys.csv"
[[term]]
source = "survey"
extra_variance = "scatter"
"""
SEEN, SE = np.resize([0.101, 0.103, 0.105], 14), 0.003
PRIORS = {
    "old": ('"normal", mean = 0.02, sd = 0.004, low = 0', stats.truncnorm(-5, np.inf, 0.02, 0.004)),
    "heavier": ('"lognormal", log_mean = -3.912, log_sd = 0.18', stats.lognorm(0.18, scale=np.exp(-3.912))),
    "narrower": ('"normal", mean = 0.021, sd = 0.003, low = 0', stats.truncnorm(-7, np.inf, 0.021, 0.003)),
}


def exactly(name):
    """The posterior mean of `level`, and the log evidence but for a constant."""
    level, scatter = np.geomspace(0.002, 0.3, 1500)[:, None], np.geomspace(1e-5, 100, 300)
    sd = np.sqrt((SE / (SEEN * (1 - SEEN))) ** 2 + scatter[:, None])
    log_mass = stats.norm.logpdf(logit(SEEN), np.log(level)[..., None], sd).sum(axis=2) + np.log(level * scatter)
    log_mass += PRIORS[name][1].logpdf(level) + stats.invgamma.logpdf(scatter, 1, scale=0.002)
    return (np.exp(log_mass - logsumexp(log_mass)) * level).sum(), logsumexp(log_mass)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("steady")
    rows = [f"survey,{2000 + i},both,15,49,{x},{SE}" for i, x in enumerate(SEEN)]
    (folder / "surveys.csv").write_text("\n".join(["source,year,sex,age_min,age_max,prevalence,se", *rows]))
    (folder / "steady.py").write_text(MODEL)
    (folder / "study.toml").write_text(STUDY)
    for name, (prior, _) in PRIORS.items():
        scatter = 'scatter = { distribution = "inverse_gamma", shape = 1, scale = 0.002 }'
        (folder / f"{name}.toml").write_text(f"level = {{ distribution = {prior} }}\n{scatter}")
    return folder


@pytest.fixture(scope="module")
def fit(folder):
    return hivjax.fit(folder / "study.toml", sampler="imis", ess=4000)


def test_mass_in_a_heavier_tail_is_found_by_a_refit_and_a_narrower_prior_is_reweighted(folder, fit):
    found = hivjax.sensitivity(fit, [folder / "heavier.toml", folder / "narrower.toml"])
    assert exactly("heavier")[0] == pytest.approx(0.114, abs=0.001)
    assert found.converged and not found.caution
    assert [each.method for each in found.alternatives[1:]] == ["refit", "reweight"]
    for each in found.alternatives[1:]:
        mean, log_evidence = exactly(each.name)
        assert each.estimates["level"][0] == pytest.approx(mean, rel=0.01)
        assert each.log_bayes_factor == pytest.approx(log_evidence - exactly("old")[1], abs=0.1)


def failed(fit):
    data = fit.data.copy()
    data.attrs = data.attrs | {"summary": json.dumps(fit.summary | {"converged": False, "verdict": "Not converged."})}
    copy = hivjax.Result(data)
    vars(copy)["_study"] = fit.study
    return copy


def test_a_fit_that_did_not_converge_is_refused(fit):
    with pytest.raises(hivjax.InputError, match=r"did not converge.*--allow-unconverged"):
        hivjax.sensitivity(failed(fit))


@pytest.mark.slow
def test_if_the_user_insists_every_row_carries_the_caution(folder, fit, tmp_path):
    with pytest.warns(ConvergenceWarning, match="did not converge"):
        found = hivjax.sensitivity(failed(fit), [folder / "narrower.toml"], allow_unconverged=True)
    write_sensitivity(found, tmp_path)
    assert not found.converged and not any(each.converged for each in found.alternatives)
    for name in ("sensitivity.csv", "power-scaling.csv", "contraction.csv"):
        assert pd.read_csv(tmp_path / name)["caution"].str.contains("the fit did not converge", na=False).all()
    assert "did not converge" in (tmp_path / "sensitivity.html").read_text(encoding="utf-8")


@pytest.mark.slow
def test_a_refit_that_fails_is_marked_in_its_own_rows(folder, fit):
    with pytest.warns(ConvergenceWarning, match="refit under heavier failed"):
        found = hivjax.sensitivity(fit, [folder / "heavier.toml"], ess=4000, max_evaluations=4100)
    cautions = found.table().groupby("priors")["caution"].agg(set)
    assert cautions["original"] == {""} and cautions["heavier"] == {found.caution}
    assert "the refit under heavier did not converge" in found.caution and not found.converged


@pytest.mark.slow
def test_an_older_fit_is_refitted_only_if_its_likelihood_is_still_the_same(folder, fit):
    data = fit.data.copy(deep=True)
    data.attrs = data.attrs | {"summary": json.dumps(fit.summary | {"versions": {"hivjax": "0.0.1"}})}
    older = hivjax.Result(data)
    vars(older)["_study"] = fit.study
    assert hivjax.sensitivity(older, [folder / "heavier.toml"]).converged
    data["sample_stats"]["total_log_likelihood"] = data["sample_stats"]["total_log_likelihood"] + 2.88
    with pytest.raises(hivjax.InputError, match=r"made by hivjax 0\.0\.1.*Fit the study again"):
        hivjax.sensitivity(older, [folder / "heavier.toml"])


@pytest.mark.slow
def test_a_fit_of_the_first_release_may_be_refitted():
    stored = hivjax.load_result(Path(__file__).parents[1] / "stored" / "format-1")
    refits.require_same_likelihood(stored)
    stored.data["sample_stats"]["total_log_likelihood"] = stored.data["sample_stats"]["total_log_likelihood"] + 0.1
    with pytest.raises(hivjax.InputError, match="gives other numbers"):
        refits.require_same_likelihood(stored)
