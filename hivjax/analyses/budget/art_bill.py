"""The ART that a plan causes, paid for out of its budget.

Testing puts more people on ART, and prevention fewer. So what a plan costs is its programmes' money plus the change in
the bill for ART, against current spending, as a mean over the years and the draws.
"""

import contextlib
from typing import NamedTuple

import numpy as np

from hivjax.analyses.budget import search
from hivjax.analyses.budget.limits import Allocation, Limits
from hivjax.analyses.budget.objective import Objective
from hivjax.errors import InputError
from hivjax.policy.outcomes import BLOCK, Cases, Outcomes, taken

_NOTABLE_RISE = 1e-3  # in person-years on ART, as a share of those under current spending
_FEWEST_PATIENTS = 100  # a budget that could not treat this many shows that the price is in another unit
_OVERSPENT = 1e-4  # as a share of the budget: more than the search's own error


def check_price(outcomes: Outcomes, cases: Cases, limits: Limits) -> None:
    """Raises `InputError` if a programme would put people on ART that nobody pays for, or the price is of no use."""
    file = outcomes.programmes
    place, price = file.source.path, file.art_cost
    treating = [programme.name for programme in file.each if programme.curve == "treatment"]
    if price is not None:
        if not outcomes.counts_art:
            raise InputError(
                f"{place}: art_cost can have no effect, because the model counts nobody on ART. Remove it."
            )
        if treating:
            raise InputError(f"{place}: the programme {treating[0]} pays for ART already. Remove art_cost.")
        if _FEWEST_PATIENTS * price > limits.budget:
            raise InputError(
                f"{place}: art_cost is {price:g}, so the whole budget would treat fewer than {_FEWEST_PATIENTS} "
                f"people. Give it in the file's unit, {file.money}: if that is millions, write {price:g}e-6."
            )
    elif outcomes.counts_art and not treating and (causing := _causing_art(outcomes, cases, limits)):
        raise InputError(
            f"{place}: the programme {causing[0]} puts more people on ART, which has no price. At the top of the file, "
            f"give art_cost: a person-year of ART in the file's unit, as in art_cost = 150e-6 if that is millions. "
            "The budget then pays for the added ART. If that is paid from another budget, write art_cost = 0."
        )


def _causing_art(outcomes: Outcomes, cases: Cases, limits: Limits) -> list[str]:
    """The programmes that do not buy ART themselves, but under which more are treated when they have more money."""
    each = outcomes.programmes.each
    current = np.array([programme.current for programme in each])
    plans = np.vstack([current, current + np.diag(np.full(len(each), limits.budget))])
    spending = np.repeat(plans[:, None], outcomes.programmes.years, axis=1)
    now, *with_more = outcomes.art_years(taken(cases, slice(BLOCK)), spending).mean(axis=-1)
    return [
        programme.name
        for programme, years in zip(each, with_more, strict=True)
        if years > (1 + _NOTABLE_RISE) * now and not set(programme.acts_on) <= set(outcomes.buys_art)
    ]


class ArtBill(NamedTuple):
    objective: Objective
    price: float  # of a person-year, in the budget's unit
    at_current_spending: np.ndarray  # each draw's person-years on ART

    @classmethod
    def against(cls, current: Allocation, objective: Objective, price: float) -> "ArtBill":
        return cls(objective, price, objective.art_years(current[None])[0])

    def on_first(self, count: int) -> "ArtBill":
        return ArtBill(self.objective.on_first(count), self.price, self.at_current_spending[:count])

    def added(self, allocation: Allocation) -> float:
        """The money a year for the ART that this plan adds. It is below zero for a plan that saves ART."""
        return self._money(self.objective.art_years(allocation[None])[0])

    def best_within(self, limits: Limits, start: Allocation) -> Allocation:
        """The optimum near `start` of those plans whose whole cost is at most the budget."""
        if self.objective.cases.size > BLOCK:  # most of the way is found on a few draws
            with contextlib.suppress(InputError):
                start = self.on_first(BLOCK).best_within(limits, start)
        harm = search.relative(self.objective, limits, start)

        def unspent(allocation: Allocation) -> tuple[float, np.ndarray]:
            cost, gradient = self._whole_cost(limits, allocation)
            return 1 - cost, -gradient

        found = limits.minimise(harm, start, search.scales(limits), search.TOLERANCE, not_negative=unspent)
        cost = limits.spent(found) + self.added(found)
        if cost <= (1 + _OVERSPENT) * limits.budget:
            return found
        if limits.spent(start) + self.added(start) <= (1 + _OVERSPENT) * limits.budget:
            return start
        file = self.objective.outcomes.programmes
        raise InputError(
            f"{file.source.path}: with the ART that it causes, the cheapest plan found costs {cost:.4g} {file.money} "
            f"a year, which is more than the budget of {limits.budget:g}. Lower a floor, or raise --budget."
        )

    def cheapest_as_good_as(self, limits: Limits, start: Allocation) -> Allocation:
        """The plan near `start` with the least whole cost, of those that do as well on the objective."""
        harm = search.relative(self.objective, limits, start)

        def gain(allocation: Allocation) -> tuple[float, np.ndarray]:
            value, gradient = harm(allocation)
            return -value, -gradient

        def cost(allocation: Allocation) -> tuple[float, np.ndarray]:
            return self._whole_cost(limits, allocation)

        return limits.minimise(cost, start, search.scales(limits), search.TOLERANCE, not_negative=gain)

    def net_gradient(self, limits: Limits, allocation: Allocation) -> Allocation:
        """The objective's gradient, with ART's money valued at what it would gain in programmes that can take it."""
        harm, bill = self.objective.with_gradients(allocation[None])[1][0], self._with_gradient(allocation)[1]
        is_between = ~limits.at_floor(allocation) & ~limits.at_ceiling(allocation)
        one_more = is_between / np.maximum(is_between.sum(axis=1, keepdims=True), 1)  # a unit of money in each period
        cost = limits.spent(one_more) + (bill * one_more).sum()
        worth = max(-(harm * one_more).sum() / cost, 0.0) if cost > 0 else 0.0
        return harm + worth * bill

    def _whole_cost(self, limits: Limits, allocation: Allocation) -> tuple[float, np.ndarray]:
        """The cost of the programmes and their added ART, as a share of the budget, with its gradient."""
        added, gradient = self._with_gradient(allocation)
        return (limits.spent(allocation) + added) / limits.budget, (limits.shares + gradient) / limits.budget

    def _with_gradient(self, allocation: Allocation) -> tuple[float, Allocation]:
        (years,), (gradient,) = self.objective.art_years_with_gradients(allocation[None])
        return self._money(years), self.price * gradient / self.objective.years.sum()

    def _money(self, art_years: np.ndarray) -> float:
        return float(self.price * (art_years - self.at_current_spending).mean() / self.objective.years.sum())
