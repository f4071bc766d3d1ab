"""Priors files: one TOML table for each parameter."""

import functools
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Annotated, Any, NamedTuple

import numpy as np
from pydantic import BeforeValidator, Field, StrictBool

from hivjax.bundled import bundled, file_or_bundled
from hivjax.errors import InputError, suggest
from hivjax.inputs.reading import text
from hivjax.inputs.reading.notes import listed
from hivjax.inputs.reading.schemas import Number, Schema, Text, Word, any_keys, schema, worded
from hivjax.inputs.reading.text import Source
from hivjax.priors import laws
from hivjax.priors.parameter import Shape, require_name_or_number
from hivjax.priors.prior import FAMILIES, Prior

_NOTES = ("meaning", "source")
_WITHOUT_NAMES = ("fixed", "ordered_uniform")  # the families whose settings cannot name another parameter
_INCREASING = worded(
    Annotated[list[str], Field(min_length=2)],
    'increasing must list two or more parameters, smallest first, as in ["a", "b"].',
)
_ALSO_REQUIRED = {"ordered_uniform": {"increasing": _INCREASING}, "numpyro": {"law": Any}}  # keys that are not settings
_BASED_ON = schema({"based_on": Text}, {}, ignore_others=True)
_TABLES = any_keys(worded(dict, "'{key}' stands outside any table. Put it under a heading such as [start_year]."))
_DISTRIBUTION = schema({"distribution": Word}, {}, ignore_others=True)  # read first, since it settles the other keys
_LISTS_OF_NUMBERS = any_keys(list[Number])


class Table(NamedTuple):
    prior: Prior  # its settings as they were written, lists included
    place: str
    by: tuple[str, ...] = ()
    optional: bool = False  # it may be for a parameter that this study does not have


def priors_file(name: str | Path | Source, folder: Path = Path()) -> Source:
    """Return a priors file that stands alone: the tables that it takes from the one it is `based_on` are added."""
    if isinstance(name, Source):
        return name
    chain = [text.read(file_or_bundled(name, folder, bundled("priors"), "priors"))]
    while "based_on" in (content := text.toml(last := chain[-1])):
        based_on = _BASED_ON.read(content, str(last.path))["based_on"]
        base = file_or_bundled(based_on, last.path.parent, bundled("priors"), "priors")
        if any(base.resolve() == source.path.resolve() for source in chain):
            raise InputError(f"{last.path}: based_on leads back to {base}. Name a file that is complete in itself.")
        chain.append(text.read(base))
    return functools.reduce(with_inherited, chain)


def read_priors(source: Source) -> dict[str, Table]:
    """Return the table that gives each parameter its prior, by the parameter's name."""
    found: dict[str, Table] = {}
    for title, content in _tables(source).items():
        table = _table(content, f"{source.path}, [{title}]")
        for name in table.prior.increasing or (title,):
            if name in found:
                raise InputError(f"{table.place}: '{name}' already has a prior. Remove one of the two.")
            if "[" in name:
                raise InputError(
                    f"{table.place}: a vector has one table, [{name.partition('[')[0]}]. For its elements to differ, "
                    "give a setting as a list, or fix some of them in the study."
                )
            found[name] = table
    return found


def numbers(table: Mapping[str, Any], key: str, shape: Shape, place: str) -> list[float]:
    """Return a number for each element of `shape`. The table's `key` gives one number, or a list of that shape."""
    if not isinstance(table[key], list) or not shape.sizes:
        return _LISTS_OF_NUMBERS.read({key: [table[key]]}, place)[key] * len(shape.elements)
    given = np.array(table[key], object)
    if given.shape != shape.sizes:
        raise InputError(
            f"{place}: {key} lists {' × '.join(map(str, given.shape))} values, but {shape.name} has "
            f"{' × '.join(map(str, shape.sizes))} ({listed(shape.elements, 4)}). Give one number, or one for each."
        )
    return _LISTS_OF_NUMBERS.read({key: list(given.ravel())}, place)[key]


