"""The cascade example gives what its equations give in SciPy, laid out or plain."""

import shutil
import warnings
from pathlib import Path

import cascade_by_scipy
import jax
import numpy as np
import pytest
from declaring import at
from real_files import DATASETS

import hivjax
from hivjax.models import calls
from imisjax import CompilerWarning
from imisjax.toolkit import Batched, Recent

pytestmark = pytest.mark.xdist_group("cascade")

EXAMPLE = Path(__file__).parents[3] / "examples" / "cascade"
CASE = DATASETS.parent / "cases" / "cascade"
STRATA = [
    at(2005.5, "prevalence", who=("female", 15, 24)),
    at(2012.5, "prevalence", "high"),
    at(2001.5, "antenatal", who=("female", 15, 49)),
    at(2017.25, "diagnosed", who=("male", 15, None)),
    at(2020.0, "on_art", who=("both", 15, None)),
    at(2015.5, "undiagnosed", "risk=low; late", who=("both", 25, None)),
    at(2014.5, "dropouts", who=("both", 15, None)),
]


def by_scipy(p):
    people, fertility = cascade_by_scipy.solution(p), np.array([1.3, 0.75, 0])
    young, high, women, men = people(2005.5)[0, 0], people(2012.5)[:, :2, 1], people(2001.5)[0], people(2017.25)[1]
    offsets, weights = np.polynomial.legendre.leggauss(8)
    return [
        young[:, 1:].sum() / young.sum(),
        high[..., 1:].sum() / high.sum(),
        fertility @ women[..., 1:].sum((1, 2)) / (fertility @ women.sum((1, 2))),
        1 - men[..., 1::3].sum() / men[..., 1:].sum(),
        people(2020)[..., 3::3].sum(),
        people(2015.5)[:, 1:, 0, 7].sum(),
        0.06 * weights @ [people(2014.5 + x / 2)[..., 3::3].sum() for x in offsets] / 2,
    ]


@pytest.fixture(scope="module")
def study():
    return hivjax.load_study(EXAMPLE / "study.toml")


@pytest.fixture(scope="module")
def draws(study):
    rng, scale = np.random.default_rng(0), lambda x: min(abs(x.default), 1)
    return {name: x.default + 0.1 * scale(x) * rng.uniform(-1, 1, 3) for name, x in study.model.parameters.items()}


def laid_out(study):
    return Batched(lambda values: calls.simulate(study.model, values, STRATA).values, tunable=True)


def test_the_laid_out_solve_matches_scipy(study, draws):
    with warnings.catch_warnings():
        warnings.simplefilter("error", CompilerWarning)  # or the plain program would have given the numbers
        found = laid_out(study)(draws)
    expected = [by_scipy({name: x[i] for name, x in draws.items()}) for i in range(3)]
    np.testing.assert_allclose(found, expected, rtol=2e-4)


def test_a_fault_in_the_layout_is_caught_by_the_guard(study, draws, monkeypatch):
    monkeypatch.setattr("hivjax.solving.layout._padded", lambda x, filling, widths, shape: jax.numpy.zeros(shape))
    monkeypatch.setattr("hivjax.models.user.compartmental.adapter._simulations", Recent(1))  # so that it is traced anew
    fresh = study.assemble(study.recipe)
    with pytest.warns(CompilerWarning, match="gave other numbers"):
        found = laid_out(fresh)(draws)
    np.testing.assert_allclose(found[0], by_scipy({name: x[0] for name, x in draws.items()}), rtol=2e-4)


def test_the_examples_bands_are_pooled_and_none_is_left_out(study):
    (account,) = study.accounts
    assert not account["left_out"] and (study.rows["source"] == "survey").sum() == 6 * 2 * 2


@pytest.mark.slow
@pytest.mark.skipif(not CASE.is_dir(), reason="the study with the shares diagnosed is not at hand")
def test_the_evidence_is_that_of_the_array_form_and_of_another_importance_sampler(tmp_path):
    for name in ("study.toml", "priors.toml", "data.csv"):
        shutil.copy(CASE / name, tmp_path)
    shutil.copy(EXAMPLE / "model.py", tmp_path)
    result = hivjax.fit(tmp_path / "study.toml", sampler="imis")
    assert result.converged and result.summary["imis"]["log_evidence"] == pytest.approx(-203.93, abs=0.15)
