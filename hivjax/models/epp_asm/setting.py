"""From a region's inputs to the rates that its equations use. None of this depends on the parameters."""

import functools
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from hivjax.errors import InputError
from hivjax.inputs.reading.text import Source
from hivjax.models.epp_asm import table
from hivjax.models.epp_asm.ages import AGES, BAND_OF_GROUP, GROUPS, single_ages
from hivjax.models.epp_asm.spectrum import ratio

STEPS, STEP = 10, 0.1  # in a year; and in years. They are part of the model, and not a choice of solver
LAST_YEAR = 2100  # of a projection
_CD4_BOUNDS = np.array([1000, 500, 350, 250, 200, 100, 50, 0])
_THRESHOLDS = np.array([999, 500, 350, 250, 200, 100, 50])
_MIGRANTS_WITH_HIV = 0.088  # of child migrants, for each unit of prevalence in pregnant women when they were born


class Year(NamedTuple):
    """The inputs of one year; or of all, along a first axis. A last axis of 1 stands for the draws."""

    survival: Float[Any, "age sex 1"]  # σ, the share who survive into each age, without AIDS
    migrants: Float[Any, "age sex 1"]  # m, net migrants
    target: Float[Any, "age sex 1"]  # T, to which one of several regions is held
    fertility: Float[Any, "age sex 1"]  # f, which is zero for men and from 50
    share_born: Float[Any, "sex 1"]
    # Those who turn 15 are B·`from_births` + `from_outside` − π·`lost_to_mothers_hiv`, without HIV and with it.
    from_births: Float[Any, "2 sex 1"]
    from_outside: Float[Any, "2 sex 1"]
    lost_to_mothers_hiv: Float[Any, "sex 1"]
    entrant_stages: Float[Any, "4 stage sex 1"]  # untreated, and then by time on ART
    incidence_by_sex: Float[Any, "sex 1"]  # 1 and ψ
    incidence_by_age: Float[Any, "age sex 1"]  # η, relative incidence
    mortality_on_art: Float[Any, "duration stage group sex 1"]  # μᴬ
    dropout: Float[Any, ""]  # δ, the yearly rate of leaving ART
    relative_fertility: Float[Any, "stage group sex 1"]  # φ, untreated or in the first six months of ART
    eligible: Float[Any, "stage 1 1 1"]  # the share of each stage that is eligible for ART
    eligible_if_pregnant: Float[Any, "stage 1 1 1"]  # 1 in the stages that pregnancy opens
    below_median: Float[Any, "stage 1 1"]  # β; all zero in a year with no median CD4
    art_goal: Float[Any, "step 3 goal sex 1"]  # the number to be on ART is the highest a + b·Y + c·X


class Setting(NamedTuple):
    years: range  # the file's. `yearly` goes on to LAST_YEAR
    yearly: Year
    figures: table.Figures
    population: Float[np.ndarray, "81 sex"]  # in the first year, from age 0
    first_art_year: int
    relative_fertility_on_art: Float[np.ndarray, "group sex 1"]  # φ, after six months of it
    stage_at_infection: Float[np.ndarray, "stage group sex 1"]  # ν
    progression: Float[np.ndarray, "stage group sex 1"]  # λ′
    mortality: Float[np.ndarray, "stage group sex 1"]  # μ
    excess_mortality: Float[np.ndarray, "stage group sex 1"]  # ε
    excess_mortality_on_art: Float[np.ndarray, "stage group sex 1"]  # εᴬ

    @property
    def is_mid_year(self) -> bool:
        """Whether people are counted at mid-year. From Spectrum 6.2 on, it is at the year's end."""
        return bool(self.figures["spectrum_version"] < 6.2)

    @property
    def has_targets(self) -> bool:
        """Whether the population is held to targets.

        It is in one of several regions, which has no births or migration of its own.
        """
        return bool(self.figures["regions"] > 1)

    @property
    def seed_date(self) -> float:
        return float(self.figures["seed_year"]) + 0.5


