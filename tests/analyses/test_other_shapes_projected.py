"""Projections of declared models that lack the uninfected, deaths from HIV, or adults. Each is a closed form."""

import functools

import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from matplotlib.figure import Figure
from scipy.special import expit, logit

import hivjax
from hivjax import InputError
from hivjax import declare as d
from hivjax.analyses.projection_result import write_projection
from hivjax.analyses.projector import Projector
from hivjax.policy.scenario_files import read_scenarios

pytestmark = pytest.mark.xdist_group("other-shapes-projected")

POLICY = {"cut": 0.4, "start_year": 2010, "horizon": 5}
BUDGET = {"name": "Prevention", "current": 0, "curve": "new", "acts_on": ["cut"], "saturation": 0.5, "cost_scale": 1}


class Register(hivjax.DeclaredModel):
    """So many are infected each year, and half of the undiagnosed are diagnosed. Nobody dies."""

    first_date, ages = 2000, "15+"
    compartments = {"unaware": d.Infected(), "aware": d.Diagnosed(), "in_care": d.Diagnosed()}
    parameters = {"rate": hivjax.Parameter("infections a year", 100)}
    interventions = {"cut": hivjax.Parameter("share of infections that is prevented", 0.5, highest=1)}
    outputs = {"diagnoses_per_recall": d.Ratio("diagnoses", "recalls")}
    are_infections = True

    def initial_state(self, p):
        return {"unaware": 2 * p["rate"]}

    def flows(self, year, people, p):
        return {
            "arrivals": d.Entry("unaware", p["rate"] * (1 - p["cut"]), are_infections=self.are_infections),
            "diagnoses": d.Transition("unaware", "aware", 0.5),
            "recalls": d.Transition("aware", "in_care", p["cut"]),
        }


class Arrivals(Register):
    are_infections = False


def logistic(of_ages, people):
    class Logistic(hivjax.DeclaredModel):
        first_date, ages = 2000, of_ages
        compartments = {"susceptible": d.Uninfected(), "infected": d.Infected()}
        parameters = {"rate": hivjax.Parameter("growth per year", 0.3)}
        interventions = Register.interventions

        def initial_state(self, p):
            return {"susceptible": 0.99 * people, "infected": 0.01 * people}

        def flows(self, year, people, p):
            force = p["rate"] * (1 - p["cut"]) * people.infected / people.everyone
            return {"infections": d.Infection("susceptible", "infected", force)}

    return Logistic


@functools.cache
def fitted(model):
    rows = pd.DataFrame({"source": "diagnoses", "year": [2004, 2008], "count": [95, 108]})
    rows, terms = rows.assign(sex="both", age_min=15, age_max=None), [{"source": "diagnoses", "family": "poisson"}]
    study = hivjax.load_study(model=model, prevalence=rows, priors={"rate": dist.Uniform(50, 150)}, terms=terms)
    return hivjax.fit(study, sampler="imis", ess=300)


@pytest.mark.parametrize("model", [Register, pytest.param(Arrivals, marks=pytest.mark.slow)])
def test_a_model_without_the_uninfected_or_deaths_gives_just_what_it_counts(model, tmp_path):
    result = fitted(model)
    found, rate = hivjax.project(result, POLICY, draws=3), result.draws(3)["rate"]
    np.testing.assert_allclose(found.draws("policy", "plhiv")[:, -1], rate * (2 + 10 + 0.6 * 5))
    diagnoses = 0.6 + 0.8 * (np.exp(-2) - np.exp(-2.5))
    np.testing.assert_allclose(found.draws("policy", "diagnoses_past_year")[:, -1], rate * diagnoses, rtol=1e-6)
    assert found.draws("policy", "diagnoses_per_recall")["year"][0] == 2011  # nobody is recalled before the policy
    given = set(found.table()["quantity"])
    assert not given & {"prevalence", "incidence", "incidence_reduction", "deaths", "deaths_averted"}
    assert ("infections_averted" in given) == model.are_infections and set(found.quantities) == given
    if model.are_infections:
        np.testing.assert_allclose(found.draws("policy", "infections_averted")[:, -1], 0.4 * 5 * rate)
    write_projection(found, tmp_path)
    assert "15-49" not in (tmp_path / "projection.html").read_text("utf-8")
    assert hivjax.plot.projection(found, ax=Figure().add_subplot()).get_title() == "People with HIV"


@pytest.mark.parametrize("model", [Register, pytest.param(Arrivals, marks=pytest.mark.slow)])
def test_its_outcomes_can_be_varied_but_not_priced(model):
    result = fitted(model)
    outcomes = hivjax.outcome_function(result, POLICY)({"rate": 100.0}, cut=0.2)
    assert outcomes["plhiv"][-1] == pytest.approx(100 * (12 + 0.8 * 5)) and "prevalence" not in outcomes
    found = hivjax.sensitivity(result, scenario=POLICY).alternatives[0].estimates
    assert found["plhiv_2015"][0] == pytest.approx(15 * result.draws()["rate"].mean())
    with pytest.raises(InputError, match="does not count both new infections and deaths"):
        hivjax.project(result, POLICY | {"costs": {"diagnoses": 10}})
    with pytest.raises(InputError, match="does not count both new infections and deaths"):
        hivjax.optimise(result, {"start": 2010, "years": 3, "budget": 1, "programme": [BUDGET]})


@pytest.mark.parametrize(
    ("ages", "people", "counted"), [((0, 14), 5000, 5000), ((13, None), 1, 100_000), ((50, None), 5000, 100_000)]
)
def test_a_model_without_ages_15_to_49_is_projected_for_all_its_people(ages, people, counted):
    row = {"source": "survey", "year": [2005], "sex": "both", "age_min": ages[0], "age_max": ages[1]}
    study = hivjax.load_study(
        model=logistic(hivjax.Stratum("both", *ages, 0).ages, people),
        prevalence=pd.DataFrame(row).assign(prevalence=0.05, se=0.01),
        priors={"rate": dist.Uniform(0.1, 0.5)},
    )
    futures = study.model.futures
    (arms,) = Projector(study.model)({"rate": np.array([0.3])}, read_scenarios(POLICY, futures))
    without, with_policy = (expit(logit(0.01) + 0.3 * years) for years in (15, 13))
    assert arms["policy"]["prevalence"][0, -1] == pytest.approx(with_policy)
    assert arms["impact"]["infections_averted"][0, -1] == pytest.approx(counted * (without - with_policy))
    assert "15-49" not in str(futures.quantities) and "deaths_averted" not in arms["impact"]
