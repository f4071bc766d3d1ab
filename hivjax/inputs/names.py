"""Names of countries, regions and sheets, however they are typed."""

from collections.abc import Callable, Iterable, Sequence
from difflib import get_close_matches
from pathlib import Path
from typing import TypeVar

from hivjax.errors import InputError
from hivjax.inputs.options import option
from hivjax.inputs.reading.notes import listed
from hivjax.inputs.reading.text import plain
from hivjax.inputs.words.countries import Country, country_of

Item = TypeVar("Item")


def named(wanted: str, names: Sequence[str], path: Path, key: str) -> str:
    """The one of `names` that the option `key` asks for."""
    for spelling in (str, plain):
        for name in names:
            if spelling(name) == spelling(wanted):
                return name
    raise _unknown(wanted, names, path, key)


def of_country(
    items: Sequence[Item], area_of: Callable[[Item], tuple[str, str]], wanted: str | None, path: Path
) -> list[Item]:
    """The items of one country. `area_of` gives its name and its code, of which either may be blank."""
    countries = list(dict.fromkeys(map(area_of, items)))
    names = list({plain(name or code): name or code for name, code in countries if name or code}.values())
    if wanted is None and len(names) > 1:
        raise InputError(
            f"{path}: it holds {len(names)} countries or areas ({listed(names, 4)}). "
            f"Choose one with {option('country', 'NAME')}."
        )
    if wanted is None or not names:
        return list(items)
    chosen = {country for country in countries if plain(wanted) in map(plain, country)}
    if not chosen and (known := country_of(wanted)):  # by another of its names, or its code
        chosen = {(name, code) for name, code in countries if (country_of(name) or country_of(code)) == known}
    if not chosen:
        raise _unknown(wanted, names, path, "country")
    return [item for item in items if area_of(item) in chosen]


def checked_country(stated: Country | None, wanted: str | None, path: Path) -> list[str]:
    """Refuses a file of another country than the one asked for; returns a note if the two cannot be compared.

    This is for a file of one country, without a column for it.
    """
    if wanted is None:
        return []
    if stated is None or (asked := country_of(wanted)) is None:
        return [f"the file is assumed to be of {wanted}, as {option('country')} says: that could not be checked"]
    if asked != stated:
        raise InputError(f"{path}: it is of {stated.names[0]}, but {option('country')} is {wanted}. Use another file.")
    return []


def _unknown(wanted: str, names: Iterable[str], path: Path, key: str) -> InputError:
    known = {plain(name): name for name in names if name}
    close = [name for name in known if plain(wanted) in name] or get_close_matches(plain(wanted), known, cutoff=0.7)
    if close:
        cure = f"Did you mean {' or '.join(repr(known[name]) for name in close[:3])}?"
    else:
        cure = f"Choose from: {listed(known.values(), 20)}." if known else "It names none, so leave that option out."
    return InputError(f"{path}: there is no {key.removeprefix('art_')} '{wanted}', as {option(key)} asks. {cure}")
