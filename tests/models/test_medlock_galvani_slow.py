"""Whole commands and fits."""

from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest
from inputs.helpers import as_fitted
from scipy.special import expit, logit

import hivjax
from hivjax.models import calls
from hivjax.models.medlock_galvani import MedlockGalvani
from hivjax.models.medlock_galvani.tables import FEMALE, MALE
from hivjax.models.medlock_galvani.variants import VARIANTS, Variant, even_grid
from hivjax.papers.medlock_galvani import report
from hivjax.papers.medlock_galvani.runs import course, run_all
from hivjax.spreadsheet import csv_text
from hivjax.studies.simulation import simulation_table
from hivjax.surveillance import Stratum
from imisjax.runtime.progress import silent

pytestmark = pytest.mark.slow

REFERENCE = Path(__file__).parents[1] / "reference"
CALCULATED = pd.read_csv(REFERENCE / "medlock-galvani-calculated.csv", index_col="quantity")
TRUTH = {
    "transmission": 2.8,
    "log_seed_prevalence": -7.5,
    "transmission_decline": 0.6,
    "decline_year": 1997.0,
    "risk_women": 1.4,
    "risk_women_15_19": 4.0,
    "risk_women_20_24": 1.7,
    "risk_men_15_19": 3.0,
    "risk_men_20_24": 1.5,
    "risk_35_plus": 0.5,
    "anc_bias": 0.3,
    "anc_extra_variance": 0.01,
}


def test_the_reproduction_matches_the_paper_and_the_independent_calculation(tmp_path, monkeypatch):
    runs = run_all(silent)
    for cells, expected in pd.read_csv(REFERENCE / "medlock-galvani-age-steps.csv", index_col=0).iterrows():
        limit = runs.by_age_step[f"{1 / cells:g}"]
        groups = [(), (slice(None), 15, 50), (FEMALE, 15, 20), (FEMALE, 20, 25), (MALE, 20, 25)]
        assert limit.r0 == pytest.approx(expected.r0, abs=0.002)
        np.testing.assert_allclose([limit.percent(*group) for group in groups], expected.iloc[1:], atol=0.02)

    monkeypatch.setattr(report, "run_all", lambda progress: runs)
    done = report.reproduce(tmp_path, silent, {})
    found = pd.read_csv(tmp_path / "comparison.csv", index_col="quantity")
    for variant in ("results", "annual", "methods"):
        errors = (found[variant][CALCULATED.index] - CALCULATED[variant]).abs()
        assert not (errors > CALCULATED.tolerance).any(), errors
    assert list(found.index[found.reproduced == "no"]) == ["baseline_r0_as_printed"]
    assert "R0 = 1.6" in done.notes[0]
    assert len(list(tmp_path.glob("fig-*.png"))) == 6


@pytest.mark.parametrize("variant", ["results", "annual", "methods"])
def test_simulate_gives_the_papers_model_by_default(variant):
    table = simulation_table("medlock-galvani", variant, None)
    assert table["r0"][0] == pytest.approx(CALCULATED[variant].baseline_r0, abs=0.002)
    assert 100 * table["asymptotic_prevalence"][0] == pytest.approx(CALCULATED[variant].baseline_prevalence, abs=0.02)


@pytest.mark.parametrize(("variant", "expected"), [("results", 0.312), ("annual", 0.308)])
def test_the_gradient_of_prevalence_in_2025_matches_the_independent_calculation(variant, expected):
    slope = jax.grad(lambda multiplier: course(VARIANTS[variant], np.array([2025.0]), multiplier)[0, -1])
    assert slope(1.0) == pytest.approx(expected, abs=0.002)


def test_a_scenarios_outcomes_have_the_gradients_of_finite_differences():
    futures = calls.prepared(MedlockGalvani(), variant="results").futures
    scenario = futures.scenario("young women", {"horizon": 5, "coverage": 0.5, "sex": "female", "age_max": 24})

    def outcome(coverage):
        series = futures.simulate(TRUTH, scenario._replace(settings={**scenario.settings, "coverage": coverage}))
        return sum(series[name][-1] for name in ("prevalence", "r0_long_run", "asymptotic_prevalence"))

    both = jax.jit(jax.value_and_grad(outcome))
    np.testing.assert_allclose(both(0.5)[1], (both(0.5001)[0] - both(0.4999)[0]) / 0.0002, rtol=1e-5)


