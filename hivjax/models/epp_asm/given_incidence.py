"""The epidemic that follows from a given incidence and a file's inputs, by which an export is checked."""

from collections.abc import Mapping
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from hivjax.models.epp_asm.epidemic import solve_with_infections
from hivjax.models.epp_asm.replay import TIMINGS
from hivjax.models.epp_asm.setting import setting_from
from hivjax.models.epp_asm.table import Figures
from imisjax.toolkit import quick_jit

_MOST_PASSES = 60  # about ten are needed
_SETTLED = 1e-9


class Course(NamedTuple):
    """Yearly figures, for infections that are spread over each year, and then for those that are added at its end."""

    plhiv: Float[np.ndarray, "year timing"]  # at ages 15+
    prevalence: Float[np.ndarray, "year timing"]  # at ages 15-49


def course_of(
    incidence: Float[np.ndarray, " year"], years: range, figures: Figures, values: Mapping[str, np.ndarray] | None
) -> Course:
    """The course of the file's whole area, with this incidence at ages 15-49, as a proportion, in each of its years.

    With a fit's `values`, its factors act on the inputs, and incidence is as it reports it: a year's infections over
    the uninfected of the year before; or, where people are counted at the year's end, over the mean of the two years'.
    With None it is as Spectrum takes it, which is of the year before in either case.

    The uninfected depend on the infections, so the model is run until they settle.
    """
    whole = {
        "population_share": np.ones(len(years)),
        "population_share_by_age": np.zeros(len(years)),
        "art_share": np.array(1.0),
    }
    setting = setting_from(years, {**figures, **whole})
    p = {name: np.stack([x] * TIMINGS.shape[1], axis=-1) for name, x in (values or {}).items()}
    solve = quick_jit(lambda infections, p: solve_with_infections(infections[:, None] * TIMINGS, setting, p))

    def under_50(by_group: np.ndarray) -> np.ndarray:
        return by_group[:, :-1].sum(axis=(1, 2))

    infections = np.zeros((len(years) - 1, TIMINGS.shape[1]))
    for _ in range(_MOST_PASSES):
        with jax.enable_x64(True):
            records = jax.device_get(solve(infections, p))
        uninfected, infected = under_50(records["susceptible"]), under_50(records["infected"])
        at_risk = uninfected[:-1] if setting.is_mid_year or values is None else (uninfected[:-1] + uninfected[1:]) / 2
        infections, before = incidence[1:, None] * at_risk, infections
        if np.allclose(infections, before, rtol=_SETTLED, atol=0):
            return Course(records["infected"].sum(axis=(1, 2)), infected / (infected + uninfected))
    return Course(*np.full((2, len(years), TIMINGS.shape[1]), np.nan))
