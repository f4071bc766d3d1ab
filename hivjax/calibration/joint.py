"""Fit regions that share parameters together: one posterior, of which each region's result is a part."""

import functools
import hashlib
import json
import warnings
from collections.abc import Callable, Mapping
from importlib.metadata import version
from pathlib import Path
from typing import Any, NamedTuple

import jax
import xarray as xr

import imisjax
from hivjax.calibration import steps
from hivjax.calibration.fitting import checked_settings, coordinates_of, result_of, with_more_steps
from hivjax.calibration.model_faults import fit_to_sample
from hivjax.calibration.predictions import Analysis
from hivjax.errors import InputError
from hivjax.priors.prior import Priors, shapes
from hivjax.priors.sharing import shared_names, shared_priors
from hivjax.priors.sites import sample_parameters
from hivjax.results.result import Result
from hivjax.studies.assembly import study_sent
from hivjax.studies.recipe import Recipe
from hivjax.studies.study import Study
from imisjax import Progress
from imisjax.toolkit import Checkpoints, Listener, Workers, forget_traces, readable, verdict_in_words

_JOIN = "join"  # the sampler's folder, within the checkpoint's


class Team(NamedTuple):
    """Who does the regions' work. Without `workers`, this process does."""

    workers: Workers | None = None
    shares_disk: bool = True

    def each(self, work: Callable[..., Any], studies: Mapping[str, Study], **more: Mapping[str, Any]) -> dict[str, Any]:
        """The outcome of `work(study, **its own of more)` for each region."""
        calls = {name: self.bound(work, x, **{key: more[key][name] for key in more}) for name, x in studies.items()}
        found = dict(self.workers(calls)) if self.workers else {name: call() for name, call in calls.items()}
        return {name: found[name] for name in studies}

    def bound(self, work: Callable[..., Any], study: Study, **more: Any) -> Callable[[], Any]:
        """That call, in a form that can be sent to a worker."""
        if self.workers is None:
            return functools.partial(work, study, **more)
        return functools.partial(_on_a_worker, work, study.recipe, version("hivjax"), **more)


def _on_a_worker(work: Callable[..., Any], recipe: Recipe, release: str, **more: Any) -> Any:
    forget_traces()  # of the worker's last region
    with jax.enable_x64(True):
        return work(study_sent(recipe, release), **more)


def joined_studies(studies: Mapping[str, Study]) -> dict[str, Study]:
    """The studies as a joint fit takes them, with no shared parameter integrated out; or none, if none is shared."""
    if not shared_priors({name: study.priors for name, study in studies.items()}):
        return {}
    found = {}
    for region, study in studies.items():
        shared = shared_names(study.priors)
        for name in (name for name in shared if name in study.model.about.open_ended):
            raise InputError(
                f"{study.sources['priors'].path}, [{name}]: {name} goes on after each region's data end, so it cannot "
                "be shared. Remove `shared`; or pool it, by naming a shared parameter as its mean or its sd."
            )
        found[region] = study.assemble(study.recipe._replace(shared=shared, region_name=region))
    return found


def fit_together(
    studies: Mapping[str, Study], checkpoint: Path | None, team: Team, progress: Listener, options: Mapping[str, Any]
) -> dict[str, Result]:
    """Each region's part of the joint posterior. Their draws are in the same order, so they add up draw by draw.

    Where the posterior shows that a user's model needs shorter steps, all are fitted again.
    """
    settings, checkpoints = checked_settings(options), Checkpoints(checkpoint, ())
    shared = shared_priors({name: study.priors for name, study in studies.items()})
    progress(Progress("Join", "trying each region's model"))
    refinements = checkpoints.load("steps") or team.each(_refinement, studies)
    while True:
        checkpoints.save("steps", refinements)
        studies = {name: steps.with_refinement(study, refinements[name]) for name, study in studies.items()}
        folder = checkpoint and checkpoint / f"{_JOIN}-{sum(refinements.values())}"
        joined = _sampled(studies, shared, folder, team, progress, options)
        progress(Progress("Results", "simulating trends from the posterior"))
        analysed = team.each(_analysed, studies, sampled=joined.parts, settings=dict.fromkeys(studies, settings))
        if refinements == (needed := {name: refinement for name, (_, refinement) in analysed.items()}):
            return _as_parts({name: data for name, (data, _) in analysed.items()}, joined.data)
        progress(Progress("Join", "starting again with shorter steps, since the solver's error was too large"))
        refinements = needed


