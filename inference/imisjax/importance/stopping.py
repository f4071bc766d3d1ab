"""When a search raises its power, takes a flow, stops, or gives up. All is read from its history."""

import numpy as np

from imisjax.importance import verdict
from imisjax.importance.opening import GOOD, is_hopeless
from imisjax.importance.search import Search, Step
from imisjax.model.evaluate import Evaluator

_BROAD_STEPS, _SHARP_STEPS = 3, 3  # a flow's steps at full power: with the tilt and the flattening, then with less
_MOST_STEPS_AT_FULL_POWER = 16
_MOST_PRIOR_DRAWS = 200_000  # prior draws made in search of any with a likelihood
_PATIENCE = 15  # steps in which the power must rise
_MOST_TEMPERING = 80  # steps after which a search that is still tempering, or still poor, gives up
_MOST_WORK = 1000  # steps times dimensions, where those are many: about a minute

# The thresholds below were tuned on the test posteriors. A step's efficiency is its effective draws per draw.

# How far a search raises the likelihood's power in one step.
_ESS_SHARE = 0.25  # the share of a batch that the recent draws must be worth at the next power
_ESS_SHARE_OF_A_PART = 0.125  # the same, in a search for one part of the posterior
_STALLED_POWER_GAIN = 1.15  # the steps since which the power has risen by no more than this factor are stalled
_STALLED_STEPS_ALLOWED = 2  # stalled steps before the share is lowered
_SHARE_DECAY = 0.85  # each further stalled step multiplies the share by this

# How many components a mixture is given.
_MOST_COMPONENTS = 8  # however many effective draws there are
_COMPONENT_COST_OFFSET = 100  # a component's cost is the square of the dimension, plus this
_COST_PER_EFFECTIVE_DRAW = 3  # how much of that cost one effective draw pays for

# When a flow joins the mixture.
_EARLY_FLOW_DIMENSIONS = 8  # with at least so many dimensions, a search from the prior may take a flow early...
_EARLY_FLOW_POWER = 0.1  # ...while its power is below this...
_EARLY_FLOW_EFFICIENCY = 0.2  # ...and its efficiency is below this
_BRISK_POWER_GAIN = 1.5  # otherwise none is needed while the power rises by more than this factor over recent steps
_STALLED_EFFICIENCY = 0.12  # a mixture that stays less efficient than this needs a flow
_STALLED_EFFICIENCY_IF_LARGE = 0.03  # the same, for a posterior that is learned from its gradient
_IMPROVING_GAIN = 1.3  # a mixture whose efficiency has lately risen by this factor is given longer

# When a proposal is frozen.
_LIGHT_TAIL_MARGIN = 0.07  # the weights' tail is light if Pareto k̂ is this far below the verdict's limit
_PEAKS_EFFICIENCY = 2 * GOOD  # a proposal at the peaks is frozen at once if it is this efficient...
_PEAKS_PARETO_K = 0.5  # ...and its Pareto k̂ is below this
_PEAKS_EFFICIENCY_IF_LARGE = 0.05  # the efficiency that is enough, for a posterior that is learned from its gradient
_FEWEST_STEPS = 3  # steps at full power before any other proposal is frozen
_FEWEST_STEPS_FROM_PEAKS = 2  # the same, for a good proposal that was tempered from the peaks
_COMPARABLE_EFFICIENCY = 10  # a step this many times less efficient than the last is left out of the evidence's trend
_AFFORDABLE_BATCHES = 12  # fitting stops if so many batches of final draws would give the ESS wanted
_PLATEAU_STEPS = 12  # after so many steps at full power, fitting also stops...
_PLATEAU_GAIN = 1.1  # ...if the efficiency has lately risen by no more than this factor

# When a search gives up.
_LEAST_POWER_GAIN = 1.05  # the factor by which the power must rise in `_PATIENCE` steps
_POOR_EFFICIENCY = 0.003  # a search at full power that stays below this is also ended after `_MOST_TEMPERING` steps


def _fitting(search: Search) -> list[Step]:
    return [record for record in search.history if record.stage in ("mixture", "flow")]


def _at_full_power(search: Search) -> list[Step]:
    """The steps of this attempt in which the likelihood had its full power."""
    steps = search.history[max(search.settled_at, default=0) :]
    return [step for step in steps if step.power == 1 and (search.from_peaks or step.stage != "modes")]


def ess_share(search: Search, of_a_part: bool = False) -> float:
    """The effective sample size, as a share of a batch, that the recent draws must keep at the next power.

    With less, a flow loses minor lobes. A search for one such part of the posterior can go faster.
    """
    powers = [record.power for record in _fitting(search)]
    stalled = next(
        (n for n, power in enumerate(reversed(powers)) if power * _STALLED_POWER_GAIN < search.power), len(powers)
    )
    return (_ESS_SHARE_OF_A_PART if of_a_part else _ESS_SHARE) * _SHARE_DECAY ** max(
        stalled - _STALLED_STEPS_ALLOWED, 0
    )


def most_components(dimension: int, ess: float) -> float:
    """The most components of a mixture that draws worth `ess` can fit."""
    return min(_MOST_COMPONENTS, _COST_PER_EFFECTIVE_DRAW * ess / (dimension**2 + _COMPONENT_COST_OFFSET))


