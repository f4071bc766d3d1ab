"""The [[term]] tables of a study file."""

import inspect
import math
from collections.abc import Collection, Mapping, Sequence
from pathlib import Path
from typing import Any

from hivjax import surveillance
from hivjax.errors import InputError, suggest
from hivjax.inputs.reading import text
from hivjax.inputs.reading.text import Source
from hivjax.likelihood.counted import Binomial, NegativeBinomial, Poisson
from hivjax.likelihood.links import LINKS
from hivjax.likelihood.normal import Normal
from hivjax.likelihood.own import Own
from hivjax.likelihood.term import Setting, Term
from hivjax.priors.parameter import TAKEN, require_name_or_number
from hivjax.surveillance import SHARES
from hivjax.user_code import code, trust

FAMILIES: dict[str, type[Term]] = {kind.family: kind for kind in (Normal, Binomial, Poisson, NegativeBinomial)}
CODE = "term."  # begins the name of each source that holds a term's function

Tables = Sequence[Mapping[str, Any]]


def read_code(tables: Tables, folder: Path) -> dict[str, Source]:
    """The files that hold the terms' own functions."""
    found = {}
    for parts in filter(None, (code.NAME.fullmatch(str(table.get("family")).strip()) for table in tables)):
        found[CODE + parts["file"]] = source = text.read(folder / Path(parts["file"]).expanduser())
        trust.remember(source)
    return found


def read_terms(
    tables: Tables, sources: Mapping[str, Source], counts: Collection[str], are_given: bool = False
) -> list[Term]:
    """The terms of a study file, or those that `are_given` in Python. A term's own file is run.

    `counts` are the model's own, which may be sources too.
    """
    spellings = surveillance.sources(counts)
    del spellings["estimate"]  # where such rows are fitted, they are surveys
    terms, taken = [], {}
    for number, table in enumerate(tables, start=1):
        place = f"terms[{number - 1}]" if are_given else f"{sources['study'].path}, [[term]] {number}"
        terms.append(term := _term(table, place, sources, spellings))
        for source in term.source:
            if taken.setdefault(source, place) != place:
                raise InputError(
                    f"{term.place}: source has '{source}', whose rows are already in "
                    f"{taken[source].rpartition(', ')[2]}. A row belongs to one term, or it would count twice: remove "
                    "the source from one of the two."
                )
    return terms


def _term(table: Mapping[str, Any], place: str, sources: Mapping[str, Source], spellings: Mapping[str, str]) -> Term:
    family = text.string(table, "family", place) if "family" in table else Normal.family
    kind, settings = _family(family, place, sources)
    for key in table:
        if key not in kind.keys and (others := [name for name, each in FAMILIES.items() if key in each.keys]):
            raise InputError(
                f'{place}: {key} has no meaning in the family {family}. Remove it, or use family = "{others[0]}".'
            )
    text.check_keys(
        table, ("source", *kind.keys.keys() & {"dispersion"}), ("family", "link", "offset", *kind.keys), place
    )
    if {"site_sd", "site_variance"} <= table.keys():
        raise InputError(f"{place}: site_sd and site_variance each settle the other. Remove one.")

    def spelt(name: Any, key: str, known: Mapping[str, str]) -> str:
        if str(name).strip().lower() not in known:
            why = "neither a kind of data nor a count that the model gives" if key == "source" else "not its source"
            raise InputError(
                f"{place}: {key} has {name!r}, which is {why}. {suggest(str(name), dict.fromkeys(known.values()))}"
            )
        return known[str(name).strip().lower()]

    names = table["source"] if isinstance(table["source"], list) and table["source"] else [table["source"]]
    source = tuple(dict.fromkeys(spelt(name, "source", spellings) for name in names))
    link = text.string(table, "link", place).lower() if "link" in table else None
    if link is not None and link not in LINKS:
        raise InputError(f"{place}: link is '{link}', which is not known. {suggest(link, LINKS)}")
    if counts := [name for name in source if name not in SHARES]:
        if link not in (None, "log"):
            raise InputError(f"{place}: link is '{link}', which is for shares, but {counts[0]} is a count. Write log.")
        if kind is Binomial:
            raise InputError(
                f"{place}: family is binomial, which is for the positives among those tested, but {counts[0]} is a "
                "count. Write poisson or negative_binomial."
            )
    link = link or ("log" if kind in (Poisson, NegativeBinomial) else None)

    settings |= {key: _setting(table, key, place, what.lowest) for key, what in kind.keys.items() if key in table}
    offsets = table.get("offset", {})
    offsets = offsets if isinstance(offsets, dict) else dict.fromkeys(source, offsets)
    own = {spelling: name for spelling, name in spellings.items() if name in source}
    offset = {spelt(name, "offset", own): _setting({"offset": x}, "offset", place) for name, x in offsets.items()}
    return kind(source=source, link=link, offset=offset, place=place, **settings)


def _family(name: str, place: str, sources: Mapping[str, Source]) -> tuple[type[Term], dict[str, Any]]:
    """Its class, and what that needs beyond the table's settings."""
    if name.lower() in FAMILIES:
        return FAMILIES[name.lower()], {}
    if not ((parts := code.NAME.fullmatch(name)) and parts["name"]):
        raise InputError(
            f"{place}: family is '{name}', which is not known. {suggest(name, FAMILIES)} A function of your own is "
            'named as in "my_terms.py:reported".'
        )
    source = sources[CODE + parts["file"]]
    functions = {
        key: x for key, x in vars(code.run(source)).items() if inspect.isfunction(x) or hasattr(x, "__wrapped__")
    }
    if parts["name"] not in functions:
        cure = suggest(parts["name"], functions) if functions else f"Write `def {parts['name']}(expected, rows, p):`."
        raise InputError(f"{place}: family is '{name}', but {source.path} has no function '{parts['name']}'. {cure}")
    return Own, {"family": name, "function": functions[parts["name"]], "file": str(source.path)}


def _setting(table: Mapping[str, Any], key: str, place: str, lowest: float = -math.inf) -> Setting:
    value = table[key]
    if isinstance(value, str) and value.isidentifier():
        if value in TAKEN:
            raise InputError(f"{place}: {key} is '{value}', a name that is in use already. Choose another.")
        return value
    require_name_or_number(key, value, place)
    if text.number(table, key, place) < lowest:
        raise InputError(f"{place}: {key} is {value:g}, but cannot be negative. Give a number above zero, or a name.")
    return float(value)
