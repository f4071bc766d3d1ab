"""The `hivjax` command. JAX is imported only once the arguments have been understood."""

import argparse
import os
import sys
import warnings
from collections.abc import Sequence
from importlib import import_module
from importlib.metadata import version
from typing import NoReturn

from hivjax import process
from hivjax.commands import BAD_INPUT, INTERRUPTED
from hivjax.commands.arguments import COMMANDS
from hivjax.errors import InputError

_RESUMABLE = ("backtest", "batch", "fit", "recover", "reproduce", "sensitivity")


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="hivjax",
        description="Bayesian calibration of HIV transmission models.",
        epilog=(
            "To begin, try `hivjax fit`, and read docs/tutorial.md. In each command's help, brackets hold the default. "
            "Exit status: 0 converged; 2 bad input; 3 finished, but not converged or not in agreement."
        ),
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=f"hivjax {version('hivjax')}")
    commands = parser.add_subparsers(required=True, metavar="COMMAND")

    for name, (_, add_arguments, summary) in COMMANDS.items():
        description = f"{summary[0].upper()}{summary[1:]}."
        subparser = commands.add_parser(name, help=summary, description=description, allow_abbrev=False)
        subparser.set_defaults(command=name)
        add_arguments(subparser)
    return parser


def main(argv: Sequence[str] | None = None) -> NoReturn:
    arguments = _parser().parse_args(argv)
    try:
        _set_up_process()
        module = import_module(f"hivjax.commands.{COMMANDS[arguments.command][0]}")
        status = getattr(module, f"run_{arguments.command.replace('-', '_')}")(arguments)
    except BrokenPipeError:
        os._exit(0)
    except (InputError, OSError) as error:
        print(f"hivjax: {error}", file=sys.stderr)
        status = BAD_INPUT
    except KeyboardInterrupt:
        print(
            "\nStopped. Run the same command to resume." if arguments.command in _RESUMABLE else "\nStopped.",
            file=sys.stderr,
            flush=True,
        )
        os._exit(INTERRUPTED)  # without waiting for threads that are busy compiling
    sys.exit(status)


def _set_up_process() -> None:
    """Make the settings for the whole process, which a library has no right to make."""
    process.set_up()
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="replace")  # pyright: ignore[reportAttributeAccessIssue]
    # A result's notes say these.
    warnings.filterwarnings("ignore", message="The model's (fast compiled form|speed-ups)", append=True)
