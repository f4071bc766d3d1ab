"""A made-up fit by EPP for the made-up country: an r-spline without ages, whose incidence lately falls too slowly.

Spectrum's adjustment takes that incidence down to its own, so the file hangs together as a real one does.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

_BASE_YEAR = 2009
_FACTORS = {1985: 1.0, 1995: 0.97, 2005: 0.93, 2011: 0.8, 2017: 0.6}  # Spectrum's adjustment, which is linear between
_CAP = 10
_DRAWS, _RESAMPLED = 100, 3000


def epp_fit(
    years: np.ndarray, prevalence: Mapping[str, np.ndarray], people: Mapping[str, np.ndarray], incidence: np.ndarray
) -> tuple[dict[str, dict[int, Any]], dict[str, str]]:
    """The sections of the .DP member that tell of EPP's fit, and EPP's own members by the endings of their names.

    Args:
        years: The file's.
        prevalence: Each region's, at ages 15-49, by year.
        people: Each region's adults of those ages.
        incidence: Spectrum's own, for the nation. The regions share it in proportion to their prevalence.
    """
    factors, everyone = np.interp(years, list(_FACTORS), list(_FACTORS.values())), np.sum(list(people.values()), axis=0)
    nation = 100 * np.array([sum(prevalence[x] * people[x] for x in people) / everyone, incidence / factors])
    uninfected = {name: people[name] * (1 - prevalence[name]) for name in people}
    mean_risk = sum(prevalence[x] * uninfected[x] for x in people) / sum(uninfected.values())
    regions = {
        name: np.array([100 * x, nation[1] * x / np.maximum(mean_risk, 1e-12)]) for name, x in prevalence.items()
    }
    sections = {
        "IncidenceOptions MV": {2: 1},
        "IncidenceByFit MV4": {row: nation[1] * (row == 3) for row in range(2, 8)},
        "IncidenceInput MV": {2: nation[1]},
        "EPPPopulationAges MV": {2: 0},
        "EPPPrevAdj MV": {2: 1},
        "EPPMaxAdjFactor MV": {2: _CAP},
        "IncidenceAdjustmentFactor MV": {2: factors},
        "AdultPrevalence MV": {2: nation[0]},
        "NumOfEPPEpidemics MV": {2: len(regions)},
        "EPPEpiName MV": dict(enumerate(regions, start=2)),
        "EPPPrevData MV": {row: x[0] for row, x in enumerate(regions.values(), start=2)},
        "EPPIncData MV": {row: x[1] for row, x in enumerate(regions.values(), start=2)},
    }
    members = {
        ".SPT": _medians(years, nation, regions, people),
        ".SPU": _draws(years, nation),
        "_meta.csv": [
            line
            for name in regions
            for line in (f'"Arcadia\\{name}"', '"Model","SplineFit"', '"Using ASM","false"', '"Calibration","None"')
        ],
    }
    return sections, {ending: "\r\n".join([*lines, ""]) for ending, lines in members.items()}


def _rows(years: np.ndarray, curves: np.ndarray, decimals: int) -> list[str]:
    return [f"{year},{a:.{decimals}f},{b:.{decimals}f}" for year, a, b in zip(years, *curves, strict=True)]


def _medians(
    years: np.ndarray, nation: np.ndarray, regions: Mapping[str, np.ndarray], people: Mapping[str, np.ndarray]
) -> list[str]:
    ending, base = ["=", *(f"{year},-1.00000,0.00000,0,0" for year in years), "=="], _BASE_YEAR - years[0]
    infections = {name: x[1, base] * (100 - x[0, base]) * people[name][base] for name, x in regions.items()}
    lines = ["EPP 5.0", "Arcadia", "AGERANGE 15-49", f"BASEYEAR {_BASE_YEAR}", *_rows(years, nation, 5), *ending]
    lines += [
        "Arcadia:",
        f"POP {sum(x[base] for x in people.values()):.0f} INC 100.0",
        *_rows(years, nation, 5),
        *ending,
    ]
    for name, curves in regions.items():
        share = 100 * infections[name] / sum(infections.values())
        lines += [f"Arcadia\\{name}:{name.upper()},NO,50.0", f"POP {people[name][base]:.0f} INC {share:.4f}"]
        lines += [f"{row},{count:.0f}" for row, count in zip(_rows(years, curves, 5), people[name], strict=True)]
        lines += ending
    return lines


def _draws(years: np.ndarray, nation: np.ndarray) -> list[str]:
    """Draws that are closest together in the years of the surveys, with incidence less certain than prevalence."""
    rng = np.random.default_rng(0)
    spread = np.outer([0.02, 0.06], 1 + ((years - 2007) / 11) ** 2)
    lines = [f"EPP 5.1 {_RESAMPLED}", "Arcadia", f"BASEYEAR {_BASE_YEAR}", *_rows(years, nation, 4), "=="]
    for count in 1 + rng.multinomial(_RESAMPLED - _DRAWS, rng.dirichlet(np.full(_DRAWS, 3))):
        lines += [f"COUNT {count:.1f}", *_rows(years, nation * np.exp(spread * rng.normal(size=(2, 1))), 4), "=="]
    return lines
