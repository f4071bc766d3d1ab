"""One step of a search: fit a proposal to the recent batches, and draw the next batch from it.

The batches are weighted against the mixture of all their proposals (deterministic-mixture weights). The
likelihood's power rises from 0 to 1 as fast as those weights allow. A flow joins the Student-t
mixture only when the mixture is not enough.
"""

import numpy as np
from jaxtyping import Float

from imisjax.importance import flow, mixture, opening, prior_tails, stopping
from imisjax.importance.mixture import Mixture
from imisjax.importance.prior_tails import Tails
from imisjax.importance.proposal import Proposal
from imisjax.importance.search import SOFTEST, WINDOW, Emphasis, Search, draw, with_batch
from imisjax.importance.weights import clipped, effective_size, normalised, resample
from imisjax.model.evaluate import MANY_DIMENSIONS, Batch, Evaluator
from imisjax.runtime.parallel import Compiled

_CLIPPED = 30  # largest weights made equal before a fit
_MOST_OVERSHOOT = 0.25  # share of the mass allowed in the skirt beyond the bounds
_NEARLY_FULL = 0.85  # a power that is not worth a step of its own
_MOST_TRAINING = 1500  # steps of Adam
_LOCAL_COMPONENTS = 3  # Raftery and Bao's, at the heaviest points; and as many scouts
_BESIDE_A_FLOW = 6  # components
_FEWEST_STARTS_PER_DIMENSION, _DIMENSIONS_NEEDING_A_FLOW = 30, 8  # for a warm start

_train = Compiled(flow.train)


def step(
    search: Search,
    evaluate: Evaluator,
    rng: np.random.Generator,
    emphasis: Emphasis | None = None,
    may_flow: bool = True,
) -> Search:
    """The search after one more step: a new proposal is fitted, and a batch is drawn from it.

    With an `emphasis`, the search is for a part of the posterior.
    """
    assert search.tails is not None and search.boosts is not None
    tails, boosts = search.tails, search.boosts
    size = evaluate.batch_size
    pool, log_proposal = search.pooled()
    power = _next_power(pool, log_proposal, search, wanted=size * stopping.ess_share(search, of_a_part=bool(emphasis)))
    search = search._replace(power=power, softness=_next_softness(pool, log_proposal, power, search.softness))
    learned = search.proposal.flow if search.proposal else None
    has_flow, sharpening = (
        learned is not None or (may_flow and stopping.needs_flow(search, evaluate)),
        stopping.is_sharpening(search),
    )

    log_target = _flattened(pool, search, sharpening)
    if not emphasis and (has_flow or not search.from_peaks):
        membership = tails.membership(pool.position)
        boosts = boosts**0.8 if sharpening else prior_tails.adjusted(membership, boosts, log_target - log_proposal)
        search, log_target = search._replace(boosts=boosts), log_target + prior_tails.log_tilt(membership, boosts)
    weights = _fitting_weights(log_target - log_proposal)

    # A narrow mode has little mass at a low power, so scouts go where the weights at full power are highest.
    scouts = pool.position[np.argsort(log_proposal - pool.log_target(1.0, search.softness))[:_LOCAL_COMPONENTS]]
    heaviest = pool.position[np.argsort(log_proposal - log_target)[:_LOCAL_COMPONENTS]]
    fitted, components = _refit_mixture(
        search, pool.position, weights, heaviest, scouts, has_flow, evaluate.batch_size, rng
    )
    if has_flow:
        steps = 500 if power == 1 or learned is None else 250
        start = learned or _first_flow(tails.spread, pool.position, weights, rng)
        learned = trained(start, pool.position, weights, log_target, steps, sharpening, size, rng)
    proposal = Proposal(components, learned)
    batch = draw(proposal, evaluate, rng, size, search.softness)
    return with_batch(search._replace(fitted=fitted), proposal, batch, "flow" if has_flow else "mixture", emphasis)


def warm_step(search: Search, evaluate: Evaluator, rng: np.random.Generator, start: np.ndarray) -> Search | None:
    """The search after a warm start, which follows the prior's batch and skips the tempering.

    A proposal is fitted to `start`, positions from a similar posterior.
    None if there are too few of them.
    """
    pool, dimension = evaluate(start), evaluate.target.dimension  # rows that are NaN are dropped
    if len(np.unique(pool.log_likelihood)) < _FEWEST_STARTS_PER_DIMENSION * dimension:
        return None
    prior = search.batches[0].position
    search = opening.with_tails(search, prior)._replace(power=1.0)
    weights = np.full(len(pool.position), 1 / len(pool.position))
    heaviest, scouts = rng.choice(pool.position, (2, _LOCAL_COMPONENTS))
    has_flow = dimension >= _DIMENSIONS_NEEDING_A_FLOW and not evaluate.is_large
    fitted, components = _refit_mixture(
        search, pool.position, weights, heaviest, scouts, has_flow, evaluate.batch_size, rng
    )
    learned = None
    if has_flow:
        draws = pool.position, weights, _flattened(pool, search)
        untrained = _first_flow(Tails.of(prior).spread, pool.position, weights, rng)
        learned = trained(untrained, *draws, _MOST_TRAINING, False, evaluate.batch_size, rng)
    proposal = Proposal(components, learned)
    batch = draw(proposal, evaluate, rng, evaluate.batch_size, search.softness)
    return with_batch(search._replace(fitted=fitted), proposal, batch, "flow" if has_flow else "mixture")


