"""Whatever breaks down or takes long, a run ends in words, is heard from, and keeps to its time."""

import itertools
import time
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import many_modes
import numpy as np
import numpyro
import numpyro.distributions as dist
import problems
import pytest
from numpyro import handlers

import imisjax
from imisjax.importance import adaptation, audit, imis, laplace, missed_mass, opening, run_state
from imisjax.mcmc import checker
from imisjax.model import evaluate
from imisjax.model.target import Target
from imisjax.runtime import progress


def test_a_prior_ten_trillion_times_wider_than_its_posterior():
    def model():
        x = numpyro.sample("x", dist.Uniform(-1e10, 1e10).expand([2]))
        numpyro.sample("y", dist.Normal(x, 1e-3), obs=np.array([0.3, 5.0]))

    problems.assert_right(imisjax.sample(model), problems.Known(model, -2 * np.log(2e10), {"x": ([0.3, 5.0], 1e-3)}))


def test_a_huge_penalty_in_place_of_a_bound():
    def model():
        x = numpyro.sample("x", dist.Normal().expand([2]))
        numpyro.factor("tail", jnp.where(x[0] > 3, 0.0, -1e20))

    problems.assert_right(imisjax.sample(model), problems.mostly_zero())


@pytest.mark.parametrize(
    ("width", "constant", "said"), [(1e16, 0.0, "rounding leaves x only"), (10.0, -1e17, "rounding hides its")]
)
def test_a_posterior_that_is_finer_than_float64_is_not_vouched_for(width, constant, said):
    def model():
        numpyro.sample("y", dist.Normal(numpyro.sample("x", dist.Uniform(-width, width)), 1.0), obs=1.0)
        numpyro.factor("constant", constant)

    with pytest.warns(imisjax.ConvergenceWarning, match=said):
        imisjax.sample(model, ess=1000)


def test_slips_in_a_call_are_named():
    def model(prior_sd=1.0, names=("a/x", "b/x")):
        for name in names:
            numpyro.sample(f"seen {name}", dist.Normal(numpyro.sample(name, dist.Normal(0.0, prior_sd))), obs=1.0)

    data = imisjax.sample(model, ess=500, progress=None)
    assert "a.x & b.x" in imisjax.power_scaling(data, joint=[["a/x", "b/x"]])["scaled"]
    with pytest.raises(ValueError, match="does not have the priors of this fit"):
        imisjax.reweight(data, lambda: model(3.0), model)
    with pytest.raises(ValueError, match="Give a function"):
        imisjax.sample(model, progress=True)
    with pytest.raises(imisjax.ModelError, match="would both be stored"):
        imisjax.sample(model, kwargs={"names": ("a/x", "a.x")})


@pytest.mark.parametrize("options", [{"sampler": "map"}, {"classic": imisjax.Classic()}])
def test_a_large_batch_is_cut_short_when_the_time_is_up(monkeypatch, options):
    counted, terms = [], evaluate.Evaluator.terms
    monkeypatch.setattr(evaluate.Evaluator, "terms", lambda *x: counted.append(len(x[1])) or terms(*x))
    with pytest.warns(imisjax.ConvergenceWarning, match="seconds ran out"):
        imisjax.sample(problems.ridge().model, max_seconds=1e-3, **options)
    assert sum(counted) < 10_000


def test_a_sheet_too_thin_for_its_precision_to_be_inverted():
    turn = np.linalg.qr(np.random.default_rng(0).normal(size=(4, 4)))[0]
    widths = np.array([4.0, 1.0, 1e-4, 1e-9])
    scale = missed_mass._scale_of_precision(turn.T / widths[:, None])
    assert np.linalg.svd(scale, compute_uv=False) == pytest.approx(widths, rel=1e-5)


