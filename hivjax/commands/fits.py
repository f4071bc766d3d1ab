"""The commands that fit studies, and report on them."""

import argparse
import warnings
from importlib import import_module
from pathlib import Path
from typing import Any

import imisjax
from hivjax import wording
from hivjax.analyses.chances import chances
from hivjax.batch import overview, running
from hivjax.batch.country import fit_regions
from hivjax.batch.jobs import list_jobs
from hivjax.batch.running import require_a_worker
from hivjax.calibration.cross_checking import cross_check
from hivjax.calibration.fitting import checked_settings, fit
from hivjax.commands import BAD_INPUT, CONVERGED, NOT_CONVERGED, options
from hivjax.commands.terminal import print_edits, print_ending, print_paragraph, print_table
from hivjax.errors import InputError
from hivjax.files import write_files
from hivjax.folders import ESTIMATES, REPORT, Kind, require_room_for
from hivjax.inputs.tidy import ledger
from hivjax.progress import listening
from hivjax.results import prior_years, yearly
from hivjax.results.difference import finding
from hivjax.results.nation.estimates import Estimates
from hivjax.results.nation.page import opening_table, regions_table
from hivjax.results.nation.sharing import shared_table
from hivjax.results.opening import load_result
from hivjax.results.progress import HOW_TO_READ, chance_table, indicator_table
from hivjax.results.report import answer
from hivjax.results.result import Result
from hivjax.studies.recipe import study_name
from hivjax.studies.study import Study
from hivjax.targets import read_targets
from hivjax.xlsx import WORKBOOK, ours_in
from imisjax.toolkit import claimed


def run_fit(arguments: argparse.Namespace) -> int:
    require_a_worker(arguments.workers, "--workers")
    read_targets(arguments.target)  # so that a mistake in one is found before the fit
    studies, chosen = options.chosen_studies(arguments), options.sampling(arguments)
    if arguments.classic is not None:
        chosen = {"sampler": "imis", **chosen, "classic": imisjax.Classic(optimisations=arguments.classic)}
    if isinstance(studies, dict):
        return _run_country(studies, arguments, chosen)
    if arguments.scheduler or arguments.workers:
        raise InputError(
            "--scheduler and --workers share out a country's regions, and this is one fit. Leave them out."
        )
    out = arguments.out or Path("results") / studies.name
    warnings.simplefilter("ignore", imisjax.ConvergenceWarning)  # the summary says it
    result = fit(studies, out, overwrite=arguments.overwrite, progress=True, **chosen)
    _print_summary(result.summary, out)
    _report_targets(result, arguments.target, out)
    return CONVERGED if result.converged else NOT_CONVERGED


def run_cross_check(arguments: argparse.Namespace) -> int:
    warnings.simplefilter("ignore", imisjax.ConvergenceWarning)  # the summary says it
    result = cross_check(arguments.folder, progress=True, **options.sampling(arguments))
    not_always_stored = {"accounts": result.study.accounts, "estimates": yearly.headline(result.estimates)}
    _print_summary(result.summary | not_always_stored, options.fit_folder(arguments))
    return CONVERGED if result.converged else NOT_CONVERGED


def _run_country(studies: dict[str, Study], arguments: argparse.Namespace, chosen: dict[str, Any]) -> int:
    out = arguments.out or Path("results") / study_name(Path(arguments.study or arguments.prevalence))
    with listening(True) as progress:
        estimates = fit_regions(
            studies, out, chosen, arguments.scheduler, arguments.workers, arguments.overwrite, progress
        )
    _print_estimates(estimates, out)
    _report_targets(estimates, arguments.target, out)
    return CONVERGED if estimates.converged else NOT_CONVERGED


def _print_summary(summary: dict[str, Any], folder: Path) -> None:
    print(f"{summary['title']}: {summary['model']}, {summary['variant']}")
    if doubt := wording.doubt(summary):
        print_paragraph(wording.sentence(doubt))
    print_edits(summary.get("edits", ()))
    if summary["estimates"]:
        print_table(answer.table(summary["estimates"], summary))
    _print_remarks(summary)
    if parameters := summary["parameters"]:
        shown = ([name, "{} ({} to {})".format(*wording.estimate(x))] for name, x in parameters.items())
        print_table([["Parameter", answer.heading_of_figures(summary)], *shown])
    print_table(ledger.table_of(summary["accounts"]))
    print()
    for label, text in wording.headline_figures(summary):
        print(f"{label + ':':<13}{text}")
    print_paragraph(summary["verdict"])
    print_ending(summary["warnings"], folder / REPORT)
    print("Figures:", " and ".join([str(folder / ESTIMATES), *ours_in(folder)]))


