"""Projections of several regions, against SciPy's solve of each and sums by hand."""

import copy
import tomllib

import by_strata
import districts
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from districts import ADULTS, START, STORED, YEARS
from numpyro.distributions import Uniform

import hivjax
import imisjax
from hivjax.analyses import projection_result
from hivjax.policy.futures import Futures
from hivjax.policy.regional_files import described_together, read_regional_scenarios
from hivjax.results.nation.estimates import added

pytestmark = pytest.mark.xdist_group("districts")

CUTS, PROGRAMME = {"Hills": 0.1, "Coast": 0.5}, {"Hills": 2e6, "Coast": 5e6}
SCENARIOS = {
    "start_year": START,
    "horizon": YEARS,
    "costs": {"infections": [100, 200, 400], "discount_rate": 0, "willingness_to_pay": 900, "per": "infection"},
    "scenario": [
        {"name": "both", "prevention": CUTS, "costs": {"programme": PROGRAMME}},
        {"name": "one", "regions": ["Coast"], "prevention": 0.5, "costs": {"programme": {"Coast": 5e6}}},
    ],
}


@pytest.fixture(scope="module")
def projection():
    return hivjax.project(districts.estimates(), SCENARIOS)


@pytest.fixture(scope="module")
def by_scipy():
    paired = districts.estimates().paired
    return {name: districts.solved(paired[name].draws(), ADULTS[name], [CUTS[name], 0]) for name in paired}


def later(projection, *which, **options):
    return projection.draws(*which, **options).sel(year=slice(START + 1, None)).to_numpy()


def test_the_total_is_of_people_added_within_each_draw(projection, by_scipy):
    for region, (well, ill, infections, deaths, at_risk) in {**by_scipy, None: sum(by_scipy.values())}.items():
        incidence, averted = np.diff(infections) / np.diff(at_risk), (infections[1] - infections[0])[:, 1:]
        for row, arm in enumerate(["policy", "counterfactual"]):
            expected = {"prevalence": (ill / (well + ill))[..., 1:], "annual_incidence": incidence}
            for name, x in (expected | {"deaths": np.diff(deaths)}).items():
                np.testing.assert_allclose(later(projection, "both", name, arm, region=region), x[row], rtol=1e-3)
        impact = {
            "infections_averted": averted,
            "share_of_infections_averted": averted / np.diff(infections[1]).cumsum(axis=-1),
            "incidence_reduction": 1 - incidence[0] / incidence[1],
        }
        for name, x in impact.items():
            np.testing.assert_allclose(later(projection, "both", name, region=region), x, rtol=1e-3)


def test_a_price_is_drawn_once_and_each_regions_programme_is_paid_once(projection, by_scipy):
    uncertain = projection.data["uncertain"]["value"]
    price = uncertain.sel(parameter="costs.infections (100 to 400)").to_numpy()
    averted = np.diff(sum(by_scipy.values())[2, ..., -1], axis=0)[0]
    cost = YEARS * 7e6 - price * averted
    np.testing.assert_allclose(later(projection, "both", "added_cost")[:, -1], cost / 1e6, rtol=1e-3)
    np.testing.assert_allclose(
        later(projection, "both", "cost_per_infection_averted")[:, -1], cost / averted, rtol=1e-3
    )
    expected = np.mean(900 * averted - cost) / 1e6
    assert projection.net_benefit().loc["both", "net_benefit_mean"] == pytest.approx(expected, abs=0.02)
    own = districts.estimates().paired["Coast"].draws()["saturation"]
    np.testing.assert_array_equal(uncertain.sel(parameter="saturation (Coast)"), own)
    assert "saturation" in projection.value_of_information(region="Coast").index


def test_a_policy_for_one_region_changes_and_costs_nothing_elsewhere(projection):
    for name in ("infections_averted", "added_cost"):
        assert not projection.draws("one", name, region="Hills").any()
        np.testing.assert_allclose(later(projection, "one", name), later(projection, "both", name, region="Coast"))
    assert projection.about["scenarios"]["one"]["description"].startswith("only in Coast, from 2006, prevention = 0.5.")


