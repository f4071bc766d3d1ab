"""Incremental mixture importance sampling for any NumPyro model, with NUTS as its check."""

from imisjax.api import ConvergenceWarning, sample
from imisjax.checkpoint import StorageError
from imisjax.classic import Classic
from imisjax.outputs import summary
from imisjax.progress import Progress
from imisjax.target import Coordinates, ModelError

__all__ = [
    "Classic",
    "ConvergenceWarning",
    "Coordinates",
    "ModelError",
    "Progress",
    "StorageError",
    "sample",
    "summary",
]
