"""How a model, or a term of the likelihood, declares a parameter."""

import itertools
import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

Values = Mapping[str, Any]  # one draw of the parameters, by name: each a number, or an array along its `dims`
Ranges = Mapping[str, tuple[float, float]]  # the lowest and highest value that each parameter will take
Dimensions = Mapping[str, Sequence[str | float]]  # the labels along each

# Names that a NumPyro site, a result or a priors file has a use for.
TAKEN = ("prevalence", "possible", "survey", "anc", "chain", "draw", "superchain", "based_on", "format_version")


class Parameter(NamedTuple):
    """`Parameter(meaning, default, lowest=0, highest=inf, dims=())`. No prior may reach outside that range.

    The default is for `hivjax simulate`, and no fit uses it. An intervention's is its level in the default scenario.
    With `dims`, such as `("knot",)`, it is an array along those of the model's `dimensions`, and the default and the
    range hold for each element.
    """

    meaning: str
    default: float
    lowest: float = 0.0
    highest: float = math.inf
    # Others, any one of which may have the prior in its place. `values` then holds that, and the model converts.
    alternatives: Mapping[str, "Parameter"] = {}
    dims: Sequence[str] = ()


class Shape(NamedTuple):
    """A parameter's elements, which tables and files name by their labels, as in walk[2]. A number has only itself."""

    name: str
    labels: Dimensions
    elements: tuple[str, ...]  # in the order of `numpy.ravel`

    @classmethod
    def of(cls, name: str, dims: Sequence[str] = (), dimensions: Dimensions | None = None) -> "Shape":
        labels = {dim: list((dimensions or {})[dim]) for dim in dims}
        return cls(name, labels, tuple(element(name, at) for at in itertools.product(*labels.values())))

    @property
    def sizes(self) -> tuple[int, ...]:
        return tuple(map(len, self.labels.values()))


def element(name: str, at: Sequence[str | float]) -> str:
    """A whole number is spelt alike whether or not it is a float."""
    labels = (label if isinstance(label, str) else f"{label:.12g}" for label in at)
    return f"{name}[{', '.join(labels)}]" if at else name


def with_alternatives(parameters: Mapping[str, Parameter]) -> dict[str, Parameter]:
    return {key: x for name, each in parameters.items() for key, x in {name: each, **each.alternatives}.items()}
