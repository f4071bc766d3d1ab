"""Arcadia, a made-up country, as a PJNZ. It has just the parts that EPP-ASM reads, and Spectrum cannot open it.

Where a real file has Spectrum's results, this one has what our own equations make of its infections. EPP's fit
is made up too.
"""

import functools
import io
import zipfile
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from scipy.interpolate import PchipInterpolator
from scipy.special import ndtr, ndtri

from hivjax.inputs.formats.tagged import Projection
from hivjax.models.epp_asm.ages import GROUP_OF_AGE
from hivjax.models.epp_asm.example_fit import epp_fit
from hivjax.models.epp_asm.replay import replayed
from hivjax.models.epp_asm.spectrum import national_inputs

Sections = dict[str, dict[int, Any]]  # of a .DP member: by tag and then by row, the numbers from column 3 on

NAME = "Arcadia.PJNZ"
YEARS = np.arange(1970, 2021)
_AGES = np.arange(81)
_ANC_YEARS = np.arange(1985, 2021)

# In percent at ages 15-49, every five years from 1975: rounded from the model, whose data are then drawn around them.
_KNOTS = np.arange(1975, 2021, 5)
_PREVALENCE = {
    "Urban": [0, 0.0558, 0.676, 5.32, 16.6, 23.0, 23.2, 23.3, 22.6, 20.6],
    "Rural": [0, 0.0475, 0.491, 3.46, 10.6, 15.1, 15.5, 15.9, 15.9, 14.9],
}
_IN_PREGNANCY = {
    "Urban": [0, 0.0479, 0.585, 4.8, 16.1, 22.7, 22.2, 21.7, 20.7, 19.7],
    "Rural": [0, 0.041, 0.428, 3.12, 10.2, 14.6, 14.5, 14.7, 14.7, 14.2],
}
_INFECTIONS = [0, 0.021, 0.22, 1.4, 2.5, 2.0, 1.5, 1.3, 1.1, 0.66]  # the nation's, in a year, for each 100 adults
_URBAN_SHARE = 0.25 + 0.004 * (YEARS - 1970)


def pjnz(sections: Sections | None = None, regions: Mapping[str, Mapping[str, Any]] | None = None, **top: Any) -> bytes:
    """The bytes of Arcadia's PJNZ, or of one with these `sections`, `regions` or other fields of the workset.

    A file with other `sections` holds no fit by EPP.
    """
    members = dict(_own_members()) if sections is None else {"Arcadia.DP": _tagged(sections)}
    if regions := epp_regions() if regions is None else regions:
        kind = "epp2011.core.sets.ProjectionSet"
        sets = "".join(f'<object class="{kind}">{_fields({"name": name, **x})}</object>' for name, x in regions.items())
        top = {"worksetCountry": "Arcadia", "worksetStartYear": 1970, "currentUrbanPercent": 100 * _URBAN_SHARE, **top}
        members["Arcadia.xml"] = (
            f'<java><object>{_fields(top)}<void property="eppSetChildren">{sets}</void></object></java>'
        )
    content = io.BytesIO()
    with zipfile.ZipFile(content, "w") as archive:
        for name, member in members.items():
            archive.writestr(zipfile.ZipInfo(name), member, zipfile.ZIP_DEFLATED)
    return content.getvalue()


def spectrum_sections(changes: Sections | None = None) -> Sections:
    """Arcadia's inputs, with any `changes`, and the adults with HIV, on ART and dying that follow from them."""
    sections = _inputs() | (changes or {})
    years, figures = national_inputs(Projection(NAME, _tagged(sections)))
    records = replayed(years, {**figures, "regions": np.array(2)})  # held to the population, as its regions are
    people = figures["population"][:, 15:]
    in_group = np.eye(GROUP_OF_AGE[-1] + 1)[GROUP_OF_AGE]
    shares = people / np.einsum("ag,bg,ybs->yas", in_group, in_group, people)

    def by_age(record: str) -> np.ndarray:
        """One record by sex, age from 0 and year. Each group's count is shared among its ages as its people are."""
        adults = (records[record][..., 0][:, GROUP_OF_AGE] * shares).round(1)
        return np.pad(adults, [(0, 0), (15, 0), (0, 0)]).T

    return sections | {
        "HIVBySingleAge MV2": _yearly(3, by_age("infected").reshape(162, -1)),
        "AidsDeathsByAge MV2": _yearly(3, by_age("deaths").reshape(162, -1)),
        "NewInfectionsBySingleAge MV": _with_totals(by_age("infections")),
        "OnARTBySingleAge MV": _with_totals(by_age("on_art")),
    }