def test_the_default_grid_is_near_continuous_age_in_every_age_group(monkeypatch):
    """The limit is extrapolated from the paper's own scheme, on cells of 0.05 and 0.025 years."""
    strata = [
        Stratum(sex, age, age + 4, date, measure)
        for measure in ("prevalence", "incidence")
        for date in (1991.5, 1998.5, 2005.5)
        for sex in ("female", "male")
        for age in range(15, 50, 5)
    ]
    fitted = dict(zip(MedlockGalvani.parameters, [2.8, -8.7, 0.75, 1995.7, 1.15, 10, 2.7, 16, 0.8, 0.6], strict=True))
    papers = {name: x.default for name, x in MedlockGalvani.parameters.items()}
    for cells in (20, 40):
        monkeypatch.setitem(VARIANTS, str(cells), Variant(even_grid(cells)))

    def simulated(variant):
        model = calls.prepared(MedlockGalvani(), variant=variant)
        simulate = jax.jit(lambda values: calls.simulate(model, values, strata).values)
        return np.array([simulate(fitted), simulate(papers)])

    limit = 2 * simulated("40") - simulated("20")
    errors = {name: np.abs(simulated(name) / limit - 1).max(axis=1) for name in ("second-order", "annual", "quarterly")}
    print(errors)
    assert MedlockGalvani().given.variant == "second-order"
    assert (errors["second-order"] < [0.02, 0.07]).all() and (errors["annual"] > 0.2).all()


def test_the_bundled_study_converges_and_nuts_agrees():
    summary = hivjax.fit("south-africa-by-age", sampler="both", seed=1).summary
    assert summary["converged"], summary["verdict"]
    assert summary["imis"]["ess"] >= 1000 and summary["imis"]["pareto_k"] <= 0.7
    assert summary["cross_check"]["agree"]


def test_parameters_are_recovered_from_simulated_data(tmp_path):
    """The bundled study's design, with every parameter free."""
    study, rng = hivjax.load_study("south-africa-by-age"), np.random.default_rng(0)
    expected = jax.jit(lambda values: calls.simulate(calls.refined(study.model), values, study.strata).values)(TRUTH)
    rows = []
    for each, prevalence in zip(study.observations, np.asarray(expected), strict=True):
        is_anc, who = each.source == "anc", each.stratum
        sd = np.sqrt(as_fitted(each)[1] ** 2 + is_anc * TRUTH["anc_extra_variance"])
        seen = expit(logit(prevalence) + is_anc * TRUTH["anc_bias"] + sd * rng.normal())
        rows.append(
            (each.source, who.date, who.sex, who.age_min, who.age_max, seen, as_fitted(each)[1] * seen * (1 - seen))
        )
    path = tmp_path / "simulated.csv"
    path.write_text(csv_text(["source", "year", "sex", "age_min", "age_max", "prevalence", "se"], rows))

    made_up = hivjax.load_study("south-africa-by-age", prevalence=path, units="proportion")
    result = hivjax.fit(made_up, sampler="imis", ess=1000)
    assert result.converged, result.summary["verdict"]
    posterior, prior = result.data["posterior"], result.data["prior"]
    ranks = {name: float((posterior[name] < value).mean()) for name, value in TRUTH.items()}
    widths = {name: float(posterior[name].std() / prior[name].std()) for name in TRUTH}
    print(*(f"{name}: rank {ranks[name]:.3f}, sd over the prior's {widths[name]:.2f}" for name in TRUTH), sep="\n")
    # By chance, one of twelve lies outside its 99.8% interval in 2% of data sets, and four outside their 95% in 0.2%.
    assert all(0.001 < rank < 0.999 for rank in ranks.values())
    assert sum(not 0.025 < rank < 0.975 for rank in ranks.values()) <= 3
    assert np.median(list(widths.values())) < 0.5  # so it is the data that found them, and not the prior
