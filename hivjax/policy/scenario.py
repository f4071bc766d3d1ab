"""What can be asked of a model's future: its scenarios, and the quantities that they give."""

from collections.abc import Mapping
from typing import Annotated, Any, Literal, NamedTuple

import numpy as np
from jaxtyping import Array, Float
from pydantic import AfterValidator, BeforeValidator

from hivjax.inputs.reading.schemas import Number, such_that


class Lever(NamedTuple):
    """A lever is a level that a policy sets, and that a programme can pay for."""

    meaning: str
    off: float = 0.0  # its level before the policy, and in the counterfactual
    lowest: float = 0.0
    highest: float = 1.0


class Choice(NamedTuple):
    """A key of a scenario whose value is one of some words. The first of them is the default."""

    meaning: str
    options: tuple[str, ...]

    @property
    def default(self) -> str:
        return self.options[0]


class Uncertain(NamedTuple):
    """A number that a user gives as one figure, or as [low, best, high]."""

    low: float
    best: float
    high: float

    def drawn(self, count: int, rng: np.random.Generator | None) -> np.ndarray:
        """Draw `count` values from a triangular distribution. Without `rng`, each is the best value."""
        return np.full(count, self.best) if rng is None or self.low == self.high else rng.triangular(*self, count)


def uncertain(number: Any = Number) -> Any:
    """Return the type, for a schema, of a value that is read as `Uncertain`. Each figure is of the type `number`."""
    figures = Annotated[list[number], BeforeValidator(lambda x: list(x) if isinstance(x, list | tuple) else [x] * 3)]
    in_order = such_that(
        figures,
        lambda found: len(found) == 3 and found == sorted(found),
        "{key} is {value}. Give one number, or three as [low, best, high].",
    )
    return Annotated[in_order, AfterValidator(Uncertain._make)]


class Scenario(NamedTuple):
    """A scenario is one policy. Those that differ only in the values of their `settings` share a compiled program."""

    name: str
    description: str
    years: tuple[float, ...]  # the dates of the outcomes, a year apart
    start: float  # one of `years`: the policy's effects are counted from here
    settings: Mapping[str, Any]  # numbers; the outcomes can be differentiated with respect to them
    form: tuple = ()  # whatever else the model needs to know
    idle: Mapping[str, str] = {}  # the options that can have no effect here: for each, why not and the cure
    uncertain: Mapping[str, Uncertain] = {}  # the prices in `settings` that have a range, and so vary by draw
    per: str = ""  # the effect that its willingness to pay is for, if it has one
    by: tuple[str, ...] = ()  # the dimensions by which its outcomes are split, along their first axes
    is_part: bool = False  # whether it is of one of several regions, whose ratios must come with their `terms_of`

    @property
    def program(self) -> tuple:
        """A key that is the same for all scenarios that share one compiled program."""
        return self.years, self.start, self.form, self.by, self.is_part, *sorted(self.settings)


class Quantity(NamedTuple):
    """A quantity is one series of a projection, as its tables and plots describe it."""

    meaning: str
    unit: Literal["proportion", "people", "number"] = "proportion"
    panel: str | None = None  # the title of the plot that shows it; several quantities may share one


def terms_of(ratio: str) -> tuple[str, str]:
    """Return the names of the series that are a ratio's numerator and denominator. No output can have such a name."""
    return f"{ratio}.numerator", f"{ratio}.denominator"


_USUAL = {
    "prevalence": Quantity("Prevalence, ages 15-49", panel="Prevalence, ages 15-49"),
    "prevalence_female": Quantity("Prevalence, women aged 15-49"),
    "prevalence_male": Quantity("Prevalence, men aged 15-49"),
    "incidence": Quantity("Incidence per person-year, ages 15-49", panel="Incidence per person-year, ages 15-49"),
    "incidence_female": Quantity("Incidence per person-year, women aged 15-49"),
    "incidence_male": Quantity("Incidence per person-year, men aged 15-49"),
    "annual_incidence": Quantity("Incidence over the past year, ages 15-49"),
    "infections": Quantity("New infections in the past year", "people"),
    "on_art": Quantity("People on ART", "people", "People on ART"),
    "qalys": Quantity("QALYs lived in the past year", "people"),
}


def usual(*names: str) -> dict[str, Quantity]:
    """Return the named quantities, from among those that mean the same in each model that has them."""
    return {name: _USUAL[name] for name in names}


class Headline(NamedTuple):
    """A headline is one number to quote: a quantity of the policy, or of its impact, at one date."""

    quantity: str
    year: float

    @property
    def name(self) -> str:
        return f"{self.quantity}_{self.year:g}"


Series = dict[str, Float[Array, "... year"]]
