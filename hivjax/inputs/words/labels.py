"""What a title, heading, cell or file name states about its figures. Each word is understood, or listed as unknown."""

import functools
import re
import unicodedata
from collections.abc import Mapping
from typing import NamedTuple

from hivjax.inputs.words import vocabulary as words
from hivjax.inputs.words.countries import Country, all_countries

Ages = tuple[int, int | None]  # inclusive; None is an open group

ALL_AGES, ADULTS, CHILDREN = (0, None), (15, None), (0, 14)

_LONGEST = 600  # characters; no indicator has a longer name
_DATES = r"\d{1,2}[-/.]\d{1,2}[-/.]\d{2,4}|(?:19|20)\d\d(?:[-/.]\d\d?(?!\d)){0,2}|\d\d?:\d\d(?::\d\d)?"
_OLDER = r"\+|plus|(?:years? )?(?:old )?(?:and|or|&) (?:over|older|above|more|up)"
_NEGATED = r"\b(?:exclud\w*|excl|without|except|other than|not including)\b[^;)]*"


class Label(NamedTuple):
    text: str
    measure: str | None = None  # "prevalence", "art" or "plhiv"
    names_hiv: bool = False
    unit: str | None = None  # "percent", "proportion" or "number"
    sex: str | None = None
    ages: tuple[Ages, ...] = ()  # each group that is given in years
    age_word: str | None = None  # such as "adults", which says less
    bound: str | None = None  # "lower" or "upper"
    country: Country | None = None
    unknown: tuple[str, ...] = ()

    def without_exclusions(self) -> "Label":
        """The label without the words that it excludes, so that adults "excluding children" are not children."""
        return label(re.sub(_NEGATED, "", _plain(self.text)), is_name=True)

    def mentions(self, *patterns: str) -> str | None:
        """The first words that match one of the vocabulary's lists, other than those said to be excluded."""
        found = re.search(
            _whole("|".join(patterns)), " ".join(re.findall(r"\w+", re.sub(_NEGATED, "", _plain(self.text))))
        )
        return found[0] if found else None


@functools.lru_cache(maxsize=4096)
def label(text: str, *, is_name: bool = False) -> Label:
    """What a text states about its figures.

    In the name of a file or a sheet (`is_name`), numbers that are not ages mean nothing.
    """
    if len(text) > _LONGEST:
        return Label(text[:_LONGEST], unknown=(text[:20],))
    plain = re.sub(_DATES, " ", re.sub(r"9[05] ?% ?(?=ci|ui|conf|uncert|plaus)", "", _plain(text)))
    rest = _Words(re.sub(r"(?<=[a-z])(?=\d)|(?<=\d)(?=[a-z])", " ", plain))
    is_rate = "(rate)" in plain  # IHME's, per 100,000
    rest.keep_only(r"[\w%#+&<>≥-]+")
    rest.take(words.TOPICS)
    ages = _ages(rest, is_name)
    rest.keep_only(r"[\w<>≥]+|[%#]")
    countries = {_country_names()[name] for name in rest.take("|".join(_country_names()))}
    # Words that are known one by one can mean something else together.
    other = rest.take(words.KEY_POPULATIONS) + rest.take(r"who are (?:wom|m|fem|child|adul|young)\w*")
    if is_rate:
        other.append("rate")
    share_of = re.search(r"(?:%|percent\w*|share) of (?:the |all |total )*(?:adults?|population)(.*)", rest.text)
    measures, units, bounds, sexes, age_words = (
        rest.which(table) for table in (words.MEASURES, words.UNITS, words.BOUNDS, words.SEXES, words.AGE_WORDS)
    )
    if share_of and "art" in measures and not re.search("with hiv|plw?hiv", share_of[1]):
        other.append(share_of[0])  # coverage is of those with HIV
    elif share_of and "art" not in measures and share_of.start() == 0 and "with hiv" in share_of[1]:
        measures = ["prevalence"]  # but "Women's share of population living with HIV" is not
    if {"prevalence", "art"} <= set(measures):
        other += ["prevalence", "art"]
    if {"adults", "children"} <= set(age_words) and set(ages) <= {ADULTS, CHILDREN, ALL_AGES}:
        ages, age_words = [ALL_AGES], []
    names_hiv = bool(rest.take(words.HIV) or re.search(r"\b(art|arv|anti-? ?retroviral|plw?hiv)", plain))
    unknown = [x for x in rest.text.split() if x not in words.FILLER and not (is_name and re.fullmatch(r"\d+|\w", x))]
    return Label(
        text,
        next(iter(measures), None),
        names_hiv,
        next(iter(units), None),
        "both" if {"female", "male"} <= set(sexes) else sexes[-1] if sexes else None,
        tuple(dict.fromkeys(ages)),
        next(iter(age_words), None),
        bounds[0] if len(bounds) == 1 else None,
        countries.pop() if len(countries) == 1 else None,
        (*other, *unknown),
    )


