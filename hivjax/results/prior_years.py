"""The recent years whose trend in incidence rests more on the prior of a model's random walk than on the data."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr
from jaxtyping import Float
from matplotlib.axes import Axes

from hivjax.inputs.reading.notes import listed
from hivjax.models.walk import Walk
from hivjax.pages.document import Document
from hivjax.pages.figures import GOLD
from hivjax.results import yearly
from hivjax.studies.study import Study

KEY = "rests_on_prior"  # in a summary
MEASURES = ("incidence", "infections")  # whose figures are marked

Finding = dict[str, Any] | None  # the `years`, and a `note` on them; or None where there is nothing to judge

# An interval that keeps more of its width than this keeps over half of a Normal's variance. The prior then has more
# precision than the data. Intervals are compared, and not variances, since a heavy-tailed prior has none.
_WIDTH_KEPT = math.sqrt(0.5)
_INTERVAL = (0.1, 0.9)
_MOST_DRAWS = 4000


def years_on_prior(
    walk: Walk, prior: Float[np.ndarray, "draw slope"], posterior: Float[np.ndarray, "_draw slope"], last_year: int
) -> list[int]:
    """The longest run of years, up to `last_year`, in no part of which the data have narrowed the walk's change.

    Every span of years within the run is tried, since the data may fix a sum of slopes and leave each of them free.
    """
    effects = walk.effects(range(walk.first_year - 1, last_year + 1), prior.shape[1])
    for year in range(last_year, walk.first_year - 1, -1):
        before = year - walk.first_year
        changes = effects[before + 1 :] - effects[before]  # from the year before this, to this and to each later one
        if (_widths(posterior, changes) < _WIDTH_KEPT * _widths(prior, changes)).any():
            return list(range(year + 1, last_year + 1))
    return list(range(walk.first_year, last_year + 1))


def _widths(slopes: Float[np.ndarray, "draw slope"], changes: Float[np.ndarray, "span slope"]) -> np.ndarray:
    """The width of each change's interval. It is exactly zero where only fixed slopes act."""
    lower, upper = np.quantile((slopes[:_MOST_DRAWS] - slopes[0]) @ changes.round(12).T, _INTERVAL, axis=0)
    return upper - lower


def of_one_fit(study: Study, groups: Mapping[str, Any], converged: bool) -> Finding:
    """What a fit's summary says. The draws of a fit that did not converge may be too narrow, and are not judged."""
    walk = study.model.about.walk
    if walk is None or not converged or "posterior" not in groups:
        return None
    last_year = yearly.last_data_year(study)
    if walk.parameter not in groups["posterior"]:
        years = list(range(walk.first_year, last_year + 1))
        note = f"The trend in incidence from {walk.first_year} on is assumed: the random walk in transmission is fixed."
        return {"years": years, "note": note if years else ""}
    prior, posterior = (_slopes(groups[name][walk.parameter]) for name in ("prior", "posterior"))
    years = years_on_prior(walk, prior, posterior, last_year)
    return {"years": years, "note": _note(f"from {years[0]} on") if years else ""}


def _slopes(draws: xr.DataArray) -> Float[np.ndarray, "draw slope"]:
    return draws.to_numpy().reshape(-1, draws.shape[-1])


def of_regions(findings: Mapping[str, Finding], studies: Mapping[str, Study]) -> Finding:
    """What the summary of several regions says. A year of the whole is marked if it is in any region.

    So are the years after one region's data end, in which its walk is drawn from the prior.
    """
    last_year, by_region = max(map(yearly.last_data_year, studies.values())), dict[str, list[int]]()
    for name, study in studies.items():
        finding, walk = findings[name], study.model.about.walk
        if finding is None or walk is None:
            return None
        after_data = range(max(yearly.last_data_year(study) + 1, walk.first_year), last_year + 1)
        by_region[name] = [*finding["years"], *after_data]
    years = max(by_region.values(), key=len)
    first, *others = findings.values()
    if first and first["years"] == years and all(each == first for each in others):
        return first | {"regions": by_region}
    where: dict[int, list[str]] = {}
    for name in (name for name in by_region if by_region[name]):
        where.setdefault(by_region[name][0], []).append(name)
    when = " and ".join(f"from {year} on in {listed(where[year])}" for year in sorted(where))
    return {"years": years, "note": _note(when) if years else "", "regions": by_region}


def _note(when: str) -> str:
    return (
        f"The trend in incidence {when} rests more on the prior than on the data, which say little about how "
        "transmission has changed in those years; `hivjax sensitivity` shows how much that matters."
    )


def note(summary: Mapping[str, Any]) -> str:
    """The sentence on these years, or "" if there are none."""
    return (summary.get(KEY) or {}).get("note", "")


def marked(summary: Mapping[str, Any], region: str | None = None) -> list[int]:
    """The years to mark: the whole's, or those of one of its regions."""
    finding = summary.get(KEY) or {}
    return finding.get("years", []) if region is None else finding.get("regions", {}).get(region, [])


def say(page: Document, summary: Mapping[str, Any]) -> None:
    if sentence := note(summary):
        page.box("partial", "Recent incidence rests on the prior", [sentence.replace("`", "")])


def mark(axes: Axes, years: Sequence[int], offset: float = 0.0) -> None:
    """Hatch these years, which can be seen in print too. A year is drawn at its number plus `offset`."""
    if years:
        start, end = years[0] + offset - 0.5, years[-1] + offset + 0.5
        axes.axvspan(start, end, facecolor="none", edgecolor=GOLD, alpha=0.5, hatch="//", linewidth=0, zorder=0)


def caption(years: Sequence[int]) -> str:
    """What to add to the caption of a figure in which these years are marked."""
    return " In the hatched years, the trend in incidence rests more on the prior than on the data." if years else ""
