"""What a local worker's process runs. JAX is imported only by its first job, once the process is set up."""

import multiprocessing
import os
import signal
import threading
from collections.abc import Callable, Mapping
from typing import TypeVar

from hivjax import process

Outcome = TypeVar("Outcome")


def set_up(environment: Mapping[str, str]) -> None:
    """Prepare this process for its first job."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is for the batch, which ends its workers
    threading.Thread(target=_end_with_the_batch, daemon=True).start()
    os.environ.update(environment)
    process.set_up()


def outcome_of(work: Callable[[], Outcome]) -> Outcome | str:
    """What `work` returns, or its error as text, since the batch may be unable to unpickle a user's exception."""
    try:
        return work()
    except BaseException as error:  # whatever one fit raises, even SystemExit, the others go on
        from hivjax.batch.jobs import described

        return described(error)


def _end_with_the_batch() -> None:
    """End this process when the batch ends, even if the batch is killed and has no time to stop it."""
    if batch := multiprocessing.parent_process():
        batch.join()
        os._exit(1)
