"""What earlier releases stored. Every later one must open it whole, and find the same model in it."""

import shutil
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest

import hivjax
from hivjax.models import calls
from hivjax.priors.prior import fixed_values
from hivjax.user_code import trust
from imisjax.runtime import checkpoint

STORED = Path(__file__).parents[1] / "stored"
GROWTH = STORED / "format-2-checkpoint" / "study.toml"


@pytest.mark.parametrize(
    ("folder", "observations"),
    [
        ("format-1-own-model", 121),
        ("format-1-optima", 22),
        ("format-1-own-class", 3),
        ("format-2", 76),
        ("format-2-nation/Urban", 61),
    ],
)
def test_a_stored_result_opens_whole(folder, observations, monkeypatch):
    monkeypatch.setenv(trust.SWITCH, "1")
    result = hivjax.load_result(STORED / folder)
    study, draw = result.study, {name: x[0] for name, x in result.draws(1).items()}
    assert result.converged and len(study.observations) == observations
    assert "HIV prevalence, 15-49" in result._repr_html_()
    found = jax.jit(lambda draw: study.log_likelihood(calls.simulate(study.model, draw, study.strata), draw))(
        fixed_values(study.priors) | draw
    )
    np.testing.assert_allclose(found, result.data["sample_stats"]["total_log_likelihood"][0, 0], atol=1e-6)


def test_a_stored_nation_adds_up_to_what_it_did():
    keys = ["region", "source", "measure", "sex", "age_min", "age_max", "year"]
    was = pd.read_csv(STORED / "format-2-nation" / "estimates.csv").query("source == 'hivjax'")
    both = was.merge(hivjax.load_result(STORED / "format-2-nation").table, on=keys, suffixes=("_was", ""))
    assert len(both) == len(was) > 200
    np.testing.assert_allclose(both["mean"], both["mean_was"], rtol=1e-8, atol=1e-9)


@pytest.mark.xdist_group("growth")
def test_a_fit_that_the_last_release_began_is_resumed_with_its_draws(tmp_path, monkeypatch):
    shutil.copytree(GROWTH.parent / "checkpoint", tmp_path / "checkpoint")
    with pytest.raises(OSError, match=r"seed \(was 0, now 1\).*begun by hivjax 0\.1\.0"):
        hivjax.fit(GROWTH, tmp_path, ess=500, nuts_ess=100, seed=1)
    saved, save = [], checkpoint.Checkpoints.save
    monkeypatch.setattr(checkpoint.Checkpoints, "save", lambda *x: saved.append(x[1]) or save(*x))
    result = hivjax.fit(GROWTH, tmp_path, ess=500, nuts_ess=100)
    assert result.converged and result.summary["cross_check"]["agree"]
    assert "nuts" in saved and not any(name.startswith("search") for name in saved)


@pytest.mark.xdist_group("growth")
def test_a_fit_of_another_version_is_kept_but_not_reused(tmp_path):
    shutil.copy(STORED / "format-1-own-class" / "posterior.nc", tmp_path)
    (tmp_path / "projections").mkdir()
    with pytest.warns(UserWarning, match=r"made by hivjax 0\.1\.0"):
        result = hivjax.fit(GROWTH, tmp_path, reuse=True, sampler="imis", ess=1000)
    assert len(result.draws()["rate"]) == 4000 and result.summary["versions"]["hivjax"] != "0.1.0"
    kept = tmp_path / "made-by-0.1.0"
    assert len(hivjax.load_result(kept).draws()["rate"]) == 20 and (kept / "projections").is_dir()
    assert hivjax.fit(GROWTH, tmp_path, reuse=True, sampler="imis", ess=1000).summary == result.summary
