"""When a search raises its power, takes a flow, stops, or gives up. All is read from its history."""

import numpy as np

from imisjax.importance import verdict
from imisjax.importance.opening import GOOD, is_hopeless
from imisjax.importance.search import Search, Step
from imisjax.model.evaluate import Evaluator

_BROAD_STEPS, _SHARP_STEPS = 3, 3  # of a flow at full power: first with the tilt and the flattening, then with less
_MOST_STEPS_AT_FULL_POWER = 16
_MOST_PRIOR_DRAWS = 200_000  # in search of any with a likelihood
_PATIENCE = 15  # steps in which the power must rise
_MOST_TEMPERING = 80  # steps
_MOST_WORK = 1000  # steps times dimensions, where those are many: about a minute


def _fitting(search: Search) -> list[Step]:
    return [record for record in search.history if record.stage in ("mixture", "flow")]


def _at_full_power(search: Search) -> list[Step]:
    """In this attempt."""
    steps = search.history[max(search.settled_at, default=0) :]
    return [step for step in steps if step.power == 1 and (search.from_peaks or step.stage != "modes")]


def ess_share(search: Search, of_a_part: bool = False) -> float:
    """Of a batch: what the recent draws must be worth at the next power.

    With less, a flow loses minor lobes. A search for one such part of the posterior can go faster.
    """
    powers = [record.power for record in _fitting(search)]
    stalled = next((n for n, power in enumerate(reversed(powers)) if power * 1.15 < search.power), len(powers))
    return (0.125 if of_a_part else 0.25) * 0.85 ** max(stalled - 2, 0)


def most_components(dimension: int, ess: float) -> float:
    """That draws worth `ess` can fit."""
    return min(8, 3 * ess / (dimension**2 + 100))


def needs_flow(search: Search, evaluate: Evaluator) -> bool:
    recent, dimension = _fitting(search)[-3:], evaluate.target.dimension
    if dimension == 1 or len(recent) < 2:
        return False
    best = max(step.efficiency for step in recent[-2:])
    if not search.from_peaks and dimension >= 8 and recent[-1].power < 0.1:
        return best < 0.2  # it has far to go, and will get worse
    if len(recent) < 3 or recent[-1].power > 1.5 * recent[0].power:
        return False
    if evaluate.is_large:  # where a flow is slow to train
        return best < 0.03 and best < 1.3 * recent[0].efficiency
    return (best < 0.12 or not _has_light_tail(recent)) and best < 1.3 * recent[0].efficiency


def should_open_again(search: Search, evaluate: Evaluator) -> bool:
    """After a failed verdict, what the gradient fitted is more easily fitted again than mended by draws."""
    was_frozen = search.settled_at[-1:] == (len(search.history),)
    return was_frozen and evaluate.is_large and search.history[-1].stage == "modes"


def is_sharpening(search: Search) -> bool:
    return sum(step.stage == "flow" for step in _at_full_power(search)) >= _BROAD_STEPS


def _has_light_tail(steps: list[Step]) -> bool:
    return bool(np.median([step.diagnostics.pareto_k for step in steps[-3:]]) <= verdict.HIGHEST_PARETO_K - 0.07)


def _is_good(step: Step) -> bool:
    return step.efficiency >= GOOD and not verdict.weight_problems(step.diagnostics, ess_wanted=0)


def has_settled(search: Search, evaluate: Evaluator, ess_wanted: float) -> bool:
    """Whether to freeze the proposal: the evidence is level, and more fitting would not repay its cost."""
    steps = _at_full_power(search)
    if steps and steps[-1].stage == "modes":
        if evaluate.is_large:  # draws alone seldom better what the gradient fitted
            return steps[-1].efficiency >= 0.05
        return steps[-1].efficiency >= 2 * GOOD and steps[-1].diagnostics.pareto_k < 0.5
    if search.power < 1 or len(steps) < (2 if search.from_peaks else 3):
        return False
    if len(steps) >= _MOST_STEPS_AT_FULL_POWER:
        return True
    earlier = [step.diagnostics for step in steps[-3:-1] if step.efficiency > steps[-1].efficiency / 10]
    if not earlier or verdict.evidence_rose(verdict.averaged(earlier), steps[-1].diagnostics):
        return False
    with_flow = sum(step.stage == "flow" for step in steps)
    if _is_good(steps[-1]) and (_is_good(steps[-2]) or not with_flow) and _has_light_tail(steps[-2:]):
        return True
    if len(steps) < 3 or 0 < with_flow < _BROAD_STEPS + _SHARP_STEPS or not _has_light_tail(steps):
        return False
    efficiency, before = (np.mean([step.efficiency for step in part]) for part in (steps[-2:], steps[-5:][:2]))
    return bool(ess_wanted / efficiency <= 12 * steps[-1].drawn or (len(steps) >= 12 and efficiency <= 1.1 * before))


def dead_end(search: Search, evaluate: Evaluator) -> str | None:
    """Why going on would be of no use, if it would not be."""
    dimension = evaluate.target.dimension
    if search.proposal is None and search.tails is None and search.batches[-1].drawn >= _MOST_PRIOR_DRAWS:
        prior = search.batches[-1]
        return f"only {len(prior.position)} of {prior.drawn:,} prior draws had a likelihood above zero"
    if is_hopeless(search.history[-1], dimension):
        return f"no proposal fitted this posterior of {dimension} dimensions"
    steps = _fitting(search)
    if search.power < 1 and len(steps) >= _PATIENCE and search.power < 1.05 * steps[-_PATIENCE].power + 1e-300:
        return f"the proposal made no progress in {_PATIENCE} steps"
    is_poor = search.power < 1 or max(step.efficiency for step in search.history[-3:]) < 0.003
    if len(steps) >= (_MOST_TEMPERING if is_poor else np.inf) or (
        evaluate.is_large and len(steps) * dimension >= _MOST_WORK
    ):
        return f"no proposal fitted this posterior of {dimension} dimensions well enough in {len(steps)} steps"
    return None
