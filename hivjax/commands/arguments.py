"""Each command's arguments. It does not import JAX, so `--help` and a mistyped option are answered at once."""

import argparse
from pathlib import Path
from typing import Any

from hivjax.commands import data

SAMPLING: dict[str, dict[str, Any]] = {
    "sampler": {
        "choices": ("both", "imis", "nuts", "nuts-alone", "map"),
        "help": "nuts-alone is for models too large for IMIS; map is an approximation (the study's, or both)",
    },
    "seed": {"metavar": "N", "type": int, "help": "random seed (0)"},
    "ess": {"metavar": "N", "type": float, "help": "effective sample size wanted from IMIS (10000)"},
    "max_evaluations": {"metavar": "N", "type": float, "help": "IMIS's budget of likelihoods (5000000)"},
    "max_seconds": {"metavar": "S", "type": float, "help": "the time allowed for all the sampling (none)"},
    "nuts_ess": {"metavar": "N", "type": float, "help": "bulk ESS wanted from NUTS; its budget is in proportion (400)"},
    "nuts_start": {"choices": ("imis", "dispersed"), "help": "dispersed is a stronger, slower check (imis)"},
}
_UNCHECKED_BY_DEFAULT = {
    "choices": ("imis", "both"),
    "help": "both has NUTS check each fit, in about twice as long (imis)",
}
_PAPERS = ("eaton-hallett", "medlock-galvani", "cremin", "optima")


