"""What the data say, as the readers hand it to models and the likelihood. Light: it does not import JAX."""

import functools
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from hivjax import measures

EVERYONE = ("all", "total", "general", "general population")  # in place of a subpopulation's name
SEXES = ("male", "female", "both")
OLDEST = 100  # where an open age group is taken to end

CATCH_UP_RATE = 2.0  # of an ART programme, per year, unless a study says otherwise
LARGEST_ART_MISS = 0.05  # by which a model may miss its target unremarked, as a share of the highest target
CENSUS = "anc_routine_census"  # routine testing in a whole region
RECENCY = "recency"  # the share of people with HIV whom an assay finds recently infected
ANTENATAL = ("anc", "anc_routine", CENSUS)  # sentinel surveys; and routine testing, by site and as a census
SHARES = {  # the usual sources whose figure is a share or a rate, and their measures
    "survey": "prevalence",
    "estimate": "prevalence",  # another model's output
    **dict.fromkeys(ANTENATAL, "antenatal"),
    **{name: name for name in ("incidence", "diagnosed", "art_coverage", RECENCY)},
}
_SPELLINGS = {"household survey": "survey", "antenatal": "anc", "deaths": "hiv_deaths", "infected": "plhiv"}

Group = tuple[str, int, int | None]  # sex, youngest age, and oldest age or None


def sources(counts: Iterable[str] = (), ratios: Iterable[str] = ()) -> dict[str, str]:
    """The kinds of data that there are for a model with these counts and ratios, by each way of spelling them.

    A name with capitals is also known in lower case, unless that could mean another.
    """
    counts = [name for name in (*measures.MEASURES, *counts) if name.isidentifier() and name not in measures.STAND_INS]
    exact = {name: name for name in (*SHARES, *filter(measures.is_count, counts))} | _SPELLINGS
    exact |= {name: name for name in ratios}
    alike = Counter(name.lower() for name in exact)
    return exact | {name.lower(): source for name, source in exact.items() if alike[name.lower()] == 1}


def source_named(text: str, spellings: Mapping[str, str]) -> str | None:
    """The source that `text` names among the `spellings` that `sources` gives, or None."""
    return spellings.get(text) or spellings.get(text.lower())


def measure_of(source: str, ratios: Mapping[str, str]) -> str:
    """The measure that rows of this source are of, in a model that has these shares and ratios of its own."""
    return ratios.get(source) or SHARES.get(source, source)


def fitted_as(source: str) -> str:
    return "survey" if source == "estimate" else source


class Stratum(NamedTuple):
    """What is measured, in whom, and when."""

    sex: str
    age_min: int
    age_max: int | None  # inclusive; None for an open group, such as 15+
    date: float  # 2002.5 is the middle of 2002
    measure: str = "prevalence"  # one of `measures.MEASURES`, the name of a count, or the formula of a ratio of two
    population: str = ""  # one of a model's own, such as sex workers. It then stands in for the sex and the ages

    @property
    def ages(self) -> str:
        return f"{self.age_min}+" if self.age_max is None else f"{self.age_min}-{self.age_max}"

    @property
    def series(self) -> "Stratum":
        """This stratum without its date, which is the same for every point of a series."""
        return self._replace(date=0.0)


@functools.lru_cache(maxsize=1024)
def people_in(sex: str, age_min: int, age_max: int | None) -> frozenset[tuple[str, int]]:
    """The pairs of sex and year of age that make up this group."""
    ages = range(age_min, min(OLDEST if age_max is None else age_max, OLDEST) + 1)
    return frozenset((each, age) for each in SEXES[:2] if sex in (each, "both") for age in ages)


def groups_within(groups: Sequence[Group], sex: str, age_min: int, age_max: int | None) -> list[bool]:
    wanted = people_in(sex, age_min, age_max)
    return [people_in(*group) <= wanted for group in groups]


def add_up_to(groups: Sequence[Group], *whole: Any) -> bool:
    """Whether some of `groups` make up exactly that sex and those ages."""
    inside = [people_in(*group) for group, is_in in zip(groups, groups_within(groups, *whole), strict=True) if is_in]
    return bool(inside) and set().union(*inside) == people_in(*whole)


def widest(groups: Iterable[Group]) -> list[Group]:
    """The widest of `groups`, and then in turn the widest that shares nobody with those before it."""
    found: list[Group] = []
    for group in sorted(groups, key=lambda group: -len(people_in(*group))):
        if all(people_in(*group).isdisjoint(people_in(*other)) for other in found):
            found.append(group)
    return found


@dataclass(frozen=True)
class Observation:
    """A row as it was read. The term of the likelihood that it belongs to decides on what scale its error lies."""

    source: str
    stratum: Stratum
    value: float  # a share, a rate per person-year, a count or a ratio
    lower: float | None = None  # a 95% interval
    upper: float | None = None
    se: float | None = None
    n: float | None = None  # the number tested; for incidence, person-years
    design_effect: float = 1.0
    site: str = ""  # an antenatal site, unique across regions; blank for a pooled figure
    positive: float | None = field(default=None, compare=False)  # of `n`, where the file gives it
    place: str = field(default="", compare=False)  # the file and the row

    @property
    def fitted_as(self) -> str:
        return fitted_as(self.source)

    @property
    def is_count(self) -> bool:
        return measures.is_count(self.stratum.measure)

    @property
    def is_share(self) -> bool:
        """Whether the figure is a share or a rate. A row that is neither that nor a count is a ratio."""
        return measures.is_share(self.stratum.measure)

    @property
    def states_error(self) -> bool:
        return (self.lower is not None or self.se is not None) and (not self.is_share or 0 < self.value < 1)

    @property
    def rests_on_n(self) -> bool:
        """Whether only the number tested tells this row's error."""
        return not self.states_error and self.n is not None and self.is_share and self.source != "incidence"

    @property
    def has_error(self) -> bool:
        return self.states_error or self.rests_on_n


class ArtHistory(NamedTuple):
    """A country's ART programme. The fraction of adults treated is linear between its dates, then constant."""

    dates: NDArray[np.float64]
    fractions: NDArray[np.float64]  # of all adults aged 15+; zero at the first date
    eligibility: tuple[tuple[float, float], ...]  # (from this date, this CD4 threshold); infinite for everyone
    dropout: float = 1.0  # multiplies the model's rates of leaving ART
    catch_up_rate: float = CATCH_UP_RATE  # per year, at which a shortfall from the target is made up
