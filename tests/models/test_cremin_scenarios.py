"""Cremin's scenarios against an independent calculation, and the direction of each intervention's effect."""

import numpy as np
import pytest

import hivjax
from hivjax.bundled import bundled
from hivjax.papers.cremin import checks
from hivjax.papers.cremin.runs import PRICES, Runner
from hivjax.policy.scenario_files import read_scenarios

pytestmark = pytest.mark.xdist_group("cremin-scenarios")

PREP = {"prep_coverage": 0.4}
CASES = {
    "nothing": {},
    "art_at_100": {"art_at_100": 0.9},
    "art_at_200": {"art_at_200": 0.9},
    "art_at_350": {"art_at_350": 0.5},
    "early_art": {"early_art": 0.5},
    "less_art": {"art_at_200": 0.1},
    "circumcision": {"circumcision": 0.4, "circumcision_rate": 2},
    "young_circumcision": {"circumcision": 0.4, "circumcision_rate": 2, "circumcision_older": 0},
    "prep": PREP,
    "prep_half_taken": PREP | {"prep_adherence": 0.5},
    "prep_untaken": PREP | {"prep_adherence": 0},
    "prep_women": PREP | {"prep_sex": "female"},
    "prep_men": PREP | {"prep_sex": "male"},
    "prep_untaken_by_men": PREP | {"prep_adherence_men": 0},
    "prep_young": PREP | {"prep_age_max": 24},
    "prep_fastest": {"prep_coverage": 1, "prep_stopping_rate": 4, "scale_up_years": 0.1},
    "budget": {"prep_budget": 50e6, "prep_age_max": 24, "scale_up_years": 1},
    "budget_never_stopping": {"prep_budget": 50e6, "prep_age_max": 24, "prep_stopping_rate": 0},
    "budget_too_large": {"prep_budget": 1e11},
    "circumcision_only_cost": {"circumcision": 0.8, "art_cost": 0, "discount_rate": 0},
}


@pytest.fixture(scope="module")
def run():
    return Runner()


@pytest.fixture(scope="module")
def at_end(run):
    outcomes = run([run.futures.scenario(name, PRICES | options) for name, options in CASES.items()])
    assert all(np.isfinite(x).all() for x in outcomes.values())
    return {name: {key: x[row, -1] for key, x in outcomes.items()} for row, name in enumerate(CASES)}


def test_the_reference_run_and_the_scenario_table_are_matched(run):
    table = run.of_file("combinations")
    compared = checks.against_reference_run(np.array(run.baseline.years), table["Baseline"])
    compared += checks.against_scenarios(table)
    assert len(compared) == 44 * 7 + 63
    assert [check for check in compared if not check.agrees] == []


@pytest.mark.parametrize("name", ["art_at_100", "art_at_200", "art_at_350", "early_art", "circumcision", "prep"])
def test_each_intervention_averts_infections_and_gains_qalys_at_a_cost(at_end, name):
    assert min(at_end[name][x] for x in ("infections_averted", "qalys_gained", "added_cost")) > 1
    assert at_end[name]["incidence"] < at_end["nothing"]["incidence"]


def test_less_art_loses_qalys_and_has_no_ratio(at_end):
    assert at_end["less_art"]["qalys_gained"] < 0
    assert at_end["less_art"]["cost_per_qaly"] == at_end["nothing"]["cost_per_qaly"] == 0


def test_prep_works_only_as_far_as_it_is_taken(at_end):
    averted = [at_end[name]["infections_averted"] for name in ("prep", "prep_half_taken", "prep_untaken")]
    assert averted[0] > averted[1] > 1000
    assert averted[2] == pytest.approx(0, abs=1e-4)
    assert at_end["prep_untaken"]["added_cost"] > at_end["prep"]["added_cost"] / 2
    assert at_end["prep_untaken_by_men"]["incidence"] == pytest.approx(at_end["prep_women"]["incidence"], rel=1e-5)


