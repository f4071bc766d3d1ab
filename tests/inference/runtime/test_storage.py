"""Windows' locked files and clusters' file systems, as far as Linux can imitate them."""

import errno
import os
import subprocess
import sys
import time
from pathlib import Path

import pytest

from hivjax.files import write_files
from imisjax import StorageError
from imisjax.runtime import storage

OLD, NEW = (
    {"a.csv": "old a", "b.csv": "old b", "c.csv": "old c"},
    dict.fromkeys(("a.csv", "b.csv", "c.csv", "d"), "new"),
)


def held(folder):
    return {path.name: path.read_text() for path in folder.iterdir()}


@pytest.fixture
def refuse(monkeypatch, tmp_path):
    """Makes `os.replace` fail as on Windows, whenever a given function of the source and target says so."""
    write_files(tmp_path, OLD)
    monkeypatch.setattr(storage, "_PAUSES", (0, 0, 0))
    replace = os.replace

    def patch(when):
        def refusing(source, target):
            if when(Path(source), Path(target)):
                raise PermissionError(errno.EACCES, "Access is denied")
            replace(source, target)

        monkeypatch.setattr(os, "replace", refusing)

    return patch


@pytest.mark.parametrize("name", OLD)
def test_a_file_that_is_open_in_excel_leaves_every_output_as_it_was(refuse, tmp_path, name):
    refuse(lambda source, target: target.name == name)
    with pytest.raises(StorageError, match=f"{name}: Access is denied. What was there before is unchanged. Close it"):
        write_files(tmp_path, NEW)
    assert held(tmp_path) == OLD


def test_outputs_that_cannot_be_put_back_are_named_and_their_earlier_text_is_kept(refuse, tmp_path):
    refuse(lambda source, target: target.name == "b.csv" or source.suffix == ".earlier")
    with pytest.raises(StorageError, match=r"only these files are new: c\.csv\."):
        write_files(tmp_path, NEW)
    assert held(tmp_path) == OLD | {"c.csv": "new", ".c.csv.earlier": "old c"}


def test_a_virus_scanner_is_waited_for(refuse, tmp_path):
    answers = iter([True, True, False] * 5)
    refuse(lambda source, target: next(answers))
    write_files(tmp_path, NEW)
    with storage.atomic(tmp_path / "e") as temporary:
        temporary.write_text("new")
    assert held(tmp_path) == NEW | {"e": "new"}


HOLDER = """
import errno, fcntl, pathlib, runpy, socket, sys, time
def flock(*_): raise OSError(errno.ENOSYS, "Function not implemented")
fcntl.flock = flock
if sys.argv[3] == "another-node":
    socket.gethostname = lambda: "another-node"
claimed = runpy.run_path(sys.argv[1])["claimed"]  # without waiting for JAX
claimed.__wrapped__.__globals__["_LEASE_SECONDS"] = float(sys.argv[4])
with claimed(pathlib.Path(sys.argv[2])):
    print("held", flush=True)
    time.sleep(60)
"""


@pytest.mark.parametrize(("node", "lease"), [("another-node", 1.0), ("this-node", 15.0)])
def test_without_flock_a_live_run_keeps_its_folder_and_a_killed_one_does_not(tmp_path, monkeypatch, node, lease):
    def flock(*_):
        raise OSError(errno.ENOSYS, os.strerror(errno.ENOSYS))

    monkeypatch.setattr(pytest.importorskip("fcntl"), "flock", flock)
    monkeypatch.setattr(storage, "_LEASE_SECONDS", lease)
    command = [sys.executable, "-c", HOLDER, storage.__file__, tmp_path, node, str(lease)]
    with subprocess.Popen(command, stdout=subprocess.PIPE) as holder:
        try:
            assert holder.stdout.readline() == b"held\n"
            start = time.monotonic()
            with pytest.raises(StorageError, match="Another run is using"), storage.claimed(tmp_path):
                pass
        finally:
            holder.kill()
    theirs = (tmp_path / ".lease").read_text()
    with storage.claimed(tmp_path):
        assert (tmp_path / ".lease").read_text() != theirs
    assert time.monotonic() - start < 10  # so on this node, neither the refusal nor the takeover waited out the lease
    assert not list(tmp_path.iterdir())
