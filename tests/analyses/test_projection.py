"""Policies against the authors' output, and against what must be true of any policy."""

import jax
import numpy as np
import pytest
from reference.posterior import table

import hivjax
from hivjax.analyses.projection import Projector
from hivjax.models import calls
from hivjax.models.eaton_hallett.model import PARAMETERS
from hivjax.models.eaton_hallett.policies import rate_for_coverage
from hivjax.policy.scenario_files import read_scenarios
from hivjax.surveillance import Stratum
from imisjax.runtime.parallel import Batched

pytestmark = pytest.mark.xdist_group("projection")

SETS = {name: np.array([float(row[name]) for row in table("published")[:5]]) for name in PARAMETERS}
YEARS = list(range(1983, 2041))


@pytest.fixture(scope="module")
def projected():
    projector = Projector(hivjax.load_study(variant="published").model)
    return lambda **chosen: next(projector(SETS, read_scenarios({"past": "untreated", **chosen}, projector.futures)))


@pytest.mark.parametrize("eligibility", ["none", "all", "cd4_350", "cd4_200"])
def test_projections_match_the_authors_output(projected, eligibility):
    arm = projected()["counterfactual"] if eligibility == "none" else projected(eligibility=eligibility)["policy"]
    rows = [row for row in table("projections") if row["eligibility"] == eligibility]
    assert len(rows) == 20
    for row in rows:
        at = int(row["parameter_row"]) - 1, YEARS.index(2010 + int(row["years_since_start"]))
        for name in ("incidence", "prevalence", "early_share", "fraction_on_art"):
            ours = arm[name.replace("early_share", "transmission_early")][at]
            assert ours == pytest.approx(float(row[name]), rel=1e-5, abs=1e-12), (name, row)


@pytest.mark.parametrize(("first_stage", "rate"), [(0, 0.139049), (2, 0.230540), (3, 0.534100)])
def test_the_rate_for_80_percent_is_the_papers(first_stage, rate):
    assert rate_for_coverage(np.float64(0.8), np.arange(5) >= first_stage) == pytest.approx(rate, abs=1e-6)


def test_a_rate_is_the_same_policy_as_its_coverage(projected):
    by_rate, by_coverage = projected(rate=0.230540)["impact"], projected(coverage=0.8)["impact"]
    np.testing.assert_allclose(by_rate["infections_averted"], by_coverage["infections_averted"], rtol=1e-5, atol=1e-6)


def test_nothing_changes_before_the_start_or_without_treatment(projected):
    for name, impact in projected()["impact"].items():
        np.testing.assert_allclose(impact[:, : YEARS.index(2010) + 1], 0, atol=1e-6, err_msg=name)
        assert (impact[:, YEARS.index(2011) :] > 0).all(), name
    assert all((impact == 0).all() for impact in projected(coverage=0)["impact"].values())


def test_prompt_initiation_reaches_only_its_share(projected):
    everyone, constant = projected(initiation="prompt", coverage=1)["policy"], projected(rate=1)["policy"]
    np.testing.assert_allclose(everyone["on_art"], constant["on_art"], rtol=1e-9, atol=1e-6)
    half = projected(initiation="prompt", coverage=0.5)["policy"]["on_art"] / (everyone["on_art"] + 1e-9)
    np.testing.assert_allclose(half[:, YEARS.index(2011)], 0.5, atol=0.002)  # too soon for fewer infections to tell
    # Half as many starting as fast is not the same as all starting half as fast: those left out stay out.
    slower = projected(rate=0.5)["policy"]["on_art"]
    assert (projected(initiation="prompt", coverage=0.5)["policy"]["on_art"][:, -1] < 0.8 * slower[:, -1]).all()


