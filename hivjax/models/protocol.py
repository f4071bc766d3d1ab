"""What a transmission model offers to the rest of hivjax."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np
from jaxtyping import Array, Bool, Float

from imisjax import Coordinates

SEXES = ("male", "female", "both")

Values = Mapping[str, Any]  # one draw of the parameters, by name: each a float or a scalar array
Ranges = Mapping[str, tuple[float, float]]  # the lowest and highest value that each parameter will take


class Parameter(NamedTuple):
    meaning: str
    default: float
    lowest: float = 0.0  # the range in which the model makes sense, whatever the prior
    highest: float = math.inf


class Stratum(NamedTuple):
    """Whose prevalence, and when."""

    sex: str
    age_min: int
    age_max: int  # inclusive
    date: float  # 2002.5 is the middle of 2002


class ArtHistory(NamedTuple):
    """The fraction of adults aged 15+ on ART: zero at the first date, linear between, then constant."""

    dates: Float[np.ndarray, " date"]
    fractions: Float[np.ndarray, " date"]


class Simulation(NamedTuple):
    prevalence: Float[Array, " stratum"]
    possible: Bool[Array, ""]  # False gives the draw zero likelihood, as when R0 < 1


class Model(Protocol):
    """Methods that take `values` are pure JAX functions of one draw: hivjax vectorises them."""

    @property
    def parameters(self) -> Mapping[str, Parameter]: ...

    @property
    def anc_misfit_weight(self) -> float:
        """1/2 in a Normal likelihood. Anything else is there to reproduce a published result."""
        ...

    @property
    def derived_meanings(self) -> Mapping[str, str]: ...

    @property
    def highlights(self) -> Sequence[str]:
        """The few parameters whose joint posterior the report should show."""
        ...

    def cannot_predict(self, stratum: Stratum) -> str | None:
        """Why the model has no prevalence for this stratum, or None if it has."""
        ...

    def simulate(self, values: Values, strata: Sequence[Stratum]) -> Simulation: ...

    def derived(self, values: Values) -> dict[str, Float[Array, ""]]:
        """Quantities to summarise beside the parameters."""
        ...

    def indicators(self, values: Values, strata: Sequence[Stratum]) -> dict[str, Float[Array, " stratum"]]:
        """For reports: `prevalence`, `incidence` (per person-year) and `fraction_on_art` (of all adults)."""
        ...

    def coordinates(self, free: Sequence[str], fixed: Mapping[str, float]) -> Coordinates | None:
        """Coordinates in which the posterior is easier to sample, if the model knows of any."""
        ...

    def refined(self) -> "Model":
        """The same model solved with much shorter steps, against which the solver's error is measured."""
        ...
