"""Scenarios. They all share one compiled program, on the coarsest grid."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from hivjax import InputError
from hivjax.analyses.projection import Projector, headline_draws
from hivjax.bundled import bundled
from hivjax.models import calls
from hivjax.models.medlock_galvani import MedlockGalvani
from hivjax.policy.scenario_files import read_scenarios

pytestmark = pytest.mark.xdist_group("medlock-galvani policies")

CALCULATED = pd.read_csv(Path(__file__).parents[1] / "reference/medlock-galvani-calculated.csv", index_col="quantity")
MODEL = calls.prepared(MedlockGalvani(), variant="results")
PAPER = {name: np.array([parameter.default]) for name, parameter in MODEL.parameters.items()}


@pytest.fixture(scope="module")
def projected():
    projector = Projector(MODEL)

    def run(**keys):
        (scenario,) = read_scenarios({"horizon": 10, **keys}, MODEL.futures)
        (arms,) = projector(PAPER, [scenario])
        assert all(np.isfinite(x).all() for x in headline_draws(MODEL.futures, scenario, arms).values())
        assert arms["policy"].keys() | arms["impact"].keys() == MODEL.futures.quantities.keys()
        years = list(scenario.years)
        return [pd.DataFrame({name: x[0] for name, x in series.items()}, years) for series in arms.values()]

    return run


@pytest.mark.parametrize("name", ["baseline", "young_women", "late_infectivity", "late_and_short"])
def test_the_papers_scenarios_lead_to_the_papers_limits(projected, name):
    end = projected(paper=name)[0].iloc[-1]
    assert end.r0_long_run == pytest.approx(CALCULATED.results[f"{name}_r0"], abs=0.002)
    assert 100 * end.asymptotic_prevalence == pytest.approx(CALCULATED.results[f"{name}_prevalence"], abs=0.02)


def test_the_baseline_changes_nothing(projected):
    assert not projected(paper="baseline")[2].to_numpy().any() and not projected()[2].to_numpy().any()


@pytest.mark.parametrize(
    ("keys", "sign"),
    [
        ({"coverage": 0.5, "sex": "female", "age_max": 24}, 1),
        ({"coverage": 0.3, "efficacy": 0.6, "sex": "male"}, 1),
        ({"contact_reduction": 0.2}, 1),
        ({"age_gap_reduction": 0.5}, 1),
        ({"vertical_transmission": 0.05}, 1),
        ({"late_symptomatic_years": 2}, 1),
        ({"paper": "young_women"}, -1),
        ({"paper": "late_infectivity"}, -1),
    ],
)
def test_each_change_acts_in_its_direction_and_only_from_the_start(projected, keys, sign):
    policy, without, impact = projected(**keys)
    np.testing.assert_array_equal(policy.prevalence.loc[:2006], without.prevalence.loc[:2006])
    assert (sign * impact.infections_averted.loc[2007:] > 0).all()
    assert sign * (without.r0_long_run - policy.r0_long_run).iloc[-1] > 0


def test_protection_cuts_incidence_at_once_by_coverage_times_efficacy(projected):
    policy, without, _ = projected(coverage=0.5, efficacy=0.6, sex="female", age_max=24)
    ratio = policy.loc[2006] / without.loc[2006]
    assert (ratio.incidence_female_15_24, ratio.incidence_male) == pytest.approx((0.7, 1))


def test_without_contacts_only_infants_are_infected(projected):
    policy = projected(contact_reduction=1)[0].loc[2007:]
    assert (policy.infant_infections > 0).all()
    np.testing.assert_allclose(policy.infections, policy.infant_infections, rtol=1e-9)
    assert (policy.asymptotic_prevalence == 0).all()


def test_a_years_incidence_is_near_the_mean_of_its_ends(projected):
    policy = projected(paper="baseline")[0].loc[1995:]
    np.testing.assert_allclose(policy.annual_incidence[1:], policy.incidence.rolling(2).mean()[1:], rtol=0.005)


def test_the_bundled_scenarios_can_be_read():
    assert len(read_scenarios(bundled("data") / "medlock-galvani/scenarios.toml", MODEL.futures)) == 7


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"coverage": 80}, "coverage is 80, but must be from 0 to 1. For 80%, write 0.8"),
        ({"coverage": 0.5, "age_min": 10}, "age_min is 10, but must be from 15 to 64"),
        ({"coverage": 0.5, "age_min": 30, "age_max": 20}, "the younger first"),
        ({"coverage": 0.5, "age_max": 24.5}, "whole years"),
        ({"coverage": 0.5, "sex": "female", "age_min": 60}, "no contacts after 54"),
        ({"efficacy": 0.5}, "nobody has any"),
        ({"paper": "other"}, "Choose from: baseline"),
        ({"horizon": 2001}, "1 to 100 years after start_year"),
    ],
)
def test_an_impossible_scenario_gets_a_clear_message(keys, message):
    with pytest.raises(InputError, match=message):
        read_scenarios(keys, MODEL.futures)
