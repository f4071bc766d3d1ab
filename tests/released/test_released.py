"""What worked with the release b7d589d still does, and gives the same numbers."""

import json
from importlib import import_module

import jax
import numpy as np
import pytest
from released import record

from imisjax.model.target import Target
from imisjax.runtime.parallel import Batched

NUMBERS, INTERFACE = (json.loads((record.HERE / f"{name}.json").read_text()) for name in ("numbers", "interface"))
QUICK = ("botswana-urban", "r-logistic")  # the other models' likelihoods have quick tests of their own


def studies(quick, having="draws"):
    return [
        pytest.param(name, marks=[pytest.mark.slow] * (name not in quick)) for name in NUMBERS if NUMBERS[name][having]
    ]


def draws(name):
    return {key: np.array(x) for key, x in NUMBERS[name]["draws"].items()}


EXPORTED = {
    "models.compartmental": "CompartmentalModel",
    "models.cremin": "Cremin",
    "models.eaton_hallett": "EatonHallett",
    "models.medlock_galvani": "MedlockGalvani",
    "models.optima": "Optima",
    **{f"papers.{paper}": "reproduce" for paper in ("cremin", "eaton_hallett", "medlock_galvani", "optima")},
}


@pytest.mark.parametrize("package", EXPORTED)
def test_a_package_exports_what_it_did(package):
    assert callable(getattr(import_module(f"hivjax.{package}"), EXPORTED[package]))


def test_every_function_takes_what_it_took_and_every_flag_is_there():
    now = json.loads(json.dumps(record.interface()))
    for name, was in INTERFACE.items():
        if " " in name:
            assert set(was["choices"]) <= set(now[name]["choices"]), name
            assert (was["nargs"], was["default"]) == (now[name]["nargs"], now[name]["default"]), name
            continue
        by_position = [key for key, (kind, _) in was.items() if kind.startswith("POSITIONAL")]
        assert list(now[name])[: len(by_position)] == by_position, name
        for key, (kind, default) in was.items():
            assert now[name][key][0] == kind and default in (None, now[name][key][1]), f"{name}: {key}"
        assert all(now[name][key][1] is not None for key in now[name].keys() - was.keys()), name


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