def test_the_files_and_figures_have_the_total_and_each_region(projection, tmp_path):
    projection_result.write_projection(projection, tmp_path)
    whole = districts.estimates().summary["whole"]
    for file in ("projection.csv", "frontier.csv", "acceptability.csv", "information.csv"):
        assert pd.read_csv(tmp_path / file)["region"].unique().tolist() == [whole, "Hills", "Coast"]
    stored = hivjax.Projection(xr.load_datatree(tmp_path / "projection.nc"))
    pd.testing.assert_frame_equal(stored.table(), projection.table())
    deaths = stored.data["regions/policy"]["deaths"].sum("region")
    np.testing.assert_allclose(deaths, stored.data["policy"]["deaths"])
    drawn = hivjax.plot.projection(stored, "infections_averted", region="Hills").lines[0].get_ydata()
    np.testing.assert_allclose(drawn[1:], np.median(later(projection, "both", "infections_averted", region="Hills"), 0))
    points = hivjax.plot.plane(stored, region="Hills").collections[1].get_offsets()
    assert not np.any(points)
    with pytest.raises(hivjax.InputError, match="There is no region 'Hils'"):
        projection.draws("both", "deaths", region="Hils")


def read(keys, sized=True):
    futures = {name: x.study.model.futures for name, x in districts.estimates(sized).regions.items()}
    return read_regional_scenarios(keys, futures)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"adults": 1e6}, r"adults is given once.*adults = \{ each = 1000000.0 \}"),
        ({"costs": {"programme": [1, 2, 3]}}, "costs: programme is given once"),
        ({"prevention": {"Hills": 0.1}}, "prevention has no value for Coast"),
        ({"prevention": {"Hils": 0.1, "each": 0}}, "'Hils', which is not a region"),
        ({"prevention": {"Hills": 0.1, "Coast": 20}}, "For Coast: The scenario: prevention is 20"),
        ({"start_year": {"each": 2010}}, "start_year must be the same in every region"),
        ({"costs": {"discount_rate": {"each": 0.1}}}, "discount_rate must be the same in every region"),
        ({"regions": ["Lakes"]}, "regions has 'Lakes', which is not a region"),
        ({"regions": []}, "regions must be a list of names"),
        ({"regions": ["Coast"], "prevention": CUTS}, "prevention is given for Hills, but regions has only Coast"),
        ({"scenario": 3}, "begin each scenario with a line"),
    ],
)
def test_a_scenario_that_is_unclear_about_its_regions_is_refused(keys, message):
    with pytest.raises(hivjax.InputError, match=message):
        read(keys)


def test_regions_without_a_population_are_not_given_a_nominal_one():
    with pytest.raises(hivjax.InputError, match="holds only proportions, so its regions cannot be added up"):
        read(None, sized=False)
    found = {name: x for name, (x,) in read({"adults": ADULTS, "prevention": 0.2}, sized=False).items()}
    assert {name: x.settings["adults"] for name, x in found.items()} == ADULTS
    assert described_together(found).startswith("in each region, from 2020, prevention = 0.2. ")
    assert "900,000 adults in 2020 (in Coast)" in described_together(found)


def test_regions_with_different_dates_begin_at_the_latest():
    early = districts.estimates().regions["Hills"].study.model.futures
    late = copy.copy(early.policies)
    late.earliest, late.timing = 1995, hivjax.timing(2024, 20)
    for (scenario,) in read_regional_scenarios(None, {"early": early, "late": Futures(late)}).values():
        assert (scenario.start, scenario.years[0], scenario.years[-1]) == (2024, 1995, 2044)
        assert scenario.settings == {"prevention": 0.3}  # the model's example, for the fitted population


def test_the_example_file_is_read():
    futures = districts.estimates().regions["Hills"].study.model.futures
    names = tomllib.loads((districts.EXAMPLE / "study.toml").read_text())["region"]
    found = read_regional_scenarios(districts.EXAMPLE / "policies.toml", dict.fromkeys(names, futures))
    assert [x.settings["prevention"] for _, x in found.values()] == [0, 0.3, 0.25, 0, 0]


def test_an_unconverged_region_is_refused_and_so_is_a_function_of_several():
    doubtful = districts.estimates(converged=False)
    with pytest.raises(hivjax.InputError, match="did not converge"):
        hivjax.project(doubtful)
    with pytest.raises(hivjax.InputError, match="did not converge"):
        hivjax.optimise(doubtful, {})
    with pytest.raises(hivjax.InputError, match="needs the fit of one region"):
        hivjax.outcome_function(districts.estimates())