@pytest.mark.parametrize(
    ("module", "name", "sampler", "said"),
    [
        (opening, "opened", "imis", "a climb to the posterior's peaks"),
        (adaptation, "step", "imis", "a step of a search"),
        (missed_mass, "in_the_tails", "imis", "a climb in the tails"),
        (audit, "Prospector", "imis", "a climb to other modes"),
        (missed_mass, "followed", "imis", "the follow-up of the climb to another mode"),
        (checker.Checker, "_started", "both", "could not tell .* NUTS"),
        (laplace, "highest_peaks", "map", "the sampler's work"),
    ],
)
def test_a_breakdown_is_set_aside_and_counts_against_the_verdict(monkeypatch, module, name, sampler, said):
    def singular(*_, **__):
        raise np.linalg.LinAlgError("Singular matrix")

    monkeypatch.setattr(module, name, singular)
    monkeypatch.setattr(missed_mass, "followed_together", lambda *_: None)
    model = problems.banana().model if name == "step" else many_modes.conflict(1, 1, 40).model
    with pytest.warns(imisjax.ConvergenceWarning, match=rf"{said}.* broke down in floating point \(Singular matrix\)"):
        imisjax.sample(model, sampler=sampler, ess=500)


def test_names_from_scope_are_stored_with_a_point(tmp_path):
    def region(seen, prior_sd=1.0):
        rate = numpyro.sample("rate", dist.Normal(0.0, prior_sd))
        numpyro.deterministic("twice", 2 * rate)
        with numpyro.plate("year", 1):
            numpyro.sample("seen", dist.Normal(rate, 1.0), obs=np.array([seen]))

    def country(prior_sd=1.0):
        for name, seen in (("north", 1.0), ("south", -2.0)):
            with handlers.scope(prefix=name):
                region(seen, prior_sd)

    start = {f"{name}/rate": np.random.default_rng(0).normal(size=500) for name in ("north", "south")}
    data = imisjax.sample(country, start=start)
    data.to_netcdf(tmp_path / "scoped.nc", engine="h5netcdf")
    means = {name: float(x.mean()) for name, x in data["posterior"].items()}
    assert means == pytest.approx({"north.rate": 0.5, "north.twice": 1, "south.rate": -1, "south.twice": -2}, abs=0.06)
    narrower = imisjax.reweight(data, country, lambda: country(0.8))
    assert narrower.weights @ data["posterior"]["south.rate"].to_numpy()[0] == pytest.approx(-2 * 0.64 / 1.64, abs=0.04)


@pytest.mark.parametrize(("steps", "dimension", "is_large"), [(3, 30, True), (3000, 30, False), (3000, 70, True)])
def test_a_simulation_of_a_few_dozen_parameters_needs_no_gradient(steps, dimension, is_large):
    def model():
        x = numpyro.sample("x", dist.Normal().expand([dimension]))
        numpyro.factor("seen", -(jax.lax.scan(lambda x, _: (jnp.sin(x), None), x, length=steps)[0] ** 2).sum())

    assert evaluate.Evaluator(Target(model)).is_large == is_large


@pytest.mark.parametrize(
    ("sampler", "late_from"),
    [
        ("imis", "best fits"),
        ("imis", "other ways"),
        ("both", "warming"),
        ("nuts-alone", "warming"),
        ("map", "climbing"),
    ],
)
def test_no_stage_goes_on_once_the_time_is_up(monkeypatch, sampler, late_from):
    """The clock jumps when that stage begins. What follows may cost only a last small sample."""
    jump, after, terms = [0.0], [], evaluate.Evaluator.terms
    for module in (evaluate, imis, run_state):
        monkeypatch.setattr(module, "time", SimpleNamespace(monotonic=lambda: time.monotonic() + jump[0]))
    monkeypatch.setattr(imis, "workers", lambda: 1)
    monkeypatch.setattr(evaluate.Evaluator, "terms", lambda *x: after.extend([1] * bool(jump[0])) or terms(*x))

    def listener(news):
        jump[0] = 2000.0 if late_from in news.doing else jump[0]

    with pytest.warns(imisjax.ConvergenceWarning, match="budget of 1,000 seconds ran out"):
        imisjax.sample(problems.ridge().model, sampler=sampler, ess=500, max_seconds=1000, progress=listener)
    assert len(after) < 30


def test_a_long_step_is_not_silent_and_a_time_that_has_passed_is_not_shown(monkeypatch):
    monkeypatch.setattr(progress, "_LONGEST_SILENCE", 0.02)
    heard = []
    with progress.steady(heard.append) as listener:
        listener(imisjax.Progress("IMIS", "working", 0.03))
        for _ in itertools.takewhile(lambda _: len(heard) < 4, range(1000)):
            time.sleep(0.01)
    assert {news.doing for news in heard} == {"working"} and heard[3].seconds_left is None
