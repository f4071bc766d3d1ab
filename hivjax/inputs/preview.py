"""Every row that was understood of a file, before a model chooses among them: what `hivjax data` prints."""

import math

from hivjax.errors import InputError
from hivjax.inputs.art import read_art
from hivjax.inputs.denominators import completed, what_is_missing
from hivjax.inputs.formats import load
from hivjax.inputs.formats.epp import SOURCES_ON_REQUEST
from hivjax.inputs.formats.layout import Converted
from hivjax.inputs.names import named
from hivjax.inputs.options import DataOptions, option
from hivjax.inputs.reading.notes import left_out, row_numbers
from hivjax.inputs.reading.text import Source
from hivjax.inputs.tidy.art_rows import art_rows
from hivjax.inputs.tidy.clustering import with_design_effects
from hivjax.inputs.tidy.columns import tidy_text
from hivjax.inputs.tidy.prevalence_rows import prevalence_rows
from hivjax.inputs.tidy.selection import check_distinct
from hivjax.surveillance import SHARES


def preview(path: str, kind: str | None, options: DataOptions) -> tuple[str, list[str]]:
    """Tidy CSV, and notes on what was assumed, skipped or absent."""
    kind, source, notes = load(path, kind, options, SOURCES_ON_REQUEST)
    entries, more = (_prevalence if kind == "prevalence" else _art)(source, options)
    return tidy_text(kind, entries, extra_columns=False), list(dict.fromkeys(notes + more))


def _prevalence(source: Source, options: DataOptions) -> Converted:
    rows, notes = prevalence_rows(source, options)
    if options.region:
        region = named(options.region, [row.region for row in rows if row.region], source.path, "region")
        notes += left_out((row.position for row in rows if row.region != region), f"only '{region}' was asked for")
        rows = [row for row in rows if row.region == region]
    if options.until is not None:
        notes += left_out((row.position for row in rows if row.year >= options.until + 1), f"of {option('until')}")
        rows = [row for row in rows if row.year < options.until + 1]

    is_settled = "read_from" in source.text or any("percent" in note or "stated unit" in note for note in notes)
    if options.units is None and not is_settled and any(row.source in SHARES for row in rows):
        notes.append(f"values with no % in their cell or heading are read as proportions: see {option('units')}")
    if any(row.source == "estimate" for row in rows):
        notes.append(f"estimates are model output, not observations: fitting to them needs {option('allow_estimates')}")
    if unknown := [row.position for row in rows if not row.observation(options).has_error]:
        notes.append(
            f"in {row_numbers(unknown)}, the uncertainty is not known, so a fit would leave them out, unless a "
            "[[term]] supplies it"
        )
    if clustered := [row.position for row in rows if row.design_effect and row.observation(options).rests_on_n]:
        notes.append(f"in {row_numbers(clustered)}, a fit uses a design effect that this table has no column for")
    notes += with_design_effects(source, rows, options, SHARES)[1]
    try:
        check_distinct(rows)
    except InputError as error:
        notes.append(f"a fit would stop at {str(error).removeprefix(f'{source.path}, ').rstrip('.')}")
    return [row._asdict() | ({"age_min": None, "age_max": None} if row.ages_assumed else {}) for row in rows], notes


def _art(source: Source, options: DataOptions) -> Converted:
    source, notes = completed(source, options)
    rows, more = art_rows(source, options)
    if missing := what_is_missing(rows):
        more.append(missing[1])
    else:
        history, more = read_art(source, options)
        changes = [
            f"{'everyone' if cd4 == math.inf else f'CD4 {cd4:g}'} from {date:g}" for date, cd4 in history.eligibility
        ]
        more.append(f"eligibility, which this table has no column for, is {', '.join(changes) or 'not given'}")
    return [row.entry() for row in rows], notes + more
