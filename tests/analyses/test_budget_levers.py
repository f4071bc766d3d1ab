"""Budgets for a user's model, against a grid search on SciPy's solve of its equations."""

import copy
from pathlib import Path

import clinic
import numpy as np
import pytest

import hivjax
import imisjax
from hivjax.analyses.budget import art_bill, optimising, planning, search
from hivjax.analyses.budget.levers import LeverOutcomes, read_for_levers
from hivjax.analyses.budget.objective import Objective
from hivjax.analyses.budget.question import Question, check_question, limits_of
from hivjax.analyses.projection import Projector
from hivjax.bundled import bundled
from hivjax.inputs.reading import text
from hivjax.models import MODELS, calls
from hivjax.policy.scenario_files import read_scenarios

pytestmark = pytest.mark.xdist_group("budget-levers")

FILE = f"""
start = {clinic.START}
years = {clinic.YEARS}
budget = 10
discount_rate = 0.05

[[programme]]
name = "Prevention"
current = 2
curve = "saturating"
acts_on = ["cut"]
unfunded = -0.2
saturation = 0.6

[[programme]]
name = "Cure"
current = 0
curve = "cumulative"
acts_on = ["cure"]
saturation = 0.3
cost_scale = 15
"""


def outcomes_of(content, model=None):
    model = model or clinic.model()
    return LeverOutcomes(model, read_for_levers(text.Source(Path("budget.toml"), content), model))


@pytest.fixture(scope="module")
def outcomes():
    return outcomes_of(FILE)


def expected(prevention, cure):
    """Infections and deaths, by plan and draw. Money is by year and plan."""
    cut = -0.2 + 0.8 * np.tanh(prevention / 2 * np.arctanh(0.25))
    return clinic.solved(cut, 0.3 * np.tanh((cure.cumsum(axis=0) - cure / 2) / 15), 0.05)[:2]


def test_the_optimum_is_that_of_a_grid_search(outcomes):
    cases, grid = outcomes.cases(clinic.DRAWS, None), np.linspace(0, 10, 501)
    on_grid = expected(*(np.tile(x, (clinic.YEARS, 1)) for x in (grid, 10 - grid))).mean(axis=-1)
    limits, optima = limits_of(outcomes.programmes, Question()), []
    for name, totals in zip(("infections", "deaths"), on_grid, strict=True):
        objective = Objective(outcomes, cases, {name: 1}, limits.years)
        found = search.by_gradients(objective, limits, np.array([[2.0, 0]]), np.random.default_rng(0))[0]
        optima.append(grid[totals.argmin()])
        np.testing.assert_allclose(found[0], [optima[-1], 10 - optima[-1]], atol=0.03)
        assert objective.values(found[None])[0] == pytest.approx(totals.min(), rel=0.002)
    assert 0 < optima[1] < optima[0] - 1 < 9  # so the objective matters, and no limit decides it


@pytest.mark.filterwarnings("default:The model's fast compiled form")
@pytest.mark.parametrize("in_gradient", [False, True])
def test_a_budget_that_is_compiled_wrongly_gives_way_to_the_plain_one(plant, in_gradient):
    def skewed(args, outputs):
        if isinstance(outputs, tuple):
            return outputs[0], outputs[1] * (1.02 if in_gradient else 1)
        return outputs * (1 if in_gradient else 1.02)

    plant(skewed)
    model = copy.copy(clinic.model())
    model.about = model.about._replace(tune=True)
    plans = np.array([[[6.0, 4.0]], [[6.1, 4.0]], [[5.9, 4.0]]])
    with pytest.warns(imisjax.CompilerWarning, match="gave other numbers"):
        outcomes, years = outcomes_of(FILE, model), np.array([clinic.YEARS])
        objective = Objective(outcomes, outcomes.cases(clinic.DRAWS, None), {"infections": 1}, years)
        values, gradients = objective.values(plans), objective.with_gradients(plans)[1]
    exact = expected(*(np.tile(x, (clinic.YEARS, 1)) for x in plans[:, 0].T))[0].mean(axis=-1)
    assert values == pytest.approx(exact, rel=0.002)
    assert gradients[0, 0, 0] == pytest.approx((exact[1] - exact[2]) / 0.2, rel=0.005)


