"""Batches on a real local cluster."""

import csv
import os
import threading
import time
from types import SimpleNamespace

import dask.config
import psutil
import pytest
from reference.posterior import table

import hivjax
from hivjax.batch import cluster
from hivjax.batch.jobs import Job, list_jobs
from hivjax.models.eaton_hallett.model import PARAMETERS

FIXED = {name: float(table("corrected")[0][name]) for name in PARAMETERS if name != "start_year"}
OPTIONS = ("--sampler", "imis", "--ess", 500)


@pytest.fixture
def study(tmp_path):
    """One parameter, few years and no ART, so that it compiles quickly. One region's name tries to be a formula."""
    rows = "survey,1992,both,15,49,0.03,0.01,=North\nsurvey,1992,both,15,49,0.06,0.01,South/../x\n"
    (tmp_path / "data.csv").write_text("source,year,sex,age_min,age_max,prevalence,se,region\n" + rows)
    fixes = "\n".join(f"{name} = {value}" for name, value in FIXED.items())
    (tmp_path / "land.toml").write_text(
        f"model = 'eaton-hallett'\npriors = 'eaton-hallett'\n[data]\nprevalence = 'data.csv'\n[fix]\n{fixes}"
    )
    return tmp_path / "land.toml"


def test_jobs_multiply_and_never_share_a_folder(study):
    jobs = list_jobs([str(study), "absent"], True, ["eaton-hallett", "eaton-hallett-wide"], [0, 1], {}, {})
    assert len({job.name for job in jobs}) == len(jobs) == 12 and not any("/" in job.name for job in jobs)
    assert [bool(job.error) for job in jobs] == [False] * 8 + [True] * 4


def test_a_batch_survives_a_bad_study_and_a_killed_worker_and_equals_single_runs(command, study, tmp_path, monkeypatch):
    monkeypatch.delenv("JAX_ENABLE_X64")  # workers start in float32
    run, listening, killed = cluster.run, set(), []

    def kill_the_worker(client):
        while not any(client.processing().values()):
            time.sleep(0.1)
        for process in (psutil.Process(), *psutil.Process().children(recursive=True)):
            listening.update(c.laddr.ip for c in process.net_connections() if c.status == psutil.CONN_LISTEN)
        killed.extend(client.run(os.getpid).values())
        psutil.Process(killed[0]).kill()

    def run_and_kill(client, jobs):
        threading.Thread(target=kill_the_worker, args=(client,), daemon=True).start()
        yield from run(client, jobs)
        assert killed and killed[0] not in client.run(os.getpid).values()

    monkeypatch.setattr(cluster, "run", run_and_kill)
    (tmp_path / "bad.toml").write_text("model = ")
    arguments = ("batch", study, tmp_path / "bad.toml", "--by", "region", "--workers", 1, "--out", tmp_path / "out")
    assert "not valid TOML" in command(*arguments, *OPTIONS, status=2)
    assert listening == {"127.0.0.1"}
    with (tmp_path / "out" / "batch.csv").open(encoding="utf-8") as file:
        rows = list(csv.DictReader(file))
    assert [(row["region"], row["status"]) for row in rows] == [
        ("'=North", "converged"),
        ("South/../x", "converged"),
        ("", "failed"),
    ]
    overview = (tmp_path / "out" / "overview.html").read_text(encoding="utf-8")
    assert "2 of 3 fits converged" in overview and "What the model assumes" in overview

    alone = hivjax.fit(hivjax.load_study(study, region="=North"), sampler="imis", ess=500)
    assert hivjax.load_result(tmp_path / "out" / "land-North").data["posterior"].equals(alone.data["posterior"])

    monkeypatch.setattr(cluster, "connected", None)  # so that nothing can be fitted again
    assert "0 to fit; 2 finished already" in command(*arguments, *OPTIONS, status=2)
    assert "other data or settings. Add --overwrite" in command(*arguments, "--sampler", "imis", status=2)


def test_a_task_that_kills_every_worker_costs_only_itself_on_the_users_own_cluster():
    def task(recipe, options, release):
        return os._exit(1) if recipe == "poison" else {"file": 1 / len(recipe)}

    jobs = [Job(name, {}, {}, SimpleNamespace(recipe=name)) for name in ("poison", "", "good")]
    with (
        dask.config.set({"distributed.scheduler.allowed-failures": 0}),
        cluster.connected(None, 1, 1) as theirs,
        cluster.connected(theirs.scheduler.address, None, 1) as client,
    ):
        found = {job.name: outcome for job, outcome in cluster.run(client, jobs, task)}
    assert found["good"] == {"file": 0.25} and "ZeroDivisionError" in found[""] and "worker died" in found["poison"]
