"""The command that hands a fit back to Spectrum."""

import argparse
import warnings

from hivjax import wording
from hivjax.analyses.export_result import LEGEND, NOT_OPENED
from hivjax.analyses.exporting import export
from hivjax.commands import CONVERGED, NOT_CONVERGED, options
from hivjax.commands.terminal import print_notes, print_paragraph, print_table
from imisjax import ConvergenceWarning


def run_export(arguments: argparse.Namespace) -> int:
    warnings.simplefilter("ignore", ConvergenceWarning)  # the caution is printed
    options.writable(arguments.out.expanduser().parent)
    found = export(
        arguments.folder,
        arguments.original,
        arguments.out,
        overwrite=arguments.overwrite,
        allow_unconverged=arguments.allow_unconverged,
    )
    years = found.incidence.index
    print(f"{found.title}: the median of incidence at ages 15-49, from {years[0]} to {years[-1]}, as direct input")
    if found.caution:
        print_paragraph(f"CAUTION: {found.caution}. The table says so, but the copy cannot.")
    print_table(found.replay_table())
    for paragraph in (LEGEND, found.verdict, found.expected):
        print_paragraph(wording.sentence(paragraph))
    print_notes(found.notes)
    if found.art_warning:
        print_paragraph(f"CAUTION: {found.art_warning}.")
        print_table(found.art_table())
    print_paragraph(wording.sentence(NOT_OPENED))
    print(f"\nCopy:  {found.path}\nTable: {found.table_path}")
    return CONVERGED if found.passed and found.converged else NOT_CONVERGED
