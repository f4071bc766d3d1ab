"""A researcher's own model, from its file or its class. Loading a file runs it."""

from pathlib import Path
from typing import Any

from hivjax.errors import InputError, suggest
from hivjax.inputs.reading import text
from hivjax.inputs.reading.text import Source
from hivjax.models.base import Model
from hivjax.models.user import trial
from hivjax.models.user.compartmental.adapter import Adapter
from hivjax.models.user.compartmental.adapting import adapted
from hivjax.models.user.compartmental.checks import checked
from hivjax.models.user.compartmental.probe import examined
from hivjax.models.user.declared import adapter as declared
from hivjax.models.user.declared.model import DeclaredModel
from hivjax.user_code import code, trust

_IN_PYTHON = "(a class in Python)"  # in place of a file's name

_loaded: dict[tuple[str, str], type[Model]] = {}  # by the hash of its source, and its name


def is_own(model: Any) -> bool:
    return not isinstance(model, str) or ":" in model or bool(code.NAME.fullmatch(model))


def read_model(model: str | type, folder: Path, place: str) -> tuple[str, Source]:
    """The model's name, as a result records it, and its source. `model` is "FILE.py:Class", or the class itself."""
    if not isinstance(model, str):
        kind = _completed(model, getattr(model, "__name__", place), is_in_a_file=False)
        source = Source(Path(_IN_PYTHON), f"# The fingerprint of {kind.__name__}: {kind.about.fingerprint}\n")
        _loaded[source.sha256, kind.__name__] = kind
        return kind.__name__, source
    if not ((parts := code.NAME.fullmatch(model)) and parts["name"]):
        raise InputError(f'{place}: model is "{model}". Name a file and a class in it, as in "my_model.py:MyModel".')
    source = text.read(folder / Path(parts["file"]).expanduser())
    trust.remember(source)
    _loaded.pop((source.sha256, parts["name"]), None)  # it may read other files, which may have changed
    return f"{source.path.name}:{parts['name']}", source


def model_class(name: str, source: Source) -> type[Model]:
    """The model's class, from the source's text alone, which is all that a stored result or a cluster's worker has."""
    name = name.rpartition(":")[2]
    if (source.sha256, name) not in _loaded:
        if is_class(source):
            raise InputError(
                f"The model {name} was a class in Python, so its code is not stored. Give the same class to "
                f'load_study again first; or save it in a file, and name it as "my_model.py:{name}".'
            )
        found = {
            key: x
            for key, x in vars(code.run(source)).items()
            if isinstance(x, type) and not x.__module__.startswith("hivjax.")
        }
        if name not in found:
            cure = suggest(name, found) if found else f"Write `class {name}(hivjax.DeclaredModel):`."
            raise InputError(f"{source.path}: there is no class '{name}' in it. {cure}")
        _loaded[source.sha256, name] = _completed(found[name], str(source.path))
    return _loaded[source.sha256, name]


def require_unchanged(kind: type[Model], source: Source, fingerprint: str) -> None:
    """Raise `InputError` if the model no longer computes what its `fingerprint` records.

    A class computes with its globals as they are now, and a file with whatever it reads when it is run.
    """
    now = kind.about.fingerprint
    if is_class(source):
        now = examined(kind.kind)[0] if issubclass(kind, Adapter) else trial.fingerprint(kind)
    if now != fingerprint:
        raise InputError(
            f"The model {kind.__name__} no longer computes what it did when this study was loaded, or this fit made: a "
            "constant, function or file that it uses has changed. Restore that; or load the study and fit it again."
        )


def is_class(source: Source) -> bool:
    """Whether the model was given as a class in Python. If so, the source's text is a fingerprint, and is never run."""
    return source.path.name == _IN_PYTHON


def _completed(kind: Any, place: str, is_in_a_file: bool = True) -> type[Model]:
    """A researcher's class as a `Model`, in an adapter if it needs one, with what hivjax has worked out about it."""
    if isinstance(kind, type) and issubclass(kind, Model):
        return trial.completed(kind, place, is_in_a_file=is_in_a_file)
    if isinstance(kind, type) and issubclass(kind, DeclaredModel):
        return declared.completed(kind, place)
    return adapted(kind, checked(kind, place), place)
