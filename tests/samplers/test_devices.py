"""What can be shown about an accelerator without one."""

import re
from functools import partial

import jax
import numpy as np
import numpyro
import problems
import pytest

import hivjax
from hivjax.calibration.fitting import _coordinates
from hivjax.models import MODELS
from imisjax import adapt, flow, mixture, nuts, opening, parallel, proposal, rough, search
from imisjax.evaluate import Evaluator
from imisjax.target import Target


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
    target = Target(study.numpyro_model, _coordinates(study))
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


@pytest.mark.parametrize("devices", [1, 4])
def test_each_accelerator_gets_one_large_block_of_chains(monkeypatch, devices):
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    monkeypatch.setattr(jax, "local_device_count", lambda: devices)
    assert nuts.chain_count(144) == 1024 * devices and nuts.block_size(1024 * devices) == 1024


@pytest.mark.parametrize("simulates", [False, True])
def test_the_launches_of_a_step_do_not_grow_with_its_draws(monkeypatch, simulates):
    """With an accelerator's blocks. Each launch is one transfer to the device, and one back."""
    for module in (parallel, proposal, rough):
        monkeypatch.setattr(module, "on_cpu", lambda: False)
    monkeypatch.setattr(parallel, "workers", lambda: 1)
    monkeypatch.setattr(parallel, "compiler_options", dict)
    monkeypatch.setattr(proposal, "on_device", proposal.functools.cache(proposal.on_device.__wrapped__))
    monkeypatch.setattr(adapt, "_trained", lambda learned, *_: launches.append("training") or learned)
    launch, launches, counts = parallel.Compiled.__call__, [], []
    monkeypatch.setattr(parallel.Compiled, "__call__", lambda *x, **named: launches.append(x[0]) or launch(*x, **named))

    def simulation():
        rates = numpyro.sample("rates", numpyro.distributions.Normal().expand([3]))
        numpyro.factor("seen", -(jax.lax.fori_loop(0, 5, lambda _, x: 0.9 * x, rates) ** 2).sum())

    evaluate, rng = Evaluator(Target(simulation if simulates else problems.easy().model)), np.random.default_rng(0)
    evaluate.rough_log_likelihood(evaluate.prior_values(rng, 200))  # which learns whether float32 suits the model
    with_flow = proposal.Proposal(mixture.of(1.0, np.zeros((1, 3)), [np.eye(3)]), a_flow(3))
    for size in (2000, 12_000):  # the smallest and the largest that a step has
        monkeypatch.setattr(adapt, "batch_size", partial(lambda size, _: size, size))
        prior = search.draw(None, evaluate, rng, size)
        state = opening.with_tails(opening.with_prior_batch(search.Search(), prior), prior.position)._replace(power=1.0)
        batch = search.draw(with_flow, evaluate, rng, size)
        densities = np.tile(with_flow.log_density(batch.position), (search.WINDOW, 1))
        window = {"batches": batch, "proposals": with_flow, "log_proposals": densities}
        state = state._replace(**{name: (x,) * search.WINDOW for name, x in window.items()})
        launches.clear()
        adapt.step(state, evaluate, rng)
        counts.append(len(launches))
    # Training, drawing, the prior and the likelihood; and the two densities of each proposal in the window.
    # A simulation's first draws are also tried in both precisions.
    assert counts == [4 + 2 * search.WINDOW + 2 * simulates] * 2
