"""`hivjax data`: what hivjax understood of a data file, as tidy CSV; and the options that every command shares."""

import argparse
import sys
from typing import Any

from hivjax.commands.terminal import print_data_notes
from hivjax.inputs.options import UNITS, DataOptions


def _number_or_file(text: str) -> float | str:
    try:
        return float(text.replace(",", "").replace(" ", ""))
    except ValueError:
        return text


_FLAGS: dict[str, dict[str, Any]] = {
    "country": {"metavar": "NAME", "help": "the country, by name or ISO code, in a file of several"},
    "region": {"metavar": "NAME", "help": "use only this region's prevalence (the nation's, and all sites)"},
    "units": {"choices": UNITS, "help": "of prevalence without a %% sign; with mixed, those above 1 are percent"},
    "allow_estimates": {"action": "store_true", "help": "fit to another model's output, such as UNAIDS's prevalence"},
    "until": {"metavar": "YEAR", "type": int, "help": "the last year of prevalence data to use"},
    "design_effect": {
        "metavar": "D",
        "type": float,
        "help": "for rows with just a number tested (surveys 2, else 1)",
    },
    "sheet": {"metavar": "NAME", "help": "the sheet of prevalence, in a workbook with several"},
    "art_units": {"choices": UNITS, "help": "of fraction_on_art without a %% sign"},
    "art_sheet": {"metavar": "NAME", "help": "the sheet of ART, in a workbook with several"},
    "art_start": {"metavar": "DATE", "type": float, "help": "when ART began, if its series begins above zero (2004)"},
    "adults": {
        "metavar": "FILE|N",
        "type": _number_or_file,
        "help": "the population aged 15+, for an ART file without it: a table of year and adults, a PJNZ, or a number",
    },
    "plhiv": {"metavar": "FILE", "help": "people living with HIV, for an ART file that has only coverage"},
}


def add_data_options(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("reading the data")
    for name in DataOptions._fields:
        group.add_argument(f"--{name.replace('_', '-')}", default=None, **_FLAGS[name])


def chosen_data_options(arguments: argparse.Namespace) -> dict[str, Any]:
    """The options that were given, checked: ready for `DataOptions._replace`."""
    given = {name: value for name in DataOptions._fields if (value := getattr(arguments, name, None)) is not None}
    checked = DataOptions.from_table(given, "the command line")
    return {name: getattr(checked, name) for name in given}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("file", metavar="FILE", help="CSV, TSV, XLSX or PJNZ; --units and --sheet apply to ART too")
    parser.add_argument("--kind", choices=("prevalence", "art"), help="(whichever the file holds; prevalence if both)")
    add_data_options(parser)


def run_data(arguments: argparse.Namespace) -> int:
    from hivjax.inputs.preview import preview  # not at the top, so that --help does not wait for the readers

    options = DataOptions(**chosen_data_options(arguments))
    # There is only one file here, so --units and --sheet can mean no other.
    options = options._replace(
        art_units=options.art_units or options.units, art_sheet=options.art_sheet or options.sheet
    )
    table, notes = preview(arguments.file, arguments.kind, options)
    sys.stdout.flush()
    sys.stdout.buffer.write(table.encode())  # UTF-8, whatever the console
    sys.stdout.buffer.flush()
    print_data_notes(notes)
    return 0
