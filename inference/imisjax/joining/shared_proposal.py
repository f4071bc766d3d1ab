"""The proposal for the shared coordinates.

The settings of a pooled prior make a funnel: the smaller the spread between parts, the better their mean is known. A
mixture follows that only as far as it has seen draws, so a flow joins it wherever one Student-t is not enough.
"""

import numpy as np
from jaxtyping import Float

from imisjax.importance import adaptation, flow, mixture, weights
from imisjax.importance.flow import Flow
from imisjax.importance.mixture import Mixture
from imisjax.importance.proposal import Pooled, Proposal
from imisjax.importance.weights import LogWeights
from imisjax.joining.conditional import fitted_mixture

Points = Float[np.ndarray, "draw shared"]

# Shares of the mixture, beside 1 for that of the posterior: a wide component; a mixture for the flattened posterior,
# which reaches along ridges; and one for the heavy draws of each attempt that failed.
_WIDE, _OF_FLATTENED, _OF_HEAVY = 0.04, 0.2, 0.1
_FLAT_FOR_MIXTURE, _FLAT_FOR_FLOW = 0.5, 0.75  # powers of the posterior
_WITH_A_FLOW = np.array([0.3, 0.7])
_BATCH = 2000


def of(components: Mixture) -> Pooled:
    return Pooled((Proposal(components),), np.ones(1))


def flow_of(proposal: Pooled) -> Flow | None:
    return proposal.parts[-1].flow


def refitted(
    before: Pooled,
    points: Points,
    log_weights: LogWeights,
    is_posterior: bool,
    heavy: tuple[Mixture, ...],
    rng: np.random.Generator,
) -> Pooled:
    """A proposal fitted to weighted draws from the one `before`, whose target is the posterior or a step towards it."""
    log_proposal = before.log_density(points)

    def shares(power: float) -> np.ndarray:
        return weights.normalised(weights.clipped(power * (log_weights + log_proposal) - log_proposal, 10))

    fitted, (centre, scale) = fitted_mixture(points, shares(1), rng), mixture.whitening(points, shares(1))
    parts = [(1.0, fitted), (_WIDE, mixture.wide(centre, scale)), *((_OF_HEAVY, each) for each in heavy)]
    if not is_posterior:
        return of(mixture.combined(*parts))
    components = mixture.combined(*parts, (_OF_FLATTENED, fitted_mixture(points, shares(_FLAT_FOR_MIXTURE), rng)))
    if len(centre) == 1 or (len(fitted.centre) == 1 and not flow_of(before) and not heavy):
        return of(components)
    start, log_target = (
        flow_of(before) or flow.initial(rng, centre, scale),
        _FLAT_FOR_FLOW * (log_weights + log_proposal),
    )
    learned = adaptation.trained(start, points, shares(_FLAT_FOR_FLOW), log_target, 700, False, _BATCH, rng)
    return Pooled((Proposal(components), Proposal(components, learned)), _WITH_A_FLOW)


def of_heaviest(points: Points, log_weights: LogWeights, rng: np.random.Generator) -> tuple[Mixture, ...]:
    """A mixture for the heaviest hundredth of the draws; or none, if too few have any weight."""
    rows = rng.permutation(np.argsort(-log_weights)[: max(len(points) // 100, 30 * points.shape[1])])
    if not np.isfinite(log_weights[rows]).all():
        return ()
    return (fitted_mixture(points[rows], weights.normalised(weights.clipped(log_weights[rows], 30)), rng),)
