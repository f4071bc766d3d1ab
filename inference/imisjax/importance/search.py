"""The state of one search for a proposal, and how a batch of draws is added to it."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.special import logsumexp

from imisjax.importance.mixture import WIDE_FREEDOM, Mixture, largest
from imisjax.importance.prior_tails import Tails
from imisjax.importance.proposal import Proposal
from imisjax.importance.weights import Diagnostics, diagnose
from imisjax.model.evaluate import Batch, Evaluator, joined

SOFTEST = 0.15  # the skirt beyond a bound, in widths of the prior
WINDOW = 8  # batches that the next proposal is fitted to
_MOST_TOPS = 8
_WINDOW_WHILE_TEMPERING = 5  # when they age quickly


class Step(NamedTuple):
    """One row of the history. The diagnostics are of that step's fresh draws, at that step's power."""

    stage: str  # "prior", "modes", "mixture", "flow" or "final"
    power: float
    drawn: int
    evaluations: int
    failures: int
    diagnostics: Diagnostics

    @property
    def efficiency(self) -> float:
        return self.diagnostics.ess / self.drawn


class Lead(NamedTuple):
    """A point that may stand for mass which the proposal lacks."""

    position: Float[np.ndarray, " dimension"]
    log_target: float
    log_mass: float  # the evidence that it seemed to stand for
    source: str  # what found it, in words


class Search(NamedTuple):
    batches: tuple[Batch, ...] = ()
    proposals: tuple[Proposal | None, ...] = ()  # one for each batch; None is the prior
    log_proposals: tuple[Float[np.ndarray, "proposal draw"], ...] = ()  # each batch's log density under each proposal
    fitted: Mixture | None = None  # the mixture from which the next fit by EM starts
    power: float = 0.0  # to which the likelihood is raised; 1 gives the posterior
    softness: float = SOFTEST
    history: tuple[Step, ...] = ()
    settled_at: tuple[int, ...] = ()  # the length of the history each time that the proposal was frozen
    seconds: float = 0.0
    tails: Tails | None = None  # known once there are enough prior draws
    boosts: Float[np.ndarray, " tail"] | None = None
    peaks: Mixture | None = None  # components at the peaks, which stay in every proposal
    from_peaks: bool = False  # whether tempering starts from the peaks, and not from the prior
    sightings: tuple[Lead, ...] = ()  # the heaviest draw of each batch
    prior: Batch | None = None  # its first batch, in which other modes are looked for
    setbacks: tuple[str, ...] = ()  # what broke down, and was set aside

    @property
    def proposal(self) -> Proposal | None:
        return self.proposals[-1] if self.proposals else None

    @property
    def tops(self) -> Mixture | None:
        """The largest of the search's `peaks`, without the wide component that stands beside them."""
        if self.peaks is None:
            return None
        return largest(Mixture(*(x[self.peaks.freedom > WIDE_FREEDOM] for x in self.peaks)), _MOST_TOPS)

    def pooled(self) -> tuple[Batch, Float[np.ndarray, " draw"]]:
        """The recent draws, and their density under the mixture of all their proposals."""
        pool = joined(list(self.batches))
        shares = np.array([batch.drawn for batch in self.batches])[:, None] / pool.drawn
        return pool, np.asarray(logsumexp(np.hstack(self.log_proposals), b=shares, axis=0))


Emphasis = Callable[[Batch], Batch]  # turns the posterior into a part of it


def draw(
    proposal: Proposal | None, evaluate: Evaluator, rng: np.random.Generator, size: int, softness: float | None = None
) -> Batch:
    return evaluate(evaluate.prior_positions(rng, size) if proposal is None else proposal.sample(rng, size), softness)


def log_densities(proposals: Sequence[Proposal | None], batch: Batch) -> Float[np.ndarray, "proposal draw"]:
    return np.vstack([batch.log_target(0.0) if q is None else q.log_density(batch.position) for q in proposals])


def summary(stage: str, power: float, batch: Batch, log_weights: Float[np.ndarray, " draw"]) -> Step:
    with_zeros = np.concatenate([log_weights, np.full(batch.drawn - len(log_weights), -np.inf)])
    return Step(stage, power, batch.drawn, batch.evaluations, batch.failures, diagnose(with_zeros))


def heaviest(batch: Batch, log_proposal: np.ndarray, source: str, count: int = 1) -> tuple[Lead, ...]:
    log_target = batch.log_target()
    log_mass = log_target - log_proposal - np.log(batch.drawn)
    rows = np.argsort(-log_mass)[:count]
    found = (Lead(batch.position[i], float(log_target[i]), float(log_mass[i]), source) for i in rows)
    return tuple(lead for lead in found if np.isfinite(lead.log_mass))


def with_batch(
    search: Search, proposal: Proposal, batch: Batch, stage: str, emphasis: Emphasis | None = None
) -> Search:
    """Add the draws of a new proposal, and forget the oldest batch."""
    kept = slice(1 - (WINDOW if search.power == 1 else _WINDOW_WHILE_TEMPERING), None)
    proposals, batches = (*search.proposals[kept], proposal), search.batches[kept]
    own = proposal.log_density(np.concatenate([old.position for old in (*batches, batch)]))
    *on_old, on_new = np.split(own, np.cumsum([len(old.position) for old in batches]))
    sightings = (*search.sightings, *heaviest(batch, on_new, "a heavy draw of a search"))
    batch = emphasis(batch) if emphasis else batch
    batch = _relative_to(search.peaks, batch) if search.from_peaks else batch
    older = [np.vstack([known[kept], new]) for known, new in zip(search.log_proposals[kept], on_old, strict=True)]
    newest = np.vstack([log_densities(proposals[:-1], batch), on_new]) if batches else on_new[None]
    record = summary(stage, search.power, batch, batch.log_target(search.power) - on_new)
    return search._replace(
        batches=(*batches, batch),
        proposals=proposals,
        log_proposals=(*older, newest),
        history=(*search.history, record),
        sightings=sightings,
    )


def _relative_to(peaks: Mixture | None, batch: Batch) -> Batch:
    """The batch, with `peaks` in place of the prior, so that tempering leads from them to the posterior."""
    assert peaks is not None
    start = Proposal(peaks).log_density(batch.position)
    rest = batch.log_prior + batch.log_likelihood - start
    return batch._replace(log_prior=start, log_likelihood=rest)


def probed(search: Search, peaks: Mixture, batch: Batch, emphasis: Emphasis | None = None, *, cost: int = 0) -> Search:
    """`search`, begun again from `peaks` with a batch of their draws. Its record is at full power."""
    fresh = search._replace(batches=(), proposals=(), log_proposals=(), peaks=peaks, from_peaks=True, power=1.0)
    found = with_batch(fresh, Proposal(peaks), batch, "modes", emphasis)
    *earlier, last = found.history
    last = last._replace(evaluations=last.evaluations + cost)
    return found._replace(history=(*earlier, last), power=0.0, fitted=peaks)


def spent(history: Sequence[Step]) -> int:
    """The number of evaluations in a history that count against the budget."""
    return sum(max(step.drawn, step.evaluations) for step in history)
