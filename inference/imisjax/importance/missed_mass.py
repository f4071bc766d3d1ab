"""Look for mass that the frozen proposals lack, and fit a further proposal to it.

A lead is a point where the posterior is far denser than the proposals: the top of a climb in a tail of the
prior, a heavy draw, or a place where a chain of NUTS settled. Following it is a small search of its own, which
starts from the curvature there and whose target is the posterior on that side, wherever the proposals are too thin.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.special import log_expit

from imisjax.importance import adaptation, mixture, stopping
from imisjax.importance.peaks import Climber, Peak, as_mixture, triangular
from imisjax.importance.proposal import Proposal
from imisjax.importance.search import Lead, Search, draw, probed, with_batch
from imisjax.importance.weights import clipped, diagnose, normalised, resample
from imisjax.model.evaluate import MANY_DIMENSIONS, Batch, Evaluator

HEAVY = 100  # times the weight of a typical draw from the posterior
BY_CLIMBING = "a climb in a tail of the prior"
BY_ANOTHER_START = "a climb from another start"
A_MODE = "the climb to another mode"
_LEAST_MASS = 0.002  # the least share of the evidence for a lead to be worth following
_MINOR, _MOVES_AN_INTERVAL = 0.1, 0.005  # shares of the evidence
_MOST_LEADS, _MOST_TAILS, _MOST_STEPS = 6, 64, 40
_LOW_POWERS = (3e-4, 0.01)
_ALIKE = 0.15  # effective draws per draw from the Normals at several modes, for those to serve as they are
_SHARPENED = 8  # steps at full power
_PATIENCE = 12  # steps without a flow, where the rest of the posterior needed none


class Coverage(NamedTuple):
    """What the frozen proposals hold."""

    log_density: Callable[[np.ndarray], np.ndarray]
    log_evidence: float
    efficiency: float

    def excess(self, position: np.ndarray, log_target: np.ndarray) -> Float[np.ndarray, " point"]:
        """The log of each point's weight over that of a typical draw from the posterior."""
        return log_target - self.log_density(position) - self.log_evidence + np.log(self.efficiency)

    def lacks(self, leads: Sequence[Lead], factor: float = HEAVY) -> list[Lead]:
        """The leads that matter and are not yet covered, from the most mass down."""
        leads = [lead for lead in leads if matters(lead.log_mass, self)]
        if not leads:
            return []
        excess = self.excess(np.array([lead.position for lead in leads]), np.array([lead.log_target for lead in leads]))
        return sorted((x for x, e in zip(leads, excess, strict=True) if e > np.log(factor)), key=lambda x: -x.log_mass)


def matters(log_mass: float, coverage: Coverage) -> bool:
    return log_mass > coverage.log_evidence + np.log(_LEAST_MASS)


def is_a_guess(lead: Lead) -> bool:
    """Whether a lead's mass is only a guess.

    The mass where a climb stopped is one, unless that is a true maximum. A heavy draw is evidence.
    """
    return lead.source in (BY_CLIMBING, BY_ANOTHER_START)


def at_peak(peak: Peak) -> Lead:
    return Lead(peak.position, peak.log_density, peak.log_mass, A_MODE if peak.is_maximum else BY_ANOTHER_START)


