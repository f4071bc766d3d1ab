"""Settings for a whole process, so only for one that is ours: a command, or a batch's worker.

Nothing slow is imported here, since they also speed up the imports that follow.
"""

import ctypes
import gc
import sys

_MEGABYTE = 2**20
_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3  # from malloc.h


def tune_memory() -> None:
    gc.set_threshold(200_000, 30, 100)  # tracing makes many objects that live on, and each collection visits them
    # glibc gives each large array fresh pages, which the kernel must first clear. So it is told to reuse freed ones.
    if sys.platform == "linux" and hasattr(library := ctypes.CDLL(None), "mallopt"):
        library.mallopt(_M_MMAP_THRESHOLD, 32 * _MEGABYTE)
        library.mallopt(_M_TRIM_THRESHOLD, 128 * _MEGABYTE)