def test_a_programme_with_no_money_has_the_return_of_its_first_unit(outcomes):
    objective = Objective(outcomes, outcomes.cases(clinic.DRAWS, None), {"infections": 1}, np.array([clinic.YEARS]))
    (none, some), gradients = objective.with_gradients(np.array([[[10, 0]], [[10, 1e-5]]]))
    assert gradients[0, 0, 1] == pytest.approx((some - none) / 1e-5, rel=1e-3)


@pytest.mark.parametrize("budget, overfunded", [(10, []), (1000, [0, 1])])
def test_money_beyond_saturation_is_noticed(outcomes, budget, overfunded):
    limits, plan = limits_of(outcomes.programmes, Question(budget=budget)), np.full((1, 2), budget / 2)
    objective = Objective(outcomes, outcomes.cases(clinic.DRAWS, None), {"infections": 1}, limits.years)
    returns = search.checked(objective, limits, plan).returns
    assert search.overfunded(objective, limits, plan, returns).tolist() == overfunded


@pytest.mark.slow
def test_one_programme_is_given_the_least_money_that_reaches_a_target():
    outcomes = outcomes_of(FILE.partition('[[programme]]\nname = "Cure"')[0])
    cases, rng = outcomes.cases(clinic.DRAWS, None), np.random.default_rng(0)
    now, at_five = expected(np.tile([2.0, 5.0], (clinic.YEARS, 1)), np.zeros((clinic.YEARS, 2)))[0].mean(axis=-1)
    plan = planning.planned(
        outcomes, cases, cases, Question("infections", avert=1 - at_five / now), rng, lambda progress: None
    )
    assert plan.allocation[0, 0] == pytest.approx(5, rel=0.01)
    for asked in (Question(), Question(method="ballsd"), Question(periods=2), Question(budget=1000)):
        plan = planning.planned(outcomes, cases, cases, asked, rng, lambda progress: None)
        np.testing.assert_allclose(plan.allocation, asked.budget or 10)
        assert any("Prevention buys next to nothing" in x for x in plan.summary["notes"]) == bool(asked.budget)


def test_current_spending_that_is_not_the_fitted_epidemic_is_noted(outcomes):
    cases, nothing = outcomes.cases(clinic.DRAWS, None), np.zeros((clinic.YEARS, 1))
    assert outcomes.notes_on_current(cases) == []
    free, fitted = (clinic.solved(nothing, nothing + cure, 0.05)[0].mean() for cure in (0.1, 0))
    other = outcomes_of(FILE + "unfunded = 0.1")
    assert f"{1 - free / fitted:.0%} fewer infections" in other.notes_on_current(other.cases(clinic.DRAWS, None))[0]


def test_outcomes_are_discounted_as_a_projections_are_unless_the_file_says_otherwise():
    rates = [
        outcomes_of(FILE.replace("discount_rate = 0.05", x)).programmes.discount_rate for x in ("", "discount_rate=0")
    ]
    (costed,) = read_scenarios({"cut": 0.1, "costs": {}}, clinic.model().futures)
    assert rates == [costed.settings["costs.discount_rate"], 0] == [0.03, 0]


@pytest.mark.parametrize(
    "asked, counted, weights",
    [
        ({}, ("infections", "deaths", "qalys"), {"qalys": 1}),
        ({}, ("infections", "deaths"), {"infections": 1, "deaths": 1}),
        ({"avert": 0.2}, ("infections", "deaths", "qalys"), {"infections": 1, "deaths": 1}),
        ({"objective": "infections"}, ("infections", "deaths", "qalys"), {"infections": 1}),
    ],
)
def test_the_default_objective_counts_lives(asked, counted, weights):
    assert Question(**asked).with_objective(counted).weights == weights


def test_cremins_price_of_prep_is_taken_where_it_says_what_a_budget_buys():
    content = (bundled("data") / "scenarios" / "cremin-programmes.toml").read_text()
    assert "prep_cost = 250" in outcomes_of(content, MODELS["cremin"]()).notes[-1]
    with pytest.raises(hivjax.InputError, match="Give prep_cost"):
        outcomes_of(content.replace("prep_cost = 250", ""), MODELS["cremin"]())


def test_spending_may_change_from_year_to_year(outcomes):
    money = np.random.default_rng(0).uniform(0, 8, (2, clinic.YEARS, 2))
    found = outcomes.totals(outcomes.cases(clinic.DRAWS, None), money)
    np.testing.assert_allclose(found[:2], expected(*money.T), rtol=0.002)


