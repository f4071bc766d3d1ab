"""From the epidemic's yearly records to the counts that are asked for, at any date."""

import math
from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from hivjax.indicators import ALL_DEATHS
from hivjax.models.epp_asm.ages import AGES, GROUP_STARTS
from hivjax.models.epp_asm.epidemic import Records
from hivjax.models.epp_asm.people import ratio, weighted_sums
from hivjax.models.epp_asm.recency import testing_recent
from hivjax.models.epp_asm.setting import Setting
from hivjax.priors.parameter import Values
from hivjax.solving.blocks import stored
from hivjax.surveillance import SEXES, Stratum

COUNTS = (
    *("susceptible", "infected", "on_art", "infections", "deaths", "at_risk"),
    *("pregnant", "pregnant_infected", "acquired_past_year", "years_at_risk", "testing_recent", ALL_DEATHS),
)
_EVENTS = ("infections", "deaths", "at_risk", "art_years", ALL_DEATHS)  # of a year, and dated at its middle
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


def counted(
    records: Records, wanted: Sequence[Stratum], setting: Setting, p: Values | None = None
) -> Float[Array, "stratum draw"]:
    """The count of each stratum. `p` has the parameters of a recency assay, if they are not the usual ones."""
    places: dict[tuple[str, bool], list[int]] = {}
    for place, stratum in enumerate(wanted):
        places.setdefault((stratum.measure, _splits_a_group(stratum)), []).append(place)
    parts = []
    for (name, _), at in places.items():
        strata = [wanted[place] for place in at]
        is_assay = name == "testing_recent"
        parts.append(_recent(strata, records, setting, p or {}) if is_assay else _count(name, strata, records, setting))
    return jnp.concatenate(parts)[np.argsort(np.concatenate(list(places.values())))]


def _splits_a_group(stratum: Stratum) -> bool:
    edges = [stratum.age_min] if stratum.age_max is None else [stratum.age_min, stratum.age_max + 1]
    return stratum.measure in ("susceptible", "infected") and not set(edges) <= set(15 + GROUP_STARTS)


def _recent(strata: Sequence[Stratum], records: Records, setting: Setting, p: Values) -> Float[Array, "stratum draw"]:
    """The number who would test recent, found for each sex apart."""

    def of_sex(sex: str) -> Array:
        infections, at_risk, susceptible, infected = (
            _count(name, [x._replace(sex=sex, measure=name) for x in strata], records, setting)
            for name in ("infections", "at_risk", "susceptible", "infected")
        )
        is_wanted = np.array([[x.sex in (sex, "both")] for x in strata])
        return testing_recent(p, ratio(infections, at_risk), susceptible, infected) * is_wanted

    return of_sex("male") + of_sex("female")


def _count(name: str, strata: Sequence[Stratum], records: Records, setting: Setting) -> Float[Array, "stratum draw"]:
    """One count in several strata. Either all of them split one of the model's age groups, or none does."""
    starts, suffix = (np.arange(AGES), "_by_age") if _splits_a_group(strata[0]) else (GROUP_STARTS, "")
    whose = list(dict.fromkeys(stratum[:3] for stratum in strata))
    members = np.array([_members(15 + starts, *who).ravel() for who in whose], float)
    years = np.array([years_of(stratum, setting) for stratum in strata]).T - setting.years[0]
    columns = np.array([whose.index(stratum[:3]) for stratum in strata])

    def at(record: str, back: int = 0) -> Float[Array, "2 stratum draw"]:
        by_year = stored(records[record + suffix]).reshape(len(records[record]), members.shape[1], -1)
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


def _members(starts: np.ndarray, sex: str, age_min: int, age_max: int | None) -> np.ndarray:
    """A mask, by age group and sex, of the people who have this sex and these ages. The groups begin at `starts`."""
    ages = (age_min <= starts) & ((math.inf if age_max is None else age_max) >= starts)
    return ages[:, None] & np.array([sex in (each, "both") for each in SEXES[:2]])
