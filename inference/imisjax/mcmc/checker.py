"""NUTS as the check of an importance sample: within a budget, and handing IMIS whatever it discovers."""

import contextlib
import time
from collections.abc import Callable, Sequence
from typing import Literal, NamedTuple

import numpy as np

from imisjax.importance import adaptation, missed_mass, mixture, weights
from imisjax.importance.flow import Flow
from imisjax.importance.search import Lead
from imisjax.importance.weighted_sample import OutOfTime, Sample
from imisjax.mcmc import nuts
from imisjax.mcmc.comparison import CrossCheck, cross_check
from imisjax.mcmc.dispersed_starts import dispersed_starts
from imisjax.mcmc.mixing import HIGHEST_RHAT, Mixing, chain_values, diagnose, divergence_notes
from imisjax.mcmc.nuts import Chains, Geometry, Kernel
from imisjax.model.evaluate import Evaluator
from imisjax.model.target import Draws
from imisjax.options import Options
from imisjax.runtime.checkpoint import Checkpoints
from imisjax.runtime.progress import Listener, Progress

Outcome = Literal["agree", "disagree", "could not tell"]
COULD_NOT_TELL = "the check could not tell whether IMIS is right"
NO_GRADIENT = "the model has no gradient, as when it holds a while_loop or a callback, so NUTS cannot run"

CHAINS = 96
WARMUP = {"imis": 10, "dispersed": 60}
_ACCEPTANCE = 0.9  # high, because the tails are stiffer than the bulk, and longer steps diverge there
_TRAJECTORY = 2.5  # crosses a round posterior. A block waits for its longest, so trees are cut off there
FIRST_LOOK, _ROUND = 15, 5  # draws before the diagnostics are looked at, and at least between looks
RESTARTS = 2  # with shorter steps, after too many divergences
_STEPS_WITH_A_FLOW, _STEPS_WITHOUT = 5, 15  # the budget: steps of each chain, for each effective draw wanted
_BENT = 2.0  # the sd of log(posterior/Normal) beyond which the chains need a flow
_TRIES = 4  # proposals offered to each chain at each jump


class Check(NamedTuple):
    sample: Sample  # IMIS's sample, mended if the chains found mass that it lacked
    chains: Chains
    mixing: Mixing
    comparison: CrossCheck

    @property
    def outcome(self) -> Outcome:
        return "could not tell" if self.mixing.problems else "agree" if self.comparison.agree else "disagree"


