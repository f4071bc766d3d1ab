"""A search's likelihoods may be in float32, but only where that is close, and never those of the result."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import problems
import pytest

import imisjax
from imisjax import leads, pace, rough
from imisjax.evaluate import Evaluator
from imisjax.search import Lead
from imisjax.target import Target

RATES, STEPS, SEEN = np.linspace(0.01, 0.1, 1000), 20, 0.4
LEFT = (1 - RATES) ** STEPS


def evaluator(seen_as=lambda left, rate: left, se=0.1):
    def model():
        rate = numpyro.sample("rate", dist.Uniform())
        left = jax.lax.scan(lambda left, _: (left * (1 - rate), None), jnp.ones(()), length=STEPS)[0]
        numpyro.factor("seen", -(((seen_as(left, rate) - SEEN) / se) ** 2) / 2)

    return Evaluator(Target(model))


def errors(evaluate, se=0.1):
    return np.abs(evaluate.rough_log_likelihood({"rate": RATES}) + ((LEFT - SEEN) / se) ** 2 / 2)


def test_a_simulation_is_rounded_except_in_the_draws_that_a_resumed_run_checks():
    found = errors(evaluator())
    assert found[: rough.EXACT].max() < 1e-12
    assert np.median(found[200:]) > 1e-8 and found.max() < 1e-4


@pytest.mark.parametrize(
    "seen_as",
    [
        pytest.param(lambda left, rate: jax.lax.optimization_barrier(left + 1e6) - 1e6, id="loses its digits"),
        pytest.param(lambda left, rate: jnp.linalg.cholesky(jnp.eye(2) * left**2)[0, 0], id="calls LAPACK"),
    ],
)
def test_a_model_that_float32_does_not_suit_stays_in_float64(seen_as):
    assert errors(evaluator(seen_as)).max() < 1e-8


def test_draws_that_overflow_are_evaluated_again():
    def seen_as(left, rate):
        return jnp.log(jax.lax.optimization_barrier(jnp.exp(left + 100 * (rate > 0.08)))) - 100 * (rate > 0.08)

    found = errors(evaluator(seen_as))
    assert found[RATES > 0.081].max() < 1e-10 and 1e-8 < found.max() < 1e-3


def test_a_heavy_draw_that_rounding_made_is_no_evidence_of_missed_mass():
    evaluate, position = evaluator(), np.array([-1.7])
    true = float(evaluate.log_posterior(position[None])[0])
    (lead,) = leads.confirmed([Lead(position, true + 30, 25.0, "a heavy draw")], evaluate)
    assert (lead.log_target, lead.log_mass) == pytest.approx((true, -5.0))


def test_an_error_in_the_searches_does_not_reach_the_result(monkeypatch):
    calls = []

    def tilted(self, values):
        calls.append(1)
        return self._exact(values) + 0.3 * values["a"]

    monkeypatch.setattr(rough.RoughLikelihood, "__call__", tilted)
    monkeypatch.setattr(pace, "needs_flow", lambda search, dimension: True)
    known = problems.curved_ridge()
    data = imisjax.sample(known.model)
    assert calls
    problems.assert_right(data, known)
