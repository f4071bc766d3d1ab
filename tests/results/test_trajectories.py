"""A fit's trajectories, against SciPy's solve of the same equations and against closed forms."""

import json

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from by_strata import AGES, RISK, SEXES, SURVEYS, fitted, scale, solution
from matplotlib.figure import Figure

import hivjax
from hivjax import InputError
from hivjax.studies.trajectories import trajectories
from imisjax import ConvergenceWarning

pytestmark = pytest.mark.xdist_group("by-strata")

YEARS = np.arange(2000, 2009)


def close(found, exact):
    np.testing.assert_allclose(found, exact, rtol=1e-4)


def test_every_series_is_labelled_scaled_and_dated_as_the_likelihood_has_it():
    found = fitted().trajectories(3)
    assert found["untreated"].dims == ("draw", "sex", "age", "stage", "year") and found.attrs["caution"] == ""
    assert [found[dim].values.tolist() for dim in ("sex", "age", "year")] == [SEXES, AGES, list(YEARS)]
    assert found["young_with_hiv"].dims == ("draw", "sex", "year")
    assert found["women_to_men"].dims == ("draw", "age", "year")
    assert [found[x].attrs["when"] for x in ("on_art", "art_starts")] == ["at mid-year", "over the calendar year"]
    for draw, beta in enumerate(fitted().draws(3)["beta"]):
        own, at, times = found.isel(draw=draw), solution(beta), scale(beta)
        now, begin, end = at(YEARS + 0.5), at(np.maximum(YEARS, 2000.25)), at(YEARS + 1)
        whole = np.where(YEARS > 2000, 1, np.nan)  # the model has only three quarters of 2000
        yearly = {name: whole * (end[name] - begin[name]) for name in end}
        close(own["susceptible"], times * now["susceptible"])
        close(own["untreated"].sel(stage="late"), times * now["late"])
        close(own["young_with_hiv"], times * now["infected"][:, 0])
        close(own["infections"], times * yearly["infections"])
        close(own["art_starts"].sum("stage", skipna=False), times * yearly["art_starts"])
        close(own["years_on_art"], times * yearly["art_years"])
        close(own["late_share"], now["late"] / (now["early"] + now["late"]))
        close(own["women_to_men"], now["infected"][0] / now["infected"][1])
        close(own["death_rate"], yearly["deaths"] / now["infected"])
        close(own["art_coverage"], now["on_art"] / now["infected"])
        everyone = (now["susceptible"] + now["infected"]).sum(axis=(0, 1))
        close(own["incidence"], beta * RISK[..., None] * (now["early"] + now["late"]).sum(axis=(0, 1)) / everyone)


def test_a_ratio_of_some_strata_is_that_of_their_sums_and_the_means_are_the_estimates():
    result = fitted()
    found = result.trajectories(years=[2008, 2003], by="sex", where={"age": "15-49"})
    assert "women_to_men" not in found and "young_with_hiv" not in found and found["prevalence"].shape[1:] == (2, 2)
    now = {name: x[:, :2].sum(axis=1) for name, x in solution(result.draws(1)["beta"][0])([2008.5, 2003.5]).items()}
    close(found["prevalence"][0], now["infected"] / (now["infected"] + now["susceptible"]))
    close(found["late_share"][0], now["late"] / (now["early"] + now["late"]))
    estimates = result.estimates.query("sex == 'male' and age_min == 15 and age_max == 49 and year == 2008")
    for name, measure in {"incidence": "incidence", "deaths": "hiv_deaths", "infected": "plhiv"}.items():
        close(found[name].sel(sex="male", year=2008).mean(), estimates.set_index("measure")["mean"][measure])


@pytest.mark.parametrize(
    ("asked", "message"),
    [
        ({"by": "risk"}, "no dimension 'risk'. Choose from: sex, age, stage"),
        ({"names": "prevalence", "by": "stage"}, "prevalence is not by stage. It is by sex, age"),
        ({"names": "untreatd"}, "Did you mean 'untreated'"),
        ({"where": {"age": "15-30"}}, "'15-30' is not a label of age"),
        ({"where": {"age": []}}, "No label of age"),
        ({"years": [1999, 2005]}, "It starts in 2000.25"),
        ({"years": [2005.5]}, "whole years"),
        ({"draws": 0}, "at least 1"),
    ],
)
def test_what_cannot_be_given_is_refused(asked, message):
    with pytest.raises(InputError, match=message):
        fitted().trajectories(**asked)


