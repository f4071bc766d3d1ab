"""The nation's demography, natural history and ART, from the `.DP` member of a PJNZ. Rows count from their tag."""

import re
from collections.abc import Iterable

import numpy as np

from hivjax.errors import InputError
from hivjax.inputs.formats.spectrum import entered_art
from hivjax.inputs.formats.spectrum_switches import require_modelled
from hivjax.inputs.formats.tagged import Projection, Section
from hivjax.models.epp_asm.table import Figures

OLDEST_VERSION = 5.63  # earlier files do not say how many children with HIV turn 15
_FIRST_COLUMN = 3
_OF_FIVE_YEARS = [0, 0, 1, 2, 3, 4, 5, 6]  # each fertile group's
# How each of Spectrum's six stages of children is shared among the seven of adults.
_CHILD_STAGES = np.array(
    [
        [1, 1, 1, 0, 0, 0],
        [0, 0, 0, 1, 0, 0],
        [0, 0, 0, 0, 0.67, 0],
        [0, 0, 0, 0, 0.33, 0],
        [0, 0, 0, 0, 0, 0.35],
        [0, 0, 0, 0, 0, 0.21],
        [0, 0, 0, 0, 0, 0.44],
    ]
)


def ratio(above: np.ndarray, below: np.ndarray) -> np.ndarray:
    """The ratio of `above` to `below`, or zero where `below` is zero."""
    return above / np.where(below == 0, np.inf, below)


class _Reader:
    """A reader of the numbers in the sections of a `.DP` member, each of which is found by its `tag`.

    A `default` stands in for an absent section. Without one, an absent section is an error.
    """

    def __init__(self, projection: Projection) -> None:
        self.projection, self.years = projection, np.array(projection.years())

    def has(self, tag: str) -> bool:
        return self.projection.find(tag) is not None

    def cells(self, tag: str, rows: Iterable[int], columns: Iterable[int], default: float | None = None) -> np.ndarray:
        """A section's numbers by column, counted from the first that holds numbers, and then by row."""
        rows, columns = list(rows), list(columns)
        if default is not None and not self.has(tag):
            return np.full((len(columns), len(rows)), float(default))
        section = self.section(tag)
        return np.array([[section.number(row, _FIRST_COLUMN + column) for row in rows] for column in columns])

    def section(self, tag: str) -> Section:
        if (found := self.projection.find(tag)) is None:
            raise InputError(
                f"{self.projection.place}: there is no section <{tag}>, which EPP-ASM needs. Open the file in "
                f"Spectrum {OLDEST_VERSION} or later, run its AIM module, and save it again."
            )
        return found

    def one(self, tag: str, default: float | None = None) -> np.ndarray:
        return self.cells(tag, [2], [0], default)[0, 0]

    def yearly(self, tag: str, rows: Iterable[int], default: float | None = None) -> np.ndarray:
        return self.cells(tag, rows, range(len(self.years)), default)

    def series(self, tag: str, row: int = 2) -> np.ndarray:
        return self.yearly(tag, [row])[:, 0]

    def by_age(self, tag: str, ages: int) -> np.ndarray:
        """A section's numbers by year, age and sex, from men's rows and then women's."""
        return self.yearly(tag, range(3, 3 + 2 * ages)).reshape(-1, 2, ages).transpose(0, 2, 1)

    def by_stage(self, tag: str, men: int, women: int, default: float | None = None) -> np.ndarray:
        """A section's numbers by CD4 stage, age band and sex."""
        return self.cells(tag, [men, women], range(28), default).reshape(4, 7, 2).transpose(1, 0, 2)


def national_inputs(projection: Projection) -> tuple[range, Figures]:
    version = version_of(projection)  # first, so that an old file is refused as such
    require_modelled(projection)
    read = _Reader(projection)
    parts = (_demography, _natural_history, _treatment, _fertility_with_hiv, _spectrums_results)
    return projection.years(), version | {name: x for part in parts for name, x in part(read).items()}


