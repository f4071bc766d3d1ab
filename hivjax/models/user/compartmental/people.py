"""Who is in each cell of a model's array: which sex, which ages and which subpopulation."""

import functools
import itertools
import re
from collections.abc import Iterable, Sequence

import numpy as np

from hivjax.models.user.strata.axes import AGE, SEX, Axis, ages_of, are_consecutive, sex_of
from hivjax.models.user.strata.labelled import Axes, Labelled
from hivjax.surveillance import OLDEST, Group, Stratum, people_in

GROUP = "sex_and_age"  # the dimension of a count whose groups are not each sex at each age


def named(group: Group) -> str:
    return f"{group[0].replace('both', 'both sexes')} {Stratum(*group, 0.0).ages}"


def problem_with(dim: str, labels: Sequence) -> str | None:
    """What is wrong with the labels of `sex` or `age`, by which data are matched to a model."""
    if dim == SEX and (None in (sexes := list(map(sex_of, labels))) or len(set(sexes)) < len(sexes)):
        return 'the labels of sex must be "female" and "male", or one of them. For other groups, use another dimension.'
    bands = list(map(ages_of, labels))
    if dim == AGE and not are_consecutive(bands):
        return 'the labels of age must be bands in order, with no gap or overlap, as in ["15-24", "25-49", "50+"].'
    if dim == AGE and any(band and band[0] > OLDEST for band in bands):
        return f'the labels of age must end with a band that begins by {OLDEST}, such as "{OLDEST}+".'
    return None


def groups_of(axes: Axes, whole: Group) -> list[Group]:
    """The groups that the dimensions `sex` and `age` make of the `whole`, where `axes` has them."""
    sexes = [sex_of(label) or "" for label in axes[SEX].labels] if SEX in axes else [whole[0]]
    bands = [ages_of(label) for label in axes[AGE].labels] if AGE in axes else [whole[1:]]
    return [(sex, *band) for sex in sexes for band in bands if band]


def axes_of(groups: Sequence[Group], own: Axes) -> tuple[dict[str, Axis], list[int]]:
    """The axes of a count that is by `groups`, and the order of the groups along them. `own` are the model's axes."""
    sexes, bands = (tuple(dict.fromkeys(each)) for each in zip(*((x[0], x[1:]) for x in groups), strict=True))
    ages = tuple(Stratum("", band[0], band[1], 0.0).ages for band in sorted(bands, key=lambda band: band[0]))
    axes = {dim: own.get(dim, Axis(labels)) for dim, labels in ((SEX, sexes), (AGE, ages)) if len(labels) > 1}
    if sorted(map(named, found := groups_of(axes, groups[0]))) == sorted(map(named, groups)):
        return axes, list(map(list(groups).index, found))
    return {GROUP: Axis(tuple(map(named, groups)))}, list(range(len(groups)))


class Population:
    """The sexes and ages that a model has."""

    def __init__(self, groups: Sequence[Group]) -> None:
        self.groups, self.has_sexes = groups, any(sex != "both" for sex, *_ in groups)
        self.everyone = frozenset(person for group in groups for person in people_in(*group))
        self._cells = functools.cache(self._cells)

    def within(self, axes: Axes, who: Group) -> Labelled | None:
        """1 for the cells whose people are among `who`, and 0 for the rest; or None if some cell has both kinds."""
        axes = {dim: axis for dim, axis in axes.items() if dim in (SEX, AGE, GROUP)}
        wanted, cells = people_in(*who), self._cells(tuple(axes.items()))
        if any(cell & wanted and cell - wanted for cell in cells):
            return None
        return Labelled(np.reshape([float(cell <= wanted) for cell in cells], [x.size for x in axes.values()]), axes)

    def has(self, who: Group) -> bool:
        return people_in(*who) <= self.everyone

    def _cells(self, axes: tuple[tuple[str, Axis], ...]) -> list[frozenset]:
        along = (list(self._along(dim, axis)) for dim, axis in axes)
        return [self.everyone.intersection(*each) for each in itertools.product(*along)]

    def _along(self, dim: str, axis: Axis) -> Iterable[frozenset]:
        groups = self.groups if dim == GROUP else groups_of({dim: axis}, ("both", 0, None))
        return (people_in(*group) for group in groups)


def subpopulation(words: str, axes: Axes) -> dict[str, list[int]] | str:
    """The strata that a data file's `subpopulation` names, as positions by dimension; or else why it names none.

    It is a label, or several with semicolons between them. Each may follow its dimension, as in "risk=high".
    """
    found: dict[str, list[int]] = {}
    for part in filter(None, map(str.strip, re.split("[;,]", words.casefold()))):
        dim, _, label = map(str.strip, part.rpartition("="))
        places = [
            (name, i)
            for name, axis in axes.items()
            for i, each in enumerate(axis.labels)
            if dim in ("", name.casefold()) and label == (each.casefold() if isinstance(each, str) else f"{each:g}")
        ]
        if not places:
            known = "; ".join(f"{name}: {', '.join(map(str, x.labels[:12]))}" for name, x in axes.items())
            return f"the model has no stratum '{part}' (it has {known or 'no dimensions'})"
        if len(places) > 1:
            return f"'{part}' is a label of both {places[0][0]} and {places[1][0]}: write {places[0][0]}={label}"
        found.setdefault(places[0][0], []).append(places[0][1])
    return found
