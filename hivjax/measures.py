"""Each measure of an epidemic, as a formula of the counts that a model gives. Light: it does not import JAX.

A count is of people at a date, such as `infected`, or of events a year at that date's rate, such as `deaths`.
A model's own measure is named by its formula, so that a stored result can be shown without the model: "part/whole" is a
share, which lies between 0 and 1, and "above:below" is any other ratio.
"""

from collections.abc import Collection
from typing import Any, Literal, NamedTuple


class Measure(NamedTuple):
    meaning: str
    above: tuple[str, ...]  # the counts that add up to its numerator
    below: tuple[str, ...] = ()  # and to its denominator. Without one, the measure is itself a count


SHARE, RATIO = "/", ":"
_EVERYONE = ("susceptible", "infected")
MEASURES = {
    "prevalence": Measure("prevalence", ("infected",), _EVERYONE),
    "antenatal": Measure("antenatal prevalence", ("pregnant_infected",), ("pregnant",)),
    "incidence": Measure("incidence", ("acquired",), ("at_risk",)),  # per person-year, at that date's rate
    "incidence_past_year": Measure("incidence over the past year", ("acquired_past_year",), ("years_at_risk",)),
    "fraction_on_art": Measure("share of everyone on ART", ("on_art",), _EVERYONE),
    "art_coverage": Measure("ART coverage", ("on_art",), ("infected",)),
    "diagnosed": Measure("diagnosed share", ("diagnosed",), ("infected",)),
    "recency": Measure("share of people with HIV who test recent", ("testing_recent",), ("infected",)),
    "population": Measure("population", _EVERYONE),
    "plhiv": Measure("people living with HIV", ("infected",)),
    "on_art": Measure("people on ART", ("on_art",)),
    "first_line": Measure("people on first-line ART", ("first_line",)),
    "second_line": Measure("people on second-line ART", ("second_line",)),
    "infections": Measure("new infections a year", ("infections",)),
    "hiv_deaths": Measure("HIV deaths a year", ("deaths",)),
}
STAND_INS = {  # for the counts that a model need not tell apart from these
    "acquired": ("infections",),  # other than at birth
    "at_risk": ("susceptible",),
    "pregnant": _EVERYONE,
    "pregnant_infected": ("infected",),
}


def formula(name: str, counts: Collection[str] = tuple(STAND_INS)) -> Measure:
    """A measure's formula, in terms of the `counts` that there are.

    A name that is not in `MEASURES` is a count of a model's own, or a share or a ratio of two.
    """
    meaning, *sums = MEASURES.get(name) or _own(name)
    given = (
        tuple(x for count in each for x in ((count,) if count in counts else STAND_INS.get(count, (count,))))
        for each in sums
    )
    return Measure(meaning, *given)


def _own(name: str) -> Measure:
    words = name.replace("_", " ").replace(SHARE, " as a share of ").replace(RATIO, " over ")
    return Measure(words, *((count,) for count in name.replace(RATIO, SHARE).split(SHARE)))


def is_share(name: str) -> bool:
    """Whether the measure is a share or a rate, which is shown as a percentage."""
    return not is_count(name) and not is_ratio(name)


def is_ratio(name: str) -> bool:
    """Whether the measure is a model's own ratio, which may be above 1 and is shown with decimals."""
    return RATIO in name


def is_count(name: str) -> bool:
    return not formula(name).below


def unit(name: str) -> Literal["people", "proportion", "number"]:
    """The unit in which the measure is worded."""
    return "people" if is_count(name) else "proportion" if is_share(name) else "number"


def needs(name: str, counts: Collection[str]) -> tuple[str, ...]:
    _, above, below = formula(name, counts)
    return tuple(dict.fromkeys(above + below))


def measured(name: str, /, **counts: Any) -> Any:
    """The value of the measure `name`, from its counts, which are arrays of any one shape."""
    above, below = (sum(counts[count] for count in each) for each in formula(name, counts)[1:])
    return above if is_count(name) else above / below
