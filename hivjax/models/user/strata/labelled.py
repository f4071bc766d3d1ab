"""Numbers by stratum. Arithmetic matches their dimensions by name, and their strata by label."""

import functools
import math
import operator
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax.core import Tracer

from hivjax.errors import suggest
from hivjax.models.user.strata.axes import PARTNER, Axis, Label, checked_labels, unknown_label
from hivjax.models.user.strata.lines import current_line, fault

Axes = Mapping[str, Axis]

_MOST_NUMBERS = 1_000_000  # in one array, for each draw
_NEXT_TO_NOBODY = 1e-3  # as is added to people to keep 0/0 out of a ratio


def _binary(operation: Callable[[Any, Any], Any]) -> tuple[Callable, Callable]:
    return lambda a, b: apply(operation, a, b), lambda a, b: apply(operation, b, a)


class Labelled:
    """Numbers by stratum, such as the people in a compartment or a rate by sex and age.

    `by` and `table` make them. They take `+`, `-`, `*`, `/` and `**`, with each other and with single numbers. For any
    other function, use `apply`.
    """

    __array_ufunc__ = None  # so that NumPy's numbers leave the arithmetic to this class

    def __init__(self, values: Any, axes: Axes, are_people: bool = False) -> None:
        self.are_people = are_people  # which must never be repeated along a dimension by a sum
        self.values, self.axes = values, dict(axes)  # NumPy's if they are constants, which are then worked out at once

    __add__, __radd__ = _binary(operator.add)
    __sub__, __rsub__ = _binary(operator.sub)
    __mul__, __rmul__ = _binary(operator.mul)
    __truediv__, __rtruediv__ = _binary(operator.truediv)
    __pow__, __rpow__ = _binary(operator.pow)

    def __neg__(self) -> "Labelled":
        return Labelled(-self.values, self.axes, self.are_people)

    def __repr__(self) -> str:
        axes = "; ".join(f"{dim}: {', '.join(map(str, axis.labels))}" for dim, axis in self.axes.items())
        return f"<Labelled by {axes}>\n{self.values}"

    def __getitem__(self, key: Any) -> Any:
        raise fault(f"numbers by stratum are selected by label, not with [ ]. {self._example('sel')}")

    def __bool__(self) -> bool:
        raise fault("`if`, `min` or `max` is applied to numbers by stratum. Write it as in apply(jnp.minimum, a, b).")

    def __array__(self, *_: Any, **__: Any) -> Any:
        raise fault("a function of NumPy would lose the labels of these strata. Write it as in apply(jnp.exp, rate).")

    def sel(self, **labels: Any) -> Any:
        """Select strata by label.

        Args:
            **labels: For each dimension, one label, which drops that dimension; or a list of them, which keeps it.
                Ages may also be a band that is made up of whole labels, such as "15-49".
        """
        found = self
        for dim, selection in labels.items():
            axis, number = found.closed(dim), list(found.axes).index(dim)
            places = axis.places(dim, selection)
            axes = {**found.axes, dim: Axis(tuple(axis.labels[i] for i in places), current_line())}
            values = _taken(found.values, places, number)
            if isinstance(selection, str | int | float) and selection in axis.labels:
                values, axes = values.squeeze(number), {name: x for name, x in axes.items() if name != dim}
            found = Labelled(values, axes, self.are_people)
        return found.plain()

    def sum(self, *dims: str) -> Any:
        """Add up over some dimensions.

        Args:
            *dims: Their names. With none, the sum is over all of them, and is a single number.
        """
        for dim in dims:
            self.closed(dim)
        return self.summed_to([dim for dim in self.axes if dims and dim not in dims]).plain()

    def by(self, *dims: str) -> Any:
        """Add up over all the dimensions but some.

        Args:
            *dims: The names of those to keep.
        """
        for dim in dims:
            self.closed(dim)
        return self.summed_to(dims).plain()

    def of_partner(self) -> "Labelled":
        """The same numbers seen from the other side: `age` becomes `partner_age`, and `partner_age` becomes `age`."""
        names = (dim.removeprefix(PARTNER) if dim.startswith(PARTNER) else PARTNER + dim for dim in self.axes)
        return Labelled(self.values, dict(zip(names, self.axes.values(), strict=True)))

    # The rest is for hivjax itself.

    @property
    def is_constant(self) -> bool:
        return not isinstance(self.values, jax.Array)

    def plain(self) -> Any:
        """A single number as itself, so that any function can take it."""
        return self if self.axes else self.values

    def closed(self, dim: str) -> Axis:
        """The axis of a dimension, all of whose labels must be known."""
        if dim not in self.axes:
            cure = suggest(str(dim), self.axes) if self.axes else "They are a single number."
            raise fault(f"these numbers are not by '{dim}'. {cure}")
        if self.axes[dim].is_open:
            raise fault(f"`otherwise` leaves the labels of {dim} unknown here. Give each label.", self.axes[dim].line)
        return self.axes[dim]

    def summed_to(self, dims: Iterable[str]) -> "Labelled":
        kept, values = set(dims), self.values
        for number, dim in reversed(list(enumerate(self.axes))):
            if dim not in kept:
                self.closed(dim)
                values = values.sum(axis=number)
        return Labelled(values, {dim: axis for dim, axis in self.axes.items() if dim in kept}, self.are_people)

    def along(self, axes: Axes) -> Any:
        """The values in the order of `axes` and of their labels, with a length of 1 where they do not vary."""
        values = self.values
        for number, (dim, own) in enumerate(self.axes.items()):
            values = _taken(values, _places(dim, own, axes[dim]), number)
        if not self.axes:
            return values
        order = [list(self.axes).index(dim) for dim in axes if dim in self.axes]
        return values.transpose(order).reshape([axis.size if dim in self.axes else 1 for dim, axis in axes.items()])

    def filling(self, axes: Axes) -> Any:
        """The values as `along` gives them, repeated to the whole shape of `axes`."""
        shape = tuple(axis.size for axis in axes.values())
        return (np if self.is_constant else jnp).broadcast_to(self.along(axes), shape)

    def _example(self, method: str) -> str:
        dim, axis = next(iter(self.axes.items()))
        return f"Write it as in .{method}({dim}={axis.labels[0]!r})."


