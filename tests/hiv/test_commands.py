"""The commands, run as a user runs them."""

import csv
import io
import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import arviz_stats
import numpy as np
import pytest
from reference.posterior import table
from scipy.special import logsumexp, softmax

import hivjax
from hivjax.fitting import _prepare
from hivjax.models.eaton_hallett.model import PARAMETERS
from imisjax import StorageError
from imisjax.parallel import Batched
from imisjax.target import Target

pytestmark = pytest.mark.xdist_group("commands")  # they share one fit

REFERENCE = Path(__file__).parents[1] / "reference"
FIXED = {name: float(table("corrected")[0][name]) for name in PARAMETERS if name != "contact_rate"}


def run(*arguments, status=0, program=("-m", "hivjax")):
    environment = {name: value for name, value in os.environ.items() if name != "JAX_ENABLE_X64"}
    done = subprocess.run(
        [sys.executable, *program, *map(str, arguments)], capture_output=True, text=True, env=environment
    )
    assert done.returncode == status, done.stderr
    assert "Traceback" not in done.stderr
    return done


@pytest.mark.parametrize(("variant", "relative", "absolute"), [("published", 1e-6, 1e-3), ("corrected", 1e-3, 0.05)])
def test_simulate_matches_the_reference_table(variant, relative, absolute, tmp_path):
    expected, path = table(variant), tmp_path / "sets.csv"
    lines = (REFERENCE / f"eaton-hallett-{variant}.csv").read_text().splitlines()
    path.write_text("\n".join([*lines, lines[1].replace("1986.55", "1986.58")]))
    *found, between_steps = csv.DictReader(
        io.StringIO(run("simulate", "--variant", variant, "--parameters", path).stdout)
    )
    assert list(found[0]) == list(expected[0])
    for ours, theirs in zip(found, expected, strict=True):
        for name in theirs.keys() - {"log_likelihood"}:
            assert float(ours[name]) == pytest.approx(float(theirs[name]), rel=relative), name
        if not theirs["log_likelihood"]:
            assert float(ours["log_likelihood"]) < -500
        elif variant == "published" or float(theirs["log_likelihood"]) > 0:
            assert float(ours["log_likelihood"]) == pytest.approx(float(theirs["log_likelihood"]), abs=absolute)
    if variant == "published":  # a start between two Euler steps
        assert float(between_steps["prevalence_female_1995"]) == pytest.approx(0.066836, abs=1e-6)
        assert float(between_steps["log_likelihood"]) == pytest.approx(17.958, abs=1e-3)


@pytest.fixture(scope="module")
def fitted(tmp_path_factory):
    """All parameters but one fixed, so that quadrature knows the answer. Its title tries to be HTML."""
    folder = tmp_path_factory.mktemp("fit")
    bundled = hivjax.load_study().sources
    (folder / "study.toml").write_text(
        f"title = '<script>alert(1)</script>'\nmodel = 'eaton-hallett'\npriors = 'eaton-hallett'\n"
        f"[data]\nprevalence = '{bundled['prevalence'].path}'\nart = '{bundled['art'].path}'\n"
    )
    fixes = [f"--fix={name}={value}" for name, value in FIXED.items()]
    done = run("fit", folder / "study.toml", "--out", folder / "out", "--sampler", "imis", "--ess", 4000, *fixes)
    return folder / "out", done


def test_a_fit_of_one_parameter_matches_quadrature(fitted):
    summary = json.loads((fitted[0] / "summary.json").read_text())
    grid = np.linspace(3.80025, 3.99975, 400)  # the posterior's sd is 0.02, and the prior ends at 4
    log_likelihood = Batched(Target(hivjax.load_study(fix=FIXED).numpyro_model).likelihood)({"contact_rate": grid})[0]
    assert log_likelihood[0] < log_likelihood.max() - 10
    mean = softmax(log_likelihood) @ grid
    sd = np.sqrt(softmax(log_likelihood) @ (grid - mean) ** 2)
    assert summary["converged"] and summary["nuts"] is None and summary["format_version"] == 1
    assert summary["parameters"]["contact_rate"]["mean"] == pytest.approx(mean, abs=0.08 * sd)
    assert summary["parameters"]["contact_rate"]["sd"] == pytest.approx(sd, rel=0.06)
    assert summary["imis"]["log_evidence"] == pytest.approx(logsumexp(log_likelihood) + np.log(0.0005 / 3.5), abs=0.04)
    assert "not cross-checked" in fitted[1].stdout and "IMIS" in fitted[1].stderr


