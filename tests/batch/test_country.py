"""From a PJNZ to national estimates."""

import functools
import json
import os
import signal
import subprocess
import sys
import time

import numpy as np
import pandas as pd
import pytest
from distributed import LocalCluster

import hivjax
import hivjax.commands.fits  # now, lest its modules take the stand-in for `Classic` that a test sets
import imisjax
from hivjax.models.epp_asm import example

# Two parameters are left free, and are drawn without gradients, which take long to compile.
FIXED = {"log_r_end": -2.4, "log_decline_rate": -1.25, "midpoint_year": 1995.5, "seed_logit": 2.5, "walk": 0}
FIXED |= {"log_site_variance": -5.5, "log_progression_factor": 0, "log_mortality_factor": 0, "log_sex_ratio_factor": 0}
QUICK = ["--classic", "--until", 2005, "--workers", 1, *(f"--fix={name}={x}" for name, x in FIXED.items())]
QUICK += ["--fix=log_art_mortality_factor=0"]  # so that the regions share nothing


def figure(table, region, measure, column="mean", source="hivjax"):
    """For both sexes aged 15-49, by year."""
    rows = table.query("region == @region and measure == @measure and source == @source")
    return rows.query("sex == 'both' and age_min == 15 and age_max == 49").set_index("year")[column]


def test_a_file_is_fitted_by_region_added_up_and_reported(tmp_path, command, monkeypatch):
    monkeypatch.setattr(imisjax, "Classic", functools.partial(imisjax.Classic, 1000, 400, 300))
    no_art = {"HAARTBySex MV": dict.fromkeys((4, 5), 0 * example.YEARS)}  # which halves what is compiled
    sections = example.spectrum_sections(no_art)
    (path := tmp_path / example.NAME).write_bytes(example.pjnz(sections))
    out = tmp_path / "out"
    printed = command("fit", path, "--out", out, *QUICK)
    assert "Every region's fit converged" in printed and "regions have the nation's age structure" in printed

    assert printed.split("Arcadia: epp-asm ")[1].startswith(
        "National, in 2005 Posterior mean (95% interval) Spectrum HIV"
    )

    table = pd.read_csv(out / "estimates.csv")
    assert table.columns[-1] == "caution" and table["caution"].isna().all()
    people, with_hiv = (
        {region: figure(table, region, name) for region in ("National", "Urban", "Rural")}
        for name in ("population", "plhiv")
    )
    in_the_file = sum(sections["BigPop MV3"][first + age] for first in (3, 84) for age in range(15, 50))[6:]
    np.testing.assert_allclose(people["National"], in_the_file, rtol=1e-5)
    np.testing.assert_allclose(people["Urban"] / people["National"], 0.25 + 0.004 * np.arange(6, 51))
    np.testing.assert_allclose(with_hiv["National"], with_hiv["Urban"] + with_hiv["Rural"])
    np.testing.assert_allclose(figure(table, "National", "prevalence"), with_hiv["National"] / people["National"])
    assert figure(table, "National", "prevalence", source="Spectrum")[2000] == pytest.approx(0.18, abs=0.004)
    assert figure(table, "National", "prevalence")[2000] == pytest.approx(0.18, abs=0.015)
    # Independent errors add in quadrature, though the regions were fitted with one seed.
    widths = [(figure(table, x, "plhiv", "upper") - figure(table, x, "plhiv", "lower"))[2000] for x in people]
    assert widths[0] == pytest.approx(np.hypot(*widths[1:]), rel=0.15)
    page = (out / "report.html").read_text()
    assert all(words in page for words in ('href="./Urban/report.html"', "By age, in 2005", "Rural, against its data"))

    assert "Give the folder of one region's fit" in command("cross-check", out, status=2)
    assert hivjax.load_result(out).table["mean"].to_numpy() == pytest.approx(table["mean"].to_numpy())
    assert "other data or settings" in command("fit", path, "--out", out, *QUICK, "--seed", 1, status=2)
    assert "sum of a country's regions" in command("fit", path, "--out", out, "--region", "Urban", status=2)
    with pytest.raises(hivjax.InputError, match="Give each region once"):
        hivjax.combine([out / "Urban", out / "Urban"])


