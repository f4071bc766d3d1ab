"""Batches on real processes, and on a real Dask cluster."""

import csv
import logging
import multiprocessing
import os
import pickle
import threading
import time
import types
from pathlib import PureWindowsPath
from types import SimpleNamespace

import dask.config
import psutil
import pytest
from distributed import LocalCluster
from poison import task
from reference.posterior import table

import hivjax
from hivjax.batch import cluster, local
from hivjax.batch.jobs import Job, list_jobs
from hivjax.batch.task import fit_to_files, ready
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
    listening, killed = [], []

    def kill_the_worker():
        while not multiprocessing.active_children():
            time.sleep(0.1)
        time.sleep(2)
        for process in (psutil.Process(), *psutil.Process().children(recursive=True)):
            listening.extend(c for c in process.net_connections() if c.status == psutil.CONN_LISTEN)
        killed.extend(multiprocessing.active_children())
        killed[0].kill()

    threading.Thread(target=kill_the_worker, daemon=True).start()
    (tmp_path / "bad.toml").write_text("model = ")
    arguments = ("batch", study, tmp_path / "bad.toml", "--by", "region", "--workers", 1, "--out", tmp_path / "out")
    assert "not valid TOML" in command(*arguments, *OPTIONS, status=2)
    assert len(killed) == 1 and not listening and not multiprocessing.active_children()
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

    monkeypatch.setattr(local, "run", None)  # so that nothing can be fitted again
    assert "0 to fit; 2 finished already" in command(*arguments, *OPTIONS, status=2)
    assert "other data or settings. Add --overwrite" in command(*arguments, "--sampler", "imis", status=2)


@pytest.mark.parametrize("where", ["here", "on the user's cluster"])
def test_a_task_that_kills_every_worker_costs_only_itself(where, monkeypatch):
    jobs = [Job(name, {}, {}, SimpleNamespace(recipe=name)) for name in ("poison", "", "good")]
    if where == "here":
        monkeypatch.setattr(local, "_TRIES", 1)
        found = {job.name: outcome for job, outcome in local.run(jobs, 1, task)}
    else:
        loopback = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "scheduler_kwargs": {"dashboard": False}}
        nested = types.FunctionType(task.__code__, {"os": os})  # so that it is sent, and the workers need not import it
        with (
            dask.config.set({"distributed.scheduler.allowed-failures": 0, "distributed.nanny.pre-spawn-environ": {}}),
            LocalCluster(n_workers=1, threads_per_worker=1, silence_logs=logging.CRITICAL, **loopback) as theirs,
            cluster.connected(theirs.scheduler_address) as client,
        ):
            found = {job.name: outcome for job, outcome in cluster.run(client, jobs, nested)}
    assert found["good"] == {"file": 0.25} and "ZeroDivisionError" in found[""] and "worker died" in found["poison"]


def test_a_windows_client_sends_no_path_that_linux_cannot_unpickle(study):
    recipe = hivjax.load_study(study, region="=North").recipe
    folder = PureWindowsPath(r"C:\Users\Amai")
    sources = {key: source._replace(path=folder / source.path.name) for key, source in recipe.sources.items()}
    sent = pickle.dumps(ready(fit_to_files, Job("", {}, {}, SimpleNamespace(recipe=recipe._replace(sources=sources)))))
    assert b"pathlib" not in sent
    arrived = pickle.loads(sent).args[0].sources["prevalence"]
    assert (arrived.path.name, arrived.text) == ("data.csv", recipe.sources["prevalence"].text)


@pytest.mark.parametrize(("backend", "memory", "workers"), [("cpu", 1e12, 8), ("cpu", 7e9, 2), ("gpu", 1e12, 4)])
def test_workers_keep_to_the_share_of_a_node_and_do_not_crowd_a_gpu(monkeypatch, backend, memory, workers):
    monkeypatch.setattr(local, "_has_accelerator", lambda: backend == "gpu")
    monkeypatch.setattr(local.psutil, "virtual_memory", lambda: SimpleNamespace(available=5e11))
    monkeypatch.setattr(local.machine, "cores", lambda: 8)
    monkeypatch.setattr(local.machine, "memory_limit", lambda: memory)
    assert local.default_workers() == workers
