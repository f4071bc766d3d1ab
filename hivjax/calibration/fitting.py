"""Fit a study: run the samplers, analyse their draws, and keep the work safe in a folder."""

import dataclasses
import json
import shutil
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, nullcontext, suppress
from importlib.metadata import version
from pathlib import Path
from typing import Any

import jax
import numpy as np
import xarray as xr

import imisjax
from hivjax.calibration import steps
from hivjax.calibration.model_faults import fit_to_sample
from hivjax.calibration.predictions import Analysis, parameter_table
from hivjax.errors import InputError, suggest
from hivjax.files import write_files
from hivjax.folders import CHECKPOINT, POSTERIOR, REPORT, Kind, require_room_for
from hivjax.models.base import About
from hivjax.priors.prior import fixed_elements, fixed_values, shapes
from hivjax.priors.sites import at_sites
from hivjax.progress import Shown, listening
from hivjax.results import layout, prior_years, yearly
from hivjax.results.difference import finding
from hivjax.results.difference.areas import areas_of_one
from hivjax.results.findings import is_too_large
from hivjax.results.replacing import set_aside_analyses, set_aside_fit
from hivjax.results.result import Result, files_of, format_of, new_result, read_result
from hivjax.studies.assembly import DEFAULT_STUDY, load_study, require_same_model
from hivjax.studies.recipe import EPP_FIT, is_code
from hivjax.studies.study import Study
from hivjax.surveillance import ArtHistory
from imisjax import Progress
from imisjax.toolkit import Checkpoints, Listener, Options, RunChanged, claimed, plain, require_claim, verdict_in_words

_LIBRARIES = ("hivjax", "jax", "jaxlib", "diffrax", "numpyro", "optax", "arviz-stats", "numpy")
_VERSION = "the version of hivjax"  # among what a checkpoint records


def fit(
    study: Study | str | Path = DEFAULT_STUDY,
    out: str | Path | None = None,
    *,
    overwrite: bool = False,
    reuse: bool = False,
    start: Mapping[str, np.ndarray] | None = None,
    progress: Shown = None,
    **options: Any,
) -> Result:
    """Calibrate a study by IMIS, and check the result with NUTS.

    Args:
        study: A study, a study file, or a bundled study's name.
        out: A folder to which the result and its report are written. The same call resumes a run that was stopped.
        overwrite: Whether to replace a finished run in `out`.
        reuse: Whether to return a finished run in `out`, if its model, priors, data and options are these: a notebook
            can then be run again without waiting. A fit that another version of hivjax made is never reused. It is kept
            in a folder within `out`, and the study is fitted again.
        start: Draws to start from, by parameter, as for `imisjax.sample`.
        progress: Progress shows in a terminal or a notebook, unless this is False; or a function, told of each step.
        **options: Those of `imisjax.sample`, such as `seed`, `ess` and `sampler` (here the study's own, usually
            "both").
    """
    study = study if isinstance(study, Study) else load_study(study)
    require_same_model(study.recipe)
    options = {"sampler": study.recipe.sampler, **options}
    settings = checked_settings(options)
    folder = None if out is None else Path(out)
    result = finished_fit(study, folder, options) if reuse and folder else None
    if result is None:
        study = fit_to_sample(study)
        with listening(progress) as listener, jax.enable_x64(True), claimed(folder) if folder else nullcontext():
            if reuse and folder:
                _make_way(folder, overwrite)
            with _blaming_the_version(folder):
                if folder:
                    _prepare(folder, study, settings, overwrite)
                try:
                    result = _fitted_accurately(study, folder, start, listener, options)
                except RunChanged:  # in a way that only the sampler can see
                    if not (folder and overwrite):
                        raise
                    Checkpoints(folder / CHECKPOINT, ()).clear(but="study")
                    result = _fitted_accurately(study, folder, start, listener, options)
    if not result.converged:
        warnings.warn(result.summary["verdict"], imisjax.ConvergenceWarning, stacklevel=2)
    return result


class _NeedsMoreSteps(Exception):
    def __init__(self, study: Study) -> None:
        self.study = study


