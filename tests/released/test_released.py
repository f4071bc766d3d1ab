"""The models give the numbers that they gave in the release b7d589d."""

import json

import jax
import numpy as np
import pytest
from released import record

from imisjax.model.target import Target
from imisjax.runtime.parallel import Batched

NUMBERS = json.loads((record.HERE / "numbers.json").read_text())
QUICK = ("botswana-urban", "r-logistic")  # the other models' likelihoods have quick tests of their own


def studies(quick, having="draws"):
    return [
        pytest.param(name, marks=[pytest.mark.slow] * (name not in quick)) for name in NUMBERS if NUMBERS[name][having]
    ]


def draws(name):
    return {key: np.array(x) for key, x in NUMBERS[name]["draws"].items()}


@pytest.mark.parametrize("name", studies(QUICK))
def test_the_sites_and_the_likelihood_are_the_same(name):
    target, was = Target(record.load(name).numpyro_model), NUMBERS[name]
    sites = record.sites(target)
    assert sites["latent"] == was["sites"]["latent"] and list(sites["observed"]) == list(was["sites"]["observed"])
    for site, observed in sites["observed"].items():
        np.testing.assert_allclose(observed, was["sites"]["observed"][site], rtol=1e-12, atol=1e-14)
    found = jax.jit(jax.vmap(lambda values: target.likelihood(values)[0]))(draws(name))
    np.testing.assert_allclose(found, was["log_likelihood"], rtol=1e-9)


@pytest.mark.parametrize("name", studies(["r-logistic"]))
def test_the_gradient_is_the_same(name):
    target = Target(record.load(name).numpyro_model)
    found = Batched(jax.grad(lambda values: target.likelihood(values)[0]), (2, 1))(draws(name))
    for key, was in NUMBERS[name]["gradient"].items():
        np.testing.assert_allclose(found[key], was, rtol=1e-7, atol=1e-9, err_msg=key)


@pytest.mark.parametrize("name", studies(["r-logistic"], having="projection"))
def test_the_default_projection_is_the_same(name):
    found = record.projected(record.load(name), draws(name))
    for key, was in NUMBERS[name]["projection"].items():
        np.testing.assert_allclose(found[key], was, rtol=1e-8, atol=1e-9 * max(np.abs(was).max(), 1), err_msg=key)
