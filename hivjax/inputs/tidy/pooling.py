"""Rows by age or sex that are finer than a model's groups, pooled into one row for each group that they make up."""

import functools
from collections import defaultdict
from collections.abc import Callable, Collection, Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np

from hivjax import measures, wording
from hivjax.inputs.options import DataOptions
from hivjax.inputs.reading.notes import counted, listed, row_numbers
from hivjax.inputs.reading.text import Source
from hivjax.inputs.tidy.clustering import with_design_effects
from hivjax.inputs.tidy.prevalence_rows import PrevalenceRow
from hivjax.surveillance import ANTENATAL, OLDEST, Group, Stratum, add_up_to, people_in

COUNTED_BY_OTHERS = "other rows, by sex or by age, count the same people"

# Without numbers tested the weights are assumed, and must matter little. Pooled so, 15-24 and 25-49 come within about
# a third of a standard error of the surveys' own totals, but 15-49 misses by 5 to 8%: prevalence is steepest around 25.
_STEEPEST, _WIDEST = 25, 25  # the age that such a pool may not span, and the most years that it may have
# The population that then weights prevalence.
_FALL, _FALL_WHEN_OLD, _OLD = 0.03, 0.06, 50  # with each year of age; and from that age on
_WOMEN = 0.52
_INTERVAL_WIDTH = 3.92  # of a 95% interval, in standard errors

_ADDED = "counts are added, and so are the squares of any errors"
_BY_NUMBER = "the figure is their mean, weighted by n"
_BY_POPULATION = (
    f"for want of n, the figure is their mean in a population that is {_WOMEN:.0%} women, and has {_FALL:.0%} fewer "
    f"people with each year of age ({_FALL_WHEN_OLD:.0%} from {_OLD}). The survey's own figure for the group is "
    "better, and is used if the table has it"
)
_BY_EFFECTIVE_SIZE = "for want of n, the figure is their mean, weighted by the effective sample sizes p(1 - p)/se²"


class Pooling(NamedTuple):
    """How the rows of one file are pooled for one model."""

    groups: Sequence[Group]  # the model's
    cannot_predict: Callable[[Stratum], str | None]
    needing_errors: Collection[str]  # the sources whose rows must say how uncertain they are
    source: Source
    options: DataOptions

    def apply(self, rows: Sequence[PrevalenceRow]) -> tuple[list[PrevalenceRow], dict[int, str]]:
        """The rows, with each pooled one in the place of its first part; and why others that nest are not pooled.

        The reasons are by the number of the row.
        """
        if not (self.groups and self.source.rules.pools_bands):
            return list(rows), {}
        samples: defaultdict[Hashable, list[PrevalenceRow]] = defaultdict(list)
        for row in rows:
            samples[row.sample].append(row)
        pools, reasons = [], {}
        for sample in samples.values():
            finer = [row for row in sample if self.cannot_predict(row.stratum)]
            for group in self._groups_for(sample[0]) if finer else ():
                is_a_sum = group[0] == "both" and not any(sex == "both" for sex, *_ in self._own_within(group))
                nested = [x for x in finer if _people(x) <= people_in(*group) and (x.sex == "both" or not is_a_sum)]
                if not nested:
                    continue
                finer = [row for row in finer if row not in nested]
                found = self._pool(group, nested, sample)
                pools += [] if isinstance(found, str) else [found]
                reasons |= {row.position: found if isinstance(found, str) else COUNTED_BY_OTHERS for row in nested}
        parts = {position for pool in pools for position in pool.positions}
        kept = sorted([*pools, *(row for row in rows if row.position not in parts)], key=lambda row: row.position)
        return kept, {position: why for position, why in reasons.items() if position not in parts}

    def _own_within(self, whole: Group) -> list[Group]:
        return [group for group in self.groups if people_in(*group) <= people_in(*whole)]

    def _groups_for(self, row: PrevalenceRow) -> list[Group]:
        """The groups for which the model predicts a row's sample: its own, and then their ages in both sexes."""
        ages = [(first, last) for _, first, last in self.groups]
        groups = [*map(tuple, self.groups), *(("both", *x) for x in ages if add_up_to(self.groups, "both", *x))]
        if row.subpopulation:
            groups.append(("both", 0, None))  # the ages of such a row if it states none
        if row.source in ANTENATAL:
            groups = [("female", first, last) for sex, first, last in self.groups if sex != "male"]
        strata = (Stratum(*group, *row.stratum[3:]) for group in dict.fromkeys(groups))
        return [stratum[:3] for stratum in strata if not self.cannot_predict(stratum)]

    def _has_error(self, row: PrevalenceRow) -> bool:
        return row.observation(self.options).has_error

    def _pool(self, group: Group, nested: list[PrevalenceRow], sample: list[PrevalenceRow]) -> PrevalenceRow | str:
        """One row for the group, from those of a `sample` that are `nested` in it; or the reason why there is none."""
        parts = _fewest_making_up(group, list(filter(self._has_error, nested)))
        totals = [row for row in sample if _people(row) == people_in(*group)]
        if parts and nested[0].fitted_as in self.needing_errors:  # then a total without an error is of less use
            totals = list(filter(self._has_error, totals))
        if totals:
            return COUNTED_BY_OTHERS
        whose = wording.people(group[0], Stratum(*group, 0.0).ages)
        if not (parts := parts or _fewest_making_up(group, nested)):
            return f"they make up only a part of its group of {whose}, and so cannot be pooled"
        if measures.is_ratio(parts[0].measure):
            return f"ratios cannot be pooled without their denominators: give the ratio for all {whose}"
        for row in nested:
            if twin := next((x for x in parts if x is not row and _people(x) == _people(row)), None):
                twins = row_numbers([twin.position, row.position])
                return f"{twins} are of the same people, so the rows cannot be pooled: remove one of the two"
        if not measures.is_count(parts[0].measure) and _needs_numbers_tested(group, parts):
            return f"pooled into {whose} without n, they would be biased: give each row's n, or the survey's own total"
        figures = self._added(parts) if measures.is_count(parts[0].measure) else self._averaged(parts)
        if figures is None:
            return f"they cannot be pooled into {whose} without weights: give n, or errors"
        first = min(parts, key=lambda row: row.position)
        blank = dict.fromkeys(("lower", "upper", "se", "n", "positive", "design_effect"))
        return first._replace(
            **dict(zip(("sex", "age_min", "age_max"), group, strict=True)) | blank | figures,
            place=f"{first.place} with the rows that are pooled with it",
            parts=parts,
        )

    def _added(self, parts: Sequence[PrevalenceRow]) -> dict[str, Any]:
        errors = np.array([_stated_error(row) for row in parts], float)
        se = float(np.sqrt(errors @ errors)) if np.isfinite(errors).all() else None
        return {"prevalence": sum(row.prevalence for row in parts), "se": se, "pooled_by": _ADDED}

    def _averaged(self, parts: Sequence[PrevalenceRow]) -> dict[str, Any] | None:
        """The figures of the pool of these shares or rates, or None if nothing says how to weight them."""
        parts = with_design_effects(self.source, parts, self.options, self.needing_errors)[0]
        rows = [row.observation(self.options) for row in parts]
        shares, tested, positive, effects = np.array(
            [(row.value, row.n, row.positive, row.design_effect) for row in rows], float
        ).T
        # As in the likelihood, half a person either way gives an error to a band that has no positives.
        moved = np.where([row.rests_on_n for row in rows], (shares * tested + 0.5) / (tested + 1), shares)
        spread = moved * (1 - moved)
        stated = np.array(
            [_stated_error(x) if row.states_error else None for x, row in zip(parts, rows, strict=True)], float
        )
        variances = np.where([row.rests_on_n for row in rows], spread * effects / tested, stated**2)

        found: dict[str, Any]
        if np.isfinite(tested).all():
            sizes, found = tested, {"pooled_by": _BY_NUMBER, "n": float(tested.sum())}
            is_one = len(set(effects)) == 1
            found["design_effect"] = float(effects[0] if is_one else np.average(effects, weights=tested * spread))
            found["positive"] = float(positive.sum()) if np.isfinite(positive).all() else None
        elif parts[0].is_of_the_population:
            sizes, found = np.array(list(map(_usual_size, parts))), {"pooled_by": _BY_POPULATION}
        elif np.isfinite(variances).all():  # the sizes of the infected, the pregnant and others follow no rule of age
            sizes, found = spread / variances, {"pooled_by": _BY_EFFECTIVE_SIZE}
        else:
            return None
        weights = sizes / sizes.sum()
        if np.isfinite(variances).all() and any(row.states_error for row in rows):
            found["se"] = float(np.sqrt(weights**2 @ variances))
        return found | {"prevalence": min(float(weights @ shares), 1.0)}


