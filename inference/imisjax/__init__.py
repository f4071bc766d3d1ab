"""Incremental mixture importance sampling for any NumPyro model, with NUTS as its check."""

import warnings

# First, and by name. ArviZ 1.x registers NumPyro to be loaded lazily, and importing a submodule of that
# placeholder loads `numpyro.distributions` twice, which breaks `numpyro.factor`.
with warnings.catch_warnings():
    warnings.filterwarnings(
        "ignore", "IProgress not found"
    )  # of NumPyro's progress bar in a notebook, which is not used
    from numpyro import distributions as _  # noqa: F401

from imisjax.api import cross_check, sample
from imisjax.importance.classic import Classic
from imisjax.joining.api import Joined, join
from imisjax.joining.part import Part
from imisjax.model.target import Coordinates, ModelError
from imisjax.outputs import ConvergenceWarning, summary
from imisjax.runtime.progress import Progress
from imisjax.runtime.storage import StorageError
from imisjax.sensitivity.analyses import contraction, power_scaling, reweight
from imisjax.xla.guard import CompilerWarning

__all__ = [
    "Classic",
    "CompilerWarning",
    "ConvergenceWarning",
    "Coordinates",
    "Joined",
    "ModelError",
    "Part",
    "Progress",
    "StorageError",
    "contraction",
    "cross_check",
    "join",
    "power_scaling",
    "reweight",
    "sample",
    "summary",
]
