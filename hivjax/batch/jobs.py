"""The fits of a batch: each study, under each priors file, for each region and seed."""

import itertools
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from hivjax.calibration.fitting import checked_settings
from hivjax.errors import InputError
from hivjax.files import safe_name, unused_name
from hivjax.studies.assembly import load_study, region_names
from hivjax.studies.recipe import study_name
from hivjax.studies.study import Study
from imisjax import StorageError


class Job(NamedTuple):
    name: str  # of its folder
    labels: dict[str, str]  # its study, region, priors and seed
    options: dict[str, Any]  # for `fit`
    study: Study | None
    error: str = ""  # why there is no study
    in_place: tuple[Path, bool] | None = (
        None  # a folder in which its worker keeps checkpoints; and whether to overwrite
    )


def described(error: BaseException) -> str:
    return str(error) if isinstance(error, InputError | StorageError) else f"{type(error).__name__}: {error}"


def list_jobs(
    studies: Sequence[str],
    by_region: bool,
    priors: Sequence[str],
    seeds: Sequence[int],
    changes: Mapping[str, Any],
    options: Mapping[str, Any],
) -> list[Job]:
    """A job for each combination of study, priors, region and seed.

    A study that cannot be read is a job with an error, and costs the others nothing.
    """
    checked_settings({**options, "seed": min(seeds, default=0)})
    jobs: dict[str, Job] = {}
    for given, other_priors in itertools.product(dict.fromkeys(studies), dict.fromkeys(priors) or [None]):
        stem = study_name(Path(given))
        for region, study, error in _studies(given, by_region, {**changes, "priors": other_priors}):
            for seed in dict.fromkeys(seeds) or [0]:
                parts = [stem, region, other_priors and Path(other_priors).stem, f"seed-{seed}" if seed != 0 else ""]
                name = unused_name("-".join(safe_name(part) for part in parts if part), jobs)
                labels = {"study": given, "region": region, "priors": other_priors or "", "seed": str(seed)}
                sampler = {"sampler": study.recipe.sampler} if study else {}
                jobs[name.casefold()] = Job(name, labels, {**sampler, **options, "seed": seed}, study, error)
    return list(jobs.values())


def _studies(given: str, by_region: bool, changes: Mapping[str, Any]) -> list[tuple[str, Study | None, str]]:
    """Each region, with its study or its error."""

    def attempt(region: str) -> tuple[str, Study | None, str]:
        try:
            study = load_study(given, **{**changes, **({"region": region} if region else {})})
        except Exception as error:  # whatever is wrong with one study, the others go on
            return region, None, described(error)
        return region or study.recipe.region, study, ""

    if not by_region:
        return [attempt("")]
    try:
        names = region_names(given, changes)
    except Exception as error:
        return [("", None, described(error))]
    return [attempt(name) for name in names]
