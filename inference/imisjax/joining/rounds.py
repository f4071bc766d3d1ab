"""The joint posterior by importance sampling, in which the parts estimate the weight of each shared draw.

The joint density is the product of the parts' own posteriors, with the shared prior counted once. Given a draw of the
shared sites the parts are independent, so each estimates its own integral there, without bias. The product of those
estimates is then an exact weight (Tran, Scharth, Pitt and Kohn 2014, "Importance sampling squared"). Each part takes
enough draws that the product's noise stays the same, however many parts there are.
"""

import math
import shutil
import time
from pathlib import Path
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from imisjax.importance import flow, mixture, verdict, weights
from imisjax.importance.mixture import Mixture
from imisjax.importance.proposal import Pooled, Proposal, mixture_density
from imisjax.importance.search import Step
from imisjax.importance.weighted_sample import Budget
from imisjax.importance.weights import Diagnostics
from imisjax.joining import shared_proposal, steps
from imisjax.joining.conditional import Conditional
from imisjax.joining.pooling import Shape
from imisjax.joining.steps import Alone, Drawn, Learned, Others
from imisjax.joining.team import Team
from imisjax.mcmc import nuts
from imisjax.model.evaluate import Evaluator
from imisjax.options import Options
from imisjax.runtime.checkpoint import Checkpoints
from imisjax.runtime.progress import Listener, Progress, prefixed, silent

_IN_A_ROUND = 2000  # shared draws, while the proposals are being learned
_FEWEST_EACH, _MOST_LEARNING, _MOST_EACH = 4, 24, 200  # of a part's draws for each shared draw
_MOST_ROUNDS, _ATTEMPTS = 40, 3
_GOOD, _LEAST_GAIN = 0.5, 1.2  # effective draws for each draw; and the factor by which a round must raise that
_LARGEST_ROUND = 20_000  # final draws
_MOST_FINAL_DRAWS = 40  # for each effective draw wanted
_POWERS = np.geomspace(1e-9, 1, 150)


class Joining(NamedTuple):
    """The state of a join once each part has a fit of its own."""

    proposal: Pooled  # of the shared coordinates
    learned: dict[str, Learned]
    noise: dict[str, float]
    spent: dict[str, int]  # each part's evaluations in these rounds
    power: float = 0.0  # to which the parts' likelihoods were raised, in fitting `proposal`
    history: tuple[Step, ...] = ()
    since: int = 0  # the length of the history when the present attempt began
    attempt: int = 1
    is_frozen: bool = False
    refitted: tuple[str, ...] = ()  # the parts that were fitted again, beside the others
    heavy: tuple[Mixture, ...] = ()  # where each earlier attempt's proposal was too thin
    final_rounds: int = 0
    notes: tuple[str, ...] = ()
    seconds: float = 0.0


class FinalRound(NamedTuple):
    shared: Float[np.ndarray, "draw shared"]
    own: dict[str, np.ndarray]
    log_weights: Float[np.ndarray, " draw"]
    evaluations: int
    failures: int


KINDS = (Joining, FinalRound, Alone, Learned, Conditional, Shape, Mixture, Step, Diagnostics, flow.Flow, flow.Layers)
KINDS += (Pooled, Proposal, nuts.Chains, nuts.Walkers, nuts.Geometry)


