"""Whether rows by sex or age can be of the same people as a row that covers them all."""

from collections.abc import Sequence

import numpy as np

from hivjax import measures
from hivjax.inputs.tidy.prevalence_rows import PrevalenceRow
from hivjax.surveillance import OLDEST, people_in

# A table seldom gives its groups' sizes, so each plausible population is tried. In these, each year of age has
# from 0 to 6% fewer people than the one before, and from 45 to 60% are women.
_SHRINKING, _WOMEN = (0.0, 0.06), (0.45, 0.6)
_ROUNDING = 0.05  # of a figure: the least that it may be out by, whatever its stated error


def parts_of(whole: PrevalenceRow, rows: Sequence[PrevalenceRow]) -> list[PrevalenceRow]:
    """Those of `rows` that make up `whole` exactly, or none if they do not. `rows` must not overlap."""
    wanted = _people(whole)
    parts = [row for row in rows if _people(row) <= wanted]
    return parts if sum(len(_people(row)) for row in parts) == len(wanted) else []


def agree(whole: PrevalenceRow, parts: Sequence[PrevalenceRow]) -> bool:
    """Whether the figures of `parts` are consistent with that of `whole`.

    Counts must add up to the whole. Shares must average to it, with weights that could be the groups' sizes.
    """
    figures = np.array([row.prevalence for row in parts])
    if measures.is_count(whole.measure):
        possible = [figures.sum()]
    elif whole.is_of_the_population:
        sizes = [[_size(row, shrinking, women) for row in parts] for shrinking in _SHRINKING for women in _WOMEN]
        if all(row.n for row in parts):
            sizes.append([row.n or 0.0 for row in parts])
        possible = [np.average(figures, weights=each) for each in sizes]
    else:
        possible = list(figures)
    slack = max(_ROUNDING * whole.prevalence, 2 * _error(whole))
    return bool(min(possible) - slack <= whole.prevalence <= max(possible) + slack)


def _people(row: PrevalenceRow) -> frozenset[tuple[str, int]]:
    return people_in(row.sex, min(row.age_min, OLDEST), row.age_max)


def _size(row: PrevalenceRow, shrinking: float, women: float) -> float:
    return sum((women if sex == "female" else 1 - women) * (1 - shrinking) ** age for sex, age in _people(row))


def _error(row: PrevalenceRow) -> float:
    if row.se:
        return row.se
    if row.lower is not None and row.upper is not None:
        return (row.upper - row.lower) / 3.92
    if row.n and measures.is_share(row.measure):
        return float(np.sqrt(max(row.prevalence, 1 / row.n) * (1 - min(row.prevalence, 1)) / row.n))
    return 0.0
