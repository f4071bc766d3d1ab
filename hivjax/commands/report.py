"""`hivjax report`."""

import argparse

from hivjax.commands import CONVERGED, options

add_arguments = options.add_fit_folder


def run(arguments: argparse.Namespace) -> int:
    from hivjax import load_result, write_report

    path = options.fit_folder(arguments) / "report.html"
    write_report(load_result(arguments.folder), path)
    print(f"Wrote {path}")
    return CONVERGED
