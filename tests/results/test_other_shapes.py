"""Models without the susceptible, or without ages 15-49, are checked, fitted and reported for their own people."""

import csv
import io
from pathlib import Path

import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from closed_forms import ADULTS, BY_STAGE, in_groups, level, register
from matplotlib import pyplot
from scipy import stats
from steps import prior

import hivjax
from hivjax import InputError
from hivjax.models.user import loading
from hivjax.results.report import figures
from hivjax.results.result import working_groups
from hivjax.studies import outputs

pytestmark = pytest.mark.xdist_group("closed-forms")

LATER = pd.DataFrame({"source": ["late_share", "early_to_late"], "year": 2016, **ADULTS, "se": [0.03, 0.25]})
LATER = LATER.assign(prevalence=[0.31, None], count=[None, 2.125])
TERMS = [{"source": "diagnoses", "family": "poisson"}, {"source": ["late_share", "early_to_late"]}]
# The Poisson counts make the posterior of `first` a gamma, and that of `late` a beta.
FIRST, LATE = stats.gamma(2 + 585, scale=1 / (0.02 + 1.45 + 1.95 + 2.45)), stats.beta(2 + 177, 2 + 408)


@pytest.fixture(autouse=True)
def closed_figures():
    yield
    pyplot.close("all")


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    study = register(pd.concat([BY_STAGE, LATER], ignore_index=True), TERMS, until=2015)
    hivjax.fit(study, folder := tmp_path_factory.mktemp("register"), sampler="imis", ess=2000)
    return folder


def test_a_model_without_the_susceptible_is_reported_without_being_run(folder, monkeypatch):
    monkeypatch.setattr(loading, "_loaded", {})  # as in another process, which does not have the class
    result = hivjax.load_result(folder)
    headline = {x["measure"]: x["mean"] for x in result.summary["estimates"] if x["ages"] == "15+"}
    diagnoses, odds = 2.45 * FIRST.mean(), 410 / 178
    exact = {"plhiv": 20 * diagnoses, "diagnoses": diagnoses, "late_share": LATE.mean(), "early_to_late": odds}
    assert result.converged and headline == pytest.approx(exact, rel=0.015)
    assert set(result.estimates["measure"]) == set(exact)
    page = result.page().html()
    assert "15-49" not in page and "Incidence" not in page
    assert all(x in page for x in ("Early to late, 15+", ">2.12<", ">31.00%<", "2 of 2 points lie within"))
    assert [axes.get_title() for axes in hivjax.plot.fit(result)] == [
        "Diagnoses: stage=early",
        "Diagnoses: stage=late",
        "Late share: aged 15+",
        "Early to late: aged 15+",
    ]
    with pytest.raises(InputError, match="does not count the susceptible"):
        hivjax.plot.trend(result)


def test_it_is_compared_and_its_priors_are_varied_without_a_policy(folder):
    result = hivjax.load_result(folder)
    assert result.by_source(50)["prior_predictive"]["diagnoses"].shape == (1, 50, 6)
    assert np.isfinite(hivjax.compare([result, result]).table["elpd_loo"]).all()
    found = hivjax.sensitivity(result, [{"late": dist.Beta(12, 12)}])
    means = [each.estimates["late_share_both_15+_2014"][0] for each in found.alternatives]
    assert means == pytest.approx([LATE.mean(), 189 / 609], abs=0.002)
    assert "Late share in 2014, people aged 15+" in found.page().html()
    with pytest.raises(InputError, match="has no policies"):
        hivjax.sensitivity(result, scenario={"prevented": 0.1})


def test_the_commands_check_and_simulate_it(tmp_path, command, streams_of):
    (tmp_path / "model.py").write_text((Path(__file__).parents[1] / "closed_forms.py").read_text())
    (tmp_path / "priors.toml").write_text(
        prior("first", "exponential", mean=100) + prior("late", "uniform", low=0, high=1)
    )
    BY_STAGE.to_csv(tmp_path / "data.csv", index=False)
    (study := tmp_path / "study.toml").write_text(
        "model = 'model.py:Register'\npriors = 'priors.toml'\ndata.prevalence = 'data.csv'\n"
        "[[term]]\nsource = 'diagnoses'\nfamily = 'poisson'\n"
    )
    assert "the study can be fitted" in command("check", study, "--out", tmp_path)
    (row,) = csv.DictReader(io.StringIO(streams_of("simulate", study).out))
    assert float(row["diagnoses_both_15+_2009"]) == pytest.approx(195)


def test_a_model_without_a_population_is_not_scaled_to_one():
    population = {"adults": 1e6, "year": 2005}
    with pytest.raises(InputError, match="no population to scale"):
        register(population=population)
    with pytest.raises(InputError, match=r"do not tell those aged 15\+ from the younger"):
        level(in_groups(("both", 13, None)), survey("both", 13, None), population=population)


def survey(sex, age_min, age_max):
    who = {"sex": sex, "age_min": age_min, "age_max": age_max}
    return pd.DataFrame({"source": "survey", "year": [2003, 2008], **who, "prevalence": 0.05, "se": 0.001})


def test_a_model_of_women_is_reported_for_all_its_women(tmp_path):
    study = level(in_groups(("female", 15, 34), ("female", 35, None)), survey("female", 15, 34))
    result = hivjax.fit(study, tmp_path, sampler="imis", ess=1000)
    headline = {x["measure"]: x for x in result.summary["estimates"]}
    assert {(x["sex"], x["ages"]) for x in headline.values()} == {("female", "15+")}
    assert [headline[name]["mean"] for name in ("prevalence", "plhiv")] == pytest.approx([0.075, 150], rel=0.005)
    prevalence = result.estimates.query("measure == 'prevalence' and year == 2008").fillna({"age_max": 0})
    by_ages = {(x.age_min, x.age_max): x.mean for x in prevalence.itertuples()}
    assert by_ages == pytest.approx({(15, 0): 0.075, (15, 34): 0.05, (35, 0): 0.1}, rel=0.005)
    axes = hivjax.plot.trend(result)
    assert axes.get_title() == "Prevalence, women aged 15+" and axes.lines[0].get_ydata() == pytest.approx(0.075, 0.005)
    assert figures.incidence(working_groups(result)).axes[0].get_title() == "Incidence per person-year, ages 15+"
    assert "15-49" not in (tmp_path / "report.html").read_text(encoding="utf-8")
    with pytest.raises(InputError, match="does not give both sexes aged 15-49"):
        hivjax.combine([result])


@pytest.mark.parametrize(
    ("groups", "trends", "further"),
    [
        ([("both", 15, None)], [("both", 15, None)], []),
        ([("male", 15, 64)], [("male", 15, 64)], []),
        ([("female", 15, 49), ("male", 15, 59)], [("male", 15, 59), ("female", 15, 49)], []),
        (
            [("female", 15, 24), ("male", 15, 24), ("both", 25, 64)],
            [("both", 15, 64)],
            [("both", 15, 24), ("both", 15, 64)],
        ),
        ([("both", 15, 49), ("both", 50, 64)], [("both", 15, 49)], [("both", 15, 64)]),
    ],
)
def test_a_models_own_groups_and_their_sums_are_reported(groups, trends, further):
    model = in_groups(*groups)()
    usual = outputs.groups_given(model, 2005)
    model.about = model.about._replace(untested=True)
    assert outputs.main_groups(model.about) == trends
    assert set(outputs.groups_given(model, 2005)) == {*groups, *further}
    assert set(usual) <= {("both", 15, None), ("both", 15, 49), ("female", 15, 49)}
