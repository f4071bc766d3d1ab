"""The commands, run as a user runs them."""

import csv
import dataclasses
import io
import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import arviz_stats
import jax
import numpy as np
import pytest
import xarray as xr
from reference.posterior import table
from scipy import stats
from scipy.special import logsumexp, softmax

import hivjax
from hivjax.analyses.comparison import leave_one_out
from hivjax.calibration.fitting import _prepare
from hivjax.likelihood.whole import Likelihood
from hivjax.models.counting import Simulation
from hivjax.models.eaton_hallett.model import PARAMETERS
from imisjax import StorageError
from imisjax.model.target import Target
from imisjax.runtime.parallel import Batched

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


@pytest.fixture
def float32():
    """As in a user's new process, and in `run`."""
    jax.config.update("jax_enable_x64", False)
    yield
    jax.config.update("jax_enable_x64", True)


@pytest.mark.parametrize(("variant", "relative", "absolute"), [("published", 1e-6, 1e-3), ("corrected", 1e-3, 0.05)])
def test_simulate_matches_the_reference_table(variant, relative, absolute, streams_of, float32, tmp_path):
    expected, path = table(variant), tmp_path / "sets.csv"
    lines = (REFERENCE / f"eaton-hallett-{variant}.csv").read_text().splitlines()
    path.write_text("\n".join([*lines, lines[1].replace("1986.55", "1986.58")]))
    *found, between_steps = csv.DictReader(
        io.StringIO(streams_of("simulate", "--variant", variant, "--parameters", path).out)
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


def study_of_the(fitted):
    """From the same file, so that its programs are those that the fit has compiled."""
    return hivjax.load_study(fitted[0].parent / "study.toml", fix=FIXED)


def test_a_fit_of_one_parameter_matches_quadrature(fitted):
    summary = json.loads((fitted[0] / "summary.json").read_text())
    grid = np.linspace(3.80025, 3.99975, 400)  # the posterior's sd is 0.02, and the prior ends at 4
    log_likelihood = Batched(Target(study_of_the(fitted).numpyro_model).likelihood)({"contact_rate": grid})[0]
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


def test_report_is_redrawn_whole_with_users_text_as_text(fitted, command, float32, tmp_path):
    shutil.copy(fitted[0] / "posterior.nc", tmp_path)
    command("report", tmp_path)
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert "<script" not in page and "&lt;script&gt;" in page
    assert page.count('src="') == page.count('src="data:image/png') >= 4
    assert page.index("Converged, but not cross-checked") < page.index("<img")


def test_a_truncated_result_gets_a_clear_message(fitted, command, tmp_path):
    (tmp_path / "posterior.nc").write_bytes((fitted[0] / "posterior.nc").read_bytes()[:100_000])
    assert "cut short" in command("report", tmp_path, status=2)


def test_a_finished_run_is_not_overwritten(fitted, command):
    before = (fitted[0] / "posterior.nc").read_bytes()
    assert "--overwrite" in command("fit", "--out", fitted[0], status=2)
    assert (fitted[0] / "posterior.nc").read_bytes() == before


def test_a_budget_that_runs_out_ends_with_status_3(fitted, command, tmp_path):
    fixes = [f"--fix={name}={value}" for name, value in FIXED.items()]
    short = ["--sampler", "imis", "--max-evaluations", 6000]
    printed = command("fit", fitted[0].parent / "study.toml", "--out", tmp_path, *short, *fixes, status=3)
    assert "Not converged, because the budget of 6,000" in printed
    assert "do not use these results" in (tmp_path / "report.html").read_text(encoding="utf-8")


def test_a_changed_study_is_not_resumed_and_the_change_is_named(tmp_path):
    _prepare(tmp_path, hivjax.load_study(), {"seed": 0}, overwrite=False)
    _prepare(tmp_path, hivjax.load_study(), {"seed": 0}, overwrite=False)
    with pytest.raises(
        StorageError, match=r"prior of contact_rate \(was uniform.*now fixed at 2\); seed \(was 0, now 1\)"
    ):
        _prepare(tmp_path, hivjax.load_study(fix={"contact_rate": 2}), {"seed": 1}, overwrite=False)
    _prepare(tmp_path, hivjax.load_study(), {"seed": 1}, overwrite=True)


def test_bad_input_ends_with_status_2_and_writes_nothing(command, streams_of, tmp_path):
    assert "a name and a number" in streams_of("fit", "--out", tmp_path / "out", "--fix", "contact_rate", status=2).err
    assert "ess is 3" in command("fit", "--out", tmp_path / "out", "--ess", 3, status=2)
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


def fingerprints(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir() if path.is_file()}


def read_csv(path):
    return list(csv.DictReader(io.StringIO(path.read_text(encoding="utf-8"))))


def test_project_writes_tidy_files_and_leaves_the_fit_alone(fitted, command, tmp_path):
    before = fingerprints(fitted[0])
    (tmp_path / "plans.toml").write_text(
        "past = 'untreated'\n[[scenario]]\nname = '=<i>$\\x$'\n[[scenario]]\neligibility = 'all'\n"
    )
    command("project", fitted[0], "--scenario", tmp_path / "plans.toml", "--draws", 50)
    out = fitted[0] / "projections" / "plans"
    rows = {(r["scenario"], r["arm"], r["quantity"], r["year"]): r for r in read_csv(out / "projection.csv")}
    row = rows["'=<i>$\\x$", "impact", "infections_averted", "2040"]
    data = xr.load_datatree(out / "projection.nc", engine="h5netcdf")
    fewer = (data["counterfactual"]["infections"] - data["policy"]["infections"]).isel(scenario=0)
    assert fewer.sizes["draw"] == 50 and float(row["lower"]) < float(row["mean"]) < float(row["upper"])
    assert float(row["mean"]) == pytest.approx(float(fewer.sum("year").mean()))
    # The first reference set, in the other variant: the authors' incidence in 2040 is 0.01222 against 0.01480.
    assert float(rows["'=<i>$\\x$", "impact", "incidence_reduction", "2040"]["mean"]) == pytest.approx(0.174, abs=0.02)
    assert "<i>" not in (out / "projection.html").read_text(encoding="utf-8")
    assert fingerprints(fitted[0]) == before


OTHER_PRIORS = {
    "near": "[contact_rate]\ndistribution = 'normal'\nmean = 3.9\nsd = 0.02\nlow = 0.5\nhigh = 4\n"
    "[anc_bias]\ndistribution = 'normal'\nmean = 0.52\nsd = 0.02\nlow = 0\nhigh = 1",
    "beyond": "[contact_rate]\ndistribution = 'uniform'\nlow = 3.92\nhigh = 4.5",
}


def quadrature(fitted):
    """From the priors of `contact_rate` and `anc_bias` to their means and sds, and the log evidence."""
    rates, biases = np.linspace(3.80025, 4.19975, 800), np.linspace(0.002, 0.998, 250)
    study = study_of_the(fitted)
    outputs = Batched(Target(study.numpyro_model).likelihood)({"contact_rate": rates})[1]
    terms = [dataclasses.replace(term, bias_prior=None) for term in study.likelihood.terms]  # not integrated out
    given_bias = dataclasses.replace(study, likelihood=dataclasses.replace(study.likelihood, terms=terms))
    at_rate = jax.vmap(lambda x, bias: given_bias.log_likelihood(Simulation(x, True), {"anc_bias": bias}), (0, None))
    log_likelihood = np.array(jax.jit(jax.vmap(at_rate, (None, 0)))(outputs["prevalence"], biases))

    def under(rate_prior, bias_prior):
        log_density = log_likelihood + rate_prior.logpdf(rates) + bias_prior.logpdf(biases)[:, None]
        weights, moments = softmax(log_density), {}
        for name, grid, margin in (("contact_rate", rates, weights.sum(0)), ("anc_bias", biases, weights.sum(1))):
            moments[name] = margin @ grid, np.sqrt(margin @ (grid - margin @ grid) ** 2)
        return moments, logsumexp(log_density) + np.log(0.0005 * 0.004)

    return under


@pytest.mark.slow
def test_sensitivity_reweights_where_it_can_and_refits_where_it_must(fitted, command, tmp_path):
    before = fingerprints(fitted[0])
    for name, priors in OTHER_PRIORS.items():
        (tmp_path / f"{name}.toml").write_text(f"based_on = 'eaton-hallett'\n{priors}")
    printed = command(
        "sensitivity", fitted[0], "--priors", tmp_path / "near.toml", "--priors", tmp_path / "beyond.toml"
    )
    assert "beyond: fitted again, because 86% of the new prior lies where the old had no mass" in printed
    assert "presses on" not in printed  # it lies in the top 5% of its prior, but far from 4 for its width
    rows = read_csv(fitted[0] / "sensitivity" / "sensitivity.csv")
    assert list(rows[0]) == ["priors", "method", "quantity", "mean", "lower", "upper", "caution"]
    assert {(r["priors"], r["method"]) for r in rows} == {
        ("original", "reweight"),
        ("near", "reweight"),
        ("beyond", "refit"),
    }
    means = {(row["priors"], row["quantity"]): float(row["mean"]) for row in rows}
    assert means["beyond", "r0_start"] > means["original", "r0_start"] > means["near", "r0_start"]
    assert fingerprints(fitted[0]) == before

    original = hivjax.load_result(fitted[0]).summary["imis"]["log_evidence"]
    under = quadrature(fitted)
    moments, log_evidence = under(stats.uniform(3.92, 0.58), stats.uniform())
    mean, sd = moments["contact_rate"]
    assert means["beyond", "contact_rate"] == pytest.approx(mean, abs=0.08 * sd)
    assert means["beyond", "log_bayes_factor"] == pytest.approx(log_evidence - original, abs=0.05)

    moments, log_evidence = under(stats.truncnorm(-170, 5, 3.9, 0.02), stats.truncnorm(-26, 24, 0.52, 0.02))
    for name, (mean, sd) in moments.items():
        assert abs(means["original", name] - mean) > 0.3 * sd  # so that agreement means something
        assert means["near", name] == pytest.approx(mean, abs=0.12 * sd)
    assert means["near", "log_bayes_factor"] == pytest.approx(log_evidence - original, abs=0.08)

    (refit,) = (fitted[0] / "sensitivity" / "refits").iterdir()
    command("compare", fitted[0], refit, "--out", tmp_path)
    assert "What the model assumes" in (tmp_path / "compare.html").read_text(encoding="utf-8")
    ranked = read_csv(tmp_path / "compare.csv")
    assert abs(float(ranked[1]["log_bayes_factor"])) == pytest.approx(abs(means["beyond", "log_bayes_factor"]))


def test_loo_matches_leaving_each_kind_of_point_out(fitted):
    result = hivjax.load_result(fitted[0])
    study, grid = result.study, np.linspace(3.80025, 3.99975, 400)
    whole, outputs, _ = Batched(Target(study.numpyro_model).likelihood)({"contact_rate": grid})
    loo = leave_one_out(result)
    for point in (0, 7, 18, 20):  # three antenatal years, and a survey
        kept = np.arange(25) != point
        rows = [x for x, keep in zip(study.observations, kept, strict=True) if keep]
        without = dataclasses.replace(study, likelihood=Likelihood.of(rows, study.likelihood.terms, {}))
        rest = jax.jit(jax.vmap(lambda x, s=without: s.log_likelihood(Simulation(x, True))))(
            outputs["prevalence"][:, kept]
        )
        assert loo.elpd_i[point] == pytest.approx(logsumexp(whole) - logsumexp(rest), abs=0.05)


def test_compare_refuses_other_data_and_other_weights(fitted, stored):
    def changed(**changes):
        data = stored.data.copy()
        data.attrs = {
            key: text.replace(*changes.get(key, ("", ""))) for key, text in data.attrs.items() if isinstance(text, str)
        }
        return hivjax.Result(data)

    with pytest.raises(hivjax.InputError, match=r"different data.*first differ at 1990\.5"):
        hivjax.compare([fitted[0], changed(input_files=("0.0076", "0.0077"))])
    with pytest.raises(hivjax.InputError, match=r"different weights.*not a normalised likelihood"):
        hivjax.compare([fitted[0], changed(summary=('"corrected"', '"published"'))])
    with pytest.raises(hivjax.InputError, match="two or more"):
        hivjax.compare([fitted[0], fitted[0]])
    assert list(hivjax.compare({"one": fitted[0], "all": stored}).table.index) == ["one", "all"]


def test_a_bad_priors_file_stops_sensitivity_before_any_work(fitted, command, tmp_path):
    (tmp_path / "bad.toml").write_text("based_on = 'eaton-hallett'\n[contact_rat]\ndistribution = 'fixed'\nvalue = 1")
    printed = command("sensitivity", fitted[0], "--priors", tmp_path / "bad.toml", "--out", tmp_path / "out", status=2)
    assert "bad.toml, [contact_rat]" in printed and "Did you mean 'contact_rate'" in printed
    assert not (tmp_path / "out").exists()
