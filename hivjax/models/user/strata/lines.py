"""The line of a user's code on which something was declared, for messages."""

import inspect
from pathlib import Path
from typing import Any

import jax
import numpy as np

from hivjax.errors import InputError

_LIBRARIES = (Path(__file__).parents[3], Path(jax.__file__).parent, Path(np.__file__).parent)


def current_line() -> str:
    """The file and line of the user's code that is now running, as in "model.py, line 12"."""
    frame = inspect.currentframe()
    while frame and any(Path(frame.f_code.co_filename).is_relative_to(folder) for folder in _LIBRARIES):
        frame = frame.f_back
    if frame is None:
        return "The model"
    return _in_words(frame.f_code.co_filename, frame.f_lineno)


def line_of(method: Any) -> str:
    """The file and line on which a user's method begins."""
    code = inspect.unwrap(method).__code__
    return _in_words(code.co_filename, code.co_firstlineno)


def _in_words(file: str, line: int) -> str:
    return f"{'The cell' if 'ipykernel' in file else file}, line {line}"


def fault(message: str, line: str = "") -> InputError:
    """The error for a wrong declaration, on that `line` or else on the one that is running."""
    return InputError(f"{line or current_line()}: {message}")
