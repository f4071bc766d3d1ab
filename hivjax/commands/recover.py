"""The command that fits simulated data, to see whether their truths are recovered."""

import argparse
import warnings
from pathlib import Path

from hivjax.analyses.recovery import result
from hivjax.analyses.recovery.experiment import is_a_fit
from hivjax.batch.local import default_workers
from hivjax.batch.recovery import recover
from hivjax.batch.running import require_a_worker
from hivjax.commands import CONVERGED, NOT_CONVERGED, options
from hivjax.commands.terminal import print_ending, print_paragraph, print_table
from hivjax.errors import InputError
from hivjax.files import safe_name
from imisjax import ConvergenceWarning


def run_recover(arguments: argparse.Namespace) -> int:
    warnings.simplefilter("ignore", ConvergenceWarning)  # the caution is printed
    require_a_worker(arguments.workers, "--workers")
    if is_a_fit(arguments.study):
        changes = options.study_changes(arguments) | {"model": arguments.model, "region": None}
        if changed := [name for name, value in changes.items() if value not in (None, {})]:
            raise InputError(
                f"{arguments.study} is a fit, so --{changed[0].replace('_', '-')} cannot change it. To fit another "
                f"study to data from this fit, give that study, and --truth-study {arguments.study}."
            )
        study = Path(arguments.study)
        parts = [arguments.region, arguments.planned and arguments.planned.stem]
        usual = (study if study.is_dir() else study.parent).joinpath("recovery", *map(safe_name, filter(None, parts)))
    else:
        study = options.chosen_study(arguments)
        usual = Path("results") / f"recover-{study.name}"
    out = options.writable(arguments.out or usual)
    found = recover(
        study,
        out,
        runs=arguments.runs,
        truth_study=arguments.truth_study,
        planned=arguments.planned,
        region=arguments.region,
        workers=arguments.workers or default_workers(),
        scheduler=arguments.scheduler,
        overwrite=arguments.overwrite,
        allow_unconverged=arguments.allow_unconverged,
        progress=True,
        **options.sampling(arguments),
    )
    print(found.title)
    if found.caution:
        print_paragraph(f"CAUTION: {found.caution}.")
    print_table(result.main_table(found))
    print_paragraph(result.how_to_read(found))
    print_paragraph(result.EXPECTED[found.design])
    print_paragraph(found.verdict)
    print_ending(found.notes, out / result.REPORT)
    return CONVERGED if found.passed else NOT_CONVERGED
