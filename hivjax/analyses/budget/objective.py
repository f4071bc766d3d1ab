"""What is minimised: a weighted sum of outcomes, as its mean over the draws or over their worst tail."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from hivjax.policy.outcomes import OUTCOMES, Cases, Outcomes, taken

Plans = Float[np.ndarray, "plan period programme"]
HARM = np.array([-1.0 if outcome == "qalys" else 1.0 for outcome in OUTCOMES])


class Objective(NamedTuple):
    outcomes: Outcomes
    cases: Cases
    weights: Mapping[str, float]  # by outcome, none negative
    years: np.ndarray  # the length of each period
    tail: float = 1.0  # the share of the draws, worst first, whose mean is taken

    def on_first(self, count: int) -> "Objective":
        return self._replace(cases=taken(self.cases, slice(count)))

    def totals(self, plans: Plans) -> Float[np.ndarray, "outcome plan draw"]:
        return self.outcomes.totals(self.cases, np.repeat(plans, self.years, axis=1))

    def harm(self, totals: np.ndarray) -> Float[np.ndarray, "plan draw"]:
        return np.tensordot(self._signed, totals, axes=1)

    def summed(self, totals: np.ndarray) -> Float[np.ndarray, " plan"]:
        harm = self.harm(totals)
        return (tail_weights(harm, self.tail) * harm).sum(axis=-1)

    def values(self, plans: Plans) -> Float[np.ndarray, " plan"]:
        return self.summed(self.totals(plans))

    def with_gradients(self, plans: Plans) -> tuple[Float[np.ndarray, " plan"], Plans]:
        totals, by_year = self.outcomes.with_gradient(self.cases, np.repeat(plans, self.years, axis=1), self._signed)
        gradients = np.einsum("ykpd,pd->pyk", by_year, tail_weights(self.harm(totals), self.tail))
        return self.summed(totals), self._by_period(gradients)

    def art_years(self, plans: Plans) -> Float[np.ndarray, "plan draw"]:
        return self.outcomes.art_years(self.cases, np.repeat(plans, self.years, axis=1))

    def art_years_with_gradients(self, plans: Plans) -> tuple[Float[np.ndarray, "plan draw"], Plans]:
        """The person-years on ART under each plan and draw, with the gradient of their mean over the draws."""
        years, by_year = self.outcomes.art_years_with_gradient(self.cases, np.repeat(plans, self.years, axis=1))
        return years, self._by_period(np.moveaxis(by_year.mean(axis=-1), -1, 0))

    def _by_period(self, gradients: Float[np.ndarray, "plan year programme"]) -> Plans:
        return np.add.reduceat(gradients, np.cumsum(self.years) - self.years, axis=1)

    @property
    def size(self) -> float:
        """The objective's order of magnitude. Deaths stand in for QALYs, most of which are lived whatever is spent."""
        infections, deaths = map(np.mean, self.cases.burden[:2])
        return float(np.abs(self._signed) @ [infections, deaths, deaths])

    @property
    def _signed(self) -> np.ndarray:
        return HARM * [self.weights.get(outcome, 0.0) for outcome in OUTCOMES]


def tail_weights(harm: Float[np.ndarray, "... draw"], tail: float) -> Float[np.ndarray, "... draw"]:
    """The draws' weights in the mean of the worst `tail` of them (conditional value at risk).

    They are equal on the worst draws, with a part share for the one on the boundary.
    """
    rank, count = np.argsort(np.argsort(-harm, axis=-1), axis=-1), tail * harm.shape[-1]
    return np.clip(count - rank, 0, 1) / count
