"""The posterior mode of the bundled study of Swaziland, for which a budget can be planned without a fit."""

import numpy as np

from hivjax.bundled import bundled
from hivjax.inputs.reading import text
from hivjax.models import calls
from hivjax.models.optima.model import Optima
from hivjax.priors.parameter_sets import read_parameters


def bundled_mode() -> dict[str, np.ndarray]:
    """Return each parameter at the mode, as one draw."""
    model = Optima()
    return read_parameters(text.read(bundled("data") / "swaziland" / "mode.csv"), model.parameters, calls.shapes(model))
