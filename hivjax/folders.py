"""The kinds of result that a folder may hold. Several share the names of their files, so a folder holds one kind."""

import contextlib
import json
from collections.abc import Collection, Mapping
from enum import Enum
from pathlib import Path

from hivjax.errors import InputError
from hivjax.files import write_files

POSTERIOR, SUMMARY, REPORT, ESTIMATES = "posterior.nc", "summary.json", "report.html", "estimates.csv"
CHECKPOINT = "checkpoint"  # the folder of a fit that has not finished
OF_REGIONS = "regions"  # the attribute that marks the posterior.nc of several regions
JOINT_INPUTS = "regions"  # the state in it that marks a joint fit


class Kind(Enum):
    """The kinds of result that a folder can hold. Each value names the kind in a message."""

    FIT = "a single fit"
    NATION = "the sum of a country's regions"
    PLAN = "a plan for a budget"
    PAPER = "the reproduction of a paper"


_KEY_OF_SUMMARY = {Kind.FIT: "sampler", Kind.NATION: "regions", Kind.PLAN: "programmes"}  # which no other kind has


def kind_in(folder: Path) -> Kind | None:
    """The kind of result that the folder holds, or has held if some of its files were deleted."""
    if (folder / CHECKPOINT / f"{JOINT_INPUTS}.npz").exists() or _is_of_regions(folder / POSTERIOR):
        return Kind.NATION
    if (folder / POSTERIOR).exists() or any((folder / CHECKPOINT).glob("*.npz")):
        return Kind.FIT
    if (folder / "allocation.csv").exists():
        return Kind.PLAN
    try:
        summary = json.loads((folder / SUMMARY).read_text(encoding="utf-8"))
        return next((kind for kind, key in _KEY_OF_SUMMARY.items() if key in summary), None)
    except (OSError, ValueError, TypeError):
        if (folder / ESTIMATES).exists() and any(folder.glob(f"*/{POSTERIOR}")) and (folder / REPORT).exists():
            return Kind.NATION  # whose summary is missing or damaged
        return Kind.PAPER if any(folder.glob("fig-*.png")) else None


def _is_of_regions(posterior: Path) -> bool:
    """Whether a posterior.nc is that of several regions, which a file of a single fit is never taken for."""
    if not posterior.is_file():
        return False
    import h5py  # slow to import, and the commands' help does not need it

    with contextlib.suppress(OSError), h5py.File(posterior, locking=False) as file:
        return OF_REGIONS in file.attrs
    return False


def require_room_for(kind: Kind, folder: Path) -> None:
    """Refuse a folder in which this kind of result would replace another kind's files, or the user's own."""
    found = kind_in(folder)
    if found not in (None, kind):
        raise InputError(f"{folder} holds {found.value}, whose files would be replaced. Choose another folder.")
    if found is None and (taken := [name for name in (SUMMARY, REPORT, ESTIMATES) if (folder / name).exists()]):
        raise InputError(
            f"{folder / taken[0]} is not part of {kind.value}, and could be replaced. Move it, or choose another "
            "folder."
        )


def write_result(kind: Kind, folder: Path, contents: Mapping[str, str | bytes | memoryview]) -> None:
    """Write all the files or none. The first is put in place last, so it can mark the others as whole."""
    require_room_for(kind, folder)
    write_files(folder, contents)


def write_analysis(folder: Path, contents: Mapping[str, str | bytes], at_times: Collection[str] = ()) -> None:
    """Write the files of an analysis, unless they might replace the user's own.

    Analyses have files of their own names, so they may share a folder. The first file marks the rest as ours. Those
    that this kind writes only `at_times` are removed if it does not now, since they would be an earlier one's.
    """
    is_ours = (folder / next(iter(contents))).exists()
    if not is_ours and (taken := [name for name in contents if (folder / name).exists()]):
        raise InputError(f"{folder / taken[0]} would be replaced, and may be yours. Move it, or choose another folder.")
    write_files(folder, contents)
    for name in {*at_times} - contents.keys() if is_ours else ():
        (folder / name).unlink(missing_ok=True)
