"""The paper's continuous age, cut into cells, and its demography on those cells.

Cells hold people, not densities, so the paper's integrals are sums. In its "Numerical Simulations" a cell of width w
passes people to the next at rate 1/w. That takes everyone in a cell to be at its oldest age, an error of first order.
A `second_order` grid allows for the slope within each cell.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from numpy.typing import ArrayLike
from scipy.optimize import brentq

from hivjax.models.medlock_galvani import tables
from hivjax.models.medlock_galvani.tables import ACUTE, BAND_FROM, BAND_YEARS, EXIT_RATE_ADULTS, FEMALE, GROUP_FROM
from hivjax.surveillance import SEXES, Stratum

OPEN_AGE = GROUP_FROM[-1]  # nobody ages out of the cell that begins here
_LONGEST_STEP = 2.5  # in units of the fastest time scale; Runge-Kutta is stable to 2.78
_NOBODY = 1e-30  # as a share of the population; it keeps two empty cells from giving 0/0


class AgeGrid(NamedTuple):
    lower: Float[np.ndarray, " cell"]  # the age at which each cell begins
    width: Float[np.ndarray, " cell"]  # years; 1 for the open cell
    ageing: Float[np.ndarray, " cell"]  # per year
    in_group: Float[np.ndarray, "group cell"]  # the share of each cell that lies in each age group of Table 3
    in_band: Float[np.ndarray, "band cell"]  # and in each band of contacts
    second_order: bool = False  # it needs cells of one width

    def share(self, age_from: Any, age_to: Any) -> Float[Any, "cell draw"]:
        """The share of each cell between two birthdays. These are numbers (then `draw` is 1), or JAX arrays by draw."""
        lower, width = self.lower[:, None], self.width[:, None]
        return ((age_to - lower) / width).clip(0, 1) - ((age_from - lower) / width).clip(0, 1)

    def below(self, age: float) -> "AgeGrid":
        """The grid without the cells from `age` on, so that people leave the model as they reach it."""
        *by_cell, second_order = self
        return AgeGrid(*(x[..., self.lower < age] for x in by_cell), second_order=second_order)

    @property
    def banded(self) -> slice | None:
        """The cells that make up the bands, if each band is the same number of whole cells."""
        cells = np.flatnonzero(self.in_band.any(axis=0))
        regular = np.eye(len(BAND_FROM)).repeat(len(cells) // len(BAND_FROM), axis=1)
        is_regular = regular.shape[1] == len(cells) and np.allclose(self.in_band[:, cells], regular, rtol=0, atol=1e-11)
        return slice(cells[0], cells[-1] + 1) if is_regular else None

    @property
    def mortality(self) -> Float[np.ndarray, "cell sex"]:
        return self.in_group.T @ tables.MORTALITY

    @property
    def fertility(self) -> Float[np.ndarray, " cell"]:
        return self.in_band.T @ tables.FERTILITY

    def spread(self, counts: Float[np.ndarray, "group sex"]) -> Float[np.ndarray, "cell sex"]:
        """People by age group, spread evenly over its ages."""
        group_years = np.append(np.diff(GROUP_FROM), 1)
        return (self.in_group * self.width / group_years[:, None]).T @ counts


def age_grid(edges: ArrayLike) -> AgeGrid:
    """The grid of age cells with these edges.

    Cells may have any widths. One that straddles two of the paper's age groups gets the mean of their rates.
    """
    lower = np.asarray(edges, float)
    if lower.ndim != 1 or len(lower) < 2 or lower[0] != 0 or lower[-1] != OPEN_AGE or not (np.diff(lower) > 0).all():
        raise ValueError(f"The edges of the age cells must rise from 0 to {OPEN_AGE:g}, where the open cell begins.")
    width = np.append(np.diff(lower), 1)
    cells = AgeGrid(lower, width, np.append(1 / width[:-1], 0), np.empty(0), np.empty(0))
    return cells._replace(
        in_group=cells.share(GROUP_FROM, np.append(GROUP_FROM[1:], np.inf)).T,
        in_band=cells.share(BAND_FROM, BAND_FROM + BAND_YEARS).T,
    )


def ageing_out(counts: Float[Any, "cell sex draw"], grid: AgeGrid) -> Float[Any, "cell sex draw"]:
    """Those who pass from each cell to the next, per year.

    With m, n and o in three cells in a row, the density at the middle one's oldest age is n + (o − m)/4, to second
    order (Fromm's scheme). So is 2n(n + o)/(m + 2n + o), which lies between 0 and 2n, and so takes nobody from a cell
    that is empty. From the last age of contacts it is 2n²/(m + n), so that the old can be left out of a simulation.
    """
    passing = grid.ageing[:, None, None] * counts
    if not grid.second_order:
        return passing
    here = jnp.abs(counts)  # a solver's trial state can be a little below zero
    younger, older = jnp.concatenate([here[:1], here[:-1]]), jnp.concatenate([here[1:], here[-1:]])
    looks_ahead = (grid.lower + grid.width < tables.ACTIVE_UNTIL.max())[:, None, None]
    ahead = here + looks_ahead * older
    return passing * 2 * ahead / (ahead + looks_ahead * here + younger + _NOBODY)


def steady_cell(arriving: Any, entering: Any, loss: Any, ageing: Any, grid: AgeGrid) -> tuple[Any, Any]:
    """The people in a cell, and those who age out of it in a year, when neither changes.

    Each year, `arriving` people age into it, `entering` join it at all its ages, and the rate `loss` takes people away.
    To second order, the share who survive its width is 1/(1 + x + x²/2) in place of exp(−x).
    """
    if not grid.second_order:
        people = (arriving + entering) / (ageing + loss)
        return people, ageing * people
    slowed = ageing + loss / 2
    scale = 1 / (ageing**2 + loss * slowed)
    people = scale * (slowed * arriving + (ageing + loss) / 2 * entering)
    return people, scale * ageing * (ageing * arriving + slowed * entering)


def stable_population(grid: AgeGrid) -> tuple[float, Float[np.ndarray, "cell sex"]]:
    """The growth rate without HIV, and the people for each birth a year. They solve Eqs. 20-23."""
    ageing, mortality, fertility = grid.ageing[:, None], grid.mortality, grid.fertility

    def people(growth_rate: float) -> np.ndarray:
        stay, survive = steady_cell(1.0, 0.0, growth_rate + mortality, ageing, grid)
        reach = np.cumprod(np.vstack([tables.BIRTH_SHARE, survive[:-1]]), axis=0)
        return reach * stay

    growth_rate: Any = brentq(lambda rate: fertility @ people(rate)[:, FEMALE] - 1, -0.01, 0.1, xtol=1e-14)
    return growth_rate, people(growth_rate)


def steps_per_year(grid: AgeGrid) -> int:
    """The number of the solver's steps in a year on this grid.

    Stability sets this, not accuracy: acute infection ends within months, and narrow cells empty fast.
    """
    fastest_ageing = (4 if grid.second_order else 2) * grid.ageing.max()
    return math.ceil((EXIT_RATE_ADULTS[ACUTE] + fastest_ageing) / _LONGEST_STEP)


def ages_of(stratum: Stratum) -> tuple[float, float]:
    """The birthdays at which a stratum's ages begin and end."""
    return stratum.age_min, math.inf if stratum.age_max is None else stratum.age_max + 1


def weights(strata: Sequence[Stratum], grid: AgeGrid) -> Float[np.ndarray, "stratum cell sex"]:
    """The weight of each person in each stratum. Antenatal clinics see women in proportion to their fertility."""

    def of(stratum: Stratum) -> np.ndarray:
        by_age = grid.share(*ages_of(stratum)) * (grid.fertility[:, None] if "pregnant" in stratum.measure else 1)
        return by_age * [stratum.sex in (sex, "both") for sex in SEXES[:2]]

    return np.stack([of(stratum) for stratum in strata])


def counted(weight: Float[np.ndarray, "stratum cell sex"], counts: Any) -> Float[Array, "stratum draw"]:
    return jnp.tensordot(weight, counts, 2)
