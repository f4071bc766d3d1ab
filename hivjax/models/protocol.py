"""What a transmission model offers to the rest of hivjax."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any, ClassVar, Literal, NamedTuple, Protocol, Self

import numpy as np
from jaxtyping import Array, Bool, Float

from hivjax.priors.parameter import Parameter, Ranges, Values
from hivjax.surveillance import SEXES, Stratum
from imisjax import Coordinates

CATCH_UP_RATE = 2.0  # per year, unless a study says otherwise


class Programme(NamedTuple):
    """A country's ART programme. The fraction of adults treated is linear between its dates, then constant."""

    dates: Float[np.ndarray, " date"]
    fractions: Float[np.ndarray, " date"]  # of all adults aged 15+; zero at the first date
    eligibility: tuple[tuple[float, float], ...]  # (from this date, this CD4 threshold); infinite for everyone
    dropout: float = 1.0  # multiplies the model's rates of leaving ART
    catch_up_rate: float = CATCH_UP_RATE  # per year, at which a shortfall from the target is made up


class Simulation(NamedTuple):
    prevalence: Float[Array, " stratum"]
    possible: Bool[Array, ""]  # False gives the draw zero likelihood, as when R0 < 1


class Model(ABC):
    """Methods that take `values` are pure JAX functions of one draw: hivjax vectorises them.

    `values` may also hold the likelihood's own parameters, which a model ignores.
    """

    parameters: ClassVar[Mapping[str, Parameter]]
    variants: ClassVar[tuple[str, ...]] = ("standard",)  # the first is the default
    derived_meanings: ClassVar[Mapping[str, str]] = {}
    highlights: ClassVar[tuple[str, ...]] = ()  # the few parameters whose joint posterior the report should show
    citation: ClassVar[str] = ""
    caveats: ClassVar[tuple[str, ...]] = ()  # for every report: inputs that are assumed, reconstructed or recalled
    default_study: ClassVar[str]  # a bundled one
    simulated: ClassVar[Mapping[str, Stratum]]  # the columns that `hivjax simulate` prints after the derived ones
    first_date: ClassVar[float] = -math.inf  # before which reports draw no curves
    sexes: ClassVar[tuple[str, ...]] = SEXES  # for which reports draw curves
    populations: ClassVar[Sequence[str]] = ()  # its own, which a stratum may name
    # Those of `FURTHER_MEASURES` that it gives. `indicators` must then include `measured`, each stratum's own measure.
    further_measures: ClassVar[tuple[str, ...]] = ()
    input_tables: ClassVar[Mapping[str, Path]] = {}  # the bundled file of each table that a study may replace
    has_eligibility: ClassVar[bool] = True  # whether a study's [programme] says who starts and leaves ART

    anc_misfit_weight = 0.5  # as in a Normal likelihood. Anything else is there to reproduce a published result
    policies: "Policies"

    def __init__(self, variant: str, art: Programme | None, ranges: Ranges, refinement: int = 1) -> None:
        """`refinement` multiplies the number of the solver's steps."""
        self._arguments, self._refinement = (variant, art, ranges), refinement
        self._simulators: dict[tuple, Callable] = {}  # kept, because tracing one takes seconds

    @classmethod
    def with_inputs(cls, sources: Mapping[str, Any]) -> "type[Model]":
        """A subclass that has these `input_tables`."""
        return cls

    @classmethod
    @abstractmethod
    def cannot_predict(cls, stratum: Stratum) -> str | None:
        """Why the model has no prediction for this stratum, or None if it has."""

    @abstractmethod
    def simulate(self, values: Values, strata: Sequence[Stratum]) -> Simulation:
        """Each stratum's `measure`. "antenatal" is prevalence in pregnant women, before the bias γ."""

    @abstractmethod
    def indicators(self, values: Values, strata: Sequence[Stratum]) -> dict[str, Float[Array, " stratum"]]:
        """For reports: `prevalence` (weighted as `simulate` weights an antenatal stratum), `incidence` (per
        person-year) and, if the model has ART, `fraction_on_art` (of all adults)."""

    def derived(self, values: Values) -> dict[str, Float[Array, ""]]:
        """Quantities to summarise beside the parameters."""
        return {}

    def coordinates(self, free: Sequence[str], fixed: Mapping[str, float]) -> Coordinates | None:
        """Coordinates in which the posterior is easier to sample, if the model knows of any."""
        return None

    def refined(self) -> Self:
        """The same model solved with much shorter steps, against which the solver's error is measured."""
        return type(self)(*self._arguments, refinement=4 * self._refinement)


class Choice(NamedTuple):
    meaning: str
    options: tuple[str, ...]

    @property
    def default(self) -> str:
        return self.options[0]


class Scenario(NamedTuple):
    """A policy. Scenarios that differ only in the values of their `settings` share one compiled program."""

    name: str
    description: str
    years: tuple[float, ...]  # the dates of the outcomes, a year apart
    start: float  # one of `years`: the policy's effects are counted from here
    settings: Mapping[str, Any]  # numbers; the outcomes can be differentiated with respect to them
    form: tuple = ()  # whatever else the model needs to know
    idle: Mapping[str, str] = {}  # the options that can have no effect here: for each, why not and the cure


class Quantity(NamedTuple):
    meaning: str
    unit: Literal["proportion", "people", "number"] = "proportion"
    panel: str | None = None  # the title of the plot that shows it; several quantities may share one


class Headline(NamedTuple):
    """One number to quote: a quantity of the policy, or of its impact, at one date."""

    quantity: str
    year: float

    @property
    def name(self) -> str:
        return f"{self.quantity}_{self.year:g}"


Series = dict[str, Float[Array, "... year"]]


class Policies(Protocol):
    """What can be asked of a model's future."""

    @property
    def options(self) -> Mapping[str, Parameter | Choice]:
        """The keys of a scenario in a scenario file."""
        ...

    @property
    def quantities(self) -> Mapping[str, Quantity]:
        """All that `simulate` and `impact` return, in the order to show them."""
        ...

    def scenario(self, name: str, chosen: Mapping[str, Any]) -> Scenario:
        """From those `options` that were given, each in its range. Raises `InputError` if they clash."""
        ...

    def counterfactual(self, scenario: Scenario) -> Scenario:
        """The same future without the policy."""
        ...

    def simulate(self, values: Values, scenario: Scenario) -> Series:
        """A pure JAX function of one draw and of `scenario.settings`."""
        ...

    def impact(self, policy: Series, counterfactual: Series, scenario: Scenario) -> Series:
        """What the policy changes, within each draw."""
        ...

    def headlines(self, scenario: Scenario) -> Sequence[Headline]: ...
