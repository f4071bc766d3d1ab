"""The command that averages several fits."""

import argparse
import warnings

from hivjax.analyses import average_result
from hivjax.analyses.averaging import average
from hivjax.commands import CONVERGED, NOT_CONVERGED, options
from hivjax.commands.terminal import print_ending, print_paragraph, print_table
from hivjax.progress import listening
from imisjax import ConvergenceWarning


def run_average(arguments: argparse.Namespace) -> int:
    out = options.writable(arguments.out)
    warnings.simplefilter("ignore", ConvergenceWarning)  # the caution is printed below
    with listening(True) as progress:
        found = average(
            arguments.folders,
            arguments.weights,
            scenarios=arguments.scenario,
            draws=arguments.draws,
            allow_doubtful_weights=arguments.allow_doubtful_weights,
            allow_unconverged=arguments.allow_unconverged,
            progress=progress,
        )
        average_result.write_average(found, out)
    print(found.title)
    if found.caution:
        print_paragraph(f"CAUTION: {found.caution}.")
    print_paragraph(average_result.how_to_read(found))
    for heading, table in average_result.tables(found, average_result.areas(found)[0]):
        print_paragraph(heading)
        print_table(table)
    print_ending(found.notes, out / average_result.REPORT)
    return NOT_CONVERGED if found.caution else CONVERGED
