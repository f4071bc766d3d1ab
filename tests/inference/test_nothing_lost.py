"""Stopping, resuming, and sharing the work out change no result."""

import shutil
import signal
import sys
from functools import partial
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import numpyro
import problems
import pytest
import xarray as xr
from apart import apart, fit_banana, mean_of_many_roots
from numpyro.distributions import Normal

import imisjax
from imisjax import migrations
from imisjax.model.evaluate import Evaluator
from imisjax.model.target import Target
from imisjax.runtime.checkpoint import Checkpoints
from imisjax.runtime.storage import claimed


def assert_same_draws(path, expected):
    found = xr.load_datatree(path, engine="h5netcdf")
    for group in ("posterior", "imis_history", "nuts"):
        xr.testing.assert_equal(found[group].to_dataset(), expected[group].to_dataset())
    assert found.attrs["log_evidence"] == expected.attrs["log_evidence"]


@pytest.fixture(scope="module")
def unbroken():
    return imisjax.sample(problems.banana().model, sampler="both", nuts_ess=100)


@pytest.mark.xdist_group("banana")
@pytest.mark.skipif(sys.platform == "win32", reason="POSIX signals")
def test_a_run_stopped_in_each_phase_ends_as_an_unbroken_one(tmp_path, unbroken):
    folder = tmp_path / "run"
    stops = [
        (signal.SIGKILL, "the posterior's shape", "search-0"),
        (signal.SIGINT, "so far worth", "final"),
        (signal.SIGKILL, "draw 12", "nuts"),
    ]
    for signal_number, words, saved in stops:
        ended = apart(fit_banana, folder, signal_number, words)
        assert ended == -signal.SIGKILL if signal_number == signal.SIGKILL else isinstance(ended, KeyboardInterrupt)
        assert (folder / f"{saved}.npz").exists()
    assert apart(fit_banana, folder, signal.SIGKILL, "warming up") == (1, 1)  # which a resumed run does not do again
    assert_same_draws(tmp_path / "run.nc", unbroken)


@pytest.mark.xdist_group("banana")
def test_every_device_is_used_and_the_result_is_the_same(tmp_path, unbroken):
    assert apart(partial(fit_banana, device_count=3), tmp_path / "run") == (3, 3)
    assert_same_draws(tmp_path / "run.nc", unbroken)


def test_a_checkpoint_of_format_1_is_resumed_with_its_draws(tmp_path):
    known, stored = problems.banana(), Path(__file__).parents[1] / "stored" / "format-1-checkpoint"
    shutil.copytree(stored, tmp_path / "run")
    readers = migrations.format_1(Evaluator(Target(known.model, None)))
    before = Checkpoints(stored, migrations.KINDS, readers).load("search-0").history
    data = imisjax.sample(known.model, sampler="both", ess=500, nuts_ess=100, checkpoint=tmp_path / "run")
    assert imisjax.summary(data)["converged"] and before[-1].stage == "flow"
    assert data["imis_history"]["ess"][: len(before)].to_numpy().tolist() == [step.diagnostics.ess for step in before]
    assert data.attrs["log_evidence"] == pytest.approx(known.log_evidence, abs=0.1)


@pytest.mark.xdist_group("banana")
def test_batched_linear_algebra_on_every_core_does_not_hang():
    """Two such programs at once deadlock XLA's threads."""
    assert apart(mean_of_many_roots, seconds=120) == 2


def normal_model(observed, prior_sd):
    numpyro.sample("y", Normal(numpyro.sample("x", Normal(0.0, prior_sd))), obs=observed)


def test_a_change_or_damage_is_refused_by_name(tmp_path):
    def sample(*args, **options):
        return imisjax.sample(normal_model, args, checkpoint=tmp_path, ess=1000, **options)

    first = sample(1.0, 2.0)
    for args, options, change in [
        ((1.1, 2.0), {}, "the data"),
        ((1.0, 3.0), {}, "the priors"),
        ((1.0, 2.0), {"seed": 1}, "seed"),
    ]:
        with pytest.raises(imisjax.StorageError, match=f"has changed: {change}"):
            sample(*args, **options)

    damaged = tmp_path / "search-1.npz"
    damaged.write_bytes(damaged.read_bytes()[:5000])
    with pytest.raises(imisjax.StorageError, match=r"search-1\.npz is damaged"):
        sample(1.0, 2.0)
    shutil.rmtree(tmp_path)  # as the message says
    assert sample(1.0, 2.0)["posterior"].equals(first["posterior"])


def test_changed_data_are_noticed_where_no_prior_draw_has_a_likelihood(tmp_path):
    def model(centre):
        x = numpyro.sample("x", Normal())
        numpyro.factor("window", jnp.where(abs(x - 1) < 0.001, -(((x - centre) / 0.001) ** 2), -np.inf))

    imisjax.sample(model, (1.0,), checkpoint=tmp_path, ess=500)
    with pytest.raises(imisjax.StorageError, match="has changed: the data"):
        imisjax.sample(model, (1.0005,), checkpoint=tmp_path, ess=500)


def test_classic_imis_resumes_too(tmp_path):
    def stop(progress):
        if "step 2" in progress.doing:
            raise KeyboardInterrupt

    model, classic = problems.banana().model, imisjax.Classic(2000, 200)
    with pytest.raises(KeyboardInterrupt):
        imisjax.sample(model, classic=classic, checkpoint=tmp_path, progress=stop)
    assert (tmp_path / "classic-2.npz").exists()
    resumed = imisjax.sample(model, classic=classic, checkpoint=tmp_path)
    assert resumed["posterior"].equals(imisjax.sample(model, classic=classic)["posterior"])


@pytest.mark.xdist_group("banana")
def test_two_runs_cannot_share_a_folder(tmp_path):
    with claimed(tmp_path):
        assert "Another run is using" in str(apart(fit_banana, tmp_path))


@pytest.mark.skipif(not Path("/dev/full").exists(), reason="needs a device that is always full")
def test_a_full_disk_leaves_the_last_checkpoint_whole(tmp_path):
    checkpoints = Checkpoints(tmp_path, ())
    checkpoints.save("state", {"draws": np.arange(3)})
    (tmp_path / ".state.npz.partial").symlink_to("/dev/full")
    with pytest.raises(imisjax.StorageError, match="No space left on device"):
        checkpoints.save("state", {"draws": np.arange(100_000)})
    assert checkpoints.load("state")["draws"].tolist() == [0, 1, 2]