def _fitted_accurately(
    study: Study, folder: Path | None, start: Mapping[str, np.ndarray] | None, progress: Listener, options: dict
) -> Result:
    """Fit the study; and again with more steps, if its posterior shows that a user's model needs them."""
    checkpoints = Checkpoints(folder and folder / CHECKPOINT, ())
    if saved := checkpoints.load("steps"):
        study = steps.with_refinement(study, saved["refinement"])
    while True:
        try:
            return _fitted(study, folder, start, progress, options)
        except _NeedsMoreSteps as needed:
            study = needed.study
        progress(Progress("IMIS", "starting again with shorter steps, since the solver's error was too large"))
        checkpoints.clear(but="study")
        checkpoints.save("steps", {"refinement": study.recipe.refinement})


def _fitted(
    study: Study, folder: Path | None, start: Mapping[str, np.ndarray] | None, progress: Listener, options: dict
) -> Result:
    settings = checked_settings(options)
    analyse = Analysis(study, settings["seed"])

    def kept(sampled: xr.DataTree, finished: bool = False) -> Result:
        result = result_of(study, settings, sampled, analyse, finished)
        if finer := with_more_steps(study, result):
            raise _NeedsMoreSteps(finer)
        if folder:
            write_files(folder, files_of(result))
            (folder / REPORT).unlink(missing_ok=True)  # it would describe the run that was replaced
        return result

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", imisjax.ConvergenceWarning)  # `fit` gives it, with our own checks
        sampled = imisjax.sample(
            study.model_to_sample,
            coordinates=coordinates_of(study),
            start=start and at_sites(study.priors, start),
            checkpoint=folder and folder / CHECKPOINT,
            progress=progress,
            before_nuts=kept if folder or study.model.about.untested else None,
            **options,
        )
    progress(Progress("Results", "simulating trends from the posterior"))
    result = kept(sampled, finished=True)
    if folder:
        progress(Progress("Results", "drawing the report"))
        write_files(folder, {REPORT: result.page().html()})
        forget_checkpoint(folder)
    return result


def with_more_steps(study: Study, result: Result) -> Study | None:
    """The study with shorter steps, if its result shows that a user's model needs them."""
    is_rough = (
        study.model.about.untested and "posterior" in result.data and is_too_large(result.summary["solver_error"])
    )
    return steps.for_the_posterior(study, result.draws()) if is_rough else None


def was_stopped(folder: Path) -> bool:
    return (folder / CHECKPOINT / "study.npz").exists()


def forget_checkpoint(folder: Path) -> None:
    require_claim(folder / CHECKPOINT)
    (folder / CHECKPOINT / "study.npz").unlink(missing_ok=True)  # from here on the run counts as finished
    shutil.rmtree(folder / CHECKPOINT, ignore_errors=True)


def checked_settings(options: Mapping[str, Any]) -> dict[str, Any]:
    known = [field.name for field in dataclasses.fields(Options)]
    if unknown := [name for name in options if name not in known]:
        raise InputError(
            f"A fit has no option '{unknown[0]}'. {suggest(unknown[0], known)} Models and data go to load_study."
        )
    try:
        return dataclasses.asdict(Options(**options))
    except ValueError as error:
        raise InputError(str(error)) from error


def finished_fit(
    study: Study, folder: Path, options: Mapping[str, Any], with_regions: Sequence[str] = ()
) -> Result | None:
    """The result in `folder`, if this version finished it, and it is of this very study with these options.

    `with_regions` are all the regions of the joint fit, if it must be a part of one.
    """
    if was_stopped(folder) or not (folder / POSTERIOR).exists():
        return None
    result = read_result(folder)
    if result.summary["versions"]["hivjax"] != version("hivjax"):
        return None
    if result.summary.get("joint", {}).get("regions", []) != list(with_regions):
        return None
    settings = plain(checked_settings(options))
    stored = result.summary["inputs"]  # other code need not be run to be compared
    code = {key: x["sha256"] for key, x in stored.items() if is_code(key)}
    if code != {key: source.sha256 for key, source in study.recipe.code.items()}:
        return None
    if result.summary.get("study", {}).get("fingerprint", "") != study.recipe.fingerprint:
        return None
    same = inputs_of(result.study, result.summary["settings"]) == inputs_of(study, settings)
    return result if same and result.summary["finished"] else None


def fit_once(
    study: Study,
    folder: Path | None,
    progress: Listener,
    options: Mapping[str, Any],
    start: Mapping[str, np.ndarray] | None = None,
    overwrite: bool = False,
) -> Result:
    """Fit a study as one step of a longer job.

    A finished fit is not done again, and the job reports on its convergence.
    """
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", imisjax.ConvergenceWarning)
        return fit(study, folder, overwrite=overwrite, reuse=True, start=start, progress=progress, **options)


