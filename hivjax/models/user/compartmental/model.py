"""The class from which a researcher's own model derives."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar

import jax.numpy as jnp
from jaxtyping import Array, Float

from hivjax.models.user.compartmental.outputs import Output
from hivjax.priors.parameter import Dimensions, Parameter, Values
from hivjax.surveillance import ArtHistory, Group

State = dict[str, Any]  # people by compartment: each a number, or an array of any shape


class CompartmentalModel(ABC):
    """The base class of your own model, which is written as differential equations.

    Give it `parameters` and a `first_date`, and write its three methods with `jax.numpy`. In each, `p` holds one value
    of every parameter and intervention, by name, and `year` is a date such as 2002.5. It may also have a `citation`;
    `caveats`, a list of clauses that its reports repeat; and a method `derived(p)`, which returns a dict of numbers to
    summarise beside the parameters.
    """

    parameters: ClassVar[Mapping[str, Parameter]]
    """The parameters, by name, all of which the priors file must cover."""
    first_date: ClassVar[float]
    """The date of `initial_state`."""
    groups: ClassVar[Sequence[Group]] = (("both", 15, 49),)
    """The sex, youngest age and oldest age (or None) of each group in `counts`. Some must add up to ages 15-49."""
    interventions: ClassVar[Mapping[str, Parameter]] = {}
    """What a scenario can set. Each is 0 in the fit, in the counterfactual, and before the policy's `start_year`."""
    steps_per_year: ClassVar[int] = 4
    """The fewest Runge-Kutta steps in a year. hivjax doubles them until their measured error is small."""
    solver: ClassVar[Any] = None
    """One of diffrax's, such as `diffrax.Kvaerno5()` for stiff equations, in place of those steps."""
    dimensions: ClassVar[Dimensions] = {}
    """The labels along each of its `axes`, and of its vector parameters' `dims`, as in `{"knot": [1, 2, 3]}`."""
    axes: ClassVar[Mapping[str, Sequence[str]]] = {}
    """The dimensions of some of its compartments and counts, as in `{"S": ("sex", "risk")}`."""
    outputs: ClassVar[Mapping[str, Output]] = {}
    """Further things to fit, draw and project, by name: each a `Total`, `OverTheYear`, `Share` or `Ratio`."""
    may_be_negative: ClassVar[Sequence[str]] = ()
    """Compartments and further counts that are not people or events, such as the log of a rate."""

    citation: ClassVar[str] = ""
    caveats: ClassVar[Sequence[str]] = ()
    highlights: ClassVar[Sequence[str]] = ()
    derived_meanings: ClassVar[Mapping[str, str]] = {}

    @abstractmethod
    def initial_state(self, p: Values) -> State:
        """People by compartment at `first_date`: a dict of numbers, or of arrays of any shape.

        Args:
            p: One value of every parameter and intervention, by name.
        """

    @abstractmethod
    def vector_field(self, year: Any, people: State, p: Values) -> State:
        """The change per year in each compartment, with the keys and shapes of `initial_state`.

        Args:
            year: The date, such as 2002.5.
            people: The people in each compartment at that date.
            p: One value of every parameter and intervention, by name.
        """

    @abstractmethod
    def counts(self, year: Any, people: State, p: Values) -> Mapping[str, Any]:
        """People `susceptible` and `infected`; new `infections` and HIV `deaths` per year; and perhaps `on_art`.

        Any other count of people, or of events per year, may be added, and data can be fitted to it by its name.

        Each is an array with an entry for each of `groups`, or a number if there is only one group; or it
        has the dimensions that `axes` gives it.
        Incidence, and the impact of a policy, come from these alone: so apply interventions here too.

        Args:
            year: The date, such as 2002.5.
            people: The people in each compartment at that date.
            p: One value of every parameter and intervention, by name.
        """

    def art_target(self, year: Any) -> Float[Array, ""]:
        """The share of adults on ART at that date, from the study's ART file; or 0 if it has none.

        Args:
            year: The date, such as 2002.5.
        """
        return jnp.zeros(()) if self._art is None else jnp.interp(year, self._art.dates, self._art.fractions)

    def derived(self, values: Values) -> Mapping[str, Any]:
        return {}

    def __init__(self, art: ArtHistory | None = None) -> None:
        self._art = art
