"""The fresh draws from frozen proposals, which alone enter the result.

Draws that a proposal was fitted to look better than they are: they can show a fine ESS while the evidence
is well short.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.special import logsumexp

from imisjax.hardware.devices import workers
from imisjax.importance import verdict
from imisjax.importance.proposal import Proposal
from imisjax.importance.search import Lead, Step, draw, log_densities, summary
from imisjax.importance.weights import Diagnostics
from imisjax.model.evaluate import Batch, Evaluator, joined
from imisjax.runtime.parallel import in_threads

REPLICATES = 2


class Final(NamedTuple):
    """The state of the final draws. The parts of the final proposal are the replicates' own, and then the `extras`."""

    attempt: int = 1
    batches: tuple[Batch, ...] = ()  # this attempt's draws: one batch for each part
    log_proposals: tuple[Float[np.ndarray, "part draw"], ...] = ()
    history: tuple[Step, ...] = ()  # this and all later fields cover earlier attempts too
    stops: tuple[str | None, ...] = ()  # why each search ended early, if it did
    seconds: float = 0.0
    extras: tuple[Proposal, ...] = ()  # proposals fitted to mass that the replicates lacked
    extra_shares: tuple[float, ...] = ()  # each extra's draws, for each draw from the replicates
    leads: tuple[Lead, ...] = ()  # all the leads that were ever followed: the verdict answers for each
    followed: tuple[Step, ...] = ()  # the steps taken in following them
    audited: int = 0  # the last attempt whose proposals were searched for leads
    notes: tuple[str, ...] = ()
    extra_masses: tuple[float, ...] = ()  # each extra's mass, over that which the replicates found
    setbacks: tuple[str, ...] = ()  # why the look for missed mass is not whole
    earlier: tuple[Diagnostics, ...] = ()  # the diagnostics of each earlier attempt's final draws

    @property
    def shares(self) -> Float[np.ndarray, " part"]:
        shares = np.array([*[1 / REPLICATES] * REPLICATES, *self.extra_shares])
        return shares / shares.sum()

    def pooled(self, parts: list[int] | None = None) -> tuple[Batch, Float[np.ndarray, " draw"]]:
        """The draws of `parts`, or of all, and their density under the mixture that they came from."""
        parts = list(range(len(self.batches))) if parts is None else parts
        draws = joined([self.batches[part] for part in parts])
        shares = np.array([self.batches[part].drawn for part in parts])[:, None] / draws.drawn
        densities = np.hstack([self.log_proposals[part][parts] for part in parts])
        return draws, np.asarray(logsumexp(densities, b=shares, axis=0))


def with_draws(final: Final, proposals: list[Proposal | None], evaluate: Evaluator, seed: int, total: int) -> Final:
    """The final draws, with each part brought up to its share of `total` draws.

    A new part also weighs the earlier draws.
    """

    def extended(part: int) -> tuple[Batch, np.ndarray, Batch]:
        is_new = part >= len(final.batches)
        size = max(int(final.shares[part] * total) - (0 if is_new else final.batches[part].drawn), 20)
        fresh = draw(
            proposals[part], evaluate, np.random.default_rng([seed, REPLICATES + part, len(final.history)]), size
        )
        densities = log_densities(proposals, fresh)
        if is_new:
            return fresh, densities, fresh
        old, known = final.batches[part], final.log_proposals[part]
        known = np.vstack([known, *(log_densities([q], old) for q in proposals[len(known) :])])
        return joined([old, fresh]), np.hstack([known, densities]), fresh

    batches, log_proposals, fresh = zip(*in_threads(extended, range(len(proposals)), workers()), strict=True)
    final, cost = final._replace(batches=batches, log_proposals=log_proposals), joined(list(fresh))
    draws, log_proposal = final.pooled()
    record = summary("final", 1.0, draws, draws.log_target() - log_proposal)
    record = record._replace(drawn=cost.drawn, evaluations=cost.evaluations, failures=cost.failures)
    return final._replace(history=(*final.history, record))


def replicates(final: Final) -> list[verdict.Replicate]:
    """What each replicate would have concluded without the other."""
    found = []
    for own in range(REPLICATES):
        draws, log_proposal = final.pooled([own, *range(REPLICATES, len(final.batches))])
        log_weights = draws.log_target() - log_proposal
        diagnostics = summary("final", 1.0, draws, log_weights).diagnostics
        found.append(verdict.Replicate(diagnostics, *verdict.moments(draws.position, log_weights)))
    return found
