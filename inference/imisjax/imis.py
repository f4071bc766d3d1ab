"""IMIS from start to verdict: independent searches, then fresh draws from their frozen proposals.

The estimate uses only draws made after the proposals were frozen. Draws that a proposal was fitted to
look better than they are: they can show a fine ESS while the evidence is well short.
"""

import threading
import time
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.special import logsumexp

from imisjax import adapt, verdict
from imisjax.adapt import Search, Step
from imisjax.checkpoint import Checkpoints
from imisjax.evaluate import Batch, Evaluator, joined
from imisjax.parallel import in_threads, workers
from imisjax.progress import Listener, Progress
from imisjax.sample import Budget, Sample, nothing_found

REPLICATES = 2
_PRIOR_DRAWS = 10_000  # in each first batch, at least: the best chance of touching a narrow mode
_ATTEMPTS = 3  # times that a failed verdict sends the searches back to work, the first included
_SEARCH_SHARE = 0.8  # of the budget; the rest is kept for the final draws
_LARGEST_ROUND = 100_000  # final draws from each replicate between looks at the ESS
_MOST_FINAL_DRAWS = 400  # for each effective draw wanted; a proposal poorer than that needs more fitting
_SAVE_EVERY = 2.0  # seconds


class Final(NamedTuple):
    """The fresh draws of one attempt."""

    attempt: int = 1
    batches: tuple[Batch, ...] = ()  # one for each replicate, of equal size
    log_proposals: tuple[Float[np.ndarray, "replicate draw"], ...] = ()
    history: tuple[Step, ...] = ()  # of earlier attempts too
    stops: tuple[str | None, ...] = ()  # why each search ended early, if it did
    leads: tuple[np.ndarray, ...] = ()  # the heaviest draw of each earlier attempt
    seconds: float = 0.0


