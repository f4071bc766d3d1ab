"""IMIS from start to verdict: independent searches, a look for what they lack, and then fresh draws."""

import threading
import time
from collections.abc import Callable, Sequence

import numpy as np

from imisjax.hardware.devices import workers
from imisjax.importance import adaptation, final_draws, missed_mass, opening, stopping, verdict
from imisjax.importance.audit import Audit
from imisjax.importance.final_draws import REPLICATES, Final
from imisjax.importance.flow import Flow
from imisjax.importance.peaks import Peak
from imisjax.importance.run_state import PRIOR_DRAWS, SEARCH_SHARE, RunState
from imisjax.importance.search import Lead, Search, draw, heaviest, spent
from imisjax.importance.weighted_sample import Budget, Sample, nothing_found
from imisjax.importance.weights import normalised
from imisjax.model.evaluate import Evaluator
from imisjax.runtime.checkpoint import Checkpoints
from imisjax.runtime.parallel import in_threads
from imisjax.runtime.progress import Listener, Progress

_ATTEMPTS = 3  # times that a failed verdict sends the searches back to work, the first included
_CONFIRMED = 48  # final draws from the posterior, which a plainly compiled model evaluates again
_LARGEST_ROUND = 200_000  # final draws between looks at the ESS
_MOST_FINAL_DRAWS = 300  # for each effective draw wanted; a proposal poorer than that needs more fitting
_MOST_NUMBERS = 3000  # draws times dimensions for each effective draw, which bounds their time and memory
_SAVE_EVERY = 5.0  # seconds
_NUTS_ALONE = 'Importance sampling may not suit this posterior: try sampler="nuts-alone", which gives no evidence.'


