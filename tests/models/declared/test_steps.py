"""The solver's steps are chosen from their measured error, and a stiff model is solved by diffrax."""

import diffrax
import jax
import numpy as np
import pandas as pd
import pytest
from declaring import at, measured, model_of

import hivjax
from hivjax import DeclaredModel, Parameter
from hivjax.declare import Diagnosed, Entry, Infected, Transition
from hivjax.models import calls

YEARS = np.arange(2001, 2006)
PRIORS = {"incidence": {"distribution": "gamma", "shape": 4, "rate": 0.004}}


def two_steps(speed, chosen=None):
    class TwoSteps(DeclaredModel):
        """People pass through a compartment at a rate of `speed`, and are then diagnosed at a rate of 0.5."""

        first_date, solver = 2000, chosen
        compartments = {"window": Infected(), "unaware": Infected(), "known": Diagnosed()}
        parameters = {"incidence": Parameter("a year", 1000)}

        def initial_state(self, p):
            return {"window": p["incidence"]}

        def flows(self, year, people, p):
            return {
                "infections": Entry("window", p["incidence"], into={}, are_infections=True),
                "seroconversions": Transition("window", "unaware", speed),
                "diagnoses": Transition("unaware", "known", 0.5),
            }

    return TwoSteps


def unaware(speed, years):
    """For each infection a year."""
    return 2 * -np.expm1(-0.5 * years) + (speed - 1) * (np.exp(-0.5 * years) - np.exp(-speed * years)) / (speed - 0.5)


def study_of(kind, counts):
    rows = pd.DataFrame({"source": "unaware", "year": YEARS, "sex": "both", "age_min": 15, "age_max": 49})
    terms = [{"source": "unaware", "family": "poisson"}]
    return hivjax.load_study(model=kind, prevalence=rows.assign(count=counts), priors=PRIORS, terms=terms)


def assert_is_the_gamma_posterior(result, speed, counts):
    shape, rate = 4 + counts.sum(), 0.004 + unaware(speed, YEARS - 1999.5).sum()
    assert result.converged
    assert result.draws()["incidence"].mean() == pytest.approx(shape / rate, abs=0.15 * shape**0.5 / rate)


def test_a_rate_too_fast_for_the_first_steps_gets_more_before_the_fit(tmp_path):
    counts = np.round(1000 * unaware(30, YEARS - 1999.5))
    hivjax.fit(study_of(two_steps(30), counts), tmp_path, sampler="imis", ess=2000)
    result = hivjax.load_result(tmp_path)
    assert_is_the_gamma_posterior(result, 30, counts)
    # Runge-Kutta's method is stable up to a rate of 2.79 a step.
    assert result.study.model.given.refinement == 4 and "16 steps a year" in " ".join(result.summary["data_notes"])


def test_an_error_that_only_the_posterior_shows_gets_more_steps_and_another_fit(tmp_path):
    """With counts of millions, an error of a thousandth is several standard deviations."""
    counts, said = np.round(1e7 * unaware(10, YEARS - 1999.5)), []
    study = study_of(two_steps(10), counts)
    study = hivjax.load_study(
        model=two_steps(10),
        prevalence=study.rows,
        priors={"incidence": {"distribution": "gamma", "shape": 4, "rate": 4e-7}},
        terms=[{"source": "unaware", "family": "poisson"}],
    )
    result = hivjax.fit(study, tmp_path, sampler="imis", ess=2000, progress=lambda news: said.append(news.doing))
    shape, rate = 4 + counts.sum(), 4e-7 + unaware(10, YEARS - 1999.5).sum()
    assert result.converged and any("starting again with shorter steps" in x for x in said)
    assert result.draws()["incidence"].mean() == pytest.approx(shape / rate, abs=0.15 * shape**0.5 / rate)


def test_a_simulation_takes_the_steps_that_its_values_need():
    found = study_of(two_steps(100), 1000).simulate({"incidence": 1000})["expected"]
    np.testing.assert_allclose(found, 1000 * unaware(100, YEARS - 1999.5), rtol=1e-4)


def test_a_stiff_model_is_refused_by_the_fixed_steps_with_the_cure():
    with pytest.raises(hivjax.InputError, match=r"cannot be solved for 100% of the prior.*diffrax\.Kvaerno5\(\)"):
        hivjax.fit(study := study_of(two_steps(1e6), 1000), sampler="imis")
    with pytest.raises(hivjax.InputError, match=r"no accurate solution.*Kvaerno5"):
        study.simulate({"incidence": 1000})


@pytest.mark.parametrize(("speed", "solver"), [(1e6, diffrax.Kvaerno5()), (3, diffrax.Tsit5())])
def test_a_model_may_name_an_adaptive_solver(speed, solver):
    found = measured(model_of(two_steps(speed, solver)), [at(year + 0.5, "unaware") for year in YEARS])
    np.testing.assert_allclose(found, 1000 * unaware(speed, YEARS - 1999.5), rtol=1e-5)


def test_a_solver_without_an_error_estimate_takes_the_fixed_steps():
    (found,) = measured(model_of(two_steps(2, diffrax.Euler())), [at(2001.0, "window")])
    assert found == pytest.approx(500 + 500 * (1 - 2 / 4) ** 4)


@pytest.mark.slow
def test_a_stiff_model_is_fitted_and_checked_with_an_implicit_solver():
    counts = np.round(1000 * unaware(1e6, YEARS - 1999.5))
    study = study_of(two_steps(1e6, diffrax.Kvaerno5()), counts)
    slope = jax.grad(lambda x: calls.simulate(study.model, {"incidence": x}, study.strata).values[-1])(1000.0)
    assert slope == pytest.approx(unaware(1e6, 5.5), rel=1e-4)
    assert_is_the_gamma_posterior(hivjax.fit(study, ess=2000), 1e6, counts)
