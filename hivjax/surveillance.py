"""What the data say, as the readers hand it to models and the likelihood. Light: it does not import JAX."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

EVERYONE = ("all", "total", "general", "general population")  # in place of a subpopulation's name
SEXES = ("male", "female", "both")
COUNTS = {  # measures whose errors are on the log scale; those of all others are on the logit scale
    "on_art": "people on ART",
    "first_line": "people on first-line ART",
    "second_line": "people on second-line ART",
    "plhiv": "people living with HIV",
    "infections": "new infections a year",
    "hiv_deaths": "HIV deaths a year",
}
FURTHER_MEASURES = {"diagnosed": "diagnosed share", **COUNTS}  # which a model need not know of


class Stratum(NamedTuple):
    """Whose prevalence or incidence, and when."""

    sex: str
    age_min: int
    age_max: int | None  # inclusive; None for an open group, such as 15+
    date: float  # 2002.5 is the middle of 2002
    measure: str = "prevalence"  # or "incidence", per person-year; one of FURTHER_MEASURES; or, to a model, "antenatal"
    population: str = ""  # one of a model's own, such as sex workers. It then stands in for the sex and the ages

    @property
    def ages(self) -> str:
        return f"{self.age_min}+" if self.age_max is None else f"{self.age_min}-{self.age_max}"

    def modelled_for(self, source: str) -> "Stratum":
        """What a model is asked for."""
        return self._replace(measure="antenatal") if source == "anc" else self


class Observation(NamedTuple):
    source: str  # "survey", "anc", "incidence" or one of FURTHER_MEASURES; or, for comparison only, "estimate"
    stratum: Stratum
    prevalence: float  # for incidence, the rate per person-year; for a count, the count
    logit_se: float  # of the log, for a count. For comparison only, it may be NaN
    site: str = ""  # an antenatal site, unique across regions; blank for a pooled figure

    @property
    def modelled(self) -> Stratum:
        return self.stratum.modelled_for(self.source)


def linked(values: Any, is_count: Any) -> Any:
    """On the scale of the errors. `is_count` matches the last axis."""
    from scipy.special import logit  # slow to import

    return np.where(is_count, np.log(np.where(is_count, values, 1.0)), logit(values))


def unlinked(values: Any, is_count: Any) -> Any:
    from scipy.special import expit

    return np.where(is_count, np.exp(np.where(is_count, values, 0.0)), expit(values))


class ArtHistory(NamedTuple):
    """The fraction of adults aged 15+ on ART: zero at the first date, linear between, then constant."""

    dates: NDArray[np.float64]
    fractions: NDArray[np.float64]
    eligibility: tuple[tuple[float, float], ...] = ()  # (from this date, CD4 threshold); math.inf is everyone
