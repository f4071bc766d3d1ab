"""Regions fitted together, against one direct fit of them all; and as results that users keep."""

import json
import os
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import arviz as az
import numpy as np
import numpyro
import pytest
from distributed import LocalCluster

import hivjax
import imisjax
from hivjax.priors.sites import sample_parameters

EXAMPLE = Path(__file__).parents[2] / "examples" / "regions"
SHARED = ("mortality", "usual_log_saturation", "spread")
pytestmark = pytest.mark.slow


def study_of(folder, *without):
    shutil.copytree(EXAMPLE, folder / "study")
    tables = (path := folder / "study" / "study.toml").read_text().split("\n[region.")
    path.write_text("\n[region.".join(table for table in tables if not table.startswith(without)))
    return path


def test_three_regions_match_one_direct_fit_and_pooling_helps_the_one_with_few_data(tmp_path):
    studies = hivjax.load_regions(study_of(tmp_path, "Plains", "Lakes"))
    joint = hivjax.fit_country(studies, progress=False)

    def all_at_once():
        shared = sample_parameters({name: studies["Hills"].priors[name] for name in SHARED})
        for name, study in studies.items():
            with numpyro.handlers.scope(prefix=name):
                study.observe(sample_parameters(study.priors, shared))

    direct = imisjax.sample(all_at_once)
    assert joint.converged and joint.summary["cross_checked"] and imisjax.summary(direct)["converged"]
    assert joint.summary["log_evidence"] == pytest.approx(direct.attrs["log_evidence"], abs=0.06)
    for name, ours in joint.draws().items():
        sites = [name] if name in SHARED else [f"{region}.{name}" for region in studies]
        for own, site in zip(ours.reshape(len(ours), -1).T, sites, strict=True):
            theirs = direct["posterior"][site].to_numpy()[0]
            ranks = [(theirs < x).mean() for x in np.quantile(own, [0.025, 0.5, 0.975])]
            assert ranks == pytest.approx([0.025, 0.5, 0.975], abs=0.025), site

    def row(table, measure):
        return table.query("measure == @measure and year == 2005 and sex == 'both' and age_max == 49").iloc[0]

    total = row(joint.table[joint.table["region"] == joint.summary["whole"]], "plhiv")
    added = sum(
        result.study.simulate(result.draws(1000), [2005])["plhiv"].to_numpy().ravel()
        for result in joint.regions.values()
    )
    assert [total["lower"], total["upper"]] == pytest.approx(np.quantile(added, [0.025, 0.975]), rel=1e-3)
    alone = hivjax.fit(studies["Islands"], sampler="imis", progress=False)
    pooled, apart = (
        studies["Islands"].simulate(x.draws(1000), [2005])["prevalence"] for x in (joint.regions["Islands"], alone)
    )
    assert np.ptp(np.quantile(pooled, [0.025, 0.975])) < 0.85 * np.ptp(np.quantile(apart, [0.025, 0.975]))
    with pytest.raises(hivjax.InputError, match="were fitted apart"):
        hivjax.combine([joint.regions["Hills"], alone])

    joint.save(tmp_path / "saved")
    again = hivjax.load_result(tmp_path / "saved")
    assert again.table.equals(joint.table) and again.data["posterior"].equals(joint.data["posterior"])
    assert "saturation[Islands]" in az.summary(again.data, kind="stats").index
    alone.save(tmp_path / "saved" / "Islands", overwrite=True)
    with pytest.raises(hivjax.InputError, match="no longer a part"):
        hivjax.load_result(tmp_path / "saved")


def test_a_killed_fit_resumes_on_a_cluster_and_a_finished_one_is_kept(tmp_path, command):
    out = tmp_path / "out"
    arguments = ["fit", study_of(tmp_path, "Plains", "Lakes", "Islands"), "--out", out, "--ess", 2000]
    process = subprocess.Popen([sys.executable, "-m", "hivjax", *map(str, arguments)])
    while process.poll() is None and not list(out.glob("checkpoint/*/alone-*.npz")):
        time.sleep(0.2)
    os.kill(process.pid, signal.SIGKILL)
    process.wait()
    time.sleep(2)  # for its workers to follow it
    assert "has not finished" in command("report", out, status=2)
    assert "seed (was 0, now 1)" in command(*arguments, "--seed", 1, status=2)
    loopback = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "scheduler_kwargs": {"dashboard": False}}
    with LocalCluster(n_workers=2, threads_per_worker=1, **loopback) as theirs:
        printed = command(*arguments, "--scheduler", theirs.scheduler_address)
    assert "NUTS, a second sampler, agrees" in printed and "fitting each of 2" not in printed
    summary = (out / "summary.json").read_text()
    assert set(json.loads(summary)["shared"]) == set(SHARED) and not (out / "checkpoint").exists()
    assert "Join" not in command(*arguments) and (out / "summary.json").read_text() == summary
    assert "other data or settings" in command(*arguments, "--seed", 1, status=2)
    assert "checked whole" in command("cross-check", out / "Hills", status=2)
    assert "fitted together" in command(*arguments, "--sampler", "map", status=2)
    (out / "report.html").unlink()
    command("report", out)
    assert "What the regions share" in (out / "report.html").read_text()