class Checker:
    def __init__(self, evaluate: Evaluator, options: Options, checkpoints: Checkpoints, listener: Listener) -> None:
        self._evaluate, self._options, self._checkpoints, self._listener = evaluate, options, checkpoints, listener
        self._kernel, self._is_compiling = Kernel(evaluate, options.seed, CHAINS), False

    def expect(self, learned: Flow) -> None:
        """Start compiling, while IMIS still runs. A failure is left for the check to report."""
        if not self._is_compiling:
            self._is_compiling = True
            with contextlib.suppress(Exception):
                self._kernel.compile_ahead(Geometry.through(learned))
                self._evaluate.target.is_differentiable = True  # which would take as long again to find out

    def run(self, sample: Sample, with_leads: Callable[[Sequence[Lead]], Sample | None]) -> Check:
        """Draw until the chains have mixed and are worth the ESS wanted, or until the budget ends."""
        began, options = time.monotonic(), self._options
        if self._evaluate.is_late:
            raise OutOfTime
        self._listener(Progress("NUTS", "compiling the gradient"))
        chains: Chains = self._checkpoints.load("nuts") or self._started(sample)
        earlier_seconds, first_step, compiled = chains.seconds, chains.steps, time.monotonic()
        warmup = WARMUP[options.nuts_start]
        budget = max(options.nuts_ess, 400) * (_STEPS_WITH_A_FLOW if chains.geometry.learned else _STEPS_WITHOUT)
        # Dispersed starts need longer; and a check of a sample that has already failed is not worth a long run.
        budget *= (2 if options.nuts_start == "dispersed" else 1) * (0.25 if sample.problems else 1)
        expected_draws = None  # until the chains have been looked at

        while True:
            if self._evaluate.is_late:
                raise OutOfTime
            is_spent = chains.steps >= budget and chains.draws >= FIRST_LOOK
            if is_spent or is_a_look(chains.draws):
                if not sample.problems:
                    sample = with_leads(_discoveries(self._evaluate, chains, sample)) or sample
                mixing = diagnose(
                    chains, chain_values(self._evaluate, chains)[0], options.nuts_ess, _excused(chains, sample)
                )
                is_spent &= not self._needs_jumps(chains, mixing, sample, budget)
                is_done = is_spent or not mixing.problems or (mixing.too_divergent and chains.restarts == RESTARTS)
                check = Check(sample, chains, mixing, self._compared(sample, chains)) if is_done else None
                if check and (is_spent or check.outcome != "disagree" or chains.jumping or not sample.in_parts):
                    chains = chains._replace(seconds=earlier_seconds + time.monotonic() - began)
                    return check._replace(chains=chains)
                chains = self._mended(chains, mixing, sample, check is not None, budget)
                expected_draws = max(
                    chains.draws * 1.3 * options.nuts_ess / max(mixing.min_ess, 1), chains.draws + _ROUND, FIRST_LOOK
                )

            if chains.jumping:
                chains = self._jumped(chains, sample)
            chains, position, stats = self._kernel.advance(chains, depth(chains.step_size[0]))
            chains = after_transition(chains, position, stats, warmup)
            if chains.iteration % 5 == 0:
                self._checkpoints.save("nuts", chains._replace(seconds=earlier_seconds + time.monotonic() - began))

            left = None
            if expected_draws:
                steps_left = min(max(expected_draws - chains.draws, 1) * stats["n_steps"].max(), budget - chains.steps)
                left = (
                    steps_left * (time.monotonic() - compiled) / (chains.steps - first_step) if steps_left > 0 else None
                )
            self._listener(Progress("NUTS", doing(chains), left))

    def _started(self, sample: Sample) -> Chains:
        rng, position = np.random.default_rng([self._options.seed, 3000]), sample.draws.position
        share = weights.normalised(weights.clipped(sample.log_weights, 10))
        centre, scale = mixture.whitening(position, share)
        if self._options.nuts_start == "dispersed":
            self._listener(Progress("NUTS", "finding dispersed starts"))
            level = np.quantile(sample.draws.log_target(), 0.02, weights=share, method="inverted_cdf")
            starts = dispersed_starts(self._evaluate, nuts.SUPERCHAINS, float(level), scale, rng)
        else:
            starts = position[typical_starts(rng, share)]
        geometry = _geometry(self._evaluate, sample, share, centre, scale, rng)
        return self._kernel.started(starts, geometry, sample.softness, 0.15)

    def _may_jump(self, chains: Chains, sample: Sample) -> bool:
        return not chains.jumping and sample.proposal is not None and self._options.nuts_start == "imis"

    def _needs_jumps(self, chains: Chains, mixing: Mixing, sample: Sample, budget: float) -> bool:
        """Whether the chains should begin to jump by IMIS's proposal.

        Chains that start in a minor lobe leave it too slowly to mix in what is left of the budget.
        """
        is_far = mixing.max_rhat > 1 + 4 * (HIGHEST_RHAT - 1) and (sample.in_parts or chains.steps > budget / 3)
        is_late = mixing.max_rhat > HIGHEST_RHAT and chains.steps > 0.6 * budget
        return (is_far or is_late) and self._may_jump(chains, sample)

    def _mended(self, chains: Chains, mixing: Mixing, sample: Sample, disagrees: bool, budget: float) -> Chains:
        """The chains, begun again with jumps or shorter steps if more draws alone would not put them right."""
        if self._needs_jumps(chains, mixing, sample, budget) or (disagrees and self._may_jump(chains, sample)):
            return with_jumps(chains)
        if mixing.too_divergent and chains.steps < 0.7 * budget:
            return with_shorter_steps(chains, mixing)
        return chains

    def _jumped(self, chains: Chains, sample: Sample) -> Chains:
        """The chains after some independence Metropolis steps from IMIS's proposal.

        Such steps leave the posterior as it is, and seldom leave mass that IMIS lacks.
        """
        assert sample.proposal is not None
        rng, count = np.random.default_rng([self._options.seed, 3001, chains.iteration]), len(chains.step_size)
        here = (
            chains.position[:, -1]
            if chains.position is not None
            else chains.geometry.outside_jit(chains.walkers.point)[0]
        )
        choices = np.concatenate([here, sample.proposal.sample(rng, _TRIES * count)])
        log_weights = self._evaluate.log_posterior(choices, chains.softness) - sample.proposal.log_density(choices)
        return self._kernel.placed(chains, choices[weights.independence_steps(rng, log_weights, count)])

    def _compared(self, sample: Sample, chains: Chains) -> CrossCheck:
        draws = self._evaluate.prior_terms(sample.draws.position).values
        return cross_check(draws, weights.smoothed(sample.log_weights)[0], *chain_values(self._evaluate, chains))


def typical_starts(rng: np.random.Generator, share: np.ndarray) -> np.ndarray:
    """A weighted draw for each superchain. An eighth of the chains begin at each, so none is one of the heaviest."""
    typical = np.where(share <= np.quantile(share, 0.8, weights=share, method="inverted_cdf"), share, 0)
    return weights.resample(rng, typical, nuts.SUPERCHAINS)


def after_transition(chains: Chains, position: np.ndarray, stats: dict[str, np.ndarray], warmup: int) -> Chains:
    """The chains with their new draw; or, while they warm up, with a better step size."""
    if chains.iteration > warmup:
        return chains.with_draw(position, stats)
    # All chains share one step size, so their mean acceptance tunes it in a few iterations.
    error = np.nan_to_num(stats["acceptance_rate"]).mean() - _ACCEPTANCE
    return chains._replace(step_size=chains.step_size * np.exp(max(5 * error / np.sqrt(chains.iteration), -1.0)))


