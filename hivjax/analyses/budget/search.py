"""Find the best allocation within limits, and check that it is one."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array
from scipy import optimize

from hivjax.analyses.budget.ballsd import ballsd
from hivjax.analyses.budget.limits import Allocation, Limits, Smooth
from hivjax.analyses.budget.objective import Objective, Plans
from hivjax.policy.outcomes import BLOCK

STARTS = 4
TOLERANCE = 1e-7  # of SLSQP, on an objective of order 1
_ADAM_STEPS, _ADAM_RATE = 50, 0.1
_LEAST_CLAIM = 0.01  # so that a programme at its floor can grow
_UNEQUAL = 0.02  # a transfer that gains this share of the marginal return shows that the optimum was missed
_NEXT_TO_NOTHING = 1e-3  # a marginal return, as a share of the mean return on all the money above the floors


class Check(NamedTuple):
    returns: Allocation  # the fall in the objective for one more unit of money a year, over all the years
    imbalance: float  # the gain from the best transfer of a unit, over the highest return above a floor
    passed: bool


def by_gradients(
    objective: Objective, limits: Limits, current: Allocation, rng: np.random.Generator
) -> tuple[Allocation, list[float]]:
    """The best allocation; and the objective where each start ended, on the few draws that compare them.

    Adam carries several starts into their basins, on a few draws. It nears a floor but never reaches one, so
    SLSQP finishes each, and then the best of them on all the draws.
    """
    if limits.is_forced:
        return limits.nearest(current), []
    claims = [claims_of(current, limits), np.ones(limits.shape), *rng.exponential(size=(STARTS - 2, *limits.shape))]
    steps = adam(objective.on_first(BLOCK // STARTS), limits, np.array(claims))
    *_, (plans, _) = (next(steps) for _ in range(_ADAM_STEPS))
    few = objective.on_first(BLOCK)
    ends = np.array([polished(few, limits, plan) for plan in plans])
    values = few.with_gradients(ends)[0]
    best = ends[values.argmin()]
    return best if objective.cases.size <= BLOCK else polished(objective, limits, best), values.tolist()


def claims_of(allocation: Allocation, limits: Limits) -> Allocation:
    """The claims on the free money that would give nearly this allocation."""
    above = np.maximum(allocation - limits.floor, 0)
    return above / max(above.sum(axis=-1).mean(), 1e-12 * limits.budget) + _LEAST_CLAIM


def adam(objective: Objective, limits: Limits, claims: Plans) -> Iterator[tuple[Plans, np.ndarray]]:
    """Yield the plans and their values at each step of Adam, without end.

    The claims are kept positive by moving their logs.
    """
    optimiser = optax.adam(_ADAM_RATE, eps=1e-12 * objective.size)

    def plans_of(logs: Array) -> Array:
        return _usable(limits.shared_out(jnp.exp(logs)), limits)  # pyright: ignore[reportArgumentType]

    @jax.jit
    def step(logs: Array, state: optax.OptState, gradients: Array) -> tuple:
        change, state = optimiser.update(jax.vjp(plans_of, logs)[1](gradients)[0], state)
        return optax.apply_updates(logs, change), state

    logs, spend = np.log(claims), jax.jit(plans_of)
    state = optimiser.init(jnp.asarray(logs))
    while True:
        plans = np.asarray(spend(logs))
        values, gradients = objective.with_gradients(plans)
        yield plans, values
        logs, state = step(logs, state, gradients)


def _usable(plans: Array, limits: Limits) -> Array:
    """The plans without the money that is over a ceiling, or would later be withdrawn from ART.

    A search learns to avoid such spending.
    """
    plans = jnp.minimum(plans, limits.ceiling)
    return jnp.where(limits.never_falls, jax.lax.cummin(plans, axis=plans.ndim - 2, reverse=True), plans)


def polished(objective: Objective, limits: Limits, start: Allocation) -> Allocation:
    """The nearby optimum, exactly on its limits."""
    start = limits.nearest(start)
    if limits.is_forced:
        return start
    return limits.nearest(limits.minimise(relative(objective, limits, start), start, scales(limits), TOLERANCE))


def scales(limits: Limits) -> np.ndarray:
    """Units of money in which the curvature is about 1 for every programme, which is where SLSQP's model begins."""
    free = limits.free or limits.budget
    return np.sqrt(np.clip(limits.usual, 1e-3 * free, free) * free / limits.shares)


