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
from hivjax.errors import InputError
from hivjax.folders import REPORT
from hivjax.results.result import files_of
from hivjax.studies.assembly import assemble
from hivjax.studies.recipe import Recipe
from hivjax.studies.study import Study
from hivjax.user_code import trust

Files = dict[str, str | bytes]
Task = Callable[[Recipe, Mapping[str, Any], str], Files]

WORKER_DIED = "Its worker died each time that it was tried. A fit needs about 3 GB of memory"
_DRAWING = threading.Lock()  # matplotlib is not safe in threads, and another's cluster may have several to a worker


def fit_to_files(recipe: Recipe, options: Mapping[str, Any], release: str) -> Files:
    """Fit a recipe on a worker, and return the result's files.

    `fit` turns on float64 for itself, whatever the worker's setting.
    """
    if version("hivjax") != release:
        raise InputError(f"A worker has hivjax {version('hivjax')}, and this is {release}. Install the same on both.")
    warnings.filterwarnings("ignore", category=imisjax.ConvergenceWarning)  # the table says it
    result = fit(_study_of(recipe), progress=False, **options)
    with _DRAWING:
        return {**files_of(result), REPORT: result.page().html()}


def fit_in_place(recipe: Recipe, options: Mapping[str, Any], folder: Path, overwrite: bool) -> Files:
    """Fit a recipe in `folder`, on a worker on this machine, so that the fit resumes if it is stopped.

    It has no files left to return.
    """
    warnings.filterwarnings("ignore", category=imisjax.ConvergenceWarning)
    fit(_study_of(recipe), folder, overwrite=overwrite, reuse=True, progress=False, **options)
    return {}


def _study_of(recipe: Recipe) -> Study:
    """The study of a recipe, with its files of code trusted.

    The user who sent the recipe has named those files, so the worker may run them.
    """
    for source in recipe.code.values():
        trust.allow(source)
    return assemble(recipe)


def ready(task: Task, job: Job) -> Callable[[], Files]:
    assert job.study is not None
    if job.in_place:
        return functools.partial(fit_in_place, job.study.recipe, job.options, *job.in_place)
    return functools.partial(task, job.study.recipe, job.options, version("hivjax"))
