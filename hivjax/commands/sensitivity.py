"""`hivjax sensitivity`."""

import argparse
from pathlib import Path

from hivjax.commands import CONVERGED, NOT_CONVERGED, options


def add_arguments(parser: argparse.ArgumentParser) -> None:
    options.add_fit_folder(parser)
    parser.add_argument(
        "--priors",
        metavar="OTHER.toml",
        action="extend",
        nargs="+",
        default=[],
        help="other priors, as a file or a bundled name such as eaton-hallett-low-early; may be repeated",
    )
    parser.add_argument("--scenario", metavar="FILE.toml", help="the policy whose outcomes are shown (the default)")
    parser.add_argument("--out", metavar="DIR", type=Path, help="(DIR/sensitivity); refits there are not done again")
    own = {"metavar": "N", "type": int, "help": "for refits (the fit's own)"}
    options.add_sampling(
        parser, "sampler", sampler=options.UNCHECKED_BY_DEFAULT, seed=own, ess=own, max_evaluations=own
    )


def run(arguments: argparse.Namespace) -> int:
    from hivjax import sensitivity, wording
    from hivjax.analyses import sensitivity_result as report
    from hivjax.commands import terminal
    from hivjax.progress import listening

    out = options.writable(arguments.out or options.fit_folder(arguments) / "sensitivity")
    with listening(True) as progress:
        found = sensitivity(
            arguments.folder,
            arguments.priors,
            scenario=arguments.scenario,
            refits=out / "refits",
            progress=progress,
            **options.sampling(arguments),
        )
        report.write_sensitivity(found, out)
    print(found.title)
    terminal.print_table(report.outcome_table(found))
    for method, other in zip(report.methods(found), found.alternatives[1:], strict=True):
        terminal.print_paragraph(f"{method} It differs from the fit in {'; '.join(other.changes) or 'nothing'}.")
    for finding in report.findings(found):
        terminal.print_paragraph(wording.sentence(finding))
    terminal.print_notes(found.notes)
    print(f"\nReport: {out / report.REPORT}")
    return CONVERGED if found.converged else NOT_CONVERGED
