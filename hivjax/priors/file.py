"""Priors files: one TOML table for each parameter."""

import functools
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from hivjax.bundled import bundled, file_or_bundled
from hivjax.errors import InputError, suggest
from hivjax.inputs.reading import text
from hivjax.inputs.reading.notes import listed
from hivjax.inputs.reading.text import Source
from hivjax.priors import laws
from hivjax.priors.parameter import Shape, require_name_or_number
from hivjax.priors.prior import FAMILIES, Prior

_NOTES = ("meaning", "source")
_ALSO_REQUIRED = {"ordered_uniform": ("increasing",), "numpyro": ("law",)}  # keys that are not settings


class Table(NamedTuple):
    prior: Prior  # its settings as they were written, lists included
    place: str
    by: tuple[str, ...] = ()
    optional: bool = False  # it may be for a parameter that this study does not have


def priors_file(name: str | Path | Source, folder: Path = Path()) -> Source:
    """A priors file that stands alone: the tables that it takes from the one it is `based_on` are written out."""
    if isinstance(name, Source):
        return name
    chain = [text.read(file_or_bundled(name, folder, bundled("priors"), "priors"))]
    while "based_on" in (content := text.toml(last := chain[-1])):
        base = file_or_bundled(
            text.string(content, "based_on", str(last.path)), last.path.parent, bundled("priors"), "priors"
        )
        if any(base.resolve() == source.path.resolve() for source in chain):
            raise InputError(f"{last.path}: based_on leads back to {base}. Name a file that is complete in itself.")
        chain.append(text.read(base))
    return functools.reduce(with_inherited, chain)


def read_priors(source: Source) -> dict[str, Table]:
    """By parameter."""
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
    """One for each element: from one number, or from a list of that shape."""
    if not isinstance(table[key], list) or not shape.sizes:
        return [text.number(table, key, place)] * len(shape.elements)
    given = np.array(table[key], object)
    if given.shape != shape.sizes:
        raise InputError(
            f"{place}: {key} lists {' × '.join(map(str, given.shape))} values, but {shape.name} has "
            f"{' × '.join(map(str, shape.sizes))} ({listed(shape.elements, 4)}). Give one number, or one for each."
        )
    return [text.number({key: value}, key, place) for value in given.ravel()]


def with_inherited(source: Source, base: Source) -> Source:
    """`source`, followed by those tables of `base` that it does not replace."""

    def covered(file: Source, title: str, table: dict[str, Any]) -> set[str]:
        return {title, str(table.get("replaces", title)), *_table(table, f"{file.path}, [{title}]").prior.increasing}

    replaced = {name for title, table in _tables(source).items() for name in covered(source, title, table)}
    lines = [source.text, f"# From {base.path.name!a}"]
    named = {name for table in read_priors(base).values() for name in table.prior.named.values()}
    for title, table in _tables(base).items():
        if not covered(base, title, table) & replaced:
            lines += [f"[{text.toml_value(title)}]"]
            table = table | {"optional": True} if title in named else table  # what named it may have been replaced
            lines += [f"{key} = {text.toml_value(value)}" for key, value in table.items()]
    return source._replace(text="\n".join(lines) + "\n")


def _tables(source: Source) -> dict[str, dict[str, Any]]:
    tables = {title: table for title, table in text.toml(source).items() if title != "based_on"}
    for title, table in tables.items():
        if not isinstance(table, dict):
            raise InputError(
                f"{source.path}: '{title}' stands outside any table. Put it under a heading such as [start_year]."
            )
    return tables


def _table(table: dict[str, Any], place: str) -> Table:
    if "distribution" not in table:
        raise InputError(f"{place}: 'distribution' is missing. Add it. {suggest('', FAMILIES)}")
    name = text.string(table, "distribution", place).lower()
    if name not in FAMILIES:
        raise InputError(f"{place}: the distribution '{name}' is not known. {suggest(name, FAMILIES)}")
    family, ordered = FAMILIES[name], name == "ordered_uniform"
    required = ("distribution", *family.required, *_ALSO_REQUIRED.get(name, ()))
    text.check_keys(table, required, (*family.optional, *_NOTES, "replaces", "by", "optional"), place)

    settings = {key: table[key] for key in (*family.required, *family.optional) if key in table}
    for key, value in settings.items():
        is_name = isinstance(value, str) and value.isidentifier() and name not in ("fixed", "ordered_uniform")
        if name not in ("fixed", "ordered_uniform"):
            require_name_or_number(key, value, place)
        if not is_name:  # in a list, only the numbers: its length depends on the model
            for number in np.array(value, object).ravel():
                text.number({key: number}, key, place)
    increasing = table.get("increasing", [])
    if ordered and not (
        isinstance(increasing, list) and len(increasing) > 1 and all(isinstance(x, str) for x in increasing)
    ):
        raise InputError(f'{place}: increasing must list two or more parameters, smallest first, as in ["a", "b"].')
    meaning, source, by = (text.string(table, key, place) if key in table else "" for key in (*_NOTES, "by"))
    prior = Prior(name, settings, meaning, source, tuple(increasing), is_joint=name == "dirichlet")
    if name == "numpyro":
        found = laws.checked(table["law"], place)
        prior = prior._replace(law=table["law"], law_support=laws.bounds(found.support), is_joint=bool(found.shape()))
    return Table(prior, place, (by,) if by else (), table.get("optional") is True)