@functools.cache
def _own_members() -> dict[str, str]:
    sections = spectrum_sections()
    figures = national_inputs(Projection(NAME, _tagged(sections)))[1]
    adults = figures["population"][:, 15:50].sum(axis=(1, 2))
    with_hiv, infections = (figures[x][:, :-1].sum(axis=(1, 2)) for x in ("spectrum_with_hiv", "spectrum_infections"))
    more, members = epp_fit(
        YEARS,
        prevalence={name: _curve(percent) for name, percent in _PREVALENCE.items()},
        people={"Urban": adults * _URBAN_SHARE, "Rural": adults * (1 - _URBAN_SHARE)},
        incidence=np.append(0, infections[1:] / (adults - with_hiv)[:-1]),
    )
    return {"Arcadia.DP": _tagged(sections | more), **{f"Arcadia{ending}": text for ending, text in members.items()}}


def _inputs() -> Sections:
    survival = (1 - 0.002 - 0.05 * np.exp(-_AGES) - 0.0001 * np.exp(0.085 * _AGES)).round(4)
    people = (30_000 * np.exp(0.02 * (YEARS - 1970 - _AGES[:, None])) * survival.cumprod()[:, None]).round(-1)
    prevalence = _URBAN_SHARE * _curve(_PREVALENCE["Urban"]) + (1 - _URBAN_SHARE) * _curve(_PREVALENCE["Rural"])

    def by_age(share: np.ndarray, peak: float) -> np.ndarray:
        """The number of men, and then of women, by age and year, who make up about that share at ages 15-49.

        They lie in a bell by age, which is earlier for women.
        """
        bells = [
            np.exp(-(((_AGES[:, None] - at) / 15) ** 2)) * (_AGES[:, None] >= 15) * people for at in (peak + 5, peak)
        ]
        scales = (
            size * share * people[15:50].sum(axis=0) / x[15:50].sum(axis=0)
            for size, x in zip((0.85, 1.15), bells, strict=True)
        )
        return np.array([x * scale for x, scale in zip(bells, scales, strict=True)]).round()

    treated = by_age(prevalence, 33).sum(axis=1) * np.interp(YEARS, [2003, 2010, 2017], [0, 0.27, 0.65])
    is_target = YEARS > 2017
    mortality = np.array([0.005, 0.01, 0.025, 0.06, 0.15, 0.4, 1.0])

    def by_stage(first_row: int, rates: Sequence[float] | np.ndarray, rise: float = 0.15) -> dict[int, Any]:
        """Two rows of rates by stage, which are the same for each sex, and higher in each older band of ages."""
        return dict.fromkeys((first_row, first_row + 1), np.outer(1 + rise * np.arange(4), rates).ravel())

    young = [0, 0, 0, 0.6, 1, 0.95, 0.75, 0.55, 0.4, 0.3, 0.2, 0.15, 0.1, 0.05, 0, 0, 0]
    older = [0, 0, 0, 0.15, 0.65, 1, 0.95, 0.75, 0.55, 0.4, 0.3, 0.2, 0.15, 0.1, 0.05, 0, 0]
    children = (0.01 * people[14] * np.append(np.zeros(15), prevalence[:-15])).round()  # in each of six stages
    return {
        "FirstYear MV2": {2: YEARS[0]},
        "FinalYear MV2": {2: YEARS[-1]},
        "ValidVers MV": {2: "5.87"},
        "BigPop MV3": _yearly(3, [*people, *people]),
        "SurvRate MV2": _yearly(3, [*survival, survival[-1]] * 2),
        "TFR MV": _yearly(2, [4.2]),
        "ASFR MV": _yearly(3, [13, 24, 23, 18, 13, 7, 2]),
        "SexBirthRatio MV": _yearly(2, [103]),
        "MigrRate MV2": _yearly(4, [0, 0, 0]),
        "MigrAgeDist MV2": _yearly(3, young * 2),
        "AdultInfectReduc MV": {2: 0.8},
        "HIVSexRatio MV": _yearly(2, [1.3]),
        "DistOfHIV MV2": _yearly(3, older + young),
        "AdultDistNewInfectionsCD4 MV": by_stage(3, [60, 30, 10, 0, 0, 0, 0], rise=0),
        "AdultAnnRateProgressLowerCD4 MV": by_stage(3, [0.14, 0.24, 0.35, 0.7, 0.5, 0.9, 0]),
        "AdultMortByCD4NoART MV": by_stage(3, mortality),
        "AdultMortByCD4WithART0to6 MV2": by_stage(2, 0.004 + mortality / 4),
        "AdultMortByCD4WithART7to12 MV2": by_stage(2, 0.004 + mortality / 20),
        "AdultMortByCD4WithARTGt12 MV2": by_stage(2, 0.004 + mortality / 50),
        "HAARTBySex MV": _yearly(4, np.where(is_target, 70 + 3 * (YEARS - 2018), treated.round())),
        "HAARTBySexPerNum MV": _yearly(4, [is_target.astype(int)] * 2),
        "CD4ThreshHoldAdults MV": _yearly(
            2, [np.select([YEARS < 2010, YEARS < 2014, YEARS < 2016], [200, 350, 500], 999)]
        ),
        "PopsEligTreat MV": {3: [1, 0, 2012], **dict.fromkeys(range(4, 10), (0, 0, 2012))},
        "PercLostFollowup MV": _yearly(2, [3]),
        "MedCD4CountInit MV": _yearly(2, [0]),
        "HIVTFR MV4": _yearly(2, [1.2, 0.9, 0.85, 0.8, 0.75, 0.7, 0.7]),
        "FertCD4Discount MV": {2: [0, 1, 0.95, 0.85, 0.6, 0.4, 0.3, 0.3]},
        "HIVBySingleAge MV2": _yearly(3, [0] * 162),
        "AidsDeathsByAge MV2": _yearly(3, [0] * 162),
        "NewInfectionsBySingleAge MV": _with_totals(by_age(_curve(_INFECTIONS), 22)),
        "ChAged14ByCD4Cat MV": _yearly(2, [children * (kind == 0) for _ in range(12) for kind in range(7)]),
    }


