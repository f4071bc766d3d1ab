"""A budget pays for the ART that its plan causes: against a grid search on SciPy's solve of the equations."""

import copy
import csv
from pathlib import Path

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import hivjax
from hivjax.analyses.budget import planning, result
from hivjax.analyses.budget.levers import LeverOutcomes, read_for_levers
from hivjax.analyses.budget.question import Question
from hivjax.analyses.projection import Projector
from hivjax.inputs.reading import text
from hivjax.models.user import loading
from hivjax.policy.scenario_files import read_scenarios

pytestmark = pytest.mark.xdist_group("budget-art")

ADULTS, YEARS, PRICE, BUDGET = 1e6, 4, 50e-6, 5
DRAWS = {"transmission": np.array([0.25, 0.3])}
FILE = f"""
start = 2001
years = {YEARS}
budget = {BUDGET}
discount_rate = 0

[[programme]]
name = "Prevention"
current = 0
curve = "new"
acts_on = ["cut"]
saturation = 0.6
cost_scale = 4

[[programme]]
name = "Testing"
current = 0
curve = "new"
acts_on = ["testing"]
saturation = 0.3
cost_scale = 2
"""


def flows(susceptible, untreated, treated, transmission, cut, testing):
    """Infections, deaths off ART, and starts of ART."""
    infections = transmission * (1 - cut) * untreated * susceptible / (susceptible + untreated + treated)
    return infections, 0.1 * untreated, (0.05 + testing) * untreated


class Treated(hivjax.CompartmentalModel):
    first_date = 2000
    parameters = {"transmission": hivjax.Parameter("rate", 0.3)}
    interventions = {
        "cut": hivjax.Parameter("share of transmission stopped", 0.2, highest=1),
        "testing": hivjax.Parameter("further starts of ART a year, for each untreated person", 0.1, highest=1),
    }

    def initial_state(self, p):
        return {"susceptible": 0.9 * ADULTS, "untreated": 0.1 * ADULTS, "treated": 0.0}

    def _flows(self, people, p):
        return flows(
            people["susceptible"], people["untreated"], people["treated"], p["transmission"], p["cut"], p["testing"]
        )

    def counts(self, year, people, p):
        infections, deaths, _ = self._flows(people, p)
        now = {"susceptible": people["susceptible"], "infected": people["untreated"] + people["treated"]}
        return now | {"on_art": people["treated"], "infections": infections, "deaths": deaths}

    def vector_field(self, year, people, p):
        infections, deaths, starts = self._flows(people, p)
        return {"susceptible": -infections, "untreated": infections - deaths - starts, "treated": starts}


class Overdrawn(Treated):
    """Its testing starts a number of people on ART, whether or not any are left untreated."""

    def _flows(self, people, p):
        infections, deaths, starts = super()._flows(people, p | {"testing": 0.0})
        return infections, deaths, starts + p["testing"] * 0.3 * ADULTS


def solved(prevention, testing):
    """By plan, as means over the draws: infections and deaths together, and the person-years on ART."""
    levels = 0.6 * np.tanh(np.reshape(prevention, (-1, 1)) / 4), 0.3 * np.tanh(np.reshape(testing, (-1, 1)) / 2)
    state = np.zeros((5, len(levels[0]), 2))
    state[0], state[1] = 0.9 * ADULTS, 0.1 * ADULTS

    def change(time, flat, has_begun):
        people = flat.reshape(state.shape)[:3]
        infections, deaths, starts = flows(*people, DRAWS["transmission"], *(has_begun * x for x in levels))
        tallies = has_begun * (infections + deaths), has_begun * people[2]
        return np.ravel([-infections, infections - deaths - starts, starts, *tallies])

    for has_begun, years in ((0, 1), (1, YEARS)):
        ends = solve_ivp(change, (0, years), state.ravel(), args=(has_begun,), rtol=1e-8, t_eval=[years])
        state = ends.y.reshape(state.shape)
    return state[3:].mean(axis=-1)


def harm_and_whole_cost(prevention, testing):
    harm, art_years = solved(prevention, testing)
    return harm, np.ravel(prevention + testing) + PRICE * (art_years - solved(0, 0)[1]) / YEARS


@pytest.fixture(scope="module")
def grid():
    prevention, testing = np.meshgrid(np.linspace(0, 5, 126), np.linspace(0, 2.5, 126))
    return harm_and_whole_cost(prevention, testing)