def as_labelled(value: Any, what: str = "this value", line: str = "") -> Labelled:
    """A value as numbers by stratum. An array without labels is refused, since its positions mean nothing."""
    if isinstance(value, Labelled):
        return value
    if isinstance(value, Mapping):
        raise fault(f"{what} is a dict. Name its dimension, as in by(sex={{'female': 0.2, 'male': 0.1}}).", line)
    if isinstance(value, list | tuple) or getattr(value, "ndim", 0):
        shape = getattr(value, "shape", None) or (len(value),)
        raise fault(
            f"{what} has the shape {tuple(shape)}, but no labels. Give one number, or label its strata, as in "
            "by(sex={'female': 0.2, 'male': 0.1}) or table(values, sex=SEXES, age=AGES).",
            line,
        )
    if callable(value):
        raise fault(f"{what} is a function or a Series. Call it with the date, as in SERIES(year).", line)
    if not isinstance(value, int | float | np.number | np.ndarray | jax.Array):
        raise fault(f"{what} is {value!r}, which is not a number. Give a number, or numbers by stratum.", line)
    return Labelled(value if isinstance(value, jax.Array) else np.float64(value), {})


def apply(function: Callable[..., Any], *values: Any) -> Any:
    """Apply a function to numbers by stratum, element by element.

    Args:
        function: One such as `jnp.exp` or `jnp.minimum`.
        *values: Its arguments, each a single number or numbers by stratum.
    """
    arguments = [as_labelled(x) for x in values]
    axes = joined_axes(arguments)
    found = function(*(x if isinstance(x, int) else y.along(axes) for x, y in zip(values, arguments, strict=True)))
    if np.shape(found) != tuple(axis.size for axis in axes.values()):
        raise fault("the function that is applied must work element by element. For a sum, use .sum() or .by().")
    return Labelled(found, axes, _are_people(function, arguments, axes)).plain()


