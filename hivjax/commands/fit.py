"""`hivjax fit`."""

import argparse
import warnings
from pathlib import Path

from hivjax.commands import CONVERGED, NOT_CONVERGED, options


def add_arguments(parser: argparse.ArgumentParser) -> None:
    options.add_study(parser)
    parser.add_argument(
        "--out", metavar="DIR", type=Path, help="folder for the results (results/STUDY); a stopped run there resumes"
    )
    parser.add_argument("--overwrite", action="store_true", help="replace a finished run in that folder")
    options.add_sampling(parser).add_argument(
        "--classic",
        metavar="D",
        type=int,
        nargs="?",
        const=0,
        help="run Raftery and Bao's 2010 IMIS instead, with D optimisations (0), to compare with older results",
    )


def run(arguments: argparse.Namespace) -> int:
    study, chosen = options.chosen_study(arguments), options.sampling(arguments)

    import imisjax
    from hivjax import fit
    from hivjax.commands.terminal import print_summary
    from hivjax.progress import listening

    if arguments.classic is not None:
        chosen = {"sampler": "imis", **chosen, "classic": imisjax.Classic(optimisations=arguments.classic)}
    out = arguments.out or Path("results") / study.name
    warnings.simplefilter("ignore", imisjax.ConvergenceWarning)  # the summary says it
    with listening(True) as progress:
        result = fit(study, out, overwrite=arguments.overwrite, progress=progress, **chosen)
    print_summary(result.summary, out)
    return CONVERGED if result.converged else NOT_CONVERGED
