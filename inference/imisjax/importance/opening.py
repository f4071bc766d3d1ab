"""How a search begins: draws from the prior, then climbs to the peaks, and a choice of which to temper from."""

import numpy as np

from imisjax.importance import mixture, peaks, slices
from imisjax.importance.peaks import Climber, Peak
from imisjax.importance.prior_tails import Tails
from imisjax.importance.proposal import Proposal
from imisjax.importance.search import Search, Step, draw, heaviest, log_densities, probed, summary
from imisjax.model.evaluate import MANY_DIMENSIONS, Batch, Evaluator, joined

_STARTS = 6
_LEAST_SHARE = 1e-4  # of the largest peak's mass, for another to be kept
_PROMISING, GOOD = 0.1, 0.3  # effective draws per draw
_MOST_TO_PERSIST, _HOPELESS = 110, 0.02  # dimensions, and effective draws per draw
_MOST_INFORMATION = 30.0  # nats. With more, or with many dimensions, tempering from the prior takes too many steps


def with_prior_batch(search: Search, batch: Batch) -> Search:
    """The search, with a further batch of draws from the prior.

    Prior draws pile up in one batch until enough of them have a likelihood.
    """
    record = summary("prior", 0.0, batch, np.zeros(len(batch.position)))
    batch = joined([*search.batches, batch])
    densities = log_densities([None], batch)
    sightings = heaviest(batch, batch.log_prior, "a heavy draw from the prior", 3)
    return Search((batch,), (None,), (densities,), history=(*search.history, record), sightings=sightings, prior=batch)


def again(search: Search, prior: Batch) -> Search:
    """The search, back at the beginning, but with its history and all that it has seen."""
    fresh = with_prior_batch(Search(), prior)
    seen = {"sightings": search.sightings, "peaks": search.tops, "setbacks": search.setbacks}
    return fresh._replace(history=search.history + fresh.history, settled_at=search.settled_at, **seen)


def is_ready(search: Search, dimension: int) -> bool:
    return sum(len(batch.position) for batch in search.batches) >= 2 * dimension + 20


def with_tails(search: Search, prior: np.ndarray) -> Search:
    return search._replace(tails=Tails.of(prior), boosts=np.ones(2 * prior.shape[1]))


def opened(search: Search, evaluate: Evaluator, rng: np.random.Generator, allowance: float) -> Search:
    """The search after it has found the peaks and tried them as a proposal.

    This follows the prior's batch, and takes about `allowance` evaluations at most.
    """
    (prior,), dimension = search.batches, evaluate.target.dimension
    search = with_tails(search, prior.position)
    assert search.tails is not None
    climber = Climber(evaluate, search.tails.spread, search.softness)
    starts = peaks.apart(prior, search.tails.spread, _STARTS if dimension <= MANY_DIMENSIONS else _STARTS // 2)
    starts = starts if search.peaks is None else np.vstack([search.peaks.centre, starts])  # of an earlier attempt
    steps = int(min(60 + 6 * dimension, allowance / len(starts) / (2 * dimension + 10)))
    if steps < 5:
        return search
    found = peaks.distinct(climber.peaks(starts, steps), _LEAST_SHARE)
    is_far = dimension > MANY_DIMENSIONS or _information(found[0], evaluate, search.softness) > _MOST_INFORMATION

    def tried(search: Search, components: mixture.Mixture) -> Search:
        start, cost, climber.evaluations = _with_wide_component(components), climber.evaluations, 0
        batch = draw(Proposal(start), evaluate, rng, int(np.clip(100 * dimension, 1500, 4000)), search.softness)
        return probed(search, start, batch, cost=cost)

    def better(trial: Search, components: mixture.Mixture, bonus: float = 0.0) -> Search:
        other = tried(trial, components)
        is_better = _merit(other.history[-1]) + bonus > _merit(trial.history[-1])
        return other if is_better else trial._replace(history=(*other.history[:-2], *other.history[:-3:-1]))

    trial = tried(search, peaks.as_mixture(found))
    can_average = (evaluate.is_large or dimension <= MANY_DIMENSIONS) and not climber.is_spent  # or it costs too much
    if is_far and can_average and trial.history[-1].efficiency < GOOD:
        fits = [slices.averaged(climber, peak.position, peak.scale, rng) for peak in found[:2]]
        # The peaks of a hierarchy may all lie in its funnel, far from any mass.
        fits.append(slices.averaged(climber, np.median(prior.position, axis=0), np.diag(search.tails.spread) / 20, rng))
        fits = peaks.distinct(fits, _LEAST_SHARE)
        trial = better(trial, peaks.as_mixture(fits))
        if trial.history[-1].efficiency < GOOD and evaluate.is_large and evaluate.target.is_differentiable:
            for normals, is_whole in slices.slicings(climber, fits[0], rng):
                trial = better(trial, peaks.as_mixture([*normals, *fits[1:]], floor=0.02), bonus=2.0 * is_whole)
                efficiency = trial.history[-1].efficiency
                if (is_whole and efficiency >= GOOD) or is_hopeless(trial.history[-1], dimension):
                    break
    # Where there are several peaks there may be more, and tempering from the prior is the surer way to them.
    if is_far or (len(found) == 1 and trial.history[-1].efficiency >= _PROMISING):
        return trial
    return search._replace(peaks=peaks.as_mixture(found), history=trial.history, sightings=trial.sightings)


def is_hopeless(step: Step, dimension: int) -> bool:
    """Whether the proposal at the peaks fits too poorly to go on from.

    In so many dimensions, going on from so poor a fit takes minutes and does not mend it.
    """
    return step.stage == "modes" and dimension > _MOST_TO_PERSIST and step.efficiency < _HOPELESS


def _merit(step: Step) -> float:
    return step.diagnostics.log_evidence + np.log(step.diagnostics.raw_ess + 1e-9)


def _information(peak: Peak, evaluate: Evaluator, softness: float) -> float:
    """The posterior's divergence from the prior, were it the Normal at this peak."""
    at_peak = evaluate(peak.position[None], softness).log_likelihood
    return float(at_peak.sum()) - len(peak.position) / 2 - peak.log_mass if len(at_peak) else 0.0


def _with_wide_component(components: mixture.Mixture) -> mixture.Mixture:
    largest = mixture.largest(components, 1)
    return mixture.combined((0.97, components), (0.03, mixture.wide(largest.centre[0], largest.scale[0])))