def require_joinable(options: Mapping[str, Any], studies: Mapping[str, Study]) -> None:
    settings = checked_settings(options)
    if settings["sampler"] in ("map", "nuts-alone") or settings["classic"] or settings["nuts_start"] != "imis":
        shared = ", ".join(dict.fromkeys(name for study in studies.values() for name in study.recipe.shared))
        raise InputError(
            f"The regions share {shared}, so they are fitted together, which only the samplers imis, both and nuts can "
            "do, without --classic or --nuts-start. Choose one of those; or fit one region, with --region."
        )


def _refinement(study: Study) -> int:
    return fit_to_sample(study).recipe.refinement


def _part(study: Study) -> imisjax.Part:
    own = shapes(study.priors)

    def model(shared: Mapping[str, Any]) -> None:
        study.model_to_sample({name: x for name, x in shared.items() if name in own})

    return imisjax.Part(model, coordinates_of(study))


def _sampled(
    studies: Mapping[str, Study],
    shared: Priors,
    folder: Path | None,
    team: Team,
    progress: Listener,
    options: Mapping[str, Any],
) -> imisjax.Joined:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", imisjax.ConvergenceWarning)  # the caller gives it, with our own checks
        return imisjax.join(
            functools.partial(sample_parameters, shared),
            {name: team.bound(_part, study) for name, study in studies.items()},
            workers=team.workers,
            workers_share_disk=team.shares_disk,
            checkpoint=folder,
            progress=progress,
            **options,
        )


def _analysed(study: Study, sampled: xr.DataTree, settings: dict[str, Any]) -> tuple[xr.DataTree, int]:
    """A region's result, and the refinement of its steps that this posterior needs."""
    unused = [name for name in imisjax.summary(sampled)["shared"] if name not in shapes(study.priors)]
    sampled = sampled.map_over_datasets(lambda group: group.drop_vars(unused, errors="ignore"))
    result = result_of(study, settings, sampled, Analysis(study, settings["seed"]), finished=True)
    return result.data, (with_more_steps(study, result) or study).recipe.refinement


def _as_parts(by_region: Mapping[str, xr.DataTree], joint: xr.DataTree) -> dict[str, Result]:
    """The regions' results, each marked as a part of the whole. A fault in any is a fault in all."""
    figures, summaries = imisjax.summary(joint), {name: json.loads(x.attrs["summary"]) for name, x in by_region.items()}
    own = {name: [x for x in each["problems"] if x not in figures["problems"]] for name, each in summaries.items()}
    own = {
        name: problems[: len(summaries[name]["problems"]) - len(figures["problems"])] for name, problems in own.items()
    }
    log_density = joint["sample_stats"]["lp"].to_numpy().tobytes() if "posterior" in joint else b""
    whole = {
        "regions": list(by_region),
        "draws": hashlib.sha256(log_density).hexdigest()[:12],  # by which results are known to be of one fit
        "problems": [*figures["problems"], *(f"in {name}, {x}" for name, problems in own.items() for x in problems)],
        **{key: figures[key] for key in ("shared", "log_evidence", "advice", "warnings")},
    }
    whole["verdict"] = verdict_in_words(whole["problems"], figures["verdict"], figures["advice"])
    for name, summary in summaries.items():
        if others := [f"in {other}, {x}" for other, problems in own.items() if other != name for x in problems]:
            summary |= {"converged": False, "problems": [*summary["problems"], *others]}
            summary["verdict"] = verdict_in_words(summary["problems"], "", figures["advice"])
        by_region[name].attrs["summary"] = json.dumps(summary | {"joint": whole})
    return {name: Result(readable(data)) for name, data in by_region.items()}
