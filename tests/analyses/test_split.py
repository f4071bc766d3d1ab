"""Projections of a declared model, whole and split by its dimensions, against SciPy's solve of its equations."""

import csv
import functools

import jax
import numpy as np
import pytest
import xarray as xr
from by_strata import AGES, SEXES, fitted, scale, solution
from matplotlib.figure import Figure

import hivjax
from hivjax import InputError
from hivjax.analyses.projection_result import write_projection
from hivjax.results import opening

pytestmark = pytest.mark.xdist_group("by-strata")

POLICY = {"protect": 0.5, "starts": 0.1, "start_year": 2010, "horizon": 5}
COSTS = {"art_starts": 20, "untreated": 3, "discount_rate": 0.05}
YEARS = np.arange(2002, 2016)


def close(found, exact):
    np.testing.assert_allclose(found, exact, rtol=1e-4, atol=1e-9)


@functools.cache
def projected(*by):
    return hivjax.project(fitted(), POLICY | {"costs": COSTS}, by=by, draws=2)


def exact(draw=1, **levers):
    """The people at the end and in the middle of each year, and the year's totals, by sex, age and year."""
    beta = fitted().draws()["beta"][draw]
    begin, middle, end = (
        {k: scale(beta) * x for k, x in solution(beta, 2010, **levers)(YEARS - ago).items()} for ago in (1, 0.5, 0)
    )
    return end, middle, {name: end[name] - begin[name] for name in end}


def test_each_part_is_right_and_the_parts_add_up_to_the_whole():
    projection, (now, middle, yearly), (_, _, without) = (
        projected("age", "sex"),
        exact(protect=0.5, starts=0.1),
        exact(),
    )

    def part(*which):
        return projection.draws("policy", *which, split=True)[1].transpose("sex", "age", "year")

    assert part("prevalence")["age"].values.tolist() == AGES and part("prevalence")["sex"].values.tolist() == SEXES
    close(part("prevalence"), now["infected"] / (now["infected"] + now["susceptible"]))
    close(part("annual_incidence"), yearly["infections"] / yearly["years_at_risk"])
    close(part("on_art"), now["on_art"])
    close(part("years_on_art"), yearly["art_years"])
    close(part("death_rate"), yearly["deaths"] / middle["infected"])
    close(part("deaths", "counterfactual"), without["deaths"])
    close(part("infections_averted"), ((without["infections"] - yearly["infections"]) * (YEARS > 2010)).cumsum(-1))
    split = projection.about["split"]["quantities"]
    for name in (name for name, x in split.items() if x["unit"] == "people"):
        whole = projection.draws("policy", name)
        np.testing.assert_allclose(part(name).sum(["sex", "age"]), whole[1], rtol=1e-9, atol=1e-6)
    assert "15-49" not in str(split) and "15-49" in projection.quantities["prevalence"].meaning
    assert not {"women_to_men", "young_with_hiv", "added_cost", "discounted_infections"} & split.keys()


def test_a_split_changes_nothing_else_and_a_flow_and_a_compartment_have_prices():
    whole, split = projected(), projected("age", "sex")
    assert whole.table().equals(split.table()) and whole.about == {k: x for k, x in split.about.items() if k != "split"}
    beta = fitted().draws()["beta"][1]
    at, dates, cost = solution(beta, 2010, 0.5, 0.1), np.linspace(0, 1, 201), 0
    for year in range(5):
        now = at(2010 + year + dates)
        untreated, starts = (x.sum(axis=(0, 1)) for x in (now["early"] + now["late"], now["art_starts"]))
        cost += (20 * (starts[-1] - starts[0]) + 3 * np.trapezoid(untreated, dates)) / 1.05 ** (year + 0.5)
    close(whole.draws("policy", "discounted_cost")[1, -1], scale(beta) * cost / 1e6)
    with pytest.raises(InputError, match="not split"):
        whole.table(split=True)


