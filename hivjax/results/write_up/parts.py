"""A fit as it is written up: one region or several, from what is stored and without running the model."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from hivjax import wording
from hivjax.results import layout

Summary = Mapping[str, Any]


class Part(NamedTuple):
    """One region's fit. A single fit is one part, whose `region` is ""."""

    region: str
    summary: Summary
    groups: layout.Groups  # in the working layout

    @classmethod
    def of(cls, region: str, summary: Summary, data: xr.DataTree) -> "Part":
        return cls(region, summary, layout.working(data, summary["fixed"]))

    def draws(self, group: str) -> dict[str, np.ndarray]:
        return {str(name): x.to_numpy().ravel() for name, x in self.groups.get(group, {}).items()}

    def is_shared(self, element: str) -> bool:
        return element.partition("[")[0] in self.summary.get("joint", {}).get("shared", ())


def by_fit(parts: Sequence[Part]) -> list[list[Part]]:
    """The parts that were sampled together: those of a joint fit, or else each by itself."""
    found: dict[str | int, list[Part]] = {}
    for index, part in enumerate(parts):
        found.setdefault(part.summary.get("joint", {}).get("draws", index), []).append(part)
    return list(found.values())


def in_series(words: Sequence[str], last: str = "and") -> str:
    """The words as in "a, b and c"."""
    return f" {last} ".join(filter(None, [", ".join(words[:-1]), *words[-1:]]))


def figures(centre: float, lower: float, upper: float) -> list[str]:
    """An estimate and the ends of its interval, to two figures of half its width.

    An end that would then read as zero, though the whole interval is on one side of zero, has two figures of its own.
    """
    values = centre, lower, upper
    if not (math.isfinite(sum(values)) and upper > lower):
        return [format(x, ".6g") if math.isfinite(x) else "n/a" for x in values]
    places = 1 - math.floor(math.log10((upper - lower) / 2))

    def written(x: float) -> str:
        own = places if round(x, places) or lower <= 0 <= upper else 1 - math.floor(math.log10(abs(x)))
        if x and not 1e-5 <= max(abs(x), 10.0**-own) < 1e9:
            return format(x, f".{max(own + math.floor(math.log10(abs(x))), 1)}e")
        return f"{round(x, own) + 0.0:{',' if abs(x) >= 1e4 else ''}.{max(own, 0)}f}"

    return list(map(written, values))


def with_interval(centre: float, lower: float, upper: float) -> str:
    return "{} ({} to {})".format(*figures(centre, lower, upper))


def heading_of_estimates(parts: Sequence[Part]) -> str:
    doubts = [wording.doubt(part.summary) for part in parts]
    kind = "Unconverged" if any(wording.NOT_CONVERGED in x for x in doubts) else "Approximate" if any(doubts) else ""
    return f"{kind or 'Posterior'} median (95% interval)"
