"""One replicate's search for a proposal, a batch of draws at a time.

The first batch comes from the prior. Each later one comes from a proposal fitted to the recent
batches, weighted against the mixture of all their proposals (deterministic-mixture weights). The
likelihood's power rises from 0 to 1 as fast as those weights allow. A flow joins the Student-t
mixture only when the mixture stops improving while it is still poor.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float
from scipy.special import logsumexp

from imisjax import flow, mixture, verdict
from imisjax.evaluate import Batch, Evaluator, joined
from imisjax.mixture import Mixture
from imisjax.proposal import Proposal
from imisjax.weights import Diagnostics, clipped, diagnose, effective_size, normalised, resample

_WINDOW = 10  # batches that the next proposal is fitted to; half as many while they age quickly, below full power
_CLIPPED = 100  # largest weights made equal before a fit
SOFTEST = 0.15  # the skirt beyond a bound, in widths of the prior
_MOST_OVERSHOOT = 0.25  # share of the mass allowed in that skirt
_TRAINING_STEPS = 1200
_GOOD_EFFICIENCY = 0.3  # effective draws per draw at which there is little left to gain
_FEWEST_FLOW_STEPS, _MOST_FLOW_STEPS = 5, 16  # at full power, before the final draws are tried
_MOST_PRIOR_DRAWS = 200_000  # in search of any with a likelihood
_FEWEST_STARTS_PER_DIMENSION, _DIMENSIONS_NEEDING_A_FLOW = 30, 8  # for a warm start
_PATIENCE = 15  # steps in which the power must rise


class Step(NamedTuple):
    """One row of the history. The diagnostics are of that step's fresh draws, at that step's power."""

    stage: str  # "prior", "mixture", "flow" or "final"
    power: float
    drawn: int
    evaluations: int
    failures: int
    diagnostics: Diagnostics


class Search(NamedTuple):
    batches: tuple[Batch, ...] = ()
    proposals: tuple[Proposal | None, ...] = ()  # one for each batch; None is the prior
    log_proposals: tuple[Float[np.ndarray, "proposal draw"], ...] = ()  # of each batch under each proposal
    fitted: Mixture | None = None  # where EM resumes
    power: float = 0.0
    softness: float = SOFTEST
    history: tuple[Step, ...] = ()
    prior_spread: Float[np.ndarray, " dimension"] = np.ones(())
    settled_at: tuple[int, ...] = ()  # the length of the history each time that the proposal was frozen
    leads: tuple[np.ndarray, ...] = ()  # the heaviest draw of each failed attempt, where a scout then stays
    seconds: float = 0.0

    @property
    def proposal(self) -> Proposal | None:
        return self.proposals[-1] if self.proposals else None


def batch_size(dimension: int) -> int:
    return int(np.clip(500 * dimension, 2000, 20_000))


def step(search: Search, evaluate: Evaluator, rng: np.random.Generator, prior_draws: int) -> Search:
    """Fit a proposal to what is known, draw a batch from it, and evaluate that."""
    dimension = evaluate.target.dimension
    size = batch_size(dimension)
    if sum(len(batch.position) for batch in search.batches) < 2 * dimension + 20:
        return _with_prior_batch(search, draw(None, evaluate, rng, prior_draws))

    pool = joined(list(search.batches))
    shares = np.array([batch.drawn for batch in search.batches])[:, None] / pool.drawn
    log_proposal = np.asarray(logsumexp(np.concatenate(search.log_proposals, axis=1), b=shares, axis=0))
    power = _next_power(pool, log_proposal, search, wanted=size / 7)
    softness = _next_softness(pool, log_proposal, power, search.softness)
    log_target = _flattened(pool, power, softness)
    weights = _fitting_weights(log_target - log_proposal)

    # A narrow mode has little mass at a low power, so scouts go where the weights at full power are highest.
    promising = pool.position[np.argsort(log_proposal - pool.log_target(1.0, softness))[: mixture.SCOUTS]]
    scouts = np.array([*search.leads, *promising][: mixture.SCOUTS])
    heaviest = pool.position[np.argsort(log_target - log_proposal)[-mixture.LOCAL_COMPONENTS :]]
    fitted, components = _refit_mixture(search.fitted, pool.position, weights, heaviest, scouts, rng)
    learned = search.proposal.flow if search.proposal else None
    if learned is not None or (dimension > 1 and _mixture_has_stalled(search.history)):
        learned = _train_flow(learned, search.prior_spread, pool.position, weights, log_target, rng)
    return _drawn_from(Proposal(components, learned), search, evaluate, rng, fitted, power, softness)


def warm_step(search: Search, evaluate: Evaluator, rng: np.random.Generator, start: np.ndarray) -> Search:
    """After the prior's batch, skip the tempering: fit a proposal to positions from a similar posterior."""
    pool, dimension = evaluate(start), evaluate.target.dimension  # rows that are NaN are dropped
    if len(np.unique(pool.log_likelihood)) < _FEWEST_STARTS_PER_DIMENSION * dimension:
        return step(search, evaluate, rng, batch_size(dimension))
    weights = np.full(len(pool.position), 1 / len(pool.position))
    heaviest, scouts = (rng.choice(pool.position, count) for count in (mixture.LOCAL_COMPONENTS, mixture.SCOUTS))
    fitted, components = _refit_mixture(None, pool.position, weights, heaviest, scouts, rng)
    learned = None
    if dimension >= _DIMENSIONS_NEEDING_A_FLOW:
        learned = _train_flow(None, search.prior_spread, pool.position, weights, _flattened(pool, 1.0, SOFTEST), rng)
    return _drawn_from(Proposal(components, learned), search, evaluate, rng, fitted, 1.0, SOFTEST)