class Run(RunState):
    """One run of IMIS.

    Every random number comes from the seed and a position in the run, so a resumed run is the same run.
    """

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
        """Begin a run, or resume it from its checkpoints.

        `start` has positions from a similar posterior. Only the first replicate uses it: the other checks it.
        `on_flow` is told of each flow, so that what will use one can be compiled meanwhile.
        """
        super().__init__(evaluate, seed, budget, checkpoints, listener, started)
        self.ess, self._start, self._on_flow, self._audit = ess, start, on_flow, Audit(self)
        self._require_same_likelihood()
        self._abandoned = threading.Event()
        self._seconds_a_draw: float | None = None

    @property
    def _arrived(self) -> bool:
        return all(search.power == 1 or search.settled_at for search in self.searches)

    def _require_same_likelihood(self) -> None:
        """Refuse to resume if the saved draws now have other densities.

        Prior draws may all have zero likelihood, whatever the data. The saved draws cannot.
        """
        for search in self.searches:
            if search.batches and len((saved := search.batches[-1].rows(slice(72))).position):
                now = self.evaluate.log_posterior(saved.position)
                if not np.allclose(now, saved.log_target(), rtol=1e-7, atol=1e-7):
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
            if self._arrived and self.final.audited < self.final.attempt:
                self._audit.before_final_draws()
            sample, is_over = self._concluded()
            if not sample.problems or is_over or self.final.attempt == _ATTEMPTS:
                return sample
            note = f"the final draws were made again after more searching, because {sample.problems[0]}"
            self.save(self._for_another_attempt(note))

    def _for_another_attempt(self, note: str) -> Final:
        """The state with which the next attempt begins.

        The searches may lose a mode, so the next verdict answers for all that this attempt saw.
        """
        state, found = self.final, self.final.history[-1].diagnostics
        seen = heaviest(*state.pooled(), "a heavy draw of an earlier attempt", 6)
        for peaks in filter(None, (search.tops for search in self.searches)):
            heights = self.evaluate.log_posterior(peaks.centre)
            seen += tuple(
                missed_mass.at_peak(Peak(*x, True)) for x in zip(peaks.centre, heights, peaks.scale, strict=True)
            )
        covered = [lead for lead in seen if lead.source != missed_mass.A_MODE or not self.coverage().lacks([lead])]
        kept = {"leads": (*state.leads, *covered), "earlier": (*state.earlier, found), "notes": (*state.notes, note)}
        return state._replace(attempt=state.attempt + 1, batches=(), log_proposals=(), **kept)

    def with_leads(self, found: Sequence[Lead]) -> Sample | None:
        """The sample again, after following those of the leads that it does not cover. None if it covers all."""
        return self._concluded()[0] if self._audit.follow(self.coverage().lacks(found)) else None

    def _search(self, replicate: int) -> str | None:
        """Adapt one replicate's proposal. Returns why it stopped early, if it did."""
        search, saved, stop = self.searches[replicate], time.monotonic(), None
        if self.final.batches or self.final.audited == self.final.attempt:  # resumed after the searches
            return self.final.stops[replicate]
        while len(search.settled_at) < self.final.attempt and not self._abandoned.is_set():
            used = REPLICATES * (spent(search.history) + self.evaluate.batch_size)
            used += spent(self.final.history + self.final.followed)
            ran_out = self.budget.exhausted(used / SEARCH_SHARE, self.seconds / SEARCH_SHARE)
            if search.history and (stop := stopping.dead_end(search, self.evaluate) or ran_out):
                break
            try:
                search = self._step(search, replicate, (self.budget.evaluations * SEARCH_SHARE - used) / REPLICATES)
            except verdict.BREAKDOWNS as error:
                if not search.history:  # nothing but the model has run
                    raise
                stop = verdict.breakdown("a step of a search", error)
                break
            if stopping.has_settled(search, self.evaluate, self.ess / REPLICATES):
                search = search._replace(settled_at=(*search.settled_at, len(search.history)))
            self.searches[replicate] = search
            self._report_search()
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
        if stopping.should_open_again(search, self.evaluate):
            search = opening.again(search, draw(None, self.evaluate, rng, PRIOR_DRAWS))
        if search.tails is not None:
            return adaptation.step(search, self.evaluate, rng)
        if not opening.is_ready(search, self.dimension):
            size = int(min(PRIOR_DRAWS, self.budget.evaluations / 4 / REPLICATES))
            return opening.with_prior_batch(search, self.evaluate.in_time(self.evaluate.prior_positions(rng, size)))
        if (
            self._start is not None
            and replicate == 0
            and (warm := adaptation.warm_step(search, self.evaluate, rng, self._start))
        ):
            return warm
        try:
            return opening.opened(search, self.evaluate, rng, allowance / 2)
        except verdict.BREAKDOWNS as error:
            setbacks = (*search.setbacks, verdict.breakdown("a climb to the posterior's peaks", error))
            return opening.with_tails(search, search.batches[0].position)._replace(setbacks=setbacks)

    def _report_search(self) -> None:
        """Tell the listener what the searches are doing.

        How many steps are left cannot be told. On one core the searches take turns, so one may not have begun.
        """
        slowest = min((search for search in self.searches if search.history), key=lambda search: search.power)
        doing = "closing in on the posterior" if slowest.power < 1 else "learning the posterior's shape"
        doing = "climbing to the best fits" if slowest.tails is None else doing
        self.listener(Progress("IMIS", f"{doing} ({self.spent:,} simulations so far)"))

    def _concluded(self) -> tuple[Sample, bool]:
        """The final draws and their verdict; and whether more searching is ruled out."""
        ran_out = self._draw_final()
        setbacks = [x for part in (*self.searches, self.final) for x in part.setbacks]
        reasons = list(dict.fromkeys(stop for stop in (*self.final.stops, *setbacks, ran_out) if stop))
        power = min(search.power for search in self.searches)
        unfinished = [] if self._arrived else [f"a search raised the likelihood's power only to {power:.2g} of 1"]
        sample = self._assess()
        self._confirm(sample)
        if (problems := (*unfinished, *sample.problems)) or setbacks:
            advice = ["Raise that budget."] if any("budget" in reason for reason in reasons) else []
            has_another_cause = len(advice) < len(reasons) or not reasons
            has_modes = self._arrived and sample.in_parts
            if has_another_cause and not has_modes and self.evaluate.target.is_differentiable:
                advice.append(_NUTS_ALONE)  # which cannot weigh separate modes
            sample = sample._replace(problems=(*reasons, *problems), advice=tuple(advice))
        return sample, bool(reasons)

    def _confirm(self, sample: Sample) -> None:
        """Check some of the final likelihoods against a plainly compiled model.

        The check is on draws from the posterior, the heaviest of all, and some that have next to no weight.
        """
        if count := len(sample.log_weights):
            rng = np.random.default_rng([self.seed, 1800])
            rows = rng.choice(count, _CONFIRMED * 3 // 4 - 1, p=normalised(sample.log_weights))
            rows = [*rows, sample.log_weights.argmax(), *rng.choice(count, _CONFIRMED // 4)]
            self.evaluate.confirm(sample.draws.rows(rows))

    def _draw_final(self) -> str | None:
        """Draw until the ESS wanted is reached, following up any heavy draw. Returns the budget that ran out."""
        smallest = min(REPLICATES * self.evaluate.batch_size, 8000)
        most = self.ess * np.clip(_MOST_NUMBERS / self.dimension, 5, _MOST_FINAL_DRAWS)
        while True:
            drawn = sum(batch.drawn for batch in self.final.batches)
            if not drawn:
                efficiency = max(max(search.history[-1].efficiency for search in self.searches), 1 / most)
                more = (
                    min(self.ess / efficiency / 2, most / 4) * self._arrived
                )  # if they have not, a small sample shows the failure
            elif len(self.final.batches) < len(self.proposals):
                more = (
                    sum(batch.drawn for batch in self.final.batches[:REPLICATES]) / self.final.shares[0] / REPLICATES
                    - drawn
                )
            else:
                found = self.final.history[-1].diagnostics
                if not self._arrived or found.ess == 0:
                    return None
                if found.max_weight * found.ess > missed_mass.HEAVY and self._audit.follow(self._heavy_draws()):
                    continue
                # A hard search leaves more to go wrong, and each fresh draw is a chance to show it. A minor lobe's
                # draws are heavy too, so its share is less certain than the whole's ESS suggests.
                steps = [*self.final.followed, *(step for search in self.searches for step in search.history[1:])]
                thorough = min(0.75 * sum(step.drawn for step in steps), 2.5 * self.ess * drawn / found.ess)
                needed = max(drawn * self.ess / min(found.ess, 1.5 * found.raw_ess), thorough)
                if drawn >= needed or needed > most or (self.final.attempt < _ATTEMPTS and verdict.is_hopeless(found)):
                    return None
                if ran_out := self.budget.exhausted(self.spent + REPLICATES * 100, self.seconds):
                    return ran_out
                more = 1.05 * needed - drawn
            allowed = min(_LARGEST_ROUND, self.budget.evaluations - self.spent, self._draws_in_time_left())
            self._add_round(drawn, max(min(max(more, smallest), allowed), 200), more)

    def _draws_in_time_left(self) -> float:
        """The number of draws that there is still time for.

        Until a round has been timed, each is taken to cost what the run's draws have.
        """
        seconds_a_draw = self._seconds_a_draw or self.seconds / max(self.spent, 1)
        return (self.budget.seconds - self.seconds) / seconds_a_draw

    def _heavy_draws(self) -> list[Lead]:
        return self.coverage().lacks(heaviest(*self.final.pooled(), "a heavy final draw", 6), missed_mass.HEAVY / 2)

    def _add_round(self, drawn: int, more: float, wanted: float) -> None:
        began, doing = time.monotonic(), "making the final draws"
        if drawn:
            doing += f", so far worth {self.final.history[-1].diagnostics.ess:,.0f} independent ones"
        self.listener(
            Progress("IMIS", doing, self._seconds_a_draw * wanted if self._seconds_a_draw and drawn else None)
        )
        self.save(final_draws.with_draws(self.final, self.proposals, self.evaluate, self.seed, int(drawn + more)))
        self._seconds_a_draw = (time.monotonic() - began) / self.final.history[-1].drawn

    def _assess(self) -> Sample:
        state = self.final
        (draws, log_proposal), diagnostics = state.pooled(), state.history[-1].diagnostics
        replicates, proposal = final_draws.replicates(state), self.pooled_proposal()
        problems = verdict.weight_problems(diagnostics, self.ess)
        recent = [step for search in self.searches for step in search.history[-2:] if step.power == 1]
        if recent and not state.extras:  # which would account for a rise
            best = [step.diagnostics for step in recent if step.efficiency >= max(x.efficiency for x in recent) / 10]
            problems += verdict.trend_problems(verdict.averaged(best), diagnostics)
        problems += verdict.forgetting_problems(state.earlier, diagnostics)
        problems += verdict.replicate_problems(replicates, self.evaluate.target.coordinate_names)
        if state.leads and diagnostics.ess and (lacking := self.coverage().lacks(state.leads, 3 * missed_mass.HEAVY)):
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