@pytest.fixture(scope="module")
def plan_for():
    model = loading.model_class(*loading.read_model(Treated, Path(), "the test"))()
    compiled = LeverOutcomes(model, read_for_levers(text.Source(Path("budget.toml"), FILE), model))
    cases = compiled.cases(DRAWS, None)

    def planned(top, old="", new="", **asked):
        outcomes = copy.copy(compiled)  # the curves are the same, so its programs serve
        outcomes.programmes = read_for_levers(text.Source(Path("budget.toml"), top + FILE.replace(old, new)), model)
        plan = planning.planned(outcomes, cases, cases, Question(**asked), np.random.default_rng(0), lambda _: None)
        plan.summary.update(fit=None, fit_converged=True, caveats=[])
        return plan

    return planned


def test_the_plan_is_the_best_of_those_that_can_pay_for_their_art(plan_for, grid, tmp_path):
    plan, (harms, costs) = plan_for(f"art_cost = {PRICE}"), grid
    (harm,), (cost,) = harm_and_whole_cost(*plan.allocation[0])
    assert cost == pytest.approx(BUDGET, rel=1e-3) and plan.allocation.sum() < 0.9 * BUDGET
    assert 0.99 < harm / harms[costs <= BUDGET].min() <= 1
    assert plan.summary["equal_marginal_returns"] and plan.summary["budget_optimal"] == pytest.approx(BUDGET)
    assert np.all(np.diff([row["deaths"]["mean"] for row in plan.summary["by_budget"]]) > 0)

    result.write_plan(plan, tmp_path)
    rows = {row["programme"]: float(row["optimal"]) for row in csv.DictReader((tmp_path / "allocation.csv").open())}
    assert list(rows) == ["Prevention", "Testing", "Added ART"] and sum(rows.values()) == pytest.approx(BUDGET)


def test_the_least_money_for_a_target_includes_its_art(plan_for, grid):
    plan, (harms, costs) = plan_for(f"art_cost = {PRICE}", avert=0.3), grid
    (harm,), (cost,) = harm_and_whole_cost(*plan.allocation[0])
    assert (harm, cost) == pytest.approx((0.7 * harms[0], plan.summary["budget_optimal"]), rel=1e-3)
    assert 0.97 < cost / costs[harms <= 0.7 * harms[0]].min() < 1.002
    assert plan.summary["equal_marginal_returns"]


@pytest.mark.slow
@pytest.mark.parametrize("pooled", [False, True])
def test_periods_share_the_bill(plan_for, pooled):
    plan = plan_for(f"art_cost = {PRICE}", periods=2, pooled=pooled)
    by_period = plan.allocation.sum(axis=1) + plan.summary["art"]["added_cost"]
    np.testing.assert_allclose(by_period.mean() if pooled else by_period, BUDGET, rtol=1e-4)
    assert plan.summary["equal_marginal_returns"]


def test_art_that_another_budget_pays_for_is_counted(plan_for):
    plan = plan_for("art_cost = 0")
    added = solved(*plan.allocation[0])[1] - solved(0, 0)[1]
    assert plan.allocation.sum() == pytest.approx(BUDGET)
    assert plan.summary["art"]["years_added"]["mean"] == pytest.approx(added[0], rel=1e-3)
    assert "this budget does not pay for that" in result.verdict(plan.summary)


@pytest.mark.parametrize(
    "top, floor, message",
    [
        ("", 0, "the programme Testing puts more people on ART, which has no price.*art_cost = 0"),
        ("art_cost = 100", 0, "write 100e-6"),
        pytest.param(
            f"art_cost = {PRICE}", 4, "with the ART that it causes, the cheapest plan", marks=pytest.mark.slow
        ),
    ],
)
def test_art_that_cannot_be_paid_for_is_refused(plan_for, top, floor, message):
    with pytest.raises(hivjax.InputError, match=message):
        plan_for(top, "cost_scale = 2", f"cost_scale = 2\nfloor = {floor}")


def test_a_plan_or_a_policy_that_takes_people_below_zero_is_refused_by_name():
    model = loading.model_class(*loading.read_model(Overdrawn, Path(), "the test"))()
    outcomes = LeverOutcomes(model, read_for_levers(text.Source(Path("budget.toml"), FILE), model))
    cases = outcomes.cases(DRAWS, None)
    outcomes.check_people(cases, np.tile([5, 0.0], (YEARS, 1)), "prevention alone")
    with pytest.raises(hivjax.InputError, match=r"under testing alone, .*untreated.*below zero"):
        outcomes.check_people(cases, np.tile([0, 5.0], (YEARS, 1)), "testing alone")
    with pytest.raises(hivjax.InputError, match=r"untreated.*below zero"):
        next(Projector(model)(DRAWS, read_scenarios({"testing": 0.3, "start_year": 2001}, model.futures)))
