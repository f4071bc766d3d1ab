"""What the likelihood sees of Cremin's model, and whether a fit finds the truth."""

import jax
import numpy as np
import pytest
from scipy.special import expit, logit

import hivjax
from hivjax.bundled import bundled
from hivjax.models import calls
from hivjax.models.cremin import Cremin
from hivjax.models.cremin.counts import counted
from hivjax.models.cremin.epidemic import Setting
from hivjax.papers.cremin.checks import table_of
from hivjax.papers.cremin.runs import PRICES, VALUES, Runner
from hivjax.priors.prior import fixed_values
from hivjax.spreadsheet import csv_text
from hivjax.surveillance import Stratum
from imisjax.runtime.parallel import Batched


@pytest.fixture(scope="module")
def study():
    return hivjax.load_study("kwazulu-natal")


def test_the_study_fits_nothing_that_is_from_memory(study):
    sources = [observation.source for observation in study.observations]
    assert [sources.count(name) for name in ("anc", "survey", "incidence")] == [23, 3, 1]
    assert table_of("kwazulu-natal/prevalence.csv")["status"].str.startswith("seen").all()
    assert len(study.comparison) == 6


def test_ages_outside_the_model_and_art_files_are_refused():
    assert "ages 15-54 only" in calls.cannot_predict(Cremin(), Stratum("both", 15, 59, 2005.5))
    assert "ages 15-54 only" in calls.cannot_predict(Cremin(), Stratum("both", 15, None, 2005.5))
    assert "no pregnancies" in calls.cannot_predict(Cremin(), Stratum("female", 45, 49, 2005.5, "antenatal"))
    with pytest.raises(hivjax.InputError, match="cannot follow an ART file"):
        hivjax.load_study("kwazulu-natal", art=bundled("data") / "south-africa-2014" / "art.csv")


def test_the_calibration_solver_matches_the_reference_run(study):
    reference = table_of("cremin/reference-run.csv")
    columns = {
        "prevalence_15_49": Stratum("both", 15, 49, 0),
        "incidence_15_54": Stratum("both", 15, 54, 0, "incidence"),
        "prevalence_men_15_49": Stratum("male", 15, 49, 0),
    }
    strata = [stratum._replace(date=float(year)) for stratum in columns.values() for year in reference["time"]]
    strata += [Stratum("female", age, age + 4, 2005.0) for age in range(15, 45, 5)]
    strata += [Stratum("female", 15, 49, 2005.0, "antenatal")]
    found = np.asarray(jax.jit(lambda values: calls.simulate(study.model, values, strata).values)(VALUES))
    np.testing.assert_allclose(found[:-7], reference[list(columns)].to_numpy().T.ravel(), rtol=1e-3, atol=1e-6)
    assert found[-1] == pytest.approx(np.average(found[-7:-1], weights=[0.239, 0.325, 0.225, 0.126, 0.066, 0.020]))


@pytest.mark.slow
def test_gradients_match_finite_differences_in_all_12_parameters(study):
    fixed = fixed_values(study.priors)
    point = {name: x for name, x in VALUES.items() if name not in fixed} | {"condom_rise_year": 1995.05}
    sizes = np.array([1e-5 if "year" in name else 1e-6 * abs(x) for name, x in point.items()])
    steps = np.vstack([np.diag(sizes), -np.diag(sizes), np.zeros(12)])
    function = jax.value_and_grad(
        lambda x: study.log_likelihood(calls.simulate(study.model, fixed | x, study.strata), x)
    )
    values, gradients = Batched(function, blocks=(25, 1))(
        {k: x + steps[:, i] for i, (k, x) in enumerate(point.items())}
    )
    gradient = np.array([gradients[name][-1] for name in point])
    assert (gradient != 0).all()
    np.testing.assert_allclose(gradient, (values[:12] - values[12:24]) / (2 * sizes), rtol=1e-4)


def changes(settings):
    """In young women's prevalence in 1994, from each setting to the next."""
    p = {name: np.array([x]) for name, x in VALUES.items()}
    strata = [Stratum("female", 15, 24, 1994.0, count) for count in ("infected", "susceptible")]
    counts = np.array([jax.jit(lambda p, s=setting: counted(p, s, strata))(p)[:, 0] for setting in settings])
    return np.diff(counts[:, 0] / counts.sum(axis=1))


@pytest.mark.slow
def test_halving_the_step_divides_the_error_by_16():
    """From short steps: at longer ones, terms of higher order cancel part of the error."""
    first, second = changes([Setting(1980.0, refinement) for refinement in (4, 8, 16)])
    print(first, second)
    assert 12 < first / second < 20


