"""A dict that is given in Python in place of a TOML file."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import jax
import numpy as np

from hivjax.errors import InputError
from hivjax.inputs.reading.text import DEEPEST, Source, toml_value


def as_parsed(value: Any, place: str, depth: int = 0) -> Any:
    """Return `value` in the types that a TOML file gives: tuples and arrays as lists, and NumPy's numbers as plain."""
    if isinstance(value, np.ndarray | np.generic | jax.Array):
        value = value.tolist()
    if not isinstance(value, Mapping | list | tuple):
        return value
    if depth > DEEPEST:
        raise InputError(f"{place}: lists or dicts are nested more than {DEEPEST} deep. Remove the extra brackets.")
    if not isinstance(value, Mapping):
        return [as_parsed(x, place, depth + 1) for x in value]
    for key in (key for key in value if not isinstance(key, str)):
        raise InputError(f"{place}: the key {key!r} is not text. Put it in quotes.")
    return {key: as_parsed(x, place, depth + 1) for key, x in value.items()}


def plain_data(value: Any, place: str) -> Any:
    """Return `as_parsed(value)`, once it is known to hold only what a result can store."""
    found = as_parsed(value, place)
    for leaf in jax.tree.leaves(found, is_leaf=lambda x: x is None):
        if not isinstance(leaf, str | int | float):
            cure = 'A function must be saved in a file, and named as in "my_terms.py:reported".'
            cure = cure if callable(leaf) else "Give a number, text, a list or a dict; or leave the key out."
            raise InputError(f"{place}: {leaf!r} cannot be stored with a result as plain data. {cure}")
    return found


def as_source(content: Mapping[str, Any], place: str) -> Source:
    """Return the TOML file that would hold `content`. It has `place` for a path, so that errors name that."""
    lines, tables = [], []
    for key, value in as_parsed(content, place).items():
        if isinstance(value, list) and value and all(isinstance(x, dict) for x in value):
            for table in value:
                tables += ["", f"[[{_key(key)}]]", *(_line(name, x, place) for name, x in table.items())]
        else:
            lines.append(_line(key, value, place))
    return Source(Path(place), "\n".join([*lines, *tables, ""]))


def _line(key: str, value: Any, place: str) -> str:
    return f"{_key(key)} = {toml_value(plain_data(value, f'{place}, {key}'))}"


def _key(key: str) -> str:
    return key if key.isascii() and key.isidentifier() else toml_value(key)
