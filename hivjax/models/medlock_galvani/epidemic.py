"""How long a step can be, and the groups of people in which the epidemic is measured."""

import math
from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from hivjax.models.medlock_galvani.ages import AgeGrid
from hivjax.models.medlock_galvani.dynamics import Counts
from hivjax.models.medlock_galvani.tables import ACUTE, EXIT_RATE_ADULTS
from hivjax.surveillance import SEXES, Stratum

_LONGEST_STEP = 2.5  # in units of the fastest time scale; Runge-Kutta is stable to 2.78


def steps_per_year(grid: AgeGrid) -> int:
    """Stability sets this, not accuracy: acute infection ends within months, and narrow cells empty fast."""
    return math.ceil((EXIT_RATE_ADULTS[ACUTE] + 2 * grid.ageing.max()) / _LONGEST_STEP)


def ages_of(stratum: Stratum) -> tuple[float, float]:
    """From one birthday to another."""
    return stratum.age_min, math.inf if stratum.age_max is None else stratum.age_max + 1


def weights(strata: Sequence[Stratum], grid: AgeGrid) -> Float[np.ndarray, "stratum cell sex"]:
    """How much each person counts. Antenatal clinics see women in proportion to their fertility."""

    def of(stratum: Stratum) -> np.ndarray:
        by_age = grid.share(*ages_of(stratum)) * (grid.fertility[:, None] if "pregnant" in stratum.measure else 1)
        return by_age * [stratum.sex in (sex, "both") for sex in SEXES[:2]]

    return np.stack([of(stratum) for stratum in strata])


def counted(weight: Float[np.ndarray, "stratum cell sex"], counts: Counts) -> Float[Array, "stratum draw"]:
    return jnp.tensordot(weight, counts, 2)
