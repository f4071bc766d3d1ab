"""The commands that work from a finished fit."""

import argparse
import warnings
from pathlib import Path

from hivjax import wording
from hivjax.analyses import (
    comparison,
    cost_effectiveness,
    projection_result,
    ranking_result,
    rounds_result,
    sensitivity_result,
)
from hivjax.analyses.budget import result as budget
from hivjax.analyses.budget.optimising import optimise
from hivjax.analyses.projection import project
from hivjax.analyses.rounds import compare_rounds
from hivjax.batch.local import default_workers
from hivjax.batch.running import require_a_worker
from hivjax.batch.sensitivity import sensitivity
from hivjax.commands import CONVERGED, NOT_CONVERGED, options
from hivjax.commands.terminal import print_ending, print_notes, print_paragraph, print_table
from hivjax.errors import InputError
from hivjax.folders import REPORT, Kind, require_room_for
from hivjax.progress import listening
from imisjax import ConvergenceWarning

_QUESTION = ("tail", "budget", "avert", "periods", "pooled", "method", "draws", "seed")


def _allowed(arguments: argparse.Namespace) -> bool:
    """Whether an unconverged fit may be used. The command prints the caution itself, in place of Python's warning."""
    warnings.simplefilter("ignore", ConvergenceWarning)
    return arguments.allow_unconverged


def _print_caution(caution: str) -> None:
    if caution:
        print_paragraph(f"CAUTION: {caution}.")


def run_project(arguments: argparse.Namespace) -> int:
    name = arguments.scenario.stem if arguments.scenario else "default"
    out = options.writable(arguments.out or options.fit_folder(arguments) / "projections" / name)
    with listening(True) as progress:
        projection = project(
            arguments.folder,
            arguments.scenario,
            by=[dim.strip() for given in arguments.by for dim in given.split(",")],
            draws=arguments.draws,
            progress=progress,
            allow_unconverged=_allowed(arguments),
        )
        projection_result.write_projection(projection, out)
    about = projection.about
    print(f"{about['title']}: {about['model']}, {about['variant']}")
    _print_caution(projection.caution)
    if projection.regions:
        print_paragraph(f"Unless a region is named, a figure is for all {len(projection.regions)} together.")
    for name, scenario in about["scenarios"].items():
        print_paragraph(f"{name}: {wording.sentence(scenario['description'])}")
        print_table(projection_result.headline_table(projection, name))
        if projection.by:
            print_table(projection_result.parts_of(projection, name).headline_table())
        if projection.regions:
            print_table(projection_result.region_table(projection, name))
    for frontier in (found := projection_result.frontiers(projection)):
        print_paragraph(f"{frontier.title}:")
        print_table(cost_effectiveness.frontier_table(frontier))
    for frontier, amount in cost_effectiveness.decisive(found):
        print_paragraph(cost_effectiveness.choice_in_words(frontier, amount))
        print_table(cost_effectiveness.benefit_table(frontier, amount))
        print_table(cost_effectiveness.information_table(frontier, amount))
    if choices := projection_result.choice_table(projection):
        print_table(choices)
    print_ending(about["notes"], out / projection_result.REPORT)
    return CONVERGED if about["converged"] else NOT_CONVERGED


def run_optimise(arguments: argparse.Namespace) -> int:
    question = {name: value for name in _QUESTION if (value := getattr(arguments, name)) is not None}
    question |= {"objective": _weights(arguments.objective)} if arguments.objective else {}
    name = arguments.programmes.stem if arguments.programmes else "illustration"
    out = arguments.out or (options.fit_folder(arguments) if arguments.folder else Path("results")) / "budgets" / name
    require_room_for(Kind.PLAN, out)
    with listening(True) as progress:
        plan = optimise(
            arguments.folder, arguments.programmes, progress=progress, allow_unconverged=_allowed(arguments), **question
        )
        budget.write_plan(plan, out)
    summary = plan.summary
    print(summary["title"])
    _print_caution(plan.caution)
    print_paragraph(budget.question_in_words(summary))
    print_table(budget.spending_table(summary))
    print_table(budget.outcome_table(summary))
    if "regions" in summary:
        print_table(budget.region_table(summary))
    print_paragraph(budget.verdict(summary))
    print_ending(summary["notes"], out / REPORT)
    # BALLSD stops when it gains little, which is long before the marginal returns are equal.
    found = summary["equal_marginal_returns"] or arguments.method == "ballsd"
    return CONVERGED if found and summary["fit_converged"] else NOT_CONVERGED


