"""How a model, or a term of the likelihood, declares a parameter."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

Values = Mapping[str, Any]  # one draw of the parameters, by name: each a float or a scalar array
Ranges = Mapping[str, tuple[float, float]]  # the lowest and highest value that each parameter will take


class Parameter(NamedTuple):
    """`Parameter(meaning, default, lowest=0, highest=inf)`. No prior may reach outside that range.

    The default is for `hivjax simulate`, and no fit uses it. An intervention's is its level in the default scenario.
    """

    meaning: str
    default: float
    lowest: float = 0.0
    highest: float = math.inf
    # Others, any one of which may have the prior in its place. `values` then holds that, and the model converts.
    alternatives: Mapping[str, "Parameter"] = {}