def _flattened(pool: Batch, power: float, softness: float) -> Float[np.ndarray, " draw"]:
    """Fitted to the posterior itself, proposals learn its tails from too few points and narrow onto their own draws."""
    return max(0.7, 1 - 1.25 / np.sqrt(pool.position.shape[1])) * pool.log_target(power, softness)


def _drawn_from(
    proposal: Proposal,
    search: Search,
    evaluate: Evaluator,
    rng: np.random.Generator,
    fitted: Mixture,
    power: float,
    softness: float,
) -> Search:
    batch = draw(proposal, evaluate, rng, batch_size(evaluate.target.dimension), softness)
    search = _with_batch(search, batch, proposal)._replace(fitted=fitted, power=power, softness=softness)
    log_weights = batch.log_target(power) - search.log_proposals[-1][-1]
    record = summary("mixture" if proposal.flow is None else "flow", power, batch, log_weights)
    return search._replace(history=(*search.history, record))


def draw(
    proposal: Proposal | None,
    evaluate: Evaluator,
    rng: np.random.Generator,
    size: int,
    softness: float | None = None,
) -> Batch:
    return evaluate(evaluate.prior_positions(rng, size) if proposal is None else proposal.sample(rng, size), softness)


def log_densities(proposals: Sequence[Proposal | None], batch: Batch) -> Float[np.ndarray, "proposal draw"]:
    return np.vstack([batch.log_target(0.0) if q is None else q.log_density(batch.position) for q in proposals])


def summary(stage: str, power: float, batch: Batch, log_weights: Float[np.ndarray, " draw"]) -> Step:
    with_zeros = np.concatenate([log_weights, np.full(batch.drawn - len(log_weights), -np.inf)])
    return Step(stage, power, batch.drawn, batch.evaluations, batch.failures, diagnose(with_zeros))


def _with_prior_batch(search: Search, batch: Batch) -> Search:
    """Prior draws pile up in one batch until enough of them have a likelihood."""
    record = summary("prior", 0.0, batch, np.zeros(len(batch.position)))
    batch = joined([*(b for b, q in zip(search.batches, search.proposals, strict=True) if q is None), batch])
    spread = np.subtract(*np.quantile(batch.position, [0.84, 0.16], axis=0)) if len(batch.position) > 1 else np.ones(())
    return Search(
        (batch,),
        (None,),
        (log_densities([None], batch),),
        history=(*search.history, record),
        prior_spread=spread,
    )


