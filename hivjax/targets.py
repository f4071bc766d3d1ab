"""A target as a user writes it, such as "infections fall 90% by 2030". Light: it does not import JAX."""

import re
from collections.abc import Sequence
from typing import NamedTuple

from hivjax.errors import InputError, suggest
from hivjax.indicators import BASE_YEAR, INDICATORS

EXAMPLES = '"infections fall 90% by 2030" or "incidence below 0.1% by 2030"'
_SHARES = ("prevalence", "incidence", "art_coverage")
_COUNTS = ("infections", "hiv_deaths", "plhiv", "on_art")
_RATIOS = tuple(name for name, x in INDICATORS.items() if x.below)
_ALIASES = {"new_infections": "infections", "deaths": "hiv_deaths", "aids_deaths": "hiv_deaths"}
_ALIASES |= {"coverage": "art_coverage", "people_with_hiv": "plhiv", "hiv_prevalence": "prevalence"}
_LONGEST = 200  # characters
_TARGET = re.compile(
    r"(?P<name>[a-z_: ]+?) (?P<how>falls?(?: by)?|below|above) "
    r"(?P<number>[1-9]\d{0,2}(?:,\d{3})+|\d*\.?\d+) ?(?P<percent>%)?"
    r"(?: (?:since|from) (?P<since>\d{4}))? (?:by|in) (?P<year>\d{4})",
    re.ASCII,
)


class Target(NamedTuple):
    text: str  # as it was written
    measure: str
    year: int
    limit: float  # on the measure; or, with `since`, on its change as a proportion
    is_ceiling: bool
    since: int | None = None


def read_targets(texts: str | Sequence[str]) -> list[Target]:
    return [_read(text) for text in dict.fromkeys([texts] if isinstance(texts, str) else texts)]


def _read(given: str) -> Target:
    text = " ".join(str(given).split())
    place = f"The target '{text[:_LONGEST]}'"
    if len(text) > _LONGEST or not (match := _TARGET.fullmatch(text.lower())):
        raise InputError(f"{place} is not understood. Write it as in {EXAMPLES}, with a decimal point.")
    name, known = re.sub("[ :]+", "_", match["name"]), (*_SHARES, *_COUNTS, *_RATIOS)
    if name in INDICATORS and name not in known:
        raise InputError(f"{place}: write a change as a fall, such as '{INDICATORS[name].above} fall 90% by 2030'.")
    if (name := _ALIASES.get(name, name)) not in known:
        raise InputError(f"{place}: there is no measure '{name}'. {suggest(name, known)}")
    number, year = float(match["number"].replace(",", "")) / (100 if match["percent"] else 1), int(match["year"])
    if match["how"].startswith("fall"):
        since = int(match["since"] or BASE_YEAR)
        if not match["percent"] or number >= 1:
            raise InputError(f"{place}: give the fall as a percentage below 100, such as 90%.")
        if since >= year:
            raise InputError(f"{place}: the fall is from {since}. Give a later year, or another start with 'since'.")
        return Target(text, name, year, -number, True, since)
    if match["since"]:
        raise InputError(f"{place}: only a fall has a year to start from. Leave out {match['since']}.")
    if name in _SHARES and (not match["percent"] or number > 1):
        raise InputError(f"{place}: give {name} as a percentage, with its sign, and at most 100%.")
    if name in _COUNTS and match["percent"]:
        raise InputError(f"{place}: {name} is a number of people. Give one, or write '{name} fall {number:.0%}'.")
    if name in _COUNTS and "." in match["number"]:
        raise InputError(f"{place}: {name} is a number of people. Write a whole one, such as 20000 or 20,000.")
    if name == "incidence_prevalence_ratio" and number >= 1:
        raise InputError(f"{place}: that ratio is far below 1. Write it as in 0.03 or 3%.")
    return Target(text, name, year, number, match["how"] == "below")
