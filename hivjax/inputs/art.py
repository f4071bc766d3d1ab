"""The fraction of adults on antiretroviral therapy, by date, from any file that holds it."""

import math
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from hivjax.errors import InputError
from hivjax.inputs.denominators import completed, what_is_missing, with_denominators
from hivjax.inputs.formats import load
from hivjax.inputs.options import DataOptions, option
from hivjax.inputs.reading.text import Source
from hivjax.inputs.tidy.art_rows import ArtRow, art_rows
from hivjax.inputs.tidy.ledger import FITTED, Ledger
from hivjax.surveillance import ArtHistory

_DEFAULTS = DataOptions()
ONLY_THRESHOLD = "they give only a CD4 threshold, which this study does not take from the file"
_USUAL_START = 2004.0  # of public ART programmes in Africa


def load_art(path: str | Path | Source, options: DataOptions = _DEFAULTS) -> tuple[Source, list[str]]:
    """An ART file of any format as tidy text, with what the files `adults` and `plhiv` add to it; and notes."""
    _, source, notes = load(path, "art", options)
    source, added = completed(source, options)
    return source, notes + added


def read_art(
    source: Source, options: DataOptions = _DEFAULTS, ledger: Ledger | None = None
) -> tuple[ArtHistory, list[str]]:
    """The history of ART, and notes on what was assumed or left out. No file is opened."""
    rows, notes = art_rows(source, options)
    if isinstance(options.adults, int | float):
        rows, added = with_denominators(rows, DataOptions(adults=options.adults))
        notes += added
    if missing := what_is_missing(rows):
        raise InputError(f"{missing[0].place}: {missing[1]}.")
    known = [row for row in rows if row.fraction_on_art is not None]
    if not known:
        raise InputError(f"{source.path}: give fraction_on_art (of all adults aged 15+), or both on_art and adults.")
    if ledger:
        ledger.leave_out(notes)
        ledger.enter((row.position for row in rows), ONLY_THRESHOLD)
        ledger.enter((row.position for row in known), FITTED)
    dates, fractions = np.array([row.date for row in known]), np.array([row.fraction_on_art for row in known])

    if fractions[0] > 0:
        start = _start(known[0], options)
        dates, fractions = np.append(start, dates), np.append(0.0, fractions)
        cure = "" if options.art_start else f": change that with {option('art_start', 'DATE')}"
        notes.append(
            f"the ART series begins in {math.floor(known[0].year)} with people already treated, "
            f"so it is taken to rise linearly from zero at {start}{cure}"
        )
    elif options.art_start:
        notes.append(f"{option('art_start')} is not used, because the ART series itself begins at zero")
    begins = int(np.argmax(fractions > 0)) - 1 if fractions.any() else len(dates) - 1
    return ArtHistory(dates[begins:], fractions[begins:], _eligibility(rows)), notes


def _start(first: ArtRow, options: DataOptions) -> float:
    if options.art_start is None:
        return min(_USUAL_START, first.date - 2)
    if options.art_start >= first.date:
        raise InputError(
            f"{first.place}: people are on ART at {first.date}, but {option('art_start')} is {options.art_start:g}. "
            "Give an earlier date."
        )
    return float(options.art_start)


def _eligibility(rows: Sequence[ArtRow]) -> tuple[tuple[float, float], ...]:
    """The changes of CD4 threshold, each as its date and the new threshold.

    A whole year's threshold holds from that year's start, as it governs who is treated by its end.
    """
    changes: list[tuple[float, float]] = []
    for row in sorted(rows, key=lambda row: row.year):
        if row.cd4_threshold is not None and (not changes or row.cd4_threshold != changes[-1][1]):
            changes.append((row.year, row.cd4_threshold))
    return tuple(changes)
