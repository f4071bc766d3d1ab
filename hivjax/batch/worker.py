"""What a local worker's process runs. JAX is imported only by its first job, once the process is set up."""

import contextlib
import multiprocessing
import os
import signal
import threading
from collections.abc import Mapping
from typing import Any

from hivjax import process


def serve(pipe: Any, environment: Mapping[str, str]) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is for the batch, which stops us
    threading.Thread(target=_end_with_the_batch, daemon=True).start()
    os.environ.update(environment)
    process.set_up()
    with contextlib.suppress(EOFError, BrokenPipeError):
        while True:
            work = pipe.recv()
            try:
                outcome = work()
            except Exception as error:  # whatever one fit raises, the others go on
                from hivjax.batch.jobs import described

                outcome = described(error)
            pipe.send(outcome)


def _end_with_the_batch() -> None:
    """Even if that is killed, and has no time to stop us."""
    if batch := multiprocessing.parent_process():
        batch.join()
        os._exit(1)
