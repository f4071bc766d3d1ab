"""One fit, as a worker does it. It takes a recipe and returns its files, so workers need no shared disk."""

import functools
import threading
import warnings
from collections.abc import Callable, Mapping
from importlib.metadata import version
from pathlib import Path
from typing import Any

import imisjax
from hivjax.batch.jobs import Job
from hivjax.calibration.fitting import fit
from hivjax.folders import REPORT
from hivjax.results.result import Result, files_of
from hivjax.studies.assembly import study_sent
from hivjax.studies.recipe import Recipe

Files = dict[str, str | bytes]
Task = Callable[[Recipe, Mapping[str, Any], str], Files]

WORKER_DIED = "Its worker died each time that it was tried. A fit needs about 3 GB of memory"
_DRAWING = threading.Lock()  # matplotlib is not safe in threads, and another's cluster may have several to a worker


def fit_to_files(recipe: Recipe, options: Mapping[str, Any], release: str) -> Files:
    """Fit a recipe on a worker, and return the result's files.

    `fit` turns on float64 for itself, whatever the worker's setting.
    """
    warnings.filterwarnings("ignore", category=imisjax.ConvergenceWarning)  # the table says it
    return with_report(fit(study_sent(recipe, release), progress=False, **options))


def with_report(result: Result) -> Files:
    with _DRAWING:
        return {**files_of(result), REPORT: result.page().html()}


def fit_in_place(recipe: Recipe, options: Mapping[str, Any], folder: Path, overwrite: bool) -> Files:
    """Fit a recipe in `folder`, on a worker on this machine, so that the fit resumes if it is stopped.

    It has no files left to return.
    """
    warnings.filterwarnings("ignore", category=imisjax.ConvergenceWarning)
    fit(study_sent(recipe, version("hivjax")), folder, overwrite=overwrite, reuse=True, progress=False, **options)
    return {}


def ready(task: Task, job: Job) -> Callable[[], Files]:
    assert job.study is not None
    if job.in_place:
        return functools.partial(fit_in_place, job.study.recipe, job.options, *job.in_place)
    return functools.partial(task, job.study.recipe, job.options, version("hivjax"))