def _are_people(function: Callable[..., Any], arguments: list[Labelled], axes: Axes) -> bool:
    """Whether a result is a number of people. A sum that would count the same people in several strata is refused."""
    counts = sum(x.are_people for x in arguments)
    if function is operator.mul:
        return counts == 1
    if function is operator.truediv:
        return arguments[0].are_people and arguments[1].is_constant
    if function not in (operator.add, operator.sub) or not counts:
        return False
    for each in (x for x in arguments if not x.is_constant or np.abs(x.values).max() > _NEXT_TO_NOBODY):
        for dim in (dim for dim, axis in axes.items() if dim not in each.axes and axis.size > 1):
            raise fault(
                f"this sum of people is by {dim}, but one of its terms is not, and so would be counted once for each "
                f"label. Take .sum('{dim}') of the other first; or use people.everyone or people.infected."
            )
    return True


def by(otherwise: Any = None, **labels: Mapping[Label, Any]) -> Labelled:
    """Numbers along one dimension, as in `by(sex={"female": 1, "male": p["ratio"]})`.

    Args:
        otherwise: The number for every label that is not given. Without it, all must be.
        **labels: The dimension's name, with a number for each label. Those may be by other dimensions in turn.
    """
    if len(labels) != 1 or not isinstance(given := next(iter(labels.values())), Mapping):
        raise fault("`by` takes one dimension, with a dict of its labels, as in by(sex={'female': 1, 'male': 0.6}).")
    (dim,), is_open = labels, otherwise is not None
    axis = Axis(checked_labels(dim, list(given)), current_line(), is_open)
    parts = [as_labelled(x, f"the value for {label!r}") for label, x in given.items()]
    parts += [as_labelled(otherwise, "otherwise")] if is_open else []
    if dim in (axes := joined_axes(parts)):
        raise fault(f"a value for one label of {dim} is itself by {dim}. Select one label of it with .sel().")
    numbers = np if all(x.is_constant for x in parts) else jnp
    return Labelled(numbers.concatenate([x.filling(axes)[None] for x in parts]), {dim: axis, **axes})


def table(values: Any, **labels: Any) -> Labelled:
    """An array with labels, as in `table([[1, 2, 3], [4, 5, 6]], sex=SEXES, age=AGES)`.

    Args:
        values: An array, or nested lists, of numbers and parameters; or a pandas table, whose labels are matched.
        **labels: The labels along each of its axes, in order.
    """
    axes = {dim: Axis(checked_labels(dim, x), current_line()) for dim, x in labels.items()}
    if isinstance(values, pd.Series | pd.DataFrame) and values.ndim == len(axes):
        values = _by_their_own_labels(values, axes)
    is_traced = any(isinstance(x, Tracer) for x in jax.tree.leaves(values))
    found, shape = (jnp if is_traced else np).asarray(values, float), tuple(x.size for x in axes.values())
    if found.shape != shape:
        raise fault(
            f"the table has the shape {found.shape}, but the labels of {' and '.join(axes) or 'its dimensions'} make "
            f"it {shape}. Give the dimensions in the order of its axes, rows first."
        )
    return Labelled(found, axes)


def _by_their_own_labels(values: Any, axes: Axes) -> np.ndarray:
    """A pandas table's values in the order of `axes`. Only its default numbering is taken for positions."""
    for number, (index, (dim, axis)) in enumerate(zip(values.axes, axes.items(), strict=True)):
        if not index.equals(pd.RangeIndex(len(index))) or set(index) == set(axis.labels):
            own = Axis(checked_labels(dim, index.tolist()), axis.line)
            values = values.take(_places(dim, own, axis._replace(line="")), axis=number)
    return values.to_numpy()


