"""`hivjax reproduce`."""

import argparse
from importlib import import_module
from pathlib import Path

from hivjax.commands import CONVERGED, NOT_CONVERGED, options

_PAPERS = ("eaton-hallett", "medlock-galvani", "cremin", "optima")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("paper", metavar="PAPER", choices=_PAPERS, help=", ".join(_PAPERS))
    parser.add_argument("--out", metavar="DIR", type=Path, help="(results/reproduce-PAPER); a stopped run resumes")
    options.add_sampling(parser, "seed", "ess", sampler=options.UNCHECKED_BY_DEFAULT)


def run(arguments: argparse.Namespace) -> int:
    from hivjax.calibration.fitting import checked_settings
    from hivjax.calibration.result import POSTERIOR, REPORT
    from hivjax.commands import terminal
    from hivjax.errors import InputError
    from hivjax.progress import listening
    from imisjax.storage import claimed

    out = arguments.out or Path("results") / f"reproduce-{arguments.paper}"
    chosen = {"sampler": "imis", **options.sampling(arguments)}
    checked_settings(chosen)
    if (out / POSTERIOR).exists():
        raise InputError(f"{out} holds a fit, whose report would be replaced. Choose another folder with --out.")
    paper = import_module(f"hivjax.papers.{arguments.paper.replace('-', '_')}.report")
    with claimed(out), listening(True) as progress:
        done = paper.reproduce(out, progress, chosen)
    terminal.print_table(done.table)
    terminal.print_notes(done.notes)
    print(f"\nReport: {out / REPORT}")
    return CONVERGED if done.converged else NOT_CONVERGED
