"""The command that tests a study's forecasts against its own later data."""

import argparse
import textwrap
from collections.abc import Sequence
from pathlib import Path

from hivjax import wording
from hivjax.analyses.backtests import result
from hivjax.batch import backtests, local
from hivjax.batch.running import require_a_worker
from hivjax.commands import CONVERGED, NOT_CONVERGED, options
from hivjax.commands.terminal import print_ending, print_paragraph, print_table
from hivjax.progress import listening
from hivjax.studies.recipe import study_name


def run_backtest(arguments: argparse.Namespace) -> int:
    require_a_worker(arguments.workers, "--workers")
    cuts = backtests.cuts_of(
        lambda year: options.chosen_studies(argparse.Namespace(**vars(arguments) | {"until": year})), arguments.cuts
    )
    first, *others = next(iter(cuts.values())).values()
    name = study_name(Path(arguments.study or arguments.prevalence)) if others else first.study.name
    out = options.writable(arguments.out or Path("results") / f"backtest-{name}")
    is_shared_out = arguments.scheduler or arguments.workers or others or len(cuts) > 1
    workers = arguments.workers or (None if arguments.scheduler else local.default_workers())
    team = {"workers": workers, "scheduler": arguments.scheduler} if is_shared_out else None
    with listening(True) as progress:
        found = backtests.run(cuts, True, out, team, arguments.overwrite, progress, options.sampling(arguments))

    print(found.title)
    print_table(result.scores_table(found, by_years=False))
    print_paragraph(result.how_to_read(found))
    _print_points("Later rows that are not scored", result.unscored_clauses(found))
    _print_points(result.HINDSIGHT, result.hindsight_clauses(found))
    print_ending(found.notes, out / result.REPORT)
    print(f"Scores by years ahead: {out / result.TABLE}")
    return CONVERGED if found.converged else NOT_CONVERGED


def _print_points(heading: str, clauses: Sequence[str]) -> None:
    if clauses:
        print(f"\n{heading}:")
    for text in map(wording.sentence, clauses):
        print(textwrap.fill(text, 100, initial_indent="- ", subsequent_indent="  ", break_on_hyphens=False))
