"""IMIS from start to verdict: independent searches, a look for what they lack, and then fresh draws."""

import threading
import time
from collections.abc import Callable, Sequence

import numpy as np

from imisjax import adapt, final, leads, opening, pace, rough, verdict
from imisjax.checkpoint import Checkpoints
from imisjax.evaluate import Evaluator
from imisjax.final import REPLICATES, Final
from imisjax.flow import Flow
from imisjax.leads import Coverage
from imisjax.parallel import in_threads, workers
from imisjax.progress import Listener, Progress
from imisjax.proposal import Pooled, Proposal
from imisjax.sample import Budget, Sample, nothing_found
from imisjax.search import Lead, Search, Step, batch_size, draw, heaviest, spent
from imisjax.weights import diagnose

_PRIOR_DRAWS = 10_000  # in each first batch, at least: the best chance of touching a narrow mode
_ATTEMPTS = 3  # times that a failed verdict sends the searches back to work, the first included
_MOST_EXTRAS = 6
_SEARCH_SHARE = 0.8  # of the budget; the rest is kept for the final draws
_LARGEST_ROUND = 200_000  # final draws between looks at the ESS
_MOST_FINAL_DRAWS = 300  # for each effective draw wanted; a proposal poorer than that needs more fitting
_MOST_NUMBERS = 3000  # in those draws, which bounds their time and memory in many dimensions
_SAVE_EVERY = 5.0  # seconds
_NUTS_ALONE = 'Importance sampling may not suit this posterior: try sampler="nuts-alone", which gives no evidence.'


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
        on_flow: Callable[[Flow], object] = lambda flow: None,
    ) -> None:
        """`start` has positions from a similar posterior. Only the first replicate uses it: the other checks it.

        `on_flow` is told of each flow, so that what will use one can be compiled meanwhile.
        """
        self._start, self._on_flow = start, on_flow
        self.evaluate, self.seed, self.ess, self.budget = evaluate, seed, ess, budget
        self.checkpoints, self.listener, self.dimension = checkpoints, listener, evaluate.target.dimension
        self.final: Final = checkpoints.load("final") or Final()
        self.searches: list[Search] = [checkpoints.load(f"search-{i}") or Search() for i in range(REPLICATES)]
        self._require_same_likelihood()
        self._earlier_seconds = max(self.final.seconds, *(search.seconds for search in self.searches))
        self._started = started
        self._abandoned = threading.Event()

    @property
    def seconds(self) -> float:
        return self._earlier_seconds + time.monotonic() - self._started

    @property
    def _proposals(self) -> list[Proposal | None]:
        return [*(search.proposal for search in self.searches), *self.final.extras]

    @property
    def _spent(self) -> int:
        return sum(spent(part.history) for part in (*self.searches, self.final)) + spent(self.final.followed)

    @property
    def _arrived(self) -> bool:
        return all(search.power == 1 or search.settled_at for search in self.searches)

    def _require_same_likelihood(self) -> None:
        """Prior draws may all have zero likelihood, whatever the data. The saved draws cannot."""
        for search in self.searches:
            if search.batches and len((saved := search.batches[-1].rows(slice(rough.EXACT))).position):
                now = self.evaluate.log_posterior(saved.position)
                if not np.allclose(now, saved.log_target(), rtol=1e-7, atol=1e-7):
                    raise self.checkpoints.changed(["the data or the likelihood"])

    def _save(self, state: Final) -> None:
        self.final = state._replace(seconds=self.seconds)
        self.checkpoints.save("final", self.final)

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
            if self._arrived and self.final.audited < self.final.attempt:
                self._audit()
            sample, is_over = self._concluded()
            if not sample.problems or is_over or self.final.attempt == _ATTEMPTS:
                return sample
            note = f"the final draws were made again after more searching, because {sample.problems[0]}"
            again = self.final._replace(batches=(), log_proposals=(), notes=(*self.final.notes, note))
            self._save(again._replace(attempt=again.attempt + 1))

    def with_leads(self, found: Sequence[Lead]) -> Sample | None:
        """The sample again, after following those of the leads that it does not cover. None if it covers all."""
        return self._concluded()[0] if self._follow(self.coverage().lacks(found)) else None

    def _search(self, replicate: int) -> str | None:
        """Adapt one replicate's proposal. Returns why it stopped early, if it did."""
        search, saved, stop = self.searches[replicate], time.monotonic(), None
        if self.final.batches or self.final.audited == self.final.attempt:  # resumed after the searches
            return self.final.stops[replicate]
        while len(search.settled_at) < self.final.attempt and not self._abandoned.is_set():
            used = REPLICATES * (spent(search.history) + batch_size(self.dimension))
            used += spent(self.final.history + self.final.followed)
            ran_out = self.budget.exhausted(used / _SEARCH_SHARE, self.seconds / _SEARCH_SHARE)
            if search.history and (stop := pace.dead_end(search, self.dimension) or ran_out):
                break
            began = time.monotonic()
            search = self._step(search, replicate, (self.budget.evaluations * _SEARCH_SHARE - used) / REPLICATES)
            if pace.has_settled(search, self.ess / REPLICATES):
                search = search._replace(settled_at=(*search.settled_at, len(search.history)))
            self.searches[replicate] = search
            self._report_search(time.monotonic() - began)
            if search.proposal and search.proposal.flow:
                self._on_flow(search.proposal.flow)
            if time.monotonic() - saved > _SAVE_EVERY and not self._abandoned.is_set():
                self.checkpoints.save(f"search-{replicate}", search._replace(seconds=self.seconds))
                saved = time.monotonic()
        if not self._abandoned.is_set():
            self.checkpoints.save(f"search-{replicate}", search._replace(seconds=self.seconds))
        return stop

    def _step(self, search: Search, replicate: int, allowance: float) -> Search:
        rng = np.random.default_rng([self.seed, replicate, len(search.history)])
        if search.tails is None and search.proposal:  # from a checkpoint of format 1
            search = opening.with_tails(search, self.evaluate(self.evaluate.prior_positions(rng, 4000)).position)
        if pace.should_open_again(search, self.dimension):
            search = opening.again(search, draw(None, self.evaluate, rng, _PRIOR_DRAWS))
        if search.tails is not None:
            return adapt.step(search, self.evaluate, rng)
        if not opening.is_ready(search, self.dimension):
            size = int(min(_PRIOR_DRAWS, self.budget.evaluations / 4 / REPLICATES))
            return opening.with_prior_batch(search, draw(None, self.evaluate, rng, size))
        if (
            self._start is not None
            and replicate == 0
            and (warm := adapt.warm_step(search, self.evaluate, rng, self._start))
        ):
            return warm
        return opening.opened(search, self.evaluate, rng, allowance / 2)

    def _report_search(self, step_seconds: float) -> None:
        """On one core the searches take turns, so one of them may not have begun."""
        begun = [search for search in self.searches if search.history]
        slowest = min(begun, key=lambda search: (search.power, len(search.history)))
        waiting = len(slowest.history) + pace.steps_left(slowest) if len(begun) < REPLICATES else 0
        if len(slowest.history) > 2:  # the first steps are mostly compilation
            doing = (
                f"fitting the proposal ({slowest.history[-1].efficiency:.0%} efficient)"
                if slowest.power == 1
                else f"finding the posterior (likelihood power {slowest.power:.2g})"
            )
            self.listener(Progress("IMIS", doing, min(step_seconds, 4.0) * (pace.steps_left(slowest) + waiting)))

    def _pooled_proposal(self) -> Pooled | None:
        parts = tuple(proposal for proposal in self._proposals if proposal is not None)
        return Pooled(parts, self.final.shares) if len(parts) == len(self._proposals) else None

    def coverage(self) -> Coverage:
        proposal = self._pooled_proposal()
        assert proposal is not None
        if self.final.batches:
            found, drawn = self.final.history[-1].diagnostics, sum(batch.drawn for batch in self.final.batches)
            return Coverage(proposal.log_density, found.log_evidence, found.ess / drawn)
        steps = [search.history[-1] for search in self.searches]
        log_evidence = verdict.averaged([step.diagnostics for step in steps]).log_evidence
        return Coverage(proposal.log_density, log_evidence, max(step.efficiency for step in steps))

    def _audit(self) -> None:
        """Before the final draws, follow whatever the searches saw or can find that their proposals lack."""
        self.listener(Progress("IMIS", "looking for missed mass"))
        coverage = self.coverage()
        found = leads.confirmed([lead for search in self.searches for lead in search.sightings], self.evaluate)
        if not self.final.audited and self.budget.evaluations - self._spent > 5000 * self.dimension:
            rng = np.random.default_rng([self.seed, 1500])
            in_tails, cost = leads.in_the_tails(self.evaluate, self.searches[-1], coverage, rng)
            record = Step("modes", 1.0, 0, cost, 0, diagnose(np.empty(0)))
            self.final = self.final._replace(followed=(*self.final.followed, record))
        else:
            in_tails = []
        self._follow([*in_tails, *coverage.lacks([*found, *self.final.leads], 3 * leads.HEAVY)])
        self._save(self.final._replace(audited=self.final.attempt))

    def _follow(self, found: Sequence[Lead]) -> bool:
        """Whether any proposal was added for them. Either way they are remembered."""
        # The mass at the top of a climb is a guess, which following it replaces. A heavy draw is evidence.
        seen = [lead for lead in found if lead.source != leads.BY_CLIMBING]
        self.final, before = self.final._replace(leads=(*self.final.leads, *seen)), len(self.final.extras)
        most = _MOST_EXTRAS if self.dimension <= pace.MANY_DIMENSIONS else 2
        while (
            found
            and len(self.final.extras) < most
            and not self.budget.exhausted(self._spent / _SEARCH_SHARE, self.seconds)
        ):
            self._add_extra(found[0])
            found = self.coverage().lacks(found[1:])
        return len(self.final.extras) > before

    def _add_extra(self, lead: Lead) -> None:
        state, allowance = self.final, self.budget.evaluations * _SEARCH_SHARE - self._spent
        self.listener(Progress("IMIS", f"following up {lead.source}"))
        coverage, rng = self.coverage(), np.random.default_rng([self.seed, 1600, len(state.extras)])
        search = leads.followed(lead, self.evaluate, self.searches[-1], coverage, rng, allowance)
        assert search.proposal is not None
        mass, share = leads.mass(search, coverage), float(np.clip(leads.share_needed(search, coverage), 0.03, 2.0))
        is_news = lead.source != leads.BY_CLIMBING or mass >= 0.001 or search.history[-1].power < 1
        note = f"{lead.source} showed mass that the proposal lacked, so a part was added for it"
        if search.history[-1].power == 1:
            note += (
                f" ({'about ' + format(mass / (1 + mass), '.1%') if mass >= 0.001 else 'under 0.1%'} of the posterior)"
            )
        state = state._replace(
            extras=(*state.extras, search.proposal),
            extra_shares=(*state.extra_shares, share * (1 + sum(state.extra_shares))),
            followed=state.followed + search.history,
            notes=(*state.notes, *[note] * is_news),
        )
        self._save(state)

    def _concluded(self) -> tuple[Sample, bool]:
        """The final draws and their verdict; and whether more searching is ruled out."""
        ran_out = self._draw_final()
        reasons = list(dict.fromkeys(stop for stop in (*self.final.stops, ran_out) if stop))
        power = min(search.power for search in self.searches)
        unfinished = [] if self._arrived else [f"a search raised the likelihood's power only to {power:.2g} of 1"]
        sample = self._assess()
        if problems := (*unfinished, *sample.problems):
            advice = ["Raise that budget."] if any("budget" in reason for reason in reasons) else []
            advice += (
                [_NUTS_ALONE] * self.evaluate.target.is_differentiable
                if len(advice) < len(reasons) or not reasons
                else []
            )
            sample = sample._replace(problems=(*reasons, *problems), advice=tuple(advice))
        return sample, bool(reasons)

    def _draw_final(self) -> str | None:
        """Draw until the ESS wanted is reached, following up any heavy draw. Returns the budget that ran out."""
        smallest = min(REPLICATES * batch_size(self.dimension), 8000)
        most = self.ess * np.clip(_MOST_NUMBERS / self.dimension, 5, _MOST_FINAL_DRAWS)
        while True:
            drawn = sum(batch.drawn for batch in self.final.batches)
            if not drawn:
                efficiency = max(max(search.history[-1].efficiency for search in self.searches), 1 / most)
                more = (
                    min(self.ess / efficiency / 2, most / 4) * self._arrived
                )  # if they have not, a small sample shows the failure
            elif len(self.final.batches) < len(self._proposals):
                more = (
                    sum(batch.drawn for batch in self.final.batches[:REPLICATES]) / self.final.shares[0] / REPLICATES
                    - drawn
                )
            else:
                found = self.final.history[-1].diagnostics
                if not self._arrived or found.ess == 0:
                    return None
                if found.max_weight * found.ess > leads.HEAVY and self._follow(self._heavy_draws()):
                    continue
                # A hard search leaves more to go wrong, and each fresh draw is a chance to show it. A minor lobe's
                # draws are heavy too, so its share is less certain than the whole's ESS suggests.
                steps = [*self.final.followed, *(step for search in self.searches for step in search.history[1:])]
                thorough = min(0.75 * sum(step.drawn for step in steps), 2.5 * self.ess * drawn / found.ess)
                needed = max(drawn * self.ess / min(found.ess, 1.5 * found.raw_ess), thorough)
                if drawn >= needed or needed > most or (self.final.attempt < _ATTEMPTS and _is_hopeless(found)):
                    return None
                if ran_out := self.budget.exhausted(self._spent + REPLICATES * 100, self.seconds):
                    return ran_out
                more = 1.05 * needed - drawn
            self._add_round(
                drawn, max(min(max(more, smallest), _LARGEST_ROUND, self.budget.evaluations - self._spent), 200)
            )

    def _heavy_draws(self) -> list[Lead]:
        return self.coverage().lacks(heaviest(*self.final.pooled(), "a heavy final draw", 6), leads.HEAVY / 2)

    def _add_round(self, drawn: int, more: float) -> None:
        began = time.monotonic()
        self._save(final.with_draws(self.final, self._proposals, self.evaluate, self.seed, int(drawn + more)))
        ess = max(self.final.history[-1].diagnostics.ess, 1)
        left = (time.monotonic() - began) / more * (drawn + more) * max(self.ess / ess - 1, 0)
        self.listener(Progress("IMIS", f"final draws (ESS {ess:,.0f} of {self.ess:,})", left))

    def _assess(self) -> Sample:
        state = self.final
        (draws, log_proposal), diagnostics = state.pooled(), state.history[-1].diagnostics
        replicates, proposal = final.replicates(state), self._pooled_proposal()
        problems = verdict.weight_problems(diagnostics, self.ess)
        recent = [step for search in self.searches for step in search.history[-2:] if step.power == 1]
        if recent and not state.extras:  # which would account for a rise
            best = [step.diagnostics for step in recent if step.efficiency >= max(x.efficiency for x in recent) / 10]
            problems += verdict.trend_problems(verdict.averaged(best), diagnostics)
        problems += verdict.replicate_problems(replicates, self.evaluate.target.coordinate_names)
        if state.leads and diagnostics.ess and (lacking := self.coverage().lacks(state.leads, 3 * leads.HEAVY)):
            problems.append(f"{lacking[0].source} showed mass that the proposal still lacks")
        histories = {**dict(enumerate((search.history for search in self.searches), 1)), REPLICATES + 1: state.followed}
        return Sample(
            draws,
            draws.log_target() - log_proposal,
            diagnostics,
            histories | {0: state.history},
            proposal,
            tuple(replicates),
            tuple(problems),
            (*verdict.failure_warnings(draws.failures, draws.evaluations), *state.notes),
            state.seconds,  # which resuming a finished run leaves as it was
            self.searches[0].softness,
            in_parts=bool(state.extras)
            or any(search.peaks and len(search.peaks.centre) > 1 + search.from_peaks for search in self.searches),
        )


def _is_hopeless(found: verdict.Diagnostics) -> bool:
    """Whether more draws would not cure the weights, so that the searches should go on at once."""
    return found.pareto_k > verdict.HIGHEST_PARETO_K + 0.05 and found.ess > 2000
