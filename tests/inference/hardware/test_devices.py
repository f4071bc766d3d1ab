"""What can be shown about an accelerator without one. benchmarks/gpu.py shows the rest."""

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


def test_an_accelerator_takes_large_calls_of_the_likelihood_and_nothing_else():
    summary, error, programs = apart(fit_beside_accelerators)
    assert re.fullmatch(r"CPU .*, and 2 × cpu for calls of [\d,]+ draws or more", summary["device"]) and programs == 1
    assert summary["converged"] and summary["nuts"]["chains"] == 96 and error < 0.05 and not summary["warnings"]


def test_an_accelerator_that_gives_other_numbers_than_the_cpu_is_given_up():
    summary, error, _ = apart(fit_beside_accelerators, 0.5)
    assert re.fullmatch(r"CPU \(\d+ cores?\)", summary["device"]) and "other numbers" in summary["warnings"][0]
    assert summary["converged"] and error < 0.05


@pytest.mark.slow
def test_without_the_cpu_the_accelerators_do_everything():
    summary, error, _ = apart(fit_beside_accelerators, 0.0, False)
    assert summary["device"] == "2 × cpu" and summary["nuts"]["chains"] == 2048
    assert summary["converged"] and error < 0.05
