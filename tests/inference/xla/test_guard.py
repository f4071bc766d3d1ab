"""A program that is compiled wrongly, in a known way or an unknown one, changes no answer."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest

import imisjax
from imisjax.runtime.parallel import Batched, Blocked, Compiled, with_gradients
from imisjax.xla import compiler, guard
from imisjax.xla.compiler import asking_for_tuning

G, SD = np.linspace(0.1, 1, 16).reshape(8, 2), 0.05
MEAN, POINTS = 0.5 / (1 + SD**2), np.linspace(-1, 1, 72)
DISCARDED = "gave other numbers than its plain form"
where_xla_has_the_fault = pytest.mark.skipif(jax.__version__ >= "0.12", reason="JAX 0.12.2 compiles this sum rightly")


def log_total(a):
    """a + log(8·ΣG), since each step doubles the sum. If XLA must keep the barrier, it writes over what it reads."""
    x = jnp.exp(a + np.log(G))
    for _ in range(3):
        x = x + jnp.roll(jax.lax.optimization_barrier(x.ravel()).reshape(8, 2), 1, axis=0)
    return jnp.log(x.sum())


def plainly_right(a):
    return a + np.log(8 * G.sum())


def model_of(function):
    def model():
        a = numpyro.sample("a", dist.Normal(0.0, 1.0))
        numpyro.sample("y", dist.Normal(function(a), SD), obs=plainly_right(0.5))

    return model


def assert_right(data, note=None):
    summary, draws = imisjax.summary(data), data["posterior"]["a"]
    assert summary["converged"] and float(draws.mean()) == pytest.approx(MEAN, abs=0.1 * SD)
    assert float(draws.std()) == pytest.approx(SD, rel=0.06)
    assert [note in each for each in summary["warnings"]] == [True] if note else not summary["warnings"]


@where_xla_has_the_fault
def test_xla_really_does_miscompile_it(monkeypatch):
    monkeypatch.setattr(guard.Guard, "passes", lambda *_: True)
    found = Batched(asking_for_tuning(log_total), tunable=True)(POINTS)
    assert np.abs(found - plainly_right(POINTS)).max() > 0.1


def test_a_model_that_does_not_ask_is_not_tuned(plant):
    plant(lambda *_: pytest.fail("it was tuned"))
    assert_right(imisjax.sample(model_of(log_total), ess=4000))


def test_a_plain_program_is_right_even_if_xla_keeps_every_barrier(monkeypatch):
    """As JAX 0.11 does, whatever its options."""
    monkeypatch.setattr(compiler, "_USUAL", compiler._USUAL + compiler._KEEP_BARRIERS)
    assert Batched(log_total)(POINTS) == pytest.approx(plainly_right(POINTS), abs=1e-12)


@where_xla_has_the_fault
def test_a_miscompiled_likelihood_gives_way_to_the_plain_one():
    with pytest.warns(imisjax.CompilerWarning, match=DISCARDED):
        assert_right(imisjax.sample(model_of(asking_for_tuning(log_total)), ess=4000, sampler="both"), DISCARDED)


def test_a_sound_tuned_model_raises_no_alarm():
    assert_right(imisjax.sample(model_of(asking_for_tuning(plainly_right)), ess=4000, sampler="both"))


def test_a_fault_that_begins_late_and_lies_only_in_the_posterior_is_found(plant, monkeypatch, tmp_path):
    calls = []

    def tilted(args, outputs):
        calls.append(1)
        a = args[1]["a"]
        return outputs[0] + 20 * np.where(np.abs(a - 0.5) < 0.2, a - 0.5, 0) * (len(calls) > 30), *outputs[1:]

    plant(tilted)
    monkeypatch.setattr(guard, "_SHARE_OF_TIME", 0.0)  # so that only the last check of all can see it
    with pytest.warns(imisjax.CompilerWarning, match=DISCARDED):
        data = imisjax.sample(model_of(asking_for_tuning(plainly_right)), ess=4000, checkpoint=tmp_path)
    assert len(calls) > 30
    assert_right(data, DISCARDED)


def test_a_run_that_gave_up_its_tuned_programs_resumes_without_them(plant, tmp_path):
    calls = itertools.count()
    plant(lambda args, outputs: (outputs[0] + (next(calls) > 2), *outputs[1:]))
    model = model_of(asking_for_tuning(plainly_right))
    with pytest.warns(imisjax.CompilerWarning, match=DISCARDED):
        first = imisjax.sample(model, ess=4000, checkpoint=tmp_path)
    plant(lambda *_: pytest.fail("it was tuned"))
    with pytest.warns(imisjax.CompilerWarning, match=DISCARDED):
        assert imisjax.sample(model, ess=4000, checkpoint=tmp_path)["posterior"].equals(first["posterior"])


@pytest.mark.parametrize("field", ["potential", "gradient"])
def test_a_fault_in_nuts_alone_is_found_by_differences(plant, field):
    def skewed(args, outputs):
        if not hasattr(walkers := outputs[0], field):
            return outputs
        return walkers._replace(**{field: 1.02 * getattr(walkers, field)}), *outputs[1:]

    plant(skewed)
    with pytest.warns(imisjax.CompilerWarning, match=DISCARDED):
        assert_right(imisjax.sample(model_of(asking_for_tuning(plainly_right)), ess=4000, sampler="both"), DISCARDED)


def test_a_miscompiled_gradient_gives_way_to_the_plain_one(plant):
    plant(lambda args, outputs: (outputs[0], 1.01 * outputs[1]))

    def vouch(args, outputs):
        return guard.slopes_agree(lambda x: np.sin(x).sum(axis=1), args[0], *outputs)

    gradient = Blocked(
        lambda x: with_gradients(asking_for_tuning(lambda x: jnp.sin(x).sum()), x), tunable=True, vouch=vouch
    )
    with pytest.warns(imisjax.CompilerWarning):
        assert gradient(POINTS.reshape(-1, 2))[1].ravel() == pytest.approx(np.cos(POINTS), rel=1e-12)


def test_a_job_that_has_used_a_bad_program_begins_again(plant):
    plant(lambda args, outputs: outputs + (args[0] > 2))
    program, tries = Compiled(asking_for_tuning(jnp.square), tunable=True), []

    @guard.as_a_job
    def squares():
        tries.append(1)
        return [float(program(0, np.float64(x))) for x in range(5)], guard.notes()

    with pytest.warns(imisjax.CompilerWarning):
        found, (note,) = squares()
    assert found == [0, 1, 4, 9, 16] and DISCARDED in note and len(tries) == 2


def test_an_untried_release_is_right_and_says_that_it_is_slower(plant, monkeypatch):
    plant(lambda *_: pytest.fail("it was tuned"))
    monkeypatch.setattr(compiler.jaxlib.version, "__version__", "0.99.0")
    with pytest.warns(imisjax.CompilerWarning, match="have not been tried"):
        assert_right(imisjax.sample(model_of(asking_for_tuning(log_total)), ess=4000), "jaxlib 0.99.0")


def test_this_release_has_been_tried():
    assert compiler.is_a_tried_release()


def test_rounding_that_a_chaotic_simulation_magnifies_is_no_mismatch():
    def chaotic(x, step=lambda x: 3.9 * x * (1 - x)):
        for _ in range(60):
            x = step(x)
        return x

    start = np.linspace(0.1, 0.9, 12)
    reordered = chaotic(start, lambda x: 3.9 * x - 3.9 * x * x)
    assert np.abs(reordered - chaotic(start)).max() > 1e-6
    assert guard.agrees(reordered, chaotic, start)
    assert not guard.agrees(np.sin(start) * (1 + 1e-7), np.sin, start)
    assert not guard.agrees(np.where(start > 0.85, np.nan, start), lambda x: x, start)
