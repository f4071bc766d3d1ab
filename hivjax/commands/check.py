"""`hivjax check`."""

import argparse
import sys
from pathlib import Path

from hivjax.commands import CONVERGED, NOT_CONVERGED, options


def add_arguments(parser: argparse.ArgumentParser) -> None:
    options.add_study(parser)
    parser.add_argument("--out", metavar="DIR", type=Path, help="folder for check.html (results/STUDY)")


def run(arguments: argparse.Namespace) -> int:
    study = options.chosen_study(arguments)

    from hivjax import wording
    from hivjax.calibration.checking import REPORT, check, write_check
    from hivjax.commands import terminal

    free = sum(prior.family != "fixed" for prior in study.priors.values())
    print(f"{study.title}: {study.recipe.model}, {study.variant}. Its files are valid, with {free} parameters to fit.")
    terminal.print_table(study.contents())
    sys.stdout.flush()  # the rest takes some seconds
    out, found = options.writable(arguments.out or Path("results") / study.name), check(study)
    write_check(found, out)
    for clause in found.problems or ["the priors reach the data, so the study can be fitted"]:
        terminal.print_paragraph(wording.sentence(clause))
    terminal.print_notes(study.recipe.warnings)
    print(f"\nPrior predictive: {out / REPORT}")
    return NOT_CONVERGED if found.problems else CONVERGED
