"""Files that are replaced whole or not at all, in a folder that one run holds at a time."""

import contextlib
import functools
import os
import shutil
import threading
import time
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import NamedTuple

import filelock

_PAUSES = (0.02, 0.05, 0.1, 0.2, 0.4, 0.8)  # seconds; a virus scanner holds a new file for a moment
_LEASE_SECONDS = 15.0  # filelock needs all the runs that meet in a folder to agree on this


class StorageError(OSError):
    """An error raised when a folder or file of results cannot be used. The message says which, why, and what to do."""


class _Lease(NamedTuple):
    """A claim on a folder. Another run may take it while this one is suspended."""

    marker: Path
    text: bytes  # the marker's contents, which name this claim
    compromised: threading.Event

    def is_lost(self) -> bool:
        """Whether this run has lost its claim.

        The marker is read too, because a run that wakes can write before its heartbeat has noticed anything.
        """
        try:
            return self.compromised.is_set() or self.marker.read_bytes() != self.text
        except OSError as error:
            return isinstance(error, FileNotFoundError)


_leases: list[_Lease] = []  # those that this process holds


@contextlib.contextmanager
def atomic(path: Path) -> Iterator[Path]:
    """A temporary path to write to. It replaces `path` only once it is whole and on the disk."""
    temporary = _beside(path, "partial")
    require_claim(path)
    try:
        yield temporary
        _flush(temporary)
        require_claim(path)
        _patiently(temporary.replace, path)
    except OSError as error:
        require_claim(path)
        raise _not_written(path, error) from error
    finally:
        _remove(temporary)


def write_together(contents: Mapping[Path, bytes | memoryview]) -> None:
    """Write several files, so that all are replaced or none is.

    The first is put in place last, so it can mark the others as whole.
    """
    paths, replaced, stuck = list(contents), [], []
    path = Path()
    try:
        for path in paths:
            require_claim(path)
            path.parent.mkdir(parents=True, exist_ok=True)
            _beside(path, "partial").write_bytes(contents[path])
            _flush(_beside(path, "partial"))
            _remove(_beside(path, "earlier"))
            if path != paths[0] and path.exists():
                _patiently(shutil.copy2, path, _beside(path, "earlier"))
        for path in reversed(paths):
            require_claim(path)
            _patiently(_beside(path, "partial").replace, path)
            replaced.append(path)
    except BaseException as error:  # Ctrl-C too
        require_claim(path)  # or else what would be put back is the other run's to keep
        stuck = [each for each in replaced if paths[0] not in replaced and not _restored(each)]
        if isinstance(error, OSError):
            raise _not_written(path, error, *stuck) from error
        raise
    finally:
        for path in paths:
            _remove(_beside(path, "partial"))
            if path not in stuck:
                _remove(_beside(path, "earlier"))


@contextlib.contextmanager
def claimed(folder: Path) -> Iterator[None]:
    """Hold `folder` for this run. If the process is killed, the next run can take it."""
    compromised = threading.Event()
    try:
        folder.mkdir(parents=True, exist_ok=True)
        marker = folder.resolve() / ".lease"
        # A lease needs no flock, which Lustre, NFS and SMB mounts may lack, and it lapses unless it is renewed.
        lock = filelock.SoftFileLease(
            marker,
            lease_duration=_LEASE_SECONDS,
            heartbeat_interval=_LEASE_SECONDS / 15,
            on_compromise=lambda _: compromised.set(),
        )
        lock.acquire(timeout=1.3 * _LEASE_SECONDS, cancel_check=functools.partial(_is_renewed, marker, set()))
    except filelock.Timeout as error:
        raise StorageError(
            f"Another run is using {folder}, and holds {Path(error.lock_file).name} in it. "
            "Wait for it to end, or choose another folder."
        ) from None
    except OSError as error:
        raise StorageError(f"Cannot write to {folder}: {error.strerror or error}. Choose another folder.") from error
    with contextlib.ExitStack() as held:
        held.callback(lock.release)
        _leases.append(lease := _Lease(marker, marker.read_bytes(), compromised))
        held.callback(_leases.remove, lease)
        yield


def require_claim(path: Path) -> None:
    """Stop before writing `path`, if this run has lost the folder that it is in."""
    if folder := _lost_folder(path):
        raise StorageError(
            f"This run has lost its hold on {folder}, as can happen to a job that is suspended, and another run may be "
            "using that folder. It wrote nothing more. When no other run is there, run the same command again."
        )


def _lost_folder(path: Path) -> Path | None:
    around = (lease for lease in list(_leases) if lease.marker.parent in path.resolve().parents)
    return next((lease.marker.parent for lease in around if lease.is_lost()), None)


def _is_renewed(marker: Path, times_seen: set[int]) -> bool:
    """Whether the lease has been renewed since the first call. Its holder is then alive, and need not be waited for."""
    with contextlib.suppress(OSError):
        times_seen.add(marker.stat().st_mtime_ns)
    return len(times_seen) > 1


def _beside(path: Path, ending: str) -> Path:
    return path.with_name(f".{path.name}.{ending}")


def _flush(path: Path) -> None:
    def flush() -> None:
        with path.open("rb+") as file:
            os.fsync(file.fileno())

    _patiently(flush)


def _remove(path: Path) -> None:
    """Delete a file, unless this run has lost its folder.

    In a folder that this run has lost, a file of that name may be the other run's.
    """
    if not _lost_folder(path):
        with contextlib.suppress(OSError):
            path.unlink()


def _patiently(action: Callable[..., object], *paths: Path) -> object:
    """Call `action(*paths)`, and try again after a pause if permission is denied.

    Windows refuses to touch a file that another program has open, however briefly.
    """
    for pause in _PAUSES:
        try:
            return action(*paths)
        except PermissionError:
            time.sleep(pause)
    return action(*paths)


def _restored(path: Path) -> bool:
    earlier = _beside(path, "earlier")
    try:
        _patiently(earlier.replace, path) if earlier.exists() else _patiently(path.unlink)
    except OSError:
        return False
    return True


def _not_written(path: Path, error: OSError, *stuck: Path) -> StorageError:
    state = "What was there before is unchanged."
    if stuck:
        state = (
            f"The folder now mixes two runs: only these files are new: {', '.join(each.name for each in stuck)}. "
            "Any that they replaced are beside them, with names that end in .earlier."
        )
    cure = "Free some disk space or check the folder's permissions"
    if isinstance(error, PermissionError):
        cure = "Close it if it is open in Excel or another program, or check the folder's permissions"
    return StorageError(
        f"Could not write {path}: {error.strerror or error}. {state} {cure}, then run the same command again."
    )
