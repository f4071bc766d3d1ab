"""The combinations of parameters that the data fix and those that they leave free, as a table and in words."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from hivjax import wording
from hivjax.inputs.reading.notes import counted, listed
from hivjax.pages.document import Document
from hivjax.results.write_up.parts import Part, by_fit, figures, in_series, with_interval
from imisjax.toolkit import combinations as method

PLACE = "ridges"  # in a fit's report

_COLUMNS = ("region", "combination", "terms", "verdict", "spread_left", "scale", "prior_lower", "prior_upper")
_COLUMNS += ("median", "lower", "upper", "note")
_MOST_SHOWN = 8  # sentences on ridges, for each fit
_TOO_FEW = f"there are too few draws to tell: it takes {method.FEWEST_DRAWS} effective ones"
_CURVED = "the ridge is curved, so this formula only approximates it, and the data fix more than it shows"
_PEAKS = "the draws have several peaks, which no one interval or straight line describes"
_LEGEND = (
    "The spread that is left is the width of the 95% interval after the data, over its width in the prior; for a "
    f"product, or a skewed positive parameter, on the log scale. “Fixed” is {method.FIXED:.0%} or less, and “free” is "
    f"{method.FREE:.0%} or more, or within Monte Carlo error of 100%. Up to {method.MOST_TERMS} parameters are named "
    "together, and only if each is needed. A curved ridge among three or more can be missed."
)


class About(NamedTuple):
    name: str
    region: str  # "" unless it is one region's own in a joint fit
    meaning: str


class Found(NamedTuple):
    """What was found in one fit, which may be of several regions."""

    region: str  # if the fit is of just one among several
    combinations: method.Combinations | None
    about: dict[str, About]  # by the label that each parameter has there


def find(parts: Sequence[Part]) -> list[Found]:
    return [_in_one_fit(fit) for fit in by_fit(parts)]


def _in_one_fit(fit: Sequence[Part]) -> Found:
    prior, posterior, about, seen = {}, {}, {}, set[bytes]()
    for index, part in enumerate(fit):
        before, after = part.draws("prior"), part.draws("posterior")
        for name in (name for name in part.summary["priors"] if name in before and name in after):
            region = "" if len(fit) == 1 or part.is_shared(name) else part.region
            label = f"{name} ({region})" if region else name
            if label not in posterior:
                # A bias that is integrated out has the same prior draws in every region, though it is independent.
                is_repeat = before[name].tobytes() in seen
                seen.add(before[name].tobytes())
                prior[label] = np.roll(before[name], index) if is_repeat else before[name]
                posterior[label] = after[name]
                about[label] = About(name, region, part.summary["priors"][name]["meaning"])
    summary = fit[0].summary
    is_of_chains = summary["nuts"] and summary["sampler"] in ("nuts", "nuts-alone")
    ess = summary["nuts"]["min_ess"] if is_of_chains else (summary["imis"] or summary["map"] or {}).get("ess", np.inf)
    return Found(fit[0].region if len(fit) == 1 else "", method.combinations(prior, posterior, ess or 0), about)


def table(found: Sequence[Found], caution: str) -> pd.DataFrame:
    """A row for each combination that is named, each set that has no formula, and each parameter by itself."""
    rows = [{"region": each.region, "scale": ""} | row for each in found for row in _rows(each.combinations)]
    return pd.DataFrame(rows, columns=list(_COLUMNS)).assign(caution=caution)


def _rows(found: method.Combinations | None) -> Iterator[dict[str, Any]]:
    def row(x: method.Combination) -> dict[str, Any]:
        note = _PEAKS if x.verdict == "several peaks" else _CURVED if x.is_curved else ""
        about = x.formula, len(x.terms), x.verdict, x.left, "log" if x.is_product else "plain"
        return dict(zip(_COLUMNS[1:], (*about, *x.prior[1:], *x.posterior, note), strict=True))

    if found is None:
        yield {"combination": "", "terms": 0, "verdict": "unknown", "note": _TOO_FEW}
        return
    yield from map(row, found.ridges)
    for verdict, names, note in _without_a_formula(found):
        yield {"combination": ", ".join(names), "terms": len(names), "verdict": verdict, "note": note}
    yield from map(row, found.singles)


def _without_a_formula(found: method.Combinations) -> Iterator[tuple[str, Sequence[str], str]]:
    """The verdict, the parameters and a clause, for each finding that no formula gives."""
    for pair in found.curved:
        tied = f"the data tie {pair[0]} to {pair[1]} along a curve, or in separate lobes"
        yield "curved", pair, f"{tied}. No sum or product describes that, so look at their draws together"
    if found.also_fixed is None:
        yield "unknown", [], "there are too few draws to look for longer combinations among so many parameters"
    elif found.also_fixed.directions:
        count, names = found.also_fixed
        more = f"the data fix {counted(count, 'more combination')}, chiefly of {listed(names)}"
        yield "fixed", names, f"{more}, for which no short formula was found"
    for count, names in found.loose:
        ways = f"the data leave room for {listed(names)} to move together in {counted(count, 'way')}"
        yield "not fixed", names, f"{ways}, for which no one short formula stands out"


def section(page: Document, parts: Sequence[Part]) -> None:
    page.heading("What the data fix, and what they leave free")
    for fit in by_fit(parts):
        where = f"In {fit[0].region}, " if len(fit) == 1 < len(parts) else ""
        if not all(part.summary["converged"] for part in fit):
            page.paragraph(wording.sentence(f"{where}this is not worked out, because the fit did not converge"))
            continue
        _, found, about = _in_one_fit(fit)
        if found is None:
            page.paragraph(wording.sentence(where + _TOO_FEW))
            continue
        if where or fit[0].summary["map"]:
            source = "these are from the Laplace approximation" if fit[0].summary["map"] else ""
            page.paragraph(wording.capitalised(f"{where}{source}".removesuffix(", ") + ":"))
        page.points(list(_clauses(found, about)))
        rows = [
            [
                x.formula,
                x.verdict,
                _percent(x.left),
                "{1} to {2}".format(*figures(*x.prior)),
                with_interval(*x.posterior),
            ]
            for x in (*found.ridges, *sorted(found.singles, key=lambda x: x.left))
        ]
        header = ["Combination", "Verdict", "Spread left", "Prior's 95% interval", "After the data: median (95%)"]
        page.table([header, *rows], folded="Each combination, and each parameter by itself")
    if any(all(part.summary["converged"] for part in fit) for fit in by_fit(parts)):
        page.paragraph(_LEGEND, quiet=True)


def _percent(share: float) -> str:
    return f"{share:.0%}" if share >= 0.01 else "<1%"


def _clauses(found: method.Combinations, about: dict[str, About]) -> Iterator[str]:
    alone = {x.terms[0].name: x for x in found.singles}
    if peaked := [name for name, x in alone.items() if x.verdict == "several peaks"]:
        yield (
            f"the draws of {listed(peaked)} have several peaks. Those may be different explanations of the data, "
            "which no one interval or straight line describes"
        )
    fixed = [x for x in found.ridges if x.verdict == "fixed"]
    for x in fixed[:_MOST_SHOWN]:
        each = in_series([_percent(alone[term.name].left) for term in x.terms])
        where, own = _within_a_region(x, about)
        yield (
            f"{where}the data fix {own.formula}: {_percent(x.left)} of its spread in the prior is left, against {each} "
            f"for {in_series([term.name for term in own.terms])} one at a time. "
            + _trade_off(own, [about[term.name].meaning for term in x.terms])
            + (f". {wording.sentence(_CURVED)}" if x.is_curved else "")
        )
    if len(fixed) > _MOST_SHOWN:
        yield f"the table below has {counted(len(fixed) - _MOST_SHOWN, 'more combination')} that the data fix"
    for x in (x for x in found.ridges if x.verdict in ("free", "moved", "narrowed")):
        where, own = _within_a_region(x, about)
        what = {"free": "leave {} free", "moved": "move {}, but hardly narrow it", "narrowed": "only partly narrow {}"}
        yield f"{where}the data {what[x.verdict].format(own.formula)}: {_percent(x.left)} of its spread is left"
    yield from (note for *_, note in _without_a_formula(found))
    if not (found.ridges or found.curved or (found.also_fixed and found.also_fixed.directions)) and len(alone) > 1:
        yield "no sum or product of a few parameters was found to be fixed much better than they are one at a time"
    leads = {
        "fixed": "one at a time, the data fix",
        "narrowed": "the data partly narrow",
        "moved": "the data move these, without narrowing them much:",
        "free": "the data leave these free, so that their intervals are much as the priors made them:",
    }
    for verdict, lead in leads.items():
        if some := sorted((x for x in found.singles if x.verdict == verdict), key=lambda x: x.left):
            yield f"{lead} {listed((f'{x.formula} ({_percent(x.left)})' for x in some), 12)}"


def _within_a_region(x: method.Combination, about: dict[str, About]) -> tuple[str, method.Combination]:
    """If all the terms are one region's own: the words "in" that region, and the terms without its name."""
    region, *others = {about[term.name].region for term in x.terms}
    if others or not region:
        return "", x
    return f"in {region}, ", x._replace(terms=tuple(term._replace(name=about[term.name].name) for term in x.terms))


def _trade_off(ridge: method.Combination, meanings: Sequence[str]) -> str:
    """What else must change, for the data to be fitted as well with the first parameter higher."""

    def rises(term: method.Term) -> bool:
        return (term.weight > 0) != (term.scale == "log of complement")

    def named(term: method.Term) -> str:
        return f"{term.name} ({meaning})" if (meaning := meanings[ridge.terms.index(term)]) else term.name

    first, *rest = ridge.terms
    others = [f"a {'lower' if rises(x) == rises(first) else 'higher'} {named(x)}" for x in rest]
    return f"A higher {named(first)} can be offset by {in_series(others, 'or')}"
