"""The fraction of adults on antiretroviral therapy, by date."""

import numpy as np

from hivjax.errors import InputError
from hivjax.inputs.table import Row, rows
from hivjax.inputs.text import Source
from hivjax.models.protocol import ArtHistory


def read_art(source: Source) -> ArtHistory:
    table = sorted(rows(source, ("year",)), key=_date)
    dates, fractions = np.array([_date(row) for row in table]), np.array([_fraction(row) for row in table])
    for row, gap in zip(table[1:], np.diff(dates), strict=True):
        if gap == 0:
            raise InputError(f"{row.place}: there are two rows for this date. Remove one.")
    if fractions[0] > 0:
        raise InputError(
            f"{table[0].place}: the series begins with people already on ART. "
            "Add an earlier row with a fraction_on_art of 0, for the date at which treatment began."
        )
    begins = max(int(np.argmax(fractions > 0)) - 1, 0) if fractions.any() else len(dates) - 1
    return ArtHistory(dates[begins:], fractions[begins:])


def _date(row: Row) -> float:
    return row.date(whole_year_means=1.0)  # programmes report the number treated at the year's end


def _fraction(row: Row) -> float:
    if (fraction := row.proportion("fraction_on_art")) is not None:
        return fraction
    on_art, adults = row.optional("on_art", count=True), row.optional("adults", count=True)
    if on_art is None or adults is None:
        raise InputError(f"{row.place}: give fraction_on_art (of all adults aged 15+), or both on_art and adults.")
    if not 0 <= on_art < adults:
        raise InputError(f"{row.place}: on_art is {on_art:g} of {adults:g} adults. Give both as numbers of people.")
    return on_art / adults
