"""What the data say, as the readers hand it to models and the likelihood. Light: it does not import JAX."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

SEXES = ("male", "female", "both")


class Stratum(NamedTuple):
    """Whose prevalence or incidence, and when."""

    sex: str
    age_min: int
    age_max: int | None  # inclusive; None for an open group, such as 15+
    date: float  # 2002.5 is the middle of 2002
    measure: str = "prevalence"  # or "incidence", per person-year; or, to a model, "antenatal"

    @property
    def ages(self) -> str:
        return f"{self.age_min}+" if self.age_max is None else f"{self.age_min}-{self.age_max}"


class Observation(NamedTuple):
    source: str  # "survey", "anc" or "incidence"; or, for comparison only, "estimate"
    stratum: Stratum
    prevalence: float  # for incidence, the rate per person-year
    logit_se: float  # for comparison only, it may be NaN
    site: str = ""  # an antenatal site, unique across regions; blank for a pooled figure

    @property
    def modelled(self) -> Stratum:
        """What a model is asked for."""
        return self.stratum._replace(measure="antenatal") if self.source == "anc" else self.stratum


class ArtHistory(NamedTuple):
    """The fraction of adults aged 15+ on ART: zero at the first date, linear between, then constant."""

    dates: NDArray[np.float64]
    fractions: NDArray[np.float64]
    eligibility: tuple[tuple[float, float], ...] = ()  # (from this date, CD4 threshold); math.inf is everyone
