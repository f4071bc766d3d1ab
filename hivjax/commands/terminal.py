"""What a command prints when it is done."""

import textwrap
from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING, Any

from hivjax.wording import Table, estimate, headline_figures

if TYPE_CHECKING:
    from hivjax.calibration.nation.estimates import Estimates


def print_paragraph(text: str) -> None:
    print("\n" + textwrap.fill(text, 100, break_long_words=False, break_on_hyphens=False))


def print_notes(notes: Iterable[str]) -> None:
    for note in notes:
        print_paragraph(f"Note: {note}.")


def print_table(table: Table) -> None:
    rows = [[cell if isinstance(cell, str) else cell.text for cell in row] for row in table]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    print()
    for row in rows:
        print("  " + "  ".join(cell.ljust(width) for cell, width in zip(row, widths, strict=True)).rstrip())


def print_summary(summary: dict[str, Any], folder: Path) -> None:
    print(f"{summary['title']}: {summary['model']}, {summary['variant']}\n")
    for name, figures in summary["parameters"].items():
        print("  {:<22} {:>8}  ({} to {})".format(name, *estimate(figures)))
    if summary["parameters"]:
        print("  (posterior mean and 95% interval)\n")
    for label, text in headline_figures(summary):
        print(f"{label + ':':<13}{text}")
    print_paragraph(summary["verdict"])
    print_notes(summary["warnings"])
    print(f"\nReport: {folder / 'report.html'}")


def print_estimates(estimates: "Estimates", folder: Path) -> None:
    from hivjax.calibration.nation.page import headline_table

    summary = estimates.summary
    print(f"{summary['title']}: {summary['model']}")
    header, *rows = headline_table(estimates.table, summary["last_data_year"])
    print_table(list(zip(header, *(row for row in rows if row[0] not in summary["regions"]), strict=True)))
    print("  (posterior mean and 95% interval)")
    for name, region in summary["regions"].items():
        print_paragraph(f"{name}: {region['verdict']}")
    print_paragraph(summary["verdict"])
    print_notes([*summary["warnings"], *summary["caveats"]])
    print(f"\nReport: {folder / 'report.html'}\nFigures: {folder / 'estimates.csv'}")
