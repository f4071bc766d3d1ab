"""A step that is compiled as one kernel gives what the plain one does."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from imisjax import aliasing, kernels
from imisjax.parallel import Compiled, compiler_options

START, RATES, STEPS = np.linspace(1, 2, 600), np.linspace(0.01, 0.1, 600), 7


def decayed(wrap, inside=lambda x: x):
    """Σ start·(1 − rate)^(2·STEPS). XLA drops the product with zero, and so never reads `idle`."""

    @wrap
    def half_step(count, rates, idle):
        return jax.lax.optimization_barrier(inside(count) * jax.lax.optimization_barrier(1 - rates)) + 0 * idle

    def total(rates):
        def step(count, idle):
            return half_step(half_step(count, rates, idle), rates, idle), None

        return jax.lax.scan(jax.checkpoint(step, prevent_cse=False), START, jnp.arange(STEPS))[0].sum()

    return jax.value_and_grad(total)


def kernels_in(function):
    return kernels.join_steps(jax.jit(function).lower(RATES).compiler_ir())


@pytest.mark.parametrize("longest", [5000, 12], ids=["whole steps", "stages"])
def test_the_value_and_the_gradient_are_the_closed_forms(longest, monkeypatch):
    monkeypatch.setattr(kernels, "_LONGEST", longest)
    assert kernels_in(decayed(kernels.stage)) >= 2
    value, gradient = Compiled(decayed(kernels.stage), large=True)(0, RATES)
    assert value == pytest.approx((START * (1 - RATES) ** (2 * STEPS)).sum(), rel=1e-13)
    assert gradient == pytest.approx(-2 * STEPS * START * (1 - RATES) ** (2 * STEPS - 1), rel=1e-13)


@pytest.mark.parametrize("wrap", [jax.jit, kernels.stage])
def test_an_array_that_is_also_read_through_a_barrier_is_not_written_over(wrap):
    """Each step moves half of every row on to the next, so after 7 the first row is spread as a binomial."""
    start = np.eye(8)[:, :1] * np.ones(600)

    def spread(kept):
        @wrap
        def step(x):
            x = jax.lax.optimization_barrier(0.5 * x)
            return jax.lax.optimization_barrier(x + (np.arange(8) > 0)[:, None] * kept(x)[np.arange(-1, 7).clip(0)])

        return lambda x: jax.lax.scan(lambda x, _: (2 * step(x / 2), None), x, length=STEPS)[0]

    risky, safe = spread(jax.lax.optimization_barrier), spread(lambda x: x)
    texts = [jax.jit(each).lower(start).compile(compiler_options()).as_text() for each in (risky, safe)]
    assert [bool(aliasing.hazards(text)) for text in texts] == [True, False]
    assert Compiled(risky)(0, start)[:, -1] == pytest.approx(np.array([1, 7, 21, 35, 35, 21, 7, 1]) / 128)


def test_a_program_is_left_alone_unless_it_asks_and_holds_only_tried_operations(monkeypatch):
    assert kernels_in(decayed(jax.jit)) == 0
    assert kernels_in(decayed(kernels.stage, jnp.sort)) == 0
    monkeypatch.setattr(kernels.jaxlib.version, "__version__", "0.99.0")
    assert kernels_in(decayed(kernels.stage)) == 0


def test_a_program_that_is_joined_again_is_unchanged():
    """JAX gives the same lowered program for each device."""
    module = jax.jit(decayed(kernels.stage)).lower(RATES).compiler_ir()
    count, text = kernels.join_steps(module), str(module)
    assert count >= 2
    assert (kernels.join_steps(module), str(module)) == (count, text)
