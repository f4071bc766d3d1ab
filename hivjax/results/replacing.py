"""Make way in a folder for a new fit, and lose nothing that the user did not ask to replace."""

import itertools
from collections.abc import Sequence
from pathlib import Path

from hivjax.files import safe_name
from hivjax.folders import ESTIMATES, POSTERIOR, REPORT, SUMMARY
from hivjax.xlsx import ours_in
from imisjax.toolkit import require_claim

ANALYSES = ("projections", "sensitivity", "budgets", "rounds", "methods", "recovery")  # their folders, by default


def set_aside_analyses(folder: Path, kinds: Sequence[str] = ANALYSES) -> None:
    """Rename the folders of analyses of a fit that is being replaced, so that they do not pass for the new one's."""
    require_claim(folder / POSTERIOR)
    for path in (folder / name for name in kinds if (folder / name).is_dir()):
        names = (f"{path.name}-of-replaced-fit-{number}" for number in itertools.count(1))
        path.rename(next(folder / name for name in names if not (folder / name).exists()))


def remove_sum(folder: Path) -> None:
    """Remove the files of a sum of regions, which would describe the fits that are being replaced."""
    for name in (REPORT, ESTIMATES, *ours_in(folder), POSTERIOR, SUMMARY):
        (folder / name).unlink(missing_ok=True)


def set_aside_fit(folder: Path, made_by: str) -> Path:
    """Move a result that another version made, with its analyses, into a folder within. Returns that folder."""
    require_claim(folder / POSTERIOR)
    name = f"made-by-{safe_name(made_by)}"
    names = itertools.chain([name], (f"{name}-{number}" for number in itertools.count(2)))
    kept = next(folder / name for name in names if not (folder / name).exists())
    kept.mkdir()
    for name in (*ANALYSES, REPORT, ESTIMATES, *ours_in(folder), SUMMARY, POSTERIOR):
        if (folder / name).exists():
            (folder / name).rename(kept / name)
    return kept
