"""How a model, or a term of the likelihood, declares a parameter."""

import itertools
import math
import re
from collections.abc import Mapping, Sequence, Sized
from typing import Any, NamedTuple

from hivjax.errors import InputError

Values = Mapping[str, Any]  # one draw of the parameters, by name: each a number, or an array along its `dims`
Ranges = Mapping[str, tuple[float, float]]  # the lowest and highest value that each parameter will take
Dimensions = Mapping[str, Sequence[str | float]]  # the labels along each

# Names that a NumPyro site, a result or a priors file has a use for.
TAKEN = ("prevalence", "possible", "survey", "anc", "chain", "draw", "superchain", "based_on", "format_version")

# The samplers hold a covariance of all that is estimated, and every element has a prior and a name of its own.
MOST_ESTIMATED, MOST_ELEMENTS = 1000, 10_000


class Parameter(NamedTuple):
    """A parameter of a model or of the likelihood, and the range in which it makes sense.

    It is written `Parameter(meaning, default, lowest=0, highest=inf, dims=(), shared=False)`.

    Attributes:
        meaning: What the parameter is, in words.
        default: Its value in `hivjax simulate`; no fit uses it. An intervention's is its level in the default scenario.
        lowest: The lowest value that makes sense. No prior may reach below it.
        highest: The highest value that makes sense. No prior may reach above it.
        alternatives: Other parameters, by name, any one of which may have the prior in its place. The model is then
            given that one's value, and converts it.
        dims: Names of the model's `dimensions`, such as `("knot",)`, along which it is an array. The default and the
            range then hold for each element.
        shared: Whether regions that are fitted together share one value of it, unless its prior says otherwise.
    """

    meaning: str
    default: float
    lowest: float = 0.0
    highest: float = math.inf
    alternatives: Mapping[str, "Parameter"] = {}
    dims: Sequence[str] = ()
    shared: bool = False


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
    """The name of one element of a parameter, as in walk[2].

    A whole number is spelt alike whether or not it is a float.
    """
    labels = (label if isinstance(label, str) else f"{label:.12g}" for label in at)
    return f"{name}[{', '.join(labels)}]" if at else name


def require_name_or_number(key: str, setting: Any, place: str) -> None:
    """Refuse text that cannot be a parameter's name. A number in quotes is left to the reader of numbers."""
    if isinstance(setting, str) and not setting.isidentifier() and not re.fullmatch(r"[-+\d.,eE% ]*", setting):
        name = re.sub(r"\W+", "_", setting).strip("_0123456789") or "my_parameter"
        raise InputError(
            f"{place}: {key} is '{setting}', which cannot be a parameter's name. A name has only letters, digits and "
            f"underscores, and begins with a letter, as in '{name}'. Give such a name, or a number: a formula is not "
            "worked out."
        )


def require_few_enough(parameters: Mapping[str, Parameter], dimensions: Dimensions, place: str) -> None:
    """Refuse parameters with too many elements.

    They are counted from the dimensions' lengths alone, so that nothing large is made first.
    """
    lengths = {dim: len(x) for dim, x in dimensions.items() if isinstance(x, Sized) and getattr(x, "ndim", 1)}
    sizes = {name: math.prod(lengths.get(dim, 1) for dim in x.dims) for name, x in parameters.items()}
    if (total := sum(sizes.values())) > MOST_ELEMENTS:
        largest = max(sizes, key=sizes.__getitem__)
        of_which = f", of which {largest} has {sizes[largest]:,}" if sizes[largest] > 1 else ""
        raise InputError(
            f"{place}: the parameters have {total:,} elements in all{of_which}. The limit is {MOST_ELEMENTS:,}, and "
            f"at most {MOST_ESTIMATED:,} can be estimated. Use fewer knots or groups, and write known numbers as "
            "constants."
        )
    for dim in (dim for dim, length in lengths.items() if length > MOST_ELEMENTS):
        raise InputError(
            f"{place}: the dimension {dim} has {lengths[dim]:,} labels, and the limit is {MOST_ELEMENTS:,}. Use fewer."
        )


def with_alternatives(parameters: Mapping[str, Parameter]) -> dict[str, Parameter]:
    return {key: x for name, each in parameters.items() for key, x in {name: each, **each.alternatives}.items()}
