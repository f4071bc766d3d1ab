"""What every model, in every variant, must do. A new model is tested here as soon as it is in `MODELS`."""

import functools
from pathlib import Path

import jax
import numpy as np
import pytest

import hivjax
from hivjax import measures
from hivjax.analyses.projection import Projector
from hivjax.models import MODELS, calls
from hivjax.surveillance import Stratum
from imisjax.runtime.parallel import Batched

EXAMPLES = Path(__file__).parents[2] / "examples"
CASES = [(kind.about.default_study, variant) for kind in MODELS.values() for variant in kind.about.variants]
CASES += [(path.parent.name, "standard") for path in sorted(EXAMPLES.glob("*/study.toml"))]
DATE = 2006.5


def cases(*quick):
    """Each compiles programs of its own, so few can be among the quick tests."""
    return pytest.mark.parametrize(
        "case", [pytest.param(x, marks=[pytest.mark.slow] * (x not in quick), id="-".join(x)) for x in CASES]
    )


@functools.cache
def model_of(case):
    path = EXAMPLES / case[0] / "study.toml"
    return hivjax.load_study(
        path if path.exists() else case[0], variant=case[1], region="Hills" if case[0] == "regions" else None
    ).model


def draws_of(model, count):
    """Near the defaults."""
    rng, found = np.random.default_rng(0), {}
    for name, parameter in model.parameters.items():
        step = 0.01 * min(abs(parameter.default) or 1, 1)
        found[name] = parameter.default + step * rng.random((count, *calls.shapes(model)[name].sizes))
    return found


def every_measure(model):
    names = [name for name in (*measures.MEASURES, *model.about.counts) if not model.about.lacks(name)]
    return [
        Stratum("female" if name == "antenatal" and "female" in model.about.sexes else "both", 15, 49, DATE, name)
        for name in names
    ]


@cases(*CASES)
def test_it_gives_the_usual_measures_and_declares_what_it_has(case):
    model = model_of(case)
    assert not model.about.lacks("prevalence") and not model.about.lacks("incidence") and "both" in model.about.sexes
    assert set(model.about.highlights) <= model.parameters.keys()
    assert all(x.lowest <= x.default <= x.highest for x in model.parameters.values())
    assert {"prevalence", "incidence_past_year"} <= model.futures.quantities.keys()
    assert calls.refined(model).given == model.given._replace(refinement=4)


@cases(("south-africa", "published"), ("south-africa-by-age", "results"), ("counts", "standard"))
def test_a_block_equals_single_draws_and_groups_add_up(case):
    model = calls.prepared(model_of(case), adults=(DATE, 1e6))
    counts = [name for name in model.about.counts if name not in measures.STAND_INS and measures.is_count(name)]
    by_sex = [Stratum(sex, 15, 49, DATE, name) for sex in model.about.sexes for name in counts]
    strata, draws = [Stratum("both", 15, None, DATE, "population"), *every_measure(model), *by_sex], draws_of(model, 3)
    block = Batched(lambda values: calls.simulate(model, values, strata).values, (3, 1), tunable=True)(draws)
    single = jax.jit(lambda values: calls.simulate(model, values, strata).values)(
        {name: x[1] for name, x in draws.items()}
    )
    assert np.isfinite(block).all() and (block >= 0).all() and (block[0] != block[1]).any()
    np.testing.assert_allclose(block[1], single, rtol=1e-9)
    np.testing.assert_allclose(block[:, 0], 1e6)
    *sexes, both = np.split(block[:, -len(by_sex) :], len(model.about.sexes), axis=1)
    np.testing.assert_allclose(sum(sexes) if sexes else both, both, rtol=1e-9)
    infected, susceptible = (both[:, counts.index(name)] for name in ("infected", "susceptible"))
    np.testing.assert_allclose(block[:, 1], infected / (infected + susceptible), rtol=1e-9)


@cases(("counts", "standard"))
def test_its_gradient_matches_differences(case):
    model = model_of(case)
    strata, points = every_measure(model), draws_of(model, 2)
    direction = {name: x[1] - model.parameters[name].default for name, x in points.items()}
    line = {name: np.array([x[0] + step * direction[name] for step in (0, 1e-4, -1e-4)]) for name, x in points.items()}
    function = jax.value_and_grad(
        lambda values: jax.numpy.log1p(100 * calls.simulate(model, values, strata).values).sum()
    )
    found, gradient = Batched(function, (3, 1))(line)
    slope = sum((gradient[name][0] * direction[name]).sum() for name in direction)
    assert slope == pytest.approx((found[1] - found[2]) / 2e-4, rel=1e-4)


@cases(("south-africa", "published"), ("counts", "standard"))
def test_a_policy_that_changes_nothing_equals_its_counterfactual(case):
    """And before it begins, both are the epidemic that is fitted, with one meaning for the past year's incidence."""
    model = calls.prepared(model_of(case), art=None)
    futures, draws = model.futures, draws_of(model, 2)
    nothing = {"coverage": 0.0} if "eligibility" in futures.options else {}
    scenario = futures.scenario("nothing", {"start_year": 2012, "horizon": 3, **nothing})
    (arms,) = Projector(model)(draws, [scenario])
    for name, series in arms["policy"].items():
        np.testing.assert_allclose(series, arms["counterfactual"][name], rtol=1e-9, err_msg=name)
    np.testing.assert_allclose(arms["impact"]["infections_averted"], 0, atol=1e-5)

    dates = np.linspace(2007, 2008, 11)
    strata = [Stratum("both", 15, 49, date, name) for name in ("prevalence", "incidence") for date in dates]
    prevalence, incidence = np.split(
        Batched(lambda x: calls.simulate(model, x, strata).values, (2, 1))(draws), 2, axis=1
    )
    found = {name: x[:, scenario.years.index(2008)] for name, x in arms["policy"].items()}
    np.testing.assert_allclose(found["prevalence"], prevalence[:, -1], rtol=0.005)
    is_yearly = case[0] == "arcadia"  # EPP dates a year's incidence at the year's close
    past_year = incidence[:, -1] if is_yearly else np.trapezoid(incidence, dates)
    np.testing.assert_allclose(found["incidence_past_year"], past_year, rtol=0.005)
