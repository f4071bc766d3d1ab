"""What can be asked of a model's future: its scenarios, and the quantities that they give."""

from collections.abc import Mapping, Sequence
from typing import Any, Literal, NamedTuple, Protocol

from jaxtyping import Array, Float

from hivjax.priors.parameter import Parameter, Values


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
