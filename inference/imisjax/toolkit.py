"""What a library that is built on imisjax may use, besides the names of `imisjax` itself.

hivjax imports nothing else of it. These names are not a promise to users: they change with hivjax.
"""

from imisjax.hardware import devices, machine
from imisjax.hardware.devices import workers
from imisjax.importance import weights
from imisjax.importance.verdict import HIGHEST_PARETO_K
from imisjax.joining.team import Workers
from imisjax.model.draws import log_likelihoods, prior_draws
from imisjax.model.target import scalars
from imisjax.old_arviz import readable
from imisjax.options import Options
from imisjax.outputs import plain, verdict_in_words
from imisjax.runtime.checkpoint import Checkpoints, RunChanged
from imisjax.runtime.parallel import Batched, Blocked, Compiled, differentiating_blocks, in_threads
from imisjax.runtime.progress import Listener, prefixed, silent
from imisjax.runtime.storage import claimed, require_claim, write_together
from imisjax.sensitivity import combinations
from imisjax.sensitivity.analyses import Reweighting
from imisjax.xla import guard, kernels
from imisjax.xla.compiler import asking_for_tuning, forget_traces, quick_jit, tuned
from imisjax.xla.lifting import lowers_as
from imisjax.xla.recent import Recent

__all__ = [
    "HIGHEST_PARETO_K",
    "Batched",
    "Blocked",
    "Checkpoints",
    "Compiled",
    "Listener",
    "Options",
    "Recent",
    "Reweighting",
    "RunChanged",
    "Workers",
    "asking_for_tuning",
    "claimed",
    "combinations",
    "devices",
    "differentiating_blocks",
    "forget_traces",
    "guard",
    "in_threads",
    "kernels",
    "log_likelihoods",
    "lowers_as",
    "machine",
    "plain",
    "prefixed",
    "prior_draws",
    "quick_jit",
    "readable",
    "require_claim",
    "scalars",
    "silent",
    "tuned",
    "verdict_in_words",
    "weights",
    "workers",
    "write_together",
]