def same(**labels: Any) -> Labelled:
    """The mixing matrix of like with like, as in `same(risk=RISKS)`. `1 - same(sex=SEXES)` is the other sex.

    Args:
        **labels: One dimension's name, with its labels.
    """
    if len(labels) != 1:
        raise fault("`same` takes one dimension, with its labels, as in same(risk=['low', 'high']).")
    ((dim, given),) = labels.items()
    return table(np.eye(len(checked_labels(dim, given))), **{dim: given, PARTNER + dim: given})


def indicator(dim: str, axis: Axis, places: Iterable[int]) -> Labelled:
    """1 at those places along a dimension, and 0 at the rest."""
    return Labelled(1.0 * np.isin(np.arange(axis.size), list(places)), {dim: axis})


def added_up(parts: Iterable[Labelled]) -> Labelled:
    """The sum of counts of people or events, by the dimensions that all of them have."""
    first, *others = parts
    common = [dim for dim in first.axes if all(dim in x.axes for x in others)]
    # Those with the same dimensions are added first, so that each sum over strata is taken once.
    alike: dict[frozenset[str], list[Labelled]] = {}
    for part in (first, *others):
        alike.setdefault(frozenset(part.axes), []).append(part)
    return total(total(each).summed_to(common) for each in alike.values())


def total(parts: Iterable[Any]) -> Labelled:
    """The sum of rates, by all the dimensions that any has. Constants come first, so that they are added at once."""
    ordered = sorted(map(as_labelled, parts), key=lambda x: (not x.is_constant, np.size(x.values)))
    return as_labelled(functools.reduce(operator.add, ordered) if ordered else 0.0)


def joined_axes(values: Iterable[Labelled]) -> dict[str, Axis]:
    """The axes of all these values together, in the order of the largest that varies."""
    axes: dict[str, Axis] = {}
    for value in sorted(values, key=lambda x: (x.is_constant, -np.size(x.values))):
        for dim, axis in value.axes.items():
            known = axes.setdefault(dim, axis)
            if known.is_open and axis.is_open:
                axes[dim] = known._replace(labels=tuple(dict.fromkeys(known.labels + axis.labels)))
            elif known.is_open or (known.line and not axis.line):
                axes[dim] = axis
    if (size := math.prod(axis.size for axis in axes.values())) > _MOST_NUMBERS:
        raise fault(
            f"this makes an array of {size:,} numbers, by {', '.join(axes)}, and the limit is {_MOST_NUMBERS:,}. Give "
            "a mixing matrix as a list of factors, each along few dimensions."
        )
    return axes


def _places(dim: str, own: Axis, wanted: Axis) -> list[int]:
    """The position along `own` of each place along `wanted`."""
    if own.labels == wanted.labels and own.is_open == wanted.is_open:
        return list(range(own.size))
    for label in (label for label in own.labels if label not in wanted.labels):
        elsewhere = f" Those are from {wanted.line}, which may be the one to correct." if wanted.line else ""
        raise fault(unknown_label(dim, label, wanted.labels) + elsewhere, own.line)
    if (missing := [label for label in wanted.labels if label not in own.labels]) and not own.is_open:
        raise fault(
            f"there is no value for {missing[0]!r} of {dim}. Give one for each label, or add otherwise=0 or another "
            "number for the rest.",
            own.line,
        )
    places = [own.labels.index(label) if label in own.labels else len(own.labels) for label in wanted.labels]
    return places + [len(own.labels)] * wanted.is_open


def _taken(values: Any, places: list[int], axis: int) -> Any:
    """Those places along an axis. They are taken as slices, whose derivatives are quicker than a look-up's."""
    if places == list(range(values.shape[axis])):
        return values
    if not isinstance(values, jax.Array):
        return np.take(values, places, axis)
    if places == list(range(places[0], places[-1] + 1)):
        return jax.lax.slice_in_dim(values, places[0], places[-1] + 1, axis=axis)
    return jnp.concatenate([jax.lax.slice_in_dim(values, i, i + 1, axis=axis) for i in places], axis)
