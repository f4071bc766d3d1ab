"""Prevalence, incidence and counts, from any file that holds them to the observations that are fitted."""

import math
from collections import Counter, defaultdict
from collections.abc import Callable, Collection, Sequence
from pathlib import Path

from hivjax.errors import InputError
from hivjax.inputs.formats import load
from hivjax.inputs.options import DataOptions
from hivjax.inputs.reading.notes import LeftOut, left_out, listed, row_numbers
from hivjax.inputs.reading.text import Source, plain
from hivjax.inputs.tidy.clustering import with_design_effects
from hivjax.inputs.tidy.columns import read_tidy
from hivjax.inputs.tidy.ledger import COMPARED, FITTED, Ledger
from hivjax.inputs.tidy.pooling import notes_on_pools
from hivjax.inputs.tidy.prevalence_rows import PrevalenceRow, prevalence_rows, region_of
from hivjax.inputs.tidy.selection import Reader, held_back, select
from hivjax.surveillance import Observation

_DEFAULTS = DataOptions()


def load_prevalence(
    path: str | Path | Source, options: DataOptions = _DEFAULTS, asked: Collection[str] = ()
) -> tuple[Source, list[str]]:
    """A file of any format as tidy text, from which `read_prevalence` needs nothing more; and notes."""
    _, source, notes = load(path, "prevalence", options, asked)
    return source, notes


def read_prevalence(
    source: Source, reader: Reader, options: DataOptions = _DEFAULTS, ledger: Ledger | None = None
) -> tuple[list[Observation], list[str]]:
    """The observations to fit, and notes on what was assumed or left out."""
    rows, notes = prevalence_rows(source, options, reader.counts, reader.ratios)
    present = [row.fitted_as for row in rows]
    in_use = {claim.place for name, claim in reader.claims.items() if name in present}
    for name, claim in reader.claims.items():
        if claim.place and claim.place not in in_use and not reader.may_lack_terms:
            raise InputError(
                f"{claim.place}: source is '{name}', but {source.path.name} has only rows of {listed(present)}. Add "
                "such rows to that file, or remove the term."
            )
        if claim.place and name not in present:
            notes.append(f"no row has the source {name}, which a [[term]] names")
    chosen, selection_notes = select(rows, reader, options, source)
    chosen, assumed = with_design_effects(source, chosen, options, reader.needing_errors)
    notes += selection_notes + assumed
    if ledger:
        ledger.leave_out(notes)
        ledger.enter(_positions(chosen), FITTED)
        # What becomes of the later rows is for `read_comparison` to say.
        notes = [x for x in notes if not (isinstance(x, LeftOut) and x.why == held_back(options.until))]
    site_of = _site_names(rows)
    observations = [row._replace(source=row.fitted_as, site=site_of(row)).observation(options) for row in chosen]

    if any(row.source == "estimate" for row in chosen):
        notes.append("another model's estimates are fitted as if they were independent surveys, so intervals mislead")
    return observations, notes


def comparison_options(options: DataOptions) -> DataOptions:
    """The options that also apply to a file for comparison: the country, and the units unless they are `proportion`."""
    return DataOptions(country=options.country, units=options.units if options.units != "proportion" else None)


def read_comparison(
    source: Source,
    reader: Reader,
    options: DataOptions,
    fitted: Sequence[Observation],
    ledger: Ledger,
    region: str | None,
    after: int | None = None,
) -> tuple[list[Observation], list[str]]:
    """Points to show beside the fit, which do not enter it. They may overlap, be estimates, or lack intervals.

    With `after`, they are the later rows of the file that is `fitted`.
    """
    rows, notes = prevalence_rows(source, options, reader.counts, reader.ratios)
    site_of, areas, place = _site_names(rows), {plain(row.region) for row in rows}, plain(region or "")
    if after is not None:  # the notes on reading this file, and on its other regions, have been made already
        rows, notes = [x for x in rows if math.floor(x.year) > after and place in ("", plain(x.region))], []
    elif place and place not in areas:
        place = ""
        notes.append(f"no row is for {region}, so the nation's are shown beside that region's fit")
    by_site = {row.source for row in fitted if row.site} if source.rules.compares_by_place else set()
    is_one_area = (
        source.rules.compares_by_place and after is not None and len(areas) == 1
    )  # such a file is fitted whole

    def why_not(row: PrevalenceRow) -> str:
        if plain(row.region) != place and not (is_one_area or (row.site and not region)):
            return "they are of another place than the one that is fitted"
        if row.site and row.source not in by_site:
            return "they are by site, and no site of that source is fitted"
        if row.fitted_as not in reader.claims:
            return f"no term of the likelihood covers {row.source}"
        return ""

    by_reason = defaultdict(list)
    for row in rows:
        by_reason[why_not(row)].append(row)
    pooled, reasons = reader.pooled(by_reason.pop("", []), source, options)
    for row in pooled:
        by_reason[reasons[row.position]].append(row)
    shown, assumed = with_design_effects(source, by_reason.pop("", []), options, reader.needing_errors)
    notes += assumed + notes_on_pools(shown)
    if shown and after is not None:
        compared = row_numbers(_positions(shown))
        notes.append(f"the data after {after} ({compared}) are compared with the model, because {held_back(after)}")
    for why, group in sorted(by_reason.items(), key=lambda each: each[1][0].position):
        notes += left_out(_positions(group), why, "for comparison" if after is None else f"after {after}")
    ledger.leave_out(notes)
    ledger.enter(_positions(shown), COMPARED)
    return [row._replace(site=site_of(row)).observation(options) for row in shown], notes


def _positions(rows: Sequence[PrevalenceRow]) -> list[int]:
    return [position for row in rows for position in row.positions]


def _site_names(rows: Sequence[PrevalenceRow]) -> Callable[[PrevalenceRow], str]:
    """A function that gives each row's site a distinct name. Sites of one name in two regions are two sites."""
    regions_with_site = Counter(site for site, _ in {(row.site, row.region) for row in rows})
    return lambda row: f"{row.site} ({row.region})" if row.site and regions_with_site[row.site] > 1 else row.site


def regions(source: Source, options: DataOptions = _DEFAULTS) -> list[str]:
    """The regions that the table names, in its order."""
    return [name for name in areas(source, options) if name]


def areas(source: Source, options: DataOptions) -> list[str]:
    """The same, with "" among them if some rows are of the whole country."""
    names: dict[str, str] = {}
    for row in read_tidy(source, ("source", "year"), options)[0].rows:
        names.setdefault(region_of(row).casefold(), region_of(row))
    return list(names.values())