def version_of(projection: Projection) -> dict[str, np.ndarray]:
    section = projection.find("ValidVers MV")
    stated = re.match(r"(\d+[.,]\d+)(?:.*?beta\D*(\d+))?", section.text(2, _FIRST_COLUMN), re.I) if section else None
    version = float(stated[1].replace(",", ".")) if stated else 0.0
    if stated is None or version < OLDEST_VERSION:
        raise InputError(
            f"{projection.place}: this file is too old for EPP-ASM: it is from "
            f"{f'Spectrum {version:g}' if stated else 'a Spectrum that states no version'}, and the model needs "
            f"{OLDEST_VERSION} or later. Open it in a newer Spectrum, and save it again."
        )
    # eppasm dates the rule from 5.73 Beta 15. Early betas of later versions follow it too, as their deaths show.
    averts = version > 5.73 or (version == 5.73 and not (stated[2] and int(stated[2]) < 15))
    return {"spectrum_version": np.array(version), "art_averts_untreated_deaths": np.array(float(averts))}


def _demography(read: _Reader) -> Figures:
    survival = read.yearly("SurvRate MV2", [*range(3, 83), 84, *range(85, 165), 166])
    births, migrants = read.yearly("ASFR MV", range(3, 10)), read.by_age("MigrAgeDist MV2", 17)
    net_migrants = read.yearly("MigrRate MV2", [4, 6])[:, None] * ratio(migrants, migrants.sum(axis=1, keepdims=True))
    return {
        "population": read.by_age("BigPop MV3", 81),
        "survival": survival.reshape(-1, 2, 81).transpose(0, 2, 1),
        "fertility": read.yearly("TFR MV", [2]) * ratio(births, births.sum(axis=1, keepdims=True)) / 5,
        "boys_per_100_girls": read.series("SexBirthRatio MV"),
        "net_migrants": net_migrants,
    }


def _natural_history(read: _Reader) -> Figures:
    if section := read.projection.find("HIVSexRatio MV"):
        sex_ratio = read.series("HIVSexRatio MV", 2 if section.text(2, _FIRST_COLUMN) else 3)
    else:
        sex_ratio = read.series("SexRatioByEpidPatt MV", 3 + round(float(read.one("IncEpidemicRGIdx MV"))))
    if read.has("MortalityRates MV2"):
        trend = read.yearly("MortalityRates MV2", [2, 2, 3])
    else:
        trend = read.yearly("MortalityRates MV", [2, 2, 2], default=1)
    on_art = [read.by_stage(f"AdultMortByCD4WithART{months} MV2", 2, 3) for months in ("0to6", "7to12", "Gt12")]
    # The last stage's cells may hold anything, or nothing.
    columns = [column if column % 7 < 6 else 0 for column in range(28)]
    progression = read.cells("AdultAnnRateProgressLowerCD4 MV", [3, 4], columns).reshape(4, 7, 2).transpose(1, 0, 2)
    progression[-1] = 0
    return {
        "infectiousness_on_art": 1 - read.one("AdultInfectReduc MV"),
        "incidence_sex_ratio": sex_ratio,
        "relative_incidence": read.by_age("DistOfHIV MV2", 17),
        "stage_at_infection": read.by_stage("AdultDistNewInfectionsCD4 MV", 3, 4) / 100,
        "progression": progression,
        "mortality": read.by_stage("AdultMortByCD4NoART MV", 3, 4),
        "mortality_on_art": np.array(on_art),
        "mortality_on_art_trend": trend * read.one("MortalityRatesMultiplier MV", default=1),
        "excess_mortality": read.by_stage("AdultNonAIDSExcessMort MV", 2, 4, default=0),
        "excess_mortality_on_art": read.by_stage("AdultNonAIDSExcessMort MV", 3, 5, default=0),
    }


