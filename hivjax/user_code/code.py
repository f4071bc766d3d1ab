"""Run a user's Python file, and turn what goes wrong in it into a message that names the line."""

import contextlib
import hashlib
import re
import sys
import traceback
import types
from collections.abc import Iterator
from typing import Any

import jax

from hivjax.errors import InputError, suggest
from hivjax.inputs.reading.text import Source
from hivjax.user_code import trust

NAME = re.compile(r"(?P<file>.+\.py)(\s*:\s*(?P<name>\w*))?", re.IGNORECASE)  # of something in a file
_STANDS_ALONE = "The file must stand alone, because its text is all that a result stores and that a cluster is sent."


class UnknownParameter(KeyError):
    """A user's code asked for a parameter that is not known. Its argument is the whole message."""


class Parameters(dict):
    """The `p` that a user's methods are given, which says so if they ask for what it lacks."""

    def __missing__(self, name: str) -> Any:
        raise UnknownParameter(
            f"p['{name}'] is not among the model's parameters or interventions. "
            f"Add it to `parameters`, and give it a prior. {suggest(str(name), self)}"
        )


def run(source: Source) -> types.ModuleType:
    """Run a user's text as a module.

    This is the one place where that is done, so it is here that the user must have agreed to it.
    """
    trust.require(source)
    name = "_hivjax_code_" + hashlib.sha256(f"{source.path}{source.text}".encode()).hexdigest()[:16]
    module = sys.modules[name] = types.ModuleType(name)  # dataclasses look their module up there
    with blamed(str(source.path), "when the file is run"), jax.enable_x64(True):
        exec(compile(source.text, str(source.path), "exec", dont_inherit=True), vars(module))
    return module


@contextlib.contextmanager
def blamed(place: str, doing: str, file: str | None = None) -> Iterator[None]:
    """Turn any error of a user's code into a message that names its line."""
    try:
        yield
    except InputError:
        raise
    except (Exception, SystemExit) as error:
        frames = [frame for frame in traceback.extract_tb(error.__traceback__) if frame.filename in (place, file)]
        line = frames[-1].lineno if frames else getattr(error, "lineno", None)
        doing = f"in {frames[-1].name}" if frames and frames[-1].name.isidentifier() else doing
        raise InputError(f"{place}{f', line {line}' if line else ''}, {doing}: {_explained(error)}") from error


def _explained(error: BaseException) -> str:
    if isinstance(error, UnknownParameter):
        return error.args[0]
    if isinstance(error, jax.errors.TracerBoolConversionError):
        return "`if`, `min` or `max` is applied to a value that varies. Use jnp.where, jnp.minimum or jnp.maximum."
    if isinstance(error, jax.errors.TracerArrayConversionError | jax.errors.ConcretizationTypeError):
        return "NumPy, `math` or `float` is applied to a value that varies. Use jax.numpy for it."
    if isinstance(error, TypeError) and "Labelled" in str(error):
        return "that function does not take numbers by stratum. Write it as in apply(jnp.exp, rate), or use .sum()."
    first_line = (error.msg if isinstance(error, SyntaxError) else str(error)).strip().partition("\n")[0]
    said = f"{type(error).__name__}: {first_line.removesuffix('.')}."
    if isinstance(error, ImportError) or getattr(error, "name", None) == "__file__":
        return f"{said} It can import installed packages only. {_STANDS_ALONE}"
    return f"{said} Correct the code there."
