"""What a transmission model offers to the rest of hivjax."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar, Literal, NamedTuple, Protocol

import numpy as np
from jaxtyping import Array, Bool, Float

from hivjax.surveillance import Stratum
from imisjax import Coordinates

Values = Mapping[str, Any]  # one draw of the parameters, by name: each a float or a scalar array
Ranges = Mapping[str, tuple[float, float]]  # the lowest and highest value that each parameter will take


class Parameter(NamedTuple):
    meaning: str
    default: float
    lowest: float = 0.0  # the range in which the model makes sense, whatever the prior
    highest: float = math.inf
    # Others, any one of which may have the prior in its place. `values` then holds that, and the model converts.
    alternatives: Mapping[str, "Parameter"] = {}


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


class Model(Protocol):
    """Methods that take `values` are pure JAX functions of one draw: hivjax vectorises them.

    `values` may also hold the likelihood's own parameters, which a model ignores.

    A model may also have any of these, on its class:

    - `input_tables`, the path of a bundled file for each table that a study may name under [inputs]; with a class
      method `with_inputs(sources)`, which gives a subclass for those tables. `Study.model_for` builds that one.
    - `populations`, if `cannot_predict` can judge a stratum's `population`.
    - `further_measures`, those of `FURTHER_MEASURES` that it gives. `indicators` must then include `measured`,
      each stratum's own measure.
    - `first_date`, before which reports draw no curves.
    """

    parameters: ClassVar[Mapping[str, Parameter]]
    variants: ClassVar[tuple[str, ...]]  # the first is the default
    derived_meanings: ClassVar[Mapping[str, str]]
    highlights: ClassVar[tuple[str, ...]]  # the few parameters whose joint posterior the report should show
    citation: ClassVar[str]
    caveats: ClassVar[tuple[str, ...]]  # for every report: inputs that are assumed, reconstructed, tuned or recalled
    default_study: ClassVar[str]  # a bundled one
    simulated: ClassVar[Mapping[str, Stratum]]  # the columns that `hivjax simulate` prints after the derived ones

    anc_misfit_weight: float  # 1/2 in a Normal likelihood. Anything else is there to reproduce a published result

    def __init__(self, variant: str, art: Programme | None, ranges: Ranges) -> None: ...

    @property
    def policies(self) -> "Policies": ...

    @staticmethod
    def cannot_predict(stratum: Stratum) -> str | None:
        """Why the model has no prediction for this stratum, or None if it has."""
        ...

    def simulate(self, values: Values, strata: Sequence[Stratum]) -> Simulation:
        """Each stratum's `measure`. "antenatal" is prevalence in pregnant women, before the bias γ."""
        ...

    def derived(self, values: Values) -> dict[str, Float[Array, ""]]:
        """Quantities to summarise beside the parameters."""
        ...

    def indicators(self, values: Values, strata: Sequence[Stratum]) -> dict[str, Float[Array, " stratum"]]:
        """For reports: `prevalence` (weighted as `simulate` weights an antenatal stratum), `incidence` (per
        person-year) and, if the model has ART, `fraction_on_art` (of all adults)."""
        ...

    def coordinates(self, free: Sequence[str], fixed: Mapping[str, float]) -> Coordinates | None:
        """Coordinates in which the posterior is easier to sample, if the model knows of any."""
        ...

    def refined(self) -> "Model":
        """The same model solved with much shorter steps, against which the solver's error is measured."""
        ...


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
