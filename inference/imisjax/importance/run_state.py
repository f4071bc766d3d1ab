"""What a run of IMIS has made so far, and what it has spent."""

import time

import numpy as np

from imisjax.importance import verdict
from imisjax.importance.final_draws import REPLICATES, Final
from imisjax.importance.missed_mass import Coverage
from imisjax.importance.proposal import Pooled, Proposal
from imisjax.importance.search import Search, spent
from imisjax.importance.weighted_sample import Budget
from imisjax.model.evaluate import Evaluator
from imisjax.runtime.checkpoint import Checkpoints
from imisjax.runtime.progress import Listener

SEARCH_SHARE = 0.8  # of the budget; the rest is kept for the final draws
PRIOR_DRAWS = 10_000  # in each first batch, at least: the best chance of touching a narrow mode


class RunState:
    """The searches and the final draws of one run, as its checkpoints hold them."""

    def __init__(
        self,
        evaluate: Evaluator,
        seed: int,
        budget: Budget,
        checkpoints: Checkpoints,
        listener: Listener,
        started: float,
    ) -> None:
        self.evaluate, self.seed, self.budget = evaluate, seed, budget
        self.checkpoints, self.listener, self.dimension = checkpoints, listener, evaluate.target.dimension
        self.final: Final = checkpoints.load("final") or Final()
        self.searches: list[Search] = [checkpoints.load(f"search-{i}") or Search() for i in range(REPLICATES)]
        self._earlier_seconds = max(self.final.seconds, *(search.seconds for search in self.searches))
        self._started = started
        evaluate.deadline = started + SEARCH_SHARE * budget.seconds - self._earlier_seconds

    @property
    def seconds(self) -> float:
        return self._earlier_seconds + time.monotonic() - self._started

    @property
    def proposals(self) -> list[Proposal | None]:
        return [*(search.proposal for search in self.searches), *self.final.extras]

    @property
    def spent(self) -> int:
        return sum(spent(part.history) for part in (*self.searches, self.final)) + spent(self.final.followed)

    def save(self, state: Final) -> None:
        self.final = state._replace(seconds=self.seconds)
        self.checkpoints.save("final", self.final)

    def pooled_proposal(self) -> Pooled | None:
        parts = tuple(proposal for proposal in self.proposals if proposal is not None)
        return Pooled(parts, self.final.shares) if len(parts) == len(self.proposals) else None

    def coverage(self) -> Coverage:
        proposal = self.pooled_proposal()
        assert proposal is not None
        if self.final.batches:
            found, drawn = self.final.history[-1].diagnostics, sum(batch.drawn for batch in self.final.batches)
            return Coverage(proposal.log_density, found.log_evidence, found.ess / drawn)
        steps = [search.history[-1] for search in self.searches]
        log_evidence = verdict.averaged([step.diagnostics for step in steps]).log_evidence
        log_evidence += np.log1p(sum(self.final.extra_masses))
        return Coverage(proposal.log_density, log_evidence, max(step.efficiency for step in steps))