def test_a_request_of_many_gigabytes_is_refused_before_any_work():
    with pytest.raises(InputError, match=r"would take \d+\.\d GB.*at most [\d,]+ draws"):
        trajectories(fitted().study, {"beta": np.full(1_000_000, 0.3)}, None, None, None, {})


def test_the_figure_has_the_mean_of_each_label_and_just_its_own_data():
    result, ax = fitted(), Figure().add_subplot()
    hivjax.plot.trajectory(result, "prevalence", "sex", ax, draws=3, age="15-49")
    curves = {line.get_label(): line for line in ax.lines}
    each = [solution(beta)(YEARS + 0.5) for beta in result.draws(3)["beta"]]
    exact = np.mean([x["infected"][0, :2].sum(0) / (x["infected"] + x["susceptible"])[0, :2].sum(0) for x in each], 0)
    close(curves["female"].get_xydata().T, [YEARS + 0.5, exact])
    assert [x.lines[0].get_xydata().tolist() for x in ax.containers] == [
        [[2004.5, 0.13], [2008.5, 0.2]],
        [[2008.5, 0.15]],
    ]
    assert ax.get_title() == "Prevalence: age 15-49"
    hivjax.plot.trajectory(result, "prevalence", ax=(ax := Figure().add_subplot()), draws=3, sex="female")
    assert not ax.containers and ax.get_title() == "Prevalence: female, all the model's ages"


class Arrays(hivjax.CompartmentalModel):
    """Those with HIV die at a rate for each of two stages. The second stage is too fast for the fewest steps."""

    first_date = 2000
    groups = [("male", 15, 49), ("female", 15, 49)]
    parameters = {"rate": hivjax.Parameter("death rate", 0.1)}
    may_be_negative = ["clock"]

    def initial_state(self, p):
        return {"well": jnp.array([0.5, 0.4]), "infected": jnp.array([[0.01, 0.02], [0.03, 0.04]]), "clock": -1.0}

    def vector_field(self, year, people, p):
        return {"well": jnp.zeros(2), "infected": -p["rate"] * jnp.array([1, 100]) * people["infected"], "clock": 1.0}

    def counts(self, year, people, p):
        deaths = -self.vector_field(year, people, p)["infected"].sum(axis=1)
        found = {"susceptible": people["well"], "infected": people["infected"].sum(axis=1)}
        return found | {"infections": jnp.zeros(2), "deaths": deaths}


def test_arrays_without_labels_have_positions_and_get_the_steps_that_they_need():
    given = {
        "prevalence": SURVEYS,
        "priors": {"rate": dist.Uniform(0, 1)},
        "population": {"adults": 1000, "year": 2000},
    }
    found = trajectories(hivjax.load_study(model=Arrays, **given), {"rate": np.array([0.1])}, [2000], None, None, {})
    left = np.array([[0.01, 0.02], [0.03, 0.04]]) * np.exp([-0.05, -5])
    found, times = found.isel(draw=0, year=0), 1000 / (0.9 + left.sum())
    assert found["infected_compartment"].dims == ("infected_axis_0", "infected_axis_1")
    np.testing.assert_allclose(found["infected_compartment"], times * left, rtol=1e-3)
    np.testing.assert_allclose(found["deaths"].sel(sex="female"), times * left[1] @ [0.1, 10], rtol=1e-3)
    assert found["clock"] == pytest.approx(-0.5) and "rate per year at mid-year" in found["deaths"].attrs["note"]


def test_a_bundled_model_gives_its_estimates_and_says_if_the_fit_did_not_converge(stored):
    stored.data.attrs["summary"] = json.dumps(stored.summary | {"converged": False})
    with pytest.warns(ConvergenceWarning, match="did not converge"):
        found = stored.trajectories(years=[2005], names="prevalence")
    women = found["prevalence"].sel(sex="female", ages="15-49", year=2005)
    curves = stored.data["trends"]["prevalence"].sel(sex="female", date=2005.5)[0]
    np.testing.assert_allclose(women[: len(curves)], curves, rtol=1e-3)
    assert set(women.to_dataframe()["caution"]) == {found.attrs["caution"]} and "do not use" in found.attrs["caution"]
    with pytest.raises(InputError, match="gives its sums as labels"):
        stored.trajectories(by="sex")
