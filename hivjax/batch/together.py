"""Keep a joint fit of regions in a folder: resume it, reuse it or make way for it."""

import contextlib
import shutil
from collections.abc import Iterator, Mapping
from importlib.metadata import version
from pathlib import Path
from typing import Any

import xarray as xr

import imisjax
from hivjax.batch import local
from hivjax.batch.task import Files, with_report
from hivjax.calibration.fitting import (
    checked_settings,
    finished_fit,
    forget_checkpoint,
    inputs_of,
    other_version,
    was_stopped,
)
from hivjax.calibration.joint import Team, fit_together
from hivjax.errors import InputError
from hivjax.files import write_files
from hivjax.folders import CHECKPOINT, JOINT_INPUTS, POSTERIOR, SUMMARY, Kind, require_room_for
from hivjax.results.nation.estimates import Estimates, added, load_estimates
from hivjax.results.replacing import remove_sum, set_aside_analyses, set_aside_fit
from hivjax.results.result import Result
from hivjax.studies.study import Study
from imisjax import Progress
from imisjax.toolkit import Checkpoints, Listener, Workers, claimed, readable


@contextlib.contextmanager
def team_of(scheduler: str | None, workers: int | None, regions: int, in_this_process: bool) -> Iterator[Team]:
    """The processes that do the regions' work, each of which keeps the same regions throughout."""
    if in_this_process:
        yield Team()
    elif scheduler is None:
        with local.Pools(min(regions, workers or local.default_workers())) as pools:
            yield Team(_raising(pools.outcomes))
    else:
        from hivjax.batch import cluster  # which needs Dask

        with cluster.connected(scheduler) as client:
            yield Team(_raising(cluster.Cluster(client).outcomes), shares_disk=False)


def _raising(workers: Workers) -> Workers:
    """The same workers, but a region's failure ends the fit, since the others cannot go on without it."""

    def outcomes(work: Mapping[str, Any]) -> Iterator[tuple[str, Any]]:
        for name, outcome in workers(work):
            if isinstance(outcome, str):
                raise InputError(f"{name}: {outcome}")
            yield name, outcome

    return outcomes


def fit_in_folder(
    studies: Mapping[str, Study],
    folder: Path,
    names: Mapping[str, str],
    options: Mapping[str, Any],
    team: contextlib.AbstractContextManager[Team],
    overwrite: bool,
    progress: Listener,
) -> Estimates:
    """Fit the regions together, unless that has been done, and save each in its folder, which `names` gives."""
    require_room_for(Kind.NATION, folder)
    with claimed(folder):
        if finished := _finished(studies, folder, names, options):
            return finished
        _prepare(studies, folder, names, options, overwrite)
        with team as hired:
            results = fit_together(studies, folder / CHECKPOINT, hired, progress, options)
            progress(Progress("Results", "drawing the regions' reports"))
            files = hired.each(_files, studies, data={name: x.data for name, x in results.items()})
        for region, name in names.items():
            set_aside_analyses(folder / name)
            write_files(folder / name, files[region])
            forget_checkpoint(folder / name)
        progress(Progress("Results", "adding up the regions"))
        estimates = added(results, checked_settings(options)["seed"], names)
        progress(Progress("Results", "drawing the report"))
        estimates.save_sum(folder)
        (folder / CHECKPOINT / f"{JOINT_INPUTS}.npz").unlink()  # from here on the run counts as finished
        shutil.rmtree(folder / CHECKPOINT, ignore_errors=True)
    return estimates


def _files(study: Study, data: xr.DataTree) -> Files:
    return with_report(Result(readable(data)))


def _was_stopped(folder: Path) -> bool:
    return (folder / CHECKPOINT / f"{JOINT_INPUTS}.npz").exists()


def drop_stopped_run(folder: Path, overwrite: bool) -> None:
    """Make way for regions that share nothing, where a joint fit was stopped."""
    if _was_stopped(folder):
        if not overwrite:
            raise InputError(f"{folder} holds a joint fit that has not finished. Add --overwrite to replace it.")
        shutil.rmtree(folder / CHECKPOINT)


def _finished(
    studies: Mapping[str, Study], folder: Path, names: Mapping[str, str], options: Mapping[str, Any]
) -> Estimates | None:
    """The fit in `folder`, if it is of these very studies with these options."""
    if _was_stopped(folder) or not (folder / POSTERIOR).exists():
        return None
    with contextlib.suppress(InputError):
        if all(finished_fit(x, folder / names[name], options, list(studies)) for name, x in studies.items()):
            return load_estimates(folder)
    return None


def _prepare(
    studies: Mapping[str, Study], folder: Path, names: Mapping[str, str], options: Mapping[str, Any], overwrite: bool
) -> None:
    """Resume a run with the same inputs, or begin one. Another finished one is replaced only if it may be."""
    inputs = {f"in {name}, {key}": x for name, study in studies.items() for key, x in inputs_of(study, {}).items()}
    inputs |= {"the regions": list(studies), **checked_settings(options), "the version of hivjax": version("hivjax")}
    checkpoints, places = Checkpoints(folder / CHECKPOINT, ()), [folder / name for name in names.values()]
    if _was_stopped(folder):
        try:
            return checkpoints.require_same(JOINT_INPUTS, inputs)
        except imisjax.StorageError as error:
            if not overwrite:
                raise imisjax.StorageError(f"{error} (--overwrite also starts afresh.)") from error
    for place in places:
        require_room_for(Kind.FIT, place)
    if made_by := next(filter(None, map(other_version, places)), None):
        for place in (x for x in (folder, *places) if (x / SUMMARY).exists() and (x == folder or other_version(x))):
            set_aside_fit(place, made_by)
    taken = [x for x in (folder, *places) if (x / SUMMARY).exists() or (x / POSTERIOR).exists() or was_stopped(x)]
    if taken and not overwrite:
        raise InputError(f"{taken[0]} holds a fit with other data or settings. Add --overwrite to replace it.")
    set_aside_analyses(folder)
    shutil.rmtree(folder / CHECKPOINT, ignore_errors=True)
    (folder / CHECKPOINT).mkdir()
    checkpoints.require_same(JOINT_INPUTS, inputs)
    remove_sum(folder)
    return None
