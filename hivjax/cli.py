"""The `hivjax` command. JAX is imported only once the arguments have been understood."""

import argparse
import csv
import math
import os
import sys
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import NoReturn

from hivjax.errors import InputError

CONVERGED, BAD_INPUT, NOT_CONVERGED, INTERRUPTED = 0, 2, 3, 130
_SAMPLER_OPTIONS = ("sampler", "seed", "ess", "max_evaluations", "max_seconds", "nuts_start")


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="hivjax",
        description="Bayesian calibration of HIV transmission models.",
        epilog="Exit status: 0 converged; 2 bad input; 3 finished, but not converged or not in agreement.",
        allow_abbrev=False,
    )
    commands = parser.add_subparsers(required=True, metavar="COMMAND")

    def command(name: str, run: object, summary: str) -> argparse.ArgumentParser:
        subparser = commands.add_parser(
            name, help=summary, description=summary[0].upper() + summary[1:] + ".", allow_abbrev=False
        )
        subparser.set_defaults(run=run)
        return subparser

    fit = command("fit", _fit, "calibrate a study by IMIS, check it with NUTS, and write a report")
    fit.add_argument(
        "study",
        metavar="STUDY",
        nargs="?",
        default="south-africa",
        help="a TOML file or a bundled name (south-africa)",
    )
    fit.add_argument(
        "--out",
        metavar="DIR",
        type=Path,
        help="folder for the results (results/STUDY); a stopped run there resumes",
    )
    fit.add_argument("--overwrite", action="store_true", help="replace a finished run in that folder")
    study = fit.add_argument_group("changes to the study")
    study.add_argument("--variant", metavar="V", help="corrected (as the paper's text) or published (as its program)")
    study.add_argument("--priors", metavar="FILE", help="a priors file")
    study.add_argument("--prevalence", metavar="FILE", help="survey and antenatal prevalence, as CSV")
    study.add_argument("--art", metavar="FILE", help="the fraction of adults on ART, as CSV")
    study.add_argument(
        "--fix",
        metavar="NAME=VALUE",
        action="append",
        default=[],
        help="hold a parameter fixed; may be repeated",
    )
    sampling = fit.add_argument_group("sampling")
    sampling.add_argument(
        "--sampler", choices=("both", "imis", "nuts", "map"), help="map is only an approximation (both)"
    )
    sampling.add_argument("--seed", metavar="N", type=int, help="random seed (0)")
    sampling.add_argument("--ess", metavar="N", type=float, help="effective sample size wanted from IMIS (10000)")
    sampling.add_argument("--max-evaluations", metavar="N", type=float, help="IMIS's budget of likelihoods (5000000)")
    sampling.add_argument("--max-seconds", metavar="S", type=float, help="IMIS's budget of time (none)")
    sampling.add_argument(
        "--nuts-start", choices=("imis", "dispersed"), help="dispersed is a stronger, slower check (imis)"
    )
    sampling.add_argument(
        "--classic",
        metavar="D",
        type=int,
        nargs="?",
        const=0,
        help="run Raftery and Bao's 2010 IMIS instead, with D optimisations (0), to compare with older results",
    )

    simulate = command("simulate", _simulate, "run the model at given parameters and print CSV")
    simulate.add_argument("--model", metavar="M", default="eaton-hallett", help="(eaton-hallett)")
    simulate.add_argument("--variant", metavar="V", help="corrected or published (corrected)")
    simulate.add_argument("--parameters", metavar="FILE.csv", help="one parameter set to a row (the model's defaults)")

    report = command("report", _report, "draw the report of a fit again")
    report.add_argument("folder", metavar="DIR", type=Path, help="the folder that `hivjax fit` wrote")
    return parser


def main(argv: Sequence[str] | None = None) -> NoReturn:
    arguments = _parser().parse_args(argv)
    try:
        _set_up_process()
        status = arguments.run(arguments)
    except BrokenPipeError:
        os._exit(0)
    except (InputError, OSError) as error:
        print(f"hivjax: {error}", file=sys.stderr)
        status = BAD_INPUT
    except KeyboardInterrupt:
        print(
            "\nStopped." + " Run the same command to resume." * (arguments.run is _fit),
            file=sys.stderr,
            flush=True,
        )
        os._exit(INTERRUPTED)  # without waiting for threads that are busy compiling
    sys.exit(status)


def _set_up_process() -> None:
    """Settings for the whole process, which a library has no right to make."""
    os.environ.setdefault("MPLBACKEND", "Agg")
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="replace")  # pyright: ignore[reportAttributeAccessIssue]
    if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
        cache = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "hivjax"
        os.environ["JAX_COMPILATION_CACHE_DIR"] = str(cache)
    os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0")
    warnings.filterwarnings("ignore", message="Error (reading|writing) persistent compilation cache")


def _fit(arguments: argparse.Namespace) -> int:
    fix = dict(map(_assignment, arguments.fix))

    import imisjax
    from hivjax import fit, load_study
    from hivjax.terminal import print_summary, progress_display

    changes = {name: getattr(arguments, name) for name in ("variant", "priors", "prevalence", "art")}
    study = load_study(arguments.study, fix=fix, **changes)
    options = {name: value for name in _SAMPLER_OPTIONS if (value := getattr(arguments, name)) is not None}
    if arguments.classic is not None:
        options = {"sampler": "imis", **options, "classic": imisjax.Classic(optimisations=arguments.classic)}
    out = arguments.out or Path("results") / study.name
    warnings.simplefilter("ignore", imisjax.ConvergenceWarning)  # the summary says it
    with progress_display() as progress:
        result = fit(study, out, overwrite=arguments.overwrite, progress=progress, **options)
    print_summary(result.summary, out)
    return CONVERGED if result.converged else NOT_CONVERGED


def _assignment(text: str) -> tuple[str, float]:
    name, _, value = text.partition("=")
    try:
        return name.strip(), float(value)
    except ValueError:
        raise InputError(f"--fix {text}: give a name and a number, as in --fix early_infectiousness=9.2.") from None


def _simulate(arguments: argparse.Namespace) -> int:
    from hivjax.simulation import simulation_table

    table = simulation_table(arguments.model, arguments.variant, arguments.parameters)
    writer = csv.writer(sys.stdout, lineterminator="\n")
    writer.writerow(table)
    for number, row in enumerate(zip(*table.values(), strict=True), start=1):
        writer.writerow("" if math.isnan(value) else f"{value:.12g}" for value in row)
        if any(map(math.isnan, row)):
            print(
                f"hivjax: parameter set {number} could not be solved, so some of its cells are blank. "
                "Look for an empty risk group (a share of 0 or 1), or a contact rate of 0 or a huge one.",
                file=sys.stderr,
            )
    return CONVERGED


def _report(arguments: argparse.Namespace) -> int:
    from hivjax import load_result, write_report

    result = load_result(arguments.folder)
    path = (arguments.folder if arguments.folder.is_dir() else arguments.folder.parent) / "report.html"
    write_report(result, path)
    print(f"Wrote {path}")
    return CONVERGED
