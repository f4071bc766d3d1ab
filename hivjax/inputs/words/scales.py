"""A scale or a denominator in any text: "thousands", "per 100,000", "(%)". None may pass unread."""

import functools
import re
import unicodedata
from typing import NamedTuple

_SIZES = {
    100: r"100|hundred|cent",
    1_000: r"1[ ,.']?000|thousand|mille|mil|1?k",
    10_000: r"10[ ,.']?000|ten thousand|10k",
    100_000: r"100[ ,.']?000|1,00,000|hundred thousand|cent mille|100k|lakh|1e5|10\^5",
    1_000_000: r"1[ ,.']?000[ ,.']?000|million|1?m|1e6|10\^6",
}
_END = r"(?![a-z\d]|[ ,.']\d{3})"
_DENOMINATORS = {
    size: rf"(?:\b(?:per|pour|por(?: cada)?)|(?<![\d/])/)[ -]?(?:one )?(?:{words})(?:py\w*|pop\w*)?{_END}"
    for size, words in reversed(_SIZES.items())
}
_NO_QUANTITY = r"(?<![\da-z])(?<!\d )(?<!\d[,.'])"  # before it, as in "1.3 million"
_MULTIPLES = {
    1_000_000: r"millions|millones|milhoes|(?:in|en|em) million|\((?:million|m|mn|mio)\)|^million$|[x×] ?(?:1e6|10\^6)",
    100_000: r"lakhs|hundreds? (?:of )?thousands",
    1_000: r"thousands|milliers|milhares|(?:in|en) (?:thousand|miles|1,?000)|\((?:thousand|k|miles)\)|"
    r"^thousand$|'?(?:1[ ,]?)?000'?s|'000|\((?:1[ ,]?)?000\)|[x×] ?(?:1[ ,.]?000|10\^3)",
    100: r"hundreds",
}
_PERCENT = r"[(\[,] ?(?:%|percent\w*|pct)|\b(?:in|as|as an?|en|are) (?:%|percent\w*)|% (?:per|a) (?:year|annum)"
_NOT_YEARLY = r"cumulative|per (?:month|quarter|week|day)"
_NO_LONGER_SO = r"\b(?:converted|divided|multiplied|originally|nearest)\b"


class Scale(NamedTuple):
    words: str
    multiple: int = 1  # the figure is in thousands, say
    per: int = 1  # or it is per 1,000. A percentage is per 100


@functools.lru_cache(maxsize=4096)
def scale_in(text: str) -> Scale | None:
    """The scale that a text states, if any.

    A multiple is found before a denominator, and that before a mere percentage.
    """
    plain = _plain(text)
    if re.search(_NO_LONGER_SO, plain):
        return None
    rest, rates = plain, []
    for size, pattern in _DENOMINATORS.items():
        rates += [Scale(found, per=size) for found in re.findall(pattern, rest)]
        rest = re.sub(pattern, " ", rest)
    for size, pattern in _MULTIPLES.items():
        if found := re.search(rf"(?:{_NO_QUANTITY}|(?=\())(?:{pattern})(?![a-z\d])", rest):
            return Scale(found[0], multiple=size)
    if "‰" in plain or "permille" in plain:
        return Scale("‰", per=1_000)
    if rates:
        return rates[0]
    found = re.search(_PERCENT, plain)
    return Scale(found[0].strip("([, "), per=100) if found else None


def other_than_yearly(text: str) -> str | None:
    """Words such as "per month", by which a count of events is not that of one year."""
    found = re.search(rf"\b(?:{_NOT_YEARLY})\b", _plain(text))
    return found[0] if found else None


def _plain(text: str) -> str:
    letters = "".join(x for x in unicodedata.normalize("NFKD", text[:2000].lower()) if not unicodedata.combining(x))
    return " ".join(letters.replace("_", " ").replace("’", "'").replace("‘", "'").split())
