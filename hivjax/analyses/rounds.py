"""This round's estimates against the last's: how each moved, and what differs between the two fits."""

from collections.abc import Mapping
from typing import Any

import pandas as pd

from hivjax.analyses import doubt, wholes
from hivjax.analyses.comparison import log_bayes_factor
from hivjax.analyses.rounds_result import KEYS, Rounds
from hivjax.errors import InputError
from hivjax.inputs.formats.province import area_in
from hivjax.inputs.reading.notes import listed
from hivjax.inputs.reading.text import plain
from hivjax.results.nation.estimates import Estimates
from hivjax.results.nation.regions import left_out_of_intervals, name_of, why_no_sum
from hivjax.results.nation.table import estimates
from hivjax.results.opening import AnyFit, as_fit
from hivjax.results.result import Result
from hivjax.results.yearly import FIGURES, OURS, Table
from hivjax.studies.differences import RowChange, other_changes, row_changes

_KINDS = ("Model", "Inputs", "Priors", "Edits", "Fitting")
_NATION = "National"


def compare_rounds(earlier: AnyFit, later: AnyFit, *, allow_unconverged: bool = False) -> Rounds:
    """Show how each estimate moved between two fits of one place, and list what differs in their data and inputs.

    The fits need not have the same data, or the same model. A Bayes factor is given only if their data are the same.

    Args:
        earlier: The last round's fit, or its folder.
        later: This round's.
        allow_unconverged: Whether to use a fit that did not converge. Every output then carries a caution.
    """
    fits = {"earlier": as_fit(earlier), "later": as_fit(later)}
    cautions = {name: doubt.admit(fit, allow_unconverged) for name, fit in fits.items()}
    caution = doubt.joined(f"{name} round: {x}" for name, x in cautions.items() if x)
    old, new = (_Round(fit) for fit in fits.values())
    notes = _require_one_place(old, new)
    year_end = None
    if old.year_end != new.year_end and not (why_no_sum(old.regions) or why_no_sum(new.regions)):
        year_end = 0.5
        notes.append(
            "one fit counts people at mid-year and the other at the year's end, so both are worked out here at "
            "mid-year. Their figures for people, prevalence and coverage may differ from those in their own reports"
        )
    table = _moves(old.table(year_end), new.table(year_end), _names(old, new))
    if not len(table):
        raise InputError("These two fits have no estimate of the same measure, people and year. Give fits that do.")
    if alone := [x for x in (*old.regions, *new.regions) if x not in (*_names(old, new), *_names(old, new).values())]:
        notes.append(f"only one of the fits has {listed(alone, 20)}, so those are not compared, and nor are their data")
    rows, differences = _differences(old, new)
    for name, each in (("earlier", old), ("later", new)):
        notes += [f"{name} round: {x}" for x in (*wholes.cautions(each.fit), *left_out_of_intervals(each.regions))]
    return Rounds(
        titles=(old.fit.summary["title"], new.fit.summary["title"]),
        table=doubt.marked_table(table, caution),
        data_changes=rows,
        differences=differences,
        log_bayes_factor=None if len(rows) or alone else _bayes_factor(fits),
        notes=notes,
        converged=all(fit.converged for fit in fits.values()),
        caution=caution,
    )


class _Round:
    """A fit as its regions and their sum. A single fit is a sum of one region."""

    def __init__(self, fit: Result | Estimates) -> None:
        self.fit = fit
        if isinstance(fit, Estimates):
            self.regions, self.whole = dict(fit.regions), "" if fit.summary["no_sum"] else fit.summary["whole"]
        else:
            fit.draws()  # a fit without any is refused
            self.whole = fit.study.recipe.region or area_in(fit.study.data_notes).part or _NATION
            self.regions = {self.whole: fit}
        if len(self.regions) == 1:
            (only,) = self.regions.values()
            is_a_part = self.whole in ("Total", "") and only.study.recipe.region
            self.whole = name_of(only) if is_a_part else self.whole or _NATION
            self.regions = {self.whole: only}
        first = next(iter(self.regions.values())).study
        self.year_end = first.model.about.year_end
        self.countries = {area_in(x.study.data_notes).country for x in self.regions.values()} - {""}

    def table(self, year_end: float | None) -> Table:
        if year_end and year_end != self.year_end:
            paired = self.fit.paired if isinstance(self.fit, Estimates) else self.regions
            return estimates(paired, self.whole, {}, year_end)
        rows = self.fit.estimates[self.fit.estimates["source"] == OURS]
        return rows.assign(region=self.whole) if len(self.regions) == 1 else rows