def ages_in_words(ages: Ages) -> str:
    return "all ages" if ages == ALL_AGES else f"ages {ages[0]}{'+' if ages[1] is None else f'-{ages[1]}'}"


class _Words:
    """Text from which each phrase is taken out once it is understood."""

    def __init__(self, text: str) -> None:
        self.text = text

    def keep_only(self, pattern: str) -> None:
        self.text = " ".join(re.findall(pattern, self.text))

    def take(self, pattern: str) -> list[str]:
        return [match[0] for match in self.matches(_whole(pattern))]

    def matches(self, pattern: str) -> list[re.Match[str]]:
        found = list(re.finditer(pattern, self.text))
        self.text = " ".join(re.sub(pattern, " ", self.text).split())
        return found

    def which(self, patterns: Mapping[str, str]) -> list[str]:
        return [name for name, pattern in patterns.items() if self.take(pattern)]


def _ages(rest: _Words, is_name: bool) -> list[Ages]:
    ages: list[Ages] = [ALL_AGES] * len(rest.take(r"all[- ]?ages?|ages? (?:total|all)|tous ages"))
    number = r"(?<![\d])(0|[1-9]\d?)"
    # With no dash between them, two numbers are ages only if they look like it, as in prevalence_15_24.
    usual = r"(?<!\d)(0|[1-9]?5|[1-9]0|18)[- ]+([1-9]?[49]|17)(?!\d)"
    joined = r"(?<!\d)(15)([1-6][49])(?!\d)"  # as in prev1524
    to = "to|a" if is_name else "-|to|a"
    for pattern in (rf"{number} ?(?:{to}) ?(\d\d?|100)(?!\d)", usual, *([joined] if is_name else [])):
        for match in rest.matches(pattern):
            first, last = int(match[1]), int(match[2])
            if first <= last:
                ages.append((first, None if last >= 99 else last))
            else:
                rest.text += f" {first}"
    for pattern in (rf"{number} ?(?:{_OLDER})(?![a-z])", rf"(?:\bover|\babove|≥|>)[- ]?{number}(?!\d)"):
        ages += [(int(match[1]), None) for match in rest.matches(pattern)]
    ages += [(0, int(match[1]) - 1) for match in rest.matches(r"(?:\bunder|\bbelow|<)[- ]?([1-9]\d?)(?!\d)")]
    return ages


def _plain(text: str) -> str:
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])|(?<=[A-Z]{3})(?=[A-Z][a-z]{2})", " ", text)  # HIVPrevalence
    letters = "".join(x for x in unicodedata.normalize("NFKD", spaced.lower()) if not unicodedata.combining(x))
    return re.sub("[‐‑–—−]", "-", letters).replace("_", " ").replace(">=", "≥").replace("pr ep", "prep")


def _whole(pattern: str) -> str:
    return rf"(?<![a-z])(?:{pattern})(?![a-z])"


@functools.cache
def _country_names() -> dict[str, Country]:
    """The countries by each of their names.

    The longest come first, so that Papua New Guinea is not taken for Guinea.
    """
    names = {" ".join(re.findall(r"\w+", _plain(name))): x for x in all_countries() for name in x.names}
    return dict(sorted(names.items(), key=lambda each: -len(each[0])))