@pytest.mark.parametrize(
    "old, new, message",
    [
        ('["cure"]', '["vaccine"]', "acts_on has 'vaccine'.*Choose from: cut, cure"),
        ("saturation = 0.6", "saturation = 60", "cut is at most 1. For 60%, write 0.6"),
        ("unfunded = -0.2", "unfunded = -0.9", "cut is at least -0.5"),
        ("unfunded = -0.2", "unfunded = 0.1", "must lie between unfunded and saturation"),
        ("current = 0", "current = 1", "would be counted twice"),
        ("saturation = 0.3", "saturation = 0", "no money would change cure"),
        ('["cure"]', '["cut"]', r"both set cut\. Merge them\.$"),
        ("discount_rate = 0.05", "discount_rate = 5", "For 3%, write 0.03"),
        ("discount_rate = 0.05", "scenario.cut = 0.1", "cut is set by a programme's money"),
        ("discount_rate = 0.05", "scenario.horizon = 5", "go at the top of the file"),
        ("discount_rate = 0.05", "scenario.adult = 5", "Did you mean 'adults'"),
        ("discount_rate = 0.05", "art_cost = -1", "cannot be negative"),
        ('name = "Cure"', 'name = "total"', "named 'total', as a row that hivjax adds"),
        ("start = 2010", "start = 1999", "after the model's own start"),
    ],
)
def test_a_wrong_file_is_explained(old, new, message):
    with pytest.raises(hivjax.InputError, match=message):
        outcomes_of(FILE.replace(old, new))


def new_programmes(*levers, top=""):
    curve = "current = 0\ncurve = 'new'\nsaturation = 0.8\ncost_scale = 5\n"
    tables = (f"[[programme]]\nname = '{name}'\nacts_on = '{name}'\n{curve}" for name in levers)
    return f"start = 2010\nyears = 3\nbudget = 4\ndiscount_rate = 0\n{top}\n" + "".join(tables)


@pytest.mark.parametrize(
    "model, content, asked, message",
    [
        ("medlock-galvani", new_programmes("coverage", "contact_reduction"), {}, "only proportions"),
        ("medlock-galvani", "{sized}", {"periods": 2}, "leave out --periods"),
        ("medlock-galvani", "{sized}", {"objective": "qalys"}, "counts no QALYs"),
        ("cremin", new_programmes("art_at_200", "early_art"), {}, "give its level with no money as unfunded"),
        ("cremin", new_programmes("circumcision_rate", "early_art"), {}, "circumcision_rate can have no effect"),
        ("cremin", new_programmes("prep_coverage", "early_art").replace("budget = 4", ""), {}, "as in budget = 5"),
        *(
            (
                "cremin",
                new_programmes("prep_coverage", "early_art", top=f"scenario.{key} = 9"),
                {},
                f"{key} can have no",
            )
            for key in ("art_cost", "circumcision_cost", "prep_cost")
        ),
    ],
)
def test_what_a_model_cannot_answer_is_explained(tmp_path, model, content, asked, message):
    sized = new_programmes("coverage", "contact_reduction", top="scenario.adults = 1e6")
    (path := tmp_path / "budget.toml").write_text(content.format(sized=sized))
    with pytest.raises(hivjax.InputError, match=message):
        check_question(Question(**asked), optimising._outcomes(MODELS[model](), path, Question(**asked), 24).programmes)


@pytest.mark.slow
@pytest.mark.parametrize(
    "name, levers, keys",
    [
        ("medlock-galvani", ("coverage", "contact_reduction"), {"adults": 1e6}),
        ("optima", ("condoms_casual", "pmtct"), {}),
        ("eaton-hallett", ("coverage",), {"adults": 1e6}),
    ],
)
def test_a_bundled_model_gives_what_it_projects_with_the_right_gradient(tmp_path, name, levers, keys):
    model, top = MODELS[name](), "".join(f"scenario.{key} = {x}\n" for key, x in keys.items())
    other = "[[programme]]\nname = 'other'\ncurrent = 1\n" * (len(levers) == 1)
    (path := tmp_path / "budget.toml").write_text(new_programmes(*levers, top=top) + other)
    outcomes, values = (
        optimising._outcomes(model, path, Question(), 4),
        {k: x.default for k, x in model.parameters.items()},
    )
    objective = Objective(outcomes, outcomes.cases(values, None), {"infections": 1}, np.array([3]))
    totals, gradients = objective.with_gradients(np.array([[[2, 2]], [[2.001, 2]], [[1.999, 2]]]))
    assert gradients[0, 0, 0] == pytest.approx((totals[1] - totals[2]) / 0.002, rel=1e-4) and gradients[0, 0, 0] < 0
    keys = {
        "start_year": 2010,
        "horizon": 3,
        **model.policies.as_fitted,
        **keys,
        **dict.fromkeys(levers, 0.8 * np.tanh(0.4)),
    }
    (arms,) = Projector(model)(values, read_scenarios(keys, model.futures))
    assert totals[0] == pytest.approx(arms["policy"]["infections"][0, -3:].sum())