def epp_regions() -> dict[str, dict[str, Any]]:
    """The EPP data of Arcadia's regions: each has three surveys, six sentinel sites and four years of routine tests."""
    rng, regions = np.random.default_rng(0), {}
    surveyed = np.array([2005, 2011, 2016])
    is_sentinel, is_routine = np.isin(_ANC_YEARS, range(1990, 2013, 2)), np.isin(_ANC_YEARS, range(2014, 2018))
    for name, prevalence in _PREVALENCE.items():
        probit = ndtri(_curve(_IN_PREGNANCY[name], _ANC_YEARS))
        at_sites = probit + 0.1 + rng.normal(0, 0.15, (6, 1)) + rng.normal(0, 0.06, (6, len(probit)))
        regions[name] = {
            "priorT0vr": 1975,
            "dataInputMode": "ANC",
            "siteNames": [f"{name} clinic {number}" for number in range(1, 7)],
            "survData": np.where(is_sentinel, rng.binomial(400, ndtr(at_sites)) / 4, -1),
            "survSampleSizes": np.where(is_sentinel, np.full(at_sites.shape, 400), -1),
            "censusPMTCTSurvData": np.where(is_routine, 100 * ndtr(rng.normal(probit, 0.02)), -1).round(1),
            "censusPMTCTSampleSizes": np.where(is_routine, 30_000, -1),
            "surveyYears": surveyed,
            "surveyIsUsed": ["true"] * 3,
            "surveyHIV": rng.normal(100 * _curve(prevalence, surveyed), 0.7).round(1),
            "surveyStandardError": [0.7] * 3,
        }
    return regions


def _yearly(first_row: int, rows: Any) -> dict[int, Any]:
    return {first_row + index: np.broadcast_to(row, len(YEARS)) for index, row in enumerate(rows)}


def _with_totals(by_sex_and_age: np.ndarray) -> dict[int, Any]:
    """The yearly rows of a section that has three for each age: both sexes, men and women."""
    return _yearly(2, [row for pair in by_sex_and_age.swapaxes(0, 1) for row in (sum(pair), *pair)])


def _tagged(sections: Sections) -> str:
    lines = []
    for tag, rows in sections.items():
        cells = (np.atleast_1d(rows.get(row, ())).tolist() for row in range(1, max(rows) + 1))
        figures = (",,," + ",".join(x if isinstance(x, str) else f"{x:.6g}" for x in row) for row in cells)
        lines += [f"<{tag}>", *figures, "<End>"]
    return "\r\n".join(lines)


def _curve(percent: Sequence[float], years: np.ndarray = YEARS) -> np.ndarray:
    return PchipInterpolator(_KNOTS, percent)(years.clip(_KNOTS[0])).clip(0) / 100


def _fields(fields: Mapping[str, Any]) -> str:
    def java(value: Any) -> str:
        if np.ndim(value) == 0:
            return f"<string>{value}</string>" if isinstance(value, str) else f"<double>{value:.6g}</double>"
        return (
            "<array>" + "".join(f'<void index="{index}">{java(x)}</void>' for index, x in enumerate(value)) + "</array>"
        )

    return "".join(f'<void property="{key}">{java(value)}</void>' for key, value in fields.items())
