"""A run that wakes to find its folder taken leaves the other run's files alone."""

import time

import pytest

from imisjax import StorageError
from imisjax.runtime import storage
from imisjax.runtime.checkpoint import Checkpoints

THEIRS = {".lease": "another run", ".state.npz.partial": "theirs", "state.npz": "theirs"}


def take_over(folder):
    for name, text in THEIRS.items():
        (folder / "new").write_text(text)
        (folder / "new").replace(folder / name)


def in_mid_write(folder):
    with storage.atomic(folder / "state.npz") as temporary:
        temporary.write_text("ours")
        take_over(folder)


@pytest.mark.parametrize(
    "write",
    [
        lambda folder: Checkpoints(folder, ()).save("state", {"step": 2}),
        lambda folder: Checkpoints(folder, ()).clear(),
        lambda folder: storage.write_together({folder / "state.npz": b"ours", folder / "below" / "more": b"ours"}),
        in_mid_write,
    ],
)
def test_a_run_that_has_lost_its_lease_stops_before_its_next_write(tmp_path, write):
    folder = tmp_path / "run"
    with storage.claimed(folder):
        Checkpoints(folder, ()).save("state", {"step": 1})
        if write is not in_mid_write:
            take_over(folder)
        with pytest.raises(StorageError, match=r"^This run has lost its hold on"):
            write(folder)
        storage.write_together({tmp_path / "elsewhere": b"ours"})
    assert {path.name: path.read_text() for path in folder.iterdir()} == THEIRS


def test_a_lease_that_is_renewed_goes_on_serving(tmp_path, monkeypatch):
    monkeypatch.setattr(storage, "_LEASE_SECONDS", 2.0)
    with storage.claimed(tmp_path):
        time.sleep(0.6)
        storage.write_together({tmp_path / "result": b"ours"})
    assert (tmp_path / "result").read_text() == "ours"
