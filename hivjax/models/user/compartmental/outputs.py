"""The outputs that a model can name: sums of its compartments and flows over strata, and ratios of two."""

from collections.abc import Mapping
from typing import Any

from hivjax.models.user.strata.lines import current_line


class Output:
    def __init__(self) -> None:
        self.line = current_line()


class Total(Output):
    """The sum of some compartments, flows or counts, over some strata."""

    def __init__(self, *names: str, **strata: Any) -> None:
        """Declare the output.

        Args:
            *names: What to add up. "population" is everyone, and "infected" is everyone with HIV.
            **strata: For some dimensions, the label or the list of labels to which the sum is limited.
        """
        super().__init__()
        self.names, self.strata = names, strata


class OverTheYear(Total):
    """A total that is added up over the year around its date: a year's events, or the person-years of a compartment."""


class Share(Output):
    """One total as a share of another, or a rate below 1. Data give it as they give prevalence."""

    def __init__(self, part: str | Total, whole: str | Total) -> None:
        """Declare the output.

        Args:
            part: The numerator, as a name or a `Total`.
            whole: The denominator.
        """
        super().__init__()
        self.above, self.below = part, whole


class Ratio(Output):
    """One total over another, which may be above 1. Data give it in the column `count`."""

    def __init__(self, above: str | Total, below: str | Total) -> None:
        """Declare the output.

        Args:
            above: The numerator, as a name or a `Total`.
            below: The denominator.
        """
        super().__init__()
        self.above, self.below = above, below


def described(output: Any) -> Any:
    """An output as plain data, without the line on which it stands."""
    if not isinstance(output, Output):
        return output
    return type(output).__name__, *(described(x) for name, x in vars(output).items() if name != "line")


def outputs_of(kind: Any) -> Mapping[str, Output]:
    """A class's `outputs`. One that has none of these kinds may have an attribute of that name for ends of its own."""
    given = kind.outputs
    return given if isinstance(given, Mapping) and any(isinstance(x, Output) for x in given.values()) else {}
