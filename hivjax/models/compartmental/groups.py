"""The groups of sex and age in which a model counts people, and the strata that they add up to."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

from hivjax.surveillance import SEXES, Stratum

Group = tuple[str, int, int | None]  # sex, youngest age, and oldest age or None

_OLDEST = 100  # where an open age group is taken to end


def people_in(sex: str, age_min: int, age_max: int | None) -> set[tuple[str, int]]:
    """Each sex and year of age."""
    ages = range(age_min, min(_OLDEST if age_max is None else age_max, _OLDEST) + 1)
    return {(each, age) for each in SEXES[:2] if sex in (each, "both") for age in ages}


def members(groups: Sequence[Group], stratum: Stratum) -> Float[np.ndarray, " group"] | None:
    """1 for each group in the stratum; or None, if whole groups do not add up to it."""
    if stratum.measure == "antenatal" and all(sex == "both" for sex, *_ in groups):
        stratum = stratum._replace(sex="both")  # as in EPP, where the bias γ then includes the gap between the sexes
    wanted, each = people_in(*stratum[:3]), [people_in(*group) for group in groups]
    inside = [people for people in each if people <= wanted]
    return np.array([people in inside for people in each], float) if inside and set().union(*inside) == wanted else None


def described(groups: Sequence[Group]) -> str:
    return ", ".join(f"{group[0].replace('both', 'both sexes')} {Stratum(*group, 0.0).ages}" for group in groups)
