"""The command that writes a fit up for a paper."""

import argparse

from hivjax.commands import CONVERGED, NOT_CONVERGED, options
from hivjax.commands.terminal import print_notes, print_paragraph, print_table
from hivjax.results.opening import load_result
from hivjax.results.write_up.methods import FOLDER, PAGE

_TOO_WIDE = ("Meaning", "Source")  # for a terminal


def run_methods(arguments: argparse.Namespace) -> int:
    fit = arguments.folder.parent if arguments.folder.is_file() else arguments.folder
    methods = load_result(arguments.folder).methods()
    folder = options.writable(arguments.out or fit / FOLDER)
    methods.save(folder)
    print(methods.title)
    if methods.caution:
        print_paragraph(f"CAUTION: {methods.caution}.")
    print_paragraph(methods.paragraph)
    table = methods.table()
    print_table([[x for x, heading in zip(row, table[0], strict=True) if heading not in _TOO_WIDE] for row in table])
    print_notes(methods.warnings)
    print(f"\nPage: {folder / PAGE}\nBeside it are methods.txt, parameters.csv and combinations.csv.")
    return CONVERGED if methods.converged else NOT_CONVERGED