def test_counts_agree_with_rates_and_scale_with_the_population(projected):
    policy, now = projected(adults=2e6)["policy"], YEARS.index(2020)
    np.testing.assert_allclose(policy["infections"], 20 * projected()["policy"]["infections"])
    np.testing.assert_allclose(
        policy["annual_incidence"][:, now], policy["incidence"][:, now - 1 : now + 1].mean(1), 2e-3
    )
    np.testing.assert_allclose(sum(x for name, x in policy.items() if name.startswith("transmission_")), 1)
    expected = [float(row["r0_after_decline"]) for row in table("published")[:5]]
    np.testing.assert_allclose(policy["r0"][:, -1], expected, rtol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("variant", ["corrected", "published"])
def test_the_fitted_past_is_the_calibrations_and_the_policy_adds_to_it(variant):
    model = hivjax.load_study(variant=variant).model
    scenario = model.futures.scenario("later", {"past": "fitted", "start_year": 2012, "horizon": 10})
    (arms,) = Projector(model)(SETS, [scenario])
    date = 2009.0 - 0.1 * (variant == "published")  # that variant's two clocks differ by a step
    oldest = {"prevalence": 49, "incidence": 49, "fraction_on_art": None}
    strata = [Stratum("both", 15, age, date, name) for name, age in oldest.items()]
    for name, expected in zip(
        oldest, Batched(lambda values: calls.simulate(model, values, strata).values)(SETS).T, strict=True
    ):
        np.testing.assert_allclose(arms["policy"][name][:, scenario.years.index(2009)], expected, rtol=1e-3)
    np.testing.assert_allclose(arms["counterfactual"]["fraction_on_art"][:, -1], 0.0290456, rtol=1e-3)
    assert (arms["policy"]["fraction_on_art"][:, -1] > 0.04).all() and (
        arms["impact"]["deaths_averted"][:, -1] > 0
    ).all()


@pytest.mark.slow
def test_outcomes_are_differentiable_in_the_policys_settings(stored):
    draw = {name: x[0] for name, x in stored.draws(1).items()}
    outcomes = hivjax.outcome_function(stored, {"horizon": 10})
    averted = jax.jit(jax.value_and_grad(lambda settings: outcomes(draw, **settings)["infections_averted"][-1]))
    point = {"coverage": 0.7, "rate": 0.05, "start_year": 2010.4}
    gradient = averted(point)[1]
    for name, value in point.items():
        up, down = (averted(point | {name: value + step})[0] for step in (1e-5, -1e-5))
        assert float(gradient[name]) == pytest.approx(float(up - down) / 2e-5, rel=1e-5)
    assert gradient["coverage"] > 0 > gradient["start_year"]


def scenarios(tmp_path, content):
    (tmp_path / "plans.toml").write_text(content)
    return read_scenarios(tmp_path / "plans.toml", hivjax.load_study().model.futures)


def test_a_users_policy_adds_to_the_fits_art_and_only_the_papers_has_none_before_it():
    model = hivjax.load_study().model
    own, papers = (read_scenarios(keys, model.futures)[0] for keys in ({"eligibility": "all"}, None))
    assert "on top of the fitted ART" in own.description and "after an untreated past" in papers.description
    (without_art,) = read_scenarios({"eligibility": "all"}, calls.prepared(model, art=None).futures)
    assert "after an untreated past" in without_art.description


@pytest.mark.slow
def test_treating_all_is_not_credited_with_the_art_that_the_fit_has(stored):
    keys = {"eligibility": "all", "coverage": 0.9, "start_year": 2010, "horizon": 10}
    averted = hivjax.project(stored, keys).draws("policy", "deaths_averted").sel(year=2020)
    assert 597 < averted.mean() < 990  # per 100,000. Against a world without ART it would be 3,507


@pytest.mark.slow
@pytest.mark.parametrize("variant", ["corrected", "published"])
def test_a_policy_that_adds_places_takes_none_from_the_sick(variant):
    projector, keys = Projector(hivjax.load_study(variant=variant).model), {"eligibility": "all", "horizon": 10}
    scenarios = [{"coverage": 0.2, "places": places} for places in ("shared", "added")]
    shared, added = projector(SETS, read_scenarios(keys | {"scenario": scenarios}, projector.futures))
    for name, series in shared["counterfactual"].items():
        np.testing.assert_allclose(added["counterfactual"][name], series, rtol=1e-9, err_msg=name)
    assert (shared["impact"]["deaths_averted"][:, -1] < 0).all() and (
        added["impact"]["deaths_averted"][:, -8:] > 0
    ).all()
    assert (added["policy"]["on_art"][:, -10:] > added["counterfactual"]["on_art"][:, -10:]).all()


def test_scenarios_share_the_settings_above_them(tmp_path):
    first, second = scenarios(
        tmp_path, 'start_year = 2015\n[[scenario]]\nhorizon = 2030\n[[scenario]]\nname = "b"\neligibility = " ALL"\n'
    )
    assert (first.name, first.start, first.years[-1]) == ("scenario 1", 2015, 2030)
    assert (second.name, second.start, second.years[-1]) == ("b", 2015, 2045) and "everyone" in second.description


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("coverage = 80", r"plans.toml: coverage is 80.*For 80%, write 0\.8"),
        ("coverage = 1", 'needs starts faster than 5 a year.*"prompt"'),
        ("coverage = 0.5\nrate = 1", "Remove one of them"),
        ("coverge = 0.5", "Did you mean 'coverage'"),
        ("[[scenario]]\n[[scenario]]\neligibility = 500", "scenario 2: eligibility is 500. Choose from: cd4_350"),
        ("horizon = 2005", "1 to 100 years after start_year"),
        ("rate = 'fast'", "must be a finite number"),
        ("name = 'a'\n[[scenario]]\n[[scenario]]", "also named 'a'"),
        ("scenario = 3", r"\[\[scenario\]\]"),
        ("format_version = 2\nrate = 1", "upgrade hivjax"),
        ("# nothing", "sets nothing"),
        ("rate = 0,5", "not valid TOML"),
    ],
)
def test_a_bad_scenario_file_gets_a_clear_message(tmp_path, content, message):
    with pytest.raises(hivjax.InputError, match=message):
        scenarios(tmp_path, content)