def inputs_of(study: Study, settings: Mapping[str, Any]) -> dict[str, Any]:
    """What a fit depends on, under names that a message can use."""
    data = [name for name in study.sources if name not in ("study", "priors", "comparison", EPP_FIT)]
    return {
        "the model": f"{study.recipe.model} ({study.variant})",
        **{f"the prior of {name}": str(prior) for name, prior in study.priors.items()},
        **{
            f"the {name}'s code" if is_code(name) else f"the {name} data": f"sha256 {study.sources[name].sha256[:8]}"
            for name in data
        },
        **({"what the model computes": study.recipe.fingerprint} if study.recipe.fingerprint else {}),
        **{f"[[term]] {number}": json.dumps(x, sort_keys=True) for number, x in enumerate(study.recipe.terms, start=1)},
        **({"[population]": list(study.recipe.adults)} if study.recipe.adults else {}),
        **({"the shared parameters": list(study.recipe.shared)} if study.recipe.shared else {}),
        **study.recipe.data_options,
        **(_programme_changes(study.art) if study.art else {}),
        **settings,
    }


def _programme_changes(art: ArtHistory) -> dict[str, str]:
    """The settings in which the ART programme departs from the paper's, under names that a message can use."""
    settings = {"eligibility": art.eligibility, "dropout": art.dropout, "catch_up_rate": art.catch_up_rate}
    usual = {"eligibility": all(cd4 == 200 for _, cd4 in art.eligibility), "dropout": art.dropout == 1}
    usual["catch_up_rate"] = art.catch_up_rate == 0
    return {f"the programme's {name}": str(value) for name, value in settings.items() if not usual[name]}


def coordinates_of(study: Study) -> imisjax.Coordinates | None:
    named = {name for prior in study.priors.values() for name in prior.named.values()}
    independent = [
        name
        for name, prior in study.priors.items()
        if not (prior.is_fixed or prior.integrated or prior.increasing or prior.named or name in named)
        and name.partition("[")[0] not in study.recipe.shared
    ]
    return study.model.coordinates(independent, fixed_values(study.priors))


def other_version(folder: Path) -> str | None:
    """The version of hivjax that finished the fit in `folder`, if that is not this one. Its numbers may differ."""
    if was_stopped(folder) or not (folder / POSTERIOR).exists():
        return None
    try:
        made_by = read_result(folder).summary["versions"]["hivjax"]
    except InputError:
        return None
    return None if made_by == version("hivjax") else made_by


def _make_way(folder: Path, overwrite: bool) -> None:
    """Deal with a fit in `folder` that the user asked to reuse, and that cannot be reused.

    Another version's is set aside. Any other finished fit is refused, unless it may be overwritten.
    """
    if made_by := other_version(folder):
        kept = set_aside_fit(folder, made_by)
        message = f"The fit in {folder} was made by hivjax {made_by}, so it is made again. The old one is in {kept}."
        warnings.warn(message, stacklevel=3)
    elif not overwrite and _is_finished(folder):
        raise InputError(
            f"{folder} holds a fit with other data or settings, or of another model. Choose another folder, or add "
            "--overwrite (in Python, overwrite=True)."
        )


def _begun_by(folder: Path) -> str:
    """The version of hivjax that began the run which was stopped in `folder`. Without one, this version."""
    with suppress(imisjax.StorageError):
        if inputs := Checkpoints(folder / CHECKPOINT, ()).load("study"):
            return inputs[_VERSION]
    return version("hivjax")


@contextmanager
def _blaming_the_version(folder: Path | None) -> Iterator[None]:
    """Add to a storage error that another version of hivjax began the stopped run, if one did.

    A user who has changed nothing must be told why the data or the model of that run now differ.
    """
    try:
        yield
    except imisjax.StorageError as error:
        if folder is None or _begun_by(folder) == version("hivjax"):
            raise
        raise imisjax.StorageError(
            f"{error} The run was begun by hivjax {_begun_by(folder)}, which may have read or modelled this study in "
            "another way: see CHANGELOG.md."
        ) from error