@pytest.mark.slow
def test_the_regions_are_fitted_on_a_cluster(tmp_path, command):
    (path := tmp_path / example.NAME).write_bytes(example.pjnz())
    fixed = [f"--fix={name}={x}" for name, x in FIXED.items()]
    loopback = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "scheduler_kwargs": {"dashboard": False}}
    with LocalCluster(n_workers=1, threads_per_worker=1, **loopback) as theirs:
        where = ["--out", tmp_path / "out", "--scheduler", theirs.scheduler_address]
        assert "converged on the joint posterior" in command(
            "fit", path, *where, "--sampler", "imis", "--ess", 500, *fixed
        )
    table = pd.read_csv(tmp_path / "out" / "estimates.csv")
    with_hiv = {region: figure(table, region, "plhiv") for region in ("National", "Urban", "Rural")}
    np.testing.assert_allclose(with_hiv["National"], with_hiv["Urban"] + with_hiv["Rural"])
    assert figure(table, "National", "prevalence")[2000] == pytest.approx(0.18, abs=0.015)


@pytest.mark.slow
def test_the_example_resumes_after_a_kill_and_its_regions_are_ordinary_results(tmp_path, command):
    command("init", tmp_path, "--model", "epp-asm")
    assert "can be fitted" in command("check", tmp_path / "study.toml", "--out", tmp_path / "check")
    out = tmp_path / "out"
    arguments = ["fit", tmp_path / example.NAME, "--out", out, "--ess", 2000]
    process = subprocess.Popen([sys.executable, "-m", "hivjax", *map(str, arguments)])
    while process.poll() is None and not list(out.glob("checkpoint/*/nuts.npz")):
        time.sleep(0.5)
    os.kill(process.pid, signal.SIGKILL)
    process.wait()
    time.sleep(2)  # for its workers to follow it
    printed = command(*arguments)
    assert "NUTS, a second sampler, agrees with it" in printed and "by itself" not in printed

    # The values from which the example's data were drawn.
    for region, start in (("Urban", -0.52), ("Rural", -0.58)):
        found = hivjax.load_result(out / region).summary["parameters"]
        for name, true in {"log_r_start": start, "log_r_end": -2.4, "midpoint_year": 1995.5, "anc_bias": 0.1}.items():
            assert abs(found[name]["mean"] - true) < 3 * found[name]["sd"], name
    (out / "report.html").unlink()
    command("report", out)
    assert "National, by Spectrum" in (out / "report.html").read_text()
    assert json.loads((out / "summary.json").read_text())["cross_checked"]
    part = hivjax.combine([out / "Urban"])
    assert set(part.table["region"]) == {"Total"} and "since it lacks Rural" in part.summary["warnings"][0]

    scenario = {"art_coverage": 0.95, "scale_up_years": 4, "start_year": 2018.5, "horizon": 12}
    arms = hivjax.project(out / "Urban", scenario, draws=72).data
    coverage = {arm: arms[arm]["coverage"].mean("draw").isel(scenario=0) for arm in ("policy", "counterfactual")}
    assert coverage["policy"].sel(year=2018.5) == coverage["counterfactual"].sel(year=2018.5)
    # The newly infected wait a step. So do those whom the last step of the rise allots to a stage that it has emptied.
    np.testing.assert_allclose(coverage["policy"].sel(year=[2023.5, 2030.5]), 0.95, atol=0.01)
    assert 0.93 < coverage["policy"].sel(year=2022.5) < coverage["policy"].sel(year=2023.5)
    np.testing.assert_allclose(coverage["counterfactual"].sel(year=2030.5), 0.76, atol=0.01)
