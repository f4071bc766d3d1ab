"""The derivatives of a block presented as one draw, against closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from hivjax.solving.blocks import per_draw, stored
from imisjax.xla.compiler import tracing


def block(p):
    return {"product": p["a"] * p["b"] ** 2, "root": jnp.sqrt(p["a"] - 2), "possible": p["a"] > 0}


one_draw = per_draw(block)


def product(a, b):
    return one_draw({"a": a, "b": b})["product"]


WAYS = {
    "alone": lambda f: f,
    "compiled": jax.jit,
    "recomputed": jax.checkpoint,
    "over draws": lambda f: lambda a, b: jax.vmap(f, (None, 0))(a, b * jnp.ones(3)).mean(),
    "in a loop": lambda f: lambda a, b: jax.lax.map(lambda x: f(a, x), b * jnp.ones(3)).mean(),
}


@pytest.mark.parametrize("way", WAYS)
@pytest.mark.parametrize("varied", [(0,), (1,), (0, 1)])
def test_a_gradient_in_some_inputs_of_some_outputs(way, varied):
    """The root is not used, and its slope is infinite here."""
    found = jax.grad(WAYS[way](product), varied)(2.0, 3.0)
    np.testing.assert_allclose(found, np.array([9.0, 12.0])[list(varied)])


def test_each_draw_and_each_output_has_its_own_gradient():
    np.testing.assert_allclose(jax.vmap(jax.grad(product, 1), (None, 0))(2.0, np.array([1.0, 3.0])), [4, 12])
    slopes = jax.jacrev(lambda a: [one_draw({"a": a, "b": 3.0})[name] for name in ("product", "root")])(6.0)
    np.testing.assert_allclose(slopes, [9, 0.25])


def test_only_a_tuned_program_holds_barriers_whichever_is_traced_first():
    """Some releases of XLA compile one wrongly, and only a tuned program is guarded."""
    inner = jax.jit(lambda x: stored(x + 1) * 2)
    for for_tuning in (True, False, True):
        with tracing(for_tuning):
            assert ("optimization_barrier" in jax.jit(lambda x: inner(x)).lower(np.ones(3)).as_text()) == for_tuning