def _prepare(folder: Path, study: Study, settings: dict[str, Any], overwrite: bool) -> None:
    """Refuse to replace a finished run, or to resume one whose inputs have changed, unless told to.

    A run that another version began is resumed too. The sampler refuses it if its likelihood or priors now differ.
    """
    require_room_for(Kind.FIT, folder)
    if not overwrite and _is_finished(folder):
        raise InputError(
            f"{folder} already holds a finished run. Choose another folder with --out, or add --overwrite."
        )
    inputs = {**inputs_of(study, settings), _VERSION: version("hivjax")}
    checkpoints = Checkpoints(folder / CHECKPOINT, ())
    if was_stopped(folder):
        try:
            return checkpoints.require_same("study", inputs if overwrite else inputs | {_VERSION: _begun_by(folder)})
        except imisjax.StorageError as error:
            if not overwrite:
                raise imisjax.StorageError(f"{error} (--overwrite also starts afresh.)") from error
    set_aside_analyses(folder)
    (folder / CHECKPOINT).mkdir(exist_ok=True)
    checkpoints.clear()
    return checkpoints.require_same("study", inputs)


def _is_finished(folder: Path) -> bool:
    if was_stopped(folder):
        return False
    try:
        return (folder / POSTERIOR).exists() and read_result(folder).summary["finished"]
    except InputError:
        return True  # not ours to judge, so not ours to replace


def _without_a_value(groups: layout.Groups, about: About) -> dict[str, str]:
    """A note on each derived quantity that is left out of a posterior, since it has no mean there."""
    notes = {}
    for name, why in about.may_have_no_value.items() if "posterior" in groups else ():
        if lacking := np.count_nonzero(~np.isfinite(draws := groups["posterior"][name].to_numpy())):
            notes[name] = (
                f"the fit leaves out {name}, which is not finite in {lacking:,} of {draws.size:,} draws. {why}"
            )
    return notes


def result_of(
    study: Study, settings: dict[str, Any], sampled: xr.DataTree, analyse: Analysis, finished: bool
) -> Result:
    (groups, findings), fixed, about = analyse(sampled), fixed_elements(study.priors), study.model.about
    blank = _without_a_value(groups, about)
    groups = {name: group.drop_vars(blank) if name == "posterior" else group for name, group in groups.items()}
    figures = layout.relabelled(imisjax.summary(sampled), study.priors)
    replaced = {name: x for name, x in study.model.parameters.items() if name not in shapes(study.priors)}
    problems, faults = figures["problems"] + findings["problems"], findings["faults"]
    verdict = verdict_in_words(problems, figures["verdict"], figures["advice"])
    if faults:
        refusal = f"Do not use these results, because {'; and '.join(faults)}."
        verdict = f"{refusal} {verdict}" if problems else refusal
    summary = {
        "format_version": format_of(study),
        "title": study.title,
        "model": study.recipe.model,
        "variant": study.variant,
        **figures,
        "finished": finished,
        "converged": not (problems or faults),
        "verdict": " ".join([verdict, *findings["in_verdict"]]),
        "problems": [*faults, *problems],
        "warnings": [*study.recipe.warnings, *figures["warnings"], *findings["warnings"]],
        "edits": study.edits,
        "data_notes": [*study.data_notes, *blank.values()],
        "accounts": study.accounts,
        **{key: findings[key] for key in ("faults", "misfits", "solver_error", "predictive_checks", "trend_checks")},
        "normalised_likelihood": study.likelihood.is_normalised,
        "terms": study.likelihood.described,
        "parameters": parameter_table(groups["posterior"], fixed) if "posterior" in groups else {},
        "priors": {
            name: {"prior": str(p), "meaning": p.meaning, "source": p.source} for name, p in study.priors.items()
        },
        "fixed": fixed,
        "derived": {name: x.meaning for name, x in replaced.items()}
        | {name: x for name, x in about.derived.items() if name not in blank},
        **({"ratios": dict(about.ratios)} if about.ratios else {}),
        **({"diagram": about.diagram} if about.diagram else {}),
        "citation": about.citation,
        "caveats": study.caveats,
        "highlights": list(about.highlights),
        "settings": settings,
        "inputs": {name: {"file": source.path.name, "sha256": source.sha256} for name, source in study.sources.items()},
        "versions": {name: version(name) for name in _LIBRARIES},
    }
    summary["estimates"] = yearly.headline(estimates := yearly.table(groups, summary))
    summary |= finding.entry(areas_of_one(study, estimates), summary["converged"])
    summary[prior_years.KEY] = prior_years.of_one_fit(study, groups, summary["converged"])
    return new_result(layout.in_format(format_of(study), groups), summary, study.recipe)
