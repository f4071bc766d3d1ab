"""A researcher's own model, from its file or its class. Loading a file runs it."""

import hashlib
import math
import re
import sys
import types
from collections import OrderedDict
from pathlib import Path
from typing import Any

import jax

from hivjax.errors import InputError, suggest
from hivjax.inputs import text, trust
from hivjax.inputs.text import Source
from hivjax.models.compartmental import CompartmentalModel
from hivjax.models.compartmental.checks import blamed, checked
from hivjax.models.compartmental.equations import ON_ART, as_arrays
from hivjax.models.compartmental.groups import members
from hivjax.models.compartmental.probe import examined, unread_interventions
from hivjax.surveillance import SEXES, Stratum

_NAME = re.compile(r"(?P<file>.+\.py)(\s*:\s*(?P<kind>\w*))?", re.IGNORECASE)
_IN_PYTHON = "(a class in Python)"  # in place of a file's name
_SEXLESS = "the model has no sexes, so antenatal prevalence follows that of both, and anc_bias includes the difference"

_loaded: dict[tuple[str, str], type[CompartmentalModel]] = {}  # by the hash of its source, and its name


def is_own(model: Any) -> bool:
    return not isinstance(model, str) or ":" in model or bool(_NAME.fullmatch(model))


def read_model(model: str | type, folder: Path, place: str) -> tuple[str, Source]:
    """Its name, as a result records it, and its source. `model` is "FILE.py:Class", or the class itself."""
    if not isinstance(model, str):
        kind = _completed(model, getattr(model, "__name__", place))
        source = Source(Path(_IN_PYTHON), f"# The fingerprint of {kind.__name__}: {kind.fingerprint}\n")
        _loaded[source.sha256, kind.__name__] = kind
        return kind.__name__, source
    if not ((parts := _NAME.fullmatch(model)) and parts["kind"]):
        raise InputError(f'{place}: model is "{model}". Name a file and a class in it, as in "my_model.py:MyModel".')
    source = text.read(folder / Path(parts["file"]).expanduser())
    trust.remember(source)
    _loaded.pop((source.sha256, parts["kind"]), None)  # it may read other files, which may have changed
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
        _loaded[source.sha256, name] = _completed(found[name], str(source.path))
    return _loaded[source.sha256, name]


def require_unchanged(kind: type[CompartmentalModel], source: Source, fingerprint: str) -> None:
    """A class computes with its globals as they are now, and a file with whatever it reads when it is run."""
    if (examined(kind.__bases__[0])[0] if is_class(source) else kind.fingerprint) != fingerprint:
        raise InputError(
            f"The model {kind.__name__} no longer computes what it did when this study was loaded, or this fit made: a "
            "constant, function or file that it uses has changed. Restore that; or load the study and fit it again."
        )


def is_class(source: Source) -> bool:
    """If so, the source's text is a fingerprint, and is never run."""
    return source.path.name == _IN_PYTHON


def _completed(kind: Any, place: str) -> type[CompartmentalModel]:
    """A subclass, with what hivjax has worked out about it."""
    counts, derived = checked(kind, place)

    def in_order(self: CompartmentalModel, values: Any) -> Any:  # JAX sorts a dict
        found = as_arrays(kind.derived(self, {**values, **dict.fromkeys(kind.interventions, 0.0)}))
        return OrderedDict(found)

    sexes = tuple(sex for sex in SEXES if members(kind.groups, Stratum(sex, 15, 49, 0.0)) is not None)
    years = range(math.ceil(kind.first_date), max(2021, math.ceil(kind.first_date) + 10))
    with blamed(place, "when its equations are tried"):
        fingerprint, faults = examined(kind)
        unread = unread_interventions(kind)
    worked_out = {
        "fingerprint": fingerprint,
        "faults": faults,
        "unread_interventions": unread,
        "has_art": ON_ART in counts,
        "sexes": sexes,
        "caveats": (*kind.caveats, *[_SEXLESS] * all(sex == "both" for sex, *_ in kind.groups)),
        "highlights": kind.highlights or tuple(kind.parameters)[:4],
        "derived": in_order,
        "derived_meanings": {name: kind.derived_meanings.get(name, name.replace("_", " ")) for name in derived},
        "simulated": {f"prevalence_{year}": Stratum("both", 15, 49, year + 0.5) for year in years},
    }
    return type(kind.__name__, (kind,), worked_out)


def _run(source: Source) -> types.ModuleType:
    name = "_hivjax_model_" + hashlib.sha256(f"{source.path}{source.text}".encode()).hexdigest()[:16]
    module = sys.modules[name] = types.ModuleType(name)  # dataclasses look their module up there
    with blamed(str(source.path), "when the file is run"), jax.enable_x64(True):
        exec(compile(source.text, str(source.path), "exec", dont_inherit=True), vars(module))
    return module