def test_prep_reaches_its_coverage_in_those_it_is_aimed_at(at_end):
    for name in ("prep", "prep_women", "prep_men", "prep_young"):
        assert 0.97 * 0.4 < at_end[name]["prep_coverage"] <= 0.4
    assert at_end["prep_young"]["on_prep"] < 0.7 * at_end["prep"]["on_prep"]
    women, men = at_end["prep_women"], at_end["prep_men"]
    assert women["incidence_female"] < men["incidence_female"] and men["incidence_male"] < women["incidence_male"]


def test_the_fastest_rates_allowed_are_stable(at_end):
    """Starts at 20 a year balance stops at 4, and the 15-year-olds who enter, at about 0.06."""
    assert at_end["prep_fastest"]["prep_coverage"] == pytest.approx(20 / 24.06, abs=0.003)


def test_a_budget_is_nearly_spent_and_never_exceeded(at_end):
    assert 0.98 * 50 < at_end["budget"]["prep_spending"] <= 50
    assert 0.98 * 50 < at_end["budget_never_stopping"]["prep_spending"] <= 50
    assert 0.98 < at_end["budget_too_large"]["prep_coverage"] < 1


def test_circumcision_stops_at_its_target(run, at_end):
    """After a year, when a rate of 2 would have reached 90%. Later, men who turn 25 lift the older ones past it."""
    outcomes = run([run.futures.scenario("", CASES["circumcision"])])
    assert outcomes["circumcised"][0, run.baseline.years.index(2014)] == pytest.approx(0.4, abs=0.005)
    none, young, both = (at_end[name]["circumcised"] for name in ("nothing", "young_circumcision", "circumcision"))
    assert none < young < both


def test_undiscounted_cost_is_the_price_times_the_count(run):
    outcomes = run([run.futures.scenario("", CASES["circumcision_only_cost"])])
    assert outcomes["discounted_cost"][0, -1] == pytest.approx(132e-6 * outcomes["circumcisions"].sum())
    assert outcomes["discounted_infections"][0, -1] == pytest.approx(outcomes["infections"][0, -10:].sum())


def test_each_layer_of_the_stack_averts_more(run):
    averted = [outcomes["infections_averted"][-1] for outcomes in run.of_file("stack").values()]
    assert (np.diff([0, *averted]) > 0).all()


@pytest.mark.parametrize("name", ["budget", "adherence"])
def test_the_other_example_files_can_be_read(run, name):
    assert len(read_scenarios(bundled("data") / "scenarios" / f"cremin-{name}.toml", run.futures)) == 5


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"prep_coverage": 1.2}, "prep_coverage is 1.2, but must be from 0 to 1"),
        ({"circumcision": 80}, "For 80%, write 0.8"),
        ({"art_at_200": -1}, "art_at_200 is -1, but must be from 0 to 1"),
        ({"prep_age_max": 60}, "prep_age_max is 60, but must be from 15 to 54"),
        ({"prep_age_min": 10}, "prep_age_min is 10, but must be from 15 to 54"),
        ({"prep_age_min": 30, "prep_age_max": 20}, "Swap them"),
        ({"prep_age_max": 24.5}, "whole number"),
        ({"prep_budget": 5e7, "prep_coverage": 0.1}, "Remove one of them"),
        ({"prep_budget": 5e7, "prep_uptake": "printed"}, "a rule for a coverage"),
        ({"prep_budget": 50, "prep_cost": 250}, "write 50e6"),
        ({"prep_budget": 5e7, "prep_cost": 0}, "above zero"),
        ({"prep_budget": 5e7}, "Give prep_cost"),
        ({"prep_coverage": 0.1, "prep_cost": 100}, "ART has no price"),
        ({"circumcision": 0.8, "circumcision_cost": 100}, "ART has no price"),
        ({"circumcision": 0.8, "costs": {"programme": 1e6}}, "ART has no price"),
        ({"prep_coverage": 0.1, "art_cost": 100}, "PrEP has no price"),
        ({"scenario": [{"early_art": 0.5, "art_cost": 100}, {"early_art": 0.8}]}, "scenario 2: it has no prices"),
        ({"horizon": 2010}, "1 to 100 years after start_year"),
    ],
)
def test_the_impossible_is_refused_with_a_cure(run, options, message):
    with pytest.raises(hivjax.InputError, match=message):
        read_scenarios(options, run.futures)
