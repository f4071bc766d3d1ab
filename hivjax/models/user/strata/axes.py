"""The labels along one dimension, and what the labels of sex and age mean."""

import itertools
from collections.abc import Sequence
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from hivjax.errors import suggest
from hivjax.inputs.tidy.prevalence_rows import SEX_SPELLINGS, age_group
from hivjax.models.user.strata.lines import fault

Label = str | float
Ages = tuple[int, int | None]  # the youngest, and the oldest or None

SEX, AGE = "sex", "age"
PARTNER = "partner_"  # before a dimension's name, it stands for the partner's stratum


class Axis(NamedTuple):
    labels: tuple[Label, ...]
    line: str = ""  # where a user wrote them; blank for a model's own dimension
    is_open: bool = False  # one more place, after the labels, stands for every other label

    @property
    def size(self) -> int:
        return len(self.labels) + self.is_open

    def places(self, dim: str, selection: Any, line: str = "") -> list[int]:
        """The positions of a label, or of a list of them. Ages may be a band that is made up of whole labels."""
        if isinstance(selection, list | tuple | range | np.ndarray):
            return sorted({place for each in selection for place in self.places(dim, each, line)})
        if isinstance(selection, str | Real) and selection in self.labels:
            return [self.labels.index(selection)]  # pyright: ignore[reportArgumentType]
        if dim.removeprefix(PARTNER) == AGE and (within := _bands_within(self.labels, selection)):
            return within
        raise fault(unknown_label(dim, selection, self.labels), line)


def unknown_label(dim: str, label: Any, labels: Sequence[Label]) -> str:
    return f"{label!r} is not a label of {dim}. {suggest(str(label), list(map(str, labels)))}"


def checked_labels(dim: str, labels: Any, line: str = "") -> tuple[Label, ...]:
    is_list = isinstance(labels, list | tuple | range) or np.ndim(labels) == 1
    found = tuple(x.item() if isinstance(x, np.generic) else x for x in labels) if is_list else ()
    if not found or not all(isinstance(x, str | Real) for x in found) or len(set(found)) < len(found):
        raise fault(f'the labels of {dim} must be a list of different names or numbers, as in ["low", "high"].', line)
    return found


def sex_of(label: Label) -> str | None:
    sex = SEX_SPELLINGS.get(str(label).lower())
    return None if sex == "both" else sex


def ages_of(label: Any) -> Ages | None:
    """The ages of a label such as "15-24", "50+" or 17."""
    if isinstance(label, str):
        found = (int(label), int(label)) if label.isdecimal() else age_group(label)
        return found if found and (found[1] is None or found[0] <= found[1]) else None
    return (int(label), int(label)) if isinstance(label, Real) and label == int(label) else None  # pyright: ignore


def are_consecutive(bands: Sequence[Ages | None]) -> bool:
    return all(bands) and all(a and b and a[1] == b[0] - 1 for a, b in itertools.pairwise(bands))


def _bands_within(labels: Sequence[Label], selection: Any) -> list[int]:
    bands, wanted = list(map(ages_of, labels)), ages_of(selection)
    if not wanted or not are_consecutive(bands):
        return []
    starts, ends = ([band[side] for band in bands if band] for side in (0, 1))
    if wanted[0] not in starts or wanted[1] not in ends:
        return []
    return list(range(starts.index(wanted[0]), ends.index(wanted[1]) + 1))