@pytest.mark.slow
def test_the_parts_of_a_total_are_of_the_regions_people():
    priors, betas, cuts = {"beta": Uniform(0.2, 0.5)}, {"A": 0.25, "B": 0.45}, {"A": 0.5, "B": 0.1}
    study = hivjax.load_study(model=by_strata.Small, prevalence=by_strata.SURVEYS, priors=priors, title="Small")
    regions = {name: districts.made_up(study, {"beta": np.full(2, x)}) for name, x in betas.items()}
    keys = {"protect": cuts, "start_year": 2010, "horizon": 3, "adults": {"A": 1e5, "B": 4e5}}
    found, total = hivjax.project(added(regions, 0, {}), keys, by="sex"), 0
    for name, beta in betas.items():
        now = by_strata.solution(beta, 2010, protect=cuts[name])(np.array([2010, 2013]))
        people = np.array([now["infected"], now["infected"] + now["susceptible"]])  # by kind, sex, age and date
        total += keys["adults"][name] * people[..., 1] / people[1, ..., 0].sum()
    infected, people = total[..., :2].sum(axis=-1)
    prevalence = found.draws("policy", "prevalence", split=True).sel(draw=1, year=2013)
    np.testing.assert_allclose(prevalence, infected / people, rtol=1e-4)
    women, men = total[0].sum(axis=-1)
    assert found.draws("policy", "women_to_men").sel(draw=1, year=2013).item() == pytest.approx(women / men, rel=1e-4)
    infections = found.draws("policy", "infections_averted", split=True).sum("sex")
    np.testing.assert_allclose(infections, found.draws("policy", "infections_averted"), atol=1e-6)
    assert found.table(split=True).columns[:5].tolist() == ["region", "scenario", "arm", "quantity", "sex"]
    assert "By sex" in found.page().html()


@pytest.mark.slow
def test_a_share_without_a_denominator_is_left_out_of_the_total(stored):
    with pytest.warns(imisjax.ConvergenceWarning):
        regions = {"North": stored, "South": districts.with_summary(stored, converged=False)}
        keys = {"adults": {"North": 1e6, "South": 3e6}, "horizon": 3}
        found = hivjax.project(added(regions, 0, {}), keys, draws=4, allow_unconverged=True)
    assert "prevalence" in found.regions["North"].quantities
    assert not {"prevalence", "incidence_reduction", "r0"} & {
        *found.quantities,
        *found.table().query("region == @found.about['whole']")["quantity"],
    }
    assert any(note.startswith("the total leaves out prevalence") for note in found.about["notes"])
    own = [x.draws("policy", "deaths_averted") for x in found.regions.values()]
    np.testing.assert_allclose(found.draws("policy", "deaths_averted"), sum(own), atol=1e-6)
    marks = found.table().groupby("region", sort=False)["caution"].first()
    assert [bool(x) for x in marks] == [True, False, True]
    assert "Do not use these results" in found.page().html()


@pytest.mark.slow
def test_a_stored_nation_is_projected_as_its_own_estimates_have_it(command, tmp_path):
    """The estimates come by another way, from each model's counts by sex and age."""
    (tmp_path / "more.toml").write_text("start_year = 2005.5\nhorizon = 3\nart_coverage = { Urban = 0.9, each = 0.7 }")
    folder = STORED / "format-2-nation"
    command("project", folder, "--scenario", tmp_path / "more.toml", "--out", tmp_path / "out")
    found = pd.read_csv(tmp_path / "out" / "projection.csv").query("arm == 'counterfactual' and year == 2007.5")
    table = hivjax.load_result(folder).table.query("source == 'hivjax' and sex == 'both' and year == 2007")
    table = table[
        (table["age_min"] == 15) & (table["age_max"].isna() == table["measure"].isin(["art_coverage", "plhiv"]))
    ]
    for ours, theirs in {
        "prevalence": "prevalence",
        "coverage": "art_coverage",
        "annual_incidence": "incidence",
    }.items():
        expected = table[(table["measure"] == theirs) & (table["age_max"].fillna(49) == 49)]
        assert expected["region"].tolist() == ["National", "Urban", "Rural"]
        columns = ["mean", "lower", "upper"]
        np.testing.assert_allclose(found[found["quantity"] == ours][columns], expected[columns], rtol=1e-6)
