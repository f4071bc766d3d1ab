"""The sheets of an XLSX workbook as CSV text, with the sheet's own row numbers."""

import datetime
import io
import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import islice
from typing import Any

from hivjax.errors import InputError
from hivjax.inputs.formats.archive import Archive
from hivjax.inputs.reading.limits import MOST_CELLS, check_table_size
from hivjax.inputs.reading.separators import GROUPED
from hivjax.inputs.reading.text import Source
from hivjax.spreadsheet import csv_text

_LAST_ROW = 1_048_576  # of any sheet
_MERGED_DOWN = re.compile(rb'mergeCell ref="([A-Z]{1,3})(\d{1,7}):[A-Z]{1,3}(\d{1,7})"')
# A cell's attributes, its formula, and the tag of its saved result with that result.
_FORMULA = re.compile(
    rb"<(?:\w+:)?c\b([^<>]*)>\s*<(?:\w+:)?f\b(?:[^<>]*/>|[^<>]*>[^<]*</[^<>]*>)\s*(?:<(?:\w+:)?(v|is)\b[^<>]*>([^<]*))?"
)


class Workbook:
    def __init__(self, archive: Archive) -> None:
        import openpyxl  # slow to import, and most files are not workbooks

        self.path = archive.path
        # Reading every member first holds openpyxl to the limit on unpacked size.
        self._members = {name: archive.read(name) for name in archive.names}
        with self._reading():  # openpyxl parses with defusedxml, which refuses entities
            book = openpyxl.load_workbook(io.BytesIO(archive.content), read_only=True, data_only=True, keep_links=False)
            self._sheets: dict[str, Any] = {sheet.title: sheet for sheet in book.worksheets}
        self.names = list(self._sheets)
        self.visible = [name for name, sheet in self._sheets.items() if sheet.sheet_state == "visible"]

    def source(self, name: str, first_rows: int | None = None, *, strict: bool = True) -> Source:
        """One sheet as CSV text.

        A glance at the `first_rows`, or one that is not `strict`, passes over formulas that have no result.
        """
        sheet, lines, cells = self._sheets[name], [], 0
        xml = self._members.get(sheet._worksheet_path, b"")
        if strict and first_rows is None:
            self._check_formulas(name, xml)
        with self._reading():
            sheet.reset_dimensions()  # the size that a sheet claims is often wrong
            for number, row in enumerate(islice(sheet.iter_rows(), first_rows), start=1):
                cells += len(row)
                if cells > MOST_CELLS or number > _LAST_ROW:
                    check_table_size(self.path, number, cells)
                if any(cell.value is not None for cell in row):
                    check_table_size(self.path, number, cells)
                    lines += [[] for _ in range(number - 1 - len(lines))] + [[_text(cell) for cell in row]]
            if first_rows is None:
                self._fill_merged(lines, xml)
        width = max(map(len, lines), default=0)
        check_table_size(self.path, len(lines), len(lines) * width)
        lines = [line + [""] * (width - len(line)) if line else line for line in lines]
        return Source(self.path, csv_text(lines[0], lines[1:]) if lines else "", sheet=name)

    def _check_formulas(self, name: str, xml: bytes) -> None:
        """Refuses a sheet that has a formula with no saved result.

        A script writes formulas without working them out: it leaves their results blank, or writes 0 for all.
        """
        formulas = _FORMULA.findall(xml) if re.search(rb"[<:]f[ >/]", xml) else []
        unsaved = [
            attributes
            for attributes, tag, result in formulas
            if not (result.strip() or tag == b"is" or (tag and re.search(rb"""t=["']str""", attributes)))
        ]
        is_from_a_script = b"fullCalcOnLoad" in self._members["xl/workbook.xml"]
        if is_from_a_script and all(result == b"0" for _, _, result in formulas):
            unsaved = [attributes for attributes, _, _ in formulas]
        if unsaved:
            cell = re.search(rb"""\br=["'](\w+)""", unsaved[0])
            place = f"{self.path}, sheet '{name}'" + (f", cell {cell[1].decode()}" if cell else "")
            raise InputError(
                f"{place}: this is a formula with no saved result. Type its value; or, if it is a formula that you "
                "need, open the book in a spreadsheet, recalculate it and save it, so that its result is stored."
            )

    def _fill_merged(self, lines: list[list[str]], xml: bytes) -> None:
        """Copies the value of each merged block into its other rows.

        A merged block is stored in its first cell only; without a region, its other rows would pass for national.
        """
        from openpyxl.utils import column_index_from_string

        filled = 0
        for letters, first, last in _MERGED_DOWN.findall(xml):
            column, merged = column_index_from_string(letters.decode()) - 1, lines[int(first) - 1 : int(last)]
            if len(merged) > 1 and column < len(merged[0]):
                filled += len(merged) * (column + 1)
                check_table_size(self.path, 0, filled)
                for line in filter(None, merged[1:]):
                    line += [""] * (column + 1 - len(line))
                    line[column] = merged[0][column]

    @contextmanager
    def _reading(self) -> Iterator[None]:
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")  # about styles and extensions, which hold no data
                yield
        except InputError:
            raise
        except Exception as error:  # openpyxl raises errors of every kind on a damaged file
            raise InputError(
                f"{self.path}: the workbook is damaged, or has XML that is not safe to read. "
                "Open it in a spreadsheet and save it again, as XLSX or CSV."
            ) from error


def _text(cell: Any) -> str:
    value = cell.value
    if value is None:
        return ""
    if isinstance(value, datetime.datetime):
        return value.date().isoformat()
    if isinstance(value, bool) or not isinstance(value, int | float):
        return " ".join(str(value).split())
    if "%" in re.sub(r'"[^"]*"|\\.', "", cell.number_format):  # stored as 0.128, but shown and meant as 12.8%
        return f"{value * 100:.15g}%"
    text = repr(value)
    return text + "0" if GROUPED.fullmatch(text) else text  # here 1.234 is known not to be 1234
