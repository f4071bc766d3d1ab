"""The workbooks that hivjax writes. A cell is a number, a truth value or text, and never a formula or an error."""

import functools
import hashlib
import io
import itertools
import math
import re
import zipfile
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import xlsxwriter

WORKBOOK = "estimates.xlsx"  # in a fit's folder
MOST_ROWS = 1_048_576  # of a sheet

Cell = str | float | bool | None

_LONGEST_NAME, _LONGEST_TEXT = 31, 32_767  # of a sheet and in a cell, in units of UTF-16
_NOT_IN_A_NAME = re.compile(r"[\x00-\x1f\ud800-\udfff\ufffe\uffff\[\]*?/\\]|_(?=x[0-9A-Fa-f]{4}_)")
_RED = "#C00000"


class Style(NamedTuple):
    number_format: str = "General"
    bold: bool = False
    red: bool = False
    wrapped: bool = False


class Row(NamedTuple):
    cells: Sequence[Cell]
    styles: Sequence[Style]  # one for each cell


class Sheet(NamedTuple):
    name: str  # from `sheet_names`
    widths: Sequence[float]  # of its columns, in characters
    rows: Sequence[Row]
    header: int = 0  # the number of the row that heads its table, if it has one. The rows down to it stay in view
    red_tab: bool = False


def sheet_names(titles: Iterable[str]) -> list[str]:
    """A name that Excel accepts for each of these titles, with a number after any that would be another's."""
    taken, names = {"history"}, []  # Excel keeps that one for itself
    for title in titles:
        base = _NOT_IN_A_NAME.sub(" ", title).replace(":", "-").strip("' ") or "Sheet"
        endings = (f" ({copy})" if copy > 1 else "" for copy in itertools.count(1))
        choices = (_cut(base, _LONGEST_NAME - len(ending)).rstrip("' ") + ending for ending in endings)
        names.append(next(name for name in choices if name.casefold() not in taken))
        taken.add(names[-1].casefold())
    return names


def workbook(sheets: Sequence[Sheet]) -> bytes:
    """The bytes of an XLSX file of these sheets. None, NaN, an infinity and empty text are blank cells."""
    content = io.BytesIO()
    with xlsxwriter.Workbook(content, {"in_memory": True}) as book:

        @functools.cache
        def look(style: Style, is_text: bool) -> Any:
            """Text has the prefix with which Excel keeps it as text, even after it has been edited."""
            font = {"bold": style.bold, "font_color": _RED if style.red else "black"}
            cell = {"num_format": style.number_format, "text_wrap": style.wrapped, "quote_prefix": is_text}
            return book.add_format({**font, **cell, "valign": "top"})

        for sheet in sheets:
            _fill(book.add_worksheet(sheet.name), sheet, look)
    with zipfile.ZipFile(content, "a") as archive:
        archive.comment = _seal(archive)
    return content.getvalue()


def _fill(page: Any, sheet: Sheet, look: Callable[[Style, bool], Any]) -> None:
    for number, row in enumerate(sheet.rows):
        for column, (cell, style) in enumerate(zip(row.cells, row.styles, strict=False)):
            if isinstance(cell, str):
                if cell:
                    _write_text(page, number, column, cell, look(style, True))
            elif isinstance(cell, bool):
                page.write_boolean(number, column, cell, look(style, False))
            elif cell is not None and math.isfinite(cell):
                page.write_number(number, column, cell, look(style, False))
    for column, width in enumerate(sheet.widths):
        page.set_column(column, column, width)
    if sheet.header:
        page.freeze_panes(sheet.header, 0)
        page.repeat_rows(0, sheet.header - 1)
        page.autofilter(sheet.header - 1, 0, len(sheet.rows) - 1, len(sheet.widths) - 1)
    if sheet.red_tab:
        page.set_tab_color(_RED)
    page.set_landscape()
    page.fit_to_pages(1, 0)


def _write_text(page: Any, row: int, column: int, text: str, look: Any) -> None:
    text = _storable(text)
    if text.startswith("<r>") and text.endswith("</r>"):  # which XlsxWriter would copy in as its own markup
        page.write_rich_string(row, column, text[:1], text[1:2], text[2:], look)
    else:
        page.write_string(row, column, text, look)


@functools.lru_cache(maxsize=256)
def _storable(text: str) -> str:
    return _cut(text.encode(errors="replace").decode(), _LONGEST_TEXT)


def is_ours(path: Path) -> bool:
    """Whether this is a workbook just as hivjax wrote it. One that has been saved again is its user's."""
    try:
        with zipfile.ZipFile(path) as archive:
            return archive.comment == _seal(archive)
    except (OSError, ValueError, zipfile.BadZipFile):
        return False


def ours_in(folder: Path) -> list[str]:
    """The name of a fit's workbook, if the folder has one that may be removed or moved with that fit."""
    return [WORKBOOK] if is_ours(folder / WORKBOOK) else []


def _seal(archive: zipfile.ZipFile) -> bytes:
    """The comment that marks a workbook as ours. It has a checksum of the members, so it does not outlast an edit."""
    members = [(x.filename, x.CRC, x.file_size) for x in archive.infolist()]
    return b"hivjax " + hashlib.sha256(ascii(members).encode()).hexdigest().encode()


def _cut(text: str, units: int) -> str:
    """The text, shortened to that many units of UTF-16, in which Excel counts. No character is split."""
    text = text[:units]
    while len(text.encode("utf-16-le", "surrogatepass")) > 2 * units:
        text = text[:-1]
    return text
