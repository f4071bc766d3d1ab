"""Which term predicts a row that was not fitted. It claims no more than the fit can tell."""

from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from hivjax.errors import InputError
from hivjax.likelihood.normal import Normal
from hivjax.likelihood.term import ByDraw, Term, term_for
from hivjax.priors.parameter import Shape, Values
from hivjax.priors.sites import Draws
from hivjax.surveillance import Observation

NeedsMore = Callable[[Sequence[Observation]], bool]  # whether the model would take on a parameter to fit these rows
_OF_THE_LEVEL = ("bias", "offset", "family")  # the settings that move a prediction, and do not only spread it


def owners_of(
    rows: Sequence[Observation],
    fitted: Sequence[Term],
    declared: Sequence[Term],
    shapes: Mapping[str, Shape],
    needs_more: NeedsMore,
) -> list[Term]:
    """The term of each row. `shapes` are of the fit's parameters.

    A row that its term cannot take has only its stated error. A source with no fitted row has its `declared` term, as
    far as the fit has that term's parameters.
    """
    sources = {term: {row.source for row in term.rows} for term in fitted}
    stated = {term: _like(term, _Unpredicted if isinstance(term, _Unpredicted) else _Stated) for term in fitted}
    owners: list[Term] = [_Stated(source=())] * len(rows)
    of_new_sources: dict[tuple[Term, str], list[int]] = defaultdict(list)
    for at, row in enumerate(rows):
        if found := [term for term in reversed(fitted) if row.fitted_as in sources[term]]:
            term = next((term for term in found if term.takes(row)), found[0])
            owners[at] = term if _can_have(term, row) else stated[term]
        elif term := term_for(row, declared):
            of_new_sources[term, row.source].append(at)
    for (term, _), places in of_new_sources.items():
        own = [rows[at] for at in places]
        best, otherwise = _for_a_new_source(term, own, shapes, needs_more)
        for at, row in zip(places, own, strict=True):
            owners[at] = best if _can_have(term, row) else otherwise
    return owners


def _for_a_new_source(
    term: Term, rows: Sequence[Observation], shapes: Mapping[str, Shape], needs_more: NeedsMore
) -> tuple[Term, Term]:
    """The term for those of the rows that the declared `term` can have, and the term for the others."""
    unpredicted, stated = _Unpredicted(source=()), _like(term, _Stated)
    usable = [row for row in rows if _can_have(term, row)]
    try:
        named = (term.of(usable, shapes) if usable else stated.of(rows, shapes)).named
    except InputError:
        return unpredicted, unpredicted
    unknown = {key for key, name, _ in named if name not in shapes}
    if unknown.intersection(_OF_THE_LEVEL) or needs_more(rows):
        return unpredicted, unpredicted
    has_sites = isinstance(term, Normal) and any(row.site for row in rows)
    return _like(term, _WithoutScatter) if unknown or has_sites else term, stated


def _can_have(term: Term, row: Observation) -> bool:
    is_usable = term.takes(row) and np.isfinite(row.value) and not term.fault(row)
    return bool(is_usable) and (row.has_error or not term.needs_errors)


def _like(term: Term, kind: type[Normal]) -> Term:
    return kind(source=term.source, link=term.link, bias=term.bias, offset=term.offset)


class _Stated(Normal):
    """A Normal term that takes any row, with whatever error the row states."""

    def fault(self, row: Observation) -> None:
        return None


class _WithoutScatter(_Stated):
    """A term for rows whose scatter the fit has not estimated. It predicts only the model's own figure."""

    @property
    def has_error(self) -> np.ndarray:
        return np.zeros(len(self.rows), bool)

    def predicted(self, rng: np.random.Generator, fitted: ByDraw, draws: Draws) -> ByDraw:
        return fitted


class _Unpredicted(_WithoutScatter):
    """A term for rows whose bias the fit has not estimated. It predicts NaN."""

    def fitted(self, expected: Any, values: Values) -> Any:
        return np.full_like(expected, np.nan)
