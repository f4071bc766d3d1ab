"""A budget for several regions, against a grid search on SciPy's solve of each."""

import tomllib

import districts
import numpy as np
import pandas as pd
import pytest
from districts import ADULTS, START, YEARS

import hivjax
from hivjax.analyses.budget import optimising, result, search
from hivjax.analyses.budget.objective import Objective
from hivjax.analyses.budget.question import Question, limits_of

pytestmark = pytest.mark.xdist_group("districts")

SCALES, USED = {"Hills": 2.0, "Coast": 1.0}, 8
PREVENTION = {
    "name": "Prevention",
    "current": 0,
    "curve": "new",
    "acts_on": ["prevention"],
    "saturation": 0.5,
    "cost_scale": SCALES,
}
OFFICE = {"name": "Office", "regions": ["Coast"], "current": 1, "floor": "current"}
FILE = {"start": START, "years": YEARS, "budget": 4, "discount_rate": 0, "programme": [PREVENTION, OFFICE]}


def infections(region, money, draws):
    """By amount of money and draw."""
    own = {name: x[draws] for name, x in districts.estimates().paired[region].draws().items()}
    found = districts.solved(own, ADULTS[region], 0.5 * np.tanh(np.divide(money, SCALES[region])))[2]
    return found[..., -1] - found[..., 0]


def outcomes_of(file, models=None):
    models = models or {name: x.study.model for name, x in districts.estimates().regions.items()}
    return optimising._of_regions(models, "Total", file, Question())


@pytest.fixture(scope="module")
def plan():
    return hivjax.optimise(districts.estimates(), FILE, objective="infections", draws=USED)


def test_the_optimum_is_that_of_a_grid_search(plan):
    grid = np.linspace(0, 3, 301)
    total = (infections("Hills", grid, slice(USED)) + infections("Coast", 3 - grid, slice(USED))).mean(axis=1)
    best = grid[total.argmin()]
    assert 0.2 < best < 2.8 and abs(best - 1.5) > 0.1  # so no limit decides it, nor an even split
    np.testing.assert_allclose(plan.allocation[0], [best, 3 - best, 1], atol=0.02)
    for region, money in zip(SCALES, plan.allocation[0], strict=False):
        less, more = infections(region, [money - 0.01, money + 0.01], slice(USED)).mean(axis=1)
        found = plan.summary["programmes"][f"{region}: Prevention"]["marginal_return"]
        assert found == pytest.approx([(less - more) / 0.02], rel=0.005)
    assert plan.summary["equal_marginal_returns"]


def test_each_region_is_judged_on_the_same_other_draws(plan, tmp_path):
    expected = {
        region: -np.diff(infections(region, [0, money], slice(USED, None)), axis=0)[0]
        for region, money in zip(SCALES, plan.allocation[0], strict=False)
    }
    for region, x in expected.items():
        np.testing.assert_allclose(plan.averted_by_region[region]["infections"], x, rtol=1e-3)
    np.testing.assert_allclose(plan.averted["infections"], sum(expected.values()), rtol=1e-3)
    result.write_plan(plan, tmp_path)
    money = pd.read_csv(tmp_path / "allocation.csv").groupby("region", sort=False)["optimal"].sum()
    hills = plan.allocation[0, 0]
    assert money.to_dict() == pytest.approx({plan.summary["whole"]: 4, "Hills": hills, "Coast": 4 - hills})
    assert "By region" in (tmp_path / "report.html").read_text()


def test_identical_regions_get_equal_shares_and_one_draw_of_a_range():
    own = districts.estimates().regions["Hills"]
    programme = PREVENTION | {"cost_scale": {"each": 2}, "saturation": [0.2, 0.5, 0.6]}
    file = FILE | {"programme": [OFFICE | {"regions": "A", "current": 0}, programme]}
    outcomes, rng = outcomes_of(file, dict.fromkeys("AB", own.study.model)), np.random.default_rng(0)
    cases = outcomes.cases(dict.fromkeys("AB", own.draws(USED)), rng)
    first, second = (each.curves[-1]["saturation"] for each in cases.each)
    assert np.ptp(first) > 0.1 and (first == second).all()
    limits = limits_of(outcomes.programmes, Question())
    found = search.polished(Objective(outcomes, cases, {"deaths": 1}, limits.years), limits, np.array([[1, 2.5, 0.5]]))
    np.testing.assert_allclose(found[0], [0, 2, 2], atol=0.01)


@pytest.mark.parametrize(
    ("top", "keys", "message"),
    [
        ({}, {"cost_scale": 2}, r"programme Prevention: cost_scale is given once.*cost_scale = \{ each = 2 \}"),
        ({}, {"current": 2}, "current is given once"),
        ({}, {"ceiling": 2}, "ceiling is given once"),
        ({}, {"floor": {"Hills": 1}}, "floor has no value for Coast"),
        ({}, {"regions": ["Hills"]}, "cost_scale is given for Coast, but regions has only Hills"),
        ({}, {"regions": ["Coast"], "cost_scale": 1}, "no programme runs in Hills"),
        ({}, {"saturation": {"Hills": 40, "each": 0.4}}, "in Hills, programme Prevention: saturation is 40"),
        ({"budget": {"each": 2}}, {}, "budget is a table"),
        ({"scenario": {"adults": 1e6}}, {}, r"\[scenario\]: adults is given once"),
    ],
)
def test_money_that_is_unclear_about_its_regions_is_refused(top, keys, message):
    with pytest.raises(hivjax.InputError, match=message):
        outcomes_of(FILE | top | {"programme": [PREVENTION | keys, OFFICE]})


def test_the_example_file_is_read():
    model = districts.estimates().regions["Hills"].study.model
    names = tomllib.loads((districts.EXAMPLE / "study.toml").read_text())["region"]
    file = outcomes_of(districts.EXAMPLE / "programmes.toml", dict.fromkeys(names, model)).programmes
    assert sum(x.floor for x in file.each) == pytest.approx(1.7)
