"""The allocations that are allowed. An allocation is money a year, by period and programme."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from scipy import optimize

Allocation = Float[np.ndarray, "period programme"]
Smooth = Callable[[Allocation], tuple[float, np.ndarray]]  # a value and its gradient
_AT_LIMIT = 1e-6  # money within this share of the budget from a floor or ceiling counts as on it


class Limits(NamedTuple):
    budget: float  # money a year
    years: np.ndarray  # the length of each period
    pooled: bool  # money may move between periods, so that only the mean over the years is fixed
    floor: Float[np.ndarray, " programme"]
    ceiling: Float[np.ndarray, " programme"]
    never_falls: Bool[np.ndarray, " programme"]  # as for ART, whose patients must go on being paid for
    usual: Float[np.ndarray, " programme"]  # the sum over which each one's returns change, for scaling a search

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.years), len(self.floor)

    @property
    def free(self) -> float:
        return max(self.budget - self.floor.sum(), 0.0)

    @property
    def is_forced(self) -> bool:
        return min(self.free, self.ceiling.sum() - self.budget) <= 1e-9 * self.budget

    @property
    def shares(self) -> Float[np.ndarray, "period 1"]:
        """Each period's share of the years."""
        return (self.years / self.years.sum())[:, None]

    def spent(self, allocation: Allocation) -> float:
        """The money that an allocation spends a year, as the mean over the years."""
        return float((self.shares * allocation).sum())

    def totals(self) -> Float[np.ndarray, "total cell"]:
        """The matrix of the budget's constraints: each row, times a flattened allocation, must equal the budget."""
        by_period = np.kron(np.eye(len(self.years)), np.ones(len(self.floor)))
        return self.shares.T @ by_period if self.pooled else by_period

    def rises(self) -> Float[np.ndarray, "rise cell"]:
        """The matrix of the rises in spending that may never fall.

        Each row, times a flattened allocation, must not be negative.
        """
        return np.kron(np.diff(np.eye(len(self.years)), axis=0), np.eye(len(self.floor))[self.never_falls])

    def shared_out(self, claims: np.ndarray) -> np.ndarray:
        """The allocation that pays the floors, and shares the free money in proportion to `claims`.

        It works for NumPy or JAX, with any leading axes.
        """
        return self.floor + self.free * claims / self._summed(claims)

    def shared_under_ceilings(self, claims: Allocation) -> Allocation:
        """The allocation of `shared_out`, with what is over a ceiling passed on to other programmes in proportion."""
        allocation = self.shared_out(claims)
        while (excess := np.maximum(allocation - self.ceiling, 0)).any():
            claims = np.where(allocation < self.ceiling, claims, 0)
            shares = claims / np.maximum(self._summed(claims), 1e-300)
            allocation = np.minimum(allocation, self.ceiling) + self._summed(excess) * shares
        return allocation

    def _summed(self, amounts: np.ndarray) -> np.ndarray:
        """The sum of `amounts` over all the programmes, and any pooled periods, that share one budget."""
        return (amounts * self.shares).sum(axis=(-2, -1), keepdims=True) if self.pooled else amounts.sum(-1)[..., None]

    def minimise(
        self,
        function: Smooth,
        start: Allocation,
        scale: np.ndarray,
        tolerance: float,
        not_negative: Smooth | None = None,
    ) -> Allocation:
        """The allocation that minimises `function`, found by SLSQP in units of `scale`.

        It adds up to the budget. If `not_negative` is given, that limits it instead, and any sum will do that is
        the same in each period.
        """
        scale = np.broadcast_to(scale, self.shape).ravel()

        def scaled(smooth: Smooth) -> Callable[[np.ndarray], tuple[float, np.ndarray]]:
            @functools.lru_cache(maxsize=1)  # SLSQP asks for a constraint's value and its gradient apart
            def at(*point: float) -> tuple[float, np.ndarray]:
                value, gradient = smooth((np.array(point) * scale).reshape(self.shape))
                return value, gradient.ravel() * scale

            return lambda point: at(*point)

        low, high = (np.broadcast_to(x, self.shape).ravel() / scale for x in (self.floor, self.ceiling))
        totals = self.totals() * scale / self.budget
        constraints: list[Any] = [optimize.LinearConstraint(totals, 1, 1)]
        if not_negative:
            limit = scaled(not_negative)
            constraints = [{"type": "ineq", "fun": lambda x: limit(x)[0], "jac": lambda x: limit(x)[1]}]
            if len(totals) > 1:
                constraints.append(optimize.LinearConstraint(np.diff(totals, axis=0), 0, 0))
        if len(rises := self.rises()):
            constraints.append(optimize.LinearConstraint(rises * scale / self.budget, 0))
        found = optimize.minimize(
            scaled(function),
            np.clip(start.ravel() / scale, low, high),
            jac=True,
            method="SLSQP",
            bounds=list(zip(low, high, strict=True)),
            constraints=constraints,
            options={"ftol": tolerance, "maxiter": 100},
        )
        allocation = np.clip((found.x * scale).reshape(self.shape), self.floor, self.ceiling)
        return np.where(allocation - self.floor < 1e-10 * self.budget, self.floor, allocation)

    def nearest(self, wanted: Allocation) -> Allocation:
        if self.is_forced:
            return np.broadcast_to(self.floor if self.free <= 1e-9 * self.budget else self.ceiling, self.shape).copy()

        def distance(allocation: Allocation) -> tuple[float, np.ndarray]:
            offset = (allocation - wanted) / self.budget
            return (offset**2).sum() / 2, offset / self.budget

        return self.minimise(distance, wanted, np.array(self.budget), 1e-16)

    def at_floor(self, allocation: Allocation) -> np.ndarray:
        return allocation <= self.floor + _AT_LIMIT * self.budget

    def at_ceiling(self, allocation: Allocation) -> np.ndarray:
        return allocation >= self.ceiling - _AT_LIMIT * self.budget

    def best_transfer(self, allocation: Allocation, returns: np.ndarray) -> float:
        """The most that is gained by moving one unit of money, in any way allowed, given each one's `returns`.

        It is zero just when the returns are equal between the limits, no higher at a floor, and no lower at a ceiling.
        """
        per_unit = (
            1 / np.broadcast_to(self.shares, self.shape).ravel()
        )  # a unit over all the years, spent in one period
        totals, rises = self.totals() * per_unit, self.rises()
        level = rises[rises @ allocation.ravel() <= _AT_LIMIT * self.budget] * per_unit
        blocked = np.concatenate([self.at_ceiling(allocation).ravel(), self.at_floor(allocation).ravel()])
        found = optimize.linprog(  # over the amounts given, then the amounts taken
            np.concatenate([-returns.ravel(), returns.ravel()]),
            A_ub=np.vstack([np.hstack([-level, level]), np.ones(len(blocked))]),
            b_ub=np.append(np.zeros(len(level)), 2),
            A_eq=np.hstack([totals, -totals]),
            b_eq=np.zeros(len(totals)),
            bounds=[(0, 0 if stuck else None) for stuck in blocked],
        )
        return max(0.0, -found.fun)
