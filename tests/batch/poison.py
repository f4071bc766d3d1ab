"""Tasks that a worker can run without importing hivjax's models."""

import os
import sys
import time
from pathlib import Path


def task(recipe, options, release):
    return os._exit(1) if recipe == "poison" else {"file": 1 / len(recipe)}


def report(recipe, options, release):
    """Returns the worker's process id, and whether JAX had been imported when this module was."""
    if recipe == "exit":
        sys.exit("no more")
    if isinstance(recipe, Path):
        recipe.with_suffix(".new").write_text(str(os.getpid()))
        recipe.with_suffix(".new").replace(recipe)
        time.sleep(60)
    return {"pid": os.getpid(), "jax": HAD_JAX, "set up": HAD_SETTINGS}


HAD_JAX, HAD_SETTINGS = "jax" in sys.modules, "XLA_PYTHON_CLIENT_PREALLOCATE" in os.environ
