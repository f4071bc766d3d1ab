"""Whether a fit and its file's own estimate part by more than our interval, as data and in words."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from hivjax import wording
from hivjax.inputs.reading.notes import listed
from hivjax.results.difference.areas import MEASURES, Area
from hivjax.results.difference.causes import Gap, causes_of

KEY = "file_estimate"  # of the finding, in summary.json
HEADING = "These estimates differ from the file's own"

Finding = Mapping[str, Any]


def years_outside(area: Area, source: str, measure: str) -> list[int]:
    """The years in which that curve of the file's lies outside our 95% interval."""
    curve, ours = area.theirs[source, measure], area.ours[measure]
    return [
        year
        for year, value in zip(curve.years, curve.values, strict=True)
        if year in ours.index and (value < ours.at[year, "lower"] or value > ours.at[year, "upper"])
    ]


def compared(area: Area) -> Iterator[tuple[str, str]]:
    """The source and the measure of each of the file's curves that we have an estimate to set beside."""
    for measure in (x for x in MEASURES if x in area.ours and area.year in area.ours[x].index):
        yield from (key for key, x in area.theirs.items() if key[1] == measure and area.year in x.years)


def figure_of(area: Area, source: str, measure: str) -> float:
    """The file's figure in the last year with data."""
    curve = area.theirs[source, measure]
    return curve.values[curve.years.index(area.year)]


def our_interval(area: Area, measure: str) -> str:
    mean, lower, upper = area.ours[measure].loc[area.year, ["mean", "lower", "upper"]]
    return wording.interval(mean, lower, upper, "proportion")


def finding(areas: Sequence[Area], converged: bool) -> Finding | None:
    """What summary.json says of the file's own estimate, or None if the file has none of these areas.

    The intervals of a fit that did not converge mean nothing, so `differs` is then None.
    """
    pairs = [Gap(area, *key) for area in areas for key in compared(area)]
    if not pairs:
        return None
    gaps = [gap for gap in pairs if converged and gap.area.year in years_outside(*gap)]
    causes = causes_of(gaps)
    return {
        "differs": bool(gaps) if converged else None,
        "figures": [
            {
                **{"region": area.name, "year": area.year, "measure": measure, "source": source},
                "theirs": figure_of(area, source, measure),
                **{key: float(area.ours[measure].at[area.year, key]) for key in ("mean", "lower", "upper")},
                "outside": area.year in years_outside(area, source, measure) if converged else None,
            }
            for area, source, measure in pairs
        ],
        "gaps": _in_words(gaps, areas),
        "causes": [{"kind": cause.kind, "text": cause.clause} for cause in causes],
    }


def entry(areas: Sequence[Area], converged: bool) -> dict[str, Finding]:
    """The finding under its key, to add to a summary; or nothing."""
    return {KEY: found} if (found := finding(areas, converged)) else {}


def _in_words(gaps: Sequence[Gap], areas: Sequence[Area]) -> list[str]:
    """A clause for each measure of the first area that has a gap, and one that names the other areas."""
    if not gaps:
        return []
    area, clauses = gaps[0].area, []
    where = f"in {area.name} " if len(areas) > 1 and len(area.parts) == 1 else ""
    for measure in dict.fromkeys(gap.measure for gap in gaps if gap.area is area):
        sources = [gap.source for gap in gaps if gap.area is area and gap.measure == measure]
        theirs = " and ".join(f"{source}'s {figure_of(area, source, measure):.2%}" for source in sources)
        ours = our_interval(area, measure)
        clauses.append(f"{where}in {area.year}, {measure} at ages 15-49 is {ours} here, against {theirs}")
    others: dict[str, dict[str, None]] = {}
    for gap in (gap for gap in gaps if gap.area is not area):
        others.setdefault(gap.area.name, {})[gap.measure] = None
    if others:
        names = listed(f"{name} ({' and '.join(measures)})" for name, measures in others.items())
        clauses.append(f"the file's figures also lie outside our intervals in {names}")
    return clauses


def clauses(found: Finding | None) -> list[str]:
    """What a report and a terminal say near the top. There is nothing unless the estimates differ."""
    if not found or not found["differs"]:
        return []
    # The adjustment may narrow a gap as well as widen it, so it is only stated.
    causes = [
        x["text"] if x["kind"] in ("adjustment", "unknown") else f"a known cause: {x['text']}" for x in found["causes"]
    ]
    none = "none of the known causes applies. Compare both with the surveys, and check the priors and the inputs"
    return [*found["gaps"], *(causes or [none])]
