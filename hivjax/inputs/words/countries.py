"""Countries by the codes of ISO 3166-1, so that one which a title or a PJNZ names can be checked."""

import csv
import functools
from pathlib import Path
from typing import NamedTuple

from hivjax.inputs.reading.text import plain


class Country(NamedTuple):
    code: str
    number: int
    names: tuple[str, ...]  # the usual one first


@functools.cache
def all_countries() -> list[Country]:
    lines = Path(__file__).with_suffix(".csv").read_text(encoding="utf-8").splitlines()[1:]
    return [Country(code, int(number), tuple(names.split("|"))) for code, number, names in csv.reader(lines)]


@functools.lru_cache(maxsize=1024)
def country_of(name: str) -> Country | None:
    """The country that has this name, or this code in letters or digits; None if there is none."""
    wanted = plain(name)
    return next((x for x in all_countries() if wanted in map(plain, (x.code, str(x.number), *x.names))), None)