def flow_for(
    points: np.ndarray, weights: np.ndarray, log_target: np.ndarray, batch_size: int, rng: np.random.Generator
) -> flow.Flow:
    """A flow for a finished sample."""
    spread = np.sqrt(weights @ (points - weights @ points) ** 2)
    start = _first_flow(spread, points, weights, rng)
    return trained(start, points, weights, log_target, _MOST_TRAINING, True, batch_size, rng)


def _flattened(pool: Batch, search: Search, sharpening: bool = False) -> Float[np.ndarray, " draw"]:
    """The log density to which proposals are fitted: the search's target, a little flattened.

    Fitted to the posterior itself, proposals learn its tails from too few points and narrow onto their own draws.
    """
    flattening = min(0.3, 1.03 / np.sqrt(pool.position.shape[1])) * (0.6 if sharpening else 1.0)
    return (1 - flattening) * pool.log_target(search.power, search.softness)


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
    return 1.0 if np.exp(low) > _NEARLY_FULL else float(np.exp(low))


def _next_softness(pool: Batch, log_proposal: np.ndarray, power: float, softness: float) -> float:
    """The next width of the prior's skirt.

    It is drawn in where the likelihood pulls much of the mass beyond a bound.
    """
    softness = min(SOFTEST, softness / 0.8)
    for _ in range((12 if power == 1 else 5) * pool.overshoot.any()):
        weights = _fitting_weights(pool.log_target(power, softness) - log_proposal)
        if weights[pool.overshoot > 0].sum() <= _MOST_OVERSHOOT:
            break
        softness *= 0.8
    return softness


def _refit_mixture(
    search: Search,
    points: np.ndarray,
    weights: np.ndarray,
    heaviest: np.ndarray,
    scouts: np.ndarray,
    has_flow: bool,
    batch_size: int,
    rng: np.random.Generator,
) -> tuple[Mixture, Mixture]:
    """The components that EM fits; and those with the peaks, and local, scout and wide components added."""
    dimension = points.shape[1]
    size = batch_size * (2 if search.from_peaks else 2 / 3)
    rows, counts = np.unique(resample(rng, weights, int(size)), return_counts=True)
    points, weights = points[rows], counts / counts.sum()
    centre, scale = mixture.whitening(points, weights)
    is_small = dimension <= MANY_DIMENSIONS  # otherwise a local shape cannot be told from a few neighbours
    local = [mixture.local_scale(points, weights, point, scale) for point in heaviest] if is_small else []

    start = search.fitted
    if start is None:
        count = int(np.clip(dimension + 4, 8, 16)) if is_small else 1
        start = mixture.of(1.0, points[resample(rng, weights, count)], [scale] * count)
    elif len(start.centre) > 16:
        start = mixture.largest(start, 16)
    elif search.from_peaks and len(start.centre) < stopping.most_components(dimension, effective_size(weights)):
        start = mixture.split(start, points, weights)
    elif local and len(start.centre) > 2:
        # EM moves components only a little, so the least used one starts again at the heaviest point.
        idle = mixture.of(1.0, heaviest[:1], [0.5 * local[0]])
        start = mixture.combined((1.0, mixture.largest(start, len(start.centre) - 1)), (0.01, idle))
    if has_flow:
        start = mixture.largest(start, _BESIDE_A_FLOW)
    fitted = mixture.refit(start, points, weights, 2 if has_flow else 5)

    more = 3 if has_flow else 1  # the mixture then has only a small part of the draws
    parts = [(0.9, fitted), (0.025 * more, mixture.wide(centre, scale))]
    if search.peaks is not None:
        were_good = search.power == 1 and any(
            step.efficiency >= opening.GOOD for step in search.history if step.stage == "modes"
        )
        parts.append((0.6 if were_good else 0.04 * more, mixture.largest(search.peaks, _BESIDE_A_FLOW)))
    if local and not has_flow:
        widths = rng.permutation(np.geomspace(0.08, 0.5, _LOCAL_COMPONENTS))[: len(scouts), None, None]
        parts += [(0.04, mixture.of(1.0, heaviest, local)), (0.04, mixture.of(1.0, scouts, widths * scale))]
    return fitted, mixture.combined(*parts)


def _first_flow(
    prior_spread: np.ndarray, points: np.ndarray, weights: np.ndarray, rng: np.random.Generator
) -> flow.Flow:
    """An untrained flow, whitened in order of looseness, so that a tight coordinate is a residual on loose ones."""
    order = np.argsort(-np.sqrt(weights @ (points - weights @ points) ** 2) / prior_spread)
    return flow.initial(rng, weights @ points, mixture.whitening(points[:, order], weights)[1][np.argsort(order)])


def trained(
    start: flow.Flow,
    points: np.ndarray,
    weights: np.ndarray,
    log_target: np.ndarray,
    steps: int,
    sharpening: bool,
    batch_size: int,
    rng: np.random.Generator,
) -> flow.Flow:
    """A flow after so many more steps of training on weighted points."""
    capacity = WINDOW * batch_size
    rows = np.resize(np.argsort(-weights)[:capacity], capacity)  # one shape, so that it is compiled once
    weights = np.where(np.arange(capacity) < len(weights), weights[rows], 0.0)
    points, weights, log_target = points[rows], weights / weights.sum(), log_target[rows]
    minibatches = np.resize(
        resample(rng, weights, steps * flow.MINIBATCH).astype("int32"), (_MOST_TRAINING, flow.MINIBATCH)
    )
    white = ((points - start.centre) @ start.whiten.T).astype("float32")
    level = log_target[weights.argmax()]
    arguments = (
        np.maximum(log_target - level, -1e6).astype("float32"),
        minibatches,
        np.int64(steps),
        np.float64(3 if sharpening else 4),
    )
    return flow.with_layers(start.centre, start.scale, _train(0, start.layers, white, *arguments))
