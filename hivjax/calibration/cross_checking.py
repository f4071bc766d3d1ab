"""Give a finished IMIS fit its check by NUTS, without fitting it again."""

import dataclasses
import json
import warnings
from contextlib import nullcontext
from pathlib import Path
from typing import Any

import jax
import xarray as xr

import imisjax
from hivjax.calibration.fitting import checked_settings, coordinates_of, was_stopped
from hivjax.errors import InputError
from hivjax.files import write_files
from hivjax.folders import REPORT
from hivjax.priors.sites import at_sites
from hivjax.progress import Shown, listening
from hivjax.results import layout
from hivjax.results.replacing import set_aside_analyses
from hivjax.results.result import Fit, Result, as_result, files_of
from imisjax.toolkit import claimed, plain, readable

_OF_THE_SAMPLER = ("sampler", "log_evidence", "imis", "nuts", "cross_check", "map", "advice", "warnings", "problems")


def cross_check(
    fit: Fit, *, nuts_ess: int = 400, nuts_start: str = "imis", seed: int | None = None, progress: Shown = None
) -> Result:
    """Check a fit that IMIS made alone with NUTS, as `sampler="both"` would have. Its draws stay as they are.

    Args:
        fit: A result, or the folder that holds one. A folder's files and report are brought up to date.
        nuts_ess: The smallest bulk effective sample size at which NUTS stops.
        nuts_start: "imis" to start the chains from the fit's draws, or "dispersed" to start them from the prior's side.
        seed: For the chains. By default it is the fit's own.
        progress: As for `fit`.

    Returns:
        The fit with its chains, and the verdict of both samplers.
    """
    folder = None if isinstance(fit, Result) else Path(fit).parent if Path(fit).is_file() else Path(fit)
    result = as_result(fit)
    _require_unchecked(result, folder)
    options = {"nuts_ess": nuts_ess, "nuts_start": nuts_start}
    options["seed"] = result.summary["settings"]["seed"] if seed is None else seed
    checked_settings(options)
    study = result.study
    with listening(progress) as listener, jax.enable_x64(True), claimed(folder) if folder else nullcontext():
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", imisjax.ConvergenceWarning)  # it is given below
            try:
                sampled = imisjax.cross_check(
                    _as_sampled(result),
                    study.numpyro_model,
                    coordinates=coordinates_of(study),
                    progress=listener,
                    **options,
                )
            except imisjax.ModelError as error:
                raise InputError(f"The fit of '{study.title}' cannot be checked. {error}") from error
        result = _with_check(result, sampled, options)
        if folder:
            if not result.converged:  # they were made from a fit that was trusted, and do not say otherwise
                set_aside_analyses(folder)
            set_aside_analyses(folder, ["methods"])  # which says that the fit was not checked
            write_files(folder, files_of(result) | {REPORT: result.page().html()})
    if not result.converged:
        warnings.warn(result.summary["verdict"], imisjax.ConvergenceWarning, stacklevel=2)
    return result


def _require_unchecked(result: Result, folder: Path | None) -> None:
    summary = result.summary
    about = f"The fit of '{summary['title']}'"
    if not summary["finished"] or (folder and was_stopped(folder)):
        raise InputError(f"{about} has not finished. The command that began it will resume it.")
    if "joint" in summary:
        raise InputError(f"{about} is a part of a joint fit, which is checked whole. Fit them all with --sampler both.")
    if not summary["imis"]:
        raise InputError(f"{about} was not made by IMIS, so NUTS has nothing to check. Fit it with --sampler both.")
    if summary["cross_check"]:
        raise InputError(f"{about} has been checked already. {summary['verdict']}")
    if not summary["converged"]:
        raise InputError(f"{about} did not converge, which no check can mend. {summary['verdict']}")


def _as_sampled(result: Result) -> xr.DataTree:
    """The fit as imisjax gave it: with a variable for each NumPyro site."""
    sites = at_sites(result.study.priors, result.draws())
    posterior = {
        name: ((*layout.PER_DRAW, *(f"{name}_{i}" for i in range(x.ndim - 1))), x[None]) for name, x in sites.items()
    }
    data = xr.DataTree.from_dict(
        {"posterior": xr.Dataset(posterior), "sample_stats": result.data["sample_stats"].to_dataset()}
    )
    data.attrs["imisjax"] = json.dumps({key: result.summary.get(key, []) for key in _OF_THE_SAMPLER})
    return data


def _with_check(result: Result, sampled: xr.DataTree, options: dict[str, Any]) -> Result:
    priors, summary = result.study.priors, result.summary
    figures = layout.relabelled(imisjax.summary(sampled), priors)
    summary |= {key: figures[key] for key in ("sampler", "nuts", "cross_check", "problems", "advice", "converged")}
    of_the_model = " The model misses the ART target." if summary["verdict"].endswith("the ART target.") else ""
    summary |= {"verdict": figures["verdict"] + of_the_model, "warnings": figures["warnings"]}
    summary["settings"] |= {"sampler": "both", "nuts_ess": options["nuts_ess"], "nuts_start": options["nuts_start"]}
    data = result.data.copy()
    chains = {name: x for name, x in layout.groups_of(sampled).items() if name.startswith("nuts")}
    for name, group in layout.labelled(chains, priors).items():
        data[name] = layout.numbered(group)
    data.attrs = {**data.attrs, "summary": json.dumps(plain(summary))}
    return dataclasses.replace(result, data=readable(data))
