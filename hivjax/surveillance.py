"""What the data say, as the readers hand it to models and the likelihood. Light: it does not import JAX."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from hivjax import measures

EVERYONE = ("all", "total", "general", "general population")  # in place of a subpopulation's name
SEXES = ("male", "female", "both")
OLDEST = 100  # where an open age group is taken to end

CATCH_UP_RATE = 2.0  # of an ART programme, per year, unless a study says otherwise
CENSUS = "anc_routine_census"  # routine testing in a whole region
ANTENATAL = ("anc", "anc_routine", CENSUS)  # sentinel surveys; and routine testing, by site and as a census
SHARES = {  # the sources whose figure is a share or a rate, and their measures. Any other source is a count
    "survey": "prevalence",
    "estimate": "prevalence",  # another model's output
    **dict.fromkeys(ANTENATAL, "antenatal"),
    **{name: name for name in ("incidence", "diagnosed", "art_coverage")},
}
_SPELLINGS = {"household survey": "survey", "antenatal": "anc", "deaths": "hiv_deaths", "infected": "plhiv"}

Group = tuple[str, int, int | None]  # sex, youngest age, and oldest age or None


def sources(counts: Iterable[str] = ()) -> dict[str, str]:
    """The kinds of data that there are for a model with these counts, by each way of spelling them."""
    counts = [name for name in (*measures.MEASURES, *counts) if name.isidentifier() and name not in measures.STAND_INS]
    return {name: name for name in (*SHARES, *filter(measures.is_count, counts))} | _SPELLINGS


def measure_of(source: str) -> str:
    return SHARES.get(source, source)


def fitted_as(source: str) -> str:
    return "survey" if source == "estimate" else source


class Stratum(NamedTuple):
    """What is measured, in whom, and when."""

    sex: str
    age_min: int
    age_max: int | None  # inclusive; None for an open group, such as 15+
    date: float  # 2002.5 is the middle of 2002
    measure: str = "prevalence"  # one of `measures.MEASURES`, or the name of a count
    population: str = ""  # one of a model's own, such as sex workers. It then stands in for the sex and the ages

    @property
    def ages(self) -> str:
        return f"{self.age_min}+" if self.age_max is None else f"{self.age_min}-{self.age_max}"

    @property
    def series(self) -> "Stratum":
        """This stratum without its date, which is the same for every point of a series."""
        return self._replace(date=0.0)


def people_in(sex: str, age_min: int, age_max: int | None) -> set[tuple[str, int]]:
    """The pairs of sex and year of age that make up this group."""
    ages = range(age_min, min(OLDEST if age_max is None else age_max, OLDEST) + 1)
    return {(each, age) for each in SEXES[:2] if sex in (each, "both") for age in ages}


def groups_within(groups: Sequence[Group], sex: str, age_min: int, age_max: int | None) -> list[bool]:
    wanted = people_in(sex, age_min, age_max)
    return [people_in(*group) <= wanted for group in groups]


def add_up_to(groups: Sequence[Group], *whole: Any) -> bool:
    """Whether some of `groups` make up exactly that sex and those ages."""
    inside = [people_in(*group) for group, is_in in zip(groups, groups_within(groups, *whole), strict=True) if is_in]
    return bool(inside) and set().union(*inside) == people_in(*whole)


@dataclass(frozen=True)
class Observation:
    """A row as it was read. The term of the likelihood that it belongs to decides on what scale its error lies."""

    source: str
    stratum: Stratum
    value: float  # a share, a rate per person-year, or a count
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
        return self.source not in SHARES

    @property
    def states_error(self) -> bool:
        return (self.lower is not None or self.se is not None) and (self.is_count or 0 < self.value < 1)

    @property
    def rests_on_n(self) -> bool:
        """Whether only the number tested tells this row's error."""
        return not self.states_error and self.n is not None and not self.is_count and self.source != "incidence"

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