def in_the_tails(
    evaluate: Evaluator, search: Search, coverage: Coverage, rng: np.random.Generator
) -> tuple[list[Lead], int]:
    """Climb in each tail of the prior where the search has no draws of weight. Returns leads, and their cost.

    A climb starts from the posterior's draw that is nearest to the tail, moved into it. It is first held there,
    which finds the floor of any neck, and is then let go, which finds a lobe beyond.
    """
    assert search.tails is not None
    pool, log_proposal = search.pooled()
    log_target, dimension = pool.log_target(1.0, search.softness), pool.position.shape[1]
    weights = normalised(log_target - log_proposal)
    draws = pool.position[np.unique(resample(rng, weights, 20_000))]
    centre, scale = mixture.whitening(draws, np.full(len(draws), 1 / len(draws)))

    held = []
    for depth, side, coordinate in np.ndindex(search.tails.depths.shape):
        place, outwards = search.tails.depths[depth, side, coordinate], draws[:, coordinate] * (2 * side - 1)
        if (outwards > place * (2 * side - 1)).sum() < 5:
            distance = abs(place - centre[coordinate]) / np.linalg.norm(scale[coordinate])
            held.append(
                (distance, coordinate, np.where(np.arange(dimension) == coordinate, place, draws[outwards.argmax()]))
            )
    held = sorted(held, key=lambda tail: tail[0])[: _MOST_TAILS if dimension <= MANY_DIMENSIONS else 16]
    if not held:
        return [], 0
    rows = scale[[coordinate for _, coordinate, _ in held]]
    rows /= np.linalg.norm(rows, axis=1, keepdims=True)
    axes = scale - (rows @ scale.T)[:, :, None] * rows[:, None]  # the spread with that coordinate fixed

    climber = Climber(evaluate, search.tails.spread, search.softness)
    summit = weights @ log_target + dimension / 2  # were the posterior Normal
    floor = summit - dimension - 10
    pinned, heights, _, _ = climber.climb(np.array([start for *_, start in held]), axes, 30, 0.05, floor)
    free = np.repeat(scale[None] / 3, len(pinned), axis=0)
    released, tops, axes, _ = climber.climb(pinned, free, 30, 0.01, floor)
    points, heights, axes = np.vstack([released, pinned]), np.append(tops, heights), np.vstack([axes, free])
    is_missed = (heights > floor) & (coverage.excess(points, heights) > np.log(HEAVY / 3))
    leads = []
    for row in [row for row in np.argsort(-heights) if is_missed[row]][: 2 * _MOST_LEADS]:
        # On a thin curved sheet Laplace's mass is far too low. A peak as high as the summit is worth a look anyway.
        log_mass = climber.peak_at(points[row], float(heights[row]), axes[row]).log_mass
        by_height = coverage.log_evidence + min(heights[row] - summit, 0) - np.log(10)
        is_curved = search.proposal is not None and search.proposal.flow is not None
        log_mass = max(log_mass, by_height if is_curved else min(by_height, log_mass + np.log(10)))
        leads.append(Lead(points[row], float(heights[row]), log_mass, BY_CLIMBING))
    return coverage.lacks(leads, HEAVY / 3), climber.evaluations


