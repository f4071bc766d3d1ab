"""The commands that write a study, or try one without fitting it."""

import argparse
import math
import shlex
import sys
import textwrap
from pathlib import Path

from hivjax.calibration.checking import REPORT, check, write_check
from hivjax.commands import CONVERGED, NOT_CONVERGED, data, options
from hivjax.commands.terminal import print_edits, print_notes, print_paragraph, print_table
from hivjax.errors import InputError
from hivjax.files import safe_name, write_files
from hivjax.inputs.formats import opened
from hivjax.inputs.formats.archive import Archive
from hivjax.inputs.reading.notes import counted
from hivjax.inputs.tidy import ledger
from hivjax.models import DATABOOK_IMPORTER
from hivjax.results.nation.estimates import folder_names
from hivjax.spreadsheet import csv_text
from hivjax.studies import country_file
from hivjax.studies.recipe import study_name
from hivjax.studies.simulation import simulation_table
from hivjax.studies.starter import STUDY, write_country_starter, write_starter
from hivjax.studies.study import Study
from hivjax.wording import sentence


def run_init(arguments: argparse.Namespace) -> int:
    is_pjnz = arguments.file is not None and isinstance(opened(arguments.file), Archive)
    model = arguments.model or (country_file.MODEL if is_pjnz else None)
    write = write_country_starter if model == country_file.MODEL else write_starter
    names, notes = write(arguments.folder, arguments.file, data.chosen_data_options(arguments))
    print(f"Wrote {', '.join(names)} in {arguments.folder}.")
    print_notes(notes)
    study = shlex.quote(str(arguments.folder / STUDY))
    out = shlex.quote(str(arguments.folder / "results"))
    print(f"\nRead and edit {STUDY}. Then:\n  hivjax check {study} --out {out}\n  hivjax fit {study} --out {out}")
    return CONVERGED


def run_import(arguments: argparse.Namespace) -> int:
    imported, out = DATABOOK_IMPORTER(arguments.book), arguments.out or Path(safe_name(arguments.book.stem))
    if taken := [name for name in imported.files if (out / name).exists()]:
        raise InputError(f"{out} already has {', '.join(taken)}. Choose another --out, or move what is there.")
    write_files(out, imported.files)
    print(f"Wrote {', '.join(imported.files)} in {out}.")
    for heading, clauses in (("Ignored", imported.ignored), ("Assumed", imported.assumed)):
        print(f"\n{heading}:")
        for clause in clauses:
            print(textwrap.fill(sentence(clause), 100, initial_indent="- ", subsequent_indent="  "))
    study = shlex.quote(str(out / STUDY))
    print(
        f"\nThese lists are also in {STUDY}, and in each report. Next:\n  hivjax simulate {study}\n  hivjax fit {study}"
    )
    return CONVERGED


def run_check(arguments: argparse.Namespace) -> int:
    studies = options.chosen_studies(arguments)
    if isinstance(studies, Study):
        return _checked(studies, arguments.out or Path("results") / studies.name)
    out, statuses = arguments.out or Path("results") / study_name(Path(arguments.study or arguments.prevalence)), []
    for region, name in folder_names(studies).items():
        statuses.append(_checked(studies[region], out / name if len(studies) > 1 else out))
        print()
    return max(statuses)


def _checked(study: Study, out: Path) -> int:
    free = sum(prior.family != "fixed" for prior in study.priors.values())
    to_fit = counted(free, "parameter")
    print(f"{study.title}: {study.recipe.model}, {study.variant}. Its files are valid, with {to_fit} to fit.")
    print_edits(study.edits)
    print_table(study.contents())
    print_table(ledger.table_of(study.accounts))
    sys.stdout.flush()  # the rest takes some seconds
    out, found = options.writable(out), check(study)
    write_check(found, out)
    for clause in found.problems or ["the priors reach the data, so the study can be fitted"]:
        print_paragraph(sentence(clause))
    print_notes(study.recipe.warnings)
    print(f"\nPrior predictive: {out / REPORT}")
    return NOT_CONVERGED if found.problems else CONVERGED


def run_simulate(arguments: argparse.Namespace) -> int:
    table = simulation_table(
        arguments.model, arguments.variant, arguments.parameters, arguments.study, arguments.region
    )
    rows = list(zip(*table.values(), strict=True))
    sys.stdout.write(csv_text(table, rows))
    for number, row in enumerate(rows, start=1):
        if any(map(math.isnan, row)):
            print(
                f"hivjax: parameter set {number} could not be solved, so some of its cells are blank. "
                "Look for an empty group (a share of 0 or 1), or a rate that is 0 or huge.",
                file=sys.stderr,
            )
    return CONVERGED
