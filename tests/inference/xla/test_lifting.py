"""One compiled program serves every function of its form, and never another function."""

import gc
import weakref
from concurrent.futures import ThreadPoolExecutor

import compiles
import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from scipy import stats

import imisjax
from imisjax.runtime.parallel import Batched, Compiled
from imisjax.xla import compiler
from imisjax.xla.compiler import asking_for_tuning
from imisjax.xla.recent import Recent

X = np.array([0.5, 2.0, 3.0])


def run(function):
    return Compiled(function, quickly=True)(0, X)


def looped(rate):
    return lambda x: jax.lax.fori_loop(0, 2, lambda _, x: rate * x, x)


def with_own_derivative(rate):
    function = jax.custom_jvp(lambda x: rate * x)
    function.defjvp(lambda x, dx: (rate * x[0], rate * dx[0]))
    return function


def called_back(rate):
    return lambda x: jax.pure_callback(lambda x: rate * np.asarray(x), jax.ShapeDtypeStruct(x.shape, x.dtype), x)


def nested(rates):
    return jax.jit(lambda x: jax.jit(lambda x: x * rates)(x) + 0.0)


# Each makes a function from a setting, and says what it should give. The two settings give nearly the same trace.
NEARLY_ALIKE = {
    "a constant in a loop": (looped, lambda rate: rate**2 * X, (2.0, 2.0 + 1e-9)),
    "an array deep in jit": (nested, lambda rates: rates * X, (np.array([1.0, 2, 3]), np.array([1.0, 2, 4]))),
    "the sign of zero": (lambda z: jax.jit(lambda x: x / z), lambda z: np.copysign(np.inf, z) * X, (0.0, -0.0)),
    "a custom derivative's function": (with_own_derivative, lambda rate: rate * X, (2.0, 3.0)),
    "a callback": (called_back, lambda rate: rate * X, (2.0, 3.0)),
    "an index": (lambda at: lambda x: x[at], lambda at: X[at], (0, 1)),
    "a loop's length": (lambda n: lambda x: jax.lax.fori_loop(0, n, lambda _, x: 2 * x, x), lambda n: 2**n * X, (2, 3)),
    "an exponent": (lambda power: lambda x: x**power, lambda power: X**power, (0.5, 1.5)),
    "an operation": (lambda name: getattr(jnp, name), lambda name: getattr(np, name)(X), ("sin", "cos")),
    "the operands' order": (
        lambda step: lambda x: jax.lax.sub(*[x, jnp.exp(x)][::step]),
        lambda step: step * (X - np.exp(X)),
        (1, -1),
    ),
    "the outputs' order": (
        lambda step: lambda x: [x + x, x * x][::step],
        lambda step: [2 * X, X * X][::step],
        (1, -1),
    ),
}


@pytest.mark.parametrize("what", NEARLY_ALIKE)
def test_functions_that_differ_in_one_detail_each_give_their_own_results(what):
    make, expected, settings = NEARLY_ALIKE[what]
    for setting in settings:
        np.testing.assert_allclose(run(make(setting)), expected(setting), rtol=1e-13)


def line(slope, levels, at, name="y"):
    return lambda x: {name: (slope * x + levels)[at], "slope": slope}


def test_other_numbers_and_names_need_no_compiling():
    run(line(0.0, np.zeros(3), np.array([0, 1])))
    with compiles.counted() as compiled:
        found = run(line(2.0, np.array([10.0, 20, 30]), np.array([2, 0]), "z"))
    assert not compiled and found["z"].tolist() == [36, 11] and found["slope"] == 2


def test_a_function_keeps_its_numbers_when_their_array_is_written_over():
    levels = np.zeros(4096)  # so large that JAX would share its memory
    function = lambda x: x.sum() + levels  # noqa: E731
    first = Compiled(function, quickly=True)
    assert (first(0, X) == 5.5).all()
    levels += 1
    assert (run(function) == 6.5).all() and (first(0, X) == 5.5).all()


def test_threads_that_share_a_program_compile_it_once_and_keep_their_own_numbers():
    def scaled(rate):
        return Batched(lambda x: jnp.tanh(x) * rate - x, quickly=True)(X)

    with compiles.counted() as compiled, ThreadPoolExecutor(4) as pool:
        found = list(pool.map(scaled, np.arange(12.0)))
    np.testing.assert_allclose(found, np.arange(12)[:, None] * np.tanh(X) - X)
    assert compiled.count("jit(whole)") == 1


def test_a_tuned_program_that_is_reused_is_still_guarded(plant):
    def program(rate):
        return Batched(lambda x: rate * asking_for_tuning(jnp.exp)(x), tunable=True)

    program(1.0)(X)
    plant(lambda args, outputs: outputs + 1)
    with pytest.warns(imisjax.CompilerWarning):
        np.testing.assert_allclose(program(3.0)(X), 3 * np.exp(X))


def test_only_the_latest_programs_are_kept_and_none_keeps_its_data(monkeypatch):
    monkeypatch.setattr(compiler, "_programs", Recent(2))
    data = np.ones(3)
    held = weakref.ref(data)
    first = Compiled(lambda x, data=data: x + data, quickly=True)
    first(0, X)
    del first, data
    gc.collect(1)
    with compiles.counted() as compiled:
        for function in (jnp.sin, jnp.cos, jnp.sin, jnp.tan, jnp.sin, jnp.cos):
            run(function)
    assert len(compiled) == 4 and len(compiler._programs) == 2 and held() is None


def poisson(deaths, shape, rate):
    numpyro.sample("deaths", dist.Poisson(numpyro.sample("rate", dist.Gamma(shape, rate))), obs=deaths)


@pytest.mark.slow
@pytest.mark.parametrize("sampler", ["imis", "both"])
def test_a_refit_compiles_nothing_and_has_its_own_posterior(sampler):
    imisjax.sample(poisson, (np.array([3, 5, 4]), 2.0, 1.0), sampler=sampler, ess=1000)
    with compiles.counted() as compiled:
        data = imisjax.sample(poisson, (np.array([30, 52, 41]), 6.0, 0.25), sampler=sampler, ess=1000)
    exact = stats.gamma(6 + 123, scale=1 / 3.25)
    assert not compiled and imisjax.summary(data)["converged"]
    for group in ("posterior", "nuts")[: 1 + (sampler == "both")]:
        assert abs(float(data[group]["rate"].mean()) - exact.mean()) < 0.15 * exact.std()