def followed(
    lead: Lead, evaluate: Evaluator, parent: Search, coverage: Coverage, rng: np.random.Generator, budget: float
) -> Search:
    """A finished search for the mass around a lead."""
    assert parent.tails is not None
    climber, dimension = Climber(evaluate, parent.tails.spread, parent.softness), len(lead.position)
    # It may be on the shoulder of a narrow mode; or on an arm of the posterior, whose top is well known.
    (peak,) = climber.peaks(lead.position[None], 40 + 2 * dimension)
    if coverage.excess(peak.position[None], np.array([peak.log_density]))[0] < np.log(HEAVY / 3):
        peak = climber.peak_at(lead.position, lead.log_target, peak.scale)
    centre, known_scale = _moments(parent)
    across = _away_from(centre, known_scale, peak.position)

    def emphasis(batch: Batch) -> Batch:
        """The batch, with its target confined to the part of the posterior that is sought.

        That is on the lead's side; and there, as the power rises, where the proposals are too thin.
        """
        near = -(np.minimum((batch.position - peak.position) @ across, 0) ** 2) / 2
        return _where_thin(batch, coverage)._replace(log_prior=batch.log_prior + near)

    around, size = mixture.of(1.0, [peak.position], [peak.scale]), evaluate.batch_size
    fresh = Search(softness=parent.softness, tails=parent.tails, boosts=parent.boosts)
    batch = draw(Proposal(around), evaluate, rng, size // 3, parent.softness)
    search = probed(fresh, around, batch, emphasis, cost=climber.evaluations)
    if search.history[-1].efficiency < 0.05 and not evaluate.is_large:
        # The sheet curves away from that Normal. It must be followed from a power at which it is as thick as the known
        # posterior is bent: from a higher one the proposal creeps along it, and stops with part of its mass.
        thinnest = np.linalg.svd(np.linalg.solve(known_scale, peak.scale), compute_uv=False)[-1]
        low = float(np.clip(thinnest**2, *_LOW_POWERS))
        roots = np.sqrt(low) * np.linalg.inv(peak.scale), np.diag(2 / parent.tails.spread), across / 2
        scale = _scale_of_precision(np.vstack(roots))
        wide = Proposal(mixture.of(1.0, [peak.position], [scale]))
        batch = draw(wide, evaluate, rng, size, parent.softness)
        power = _best_power(emphasis(batch), wide.log_density(batch.position), parent.softness, low)
        search = fresh._replace(power=power, history=search.history, peaks=around)
        search = with_batch(search, wide, batch, "mixture", emphasis)
    is_curved = parent.proposal is not None and parent.proposal.flow is not None
    most = min(4 if evaluate.is_large else _MOST_STEPS, budget / size - 1)
    while len(search.history) < most and not evaluate.is_late:
        if stopping.dead_end(search, evaluate) or _is_enough(search, evaluate, coverage):
            break
        search = adaptation.step(search, evaluate, rng, emphasis, may_flow=is_curved or len(search.history) > _PATIENCE)
    return search


def followed_together(
    peaks: Sequence[Peak], evaluate: Evaluator, parent: Search, coverage: Coverage, rng: np.random.Generator
) -> Search | None:
    """One proposal for all these modes, if each is about as Normal as its curvature says."""
    around = as_mixture(list(peaks))
    batch = draw(Proposal(around), evaluate, rng, min(max(2000, 200 * len(peaks)), 8000), parent.softness)
    if not len(batch.position):
        return None
    fresh = Search(softness=parent.softness, tails=parent.tails, boosts=parent.boosts)
    search = probed(fresh, around, batch, lambda batch: _where_thin(batch, coverage))
    last = search.history[-1]
    return search if last.efficiency >= _ALIKE and last.diagnostics.pareto_k < 0.6 else None


def _where_thin(batch: Batch, coverage: Coverage) -> Batch:
    thin = log_expit(3 * (coverage.excess(batch.position, batch.log_prior + batch.log_likelihood) - np.log(8)))
    return batch._replace(log_likelihood=batch.log_likelihood + thin)


def _scale_of_precision(root: Float[np.ndarray, "row dimension"]) -> Float[np.ndarray, "dimension dimension"]:
    """The Cholesky factor of the covariance whose precision is rootᵀ·root.

    The precision is not formed, since a thin sheet's could not then be inverted.
    """
    upper: Any = np.linalg.qr(root, mode="r")
    return triangular(np.linalg.inv(upper))


def _best_power(batch: Batch, log_proposal: np.ndarray, softness: float, low: float) -> float:
    """The likelihood's power at which the batch is worth most; or `low`, if it is worth too little to tell."""
    powers = np.geomspace(low, 0.5, 8) if len(log_proposal) else [low]
    worth = [diagnose(batch.log_target(power, softness) - log_proposal).ess for power in powers]
    return float(powers[np.argmax(worth)]) if max(worth) > 0.02 * batch.drawn else low


def _moments(parent: Search) -> tuple[np.ndarray, np.ndarray]:
    """The known posterior's mean, and a square root of its covariance."""
    pool, log_proposal = parent.pooled()
    weights = normalised(clipped(pool.log_target(1.0, parent.softness) - log_proposal, 30))
    return mixture.whitening(pool.position, weights)


def _away_from(centre: np.ndarray, scale: np.ndarray, position: np.ndarray) -> Float[np.ndarray, " dimension"]:
    """Fisher's discriminant between a point and the known posterior, in units of a fifth of their distance."""
    white = np.linalg.solve(scale, position - centre)
    return np.linalg.solve(scale.T, 5 * white / max(white @ white, 4.0))


def _is_enough(search: Search, evaluate: Evaluator, coverage: Coverage) -> bool:
    """Whether the search around a lead may stop.

    A minor part needs no good fit: only one for which a quarter more final draws are enough.
    But a flow that is frozen before it has been sharpened lacks the ends of its sheet, and so understates the mass.
    """
    steps = [step for step in search.history[1:] if step.power == 1]
    if len(steps) >= 3:
        share = np.exp(min(max(step.diagnostics.log_evidence for step in steps[-3:]) - coverage.log_evidence, 0))
        is_usual = steps[-1].efficiency >= np.median([step.efficiency for step in steps])
        if share > _MOVES_AN_INTERVAL and steps[-1].stage == "flow" and len(steps) < _SHARPENED:
            return False
        if share < _LEAST_MASS or (
            is_usual and share < _MINOR and share * coverage.efficiency < steps[-1].efficiency / 4
        ):
            return True
    return stopping.has_settled(search, evaluate, 0.0)


def mass(search: Search, coverage: Coverage) -> float:
    """The mass that a search found, as a multiple of the evidence that was already known."""
    return float(np.exp(min(search.history[-1].diagnostics.log_evidence - coverage.log_evidence, 50)))


def share_needed(search: Search, coverage: Coverage) -> float:
    """Draws from that search's proposal for each one from the others, for the most effective draws in all.

    That would leave a minor lobe too few to tell its mass, so one that can move an interval gets a tenth of the ESS.
    """
    if (last := search.history[-1]).power < 1:
        return 0.1
    found, dearer = mass(search, coverage), coverage.efficiency / max(last.efficiency, 1e-4)
    return max(found * np.sqrt(dearer), min(dearer / 10, 0.5) * (found > _MOVES_AN_INTERVAL))