def test_the_result_is_arviz_data(fitted):
    data = hivjax.load_result(fitted[0]).data
    groups = {
        "posterior",
        "prior",
        "posterior_predictive",
        "log_likelihood",
        "log_prior",
        "sample_stats",
        "observed_data",
    }
    assert groups <= set(data.children)
    assert set(data["posterior"].data_vars) == {
        "contact_rate",
        "anc_bias",
        "r0_start",
        "r0_after_decline",
        "growth_rate",
    }
    assert data["posterior"].sizes["chain"] == 1  # so that ArviZ cannot make an R-hat of it
    assert data["log_likelihood"]["prevalence"].shape == (1, 4000, 25)
    assert 1 < arviz_stats.loo(data).p < 5  # two free parameters
    reached = data["trends"]["fraction_on_art"].sel(sex="both", date=2008.5)
    np.testing.assert_allclose(reached, 0.0147880343974, rtol=1e-5)


def test_a_result_is_saved_and_loaded_whole(fitted, tmp_path):
    result = hivjax.load_result(fitted[0])
    result.save(tmp_path)
    assert hivjax.load_result(tmp_path).data.identical(result.data)
    with pytest.raises(hivjax.InputError, match="already holds a result"):
        result.save(tmp_path)


def test_a_full_disk_leaves_the_earlier_result_whole(fitted, tmp_path, monkeypatch):
    shutil.copytree(fitted[0], tmp_path, dirs_exist_ok=True)
    before = {path.name: path.read_bytes() for path in tmp_path.iterdir()}
    result, write = hivjax.load_result(tmp_path), Path.write_bytes
    result.data.attrs["changed"] = "yes"

    def fill_up(path, content):
        write(path, content[:100])
        if "summary" in path.name:
            raise OSError(28, "No space left on device")

    monkeypatch.setattr(Path, "write_bytes", fill_up)
    with pytest.raises(StorageError, match=r"summary\.json: No space left"):
        result.save(tmp_path, overwrite=True)
    assert {path.name: path.read_bytes() for path in tmp_path.iterdir()} == before


def test_report_is_redrawn_whole_with_users_text_as_text(fitted, tmp_path):
    shutil.copy(fitted[0] / "posterior.nc", tmp_path)
    run("report", tmp_path)
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert "<script" not in page and "&lt;script&gt;" in page
    assert page.count('src="') == page.count('src="data:image/png') >= 4
    assert page.index("Converged, but not cross-checked") < page.index("<img")


def test_a_truncated_result_gets_a_clear_message(fitted, tmp_path):
    (tmp_path / "posterior.nc").write_bytes((fitted[0] / "posterior.nc").read_bytes()[:100_000])
    assert "cut short" in run("report", tmp_path, status=2).stderr


def test_a_finished_run_is_not_overwritten(fitted):
    before = (fitted[0] / "posterior.nc").read_bytes()
    assert "--overwrite" in run("fit", "--out", fitted[0], status=2).stderr
    assert (fitted[0] / "posterior.nc").read_bytes() == before


def test_a_budget_that_runs_out_ends_with_status_3(fitted, tmp_path):
    fixes = [f"--fix={name}={value}" for name, value in FIXED.items()]
    done = run("fit", "--out", tmp_path, "--sampler", "imis", "--max-evaluations", 6000, *fixes, status=3)
    assert "Not converged, because the budget of 6,000" in done.stdout
    assert "do not use these results" in (tmp_path / "report.html").read_text(encoding="utf-8")


def test_a_changed_study_is_not_resumed_and_the_change_is_named(tmp_path):
    _prepare(tmp_path, hivjax.load_study(), {"seed": 0}, overwrite=False)
    _prepare(tmp_path, hivjax.load_study(), {"seed": 0}, overwrite=False)
    with pytest.raises(
        StorageError, match=r"prior of contact_rate \(was uniform.*now fixed at 2\); seed \(was 0, now 1\)"
    ):
        _prepare(tmp_path, hivjax.load_study(fix={"contact_rate": 2}), {"seed": 1}, overwrite=False)
    _prepare(tmp_path, hivjax.load_study(), {"seed": 1}, overwrite=True)


def test_bad_input_ends_with_status_2_and_writes_nothing(tmp_path):
    assert "a name and a number" in run("fit", "--out", tmp_path / "out", "--fix", "contact_rate", status=2).stderr
    assert "ess is 3" in run("fit", "--out", tmp_path / "out", "--ess", 3, status=2).stderr
    assert not (tmp_path / "out").exists()


def test_help_does_not_wait_for_jax():
    done = run("--help", program=("-X", "importtime", "-m", "hivjax"))
    assert "simulate" in done.stdout and "numpy" not in done.stderr


def test_importing_changes_no_environment_and_prints_nothing():
    script = (
        "import os, jax; before = dict(os.environ); import imisjax; from hivjax import *; "
        "assert dict(os.environ) == before and not jax.config.jax_enable_x64"
    )
    done = run(program=("-c", script))
    assert done.stdout == done.stderr == ""
