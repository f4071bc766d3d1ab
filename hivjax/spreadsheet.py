"""The CSV that hivjax writes. A spreadsheet that opens it runs no text of a user's as a formula."""

import math
import re
from collections.abc import Iterable
from numbers import Integral, Real
from typing import Any

# Text that already begins with apostrophes gets one more, so that `unguarded` can undo the guard exactly.
_FORMULA = re.compile(r"[' \n]*[=+\-@\t\r]")
_NEGATIVE_NUMBER = re.compile(r"-(\d+(\.\d*)?|\.\d+)([eE][+-]?\d+)?", re.ASCII)
_NEEDS_QUOTES = re.compile(r'[",;\t\r\n]')  # in many locales a spreadsheet splits at semicolons too


def csv_text(header: Iterable[object], rows: Iterable[Iterable[object]]) -> str:
    """A header and rows as CSV text. Floats have 12 significant figures; None and NaN are blank."""
    return "".join(",".join(map(_cell, row)) + "\n" for row in (header, *rows))


def frame_text(table: Any) -> str:
    """A pandas table as CSV text, without its index."""
    return csv_text(table.columns, table.itertuples(index=False))


def unguarded(cell: str) -> str:
    """A cell's text without the apostrophe that `csv_text` put before it."""
    return cell[1:] if cell.startswith("'") and _FORMULA.match(cell) else cell


def _cell(value: object) -> str:
    if value is None:
        return ""
    if isinstance(value, Real) and not isinstance(value, Integral):
        return "" if math.isnan(value) else f"{float(value):.12g}"
    text = str(value)
    if _FORMULA.match(text) and not _NEGATIVE_NUMBER.fullmatch(text):
        text = "'" + text
    return '"' + text.replace('"', '""') + '"' if _NEEDS_QUOTES.search(text) else text
