"""Settings for a whole process, so only for one that is ours: a command, or a batch's worker.

Nothing slow is imported here, since they also speed up the imports that follow.
"""

import ctypes
import gc
import os
import sys
import warnings
from pathlib import Path

_MEGABYTE = 2**20
_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3  # from malloc.h


def set_up() -> None:
    """Set this process's defaults for memory, JAX's compilation cache, logging and matplotlib.

    Each is only a default, which the user's own environment variables override.
    """
    tune_memory()
    cache = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "hivjax"
    folder = os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", str(cache))
    seconds = os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0")
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")  # or each process claims most of a GPU
    if "cpu" in (os.environ.get("JAX_PLATFORMS") or "cpu") and "jax" not in sys.modules:
        os.environ.setdefault(
            "JAX_DEFAULT_DEVICE", "cpu"
        )  # a GPU is slow to compile for, and gets only the large calls
    os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", "3")  # XLA logs its own internals, and a slow compilation, as errors
    os.environ.setdefault("MPLBACKEND", "Agg")
    warnings.filterwarnings("ignore", message="Error (reading|writing) persistent compilation cache")
    if (jax := sys.modules.get("jax")) and not jax.config.jax_compilation_cache_dir:  # it read them at its import
        jax.config.update("jax_compilation_cache_dir", folder)
        jax.config.update("jax_persistent_cache_min_compile_time_secs", float(seconds))


def tune_memory() -> None:
    gc.set_threshold(200_000, 30, 100)  # tracing makes many objects that live on, and each collection visits them
    # glibc gives each large array fresh pages, which the kernel must first clear. So it is told to reuse freed ones.
    if sys.platform == "linux" and hasattr(library := ctypes.CDLL(None), "mallopt"):
        library.mallopt(_M_MMAP_THRESHOLD, 32 * _MEGABYTE)
        library.mallopt(_M_TRIM_THRESHOLD, 128 * _MEGABYTE)
