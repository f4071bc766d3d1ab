"""`hivjax batch`."""

import argparse
from pathlib import Path

from hivjax.commands import BAD_INPUT, CONVERGED, NOT_CONVERGED, options
from hivjax.errors import InputError


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("studies", metavar="STUDY", nargs="+", help="TOML files or bundled names")
    parser.add_argument("--by", choices=("region",), help="a fit for each region in a study's prevalence data")
    parser.add_argument("--priors", metavar="FILE", action="append", default=[], help="a fit for each; may be repeated")
    parser.add_argument("--seed", metavar="N", dest="seeds", type=int, action="append", default=[], help="likewise (0)")
    parser.add_argument("--out", metavar="DIR", type=Path, default=Path("results/batch"), help="(results/batch)")
    parser.add_argument("--overwrite", action="store_true", help="replace fits there that had other data or settings")
    parser.add_argument("--scheduler", metavar="ADDRESS", help="of your own Dask cluster (processes on this machine)")
    parser.add_argument("--workers", metavar="N", type=int, help="on this machine (as cores and memory allow)")
    options.add_study_changes(parser, priors=False)
    options.add_sampling(parser, "sampler", "ess", "max_evaluations", "max_seconds", "nuts_start")


def run(arguments: argparse.Namespace) -> int:
    changes, chosen = options.study_changes(arguments), options.sampling(arguments)
    if arguments.workers is not None and arguments.workers < 1:
        raise InputError(f"--workers is {arguments.workers}. Give 1 or more.")

    from hivjax.batch import overview
    from hivjax.batch.jobs import list_jobs
    from hivjax.batch.running import run_batch
    from hivjax.commands import terminal
    from hivjax.progress import listening

    jobs = list_jobs(arguments.studies, bool(arguments.by), arguments.priors, arguments.seeds, changes, chosen)
    with listening(True) as progress:
        outcomes = run_batch(jobs, arguments.out, arguments.scheduler, arguments.workers, arguments.overwrite, progress)
    terminal.print_table(overview.table(outcomes))
    troubled = [each for each in outcomes if each.status != overview.CONVERGED]
    for each in troubled:
        terminal.print_paragraph(f"{each.job.name}: {each.message}")
    print(f"\nOverview: {arguments.out / overview.OVERVIEW}")
    return BAD_INPUT if any(job.error for job in jobs) else NOT_CONVERGED if troubled else CONVERGED
