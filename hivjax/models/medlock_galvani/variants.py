"""The paper's Methods describe one model, and its Results seem to come from another. See docs/medlock-galvani.md."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from hivjax.models.medlock_galvani.ages import OPEN_AGE, AgeGrid, age_grid
from hivjax.models.medlock_galvani.tables import EXIT_RATE_ADULTS, EXIT_RATE_ADULTS_RESULTS, GROUP_FROM


class Variant(NamedTuple):
    grid: AgeGrid
    adult_exit_rate: Float[np.ndarray, " stage"] = EXIT_RATE_ADULTS


def even_grid(cells_per_year: int) -> AgeGrid:
    return age_grid(np.arange(OPEN_AGE * cells_per_year + 1) / cells_per_year)


VARIANTS = {
    "second-order": Variant(even_grid(1)._replace(second_order=True)),  # for calibration
    "annual": Variant(even_grid(1)),  # the same cells, with the paper's scheme
    "results": Variant(age_grid(GROUP_FROM), EXIT_RATE_ADULTS_RESULTS),
    "methods": Variant(even_grid(10)),
    "quarterly": Variant(even_grid(4)),
}