@functools.lru_cache(maxsize=16)
def setting_of(source: Source) -> Setting:
    years, given = table.from_text(source)
    if not years[0] <= given["seed_year"] < min(years[-1], 2003):
        raise InputError(
            f"{source.path}: the epidemic is seeded in {given['seed_year']:g}, but that must be from the projection's "
            f"first year, {years[0]}, and before 2003. Change its start in EPP."
        )
    return setting_from(years, given)


def setting_from(years: range, given: table.Figures) -> Setting:
    # After the file's last year, its last rates hold.
    held = np.minimum(np.arange(max(LAST_YEAR, years[-1]) + 2 - years[0]), len(years) - 1)
    x = {name: each[held] if table.INPUTS[name].yearly else each for name, each in given.items()}
    is_mid_year = bool(x["spectrum_version"] < 6.2)
    by_age = given.get("population_share_by_age", np.zeros(1))
    shares = by_age if by_age.any() else given["population_share"][:, None, None]
    people = _carried_forward(given["population"] * shares, len(held))
    migrants = _migrants(x, is_mid_year) * (x["regions"] == 1)
    first_art = int(np.append(x["on_art"].any(axis=1), True).argmax())

    first_stage = (x["cd4_threshold"][:, None] <= _THRESHOLDS).sum(axis=1).clip(1) - 1  # c*, counted from 0
    first_stage[first_stage == 4] = 3  # a threshold of 200 lets in 200-250 too, for clinical staging
    too_early = np.arange(7) < first_stage[:, None]
    median = x["median_cd4_at_start"][:, None]
    boys = x["boys_per_100_girls"] / (100 + x["boys_per_100_girls"])
    on_art = x["on_art"] * np.where(x["on_art_is_percent"], 0.01, x["art_share"])
    yearly = Year(
        x["survival"][:, 15:],
        migrants[:, 15:],
        people[:, 15:],
        _of_women(np.repeat(x["fertility"], 5, axis=1), AGES),
        np.stack([boys, 1 - boys], axis=1),
        *_entrants(x, people, migrants, is_mid_year),
        _entrant_stages(x, first_stage, first_art),
        np.stack([np.ones(len(held)), x["incidence_sex_ratio"]], axis=1),
        single_ages(x["relative_incidence"])[:, 15:].clip(0),
        x["mortality_on_art"][:, :, BAND_OF_GROUP] * x["mortality_on_art_trend"][..., None, None, None],
        -np.log1p(-x["leaving_art"]),
        _of_women(x["fertility_by_stage"][:, None] * x["fertility_with_hiv"][:, None], GROUPS),
        np.where(too_early, x["others_eligible"][:, None], 1.0)[..., None, None],
        (too_early * x["pregnant_eligible"][:, None])[..., None, None],
        ((median - _CD4_BOUNDS[1:]) / -np.diff(_CD4_BOUNDS)).clip(0, 1)[..., None],
        art_goals(on_art, x["on_art_is_percent"] > 0, is_mid_year)[:, :, :, None],
    )
    x["progression"] = -np.expm1(-x["progression"] * STEP) / STEP
    return Setting(
        years,
        Year(*(each[..., None] if each.ndim > 1 else each for each in yearly)),
        given,
        people[0],
        years[0] + first_art,
        _of_women(x["fertility_on_art"], GROUPS)[..., None],
        *(x[name][:, BAND_OF_GROUP, :, None] for name in Setting._fields[-5:]),
    )


def art_goals(on_art: np.ndarray, is_share: np.ndarray, is_mid_year: bool) -> Float[np.ndarray, "year step 3 sex"]:
    """The goal for ART in each step, from the counts or shares on each 31 December, by year and sex.

    A step's end lies between two of those dates.
    """
    along = (np.arange(STEPS) + 1) * STEP - 0.5 * is_mid_year  # from the end of last year
    is_early = along < -STEP / 2
    later = np.arange(len(on_art))[:, None] - is_early
    (before, was_share), (after, is_share) = (
        (on_art[at.clip(0)] * (at >= 0)[..., None], is_share[at.clip(0)]) for at in (later - 1, later)
    )
    w = (along + is_early)[:, None]
    between = (1 - w) * before + w * after
    closing = STEP / (1 - w + STEP) * (is_share != was_share)  # the part of the gap between a count and a share
    goal = np.where(is_share == was_share, between, closing * after)
    counted, shared = goal * ~is_share, goal * is_share
    return np.stack([counted, shared, (1 - closing) * (closing > 0)], axis=2)


