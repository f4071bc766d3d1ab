"""The model and its budget against an independent calculation, in data/optima/checks.csv."""

import csv
import json

import numpy as np
import pytest

import hivjax
from hivjax.analyses.budget import optimising, planning, search
from hivjax.analyses.budget.objective import Objective
from hivjax.analyses.budget.question import Question, limits_of
from hivjax.analyses.budget.result import verdict, write_plan
from hivjax.inputs.reading import text
from hivjax.models.optima.mode import bundled_mode
from hivjax.models.optima.outcomes import OptimaOutcomes
from hivjax.models.optima.programmes import BUNDLED_PROGRAMMES, read_programmes
from hivjax.papers.optima import statistics

pytestmark = pytest.mark.xdist_group("optima")  # they share their compiled programs

CHECKS = statistics.checks()


def outcomes_of(study):
    file = read_programmes(text.read(BUNDLED_PROGRAMMES), study.model.tables)
    return OptimaOutcomes(study.model, study.model.epidemic, file, search.STARTS)


@pytest.fixture(scope="module")
def study():
    return hivjax.load_study("swaziland")


@pytest.fixture(scope="module")
def outcomes(study):
    return outcomes_of(study)


@pytest.fixture(scope="module")
def mode(outcomes):
    return outcomes.cases(bundled_mode(), None)


def assert_agree(ours, count):
    names = [name for name in ours if name in CHECKS]
    assert len(names) == count
    assert {name: (ours[name], CHECKS[name].independent) for name in names if not CHECKS[name].holds(ours[name])} == {}


def test_the_epidemic_matches_unfitted_and_at_the_mode(study, outcomes):
    assert (len(study.priors), len(study.observations), len(study.comparison)) == (31, 22, 23)
    assert_agree(statistics.epidemic_statistics(study, outcomes), 32)


def test_current_spending_and_its_gradient_match(outcomes, mode):
    assert_agree(statistics.current_statistics(outcomes, mode), 12)


def test_the_plan_against_infections_solves_problem_a_and_says_that_it_is_an_illustration(outcomes, mode, tmp_path):
    rng = np.random.default_rng(0)
    judges = outcomes.cases({name: np.repeat(x, 24) for name, x in bundled_mode().items()}, rng)
    plan = planning.planned(outcomes, mode, judges, Question("infections"), rng, lambda progress: None)
    plan.summary.update(fit=None, fit_converged=True, caveats=[])
    write_plan(plan, tmp_path)

    header, *rows = csv.reader((tmp_path / "allocation.csv").read_text().splitlines())
    assert header == ["programme", "current", "optimal", "caution"]
    assert_agree({f"a_infections_{name.lower()}": float(optimal) for name, _, optimal, _ in rows}, 8)
    assert sum(float(row[2]) for row in rows) == pytest.approx(77.24, abs=1e-8)
    summary = json.loads((tmp_path / "summary.json").read_text())
    assert summary["optimised_on"]["infections_optimal"] == pytest.approx(83_791, rel=1e-3)
    assert summary["equal_marginal_returns"]
    assert summary["infections_averted"]["lower"] < 89_205 - 83_791 < summary["infections_averted"]["upper"]
    assert summary["deaths_averted"]["mean"] < 0 and any("more deaths" in note for note in summary["notes"])
    assert "MORE HIV deaths" in verdict(summary)
    assert np.all(np.diff([row["infections"]["mean"] for row in summary["by_budget"]]) > 0)
    for name in ("allocation.txt", "summary.json", "report.html"):
        assert "is an illustration" in (tmp_path / name).read_text()


def test_the_default_plan_does_no_harm_and_each_row_of_its_table_adds_up(outcomes, monkeypatch):
    monkeypatch.setattr(optimising, "_outcomes", lambda *_: outcomes)  # whose programs are compiled already
    summary = hivjax.optimise().summary
    assert summary["question"]["objective"]["qalys"] == 1 and summary["equal_marginal_returns"]
    assert min(summary[gain]["mean"] for gain in ("infections_averted", "deaths_averted", "qalys_gained")) > 0
    for name, gain in (("infections", "infections_averted"), ("deaths", "deaths_averted"), ("qalys", "qalys_gained")):
        change = summary[f"{name}_current"] - summary[f"{name}_optimal"]
        assert summary[gain]["mean"] == pytest.approx(-change if name == "qalys" else change)
    assert "not for a posterior" in summary["caution"]


@pytest.mark.slow
def test_each_years_outcomes_are_discounted_as_at_its_middle(study, outcomes, mode):
    def totals(**changes):
        file = outcomes.programmes._replace(**changes)
        current = np.tile([each.current for each in file.each], (1, file.years, 1))
        return OptimaOutcomes(study.model, study.model.epidemic, file).totals(mode, current)[:, 0, 0]

    first, both = totals(years=1), totals(years=2)
    np.testing.assert_allclose(totals(years=2, discount_rate=0.21), first / 1.1 + (both - first) / 1.1**3)


def test_those_on_art_must_be_paid_for(outcomes, mode):
    limits = limits_of(outcomes.programmes, Question())
    raised, notes = planning._with_patients_paid_for(limits._replace(floor=0 * limits.floor), outcomes, mode)
    assert raised.floor.sum() == pytest.approx(37.9, abs=0.05) and "floor of ART" in notes[0]


def test_a_curve_must_pass_through_the_level_at_the_start(outcomes, mode):
    condoms = outcomes.programmes.each[0]
    too_low = condoms._replace(
        numbers={**condoms.numbers, "saturation": condoms.numbers["saturation"]._replace(low=0.9)}
    )
    with pytest.raises(hivjax.InputError, match=r"CONDOM: condom_casual is 0\.936 in MYTH"):
        outcomes._check_curve(too_low, mode.today)


@pytest.mark.slow
@pytest.mark.parametrize(
    "problem, count", [("a_deaths", 10), ("a_mixed", 11), ("b_infections", 10), ("a_periods", 1), ("a_pooled", 1)]
)
def test_the_other_problems_match(outcomes, mode, problem, count):
    ours = statistics.optimum_statistics(outcomes, mode, problem, seed=0)
    assert_agree(ours, count)
    assert ours[f"{problem}_imbalance"] < 0.02


@pytest.mark.slow
def test_the_least_money_for_what_problem_a_averts_is_its_budget(outcomes, mode):
    asked = Question("infections", avert=89_205 - 83_791)
    plan = planning.planned(outcomes, mode, mode, asked, np.random.default_rng(0), lambda progress: None)
    assert plan.summary["budget_optimal"] == pytest.approx(77.24, abs=0.05)


@pytest.mark.slow
def test_art_that_multiplies_the_stage_infectiousness_matches(mode):
    """The independent calculation changed variant only from 2012, so the state then is the standard one's."""
    outcomes = outcomes_of(hivjax.load_study("swaziland", variant="art-by-stage"))
    current = np.array([[[each.current for each in outcomes.programmes.each]]])
    objective = Objective(outcomes, mode, {"infections": 1}, np.array([10]))
    assert objective.values(current)[0] == pytest.approx(107_664, rel=1e-3)
