"""What every reproduction does with its figures and its page, and what it hands back."""

from collections.abc import Iterable, Mapping
from pathlib import Path
from types import ModuleType
from typing import Any, NamedTuple

from hivjax.folders import REPORT, Kind, write_result
from hivjax.pages.document import Document, drawing, png
from hivjax.wording import Table
from imisjax import Progress
from imisjax.toolkit import Listener


class Reproduction(NamedTuple):
    table: Table  # the paper's figures beside ours
    notes: list[str]
    converged: bool = True


def drawn(figures: ModuleType, numbers: Iterable[str], runs: Any, progress: Listener) -> dict[str, bytes]:
    """The paper's figures as PNG images, by number. Fig. S2 is drawn by `figures.fig_s2(runs)`."""
    progress(Progress("Results", "drawing the figures"))
    with drawing():
        return {number: png(getattr(figures, f"fig_{number.lower()}")(runs)) for number in numbers}


def write(folder: Path, tables: Mapping[str, str], images: Mapping[str, bytes], page: Document) -> None:
    figures = {f"fig-{number}.png": x for number, x in images.items()}
    write_result(Kind.PAPER, folder, {**tables, **figures, REPORT: page.html()})
