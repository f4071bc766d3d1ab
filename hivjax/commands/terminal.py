"""What a command shows: progress on standard error, and a short summary on standard output."""

import contextlib
import math
import sys
import textwrap
import time
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

from rich import progress as bars
from rich.console import Console

from hivjax.wording import Table, estimate, headline_figures
from imisjax.progress import Listener, Progress

_LOG_EVERY = 10.0  # seconds between lines, where there is no terminal to redraw


@contextlib.contextmanager
def progress_display() -> Iterator[Listener]:
    console = Console(stderr=True)
    if not console.is_terminal:
        yield _Log()
        return
    columns = (
        bars.SpinnerColumn(),
        bars.TimeElapsedColumn(),
        bars.TextColumn("{task.description}", markup=False),
    )
    with bars.Progress(*columns, console=console, transient=True, refresh_per_second=4) as display:
        task = display.add_task("Starting", total=None)
        yield lambda progress: display.update(task, description=_describe(progress))


class _Log:
    def __init__(self) -> None:
        self.started, self.shown, self.sampler = time.monotonic(), -math.inf, ""

    def __call__(self, progress: Progress) -> None:
        now = time.monotonic()
        if progress.sampler != self.sampler or progress.seconds_left is None or now - self.shown >= _LOG_EVERY:
            self.shown, self.sampler = now, progress.sampler
            print(f"[{now - self.started:4.0f} s] {_describe(progress)}", file=sys.stderr, flush=True)


def _describe(progress: Progress) -> str:
    left = progress.seconds_left
    if left is None:
        return f"{progress.sampler}: {progress.doing}"
    about = f"{left / 60:.0f} min" if left > 100 else f"{5 * max(math.ceil(left / 5), 1)} s"
    return f"{progress.sampler}: {progress.doing}, about {about} left"


def print_paragraph(text: str) -> None:
    print("\n" + textwrap.fill(text, 100, break_long_words=False, break_on_hyphens=False))


def print_notes(notes: Iterable[str]) -> None:
    for note in notes:
        print_paragraph(f"Note: {note}.")


def print_table(table: Table) -> None:
    rows = [[cell if isinstance(cell, str) else cell.text for cell in row] for row in table]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    print()
    for row in rows:
        print("  " + "  ".join(cell.ljust(width) for cell, width in zip(row, widths, strict=True)).rstrip())


def print_summary(summary: dict[str, Any], folder: Path) -> None:
    print(f"{summary['title']}: {summary['model']}, {summary['variant']}\n")
    for name, figures in summary["parameters"].items():
        print(f"  {name:<22} {estimate(figures)}")
    if summary["parameters"]:
        print("  (posterior mean and 95% interval)\n")
    for label, text in headline_figures(summary):
        print(f"{label + ':':<13}{text}")
    print_paragraph(summary["verdict"])
    print_notes(summary["warnings"])
    print(f"\nReport: {folder / 'report.html'}")
