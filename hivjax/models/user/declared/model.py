"""The class from which a declared model derives."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar

import jax.numpy as jnp
from jaxtyping import Array, Float

from hivjax.models.user.compartmental.outputs import Output
from hivjax.models.user.declared.compartments import Compartment, People
from hivjax.models.user.declared.flows import Flow
from hivjax.models.user.declared.over_time import linear_weights
from hivjax.priors.parameter import Dimensions, Parameter, Values
from hivjax.surveillance import ArtHistory


class DeclaredModel(ABC):
    """The base class of your own model, which is declared by its compartments and flows.

    Give it `parameters`, a `first_date` and `compartments`, and write `initial_state` and `flows`. In each method, `p`
    holds one value of every parameter and intervention, by name, and `year` is a date such as 2002.5. A parameter that
    has `dims` is `Labelled` by them.
    """

    parameters: ClassVar[Mapping[str, Parameter]]
    """The parameters, by name, all of which the priors file must cover."""
    first_date: ClassVar[float]
    """The date of `initial_state`."""
    compartments: ClassVar[Mapping[str, Compartment]]
    """Each compartment, by name: `Uninfected`, `Infected`, `Diagnosed` or `OnArt`, with its dimensions."""
    dimensions: ClassVar[Dimensions] = {}
    """The labels along each dimension of its compartments and vector parameters. Data match `sex` and `age`."""
    ages: ClassVar[str] = "15-49"
    """The ages of its people, if it has no dimension `age`."""
    fertility: ClassVar[Any] = None
    """Women's relative rates of pregnancy, by stratum, which weight antenatal prevalence."""
    interventions: ClassVar[Mapping[str, Parameter]] = {}
    """What a scenario can set. Each is 0 in the fit, in the counterfactual, and before the policy's `start_year`."""
    outputs: ClassVar[Mapping[str, Output]] = {}
    """Further things to fit, draw and project, by name: each a `Total`, `OverTheYear`, `Share` or `Ratio`."""
    solver: ClassVar[Any] = None
    """One of diffrax's, such as `diffrax.Kvaerno5()` for stiff equations. The default is Runge-Kutta's fixed steps."""
    citation: ClassVar[str] = ""
    """The credit that its reports give."""
    caveats: ClassVar[Sequence[str]] = ()
    """Clauses that its reports repeat."""

    highlights: ClassVar[Sequence[str]] = ()
    derived_meanings: ClassVar[Mapping[str, str]] = {}

    @abstractmethod
    def initial_state(self, p: Values) -> Mapping[str, Any]:
        """The people in each compartment at `first_date`, by all its dimensions. One that is left out is empty.

        Args:
            p: One value of every parameter and intervention, by name.
        """

    @abstractmethod
    def flows(self, year: Any, people: People, p: Values) -> Mapping[str, Flow]:
        """Every flow, by the name under which it is counted.

        Args:
            year: The date, such as 2002.5.
            people: The people in each compartment at that date.
            p: One value of every parameter and intervention, by name.
        """

    def counts(self, year: Any, people: People, p: Values) -> Mapping[str, Any]:
        """Further counts by stratum that are neither compartments nor flows, such as `qalys` or the people on PrEP.

        Args:
            year: The date, such as 2002.5.
            people: The people in each compartment at that date.
            p: One value of every parameter and intervention, by name.
        """
        return {}

    def derived(self, p: Values) -> Mapping[str, Any]:
        """Single numbers to summarise beside the parameters, by name.

        Args:
            p: One value of every parameter and intervention, by name.
        """
        return {}

    def art_target(self, year: Any) -> Float[Array, ""]:
        """The share of adults on ART at that date, from the study's ART file; or 0 if it has none.

        Args:
            year: The date, such as 2002.5.
        """
        return jnp.zeros(()) if self._art is None else linear_weights(year, self._art.dates) @ self._art.fractions

    def __init__(self, art: ArtHistory | None = None) -> None:
        self._art = art