def notes_on_pools(rows: Sequence[PrevalenceRow]) -> list[str]:
    """A note for each source and each way of pooling, on those of `rows` that are pools."""
    kinds = defaultdict(list)
    for row in (row for row in rows if row.parts):
        kinds[row.source, row.pooled_by].append(row)
    return [
        f"{row_numbers(position for row in pools for position in row.positions)} of {source} are finer than the "
        f"model's groups, and are pooled into {counted(len(pools), 'row')}, for "
        f"{listed(wording.people(row.sex, row.stratum.ages) for row in pools)}: {how}"
        for (source, how), pools in kinds.items()
    ]


def _fewest_making_up(group: Group, rows: Sequence[PrevalenceRow]) -> tuple[PrevalenceRow, ...]:
    """The fewest of `rows` that count everyone in the group once, or none. The fewer, the less the weights matter."""

    @functools.cache
    def covering(left: frozenset[tuple[str, int]]) -> tuple[PrevalenceRow, ...] | None:
        if not left:
            return ()
        youngest = min(left, key=lambda person: person[::-1])
        ways = [
            (row, covering(left - _people(row))) for row in rows if youngest in _people(row) and _people(row) <= left
        ]
        return min(((row, *rest) for row, rest in ways if rest is not None), key=len, default=None)

    return covering(people_in(*group)) or ()


def _needs_numbers_tested(group: Group, parts: Sequence[PrevalenceRow]) -> bool:
    """Whether some of these shares lack n, though their ages differ too much for assumed weights to serve."""
    youngest, oldest = group[1], OLDEST if group[2] is None else group[2]
    is_wide = youngest < _STEEPEST <= oldest or oldest + 1 - youngest > _WIDEST
    return is_wide and len({row.age_min for row in parts}) > 1 and any(row.n is None for row in parts)


def _people(row: PrevalenceRow) -> frozenset[tuple[str, int]]:
    return people_in(row.sex, min(row.age_min, OLDEST), row.age_max)


def _usual_size(row: PrevalenceRow) -> float:
    return sum(
        (_WOMEN if sex == "female" else 1 - _WOMEN)
        * (1 - _FALL) ** min(age, _OLD)
        * (1 - _FALL_WHEN_OLD) ** max(age - _OLD, 0)
        for sex, age in sorted(_people(row))
    )


def _stated_error(row: PrevalenceRow) -> float | None:
    if row.se is None and row.lower is not None and row.upper is not None:
        return (row.upper - row.lower) / _INTERVAL_WIDTH
    return row.se