def _names(old: _Round, new: _Round) -> dict[str, str]:
    """The later fit's name for each area of the earlier one that it has too."""
    known = {plain(name): name for name in new.regions}
    found = {name: known[plain(name)] for name in old.regions if plain(name) in known}
    are_all_matched = len(found) == len(old.regions) == len(new.regions)
    # A total is of whichever regions were fitted, so two totals are alike only if those are.
    if old.whole and new.whole and (are_all_matched or plain(old.whole) == plain(new.whole) != "total"):
        found = {old.whole: new.whole} | found
    return found


def _require_one_place(old: _Round, new: _Round) -> list[str]:
    """Refuse fits of different places. Return a note if their country is not known."""
    if old.countries and new.countries and {*map(plain, old.countries)} != {*map(plain, new.countries)}:
        raise InputError(
            f"The earlier fit is of {listed(old.countries)}, and the later of {listed(new.countries)}. Give two fits "
            "of one country."
        )
    if not _names(old, new):
        areas = [listed(filter(None, [x.whole, *x.regions])) for x in (old, new)]
        raise InputError(f"The earlier fit is of {areas[0]}, and the later of {areas[1]}. Give two fits of one area.")
    if old.countries and new.countries:
        return []
    return ["not both of the fits' data name a country, so they are taken to be of one place"]


def _moves(old: Table, new: Table, names: Mapping[str, str]) -> Table:
    """The rows that both tables have, side by side."""
    old = old[old["region"].isin(list(names))]
    sides = {"earlier": old.assign(region=old["region"].map(names)), "later": new}
    earlier, later = (
        x[[*KEYS, *FIGURES, "after_data"]].rename(columns={name: f"{side}_{name}" for name in (*FIGURES, "after_data")})
        for side, x in sides.items()
    )
    table = later.merge(earlier, on=list(KEYS))[[*earlier.columns, *later.columns[len(KEYS) :]]]
    return table.assign(change=table["later_mean"] - table["earlier_mean"])


def _differences(old: _Round, new: _Round) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The rows of data that differ, and the other differences. One that every region has is given once."""
    pairs = {
        name: (old.regions[was], new.regions[name])
        for was, name in _names(old, new).items()
        if was in old.regions and name in new.regions
    }
    rows = [
        (region, *change)
        for region, (a, b) in pairs.items()
        for change in row_changes(a.study.observations, b.study.observations)
    ]
    if not pairs:  # the regions were drawn anew, but what the nation's have in common can still be compared
        pairs = {"": (next(iter(old.regions.values())), next(iter(new.regions.values())))}
    where: dict[tuple[str, str], list[str]] = {}
    for region, (a, b) in pairs.items():
        for change in (*other_changes(a.study, b.study), *_of_the_run(a.summary, b.summary)):
            if region or "the region's" not in change[1]:
                where.setdefault(change, []).append(region)
    others = [(kind, "" if len(at) == len(pairs) else listed(at, 20), what) for (kind, what), at in where.items()]
    others.sort(key=lambda row: _KINDS.index(row[0]))
    return (
        pd.DataFrame(rows, columns=pd.Index(["region", *RowChange._fields])),
        pd.DataFrame(others, columns=pd.Index(["kind", "region", "difference"])),
    )


def _of_the_run(old: Mapping[str, Any], new: Mapping[str, Any]) -> list[tuple[str, str]]:
    found = [("Edits", f"now made: {x}") for x in new.get("edits", ()) if x not in old.get("edits", ())]
    found += [("Edits", f"no longer made: {x}") for x in old.get("edits", ()) if x not in new.get("edits", ())]
    for what, group, key in (("hivjax's version", "versions", "hivjax"), ("the sampler", "settings", "sampler")):
        if old[group].get(key) != new[group].get(key):
            found.append(("Fitting", f"{what}: {old[group].get(key)}, and now {new[group].get(key)}"))
    return found


def _bayes_factor(fits: Mapping[str, Result | Estimates]) -> tuple[float, float] | None:
    """The log Bayes factor of the later fit over the earlier, with its error; or None if they cannot be ranked."""
    try:
        return log_bayes_factor(fits["later"], over=fits["earlier"])
    except InputError:
        return None
