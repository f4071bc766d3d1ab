"""Showing a long job's progress: as a bar in a terminal or a notebook, and as lines in a log."""

import contextlib
import html
import math
import sys
import time
from collections.abc import Iterator
from typing import Any

from imisjax import Progress
from imisjax.toolkit import Listener, silent

Shown = Listener | bool | None  # a function told of each step; or whether to show progress (None: if someone watches)

_LOG_EVERY = 8.0  # seconds between lines, where there is nothing to redraw


@contextlib.contextmanager
def listening(shown: Shown) -> Iterator[Listener]:
    is_terminal = sys.stderr is not None and sys.stderr.isatty()
    if callable(shown) or shown is False:
        yield shown or silent
    elif _in_notebook():
        with _notebook_bar() as listener:
            yield listener
    elif is_terminal:
        with _terminal_bar() as listener:
            yield listener
    else:
        yield _Log() if shown else silent


def _in_notebook() -> bool:
    return "IPython" in sys.modules and hasattr(sys.modules["IPython"].get_ipython(), "kernel")


class _Share:
    """How much of the present stage is done, by time; None if that is not known."""

    def __init__(self) -> None:
        self._began = time.monotonic()

    def __call__(self, progress: Progress) -> float | None:
        if progress.seconds_left is None:
            self._began = time.monotonic()
            return None
        spent = time.monotonic() - self._began
        return spent / (spent + progress.seconds_left + 1e-9)


@contextlib.contextmanager
def _notebook_bar() -> Iterator[Listener]:
    """Show a progress bar in a notebook, as plain HTML, which needs no widgets. It is removed at the end."""
    display: Any = sys.modules["IPython"].display.display
    handle, share = display({"text/plain": "Starting"}, raw=True, display_id=True), _Share()

    def show(progress: Progress) -> None:
        done, words = share(progress), _described(progress)
        bar = "<progress></progress>" if done is None else f'<progress value="{done:.2f}"></progress>'
        handle.update({"text/html": f"{bar} {html.escape(words)}", "text/plain": words}, raw=True)

    try:
        yield show
    finally:
        handle.update({"text/plain": ""}, raw=True)


@contextlib.contextmanager
def _terminal_bar() -> Iterator[Listener]:
    from rich import progress as bars
    from rich.console import Console

    words = bars.TextColumn("{task.description}", markup=False)
    columns, share = (bars.SpinnerColumn(), bars.TimeElapsedColumn(), bars.BarColumn(12), words), _Share()
    with bars.Progress(*columns, console=Console(stderr=True), transient=True, refresh_per_second=4) as display:
        task = display.add_task("Starting", total=1.001)  # never finished, which would stop the clock
        yield lambda progress: display.update(task, description=_described(progress), completed=share(progress) or 0)


class _Log:
    def __init__(self) -> None:
        self.started, self.shown, self.sampler = time.monotonic(), -math.inf, ""

    def __call__(self, progress: Progress) -> None:
        now = time.monotonic()
        if progress.sampler != self.sampler or now - self.shown >= _LOG_EVERY:
            self.shown, self.sampler = now, progress.sampler
            print(f"[{now - self.started:4.0f} s] {_described(progress)}", file=sys.stderr, flush=True)


def _described(progress: Progress) -> str:
    left = progress.seconds_left
    if left is None:
        return f"{progress.sampler}: {progress.doing}"
    about = f"{left / 60:.0f} min" if left > 100 else f"{5 * max(math.ceil(left / 5), 1)} s"
    return f"{progress.sampler}: {progress.doing}, about {about} left of this stage"