@pytest.mark.slow
def test_halving_the_age_compartments_halves_their_error():
    first, second = changes([Setting(1980.0, 2, ages_per_year) for ages_per_year in (1, 2, 4)])
    print(first, second)
    assert 1.6 < first / second < 2.4


@pytest.mark.slow
def test_shorter_steps_barely_change_the_scenarios():
    run = Runner()
    options = {"circumcision": 0.8, "early_art": 0.8, "prep_coverage": 0.8, "scale_up_years": 1.25}
    scenario = run.futures.scenario("all", PRICES | options)
    usual, fine = run([scenario]), jax.jit(lambda x: calls.refined(run.model).futures.simulate(x, scenario))(VALUES)
    for name in ("incidence", "discounted_infections", "discounted_cost", "discounted_qalys"):
        print(name, usual[name][0, -1] / fine[name][-1] - 1)
        assert usual[name][0, -1] == pytest.approx(float(fine[name][-1]), rel=1e-3)


@pytest.mark.slow
def test_parameters_are_recovered_from_simulated_data(study, tmp_path):
    truth = {"transmission_probability": 0.0007, "log_seed": -6.0, "condomless_ratio": 0.55, "male_low_share": 0.7}
    rng, se, bias = np.random.default_rng(0), 0.05, 0.4
    strata = study.strata + [Stratum(sex, 15, 49, year + 0.8) for sex in ("female", "male") for year in (1995, 2010)]
    expected = logit(jax.jit(lambda x: calls.simulate(calls.refined(study.model), x, strata).values)(VALUES | truth))
    rows = []
    for stratum, x in zip(strata, expected, strict=True):
        source = {"antenatal": "anc", "prevalence": "survey", "incidence": "incidence"}[stratum.measure]
        p = float(expit(x + se * rng.normal() + bias * (source == "anc")))
        rows.append([source, stratum.date, stratum.sex, stratum.age_min, stratum.age_max, p, se * p * (1 - p)])
    header = ["source", "year", "sex", "age_min", "age_max", "prevalence", "se"]
    (tmp_path / "data.csv").write_text(csv_text(header, rows))

    fix = {name: x for name, x in VALUES.items() if name not in truth} | {"anc_extra_variance": 0}
    result = hivjax.fit(hivjax.load_study("kwazulu-natal", prevalence=tmp_path / "data.csv", fix=fix), ess=500)
    assert result.converged
    for name, value in (truth | {"anc_bias": bias}).items():
        draws, prior = (result.data[group][name].to_numpy() for group in ("posterior", "prior"))
        print(name, value, draws.mean(), draws.std(), prior.std())
        assert abs(draws.mean() - value) < 3 * draws.std()
        assert draws.std() < 0.7 * prior.std()


@pytest.mark.slow
def test_the_study_converges_and_is_projected(tmp_path, command):
    result = hivjax.fit("kwazulu-natal", tmp_path, ess=1000)
    assert result.converged
    scenarios = tmp_path / "cremin-budget.toml"  # the bundled file gives no price for ART, and so no costs
    scenarios.write_text("art_cost = 600\n" + (bundled("data") / "scenarios" / scenarios.name).read_text())
    command("project", tmp_path, "--scenario", scenarios, "--draws", 72)
    assert (tmp_path / "projections" / "cremin-budget" / "frontier.csv").exists()


@pytest.mark.slow
def test_the_reproduction_draws_every_figure_and_says_what_it_could_not_compare(tmp_path, command):
    printed = command("reproduce", "cremin", "--out", tmp_path)
    assert "the paper's own numbers were not available" in printed
    assert "outside their tolerance" not in printed
    assert {path.name for path in tmp_path.glob("*.png")} == {f"fig-S{number}.png" for number in range(2, 11)}
    assert len((tmp_path / "sweep.csv").read_text().splitlines()) == 1 + 2000


def test_an_antenatal_row_at_ages_without_pregnancies_is_listed_and_not_fitted(tmp_path):
    rows = "anc,2000,female,15,49,0.3,0.01\nanc,2001,female,45,49,0.1,0.01\n"
    (tmp_path / "anc.csv").write_text("source,year,sex,age_min,age_max,prevalence,se\n" + rows)
    study = hivjax.load_study("kwazulu-natal", prevalence=tmp_path / "anc.csv")
    assert len(study.observations) == 1 and any("no pregnancies" in note for note in study.data_notes)
