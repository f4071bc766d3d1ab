"""Changes to the rates: the paper's scenarios, and prevention. Each setting is a number, or an array by draw."""

from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np

from hivjax.models.medlock_galvani import tables
from hivjax.models.medlock_galvani.dynamics import Rates, by_age
from hivjax.models.medlock_galvani.tables import ACUTE, FEMALE, INFECTIVITY, LATE_SYMPTOMATIC, MALE, SYMPTOMATIC
from hivjax.models.medlock_galvani.variants import Variant

Settings = Mapping[str, Any]

YOUNG_WOMEN = (15, 25)
WIDE_AGE_GAP = 10  # years between the bands, the man's being the older
_IS_MAN, _IS_WOMAN = np.eye(2)[[MALE, FEMALE], :, None]

PAPER_SCENARIOS: dict[str, Settings] = {
    "baseline": {},
    "young_women": {"young_women_multiplier": 1.7},
    "late_infectivity": {"late_infectivity_ratio": 12.5},
    "late_and_short": {"late_infectivity_ratio": 12.5, "symptomatic_years": 8.4, "late_symptomatic_years": 2.1},
}


def stage_years(variant: Variant) -> dict[str, float]:
    return {
        "symptomatic_years": float(1 / variant.adult_exit_rate[SYMPTOMATIC]),
        "late_symptomatic_years": float(1 / variant.adult_exit_rate[LATE_SYMPTOMATIC]),
    }


def unchanged(variant: Variant) -> dict[str, float]:
    """Every setting, at the value that changes nothing."""
    return {
        "young_women_multiplier": 1.0,
        "late_infectivity_ratio": float(INFECTIVITY[LATE_SYMPTOMATIC] / INFECTIVITY[ACUTE]),
        **stage_years(variant),
        "vertical_transmission": tables.VERTICAL_TRANSMISSION,
        "contact_reduction": 0.0,
        "age_gap_reduction": 0.0,
        # Protection of the uninfected, and whom it is for. The last two are 0 or 1.
        "coverage": 0.0,
        "efficacy": 1.0,
        "age_min": float(tables.ADULT_AGE),
        "age_max": float(tables.ACTIVE_UNTIL.max() - 1),
        "for_men": 1.0,
        "for_women": 1.0,
    }


def protected(variant: Variant, s: Settings) -> Any:
    """The share of the uninfected, by age, sex and draw."""
    of_sex = s["for_men"] * _IS_MAN + s["for_women"] * _IS_WOMAN
    return variant.grid.share(s["age_min"], s["age_max"] + 1)[:, None] * of_sex * s["coverage"]


def changed(rates: Rates, variant: Variant, settings: Settings) -> Rates:
    """The rates with a scenario's `settings` applied.

    `rates` must hold the paper's own infectivity, progression and vertical transmission, which are replaced.
    """
    s = {name: jnp.atleast_1d(x) for name, x in {**unchanged(variant), **settings}.items()}
    grid = variant.grid

    young_women = grid.share(*YOUNG_WOMEN)[:, None] * _IS_WOMAN
    susceptibility = rates.susceptibility * (1 + young_women * (s["young_women_multiplier"] - 1))
    is_wide_gap = (tables.AGE_GAP >= WIDE_AGE_GAP)[..., None]

    # The two infectivities take a new ratio and keep their mean (Results).
    acute = (INFECTIVITY[ACUTE] + INFECTIVITY[LATE_SYMPTOMATIC]) / (1 + s["late_infectivity_ratio"])
    infectivity = _with(INFECTIVITY, {ACUTE: acute, LATE_SYMPTOMATIC: acute * s["late_infectivity_ratio"]})
    exits = {SYMPTOMATIC: 1 / s["symptomatic_years"], LATE_SYMPTOMATIC: 1 / s["late_symptomatic_years"]}
    return Rates(
        susceptibility * (1 - protected(variant, s) * s["efficacy"]),
        rates.contacts * (1 - s["contact_reduction"]) * (1 - is_wide_gap * s["age_gap_reduction"]),
        infectivity,
        by_age(grid, tables.EXIT_RATE_CHILDREN[:, None], _with(variant.adult_exit_rate, exits)),
        s["vertical_transmission"],
    )


def _with(by_stage: np.ndarray, replacements: Mapping[int, Any]) -> Any:
    return jnp.stack(jnp.broadcast_arrays(*(replacements.get(stage, x) for stage, x in enumerate(by_stage))))
