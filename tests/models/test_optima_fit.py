"""The bundled study from end to end. Set OPTIMA_FIT to the folder of `hivjax fit swaziland` to use that fit."""

import csv
import os
from pathlib import Path

import numpy as np
import pytest

import hivjax
from hivjax.models.optima.mode import bundled_mode
from hivjax.studies.simulation import simulation_table

pytestmark = [pytest.mark.slow, pytest.mark.xdist_group("optima-fit")]


@pytest.fixture(scope="module")
def result():
    return hivjax.load_result(folder) if (folder := os.environ.get("OPTIMA_FIT")) else hivjax.fit("swaziland")


def test_simulate_is_unfitted_by_default():
    table = simulation_table("optima", None, None)
    assert [table["prevalence_2007"][0], table["prevalence_2012"][0]] == pytest.approx([0.29508, 0.28976], rel=1e-4)


def test_the_posterior_is_near_an_independent_laplace_approximation(result):
    """A mean is not a mode, so this finds only gross errors. The cross-check is the fine one."""
    assert result.converged and result.summary["cross_check"]["agree"]
    mode, draws = bundled_mode(), result.draws()
    for row in csv.DictReader(
        (Path(__file__).parents[1] / "reference" / "optima-laplace.csv").read_text().splitlines()
    ):
        x, sd = draws[row["parameter"]], float(row["sd"])
        assert abs(x.mean() - mode[row["parameter"]][0]) < sd and 2 / 3 < x.std() / sd < 3 / 2, row


def test_each_service_helps_and_no_change_does_nothing(result):
    levers = {"testing": 2, "treatment": 2, "condoms_casual": 0.5, "circumcision": 0.5, "pmtct": 1}
    scenarios = [{"name": name, name: x} for name, x in levers.items()] + [{"name": "none", "testing": 1}]
    projection = hivjax.project(result, {"scenario": scenarios}, draws=24)
    for name in levers:
        averted = projection.draws(name, "infections_averted")
        assert (averted.sel(year=2012) == 0).all() and (averted.sel(year=2022) > 0).all()
    assert (projection.draws("treatment", "qalys_gained").sel(year=2022) > 0).all()
    assert not np.any(projection.draws("none", "deaths_averted").to_numpy())


def test_a_plan_over_the_posterior_wins_on_fresh_draws(result):
    summary = hivjax.optimise(result, objective="infections", draws=48).summary
    assert summary["equal_marginal_returns"] and summary["chance_better"] > 0.9
    assert 0.04 < summary["infections_averted"]["mean"] / summary["infections_current"] < 0.08  # 5-7% by Laplace
