"""From the epidemic's yearly records to the counts that are asked for, at any date."""

import math
from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from hivjax.models.counting import by_measure
from hivjax.models.epp_asm.ages import GROUP_STARTS
from hivjax.models.epp_asm.epidemic import Records
from hivjax.models.epp_asm.people import ratio, weighted_sums
from hivjax.models.epp_asm.setting import Setting
from hivjax.solving.blocks import stored
from hivjax.surveillance import SEXES, Stratum

COUNTS = (
    *("susceptible", "infected", "on_art", "infections", "deaths", "at_risk"),
    *("pregnant", "pregnant_infected", "acquired_past_year", "years_at_risk"),
)
_EVENTS = ("infections", "deaths", "at_risk", "art_years")  # of a year, and dated at its middle
_PAST_YEAR = {
    "acquired_past_year": "infections",
    "years_at_risk": "at_risk",
    "deaths_past_year": "deaths",
    "art_years_past_year": "art_years",
}


def years_of(stratum: Stratum, setting: Setting) -> tuple[int, int]:
    """The two years whose mean gives the stratum's count. They are the same if its date falls on a year's close.

    As in EPP, any date within a year stands for the middle of it.
    """
    date = stratum.date if float(stratum.date).is_integer() else math.floor(stratum.date) + 0.5
    year = date - (0.5 if setting.is_mid_year or stratum.measure in _EVENTS else 1.0)
    return max(math.floor(year), setting.years[0]), max(math.ceil(year), setting.years[0])


def counted(records: Records, wanted: Sequence[Stratum], setting: Setting) -> Float[Array, "stratum draw"]:
    groups = by_measure(wanted)
    parts = [_count(name, strata, records, setting) for name, strata in groups.items()]
    order = np.argsort([list(groups).index(stratum.measure) for stratum in wanted], kind="stable")
    return jnp.concatenate(parts)[np.argsort(order)]


def _count(name: str, strata: Sequence[Stratum], records: Records, setting: Setting) -> Float[Array, "stratum draw"]:
    whose = list(dict.fromkeys(stratum[:3] for stratum in strata))
    members = np.array([_members(*who).ravel() for who in whose], float)
    years = np.array([years_of(stratum, setting) for stratum in strata]).T - setting.years[0]
    columns = np.array([whose.index(stratum[:3]) for stratum in strata])

    def at(record: str, back: int = 0) -> Float[Array, "2 stratum draw"]:
        by_year = stored(records[record]).reshape(len(records[record]), members.shape[1], -1)
        return weighted_sums(members, by_year)[(years - back).clip(0), columns]

    def share_of(part: Array, whole: Array) -> Array:
        """The mean of `whole` over two years, times the mean share that `part` is of it.

        Between two years, EPP takes the mean of the two prevalences, and not of the people.
        """
        return ratio(part, whole).mean(axis=0) * whole.mean(axis=0)

    match _PAST_YEAR.get(name, name):
        case "susceptible" | "infected":
            return share_of(at(name), at("susceptible") + at("infected"))
        case "pregnant_infected":
            return share_of(at(name), at("pregnant"))
        case "on_art":  # coverage is of those who have a stage, which a few entrants lack
            infected = share_of(at("infected"), at("susceptible") + at("infected"))
            return ratio(at("on_art"), at("staged")).mean(axis=0) * infected
        case "at_risk":
            last_year = at("susceptible", back=1)
            return (last_year if setting.is_mid_year else (last_year + at("susceptible")) / 2).mean(axis=0)
        case record:
            return at(record).mean(axis=0)


def _members(sex: str, age_min: int, age_max: int | None) -> np.ndarray:
    """A mask, by age group and sex, of the people who have this sex and these ages."""
    ages = (age_min <= 15 + GROUP_STARTS) & ((math.inf if age_max is None else age_max) >= 15 + GROUP_STARTS)
    return ages[:, None] & np.array([sex in (each, "both") for each in SEXES[:2]])
