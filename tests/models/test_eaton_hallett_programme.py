"""ART to the present: wider eligibility, high coverage, falling counts and targets out of reach."""

import jax
import numpy as np
import pytest
import xarray as xr
from reference.posterior import table

import hivjax
from hivjax.models import calls
from hivjax.models.base import ArtHistory
from hivjax.models.eaton_hallett import EatonHallett
from hivjax.models.eaton_hallett.model import PARAMETERS
from hivjax.models.eaton_hallett.natural_history import EFFECTIVE, natural_history
from hivjax.models.eaton_hallett.treatment import eligible_share
from hivjax.models.eaton_hallett.variants import VARIANTS
from hivjax.results.findings import missed_art_target
from hivjax.surveillance import Stratum
from imisjax.runtime.parallel import Batched

SETS = {name: np.array([float(row[name]) for row in table("corrected")[:5]]) for name in PARAMETERS}
# Too many for CD4 ≤ 200 by 2008; within reach once everyone is eligible; a crash; and more than are infected.
HARD = ArtHistory(
    np.array([2004.0, 2006, 2008, 2016, 2017, 2021, 2024]),
    np.array([0, 0.005, 0.07, 0.09, 0.03, 0.09, 0.5]),
    ((2004, 200), (2010.3, 350), (2011, np.inf)),
    dropout=0.2,
)
DATES = [2006.0, 2008.0, 2016.0, 2017.0, 2021.0, 2025.0]


def indicators(values):
    model = calls.prepared(EatonHallett(), art=HARD, ranges={"start_year": (1983, 1988)})
    oldest = {"prevalence": 49, "incidence": 49, "fraction_on_art": None}
    strata = [Stratum("both", 15, age, date, name) for name, age in oldest.items() for date in DATES]
    return dict(zip(oldest, calls.simulate(model, values, strata).values.reshape(3, -1), strict=True))


def test_a_target_is_met_where_it_can_be_and_nothing_blows_up_where_it_cannot():
    found = Batched(indicators, blocks=(5, 1), quickly=True)(SETS)
    assert all(np.isfinite(x).all() and (x >= 0).all() for x in found.values())
    reached = dict(zip(DATES, found["fraction_on_art"].T, strict=True))
    for date, target in ((2006, 0.005), (2016, 0.09), (2021, 0.09)):  # the last two only by catching up
        np.testing.assert_allclose(reached[date], target, rtol=0.01)
    assert (reached[2008] < 0.06).all() and (reached[2017] > 0.07).all()
    assert ((reached[2025] > 0.09) & (reached[2025] < 0.2)).all()


@pytest.mark.slow
def test_it_stays_differentiable():
    point = {name: x[0] for name, x in SETS.items()} | {"start_year": 1986.88}
    steps = 1e-6 * np.vstack([np.zeros(17), np.eye(17), -np.eye(17)])
    points = {name: point[name] + steps[:, index] for index, name in enumerate(PARAMETERS)}
    values, gradients = Batched(jax.value_and_grad(lambda v: indicators(v)["prevalence"].sum()), blocks=(35, 1))(points)
    expected = (values[1:18] - values[18:]) / 2e-6
    np.testing.assert_allclose([gradients[name][0] for name in PARAMETERS], expected, rtol=1e-4, atol=1e-7)


@pytest.mark.parametrize(
    ("threshold", "shares"),
    [(200, [0, 0, 0, 1, 1]), (250, [0, 0, 1 / 3, 1, 1]), (500, [0, 0.5, 1, 1, 1]), (np.inf, [1, 1, 1, 1, 1])],
)
def test_a_threshold_inside_a_stage_admits_part_of_it(threshold, shares):
    np.testing.assert_allclose(eligible_share(threshold), shares)


def test_dropout_is_scaled_and_loses_nobody():
    history = natural_history(VARIANTS["corrected"], (3, 4), merge=False, dropout=0.25)
    state = history.states.index((4, EFFECTIVE))
    assert history.flow[state, state] == pytest.approx(-0.03030303 - 0.25 * 0.088)
    np.testing.assert_allclose(history.flow.sum(axis=0), -history.death_rate, atol=1e-12)


def test_a_missed_target_is_named_with_its_cure():
    def trends(reached):
        coords = {"sex": ["both"], "date": [2006.0, 2008.0]}
        return xr.Dataset({"fraction_on_art": (("chain", "draw", "sex", "date"), [[[reached]]])}, coords)

    assert not missed_art_target(HARD, trends([0.005, 0.069]))
    (missed,) = missed_art_target(HARD, trends([0.005, 0.03]))
    assert "at 2008 it treats 3.00% of adults, against 7.00%" in missed and "lower --dropout" in missed


def test_eligibility_comes_from_the_study_or_the_file_or_else_who(tmp_path):
    assert hivjax.load_study("malawi").art.eligibility[-2:] == ((2014, 500), (2016, np.inf))
    (tmp_path / "art.csv").write_text("year,fraction_on_art,cd4_threshold\n2004,0,200\n2012,0.05,350\n")
    assert hivjax.load_study("malawi", art=tmp_path / "art.csv").art.eligibility == ((2004, 200), (2012, 350))
    (tmp_path / "art.csv").write_text("year,fraction_on_art\n2012,0.05\n")
    study = hivjax.load_study("malawi", art=tmp_path / "art.csv")
    assert study.art.eligibility[1:] == ((2010, 350), (2016, np.inf)) and study.art.dropout == 0.2
    assert any("choice of eligibility went with the file" in note for note in study.data_notes)
    assert any("WHO's are assumed" in note for note in study.data_notes)
