"""What a sampler tells its caller as it goes."""

from collections.abc import Callable
from typing import NamedTuple


class Progress(NamedTuple):
    sampler: str  # "IMIS" or "NUTS"
    doing: str
    seconds_left: float | None = None  # an estimate, where one can be made


Listener = Callable[[Progress], None]


def silent(progress: Progress) -> None:
    pass


def prefixed(job: str, listener: Listener) -> Listener:
    """For one of several jobs."""
    return lambda progress: listener(progress._replace(sampler=f"{job}, {progress.sampler}"))
