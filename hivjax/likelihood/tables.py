"""The [[term]] tables of a study file."""

import functools
import inspect
import math
from collections.abc import Collection, Mapping, Sequence
from pathlib import Path
from typing import Annotated, Any

from pydantic import Discriminator, Tag

from hivjax import measures, surveillance
from hivjax.errors import InputError, suggest
from hivjax.inputs.reading import text
from hivjax.inputs.reading.schemas import Schema, Text, Word, bounded, schema, such_that
from hivjax.inputs.reading.text import Source
from hivjax.likelihood.counted import Binomial, Counted, NegativeBinomial, Poisson
from hivjax.likelihood.links import LINKS
from hivjax.likelihood.normal import Normal
from hivjax.likelihood.own import Own
from hivjax.likelihood.term import Term
from hivjax.priors.parameter import TAKEN, require_name_or_number
from hivjax.user_code import code, trust

FAMILIES: dict[str, type[Term]] = {kind.family: kind for kind in (Normal, Binomial, Poisson, NegativeBinomial)}
CODE = "term."  # begins the name of each source that holds a term's function
_FAMILY = schema({}, {"family": Text}, ignore_others=True)  # read first, since it settles the other keys

Tables = Sequence[Mapping[str, Any]]


def read_code(tables: Tables, folder: Path) -> dict[str, Source]:
    """Read the files that hold the terms' own functions."""
    found = {}
    for parts in filter(None, (code.NAME.fullmatch(str(table.get("family")).strip()) for table in tables)):
        found[CODE + parts["file"]] = source = text.read(folder / Path(parts["file"]).expanduser())
        trust.remember(source)
    return found


def read_terms(
    tables: Tables,
    sources: Mapping[str, Source],
    counts: Collection[str],
    ratios: Mapping[str, str],
    are_given: bool = False,
) -> list[Term]:
    """Return the terms of a study file, or those that `are_given` in Python. A term's own file is run.

    `counts` and `ratios` are the model's own, which may be sources too.
    """
    spellings = surveillance.sources(counts, ratios)
    del spellings["estimate"]  # where such rows are fitted, they are surveys
    terms, taken = [], {}
    for number, table in enumerate(tables, start=1):
        place = f"terms[{number - 1}]" if are_given else f"{sources['study'].path}, [[term]] {number}"
        terms.append(term := _term(table, place, sources, spellings, ratios))
        for source in term.source:
            if taken.setdefault(source, place) != place:
                raise InputError(
                    f"{term.place}: source has '{source}', whose rows are already in "
                    f"{taken[source].rpartition(', ')[2]}. A row belongs to one term, or it would count twice: remove "
                    "the source from one of the two."
                )
    return terms


def _term(
    table: Mapping[str, Any],
    place: str,
    sources: Mapping[str, Source],
    spellings: Mapping[str, str],
    ratios: Mapping[str, str],
) -> Term:
    family = _FAMILY.read(table, place).get("family", Normal.family)
    kind, settings = _family(family, place, sources)
    for key in table:
        if key not in kind.keys and (others := [name for name, each in FAMILIES.items() if key in each.keys]):
            raise InputError(
                f'{place}: {key} has no meaning in the family {family}. Remove it, or use family = "{others[0]}".'
            )
    for key in (key for key in (*kind.keys, "offset") if key in table):
        for value in table[key].values() if isinstance(table[key], dict) else [table[key]]:
            _require_usable_name(key, value, place)
    table = _schema(kind).read(table, place)
    if {"site_sd", "site_variance"} <= table.keys():
        raise InputError(f"{place}: site_sd and site_variance each settle the other. Remove one.")

    def spelt(name: Any, key: str, known: Mapping[str, str]) -> str:
        if (found := surveillance.source_named(str(name).strip(), known)) is None:
            own = "a count or a ratio" if ratios else "a count"
            why = f"neither a kind of data nor {own} that the model gives" if key == "source" else "not its source"
            raise InputError(
                f"{place}: {key} has {name!r}, which is {why}. {suggest(str(name), dict.fromkeys(known.values()))}"
            )
        return found

    names = table["source"] if isinstance(table["source"], list) and table["source"] else [table["source"]]
    source = tuple(dict.fromkeys(spelt(name, "source", spellings) for name in names))
    link = table.get("link")
    for name in source:
        _require_suited(name, surveillance.measure_of(name, ratios), kind, link, place)
    link = link or ("log" if kind in (Poisson, NegativeBinomial) else None)

    settings |= {key: table[key] for key in kind.keys if key in table}
    offsets = table.get("offset", {})
    offsets = offsets if isinstance(offsets, dict) else dict.fromkeys(source, offsets)
    own = {spelling: name for spelling, name in spellings.items() if name in source}
    offset = {spelt(name, "offset", own): x for name, x in offsets.items()}
    return kind(source=source, link=link, offset=offset, place=place, **settings)


def _require_suited(source: str, measure: str, kind: type[Term], link: str | None, place: str) -> None:
    """Refuse a link or a family that cannot describe a count, or a ratio."""
    if measures.is_share(measure):
        return
    what = "count" if measures.is_count(measure) else "ratio"
    if link not in (None, "log"):
        raise InputError(f"{place}: link is '{link}', which is for shares, but {source} is a {what}. Write log.")
    if what == "ratio" and issubclass(kind, Counted):
        raise InputError(
            f"{place}: family is {kind.family}, which is for whole numbers, but {source} is a ratio. Write normal, or "
            "name a function of your own."
        )
    if kind is Binomial:
        raise InputError(
            f"{place}: family is binomial, which is for the positives among those tested, but {source} is a "
            "count. Write poisson or negative_binomial."
        )


def _family(name: str, place: str, sources: Mapping[str, Source]) -> tuple[type[Term], dict[str, Any]]:
    """Return the family's class, and what that needs beyond the table's settings."""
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


@functools.cache
def _schema(kind: type[Term]) -> Schema:
    """Build the schema of a [[term]] of one family."""
    settings = {key: _setting(what.lowest) for key, what in kind.keys.items()}
    offset = Annotated[
        Annotated[dict[str, _setting()], Tag("by source")] | Annotated[_setting(), Tag("one")],
        Discriminator(lambda given: "by source" if isinstance(given, dict) else "one"),
    ]
    link = such_that(Word, lambda name: name in LINKS, _unknown_link)
    required = {"source": Any} | {key: settings[key] for key in settings.keys() & {"dispersion"}}
    return schema(required, {"family": Text, "link": link, "offset": offset, **settings})


def _setting(lowest: float = -math.inf) -> Any:
    """Return the type of a setting: a number from `lowest`, or a parameter's name. A fault is worded as a number's."""
    wording = "{key} is {value:g}, but cannot be negative. Give a number above zero, or a name."
    return bounded(wording, ge=lowest) | such_that(str, str.isidentifier, "{key} is not a name.")


def _unknown_link(key: str, given: str) -> str:
    link = given.strip().lower()
    return f"{key} is '{link}', which is not known. {suggest(link, LINKS)}"


def _require_usable_name(key: str, value: Any, place: str) -> None:
    """Refuse text that cannot name a new parameter."""
    if isinstance(value, str) and value in TAKEN:
        raise InputError(f"{place}: {key} is '{value}', a name that is in use already. Choose another.")
    require_name_or_number(key, value, place)
