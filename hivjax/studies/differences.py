"""What differs between two studies of one place: their data, row by row, and their inputs, priors and choices."""

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from hivjax import wording
from hivjax.inputs.reading.notes import listed
from hivjax.models import COUNTRY_FILES
from hivjax.studies.recipe import EPP_FIT, INPUT_TABLE, is_code
from hivjax.studies.study import Study
from hivjax.surveillance import Observation

_FIGURES = ("value", "lower", "upper", "se", "n", "design_effect")
_FILLED_IN = 0.05  # years. A date that is this near is the same one, written another way


class RowChange(NamedTuple):
    """A row of the fitted data that only one study has, or whose figures differ."""

    change: str  # added, removed or changed
    source: str
    site: str
    people: str
    date: float
    earlier: str  # its figures, in words
    later: str


def row_changes(earlier: Sequence[Observation], later: Sequence[Observation]) -> list[RowChange]:
    """Match the rows by source, site, people and calendar year, and return those that differ."""
    matched: defaultdict[tuple, tuple[list[Observation], list[Observation]]] = defaultdict(lambda: ([], []))
    for side, rows in enumerate((earlier, later)):
        for row in rows:
            key = row.source, row.site.casefold(), *row.stratum[:3], row.stratum.population
            matched[*key, math.floor(row.stratum.date)][side].append(row)
    found = []
    for old, new in matched.values():
        for row in list(old):
            if same := next((other for other in new if _are_the_same(row, other)), None):
                old.remove(row)
                new.remove(same)
        for at in range(max(len(old), len(new))):
            a, b = (rows[at] if at < len(rows) else None for rows in (old, new))
            row, change = b or old[at], "changed" if a and b else "added" if b else "removed"
            who = row.stratum.population or wording.people(row.stratum.sex, row.stratum.ages)
            dated = bool(a and b and abs(a.stratum.date - b.stratum.date) > _FILLED_IN)
            was, now = _in_words(a, dated), _in_words(b, dated)
            found.append(RowChange(change, row.source, row.site, who, row.stratum.date, was, now))
    return sorted(found, key=lambda x: (x.source, x.change, x.date, x.site))


def _are_the_same(a: Observation, b: Observation) -> bool:
    figures = np.array([[getattr(row, name) for name in _FIGURES] for row in (a, b)], float)
    return abs(a.stratum.date - b.stratum.date) <= _FILLED_IN and np.allclose(
        figures[0], figures[1], rtol=1e-6, atol=0, equal_nan=True
    )


def _in_words(row: Observation | None, dated: bool) -> str:
    if row is None:
        return ""

    def figure(x: float) -> str:
        return f"{100 * x:.5g}%" if row.is_share else f"{x:,.7g}"

    parts = [figure(row.value)]
    parts += [f"{figure(row.lower)} to {figure(row.upper)}"] if row.lower is not None and row.upper is not None else []
    parts += [f"se {figure(row.se)}"] if row.se else []
    parts += [f"n {row.n:,.7g}"] if row.n else []
    parts += [f"design effect {row.design_effect:.4g}"] if row.design_effect != 1 else []
    return "; ".join(parts + ([f"dated {row.stratum.date:g}"] if dated else []))


def other_changes(earlier: Study, later: Study) -> Iterator[tuple[str, str]]:
    """The kind of each difference other than in the data, and a clause on it."""
    old, new = earlier.recipe, later.recipe
    for what, a, b in (
        ("the model", old.model, new.model),
        ("its variant", old.variant, new.variant),
        ("the last year that is fitted", *(x.data_options.get("until") for x in (old, new))),
        ("the year and the number of adults", *(listed(f"{n:.10g}" for n in x.adults) for x in (old, new))),
    ):
        if a != b:
            yield "Model", f"{what}: {_then_and_now(a, b)}"
    if list(old.terms) != list(new.terms):
        yield "Model", "the terms of the likelihood differ"
    for key in dict.fromkeys([*old.sources, *new.sources]):
        a, b = old.sources.get(key), new.sources.get(key)
        if not (is_code(key) or key.startswith(INPUT_TABLE)) or (a and b and a.text == b.text):
            continue
        if a and b and key == f"{INPUT_TABLE}pjnz" and old.model == new.model == COUNTRY_FILES.model:
            yield from (("Inputs", clause) for clause in COUNTRY_FILES.differences(a, b))
        elif old.model == new.model and key != EPP_FIT:
            yield "Model" if is_code(key) else "Inputs", f"{listed(x.path.name for x in (a, b) if x)}: its text differs"
    yield from (("Inputs", clause) for clause in _of_art(earlier, later))
    if old.model == new.model:
        for name in earlier.priors | later.priors:
            a, b = earlier.priors.get(name), later.priors.get(name)
            if not (a and b) and name.partition("[")[0] in later.model.about.open_ended:
                continue  # it has an element for as long as there are data
            if str(a) != str(b):
                yield "Priors", f"{name}: {_then_and_now(a, b)}"
            elif a and b and bool(a.shared) != bool(b.shared):
                yield "Priors", f"{name}: it is {'now' if b.shared else 'no longer'} shared by the regions"


def _then_and_now(a: Any, b: Any) -> str:
    return f"{a or 'none'}, and now {b or 'none'}"


def _of_art(earlier: Study, later: Study) -> Iterator[str]:
    a, b = earlier.art, later.art
    if a is None or b is None:
        yield from [f"only the {'later' if a is None else 'earlier'} fit has an ART file"] * (a is not b)
        return
    dates = np.union1d(a.dates, b.dates)
    old, new = (np.interp(dates, x.dates, x.fractions) for x in (a, b))
    if not np.allclose(old, new, rtol=1e-6, atol=0):
        at = np.abs(new - old).argmax()
        yield f"the share of adults on ART: it differs most in {dates[at]:g}, at {old[at]:.2%}, and now {new[at]:.2%}"
    for name in ("eligibility", "dropout", "catch_up_rate"):
        if getattr(a, name) != getattr(b, name):
            yield f"ART's {name}: {getattr(a, name)}, and now {getattr(b, name)}"