def _print_remarks(summary: dict[str, Any]) -> None:
    """Print where the estimates differ from their file's own, and which years rest on the prior."""
    if clauses := finding.clauses(summary.get(finding.KEY)):
        print_paragraph(" ".join(map(wording.sentence, [finding.HEADING, *clauses])))
    if on_prior := prior_years.note(summary):
        print_paragraph(on_prior)


def _print_estimates(estimates: Estimates, folder: Path) -> None:
    summary = estimates.summary
    print(f"{summary['title']}: {summary['model']}")
    if summary["caution"]:
        print_paragraph(wording.sentence(summary["caution"]))
    print_edits(summary["edits"])
    if not summary["no_sum"]:
        print_table(opening_table(estimates.table, summary))
        if indicators := indicator_table(estimates.table, summary["whole"]):
            print_table(indicators)
    elif len(estimates.table):
        print_table(regions_table(estimates.table, summary, estimates.regions))
    _print_remarks(summary)
    if summary["parameters"]:
        print_table([row[:3] for row in shared_table(summary, estimates.regions)])
    print_table(ledger.table_of(summary["accounts"]))
    for reason in ledger.reasons_of(summary["accounts"]):
        print_paragraph(f"{reason}.")
    if summary["shared"]:
        print()
        for label, text in wording.headline_figures(summary):
            print(f"{label + ':':<13}{text}")
    else:
        for name, region in summary["regions"].items():
            print_paragraph(f"{name}: {region['verdict']}")
    if summary["shared"] or not summary["caution"]:  # which is otherwise the verdict, and has been printed
        print_paragraph(summary["verdict"])
    print_ending([*summary["warnings"], *summary["caveats"]], folder / REPORT)
    print("Figures:", " and ".join([str(folder / ESTIMATES), *ours_in(folder)]))


def run_batch(arguments: argparse.Namespace) -> int:
    changes, chosen, out = options.study_changes(arguments), options.sampling(arguments), arguments.out
    require_a_worker(arguments.workers, "--workers")
    jobs = list_jobs(arguments.studies, bool(arguments.by), arguments.priors, arguments.seeds, changes, chosen)
    with listening(True) as progress:
        outcomes = running.run_batch(jobs, out, arguments.scheduler, arguments.workers, arguments.overwrite, progress)
    print_table(overview.table(outcomes))
    troubled = [each for each in outcomes if each.status != overview.CONVERGED]
    for each in troubled:
        print_paragraph(f"{each.job.name}: {each.message}")
    print(f"\nOverview: {out / overview.OVERVIEW}")
    return BAD_INPUT if any(job.error for job in jobs) else NOT_CONVERGED if troubled else CONVERGED


def run_reproduce(arguments: argparse.Namespace) -> int:
    out = arguments.out or Path("results") / f"reproduce-{arguments.paper}"
    chosen = {"sampler": "imis", **options.sampling(arguments)}
    checked_settings(chosen)
    require_room_for(Kind.PAPER, out)
    paper = import_module(f"hivjax.papers.{arguments.paper.replace('-', '_')}")
    with claimed(out), listening(True) as progress:
        done = paper.reproduce(out, progress, chosen)
    print_table(done.table)
    print_ending(done.notes, out / REPORT)
    return CONVERGED if done.converged else NOT_CONVERGED


def run_report(arguments: argparse.Namespace) -> int:
    folder, result = options.fit_folder(arguments), load_result(arguments.folder)
    _report_targets(result, arguments.target, folder)
    write_files(folder, {**({} if arguments.target else {REPORT: result.page().html()}), WORKBOOK: result.workbook()})
    for name in (REPORT, *ours_in(folder)):
        print(f"Wrote {folder / name}")
    return CONVERGED if result.converged or not arguments.target else NOT_CONVERGED


def _report_targets(result: Result | Estimates, targets: list[str], folder: Path) -> None:
    """Put the chance of meeting each target in the report, and print it."""
    if not targets:
        return
    warnings.simplefilter("ignore", imisjax.ConvergenceWarning)  # it is printed
    found = chances(result, targets, allow_unconverged=True)
    write_files(folder, {REPORT: result.page(found).html()})
    if caution := found["caution"].iloc[0]:
        print_paragraph(f"CAUTION: {caution}.")
    print_table(chance_table(found))
    print_paragraph(HOW_TO_READ)
