"""The cost-effectiveness frontier, on numbers that can be checked by hand."""

import csv
import json

import numpy as np
import pytest
import xarray as xr

from hivjax import InputError
from hivjax.analyses.projection import Projection
from hivjax.analyses.projection_result import frontiers, headline_table, write_projection
from hivjax.models.cremin.policies import QUANTITIES
from hivjax.policy import economics


def test_the_frontier_holds_exactly_the_options_that_are_best_at_some_price():
    rng, prices = np.random.default_rng(0), np.geomspace(1e-4, 1e4, 20_000)[:, None]
    for _ in range(30):
        costs, effects = rng.normal(1, 1, (2, 8))
        best = dict.fromkeys((prices * effects - costs).argmax(axis=1).tolist())
        assert economics.frontier(list(costs), list(effects)) == list(best)


def test_dominance_and_incremental_ratios():
    costs = np.array([[1, 1], [3, 3], [4, 4], [5, 5], [0, 0]], float)
    effects = np.array([[900, 1100], [1100, 1300], [1900, 2100], [1500, 2200], [0, 0]], float)
    found = {each.name: each for each in economics.appraise(["a", "mixed", "c", "dear", "same"], costs, effects)}
    assert [name for name, each in found.items() if each.on_frontier] == ["No change", "a", "c"]
    assert found["a"].icer == pytest.approx((1000, 1e6 / 1100, 1e6 / 900))
    assert (found["c"].versus, found["c"].icer) == (
        "a",
        (3000, 3000, 3000),
    )  # draws are paired, so their spread cancels
    assert [found[name].versus for name in ("mixed", "dear", "same")] == [None, "c", "No change"]
    assert [found[name].probability for name in ("a", "mixed", "dear")] == [1, 0, 0.5]


def test_a_saving_displaces_no_change_and_a_possible_loss_has_no_upper_limit():
    saving, nothing, risky = economics.appraise(
        ["s", "r"], np.array([[-1, -1], [1, 1.0]]), np.array([[5, 5], [4, 9.0]])
    )
    assert (saving.on_frontier, saving.icer, nothing.on_frontier, nothing.versus) == (True, None, False, "s")
    assert risky.icer.upper == np.inf and risky.icer.lower > 0


def projection_of(scenarios):
    """Each is (added cost, effect, cost without the policy), in one draw."""
    added, effect, without = (np.array(x, float)[:, None, None] * [0, 1] for x in zip(*scenarios.values(), strict=True))
    counterfactual = {"discounted_cost": without, "discounted_infections": 0 * added, "discounted_qalys": 0 * added}
    policy = {"discounted_cost": without + added, "discounted_infections": -effect, "discounted_qalys": effect}
    arms = {"policy": policy, "counterfactual": counterfactual, "impact": economics.paired(policy, counterfactual)}
    coordinates = {"scenario": list(scenarios), "draw": [0], "year": [2013.0, 2014.0]}
    data = xr.DataTree.from_dict(
        {arm: xr.Dataset({k: (list(coordinates), x) for k, x in xs.items()}, coordinates) for arm, xs in arms.items()}
    )
    each = {"description": "a policy", "start": 2013.0, "headlines": [["cost_per_qaly", 2014.0]]}
    about = {"title": "T", "model": "m", "variant": "v", "notes": [], "caveats": [], "converged": True, "inputs": {}}
    about |= {"settings": {"seed": 0}, "scenarios": dict.fromkeys(scenarios, each)}
    about["quantities"] = {name: QUANTITIES[name]._asdict() for name in (*policy, *arms["impact"])}
    data.attrs["projection"] = json.dumps(about)
    return Projection(data)


def test_only_scenarios_with_one_counterfactual_compete(tmp_path):
    projection = projection_of({"a": (1, 100, 50), "harmful": (2, -10, 50), "other prices": (1, 500, 70)})
    groups = [[each.name for each in frontier.standings[1:]] for frontier in frontiers(projection)]
    assert groups == [["a", "harmful"]] * 2 + [["other prices"]] * 2
    assert headline_table(projection, "a")[1][1].startswith("10000")
    assert headline_table(projection, "harmful")[1][1] == "n/a: no gain in 100% of draws"

    write_projection(projection, tmp_path)
    rows = list(csv.DictReader((tmp_path / "frontier.csv").read_text().splitlines()))
    assert [(row["scenario"], row["icer_mean"]) for row in rows[1:3]] == [("a", "10000"), ("harmful", "")]
    assert "dominated by No change" in (tmp_path / "projection.html").read_text()


def test_a_ratio_is_not_averaged_over_draws_that_gain_nothing_but_net_benefit_is():
    projection = projection_of({"a": (1, 100, 50), "harmful": (2, -10, 50)})
    table = projection.table().query("quantity == 'cost_per_qaly' and year == 2014")
    assert list(table["scenario"]) == ["a"]
    found = projection.net_benefit(20_000, "qaly")
    assert list(found["net_benefit_mean"]) == pytest.approx([0, 1, -2.2]) and list(found["probability_best"]) == [
        0,
        1,
        0,
    ]
    assert projection.value_of_information(20_000).loc["everything", "value"] == 0
    with pytest.raises(InputError, match="Give willingness_to_pay"):
        projection.net_benefit()