def with_inherited(source: Source, base: Source) -> Source:
    """Return `source`, followed by those tables of `base` that it does not replace."""

    def covered(file: Source, title: str, table: dict[str, Any]) -> set[str]:
        return {title, str(table.get("replaces", title)), *_table(table, f"{file.path}, [{title}]").prior.increasing}

    replaced = {name for title, table in _tables(source).items() for name in covered(source, title, table)}
    inherited, own = read_priors(base), _tables(source)
    said = {name: x.prior.shared for name, x in inherited.items() if x.prior.shared is not None}
    kept = {
        title: {"shared": said[name]}
        for title, table in own.items()
        for name in covered(source, title, table) & said.keys()
        if "shared" not in table
    }
    lines = [source.text]
    if kept:  # a new prior for a shared parameter does not make it each region's own
        lines = [line for title, table in own.items() for line in _written(title, table | kept.get(title, {}))]
        lines = [f"{key} = {text.toml_value(x)}" for key, x in text.toml(source).items() if key not in own] + lines
    lines.append(f"# From {base.path.name!a}")
    named = {name for table in inherited.values() for name in table.prior.named.values()}
    for title, table in _tables(base).items():
        if not covered(base, title, table) & replaced:
            # What named it may have been replaced.
            lines += _written(title, table | {"optional": True} if title in named else table)
    return source._replace(text="\n".join(lines) + "\n")


def completed(source: Source, base: Source, names: Collection[str]) -> tuple[Source, list[str]]:
    """Return `source` with the tables of `base` for those `names` that it lacks; and the names that were added."""
    own, tables = read_priors(source), _tables(base)
    if not (added := [name for name in names if name not in own and name in tables]):
        return source, []
    lines = (line for name in added for line in _written(name, tables[name]))
    return source._replace(text="\n".join([source.text, f"# From {base.path.name!a}", *lines, ""])), added


def _written(title: str, table: Mapping[str, Any]) -> list[str]:
    return [f"[{text.toml_value(title)}]", *(f"{key} = {text.toml_value(value)}" for key, value in table.items())]


def _tables(source: Source) -> dict[str, dict[str, Any]]:
    tables = {title: table for title, table in text.toml(source).items() if title != "based_on"}
    return _TABLES.read(tables, str(source.path))


@functools.cache
def _schema(name: str) -> Schema:
    """Build the schema of a table whose distribution is `name`."""

    def numbers_in(setting: Any) -> list[Any]:
        """Return the values that must be numbers. A list's shape depends on the model, and is checked later."""
        is_name = isinstance(setting, str) and setting.isidentifier() and name not in _WITHOUT_NAMES
        return [] if is_name else list(np.array(setting, object).ravel())

    family, setting = FAMILIES[name], Annotated[list[Number], BeforeValidator(numbers_in)]
    return schema(
        required={"distribution": Text, **dict.fromkeys(family.required, setting), **_ALSO_REQUIRED.get(name, {})},
        optional={
            **dict.fromkeys(family.optional, setting),
            **dict.fromkeys(_NOTES, Text),
            "replaces": Any,
            "by": Text,
            "optional": Any,
            "shared": worded(StrictBool, "shared is {value!r}. Write true or false, without quotes."),
        },
    )


def _table(table: dict[str, Any], place: str) -> Table:
    if "distribution" not in table:
        raise InputError(f"{place}: 'distribution' is missing. Add it. {suggest('', FAMILIES)}")
    name = _DISTRIBUTION.read(table, place)["distribution"]
    if name not in FAMILIES:
        raise InputError(f"{place}: the distribution '{name}' is not known. {suggest(name, FAMILIES)}")
    family = FAMILIES[name]
    settings = {key: table[key] for key in (*family.required, *family.optional) if key in table}
    if name not in _WITHOUT_NAMES:
        for key, value in settings.items():
            require_name_or_number(key, value, place)
    checked = _schema(name).read(table, place)
    meaning, source, by = (checked.get(key, "") for key in (*_NOTES, "by"))
    prior = Prior(name, settings, meaning, source, tuple(checked.get("increasing", ())), is_joint=name == "dirichlet")
    prior = prior._replace(shared=checked.get("shared"))
    if name == "numpyro":
        found = laws.checked(table["law"], place)
        prior = prior._replace(law=table["law"], law_support=laws.bounds(found.support), is_joint=bool(found.shape()))
    return Table(prior, place, (by,) if by else (), table.get("optional") is True)