def _carried_forward(people: np.ndarray, count: int) -> np.ndarray:
    """The population extended to `count` years.

    Each cohort changes as the one before it did in the last year given, and births hold.
    """

    def aged(x: np.ndarray) -> np.ndarray:
        return np.concatenate([x[:1], x[:-2], x[-2:].sum(axis=0, keepdims=True)])

    years, change = list(people), ratio(people[-1], aged(people[-2]))
    change[0] = 1
    while len(years) < count:
        years.append(aged(years[-1]) * change)
    return np.array(years)


def _migrants(x: table.Figures, is_mid_year: bool) -> np.ndarray:
    """The net migrants by year, single age from 0, and sex."""
    migrants, alive = single_ages(x["net_migrants"]), x["survival"][0, :5].cumprod(axis=0)
    migrants[:, :5] = x["net_migrants"][:, :1] * ratio(alive, alive.sum(axis=0))
    if is_mid_year:  # half have had a birthday by then
        older = migrants[:, :-1] / 2
        migrants[:, :-1] -= older
        migrants[:, 1:] += older
    return migrants


def _of_women(under_50: np.ndarray, size: int) -> np.ndarray:
    """Women's values, padded with zeros for the older ages and for men, with the sexes on a new last axis."""
    everyone = np.zeros((*under_50.shape[:-1], size, 2))
    everyone[..., : under_50.shape[-1], 1] = under_50
    return everyone


def _year_before(x: np.ndarray) -> np.ndarray:
    return np.concatenate([0 * x[:1], x[:-1]])


def _entrants(
    x: table.Figures, people: np.ndarray, migrants: np.ndarray, is_mid_year: bool
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The three fields of `Year` that give those who turn 15: `from_births`, `from_outside`, `lost_to_mothers_hiv`."""
    p = _year_before(ratio(x["children_turning_15"].sum(axis=(1, 2)), x["population"][:, 14]))
    by_status = np.stack([1 - p, p], axis=1)
    if x["regions"] > 1:
        return 0 * by_status, by_status * _year_before(people[:, 14])[:, None], 0 * p
    surviving, arrived = np.ones_like(p), np.zeros_like(p)  # P and M, as each cohort goes through childhood
    for age in range(15):
        year = np.arange(len(p)) - 15 + age
        survival = np.where(year[:, None] > 0, x["survival"][year.clip(0), age], 1.0)
        exposed = 1.0 if not is_mid_year else (1 + survival) / 2 if age else (1 + 2 * survival) / 3
        surviving *= survival
        arrived = arrived * survival + (year[:, None] > 0) * migrants[year.clip(0), age] * exposed
    born_with_hiv = ratio(p, x["child_survival_with_hiv"][:, None])
    from_births = surviving[:, None] * np.stack([1 - born_with_hiv, p], axis=1)
    return from_births, np.stack([arrived, arrived * p], axis=1), _MIGRANTS_WITH_HIV * arrived


def _entrant_stages(x: table.Figures, first_stage: np.ndarray, first_art: int) -> np.ndarray:
    children = _year_before(x["children_turning_15"])
    shares = ratio(children, children.sum(axis=(1, 2), keepdims=True))
    for treated, first in zip(shares[:, 1:], first_stage, strict=True):  # none is in a stage that is not eligible
        treated[:, first] += treated[:, :first].sum(axis=1)
        treated[:, :first] = 0
    shares[: first_art + 1, 1:] = 0  # as in eppasm, they have HIV but no stage until adults have been on ART for a year
    return shares
