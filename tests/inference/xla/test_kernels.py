"""A step that is compiled as one kernel gives what the plain one does."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from imisjax.runtime.parallel import Compiled
from imisjax.xla import kernels
from imisjax.xla.compiler import asking_for_tuning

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
    value, gradient = Compiled(asking_for_tuning(decayed(kernels.stage)), tunable=True, large=True)(0, RATES)
    assert value == pytest.approx((START * (1 - RATES) ** (2 * STEPS)).sum(), rel=1e-13)
    assert gradient == pytest.approx(-2 * STEPS * START * (1 - RATES) ** (2 * STEPS - 1), rel=1e-13)


def test_a_program_is_left_alone_unless_it_asks_and_holds_only_tried_operations():
    assert kernels_in(decayed(jax.jit)) == 0
    assert kernels_in(decayed(kernels.stage, jnp.sort)) == 0
