"""Which option to choose, how sure that is, and what it would be worth to be sure. From paired draws alone."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy import stats
from scipy.interpolate import BSpline

from hivjax.policy import economics

ByOption = Float[np.ndarray, "option draw"]
_SPLINES = ((1, 1), (2, 1), (3, 1), (3, 2), (3, 3), (3, 5), (3, 8))  # the degree, and the number of pieces
_DRAWS_PER_TERM = 10
_ONE_SIDED_95 = 1.645


class Worth(NamedTuple):
    """The worth of knowing something before choosing: the expected gain in net benefit."""

    value: float
    error: float  # the Monte Carlo standard error, were the draws independent
    under: float | None = (
        None  # for a worth too small for these draws to show, whose `value` is then 0: its upper limit
    )


class Decision(NamedTuple):
    """A choice among the options `names`, the first of which is `economics.NO_CHANGE`.

    Costs and benefits are in millions.
    """

    names: Sequence[str]
    costs: ByOption
    effects: ByOption

    @classmethod
    def among(cls, names: Sequence[str], costs: ByOption, effects: ByOption) -> "Decision":
        return cls([economics.NO_CHANGE, *names], *(np.vstack([np.zeros(x.shape[1]), x]) for x in (costs, effects)))

    def net_benefits(self, willingness_to_pay: float) -> ByOption:
        return economics.net_benefit(self.costs, self.effects, willingness_to_pay)

    def chances(self, willingness_to_pay: float) -> Float[np.ndarray, " option"]:
        """The chance that each option has the highest net benefit. A tie, to within rounding, goes to the first."""
        benefits = self.net_benefits(willingness_to_pay)
        is_best = benefits >= benefits.max(axis=0) - 1e-9 * np.abs(benefits).max()
        return np.bincount(is_best.argmax(axis=0), minlength=len(benefits)) / benefits.shape[1]

    @property
    def switches(self) -> list[float]:
        """The amounts above zero at which the option with the highest mean net benefit changes."""
        costs, effects = self.costs.mean(axis=1), self.effects.mean(axis=1)
        best = economics.frontier(list(costs), list(effects))
        return [float(x) for x in economics.COST_UNIT * np.diff(costs[best]) / np.diff(effects[best]) if x > 0]


def perfect_information(benefits: ByOption) -> Worth:
    """EVPI: the mean of each draw's best net benefit, less the best of the means."""
    regrets = benefits.max(axis=0) - benefits[benefits.mean(axis=1).argmax()]
    return Worth(float(regrets.mean()), float(regrets.std() / np.sqrt(len(regrets))))


def partial_information(benefits: ByOption, parameters: Mapping[str, np.ndarray]) -> dict[str, Worth]:
    """EVPPI of each parameter, highest first: the EVPI of the net benefits that are expected given its value.

    Its error is that of the regret which the choice made from the parameter avoids, draw by draw.
    Where the value is no more than that error, the answer is an upper limit, and the error is half of the limit.
    """
    usual, draws = benefits.mean(axis=1).argmax(), np.arange(benefits.shape[1])
    gains, most, found = benefits - benefits[usual], perfect_information(benefits).value, {}
    distinct = np.unique(gains, axis=1).shape[1]  # a resampled posterior repeats draws
    limit = most * _largest_missed(distinct)
    for name, x in parameters.items():
        expected = expected_given(x, gains, distinct)
        avoided = gains[expected.argmax(axis=0), draws]
        value = min(perfect_information(expected).value, most)
        error = float(avoided.std() / np.sqrt(len(x)))
        under = min(max(limit, value + _ONE_SIDED_95 * error), most)
        found[name] = Worth(value, error) if value > error else Worth(0.0, under / 2, under)
    return dict(sorted(found.items(), key=lambda item: -item[1].value))


def _largest_missed(count: int) -> float:
    """The share of the EVPI that a parameter can be worth, and still go unseen in one in twenty sets of `count` draws.

    BIC keeps the constant while the sample's correlation is under √(log n / n), and that has an error of 1/√n. For a
    Normal net benefit, a parameter's share of the EVPI is at most its correlation.
    """
    return min(float((np.sqrt(np.log(count)) + _ONE_SIDED_95) / np.sqrt(count)), 1.0)


def expected_given(x: Float[np.ndarray, " draw"], outcomes: ByOption, distinct: int) -> ByOption:
    """Each row's regression on a spline in the Normal scores of `x`, which tame a skewed parameter.

    Each takes the spline with the least BIC. That may be a constant, so that noise seldom passes for information.
    """
    count, scores = len(x), stats.norm.ppf((stats.rankdata(x) - 0.5) / len(x))
    fits, criteria = [np.tile(outcomes.mean(axis=1, keepdims=True), count)], []
    sizes = [1]
    for degree, pieces in _SPLINES:
        if (degree + pieces) * _DRAWS_PER_TERM <= distinct and np.ptp(scores) > 0:
            knots = np.pad(np.unique(np.quantile(scores, np.linspace(0, 1, pieces + 1))), degree, "edge")
            basis = BSpline.design_matrix(scores, knots, degree).toarray()
            fits.append((basis @ np.linalg.lstsq(basis, outcomes.T)[0]).T)
            sizes.append(basis.shape[1])
    for fit, size in zip(fits, sizes, strict=True):
        criteria.append(distinct * np.log(((outcomes - fit) ** 2).mean(axis=1) + 1e-300) + size * np.log(distinct))
    return np.array(fits)[np.argmin(criteria, axis=0), np.arange(len(outcomes))]