def needs_flow(search: Search, evaluate: Evaluator) -> bool:
    recent, dimension = _fitting(search)[-3:], evaluate.target.dimension
    if dimension == 1 or len(recent) < 2:
        return False
    best = max(step.efficiency for step in recent[-2:])
    if not search.from_peaks and dimension >= _EARLY_FLOW_DIMENSIONS and recent[-1].power < _EARLY_FLOW_POWER:
        return best < _EARLY_FLOW_EFFICIENCY  # it has far to go, and will get worse
    if len(recent) < 3 or recent[-1].power > _BRISK_POWER_GAIN * recent[0].power:
        return False
    if evaluate.is_large:  # where a flow is slow to train
        return best < _STALLED_EFFICIENCY_IF_LARGE and best < _IMPROVING_GAIN * recent[0].efficiency
    return (best < _STALLED_EFFICIENCY or not _has_light_tail(recent)) and best < _IMPROVING_GAIN * recent[0].efficiency


def should_open_again(search: Search, evaluate: Evaluator) -> bool:
    """Whether the search should begin again from the prior and its climbs.

    After a failed verdict, what the gradient fitted is more easily fitted again than mended by draws.
    """
    was_frozen = search.settled_at[-1:] == (len(search.history),)
    return was_frozen and evaluate.is_large and search.history[-1].stage == "modes"


def is_sharpening(search: Search) -> bool:
    return sum(step.stage == "flow" for step in _at_full_power(search)) >= _BROAD_STEPS


def _has_light_tail(steps: list[Step]) -> bool:
    return bool(
        np.median([step.diagnostics.pareto_k for step in steps[-3:]]) <= verdict.HIGHEST_PARETO_K - _LIGHT_TAIL_MARGIN
    )


def _is_good(step: Step) -> bool:
    return step.efficiency >= GOOD and not verdict.weight_problems(step.diagnostics, ess_wanted=0)


def has_settled(search: Search, evaluate: Evaluator, ess_wanted: float) -> bool:
    """Whether to freeze the proposal: the evidence is level, and more fitting would not repay its cost."""
    steps = _at_full_power(search)
    if steps and steps[-1].stage == "modes":
        if evaluate.is_large:  # draws alone seldom better what the gradient fitted
            return steps[-1].efficiency >= _PEAKS_EFFICIENCY_IF_LARGE
        return steps[-1].efficiency >= _PEAKS_EFFICIENCY and steps[-1].diagnostics.pareto_k < _PEAKS_PARETO_K
    if search.power < 1 or len(steps) < (_FEWEST_STEPS_FROM_PEAKS if search.from_peaks else _FEWEST_STEPS):
        return False
    if len(steps) >= _MOST_STEPS_AT_FULL_POWER:
        return True
    earlier = [
        step.diagnostics for step in steps[-3:-1] if step.efficiency > steps[-1].efficiency / _COMPARABLE_EFFICIENCY
    ]
    if not earlier or verdict.evidence_rose(verdict.averaged(earlier), steps[-1].diagnostics):
        return False
    with_flow = sum(step.stage == "flow" for step in steps)
    if _is_good(steps[-1]) and (_is_good(steps[-2]) or not with_flow) and _has_light_tail(steps[-2:]):
        return True
    if len(steps) < _FEWEST_STEPS or 0 < with_flow < _BROAD_STEPS + _SHARP_STEPS or not _has_light_tail(steps):
        return False
    efficiency, before = (np.mean([step.efficiency for step in part]) for part in (steps[-2:], steps[-5:][:2]))
    return bool(
        ess_wanted / efficiency <= _AFFORDABLE_BATCHES * steps[-1].drawn
        or (len(steps) >= _PLATEAU_STEPS and efficiency <= _PLATEAU_GAIN * before)
    )


def dead_end(search: Search, evaluate: Evaluator) -> str | None:
    """The reason why the search should give up, or None if it is worth going on."""
    dimension = evaluate.target.dimension
    if search.proposal is None and search.tails is None and search.batches[-1].drawn >= _MOST_PRIOR_DRAWS:
        prior = search.batches[-1]
        return f"only {len(prior.position)} of {prior.drawn:,} prior draws had a likelihood above zero"
    if is_hopeless(search.history[-1], dimension):
        return f"no proposal fitted this posterior of {dimension} dimensions"
    steps = _fitting(search)
    if (
        search.power < 1
        and len(steps) >= _PATIENCE
        and search.power < _LEAST_POWER_GAIN * steps[-_PATIENCE].power + 1e-300
    ):
        return f"the proposal made no progress in {_PATIENCE} steps"
    is_poor = search.power < 1 or max(step.efficiency for step in search.history[-3:]) < _POOR_EFFICIENCY
    if len(steps) >= (_MOST_TEMPERING if is_poor else np.inf) or (
        evaluate.is_large and len(steps) * dimension >= _MOST_WORK
    ):
        return f"no proposal fitted this posterior of {dimension} dimensions well enough in {len(steps)} steps"
    return None