def relative(objective: Objective, limits: Limits, start: Allocation) -> Smooth:
    """The objective's change from `start`, as a share of about what the money above the floors achieves there."""
    (first_value,), (first_gradient,) = objective.with_gradients(start[None])
    unit = max(np.abs(first_gradient * (start - limits.floor)).sum(), 1e-4 * objective.size)

    def change(allocation: Allocation) -> tuple[float, np.ndarray]:
        if np.allclose(allocation, start, rtol=1e-13, atol=0):
            return 0.0, first_gradient / unit
        (value,), (gradient,) = objective.with_gradients(allocation[None])
        return (value - first_value) / unit, gradient / unit

    return change


def resized(objective: Objective, limits: Limits, allocation: Allocation) -> Allocation:
    """The optimum near the `allocation` of another budget."""
    return polished(objective, limits, limits.shared_out(claims_of(allocation, limits)))


def without_gradients(objective: Objective, limits: Limits) -> tuple[Callable, Callable]:
    """Two functions of flat claims on the free money, for a search that uses no gradients.

    One gives their objective, of order 1, and the other their allocation.
    """

    def allocation(claims: np.ndarray) -> Allocation:
        plan = limits.shared_under_ceilings(np.maximum(claims, 1e-100).reshape(limits.shape))
        return np.where(limits.never_falls, np.minimum.accumulate(plan[::-1])[::-1], plan)

    return lambda claims: float(objective.values(allocation(claims)[None])[0]) / objective.size, allocation


def by_ballsd(objective: Objective, limits: Limits, current: Allocation, rng: np.random.Generator) -> Allocation:
    if limits.is_forced:
        return limits.nearest(current)
    value, allocation = without_gradients(objective, limits)
    return limits.nearest(allocation(ballsd(value, (limits.nearest(current) - limits.floor).ravel(), rng)))


def checked(objective: Objective, limits: Limits, allocation: Allocation, gradient: Allocation | None = None) -> Check:
    """Check that marginal returns are equal: at an optimum, no transfer of money helps.

    If `gradient` is given, it replaces the objective's own.
    """
    slopes = objective.with_gradients(allocation[None])[1][0] if gradient is None else gradient
    returns = -slopes / limits.shares
    # Where nothing more can be bought, all returns are about zero, and their ratios mean nothing.
    negligible = 1e-3 * objective.size / limits.budget
    usual = np.abs(returns[~limits.at_floor(allocation)]).max(initial=negligible)
    imbalance = limits.best_transfer(allocation, returns) / usual
    # The mean of a tail has a kink wherever a draw enters it, and there one draw's returns are in doubt.
    allowed = _UNEQUAL + (objective.tail < 1) / max(objective.tail * objective.cases.size, 10)
    return Check(returns, imbalance, bool(imbalance <= allowed))


def overfunded(objective: Objective, limits: Limits, allocation: Allocation, returns: Allocation) -> np.ndarray:
    """The programmes between their limits, by index, if in none of them the last money buys anything to speak of."""
    at_floors, achieved = objective.values(np.array([np.broadcast_to(limits.floor, limits.shape), allocation]))
    is_between = ~limits.at_floor(allocation) & ~limits.at_ceiling(allocation)
    is_of_use = returns * limits.free > _NEXT_TO_NOTHING * max(at_floors - achieved, 0)
    return np.flatnonzero(is_between.any(axis=0) & ~(is_between & is_of_use).any())


def least_money(
    objective: Objective, limits: Limits, start: Allocation, target: float, most: float
) -> tuple[Limits, Allocation, float]:
    """The smallest budget whose optimum is at most `target`, that optimum and its value; or else those of `most`."""
    tried: dict[float, tuple[Allocation, float]] = {}

    def excess(budget: float) -> float:
        if budget not in tried:
            others = [x for x in tried if x > limits.floor.sum()]
            near = tried[min(others, key=lambda x: abs(x - budget))][0] if others else start
            allocation = resized(objective, limits._replace(budget=budget), near)
            tried[budget] = allocation, objective.with_gradients(allocation[None])[0][0]
        return tried[budget][1] - target

    low = high = max(float(limits.floor.sum()), 1e-9 * most)
    for budget in np.clip([limits.budget, 2 * limits.budget, most], low, most):
        if excess(high) > 0:
            low, high = high, float(budget)
    if low < high and excess(high) <= 0:
        optimize.brentq(excess, low, high, xtol=5e-4 * limits.budget)
    budget = min((x for x in tried if excess(x) <= 0), default=most)
    return limits._replace(budget=budget), *tried[budget]
