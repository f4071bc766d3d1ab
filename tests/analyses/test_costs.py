"""Prices and discounting for any model, against SciPy; and what a wrong table is told."""

import csv
import functools
import re
import tomllib
from pathlib import Path

import clinic
import numpy as np
import pytest
from scipy.integrate import quad

import hivjax
from hivjax.analyses.budget.levers import LeverOutcomes, read_for_levers
from hivjax.analyses.projection import Projector, drawn_prices, headline_draws
from hivjax.inputs.reading.text import Source
from hivjax.models import MODELS, calls
from hivjax.policy.scenario_files import read_scenarios

EXAMPLE = Path(__file__).parents[2] / "examples" / "counts"
KEYS = {"cut": 0.3, "cure": 0.1, "start_year": clinic.START, "horizon": clinic.YEARS}
COSTS = {"cures": [300, 400, 900], "infected": 50, "programme": 2e6, "discount_rate": 0.05}


@functools.cache
def futures(name):
    return clinic.model().futures if name == "clinic" else MODELS[name]().futures


@functools.cache
def projector():
    return Projector(clinic.model(), measured=False)


@pytest.mark.parametrize("rate, error", [(0, 2e-5), (0.05, 0.004)])
def test_costs_and_effects_match_a_solve_that_discounts_continuously(rate, error):
    """Each year is discounted as at its middle, which is off by a twelfth of the rate times a count's yearly growth."""
    costs = COSTS | {"discount_rate": rate, "willingness_to_pay": 700, "per": "death"}
    (scenario,) = read_scenarios(KEYS | {"costs": costs}, futures("clinic"))
    (arms,) = projector()(clinic.DRAWS, [scenario])
    assert arms["policy"].keys() | arms["impact"].keys() == futures("clinic").quantities_of(scenario).keys()
    infections, deaths, cures, years = -np.diff(clinic.solved([0, 0.3], [0, 0.1], rate), axis=1)[:, 0]
    price = drawn_prices(scenario, 3)["costs.cures"]
    assert 300 < price.min() < price.max() < 900
    cost = -price * cures - 50 * years + 2e6 * quad(lambda time: (1 + rate) ** -time, 0, clinic.YEARS)[0]
    expected = {
        "discounted_infections_averted": infections,
        "discounted_deaths_averted": deaths,
        "qalys_gained": 0.3 * years,
        "added_cost": cost / 1e6,
        "cost_per_death_averted": cost / deaths,
        "net_benefit": (700 * deaths - cost) / 1e6,
    }
    allowed = {"cost_per_death_averted": 2 * error * cost / deaths, "net_benefit": error * (700 * deaths + cost) / 1e6}
    for name, x in expected.items():
        assert (np.abs(arms["impact"][name][:, -1] - x) < allowed.get(name, error * x)).all(), name
        assert not arms["impact"][name][:, : scenario.years.index(clinic.START) + 1].any()


def test_no_ratio_is_quoted_where_nothing_is_averted():
    for cure, is_quoted in ((0.1, True), (0, False)):
        keys = KEYS | {"cut": 0, "cure": cure, "costs": COSTS | {"willingness_to_pay": 700, "per": "death"}}
        (scenario,) = read_scenarios(keys, futures("clinic"))
        found = headline_draws(futures("clinic"), scenario, *projector()(clinic.DRAWS, [scenario]))
        quoted = {headline.quantity for headline in found}
        assert "net_benefit" in quoted and ("cost_per_death_averted" in quoted) == is_quoted


def test_the_manuals_files_are_read():
    model = hivjax.load_study(EXAMPLE / "study.toml").model
    costs, budget = (
        re.search(r"```toml\n(.*?)```", (EXAMPLE.parents[1] / "docs" / page).read_text("utf-8"), re.DOTALL)[1]
        for page in ("costs.md", "budgets.md")
    )
    assert read_scenarios(tomllib.loads(costs), model.futures)[0].per == "death"
    outcomes = LeverOutcomes(model, read_for_levers(Source(Path("budget.toml"), budget), model))
    assert [each.curve for each in outcomes.programmes.each] == ["new", "linear"]


def test_scenarios_share_a_table_of_costs_and_their_draws_of_a_price():
    own = {"name": "b", "cut": 0.2, "costs": {"programme": 5.0}}
    a, b = read_scenarios({"costs": COSTS, "scenario": [{"cure": 0.1}, own]}, futures("clinic"))
    assert [x.settings["costs.programme"] for x in (a, b, futures("clinic").counterfactual(b))] == [2e6, 5, 0]
    np.testing.assert_array_equal(*(drawn_prices(x, 5)["costs.cures"] for x in (a, b)))
    a, b = read_scenarios({"scenario": [{"cure": 0.1}, own]}, futures("clinic"))
    assert futures("clinic").is_costed(a) and a.settings["costs.discount_rate"] == 0.03


def test_counts_are_of_the_scenarios_adults_or_else_of_a_population_that_is_known():
    def adults(futures, **keys):
        return read_scenarios({"start_year": 2010, **keys}, futures)[0].settings.get("adults")

    sized = calls.prepared(MODELS["eaton-hallett"](), adults=(2005, 31e6)).futures
    assert [adults(futures("clinic")), adults(futures("clinic"), costs={}), adults(sized)] == [1e5, None, None]
    assert adults(sized, adults=5e6, costs={}) == 5e6


def test_a_users_scenario_is_never_taken_for_the_models_example():
    named, example = (read_scenarios(keys, futures("clinic"))[0] for keys in ({"name": "default"}, None))
    assert (named.settings["cut"], example.settings["cut"]) == (0, 0.2)


