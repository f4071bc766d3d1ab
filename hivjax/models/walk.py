"""What a model says of a random walk in its rate of transmission, so that reports can tell what rests on its prior."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float


class Walk(NamedTuple):
    """A random walk in the log of the rate of transmission.

    Attributes:
        parameter: The vector that holds its slopes.
        first_year: The first year whose change from the year before is the walk's.
        effects: Given some years and the number of slopes, what one unit of each slope adds to that log in each year.
    """

    parameter: str
    first_year: int
    effects: Callable[[Sequence[int], int], Float[np.ndarray, "year slope"]]
