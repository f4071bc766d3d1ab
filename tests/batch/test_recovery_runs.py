"""A recovery's runs are kept one by one, and are the same wherever they are done."""

from pathlib import Path

import pandas as pd
import pytest
from distributed import LocalCluster

import hivjax

pytestmark = pytest.mark.slow

MODEL = """\
import numpy as np
import hivjax

class Level(hivjax.Model):
    about = hivjax.About(("susceptible", "infected"), 1990, [("both", 15, 49)])
    parameters = {"level": hivjax.Parameter("prevalence", 0.1, highest=1)}

    def run(self, values, dates, wanted):
        share = values["level"] * np.ones(len(dates))
        return self.select(wanted, dates, susceptible=1 - share, infected=share)
"""
STUDY = """\
model = "level.py:Level"
priors = "{}"
data.prevalence = "data.csv"
term = [{{ source = "survey", family = "binomial" }}]
"""


def test_a_stopped_recovery_resumes_on_workers_and_grows_on_a_cluster(tmp_path, monkeypatch, command):
    monkeypatch.chdir(tmp_path)
    Path("level.py").write_text(MODEL)
    Path("data.csv").write_text("source,year,sex,age_min,age_max,positive,n\nsurvey,2000,both,15,49,5,40\n")
    for name, a, b in (("study", 20, 80), ("other", 80, 20)):
        Path(f"{name}-priors.toml").write_text(f"level = {{ distribution = 'beta', a = {a}, b = {b} }}")
        Path(f"{name}.toml").write_text(STUDY.format(f"{name}-priors.toml"))
    unbroken = hivjax.recover("study.toml", runs=12).runs

    def stop(progress):
        if progress.doing.startswith("6 of"):
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        hivjax.recover("study.toml", "out", runs=10, progress=stop)
    said = command("recover", "study.toml", "--runs", 10, "--out", "out", "--workers", 2)
    assert "4 to fit; 6 finished already" in said and "Passed" in said
    loopback = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "scheduler_kwargs": {"dashboard": False}}
    with LocalCluster(n_workers=1, threads_per_worker=1, **loopback) as cluster:
        said = command("recover", "study.toml", "--runs", 12, "--out", "out", "--scheduler", cluster.scheduler_address)
    assert "2 to fit; 10 finished already" in said
    numbers = ["truth", "mean", "sd", "lower", "upper", "rank"]
    assert pd.read_csv("out/recovery-runs.csv")[numbers].to_numpy() == pytest.approx(unbroken[numbers].to_numpy())

    other = ("recover", "study.toml", "--runs", 10, "--out", "out", "--truth-study", "other.toml", "--workers", 1)
    assert "for the truths, the prior of level" in command(*other, status=2)
    assert "intervals miss the truth too often for level" in command(*other, "--overwrite", status=3)
    assert len(list(Path("out/recovery-runs").glob("run-*"))) == 10
