"""What can be shown about an accelerator without one."""

import re

import jax
import numpy as np
import pytest
from apart import apart, fit_beside_accelerators

import hivjax
from hivjax.calibration.fitting import coordinates_of
from hivjax.models import MODELS
from imisjax.importance import flow, mixture, proposal
from imisjax.mcmc import nuts
from imisjax.model.target import Target
from imisjax.xla import compiler


def assert_runs_on_cuda_alone(function, *arguments):
    """`export` itself refuses a host callback, and any call whose target is not known to be portable."""
    text = jax.export.export(jax.jit(function), platforms=["cuda"])(*arguments).mlir_module()
    assert not [name for name in re.findall(r"custom_call @(\w+)", text) if re.search("lapack|callback|cpu", name)]


def a_flow(dimension):
    return flow.initial(np.random.default_rng(0), np.zeros(dimension), np.eye(dimension))


def test_a_host_callback_would_be_found():
    with pytest.raises((NotImplementedError, ValueError), match=r"callback|backend cpu"):
        assert_runs_on_cuda_alone(lambda x: jax.pure_callback(np.sin, jax.typeof(x), x), np.zeros(3))


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[pytest.mark.slow] * (name != "medlock-galvani")) for name in MODELS]
)
def test_the_likelihood_its_gradient_and_the_nuts_step_lower_for_cuda(name):
    study = hivjax.load_study(MODELS[name].about.default_study)
    target = Target(study.numpyro_model, coordinates_of(study))
    points = np.zeros((8, target.dimension))
    assert_runs_on_cuda_alone(jax.vmap(lambda x: target.likelihood(target.prior_terms(x).values)), points)
    geometry, walkers = nuts.Geometry.through(a_flow(target.dimension)), nuts.Walkers(points, np.zeros(8), points)
    step = nuts.transitions(target)  # which holds the gradient
    assert_runs_on_cuda_alone(step, walkers, np.zeros((8, 2), "uint32"), np.ones(8), 3, geometry, 0.1)


def test_the_proposal_and_its_training_lower_for_cuda():
    points, learned = np.zeros((flow.MINIBATCH, 5)), a_flow(5)
    assert_runs_on_cuda_alone(flow.from_base, points, learned)
    assert_runs_on_cuda_alone(proposal.flow_log_density, points, learned)
    weigher = mixture.weigher(mixture.of(1.0, points[:2], [np.eye(5)] * 2))
    assert_runs_on_cuda_alone(proposal.mixture_log_density, points, weigher)
    single, rows = points.astype("float32"), np.zeros((10, flow.MINIBATCH), "int32")
    assert_runs_on_cuda_alone(flow.train, learned.layers, single, single[:, 0], rows, 10, 3.0)


def test_whatever_reaches_a_weight_is_multiplied_in_full_precision():
    with compiler.tracing():
        text = jax.jit(proposal.flow_log_density).lower(np.zeros((8, 5)), a_flow(5)).as_text()
    products = re.findall(r"dot_general.*", text)
    assert len(products) > 3 and all("HIGHEST" in product for product in products)


@pytest.mark.parametrize(
    ("latency", "cost", "device", "chains"),
    [
        pytest.param(0.03, 1e-7, r"CPU \(\d+ cores?\)", 96, id="slower"),
        pytest.param(0.03, 1e-4, r"CPU .*, and 2 × cpu for calls of about [\d,]+ draws or more", 96, id="large calls"),
        pytest.param(1e-4, 1e-3, "2 × cpu", 2048, id="all calls", marks=pytest.mark.slow),
    ],
)
def test_each_kind_of_work_goes_where_it_is_measured_to_be_quickest(latency, cost, device, chains):
    summary, error = apart(fit_beside_accelerators, latency, cost)
    assert re.fullmatch(device, summary["device"]) and summary["nuts"]["chains"] == chains
    assert summary["converged"] and error < 0.05