def _weights(text: str) -> dict[str, float]:
    try:
        terms = (term.partition("=") for term in text.lower().split(","))
        return {name.strip(): float(weight) if sign else 1.0 for name, sign, weight in terms}
    except ValueError:
        raise InputError(f"--objective {text}: give names and weights, as in infections=1,deaths=5.") from None


def run_sensitivity(arguments: argparse.Namespace) -> int:
    out = options.writable(arguments.out or options.fit_folder(arguments) / "sensitivity")
    require_a_worker(arguments.workers, "--workers")
    with listening(True) as progress:
        found = sensitivity(
            arguments.folder,
            [] if arguments.priors == ["none"] else arguments.priors or None,
            scenario=arguments.scenario,
            rank_by=arguments.rank_by,
            refits=out / "refits",
            workers=arguments.workers or default_workers(),
            scheduler=arguments.scheduler,
            progress=progress,
            allow_unconverged=_allowed(arguments),
            **options.sampling(arguments),
        )
        sensitivity_result.write_sensitivity(found, out)
    print(found.title)
    _print_caution(found.caution)
    for heading, table in sensitivity_result.outcome_tables(found):
        print_paragraph(heading)
        print_table(table)
    for method, other in zip(sensitivity_result.methods(found), found.alternatives[1:], strict=True):
        print_paragraph(f"{method} It differs from the fit in {'; '.join(other.changes) or 'nothing'}.")
    for finding in sensitivity_result.findings(found):
        print_paragraph(wording.sentence(finding))
    if found.ranking:
        print_paragraph(f"{found.ranking.criterion.in_words} {ranking_result.HOW_TO_READ}")
        for area in found.ranking.main_areas:
            print_paragraph(f"{area or 'The scenarios'}, under each set of priors:")
            print_table(ranking_result.standings_table(found.ranking, area))
        print_paragraph(found.ranking.verdict)
    print_ending(found.notes, out / sensitivity_result.REPORT)
    return CONVERGED if found.converged else NOT_CONVERGED


def run_compare(arguments: argparse.Namespace) -> int:
    found = comparison.compare(arguments.folders)
    print_table(comparison.ranking(found))
    print_paragraph(comparison.HOW_TO_READ)
    if found.by_region is not None:
        print_table(comparison.regions_table(found.by_region))
        print_paragraph(comparison.HOW_TO_READ_REGIONS)
    print_notes(found.notes)
    if arguments.out:
        comparison.write_comparison(found, arguments.out)
        print(f"\nReport: {arguments.out / comparison.REPORT}")
    return CONVERGED if found.converged else NOT_CONVERGED


def run_rounds(arguments: argparse.Namespace) -> int:
    out = options.writable(arguments.out or options.fit_folder(arguments) / "rounds")
    found = compare_rounds(arguments.earlier, arguments.folder, allow_unconverged=_allowed(arguments))
    rounds_result.write_rounds(found, out)
    print(found.title)
    _print_caution(found.caution)
    print_table(rounds_result.moves_table(found, found.table["region"].iloc[0]))
    print_paragraph(rounds_result.HOW_TO_READ)
    print_paragraph(rounds_result.of_the_data(found))
    if len(found.data_changes):
        print_table(rounds_result.data_table(found))
    for kind, region, difference in found.differences.to_numpy():
        print_paragraph(f"{kind}{f' in {region}' if region else ''}, {difference.removesuffix('.')}.")
    print_ending(found.notes, out / rounds_result.REPORT)
    return CONVERGED if found.converged else NOT_CONVERGED
