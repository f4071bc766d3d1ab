"""The kinds of flow by which people enter, move through and leave a declared model."""

from collections.abc import Mapping, Sequence
from typing import Any

from hivjax.models.user.strata.lines import current_line

Names = str | Sequence[str]
Strata = Mapping[str, Any] | None  # by dimension


class Flow:
    """What every flow has. A `source` or a `target` of None is outside the model, unless the kind says otherwise."""

    def __init__(self, source: Names | None, target: str | None, rate: Any, where: Strata, into: Strata) -> None:
        self.source, self.target, self.rate = source, target, rate
        self.where, self.into, self.line = {} if where is None else where, {} if into is None else into, current_line()


class Entry(Flow):
    """People who enter the model, by birth, by coming of age or by migration."""

    def __init__(self, target: str, number: Any, *, into: Strata = None, are_infections: bool = False) -> None:
        """Declare the flow.

        Args:
            target: The compartment that they enter.
            number: How many enter in a year. Along a dimension that it does not have, `into` must place them.
            into: For each such dimension, the label that they take, or their shares by label.
            are_infections: Whether they are new infections, in a model that does not follow the uninfected.
        """
        super().__init__(None, target, number, None, into)
        self.are_infections = are_infections


class Transition(Flow):
    """People who move from one compartment to another. They keep their strata, unless `into` changes them."""

    def __init__(self, source: Names, target: str, rate: Any, *, where: Strata = None, into: Strata = None) -> None:
        """Declare the flow.

        Args:
            source: The compartment that they leave, or a list of compartments.
            target: The compartment that they enter.
            rate: The rate per person-year.
            where: For some dimensions, the label or labels to which the flow is limited.
            into: For each dimension that only the target has, the label that they take, or their shares by label.
        """
        super().__init__(source, target, rate, where, into)


class Infection(Transition):
    """A transition from a compartment without HIV to one with it. Its `rate` is the force of infection."""


class Exit(Flow):
    """People who leave the model, other than by dying of HIV."""

    def __init__(self, source: Names, rate: Any, *, where: Strata = None) -> None:
        """Declare the flow.

        Args:
            source: The compartment that they leave; a list of compartments; or `EVERYONE`, for all of them.
            rate: The rate per person-year.
            where: For some dimensions, the label or labels to which the flow is limited.
        """
        super().__init__(source, None, rate, where, None)


class HivDeath(Exit):
    """An exit that is counted among the deaths from HIV."""


class Move(Flow):
    """People who change their stratum, such as their risk group, and stay in their compartment."""

    def __init__(self, source: Names, rate: Any, *, where: Strata = None, into: Mapping[str, Any]) -> None:
        """Declare the flow.

        Args:
            source: The compartment, or a list of them, or `EVERYONE`.
            rate: The rate per person-year.
            where: The label or labels that they leave, by dimension.
            into: The label that they take, or their shares by label, by dimension.
        """
        super().__init__(source, None, rate, where, into)


class Progression(Flow):
    """People who move on from each label of a dimension to the next. Nobody moves on from the last."""

    def __init__(self, source: Names, dim: str, rate: Any, *, where: Strata = None) -> None:
        """Declare the flow.

        Args:
            source: The compartment, or a list of them, or `EVERYONE` for all that have the dimension.
            dim: The dimension, such as "stage".
            rate: The rate per person-year. If it is by that dimension, it needs no value for the last label.
            where: For some dimensions, the label or labels to which the flow is limited.
        """
        super().__init__(source, None, rate, where, None)
        self.dim = dim


class Ageing(Flow):
    """People who move on from each band of the dimension `age`, at a rate of 1 over its width in years.

    They leave the model from the last band, unless it is open, as "50+" is.
    """

    def __init__(self) -> None:
        super().__init__(EVERYONE, None, None, None, None)


class Treatment(Flow):
    """People who start ART, in just the numbers that keep those on ART at a reported figure.

    The rate of starting has a limit, so no compartment is emptied. Where too few are left, the model falls short.
    """

    def __init__(
        self,
        source: Names,
        target: str,
        number: Any = None,
        *,
        priority: Any = 1.0,
        fastest: float = 4.0,
        into: Strata = None,
    ) -> None:
        """Declare the flow.

        Args:
            source: The compartment from which they start, or a list of compartments.
            target: The compartment that they enter, which is `OnArt`.
            number: The number who should be on ART, in all or by stratum; or a function of the date that gives it, such
                as a `Series`. The default is the study's ART file, and only adults then start.
            priority: How readily each stratum starts, compared with the others. One with 0 is not eligible.
            fastest: The highest rate of starting, per person-year.
            into: For each dimension that only the target has, the label that they take, or their shares by label.
        """
        super().__init__(source, target, priority, None, into)
        self.number, self.fastest = number, fastest


EVERYONE = "every compartment"
