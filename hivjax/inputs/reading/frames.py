"""A pandas data frame as the text of a CSV file, so that the same readers check it and a result can store it."""

import datetime
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from hivjax.errors import InputError
from hivjax.inputs.reading.limits import check_table_size
from hivjax.inputs.reading.separators import AMBIGUOUS
from hivjax.inputs.reading.table import key_of
from hivjax.inputs.reading.text import A_FRAME, Source
from hivjax.spreadsheet import csv_text

_HIGHEST_LABEL = 20_000  # of a row. A gap in the labels costs a blank line


def frame_source(frame: pd.DataFrame, argument: str) -> Source:
    """The text of `frame`, which was given as the argument of that name.

    The readers number a row by its line. So where the index is of rising whole numbers, as it is after a filter,
    blank lines put each row at its own label. A named index is a column.
    """
    if isinstance(frame.columns, pd.MultiIndex):
        raise InputError(f"{argument}: the data frame has several rows of headings. Give each column one name.")
    named = [name for name in frame.index.names if name is not None and name not in frame.columns]
    frame = frame.reset_index(named) if named else frame
    labels = frame.index.to_numpy()
    is_labelled = labels.dtype.kind in "iu" and (np.diff(labels, prepend=-1) > 0).all()
    is_labelled = is_labelled and (labels <= max(_HIGHEST_LABEL, len(labels))).all()
    path = Path(f"{argument} {A_FRAME}{'' if is_labelled else ', with its rows counted from 0'})")
    check_table_size(path, len(frame), frame.size, columns=frame.shape[1])

    columns = []
    for position, heading in enumerate(frame.columns):
        values = frame.iloc[:, position].to_numpy()
        if key_of(str(heading)) == "year":
            _require_clear_years(values, f"{path}, column {heading}")
        columns.append([_cell(value) for value in values])
    by_label = dict(zip(labels if is_labelled else range(len(frame)), zip(*columns, strict=True), strict=False))
    rows = (by_label.get(label, ()) for label in range(max(by_label, default=-1) + 1))
    return Source(path, csv_text([_cell(heading) for heading in frame.columns], rows))


def _require_clear_years(years: np.ndarray, place: str) -> None:
    """Refuses whole numbers among decimal dates.

    In a file 2005 is that whole year, and 2005.0 among decimal dates is its start. A float cannot say which.
    """
    numbers = [float(year) for year in years if isinstance(year, float | np.floating) and np.isfinite(year)]
    whole = [year for year in numbers if year.is_integer()]
    if whole and len(whole) < len(numbers):
        raise InputError(
            f"{place}: {whole[0]:.1f} stands among decimal dates, so it may be the year {whole[0]:.0f} or only its "
            f'start. Give the column as text, with "{whole[0]:.0f}" for the year and "{whole[0]:.1f}" for its start.'
        )


def _cell(value: Any) -> str:
    """A value as the text of a cell.

    A number is written in full, and never so that its decimal point could pass for a thousands separator.
    """
    if np.ndim(value) == 0 and pd.isna(value):
        return ""
    if isinstance(value, np.datetime64 | datetime.date):
        return str(pd.Timestamp(value).date())
    if isinstance(value, float | np.floating):
        digits = np.format_float_positional(value, trim="-")
        return f"{digits}0" if AMBIGUOUS.fullmatch(digits) else digits
    return str(value)