def _treatment(read: _Reader) -> Figures:
    on_art = entered_art(read.projection)
    is_on, percent, first_year = read.cells("PopsEligTreat MV", range(3, 10), range(3))
    eligible = (is_on != 0) & (read.years[:, None] >= first_year)  # pregnant women, and then six other groups
    return {
        "on_art": on_art.adjusted,
        "on_art_is_percent": on_art.is_percent.astype(float),
        "cd4_threshold": read.series("CD4ThreshHoldAdults MV"),
        "pregnant_eligible": eligible[:, 0].astype(float),
        "others_eligible": eligible[:, 1:] @ percent[1:] / 100,
        "leaving_art": read.series("PercLostFollowup MV") / 100,
        "median_cd4_at_start": read.series("MedCD4CountInit MV"),
        "allocation_method": read.one("NewARTPatAllocationMethod MV2", default=1),
        "allocation_by_mortality": read.one("NewARTPatAlloc MV", default=0.5),
    }


def _fertility_with_hiv(read: _Reader) -> Figures:
    if tag := next(filter(read.has, ("HIVTFR MV4", "HIVTFR MV3")), None):
        by_age = read.yearly(tag, range(2, 9))[:, _OF_FIVE_YEARS]
    else:
        by_age = read.yearly("HIVTFR MV2", [2, 3, 4, 5, 6, 7, 7, 7])
    if read.has("RatioWomenOnART MV2"):
        on_art = read.cells("RatioWomenOnART MV2", [2], _OF_FIVE_YEARS)[:, 0]
    else:
        on_art = np.full(len(_OF_FIVE_YEARS), read.one("RatioWomenOnART MV", default=1))
    local = read.one("FRRbyLocation MV", default=1)
    return {
        "fertility_with_hiv": local * by_age,
        "fertility_by_stage": read.cells("FertCD4Discount MV", [2], range(1, 8))[:, 0],
        "fertility_on_art": local * on_art,
    }


def _spectrums_results(read: _Reader) -> Figures:
    """Spectrum's own results: the children with HIV who turn 15, and counts of adults.

    The model has no children, and takes those who turn 15 from here. The adults are only to compare with.
    """
    count = len(read.years)
    with_hiv, deaths = read.by_age("HIVBySingleAge MV2", 81), read.by_age("AidsDeathsByAge MV2", 81)
    if read.has("ChAged15ByCD4Cat MV"):
        untreated, treated = (
            read.yearly("ChAged15ByCD4Cat MV", range(2, 30)).reshape(count, 2, 7, 2).transpose(3, 0, 2, 1)
        )
        turning_15 = np.stack([untreated, 0 * treated, 0 * treated, treated], axis=1)
    else:
        children = read.yearly("ChAged14ByCD4Cat MV", range(2, 86)).reshape(count, 2, 6, 7)
        children = np.concatenate([children[..., :4].sum(axis=-1, keepdims=True), children[..., 4:]], axis=-1)
        turning_15 = np.einsum("ck,yskd->ydcs", _CHILD_STAGES, children)
    surviving, ages = 1 - ratio(deaths.sum(axis=2), with_hiv.sum(axis=2)), np.arange(15)
    rows = [3 + 3 * age + sex for age in range(81) for sex in (0, 1)]
    infections, on_art = (
        read.yearly(tag, rows, default=0).reshape(count, 81, 2)
        for tag in ("NewInfectionsBySingleAge MV", "OnARTBySingleAge MV")
    )
    results = {"with_hiv": with_hiv, "infections": infections, "aids_deaths": deaths, "on_art": on_art}
    return {
        "children_turning_15": turning_15,
        "child_survival_with_hiv": np.array(
            [surviving[t - 16 + ages, ages].prod() if t > 15 else 1 for t in range(count)]
        ),
        **{f"spectrum_{name}": reported(x) for name, x in results.items()},
    }


def numbers_on_art(projection: Projection) -> np.ndarray:
    """The file's own numbers or percentages on ART, by year and sex."""
    return _treatment(_Reader(projection))["on_art"]


def deaths_in_last_year(projection: Projection) -> float:
    """Spectrum's AIDS deaths at all ages in the projection's last year."""
    read = _Reader(projection)
    return float(read.cells("AidsDeathsByAge MV2", range(3, 3 + 2 * 81), [len(read.years) - 1]).sum())


def reported(by_age: np.ndarray) -> np.ndarray:
    """Sum ages 0 to 80+, on the second axis, into the groups 15-19, ..., 45-49 and 50+."""
    return np.add.reduceat(by_age, np.arange(15, 51, 5), axis=1)
