"""Parameter sets for `hivjax simulate`: one to a row."""

from collections.abc import Mapping

import numpy as np

from hivjax.errors import InputError
from hivjax.inputs.table import rows
from hivjax.inputs.text import Source
from hivjax.priors.parameter import Parameter


def read_parameters(source: Source, parameters: Mapping[str, Parameter]) -> dict[str, np.ndarray]:
    """Other columns are ignored, so that the output can be fed back in. All parameters must be there."""
    table = rows(source, list(parameters))
    for row in table:
        for name, parameter in parameters.items():
            if not parameter.lowest <= row.number(name) <= parameter.highest:
                raise InputError(
                    f"{row.place}: {name} is {row.number(name):g}, but makes sense only from {parameter.lowest:g} "
                    f"to {parameter.highest:g}. Correct it."
                )
    return {name: np.array([row.number(name) for row in table]) for name in parameters}
