"""Stacking a state's lone numbers changes no solution, and leaves the solver's loops few arrays to carry."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from hivjax.solving.packing import packed
from hivjax.solving.system import System, in_fixed_steps

RATES, GRID, NODES = np.array([0.1, 0.3, 0.5]), np.linspace(0, 2, 41), np.array([0, 10, 40])
SHARES = (0.2, 0.3, 0.5)

# People go from `a` to the three parts of `z`. The change of the array `clock` is given as one number.
DECAY = System(
    start=lambda rate: {"a": jnp.ones(()), "clock": jnp.arange(2.0), "z": [jnp.zeros(()) for _ in SHARES]},
    change=lambda now, y, rate: {"a": -rate * y["a"], "clock": jnp.ones(()), "z": [x * rate * y["a"] for x in SHARES]},
    record=lambda now, y, rate: y | {"step": now.step},
)


def test_a_state_of_numbers_and_arrays_follows_its_closed_form():
    found, years = in_fixed_steps(DECAY, RATES, GRID, NODES), GRID[NODES, None]
    np.testing.assert_allclose(found["a"], np.exp(-RATES * years), atol=1e-8)
    np.testing.assert_allclose(found["z"], np.multiply.outer(SHARES, 1 - np.exp(-RATES * years)), atol=1e-8)
    np.testing.assert_allclose(found["clock"], (years + np.arange(2))[..., None] * np.ones(3), atol=1e-12)
    assert jnp.issubdtype(found["step"].dtype, jnp.integer)


def test_its_gradient_follows_the_closed_form_too():
    slopes = jax.grad(lambda rates: in_fixed_steps(DECAY, rates, GRID, NODES)["z"][0][-1].sum())(RATES)
    np.testing.assert_allclose(slopes, SHARES[0] * 2 * np.exp(-2 * RATES), atol=1e-7)


@pytest.mark.parametrize(("lone", "arrays"), [(0, 0), (1, 1), (4, 1), (8, 1), (9, 9)])
def test_a_few_lone_numbers_become_one_array_and_come_back_in_their_places(lone, arrays):
    tree = {"by age": jnp.ones((4, 3)), "lone": [RATES + number for number in range(lone)], "whole": jnp.arange(3)}
    assert len(jax.tree.leaves(packed(tree))) == 2 + arrays
    jax.tree.map(lambda x, y: np.testing.assert_array_equal(x, y, strict=True), packed(tree).unpacked(), tree)