class Run:
    """Every random number comes from the seed and a position in the run, so a resumed run is the same run."""

    def __init__(
        self,
        evaluate: Evaluator,
        seed: int,
        ess: int,
        budget: Budget,
        checkpoints: Checkpoints,
        listener: Listener,
        started: float,
        start: np.ndarray | None = None,
    ) -> None:
        """`start` has positions from a similar posterior. Only the first replicate uses it: the other checks it."""
        self._start = start
        self.evaluate, self.seed, self.ess, self.budget = evaluate, seed, ess, budget
        self.checkpoints, self.listener = checkpoints, listener
        self.final: Final = checkpoints.load("final") or Final()
        self.searches: list[Search] = [checkpoints.load(f"search-{i}") or Search() for i in range(REPLICATES)]
        self._require_same_likelihood()
        self._earlier_seconds = max(self.final.seconds, *(search.seconds for search in self.searches))
        self._started = started
        self._abandoned = threading.Event()

    @property
    def seconds(self) -> float:
        return self._earlier_seconds + time.monotonic() - self._started

    def _require_same_likelihood(self) -> None:
        """Prior draws may all have zero likelihood, whatever the data. The saved draws cannot."""
        for search in self.searches:
            if search.batches and len(saved := search.batches[-1].log_likelihood[:100]):
                values = self.evaluate.prior_terms(search.batches[-1].position[:100]).values
                if not np.allclose(self.evaluate.log_likelihood(values), saved, rtol=1e-7, atol=1e-7):
                    raise self.checkpoints.changed(["the data or the likelihood"])

    def finish(self) -> Sample:
        while True:
            try:
                stops = in_threads(self._search, range(REPLICATES), workers())
            except BaseException:
                self._abandoned.set()
                raise
            if not any(len(search.batches[-1].position) for search in self.searches):
                return nothing_found(self.evaluate, tuple(s.history for s in self.searches), self.seconds)
            self.final = self.final._replace(stops=tuple(stops))
            sample, spent = self._draw_final()
            reasons = list(dict.fromkeys(stop for stop in (*stops, spent) if stop))
            power = min(search.power for search in self.searches)
            unfinished = [f"a search raised the likelihood's power only to {power:.2g} of 1"] if power < 1 else []
            problems = (*unfinished, *sample.problems)
            if not problems or reasons or self.final.attempt == _ATTEMPTS:
                return sample._replace(problems=(*reasons, *problems) if problems else ())
            leads = self.final.leads
            if len(sample.log_weights):
                leads += (sample.draws.position[sample.log_weights.argmax()],)
            self.final = Final(self.final.attempt + 1, history=self.final.history, leads=leads, seconds=self.seconds)
            self.checkpoints.save("final", self.final)

    def _search(self, replicate: int) -> str | None:
        """Adapt one replicate's proposal. Returns why it stopped early, if it did."""
        search, saved, stop = self.searches[replicate], time.monotonic(), None
        if self.final.batches:  # resumed among the final draws
            return self.final.stops[replicate]
        size = adapt.batch_size(self.evaluate.target.dimension)
        prior_draws = int(min(max(size, _PRIOR_DRAWS), self.budget.evaluations / 4 / REPLICATES))
        while len(search.settled_at) < self.final.attempt and not self._abandoned.is_set():
            drawn = REPLICATES * (sum(step.drawn for step in search.history) + size)
            drawn += sum(step.drawn for step in self.final.history)
            spent = self.budget.exhausted(drawn / _SEARCH_SHARE, self.seconds / _SEARCH_SHARE)
            if search.history and (stop := adapt.dead_end(search) or spent):
                break
            began = time.monotonic()
            rng = np.random.default_rng([self.seed, replicate, len(search.history)])
            if self._start is not None and replicate == 0 and len(search.history) == 1:
                search = adapt.warm_step(search, self.evaluate, rng, self._start)
            else:
                search = adapt.step(search._replace(leads=self.final.leads), self.evaluate, rng, prior_draws)
            if adapt.has_settled(search, self.ess / REPLICATES):
                search = search._replace(settled_at=(*search.settled_at, len(search.history)))
            self.searches[replicate] = search
            self._report_search(time.monotonic() - began)
            if time.monotonic() - saved > _SAVE_EVERY and not self._abandoned.is_set():
                self.checkpoints.save(f"search-{replicate}", search._replace(seconds=self.seconds))
                saved = time.monotonic()
        if not self._abandoned.is_set():
            self.checkpoints.save(f"search-{replicate}", search._replace(seconds=self.seconds))
        return stop

    def _report_search(self, step_seconds: float) -> None:
        slowest = min(self.searches, key=lambda search: (search.power, len(search.history)))
        if len(slowest.history) > 2:  # the first steps are mostly compilation
            last = slowest.history[-1]
            doing = (
                f"fitting the proposal ({last.diagnostics.ess / last.drawn:.0%} efficient)"
                if slowest.power == 1
                else f"finding the posterior (likelihood power {slowest.power:.2g})"
            )
            self.listener(Progress("IMIS", doing, min(step_seconds, 4.0) * adapt.steps_left(slowest)))

    def _draw_final(self) -> tuple[Sample, str | None]:
        """Draw until the ESS wanted is reached. Returns the sample, and the budget that ran out if one did."""
        smallest = adapt.batch_size(self.evaluate.target.dimension)
        arrived = all(search.power == 1 for search in self.searches)  # if not, a small sample shows the failure
        while True:
            sample = self._assess() if self.final.batches else None
            used = sum(step.drawn for part in (*self.searches, self.final) for step in part.history)
            affordable = (self.budget.evaluations - used) // REPLICATES
            if sample is None:
                last = self.searches[0].history[-1]
                size = self.ess * last.drawn / max(last.diagnostics.ess, 1) / REPLICATES / 2 * arrived
            else:
                if (
                    sample.diagnostics.ess >= self.ess
                    or not arrived
                    or sample.draws.drawn > _MOST_FINAL_DRAWS * self.ess
                ):
                    return sample, None
                if self.final.attempt < _ATTEMPTS and _is_hopeless(sample, self.ess):
                    return sample, None
                if spent := self.budget.exhausted(used + REPLICATES * 100, self.seconds):
                    return sample, spent
                size = sample.draws.drawn * (1.05 * self.ess / max(sample.diagnostics.ess, 1) - 1) / REPLICATES
            self._add_round(int(max(min(max(size, smallest), _LARGEST_ROUND, affordable), 100)))

    def _add_round(self, size: int) -> None:
        began, final = time.monotonic(), self.final
        proposals = [search.proposal for search in self.searches]

        def draw(replicate: int) -> tuple[Batch, np.ndarray]:
            rng = np.random.default_rng([self.seed, REPLICATES + replicate, len(final.history)])
            batch = adapt.draw(proposals[replicate], self.evaluate, rng, size)
            return batch, adapt.log_densities(proposals, batch)

        batches, log_proposals = zip(*in_threads(draw, range(REPLICATES), workers()), strict=True)
        fresh = joined(list(batches))
        if final.batches:
            batches = tuple(joined([old, new]) for old, new in zip(final.batches, batches, strict=True))
            log_proposals = tuple(np.hstack(pair) for pair in zip(final.log_proposals, log_proposals, strict=True))
        final = final._replace(batches=batches, log_proposals=log_proposals)
        record = adapt.summary("final", 1.0, *_pooled(final))
        record = record._replace(drawn=fresh.drawn, evaluations=fresh.evaluations, failures=fresh.failures)
        self.final = final._replace(history=(*final.history, record), seconds=self.seconds)
        self.checkpoints.save("final", self.final)

        ess = max(record.diagnostics.ess, 1)
        left = (time.monotonic() - began) / size * batches[0].drawn * max(self.ess / ess - 1, 0)
        self.listener(Progress("IMIS", f"final draws (ESS {ess:,.0f} of {self.ess:,})", left))

    def _assess(self) -> Sample:
        draws, log_weights = _pooled(self.final)
        diagnostics = self.final.history[-1].diagnostics
        replicates = []
        for own, (batch, log_proposals) in enumerate(zip(self.final.batches, self.final.log_proposals, strict=True)):
            alone = batch.log_target() - log_proposals[own]
            summary = adapt.summary("final", 1.0, batch, alone)
            replicates.append(verdict.Replicate(summary.diagnostics, *verdict.moments(batch.position, alone)))

        recent = [step.diagnostics for search in self.searches for step in search.history[-2:] if step.power == 1]
        problems = verdict.weight_problems(diagnostics, self.ess)
        problems += verdict.trend_problems(verdict.averaged(recent), diagnostics) if recent else []
        problems += verdict.replicate_problems(replicates, self.evaluate.target.coordinate_names)
        return Sample(
            draws,
            log_weights,
            diagnostics,
            (*(search.history for search in self.searches), self.final.history),
            tuple(search.proposal for search in self.searches if search.proposal),
            tuple(replicates),
            tuple(problems),
            tuple(verdict.failure_warnings(draws.failures, draws.evaluations)),
            self.seconds,
            self.searches[0].softness,
        )


def _is_hopeless(sample: Sample, ess_wanted: int) -> bool:
    """Whether the remaining draws would not cure the weights, so that the searches should go on at once."""
    done = sample.diagnostics.ess / ess_wanted
    heavy_tail = sample.diagnostics.pareto_k > verdict.HIGHEST_PARETO_K and sample.diagnostics.ess > 2000
    return heavy_tail or sample.diagnostics.max_weight * min(2 * done, 1) > verdict.HIGHEST_WEIGHT


def _pooled(final: Final) -> tuple[Batch, Float[np.ndarray, " draw"]]:
    """All the replicates' draws, weighted against the equal mixture of their proposals."""
    draws = joined(list(final.batches))
    return draws, draws.log_target() - logsumexp(np.hstack(final.log_proposals), axis=0, b=1 / REPLICATES)