def with_jumps(chains: Chains) -> Chains:
    why = "they did not cross between the posterior's parts. After that they also jumped by IMIS's proposal"
    return chains.begun_again(why)._replace(jumping=True)


def with_shorter_steps(chains: Chains, mixing: Mixing) -> Chains:
    chains = chains.begun_again(f"{mixing.divergences} of them diverged. After that its steps were shorter")
    return chains._replace(step_size=0.65 * chains.step_size, restarts=chains.restarts + 1)


def doing(chains: Chains) -> str:
    count = len(chains.step_size)
    return f"{count} chains, draw {chains.draws}" if chains.draws else f"warming up {count} chains"


def depth(step_size: float) -> int:
    """The greatest depth that a tree of NUTS may reach. A long one is not doubled for want of a fifth of its length."""
    steps = _TRAJECTORY / step_size
    return int(np.clip(np.ceil(np.log2(steps if steps <= 32 else 0.8 * steps)), 3, 7))


def is_a_look(draws: int) -> bool:
    """Whether the diagnostics are due after so many draws.

    They are due every `_ROUND` draws at first, and then whenever they have grown by about a fifth.
    """
    return draws >= FIRST_LOOK and draws % (_ROUND * 2 ** int(np.log2(max(draws / 25, 1)))) == 0


def _geometry(
    evaluate: Evaluator,
    sample: Sample,
    share: np.ndarray,
    centre: np.ndarray,
    scale: np.ndarray,
    rng: np.random.Generator,
) -> Geometry:
    """The map from the chains' space to positions, which is linear unless there is a flow.

    The flow is IMIS's own; or a new one, where a mixture was enough for IMIS but the posterior is far from Normal.
    """
    parts = sample.proposal.parts[:2] if sample.proposal else ()
    if learned := next((part.flow for part in parts if part.flow), None):
        return Geometry.through(learned)
    flat, log_target = Geometry(None, centre, scale), sample.draws.log_target()
    rows = weights.resample(rng, share, 2000)
    misfit = log_target[rows] + (flat.points(sample.draws.position[rows]) ** 2).sum(axis=1) / 2
    if len(centre) > 1 and not evaluate.is_large and misfit.std() > _BENT and not sample.problems:
        return Geometry.through(adaptation.flow_for(sample.draws.position, share, log_target, evaluate.batch_size, rng))
    return flat


def _discoveries(evaluate: Evaluator, chains: Chains, sample: Sample) -> list[Lead]:
    """A lead for each chain that spent most of its last draws where IMIS's proposal is far too thin."""
    if chains.position is None or sample.proposal is None:
        return []
    recent = chains.position[:, -FIRST_LOOK // 2 :]
    points = recent.reshape(-1, recent.shape[2])
    log_target, found = evaluate.log_posterior(points), sample.diagnostics
    coverage = missed_mass.Coverage(sample.proposal.log_density, found.log_evidence, found.ess / sample.draws.drawn)
    excess = coverage.excess(points, log_target).reshape(recent.shape[:2])
    middle = np.arange(len(recent)) * recent.shape[1] + np.argsort(excess, axis=1)[:, (recent.shape[1] - 1) // 2]
    settled = middle[excess.ravel()[middle] > np.log(missed_mass.HEAVY)]
    log_mass = found.log_evidence + np.log(max(len(settled), 1) / len(recent))
    return [Lead(points[row], float(log_target[row]), log_mass, "a chain of NUTS") for row in settled]


def _excused(chains: Chains, sample: Sample) -> np.ndarray | bool:
    """Which draws have their divergences excused: those in a part that was added to IMIS's proposal.

    The chains' map does not fit there, and jumps serve it.
    """
    if not chains.jumping or chains.position is None or sample.proposal is None or len(sample.proposal.parts) == 2:
        return False
    points = chains.position.reshape(-1, chains.position.shape[2])
    densities = (
        np.array([part.log_density(points) for part in sample.proposal.parts]) + np.log(sample.proposal.shares)[:, None]
    )
    return (densities.argmax(axis=0) >= 2).reshape(chains.position.shape[:2])


def findings(values: Draws, check: Check) -> tuple[list[str], list[str], list[str]]:
    """The check's problems, what to do about them, and the notes. `values` are the sites' in its chains."""
    notes = [*check.chains.notes, *divergence_notes(check.chains, values)]
    if check.outcome == "agree":
        return [], [], notes
    if check.outcome == "disagree":
        worst = check.comparison.worst
        problem = (
            f"the samplers disagree: the {worst.statistic} of {worst.parameter} is {worst.imis:.5g} by IMIS "
            f"and {worst.nuts:.5g} by NUTS, {abs(worst.z):.1f} Monte Carlo errors apart"
        )
        advice = (
            f"Do not use either answer. Fit again with another seed; if they still disagree, cut the prior of "
            f"{worst.parameter} into parts, fit each, and see whether their evidences add up to the whole's."
        )
        return [problem], [advice], notes
    problem = f"{COULD_NOT_TELL}: NUTS did not converge, since {', and '.join(check.mixing.problems)}"
    return [problem], [f"That is no evidence against IMIS. {check.mixing.advice}"], notes
