"""A researcher's own model, from its file or its class. Loading a file runs it."""

import hashlib
import re
import sys
import types
from pathlib import Path
from typing import Any

import jax

from hivjax.errors import InputError, suggest
from hivjax.inputs import text, trust
from hivjax.inputs.own_model_checks import blamed, checked, fingerprint
from hivjax.inputs.text import Source
from hivjax.models.compartmental import CompartmentalModel

_NAME = re.compile(r"(?P<file>.+\.py)(\s*:\s*(?P<kind>\w*))?", re.IGNORECASE)
_IN_PYTHON = "(a class in Python)"  # in place of a file's name

_loaded: dict[tuple[str, str], type[CompartmentalModel]] = {}  # by the hash of its source, and its name


def is_own(model: Any) -> bool:
    return not isinstance(model, str) or ":" in model or bool(_NAME.fullmatch(model))


def read_model(model: str | type, folder: Path, place: str) -> tuple[str, Source]:
    """Its name, as a result records it, and its source. `model` is "FILE.py:Class", or the class itself."""
    if not isinstance(model, str):
        kind = checked(model, getattr(model, "__name__", place))
        source = Source(Path(_IN_PYTHON), fingerprint(kind))
        _loaded[source.sha256, kind.__name__] = kind
        return kind.__name__, source
    if not ((parts := _NAME.fullmatch(model)) and parts["kind"]):
        raise InputError(f'{place}: model is "{model}". Name a file and a class in it, as in "my_model.py:MyModel".')
    source = text.read(folder / Path(parts["file"]).expanduser())
    trust.remember(source)
    return f"{source.path.name}:{parts['kind']}", source


def model_class(name: str, source: Source) -> type[CompartmentalModel]:
    """From the source's text alone, which is all that a stored result or a cluster's worker has."""
    name = name.rpartition(":")[2]
    if (source.sha256, name) not in _loaded:
        if is_class(source):
            raise InputError(
                f"The model {name} was a class in Python, so its code is not stored. Give the same class to "
                f'load_study again first; or save it in a file, and name it as "my_model.py:{name}".'
            )
        found = {key: x for key, x in vars(_run(source)).items() if isinstance(x, type) and x is not CompartmentalModel}
        if name not in found:
            cure = suggest(name, found) if found else f"Write `class {name}(hivjax.CompartmentalModel):`."
            raise InputError(f"{source.path}: there is no class '{name}' in it. {cure}")
        _loaded[source.sha256, name] = checked(found[name], str(source.path))
    return _loaded[source.sha256, name]


def is_class(source: Source) -> bool:
    """If so, the source's text is a fingerprint, and is never run."""
    return source.path.name == _IN_PYTHON


def _run(source: Source) -> types.ModuleType:
    name = "_hivjax_model_" + hashlib.sha256(f"{source.path}{source.text}".encode()).hexdigest()[:16]
    module = sys.modules[name] = types.ModuleType(name)  # dataclasses look their module up there
    with blamed(str(source.path), "when the file is run"), jax.enable_x64(True):
        exec(compile(source.text, str(source.path), "exec", dont_inherit=True), vars(module))
    return module
