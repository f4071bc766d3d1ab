"""Whether a fit has as many people on ART as its file counts. It cannot, if too few with HIV are eligible."""

from collections.abc import Mapping

import numpy as np

from hivjax.models.epp_asm.setting import Setting
from hivjax.surveillance import Stratum

_LARGEST_MISS = 0.05  # as a share of that year's count
_SMALL = 0.1  # the first years of a programme, with less than this share of its highest count, are not judged


def art_counts(setting: Setting, last_year: int) -> dict[Stratum, float]:
    """The region's adults on ART at the model's close of each year for which the file has a number."""
    x = setting.figures
    counts = x["art_share"] * np.where(x["on_art_is_percent"], np.nan, x["on_art"]).sum(axis=1)
    # The file's are for 31 December.
    counts, part = ((counts[:-1] + counts[1:]) / 2, 0.5) if setting.is_mid_year else (counts[1:], 1.0)
    given = {year: float(x) for year, x in zip(setting.years[1:], counts, strict=True) if year <= last_year and x > 0}
    return {
        Stratum("both", 15, None, year + part, "on_art"): count
        for year, count in given.items()
        if count >= _SMALL * max(given.values())
    }


def missed(counts: Mapping[Stratum, float], reached: np.ndarray, factor: float = 1.0) -> list[str]:
    """A message if the model misses the file's numbers on ART.

    `reached` is its mean number for each of `counts`, and `factor` what it multiplies them by.
    """
    wanted = factor * np.array(list(counts.values()))
    misses = reached / wanted - 1
    worst = int(np.abs(misses).argmax())
    if abs(misses[worst]) <= _LARGEST_MISS:
        return []
    side, cause = "below", "Too few of its people with HIV are eligible: check the numbers and the CD4 thresholds"
    if misses[worst] > 0:
        side, cause = "above", "The numbers fall faster than people leave ART: check them, and the rate of dropout,"
    scaled = "" if factor == 1 else f", times the fit's factor of {factor:.2f} on them"
    return [
        f"the model misses the ART target: at {list(counts)[worst].date:g} it treats {reached[worst]:,.0f} adults, "
        f"{abs(misses[worst]):.1%} {side} the {wanted[worst]:,.0f} that the file's counts give{scaled}. "
        f"{cause} in Spectrum"
    ]