def _with_batch(search: Search, batch: Batch, proposal: Proposal) -> Search:
    kept = slice(1 - (_WINDOW if search.power == 1 else _WINDOW // 2), None)
    proposals = (*search.proposals[kept], proposal)
    older = [
        np.vstack([known[kept], proposal.log_density(old.position)])
        for old, known in zip(search.batches[kept], search.log_proposals[kept], strict=True)
    ]
    newest = log_densities(proposals, batch)
    return search._replace(batches=(*search.batches[kept], batch), proposals=proposals, log_proposals=(*older, newest))


def _fitting_weights(log_weights: Float[np.ndarray, " draw"]) -> Float[np.ndarray, " draw"]:
    return normalised(clipped(log_weights, _CLIPPED))


def _next_power(pool: Batch, log_proposal: np.ndarray, search: Search, wanted: float) -> float:
    """The highest power at which the pool is still worth `wanted` draws, by bisection on its logarithm."""
    log_ratio = pool.log_target(0.0, search.softness) - log_proposal

    def enough(power: float) -> bool:
        return effective_size(_fitting_weights(log_ratio + power * pool.log_likelihood)) >= wanted

    if search.power == 1 or enough(1.0):
        return 1.0
    if not enough(search.power):
        return search.power
    low, high = np.log(max(search.power, 1e-300)), 0.0
    while high - low > 0.02:
        middle = (low + high) / 2
        low, high = (middle, high) if enough(np.exp(middle)) else (low, middle)
    return max(float(np.exp(low)), search.power)


def _next_softness(pool: Batch, log_proposal: np.ndarray, power: float, softness: float) -> float:
    """Draw the skirt in where the likelihood pulls much of the mass beyond a bound."""
    softness = min(SOFTEST, softness / 0.8)
    for _ in range(5):
        weights = _fitting_weights(pool.log_target(power, softness) - log_proposal)
        if weights[pool.overshoot > 0].sum() <= _MOST_OVERSHOOT:
            break
        softness *= 0.8
    return softness


def _refit_mixture(
    start: Mixture | None,
    points: np.ndarray,
    weights: np.ndarray,
    heaviest: np.ndarray,
    scouts: np.ndarray,
    rng: np.random.Generator,
) -> tuple[Mixture, Mixture]:
    dimension = points.shape[1]
    size = batch_size(dimension) * 2 // 3
    rows, counts = np.unique(resample(rng, weights, size), return_counts=True)
    points, weights = points[np.resize(rows, size)], np.pad(counts / size, (0, size - len(rows)))
    if start is None:
        count = int(np.clip(dimension + 4, 8, 16))
        scale = np.asarray(mixture.whitening(points, weights)[1])
        start = Mixture(
            log_share=np.full(count, -np.log(count)),
            centre=points[resample(rng, weights, count)],
            scale=np.repeat(scale[None], count, axis=0),
            freedom=np.full(count, float(mixture.DEGREES_OF_FREEDOM)),
        )
    scout_widths = rng.permutation(np.geomspace(0.08, 0.5, mixture.SCOUTS))
    return jax.device_get(mixture.refit(start, points, weights, heaviest, scouts, scout_widths))


def _train_flow(
    start: flow.Flow | None,
    prior_spread: np.ndarray,
    points: np.ndarray,
    weights: np.ndarray,
    log_target: np.ndarray,
    rng: np.random.Generator,
) -> flow.Flow:
    capacity = _WINDOW * batch_size(points.shape[1])
    rows = np.resize(np.argsort(-weights)[:capacity], capacity)  # one shape, so that it is compiled once
    weights = np.where(np.arange(capacity) < len(weights), weights[rows], 0.0)
    points, weights = points[rows], weights / weights.sum()
    learning_rate = 6e-3 if start is None else 4e-3
    if start is None:
        spread = np.sqrt(weights @ (points - weights @ points) ** 2)
        order = np.argsort(-spread / prior_spread)
        start = flow.initial(rng, order, *jax.device_get(mixture.whitening(points[:, order], weights)))
    minibatches = resample(rng, weights, _TRAINING_STEPS * flow.MINIBATCH).reshape(_TRAINING_STEPS, -1)
    return jax.device_get(flow.train(start, points, log_target[rows], minibatches, learning_rate))


def _efficiency(record: Step) -> float:
    return record.diagnostics.ess / record.drawn


def _mixture_has_stalled(history: tuple[Step, ...]) -> bool:
    recent = [record for record in history[-3:] if record.stage == "mixture"]
    if len(recent) < 3:
        return False
    if max(map(_efficiency, recent)) < _GOOD_EFFICIENCY / 3:
        return True  # far too poor to be worth waiting for
    return not _is_good(recent[-1]) and recent[-1].power <= 1.1 * recent[0].power


def _is_good(record: Step) -> bool:
    return _efficiency(record) >= _GOOD_EFFICIENCY and not verdict.weight_problems(record.diagnostics, ess_wanted=0)


def has_settled(search: Search, ess_wanted: float) -> bool:
    """Whether to freeze the proposal: the evidence is level, and more fitting would not repay its cost."""
    steps = [record for record in search.history[max(search.settled_at, default=0) :] if record.power == 1]
    if len(steps) < 3:
        return False
    if len(steps) >= _MOST_FLOW_STEPS:
        return True
    if verdict.evidence_rose(verdict.averaged([record.diagnostics for record in steps[-3:-1]]), steps[-1].diagnostics):
        return False
    if all(map(_is_good, steps[-2:])):
        return True
    if sum(record.stage == "flow" for record in steps) < (3 if search.settled_at else _FEWEST_FLOW_STEPS):
        return False
    if np.median([record.diagnostics.pareto_k for record in steps[-3:]]) > verdict.HIGHEST_PARETO_K - 0.07:
        return False
    efficiency = np.mean([_efficiency(record) for record in steps[-3:]])
    earlier = np.mean([_efficiency(record) for record in steps[-6:][:3]])
    return bool(ess_wanted / efficiency <= 10 * steps[-1].drawn or (len(steps) >= 12 and efficiency <= 1.1 * earlier))


def dead_end(search: Search) -> str | None:
    """Why going on would be of no use, if it would not be."""
    if search.proposal is None and search.batches[-1].drawn >= _MOST_PRIOR_DRAWS:
        prior = search.batches[-1]
        return f"only {len(prior.position)} of {prior.drawn:,} prior draws had a likelihood above zero"
    recent = [record.power for record in search.history[-_PATIENCE:] if record.stage != "prior"]
    if len(recent) == _PATIENCE and search.power < min(1, 1.05 * recent[0] + 1e-300):
        return f"the proposal made no progress in {_PATIENCE} steps"
    return None


def steps_left(search: Search) -> float:
    """A guess, for the display of progress."""
    if search.power == 1:
        return max(_FEWEST_FLOW_STEPS - sum(record.stage == "flow" for record in search.history), 1) + 2
    return 2 * _FEWEST_FLOW_STEPS + min(-np.log2(max(search.power, 1e-30)), 40)
