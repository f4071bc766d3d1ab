"""`hivjax import`."""

import argparse
import shlex
import textwrap
from pathlib import Path

from hivjax.commands import CONVERGED
from hivjax.errors import InputError


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("book", metavar="DATABOOK.xlsx", type=Path, help="in the format of Optima 2.11")
    parser.add_argument("--out", metavar="DIR", type=Path, help="for study.toml and its tables (the book's name)")


def run(arguments: argparse.Namespace) -> int:
    from hivjax.files import safe_name, write_files
    from hivjax.models.optima.databook_study import STUDY, import_databook
    from hivjax.wording import sentence

    imported, out = import_databook(arguments.book), arguments.out or Path(safe_name(arguments.book.stem))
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
