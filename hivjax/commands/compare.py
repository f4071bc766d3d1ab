"""`hivjax compare`."""

import argparse
from pathlib import Path

from hivjax.commands import CONVERGED, NOT_CONVERGED


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("folders", metavar="DIR", nargs="+", help="two or more folders that `hivjax fit` wrote")
    parser.add_argument("--out", metavar="DIR", type=Path, help="also write compare.csv and compare.html there")


def run(arguments: argparse.Namespace) -> int:
    from hivjax.analyses import comparison
    from hivjax.commands import terminal

    found = comparison.compare(arguments.folders)
    terminal.print_table(comparison.ranking(found))
    terminal.print_paragraph(comparison.HOW_TO_READ)
    terminal.print_notes(found.notes)
    if arguments.out:
        comparison.write_comparison(found, arguments.out)
        print(f"\nReport: {arguments.out / comparison.REPORT}")
    return CONVERGED if found.converged else NOT_CONVERGED