def _add_fit_folder(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("folder", metavar="DIR", type=Path, help="the folder that `hivjax fit` wrote")


def _add_sampling(parser: argparse.ArgumentParser, *names: str, **changed: dict[str, Any]) -> "argparse._ArgumentGroup":
    """Add the sampling options in `names`, or else all of them; and those in `changed`, with the settings given."""
    group = parser.add_argument_group("sampling")
    for name, settings in ({name: SAMPLING[name] for name in names or SAMPLING} | changed).items():
        group.add_argument(f"--{name.replace('_', '-')}", **settings)
    return group


def _add_workers(parser: "argparse._ActionsContainer") -> None:
    parser.add_argument("--scheduler", metavar="ADDRESS", help="of your own Dask cluster (processes on this machine)")
    parser.add_argument("--workers", metavar="N", type=int, help="on this machine (as cores and memory allow)")


def _add_study(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "study",
        metavar="STUDY",
        nargs="?",
        help="a TOML file, a PJNZ, or a bundled name (south-africa; or none, with --prevalence)",
    )
    parser.add_argument(
        "--model",
        metavar="M",
        help="for --prevalence, or in place of STUDY its bundled one; or your own, as FILE.py:Class",
    )
    _add_study_changes(parser)


def _add_study_changes(parser: argparse.ArgumentParser, *, priors: bool = True) -> None:
    group = parser.add_argument_group("changes to the study")
    group.add_argument("--variant", metavar="V", help="of the model: for eaton-hallett, corrected or published")
    if priors:
        group.add_argument("--priors", metavar="FILE", help="a priors file, or a bundled name")
    group.add_argument("--prevalence", metavar="FILE", help="survey and antenatal prevalence")
    group.add_argument("--art", metavar="FILE", help="adults on ART; or none, if nobody was treated")
    group.add_argument("--comparison", metavar="FILE", help="prevalence to show beside the fit, but not to fit")
    group.add_argument("--dropout", metavar="X", type=float, help="multiplies the rates of leaving ART (1)")
    group.add_argument(
        "--fix",
        metavar="NAME=VALUE",
        action="append",
        default=[],
        help="hold a parameter fixed, or an element such as 'walk[2]'; may be repeated",
    )
    data.add_data_options(parser)


def _add_targets(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--target",
        metavar="TEXT",
        action="append",
        default=[],
        help='give the chance of meeting it, as in "infections fall 90%% by 2030"; may be repeated',
    )


def _report(parser: argparse.ArgumentParser) -> None:
    _add_fit_folder(parser)
    _add_targets(parser)


def _methods(parser: argparse.ArgumentParser) -> None:
    _add_fit_folder(parser)
    parser.add_argument("--out", metavar="DIR", type=Path, help="(DIR/methods)")


def _rounds(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("earlier", metavar="EARLIER", type=Path, help="the folder of the last round's fit")
    parser.add_argument("folder", metavar="LATER", type=Path, help="the folder of this round's")
    parser.add_argument("--out", metavar="DIR", type=Path, help="(LATER/rounds)")
    _add_allow_unconverged(parser)


def _fit(parser: argparse.ArgumentParser) -> None:
    _add_study(parser)
    parser.add_argument(
        "--out",
        metavar="DIR",
        type=Path,
        help="folder for the results (results/STUDY, or named after --prevalence); a stopped run there resumes",
    )
    parser.add_argument("--overwrite", action="store_true", help="replace a finished run in that folder")
    _add_targets(parser)
    _add_workers(parser.add_argument_group("for several regions, whose work is shared out"))
    _add_sampling(parser).add_argument(
        "--classic",
        metavar="D",
        type=int,
        nargs="?",
        const=0,
        help="run Raftery and Bao's 2010 IMIS instead, with D optimisations (0), to compare with older results",
    )


def _init(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("folder", metavar="DIR", type=Path, help="for study.toml, its priors and its data")
    parser.add_argument(
        "--model", choices=("eaton-hallett", "epp-asm"), help="(epp-asm for a PJNZ, and otherwise eaton-hallett)"
    )
    parser.add_argument("--from", dest="file", metavar="FILE", type=Path, help="your data (an example's)")
    data.add_data_options(parser)


def _import(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("book", metavar="DATABOOK.xlsx", type=Path, help="in the format of Optima 2.11")
    parser.add_argument("--out", metavar="DIR", type=Path, help="for study.toml and its tables (the book's name)")


def _check(parser: argparse.ArgumentParser) -> None:
    _add_study(parser)
    parser.add_argument("--out", metavar="DIR", type=Path, help="folder for check.html (results/STUDY)")


def _add_allow_unconverged(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--allow-unconverged", action="store_true", help="use a fit that did not converge; every output then says so"
    )


def _project(parser: argparse.ArgumentParser) -> None:
    _add_fit_folder(parser)
    _add_allow_unconverged(parser)
    parser.add_argument("--scenario", metavar="FILE.toml", type=Path, help="one or more policies (the model's default)")
    parser.add_argument(
        "--by", metavar="DIM", action="append", default=[], help="also split by this dimension; may be repeated"
    )
    parser.add_argument("--draws", metavar="N", type=int, default=1000, help="of the fit's draws to project (1000)")
    parser.add_argument("--out", metavar="DIR", type=Path, help="(DIR/projections/default, or DIR/projections/FILE)")


def _optimise(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "folder",
        metavar="DIR",
        type=Path,
        nargs="?",
        help="a fit (without one, Swaziland at its most probable parameters)",
    )
    _add_allow_unconverged(parser)
    parser.add_argument(
        "--programmes", metavar="FILE.toml", type=Path, help="spending and curves (for optima, an illustration)"
    )
    parser.add_argument("--out", metavar="DIR", type=Path, help="(DIR/budgets/FILE, or results/budgets/FILE)")
    group = parser.add_argument_group("the question")
    group.add_argument(
        "--objective",
        metavar="X",
        help="infections, deaths, qalys, or weights as in infections=1,deaths=5 (QALYs, or else infections and "
        "deaths, weighted so that neither of those rises)",
    )
    group.add_argument("--tail", metavar="SHARE", type=_share, help="do best in this worst share of the draws (all)")
    group.add_argument(
        "--budget",
        metavar="MONEY",
        type=float,
        help="a year, in the file's unit (the file's budget, or else current spending)",
    )
    group.add_argument(
        "--avert", metavar="X", type=_share, help="find the least money that cuts the objective by X: 20%%, or 15000"
    )
    group.add_argument("--periods", metavar="N", type=int, help="give each of N periods its own allocation (1)")
    group.add_argument("--pooled", action="store_true", help="let money move between the periods")
    group = parser.add_argument_group("the search")
    group.add_argument(
        "--method",
        choices=("gradients", "ballsd"),
        help="SLSQP with gradients, or the search of Kerr et al., which uses none (gradients)",
    )
    group.add_argument("--draws", metavar="N", type=int, help="of the fit, to optimise over (200)")
    group.add_argument("--seed", metavar="N", type=int, help="for the curves' draws and the starts (0)")


def _share(text: str) -> float:
    try:
        number = float(text.strip().removesuffix("%"))
    except ValueError:
        raise argparse.ArgumentTypeError(f"'{text}' is not a number or a percentage") from None
    if "%" in text and not number < 100:
        raise argparse.ArgumentTypeError("a percentage must be below 100")
    return number / 100 if "%" in text else number


def _sensitivity(parser: argparse.ArgumentParser) -> None:
    _add_fit_folder(parser)
    parser.add_argument(
        "--priors",
        metavar="OTHER.toml",
        action="extend",
        nargs="+",
        default=[],
        help="other priors, as a file or a bundled name such as eaton-hallett-low-early; may be repeated, or be none "
        "(a wider and a narrower random walk, if the model has one)",
    )
    parser.add_argument("--scenario", metavar="FILE.toml", help="a policy, or several to rank (the model's default)")
    parser.add_argument(
        "--rank-by",
        metavar="OUTCOME",
        help='a headline outcome, such as deaths_averted or "lowest prevalence" (net benefit if there is a '
        "willingness to pay, and otherwise infections averted)",
    )
    parser.add_argument("--out", metavar="DIR", type=Path, help="(DIR/sensitivity); refits there are not done again")
    _add_allow_unconverged(parser)
    _add_workers(parser.add_argument_group("for a refit of several regions, whose work is shared out"))
    own = {"metavar": "N", "type": int, "help": "for refits (the fit's own)"}
    _add_sampling(parser, "sampler", sampler=_UNCHECKED_BY_DEFAULT, seed=own, ess=own, max_evaluations=own)


def _recover(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "study", metavar="STUDY", help="a study, for truths from its prior; or a fit's folder, for truths from that fit"
    )
    parser.add_argument("--runs", metavar="N", type=int, default=100, help="data sets to fit, at least 10 (100)")
    parser.add_argument("--truth-study", metavar="OTHER", help="simulate from this study or fit, and fit STUDY")
    parser.add_argument(
        "--planned",
        metavar="FILE.csv",
        type=Path,
        help="rows with no figure yet: show how much they would add to a fit",
    )
    parser.add_argument(
        "--out", metavar="DIR", type=Path, help="(results/recover-STUDY, or recovery in a fit); runs there are kept"
    )
    parser.add_argument("--overwrite", action="store_true", help="replace runs there that had other inputs or settings")
    _add_allow_unconverged(parser)
    _add_workers(parser)
    parser.add_argument("--model", metavar="M", help="your own, as FILE.py:Class, in place of the study's")
    _add_study_changes(parser)
    ess = SAMPLING["ess"] | {"help": "effective sample size wanted from each run (1000)"}
    sampler = SAMPLING["sampler"] | {"help": "for each run (imis, unless the study asks for nuts-alone or map)"}
    _add_sampling(parser, "sampler", "seed", "ess", "max_evaluations", sampler=sampler, ess=ess)


def _compare(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("folders", metavar="DIR", nargs="+", help="two or more folders that `hivjax fit` wrote")
    parser.add_argument("--out", metavar="DIR", type=Path, help="also write compare.csv and compare.html there")


def _average(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("folders", metavar="DIR", nargs="+", help="two or more fits to the same data")
    parser.add_argument("--weights", choices=("stacking", "evidence"), default="stacking", help="(stacking)")
    parser.add_argument("--scenario", metavar="FILE.toml", type=Path, help="policies to project and average (none)")
    parser.add_argument("--draws", metavar="N", type=int, default=1000, help="of each fit's draws to use (1000)")
    parser.add_argument("--out", metavar="DIR", type=Path, default=Path("results/average"), help="(results/average)")
    parser.add_argument(
        "--allow-doubtful-weights",
        action="store_true",
        help="use weights that cannot be trusted; every output then says so",
    )
    _add_allow_unconverged(parser)


def _export(parser: argparse.ArgumentParser) -> None:
    _add_fit_folder(parser)
    parser.add_argument(
        "--from", dest="original", metavar="FILE.PJNZ", type=Path, required=True, help="the file that was fitted"
    )
    parser.add_argument(
        "--out", metavar="NEW.PJNZ", type=Path, required=True, help="the copy; NEW-incidence.csv is put beside it"
    )
    parser.add_argument("--overwrite", action="store_true", help="replace files of those names, but never the original")
    _add_allow_unconverged(parser)


def _batch(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("studies", metavar="STUDY", nargs="+", help="TOML files or bundled names")
    parser.add_argument("--by", choices=("region",), help="a fit for each region in a study's prevalence data")
    parser.add_argument("--priors", metavar="FILE", action="append", default=[], help="a fit for each; may be repeated")
    parser.add_argument(
        "--seed",
        metavar="N",
        dest="seeds",
        type=int,
        action="append",
        default=[],
        help="a fit for each; may be repeated (0)",
    )
    parser.add_argument("--out", metavar="DIR", type=Path, default=Path("results/batch"), help="(results/batch)")
    parser.add_argument("--overwrite", action="store_true", help="replace fits there that had other data or settings")
    _add_workers(parser)
    _add_study_changes(parser, priors=False)
    _add_sampling(parser, "sampler", "ess", "max_evaluations", "max_seconds", "nuts_ess", "nuts_start")


def _backtest(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("the back-test", conflict_handler="resolve")  # its --until replaces the study's
    _add_study(parser)
    cuts: dict[str, Any] = {"dest": "cuts", "metavar": "YEAR", "type": int, "nargs": "+", "action": "extend"}
    group.add_argument("--until", **cuts, required=True, help="the last year of data to fit; each year gives a fit")
    group.add_argument("--out", metavar="DIR", type=Path, help="(results/backtest-STUDY); a stopped run resumes")
    group.add_argument("--overwrite", action="store_true", help="replace fits there that had other data or settings")
    _add_workers(group)
    _add_sampling(parser)


def _simulate(parser: argparse.ArgumentParser) -> None:
    which = parser.add_mutually_exclusive_group()
    which.add_argument("study", metavar="STUDY", nargs="?", help="a TOML file or a bundled name, in place of --model")
    which.add_argument("--model", metavar="M", default="eaton-hallett", help="(eaton-hallett)")
    parser.add_argument("--variant", metavar="V", help="of that model (its first)")
    parser.add_argument("--region", metavar="NAME", help="in place of the study's")
    parser.add_argument("--parameters", metavar="FILE.csv", help="one parameter set to a row (the model's defaults)")


def _cross_check(parser: argparse.ArgumentParser) -> None:
    _add_fit_folder(parser)
    _add_sampling(parser, "seed", "nuts_ess", "nuts_start")


def _reproduce(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("paper", metavar="PAPER", choices=_PAPERS, help=", ".join(_PAPERS))
    parser.add_argument("--out", metavar="DIR", type=Path, help="(results/reproduce-PAPER); a stopped run resumes")
    _add_sampling(parser, "seed", "ess", sampler=_UNCHECKED_BY_DEFAULT)


COMMANDS = {  # for each: the module that has its `run_` function, what adds its arguments, and its summary
    "fit": ("fits", _fit, "calibrate a study by IMIS, check it with NUTS, and write a report"),
    "cross-check": ("fits", _cross_check, "check a finished IMIS fit with NUTS, without fitting it again"),
    "init": ("studies", _init, "write a commented study to start from"),
    "import": ("studies", _import, "make a study of the optima model from an Optima databook"),
    "check": ("studies", _check, "validate a study, and draw what its priors expect beside its data"),
    "data": ("data", data.add_arguments, "print what is understood of a data file, as tidy CSV"),
    "project": ("analyses", _project, "run policies over a fit's draws"),
    "optimise": ("analyses", _optimise, "share a budget among programmes, over the posterior of a fit"),
    "sensitivity": ("analyses", _sensitivity, "show how much a fit depends on its priors"),
    "recover": ("recover", _recover, "fit data simulated from known truths; or show what planned rows would add"),
    "compare": ("analyses", _compare, "rank fits to the same data by their evidence and by LOO"),
    "average": ("average", _average, "mix the estimates and projections of fits to the same data, by their weights"),
    "backtest": ("backtest", _backtest, "fit up to earlier years, and score the forecasts of the later data"),
    "rounds": ("analyses", _rounds, "show how the estimates moved between two fits of one country, and what differs"),
    "export": ("export", _export, "write a copy of a Spectrum file that has a fit's incidence as direct input"),
    "batch": ("fits", _batch, "fit many studies, regions, priors and seeds, here or on a Dask cluster"),
    "simulate": ("studies", _simulate, "run the model at given parameters and print CSV"),
    "reproduce": ("fits", _reproduce, "make a paper's figures and tables again"),
    "methods": ("methods", _methods, "write a fit's methods, and its priors and posteriors, for a paper"),
    "report": ("fits", _report, "make the report and the workbook of a fit again"),
}