class Join:
    """One join. Every random number comes from the seed and a place in the run, so a resumed run is the same run."""

    def __init__(
        self, team: Team, shared: Evaluator, options: Options, checkpoints: Checkpoints, listener: Listener
    ) -> None:
        self.team, self.shared, self.options, self.checkpoints = team, shared, options, checkpoints
        self.listener, self.budget = listener, Budget(options.max_evaluations, options.max_seconds or math.inf)
        saved = {name: checkpoints.load(f"alone-{number}") for number, name in enumerate(team.names)}
        self._first: dict[str, tuple[Alone, Learned | None]] = {name: x for name, x in saved.items() if x}
        self.state: Joining = checkpoints.load("joining")
        self._started = time.monotonic() - (self.state.seconds if self.state else 0)
        for name in self.state.refitted if self.state else ():
            self._first[name] = checkpoints.load(f"again-{team.names.index(name)}")
        rounds = range(self.state.final_rounds if self.state else 0)
        self.final: list[FinalRound] = [checkpoints.load(f"final-{number}") for number in rounds]
        unchanged = team.each(steps.is_unchanged, {name: (alone,) for name, (alone, _) in self._first.items()})
        if changed := [f"the model or the data of {name}" for name, is_same in unchanged.items() if not is_same]:
            raise checkpoints.changed(changed)

    @property
    def seconds(self) -> float:
        return time.monotonic() - self._started

    @property
    def alone(self) -> dict[str, Alone]:
        return {name: self._first[name][0] for name in self.team.names}

    @property
    def log_weights(self) -> Float[np.ndarray, " draw"]:
        return np.concatenate([[], *(each.log_weights for each in self.final)])

    def points(self, name: str, rows: np.ndarray) -> np.ndarray:
        """Those of the final draws, as one part's points."""
        return np.concatenate([np.hstack([each.shared, each.own[name]]) for each in self.final])[rows]

    def seed(self, purpose: int, name: str = "", *more: int) -> tuple[int, ...]:
        return self.options.seed, 6000 + purpose, self.team.names.index(name) + 1 if name else 0, *more

    def finish(self) -> list[str]:
        """Make the final draws, and return the reasons why they cannot be trusted."""
        self._first |= self._fit_alone("alone", {name: None for name in self.team.names if name not in self._first})
        if self._parts_problems() and any(alone.shape is None for alone in self.alone.values()):
            return self._parts_problems()
        if self.state is None:
            marginals = [(1.0, alone.of_shared) for alone in self.alone.values() if alone.of_shared]
            learned = {name: first for name in self.team.names if (first := self._first[name][1])}
            none = dict.fromkeys(learned, 0)
            self._save(
                Joining(shared_proposal.of(mixture.combined(*marginals)), learned, dict.fromkeys(learned, 1.0), none)
            )
        while True:
            while not self.state.is_frozen:
                self._round()
            problems = self._draw_final()
            is_over = self._ran_out() or self._parts_problems() or len(self.state.history) >= _MOST_ROUNDS
            if not problems or is_over or self.state.attempt == _ATTEMPTS:
                ran_out = self._ran_out()
                return [*self._parts_problems(), *([ran_out] if problems and ran_out else []), *problems]
            notes = (*self.state.notes, f"the joint draws were made again after more learning, because {problems[0]}")
            again = {"attempt": self.state.attempt + 1, "since": len(self.state.history), "notes": notes}
            self._save(self.state._replace(is_frozen=False, final_rounds=0, heavy=self._heavy(), **again))
            self.final = []

    def _heavy(self) -> tuple[Mixture, ...]:
        """The mixtures of earlier attempts' heavy draws, and one for this attempt's."""
        shared = np.concatenate([each.shared for each in self.final])
        rng = np.random.default_rng(self.seed(10, "", self.state.attempt))
        return *self.state.heavy, *shared_proposal.of_heaviest(shared, self.log_weights, rng)

    def _parts_problems(self) -> list[str]:
        return [
            f"in the fit of {name} by itself, {x}" for name, alone in self.alone.items() for x in alone.problems[:1]
        ]

    def _ran_out(self) -> str | None:
        most = max(self.state.spent[name] + alone.figures["evaluations"] for name, alone in self.alone.items())
        return self.budget.exhausted(most, self.seconds)

    def _save(self, state: Joining) -> None:
        self.state = state._replace(seconds=self.seconds)
        self.checkpoints.save("joining", self.state)

    def _fit_alone(self, kind: str, others: dict[str, Others | None]) -> dict[str, tuple[Alone, Learned | None]]:
        """Those parts' own fits, each of which is saved as it ends. Half of the time that is left is theirs."""

        def folder(name: str) -> Path | None:
            return self.checkpoints.folder and self.checkpoints.folder / f"{kind}-{self.team.names.index(name)}"

        found, turns = {}, len(others) if self.team.is_here else 1
        budget = self.budget._replace(seconds=max(self.budget.seconds - self.seconds, 1e-3) / 2 / max(turns, 1))
        arguments = {
            name: (
                *(self.seed(kind == "again", name), budget, folder(name) if self.team.shares_a_disk else None, each),
                prefixed(name, self.listener) if self.team.is_here else silent,
            )
            for name, each in others.items()
        }
        if others:
            self.listener(Progress("Join", f"fitting each of {len(others)} by itself"))
        for name, fit in self.team.as_each_ends(steps.fitted_alone, arguments):
            found[name] = fit
            self.checkpoints.save(f"{kind}-{self.team.names.index(name)}", fit)
            if finished := folder(name):
                shutil.rmtree(finished, ignore_errors=True)
            self.listener(Progress("Join", f"{len(found)} of {len(others)} fitted by itself ({name})"))
        return found

    def _draws_for_each(self, power: float, fewest: int, most: int) -> dict[str, int]:
        """The fewest draws for which the noise of the log weight, times `power`, has a variance of 1."""
        roots = {name: math.sqrt(x) for name, x in self.state.noise.items()}
        scale = power**2 * sum(roots.values()) * self.state.attempt
        return {name: int(np.clip(math.ceil(root * scale), fewest, most)) for name, root in roots.items()}

    def _weighed(self, shared: np.ndarray, answers: dict[str, Drawn]) -> tuple[np.ndarray, np.ndarray]:
        """The log of the prior over the proposal, and of the product of the parts' likelihoods."""
        log_prior = self.shared.prior_terms(shared).log_prior
        with np.errstate(invalid="ignore"):
            log_likelihood = sum(each.log_mass - log_prior for each in answers.values())
        log_ratio = log_prior - self.state.proposal.log_density(shared)
        return log_ratio, np.where(np.isfinite(log_likelihood), log_likelihood, -np.inf)

    def _with_step(self, stage: str, power: float, log_weights: np.ndarray, answers: dict[str, Drawn]) -> Joining:
        each, drawn = answers.values(), len(next(iter(answers.values())).log_mass)
        evaluations, failures = sum(x.evaluations for x in each), sum(x.failures for x in each)
        step = Step(stage, power, drawn, evaluations, failures, weights.diagnose(log_weights))
        spent = {name: x + answers[name].evaluations for name, x in self.state.spent.items()}
        return self.state._replace(history=(*self.state.history, step), spent=spent)

    def _round(self) -> None:
        """Draw from the proposals, and fit them again: the shared one to as high a power as its draws allow."""
        state, count = self.state, len(self.state.history)
        self.listener(Progress("Join", f"learning the joint posterior, round {count + 1}"))
        rng = np.random.default_rng(self.seed(2, "", count))
        shared = state.proposal.sample(rng, _IN_A_ROUND * (3 if shared_proposal.flow_of(state.proposal) else 1))
        each = self._draws_for_each(min(1, 3 * state.power), _FEWEST_EACH, _MOST_LEARNING)
        may_learn = state.power * len(each) >= 1  # until then, the shared draws are wider than a part's own
        arguments = {
            name: (alone, state.learned[name], shared, each[name], self.seed(2, name, count), may_learn)
            for name, alone in self.alone.items()
        }
        found = self.team.each(steps.drawn_and_learned, arguments)
        answers = {name: answer for name, (answer, _) in found.items()}
        log_ratio, log_likelihood = self._weighed(shared, answers)
        power = _next_power(log_ratio, log_likelihood, state.power, max(150, 20 * shared.shape[1]))
        log_weights = log_ratio + power * log_likelihood
        state = self._with_step("mixture", power, log_weights, answers)._replace(
            power=power,
            noise={name: x.noise for name, x in answers.items()},
            learned={k: x[1] for k, x in found.items()},
        )
        if np.isfinite(log_weights).sum() < 20 * shared.shape[1]:
            return self._save(state._replace(is_frozen=True))
        share = weights.normalised(weights.clipped(log_weights, 10))
        proposal = shared_proposal.refitted(state.proposal, shared, log_weights, power == 1, state.heavy, rng)
        self.state = state = state._replace(proposal=proposal)
        if power == 1 and not self._ran_out():
            state = self._looked_again(shared, share, answers)
        is_done = _has_settled(state.history[state.since :]) or len(state.history) >= _MOST_ROUNDS
        return self._save(state._replace(is_frozen=bool(is_done or self._ran_out())))

    def _looked_again(self, shared: np.ndarray, share: np.ndarray, answers: dict[str, Drawn]) -> Joining:
        """The state after fitting again each part that the others draw to where its own search hardly looked.

        Another mode of its own sites might hold the mass there.
        """
        state, (centre, scale) = self.state, mixture.whitening(shared, share)
        log_prior, others = self.shared.prior_terms(shared).log_prior, {}
        for name, alone in self.alone.items():
            assert alone.of_shared is not None
            if name not in state.refitted and share @ (mixture_density(alone.of_shared, shared) < alone.edge) > 0.5:
                rows = share > 0
                own = answers[name].log_mass[rows] - log_prior[rows]
                slope_by_covariance = (share[rows] * (own - share[rows] @ own)) @ (shared[rows] - centre)
                others[name] = Others(centre - 2 * slope_by_covariance, np.linalg.inv(scale) / math.sqrt(2))
        fits = self._fit_alone("again", others)
        for name, (alone, learned) in fits.items():
            if learned is None:  # the first fit still serves, and the verdict has the second's problems
                fits[name] = self.alone[name]._replace(problems=alone.problems), state.learned[name]
                self.checkpoints.save(f"again-{self.team.names.index(name)}", fits[name])
        spent = {name: x + (name in fits) * self.alone[name].figures["evaluations"] for name, x in state.spent.items()}
        self._first |= fits
        return state._replace(
            learned=state.learned | {name: learned for name, (_, learned) in fits.items() if learned},
            refitted=(*state.refitted, *sorted(fits)),
            since=len(state.history) if fits else state.since,
            spent=spent,
        )

    def _draw_final(self) -> list[str]:
        """Draw from the frozen proposals until the ESS wanted is reached. Returns the weights' problems."""
        wanted, each = self.options.ess, self._draws_for_each(1, 1, _MOST_EACH)
        learning = [step for step in self.state.history if step.stage != "final"]
        if self.state.power < 1:
            each, wanted = self._draws_for_each(1, 1, _FEWEST_EACH), 0  # a small sample shows the failure
        while True:
            found, drawn = weights.diagnose(self.log_weights), len(self.log_weights)
            needed = drawn * wanted / max(min(found.ess, 1.5 * found.raw_ess), 1) if drawn else wanted
            is_hopeless = self.state.attempt < _ATTEMPTS and verdict.is_hopeless(found)
            if drawn and (drawn >= needed or is_hopeless or needed > _MOST_FINAL_DRAWS * wanted or self._ran_out()):
                break
            self.listener(Progress("Join", f"making the final draws, so far worth {found.ess:,.0f} independent ones"))
            most = _IN_A_ROUND if self._ran_out() else _LARGEST_ROUND if drawn else _LARGEST_ROUND / 4
            self._final_round(int(np.clip(1.05 * needed - drawn, _IN_A_ROUND, most)), each)
        problems = verdict.weight_problems(found, self.options.ess)
        if self.state.power < 1:
            return [f"the parts' likelihoods were raised only to the power {self.state.power:.2g} of 1", *problems]
        return [*problems, *verdict.trend_problems(learning[-1].diagnostics, found)]

    def _final_round(self, size: int, each: dict[str, int]) -> None:
        state, count = self.state, len(self.state.history)
        shared = state.proposal.sample(np.random.default_rng(self.seed(3, "", count)), size)
        arguments = {
            name: (alone.shape, state.learned[name].proposal, shared, each[name], self.seed(3, name, count))
            for name, alone in self.alone.items()
        }
        answers: dict[str, Drawn] = self.team.each(steps.drawn, arguments)
        log_weights = np.add(*self._weighed(shared, answers))
        state = self._with_step("final", 1.0, np.append(self.log_weights, log_weights), answers)
        step, own = state.history[-1], {name: x.own for name, x in answers.items()}
        self.final.append(FinalRound(shared, own, log_weights, step.evaluations, step.failures))
        self.checkpoints.save(f"final-{state.final_rounds}", self.final[-1])
        self._save(state._replace(final_rounds=len(self.final)))


def _next_power(log_ratio: np.ndarray, log_likelihood: np.ndarray, power: float, wanted: float) -> float:
    """The highest power at which the draws are worth `wanted`; or, if there is none, that at which they are best."""
    if power == 1 or not np.isfinite(log_likelihood).any():
        return power or float(_POWERS[0])
    powers = _POWERS[power <= _POWERS]
    sizes = np.array([weights.effective_size(weights.normalised(log_ratio + x * log_likelihood)) for x in powers])
    return float(powers[np.flatnonzero(sizes >= min(wanted, 0.7 * sizes.max()))[-1]])


def _has_settled(history: tuple[Step, ...]) -> bool:
    """Whether the last round was drawn from proposals for the posterior itself, and another would gain little."""
    full = [step.efficiency for step in history if step.power == 1]
    if len(full) < 2:
        return False
    return (
        full[-1] >= _GOOD
        or (len(full) > 2 and full[-1] < _LEAST_GAIN * max(full[:-1]) and full[-1] > 0.1)
        or len(full) > 7
    )