@pytest.mark.parametrize(
    "study, lever, start, size",
    [
        ("arcadia", "art_coverage", 2012.5, ""),
        pytest.param("south-africa", "coverage", 2009, "scenario.adults = 1e6", marks=pytest.mark.slow),
    ],
)
def test_with_no_new_money_the_fits_own_art_goes_on(study, lever, start, size):
    model = hivjax.load_study(study).model
    outcomes = outcomes_of(new_programmes(lever, top=size).replace("2010", str(start)), model)
    values = {name: x.default * np.ones(calls.shapes(model)[name].sizes) for name, x in model.parameters.items()}
    keys = {"start_year": start, "horizon": 3, lever: 0.8} | ({"adults": 1e6, "past": "fitted"} if size else {})
    (arms,) = Projector(model)(values, read_scenarios(keys, model.futures))
    without = [arms["counterfactual"][name][0, -3:].sum() for name in ("infections", "deaths")]
    cases = outcomes.cases(values, None)
    np.testing.assert_allclose(cases.burden[:2, 0], without, rtol=1e-6)
    assert outcomes.notes_on_current(cases) == []
    art_bill.check_price(outcomes, cases, limits_of(outcomes.programmes, Question()))  # its own money buys the ART


@pytest.mark.slow
@pytest.mark.parametrize(
    "study, lever, key, gap",
    [
        ("arcadia", "art_coverage", "file_plan = 'replace'", "more infections"),
        ("kwazulu-natal", "circumcision_rate", "circumcision = 0.8", "fewer infections"),
    ],
)
def test_a_scenario_that_changes_current_spending_is_noted(study, lever, key, gap):
    model = hivjax.load_study(study).model
    outcomes = outcomes_of(new_programmes(lever, top=f"scenario.{key}"), model)
    values = {name: x.default * np.ones(calls.shapes(model)[name].sizes) for name, x in model.parameters.items()}
    assert gap in outcomes.notes_on_current(outcomes.cases(values, None))[0]


def test_optimas_pmtct_says_when_it_is_the_lever(tmp_path):
    (path := tmp_path / "budget.toml").write_text(new_programmes("pmtct", "condoms_casual"))
    assert "pmtct is read as the lever" in optimising._outcomes(MODELS["optima"](), path, Question(), 4).notes[0]


@pytest.mark.slow
def test_cremins_optimum_is_that_of_a_grid_of_its_projections():
    model, content = MODELS["cremin"](), (bundled("data") / "scenarios" / "cremin-programmes.toml").read_text()
    outcomes = outcomes_of(content.partition('[[programme]]\nname = "Early ART"')[0], model)
    values, grid = {key: x.default for key, x in model.parameters.items()}, np.linspace(2, 58, 15)
    limits = limits_of(outcomes.programmes, Question())
    objective = Objective(outcomes, outcomes.cases(values, None), {"infections": 1}, limits.years)
    found = search.polished(objective, limits, np.array([[30.0, 30]]))

    levels = [{"prep_budget": 1e6 * x, "circumcision_rate": 0.3 * np.tanh((60 - x) / 60)} for x in (found[0, 0], *grid)]
    scenarios = read_scenarios({**outcomes.programmes.scenario, "scenario": levels}, model.futures)
    best, *others = (arms["policy"]["discounted_infections"][0, -1] for arms in Projector(model)(values, scenarios))
    print(found, best, others)
    assert best == pytest.approx(objective.values(found[None])[0]) and best <= min(others)
    assert abs(found[0, 0] - grid[np.argmin(others)]) <= 4
