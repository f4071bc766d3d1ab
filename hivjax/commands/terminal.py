"""What a command prints when it is done."""

import sys
import textwrap
from collections.abc import Iterable, Sequence
from pathlib import Path

from hivjax.wording import Table


def print_paragraph(text: str) -> None:
    print("\n" + textwrap.fill(text, 100, break_long_words=False, break_on_hyphens=False))


def print_notes(notes: Iterable[str]) -> None:
    for note in notes:
        print_paragraph(f"Note: {note}.")


def print_edits(edits: Sequence[str]) -> None:
    if edits:
        print("\nEdits of the Spectrum file:")
    for edit in edits:
        print(textwrap.fill(edit, 100, initial_indent="- ", subsequent_indent="  ", break_on_hyphens=False))


def print_ending(notes: Iterable[str], report: Path) -> None:
    print_notes(notes)
    print(f"\nReport: {report}")


def print_data_notes(notes: Iterable[str]) -> None:
    for note in notes:
        print(f"note: {note}", file=sys.stderr)


def print_table(table: Table) -> None:
    rows = [[cell if isinstance(cell, str) else cell.text for cell in row] for row in table]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    print()
    for row in rows:
        print("  " + "  ".join(cell.ljust(width) for cell, width in zip(row, widths, strict=True)).rstrip())
