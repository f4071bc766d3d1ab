"""Names of countries, regions and sheets, however they are typed."""

import unicodedata
from collections.abc import Callable, Iterable, Sequence
from difflib import get_close_matches
from pathlib import Path
from typing import TypeVar

from hivjax.errors import InputError
from hivjax.inputs.notes import listed
from hivjax.inputs.options import option

Item = TypeVar("Item")


def plain(name: str) -> str:
    """Without case, accents, spaces or punctuation, so that "Cote d'Ivoire" finds "Côte d’Ivoire"."""
    return "".join(filter(str.isalnum, unicodedata.normalize("NFKD", name.casefold()))) or name


def named(wanted: str, names: Sequence[str], path: Path, key: str) -> str:
    """The one of `names` that the option `key` asks for."""
    for spelling in (str, plain):
        for name in names:
            if spelling(name) == spelling(wanted):
                return name
    raise _unknown(wanted, names, path, key)


def of_country(
    items: Sequence[Item], country_of: Callable[[Item], tuple[str, str]], wanted: str | None, path: Path
) -> list[Item]:
    """The items of one country. `country_of` gives its name and its code, of which either may be blank."""
    countries = list(dict.fromkeys(map(country_of, items)))
    names = list({plain(name or code): name or code for name, code in countries if name or code}.values())
    if wanted is None and len(names) > 1:
        raise InputError(
            f"{path}: it holds {len(names)} countries or areas ({listed(names, 4)}). "
            f"Choose one with {option('country', 'NAME')}."
        )
    if wanted is None or not names:
        return list(items)
    chosen = {country for country in countries if plain(wanted) in map(plain, country)}
    if not chosen:
        raise _unknown(wanted, names, path, "country")
    return [item for item in items if country_of(item) in chosen]


def _unknown(wanted: str, names: Iterable[str], path: Path, key: str) -> InputError:
    known = {plain(name): name for name in names if name}
    close = [name for name in known if plain(wanted) in name] or get_close_matches(plain(wanted), known, cutoff=0.7)
    if close:
        cure = f"Did you mean {' or '.join(repr(known[name]) for name in close[:3])}?"
    else:
        cure = f"Choose from: {listed(known.values(), 20)}." if known else "It names none, so leave that option out."
    return InputError(f"{path}: there is no {key.removeprefix('art_')} '{wanted}', as {option(key)} asks. {cure}")
