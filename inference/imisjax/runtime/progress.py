"""What a sampler tells its caller as it goes."""

import contextlib
import threading
import time
from collections.abc import Callable, Iterator
from typing import NamedTuple

_LONGEST_SILENCE = 4.0  # seconds


class Progress(NamedTuple):
    """A report of what a sampler is doing.

    Attributes:
        sampler: The sampler's name: "IMIS", "NUTS", or "Mode" for the Laplace approximation.
        doing: Its present task, in words.
        seconds_left: The time left in that task, where that can be estimated.
    """

    sampler: str
    doing: str
    seconds_left: float | None = None


Listener = Callable[[Progress], None]


def silent(progress: Progress) -> None:
    pass


def prefixed(job: str, listener: Listener) -> Listener:
    """A listener for one of several jobs, which puts the job's name before each report."""
    return lambda progress: listener(progress._replace(sampler=f"{job}, {progress.sampler}"))


@contextlib.contextmanager
def steady(listener: Listener) -> Iterator[Listener]:
    """A listener that passes on each report.

    `listener` also hears the last news again every few seconds while a long step or a compilation runs.
    """
    pulse = _Pulse(listener)
    thread = threading.Thread(target=pulse.beat, daemon=True)
    thread.start()
    try:
        yield pulse
    finally:
        pulse.is_over.set()
        thread.join()


class _Pulse:
    def __init__(self, listener: Listener) -> None:
        self._listener, self._turn, self.is_over = listener, threading.Lock(), threading.Event()
        self._last: Progress | None = None
        self._told, self._heard = 0.0, 0.0  # when it was news, and when it was last passed on
        self._error: BaseException | None = None

    def __call__(self, progress: Progress) -> None:
        with self._turn:
            if self._error:  # a listener may stop a run by raising, which it must then do in the run's own thread
                raise self._error
            self._last, self._told = progress, time.monotonic()
            self._heard = self._told
            self._listener(progress)

    def beat(self) -> None:
        while not self.is_over.wait(_LONGEST_SILENCE / 4) and not self._error:
            with self._turn:
                if self._last and time.monotonic() - self._heard > _LONGEST_SILENCE:
                    self._heard = time.monotonic()
                    left = (self._last.seconds_left or 0) - (self._heard - self._told)
                    try:
                        self._listener(self._last._replace(seconds_left=left if left > 0 else None))
                    except BaseException as error:
                        self._error = error
