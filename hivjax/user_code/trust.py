"""Which code this user has chosen to run, so that a result from someone else cannot run its own unasked."""

import contextlib
import os
from pathlib import Path

from hivjax.errors import InputError
from hivjax.inputs.reading.text import Source

SWITCH = "HIVJAX_RUN_STORED_CODE"

_in_this_process: set[str] = set()


def _mark(source: Source) -> Path:
    state = Path(os.environ.get("XDG_STATE_HOME") or Path.home() / ".local" / "state")
    return state / "hivjax" / "models-run" / source.sha256


def allow(source: Source) -> None:
    """Let this process run the text, as a worker may run the code of the study that its user has sent it."""
    _in_this_process.add(source.sha256)


def remember(source: Source) -> None:
    """Allow this file now and in later processes, because the user has named this file, in a study or a command."""
    allow(source)
    with contextlib.suppress(OSError, RuntimeError):  # without a home, `SWITCH` still serves
        _mark(source).parent.mkdir(parents=True, exist_ok=True)
        _mark(source).touch()


def require(source: Source) -> None:
    with contextlib.suppress(OSError, RuntimeError):
        if source.sha256 in _in_this_process or os.environ.get(SWITCH) == "1" or _mark(source).exists():
            return
    raise InputError(
        f"The fit holds the Python code of {source.path.name}, which you have not run on this machine. "
        f"This would run it. If you trust whoever made the fit, set the environment variable {SWITCH}=1; "
        "or get the study, read that file, and run `hivjax check` on it once."
    )