@pytest.mark.parametrize(
    "keys, shown",
    [
        (None, set()),
        ({"prep_budget": 5e7, "prep_cost": 100}, {"prep_spending"}),
        ({"prep_coverage": 0.1, "prep_cost": 100, "art_cost": 200}, {"prep_spending", "added_cost", "cost_per_qaly"}),
    ],
)
def test_cremin_shows_no_money_until_it_is_given_prices(keys, shown):
    (scenario,) = read_scenarios(keys, futures("cremin"))
    quantities = futures("cremin").quantities_of(scenario)
    assert quantities.keys() & {"prep_spending", "added_cost", "cost_per_qaly"} == shown
    assert {"qalys_gained"} < {each.quantity for each in futures("cremin").headlines(scenario)} <= quantities.keys()
    assert ("US$" in scenario.description) == bool(shown)


def test_cremins_own_prices_can_be_given_in_the_table():
    (scenario,) = read_scenarios(
        {"prep_coverage": 0.1, "costs": {"on_prep": [50, 60, 90], "on_art": 100}}, futures("cremin")
    )
    assert scenario.settings["prep_cost"] == 60 and "prep_cost" in scenario.uncertain


@pytest.mark.parametrize(
    "model, keys, message",
    [
        ("clinic", {"vaccine": 0.2}, "'vaccine' is not known.*levers are: cut, cure.*`interventions`"),
        ("clinic", {"cut": 30}, r"must be from -0.5 to 1. For 30%, write 0.3"),
        ("clinic", {"discount_rate": 0.03}, r"go in a table \[costs\]"),
        ("clinic", {"costs": {"cut": 0.3}}, r"move its line above \[costs\].*price a count"),
        ("clinic", {"costs": 5}, "must be a table"),
        ("clinic", {"costs": {"on_prep": 5}}, "does not count 'on_prep'.*cures.*return it from `counts`"),
        ("clinic", {"costs": {"cures": -5}}, "cannot be negative"),
        ("clinic", {"costs": {"cures": "5"}}, "without quotes"),
        ("clinic", {"costs": {"cures": [9, 5, 7]}}, r"\[low, best, high\]"),
        ("clinic", {"costs": {"discount_rate": 3}}, "For 3%, write 0.03"),
        ("clinic", {"costs": {"willingness_to_pay": 500}}, 'as in per = "infection"'),
        ("clinic", {"scenario": [{}, {"costs": {"willingness_to_pay": 5, "per": "death"}}]}, r"shared \[costs\]"),
        ("eaton-hallett", {"costs": {"on_art": 150}}, r"only proportions.*adults = .*\[population\]"),
        ("eaton-hallett", {"adults": 1e6, "costs": {"willingness_to_pay": 5, "per": "qaly"}}, "infection, death"),
        ("clinic", {"name": "No change", "cut": 0.3, "costs": {}}, "named 'No change'.*another name"),
        ("clinic", {"costs": {}, "scenario": [{"cure": 0.1}, {"name": " no  Change"}]}, "scenario 2: it is named"),
        ("cremin", {"name": "No change", "art_cost": 100}, "named 'No change'"),
        ("cremin", {"art_cost": 100, "costs": {"on_art": 150}}, "say the same thing"),
    ],
)
def test_a_wrong_lever_or_price_is_explained(model, keys, message):
    with pytest.raises(hivjax.InputError, match=message):
        read_scenarios(keys, futures(model))


@pytest.mark.slow
@pytest.mark.parametrize(
    "name, keys, count",
    [
        ("eaton-hallett", {"adults": 1e6}, "on_art"),
        ("optima", {"treatment": 2}, "on_art"),
        ("medlock-galvani", {"adults": 1e6, "coverage": 0.5}, "protected"),
    ],
)
def test_a_bundled_model_prices_the_person_years_that_it_shows(name, keys, count):
    model, costs = MODELS[name](), {count: 1e6, "discount_rate": 0}
    scenarios = read_scenarios({"start_year": 2010, "horizon": 8, "costs": costs, **keys}, model.futures)
    (arms,) = Projector(model)({key: x.default for key, x in model.parameters.items()}, scenarios)
    years, series = np.diff(arms["policy"]["discounted_cost"][0]), arms["policy"]
    if count == "on_art":
        assert years[-1] == pytest.approx(series["on_art"][0, -2:].mean(), rel=0.01)
    else:  # half of the uninfected adults, but for the oldest
        assert 0.35e6 < years[-8] < 0.5e6 and not arms["counterfactual"]["discounted_cost"].any()


@pytest.mark.slow
def test_the_example_goes_from_counts_to_a_choice_and_a_budget(tmp_path, command):
    result = hivjax.fit(EXAMPLE / "study.toml", tmp_path, sampler="imis", ess=1000)
    printed = command("project", tmp_path, "--scenario", EXAMPLE / "policies.toml")
    assert "Counts are for the fitted population" in printed and "has the highest mean net benefit" in printed
    rows = list(csv.DictReader((tmp_path / "projections/policies/information.csv").read_text().splitlines()))
    assert rows[0]["parameter"] == "everything" and {row["parameter"] for row in rows} > set(result.draws(1))
    assert "over 99%" in command("optimise", tmp_path, "--programmes", EXAMPLE / "programmes.toml", "--periods", 2)
    assert "more_testing, more_linkage, prep" in command("optimise", tmp_path, status=2)
