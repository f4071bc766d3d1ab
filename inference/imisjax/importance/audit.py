"""Look for mass that a run's proposals lack, and add a part to the proposal for whatever is found."""

import contextlib
from collections.abc import Iterator, Sequence

import numpy as np

from imisjax.importance import missed_mass, verdict
from imisjax.importance.final_draws import Final
from imisjax.importance.other_modes import Prospector
from imisjax.importance.peaks import Peak
from imisjax.importance.proposal import Pooled
from imisjax.importance.run_state import PRIOR_DRAWS, SEARCH_SHARE, RunState
from imisjax.importance.search import Lead, Search, Step, draw
from imisjax.importance.weights import diagnose
from imisjax.model.evaluate import joined
from imisjax.runtime.progress import Progress

_MOST_EXTRAS, _MOST_FOLLOWED_IF_LARGE = 8, 4  # parts that are added to the proposal
_MOST_ROUNDS, _MOST_CLIMBING = 8, 1_000_000  # the most rounds and evaluations in the look for other modes


class Audit:
    """The look for missed mass. It keeps all that it finds, and all that goes wrong, in the run's `final`."""

    def __init__(self, run: RunState) -> None:
        self._run = run

    def before_final_draws(self) -> None:
        """Before the final draws, follow whatever the searches saw or can find that their proposals lack."""
        run = self._run
        run.listener(Progress("IMIS", "looking for other ways to fit the data"))
        in_tails, rng = [], np.random.default_rng([run.seed, 1500])
        if not run.final.audited and run.budget.evaluations - run.spent > 5000 * run.dimension:
            with self._set_aside_if_it_breaks("a climb in the tails of the prior"):
                in_tails, cost = missed_mass.in_the_tails(run.evaluate, run.searches[-1], run.coverage(), rng)
                self._charge(cost)
        seen = [*(lead for search in run.searches for lead in search.sightings), *run.final.leads]
        with self._set_aside_if_it_breaks("a climb to other modes"):
            self._find_other_modes(in_tails)
        self.follow(run.coverage().lacks(seen, 3 * missed_mass.HEAVY))
        if run.evaluate.is_late:
            self._set_back(f"{run.budget.out_of_time} before the look for missed mass had ended")
        run.save(run.final._replace(audited=run.final.attempt))

    def _find_other_modes(self, guesses: Sequence[Lead]) -> None:
        """Look for other modes, until a round of climbs finds none.

        The `guesses` wait for the first round, which may cover them cheaply.
        """
        run = self._run
        rng = np.random.default_rng([run.seed, 1700, run.final.attempt])
        prior = [search.prior or draw(None, run.evaluate, rng, PRIOR_DRAWS) for search in run.searches]
        allowance = min(_MOST_CLIMBING, (run.budget.evaluations - run.spent) / 4)
        prospector, charged = Prospector(run.evaluate, run.searches, joined(prior), rng, allowance), 0
        for number in range(_MOST_ROUNDS):
            coverage, before = run.coverage(), len(run.final.extras)
            peaks = prospector.round(coverage)
            self._charge(prospector.evaluations - charged)
            charged, modes = prospector.evaluations, [peak for peak in peaks if peak.is_maximum]
            is_news = bool(modes) and missed_mass.matters(
                np.logaddexp.reduce([peak.log_mass for peak in modes]), coverage
            )
            if is_news and len(run.final.extras) < _MOST_EXTRAS:
                self._add_modes(modes, rng)
            self.follow(run.coverage().lacks(guesses if number == 0 else [], missed_mass.HEAVY / 3))
            self.follow(run.coverage().lacks(list(map(missed_mass.at_peak, peaks)), missed_mass.HEAVY / 3))
            if not is_news:
                return self._share_modes(prospector.known, rng)
            if prospector.is_spent or (number and len(run.final.extras) == before):
                break
        self._set_back("climbs from new starts were still finding other modes when they had to stop")

    def _share_modes(self, known: Sequence[Peak], rng: np.random.Generator) -> None:
        """Add a part to the proposal for the known modes that either search lacks.

        A mode that only one search found would make the replicates disagree, though nothing is now missed.
        """
        run = self._run
        for search in run.searches:
            assert search.proposal is not None
            shares = np.array([1.0, *run.final.extra_shares])
            own = Pooled((search.proposal, *run.final.extras), shares / shares.sum())
            coverage = run.coverage()._replace(log_density=own.log_density)
            lacking = [peak for peak in known if coverage.lacks([missed_mass.at_peak(peak)], 10 * missed_mass.HEAVY)]
            if not lacking or len(run.final.extras) >= _MOST_EXTRAS:
                continue
            if found := missed_mass.followed_together(lacking, run.evaluate, search, coverage, rng):
                run.final = self._with_extra(found, missed_mass.share_needed(found, coverage), 0.0)

    def _with_extra(self, search: Search, share: float, new_mass: float) -> Final:
        """The final state, with the proposal of `search` as a further part.

        Its `share` of the draws, and the mass that it adds, are over those of all the earlier parts.
        """
        assert search.proposal is not None
        state = self._run.final
        return state._replace(
            extras=(*state.extras, search.proposal),
            extra_shares=(*state.extra_shares, float(np.clip(share, 0.03, 2.0)) * (1 + sum(state.extra_shares))),
            extra_masses=(*state.extra_masses, new_mass * (1 + sum(state.extra_masses))),
            followed=state.followed + search.history,
        )

    def _charge(self, evaluations: int) -> None:
        run = self._run
        record = Step("modes", 1.0, 0, evaluations, 0, diagnose(np.empty(0)))
        run.final = run.final._replace(followed=(*run.final.followed, record))

    def _set_back(self, why: str) -> None:
        run = self._run
        run.final = run.final._replace(setbacks=(*run.final.setbacks, why))

    @contextlib.contextmanager
    def _set_aside_if_it_breaks(self, what: str) -> Iterator[None]:
        try:
            yield
        except verdict.BREAKDOWNS as error:
            self._set_back(verdict.breakdown(what, error))

    def follow(self, found: Sequence[Lead]) -> bool:
        """Follow the leads, and return whether any proposal was added for them.

        Either way the leads are remembered, unless their mass is a guess.
        """
        run = self._run
        seen = [lead for lead in found if not missed_mass.is_a_guess(lead)]
        run.final, before = run.final._replace(leads=(*run.final.leads, *seen)), len(run.final.extras)
        most = _MOST_FOLLOWED_IF_LARGE if run.evaluate.is_large else _MOST_EXTRAS
        while found and len(run.final.extras) < most and not run.final.setbacks:
            if run.budget.exhausted(run.spent / SEARCH_SHARE, run.seconds / SEARCH_SHARE):
                break
            with self._set_aside_if_it_breaks(f"the follow-up of {found[0].source}"):
                self._follow_one(found[0])
            found = run.coverage().lacks(found[1:])
        return len(run.final.extras) > before

    def _follow_one(self, lead: Lead) -> None:
        run = self._run
        run.listener(Progress("IMIS", "exploring another way to fit the data"))
        allowance = run.budget.evaluations * SEARCH_SHARE - run.spent
        rng = np.random.default_rng([run.seed, 1600, len(run.final.extras)])
        search = missed_mass.followed(lead, run.evaluate, run.searches[-1], run.coverage(), rng, allowance)
        self._add_extra(search, lead.source, missed_mass.is_a_guess(lead))

    def _add_modes(self, modes: Sequence[Peak], rng: np.random.Generator) -> None:
        run = self._run
        search = missed_mass.followed_together(modes, run.evaluate, run.searches[-1], run.coverage(), rng)
        if search is not None:
            self._add_extra(
                search, missed_mass.A_MODE if len(modes) == 1 else f"the climbs to {len(modes)} other modes"
            )

    def _add_extra(self, search: Search, source: str, is_a_guess: bool = False) -> None:
        coverage = self._run.coverage()
        mass = missed_mass.mass(search, coverage)
        is_news = not is_a_guess or mass >= 0.001 or search.history[-1].power < 1
        note = f"{source} showed mass that the proposal lacked, so a part was added for it"
        if search.history[-1].power == 1:
            note += (
                f" ({'about ' + format(mass / (1 + mass), '.1%') if mass >= 0.001 else 'under 0.1%'} of the posterior)"
            )
        state = self._with_extra(search, missed_mass.share_needed(search, coverage), mass)
        self._run.final = state._replace(notes=(*state.notes, note) if is_news else state.notes)
