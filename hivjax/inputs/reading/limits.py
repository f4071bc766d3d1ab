"""Limits on data files, far above real ones, so that a wrong or hostile file is refused quickly."""

from pathlib import Path

from hivjax.errors import InputError

LARGEST_FILE = 50_000_000  # bytes; UNAIDS's workbook of all countries has 2.6 million
LARGEST_UNPACKED = 100_000_000  # bytes read from one archive; that workbook has 25 million
MOST_ROWS = 200_000
MOST_COLUMNS = 20_000  # a spreadsheet has 16,384
MOST_CELLS = 10_000_000
MOST_XML_ELEMENTS = 2_000_000  # in EPP's workset, which has about 7,000 for each region


def check_table_size(path: Path, rows: int, cells: int, columns: int = 0) -> None:
    for size, limit, what in (
        (rows, MOST_ROWS, "rows"),
        (cells, MOST_CELLS, "cells"),
        (columns, MOST_COLUMNS, "columns"),
    ):
        if size > limit:
            raise InputError(
                f"{path}: the table has more than {limit:,} {what}, far more than any real input. "
                "Copy the data that you need into a new file."
            )