@pytest.mark.parametrize("horizon", [5, pytest.param(6, marks=pytest.mark.slow)])
@pytest.mark.slow
def test_the_command_writes_the_parts_of_ages_15_to_49_by_sex(command, monkeypatch, tmp_path, horizon):
    monkeypatch.setattr(opening, "load_result", lambda folder: fitted())
    (tmp_path / "two.toml").write_text(
        "start_year = 2010\n[[scenario]]\nname = 'short'\nprotect = 0.5\nhorizon = 5\n"
        f"[[scenario]]\nname = 'other'\nprotect = 0.2\nhorizon = {horizon}\n"
    )
    said = command("project", tmp_path, "--scenario", tmp_path / "two.toml", "--by", "sex", "--draws", 1)
    assert "Outcome Sex Mean (95% interval)" in said
    out, now = tmp_path / "projections" / "two", {k: x[1, :2, -1].sum() for k, x in exact(0, protect=0.5)[0].items()}
    with (out / "projection_split.csv").open() as file:
        rows = {tuple(row.values())[:5]: row for row in csv.DictReader(file)}
    men = rows["short", "policy", "prevalence", "male", "2015"]
    close(float(men["mean"]), now["infected"] / (now["infected"] + now["susceptible"]))
    assert ("short", "policy", "prevalence", "male", "2016") not in rows and men["caution"] == ""
    assert (out / "projection.html").read_text("utf-8").count('alt="By sex"') == 2

    stored = hivjax.Projection(xr.load_datatree(out / "projection.nc"))
    ax = hivjax.plot.projection(stored, "prevalence", ax=Figure().add_subplot(), sex="male")
    assert [x.get_text() for x in ax.get_legend().get_texts()] == ["male", "Without the policy"]
    assert ax.get_title() == "Prevalence, ages 15-49"
    close(ax.lines[0].get_xydata()[-1], [2015, float(men["mean"])])
    write_projection(projected(), out)
    assert not (out / "projection_split.csv").exists()


def test_a_dimension_that_few_outputs_have_splits_just_those():
    found = projected("stage")
    assert not {"prevalence", "infections", "infections_averted"} & set(found.table(split=True)["quantity"])
    deaths = found.draws("policy", "deaths_averted", split=True)
    close(deaths.sel(stage="late"), found.draws("policy", "deaths_averted"))
    with pytest.raises(InputError, match="no 'prevalence' by stage"):
        hivjax.plot.projection(found, "prevalence", split=True)


def test_a_dimension_that_the_model_lacks_is_refused(stored):
    with pytest.raises(InputError, match=r"no dimension 'risk'.*Choose from: sex, age, stage"):
        hivjax.project(fitted(), by="risk")
    with pytest.raises(InputError, match="no dimensions by which to split"):
        hivjax.project(stored, by="sex")


@pytest.mark.slow
def test_a_fast_policy_gets_shorter_steps_which_all_the_scenarios_share():
    each = [POLICY | {"name": name, "starts": x, "costs": COSTS} for name, x in (("slow", 0.1), ("fast", 30))]
    found = hivjax.project(fitted(), each, draws=2)
    np.testing.assert_allclose(
        found.draws("fast", "on_art")[1], exact(protect=0.5, starts=30)[0]["on_art"].sum((0, 1)), 1e-3
    )
    assert list(found.net_benefit(100).index) == ["No change", "slow", "fast"]  # so their counterfactuals are the same
    with pytest.raises(InputError, match=r"cannot be solved accurately.*64 times as many steps.*Kvaerno5"):
        hivjax.project(fitted(), POLICY | {"starts": 1e5}, draws=2)


@pytest.mark.slow
def test_an_outcome_function_never_gives_numbers_that_its_steps_cannot_solve():
    outcomes, draw = hivjax.outcome_function(fitted(), POLICY), {"beta": fitted().draws()["beta"][1]}

    def on_art(starts):
        return outcomes(draw, starts=starts)["on_art"][-1]

    slow, fast = (exact(protect=0.5, starts=x)[0]["on_art"][..., -1].sum() for x in (0.1, 30))
    np.testing.assert_allclose(on_art(30.0), fast, rtol=1e-3)
    compiled = jax.jit(jax.value_and_grad(on_art))
    close(compiled(0.1)[0], slow)
    assert np.isnan(compiled(30.0)).all()


@pytest.mark.slow
def test_a_budget_whose_money_buys_a_fast_rate_is_planned_in_shorter_steps():
    each = {"current": 0, "curve": "new", "cost_scale": 1}
    programmes = [
        {"name": "Protection", "acts_on": ["protect"], "saturation": 0.9, **each},
        {"name": "Treatment", "acts_on": ["starts"], "saturation": 40, **each},
    ]
    file = {"start": 2010, "years": 3, "budget": 1, "discount_rate": 0, "art_cost": 0, "programme": programmes}
    plan = hivjax.optimise(fitted(), file, objective="deaths", draws=24)
    spent = {name: x["optimal"] for name, x in plan.summary["programmes"].items()}
    levers = 0.9 * np.tanh(spent["Protection"]), 40 * np.tanh(spent["Treatment"])
    deaths = [
        scale(beta) * np.diff(solution(beta, 2010, *levers)([2010, 2013])["deaths"]).sum()
        for beta in fitted().draws(24)["beta"]
    ]
    assert spent["Treatment"] > 0.9 and plan.summary["optimised_on"]["deaths_optimal"] == pytest.approx(
        np.mean(deaths), 5e-3
    )
