"""A binomial term for a survey's weighted estimates, whose effective numbers tested and positive are not whole."""

from collections import Counter
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax.scipy.special import gammaln
from jaxtyping import Array, Float
from scipy import stats

from hivjax.likelihood.counted import log_rising
from hivjax.likelihood.term import ByDraw, ByRow, Independent, Setting, Term, value_of
from hivjax.priors.parameter import Parameter, Values
from hivjax.priors.sites import Draws
from hivjax.surveillance import Observation

_INTERVAL_WIDTH = 3.92  # of a 95% interval, in standard errors
_LEAST_OVERDISPERSION = 1e-30  # which stands for none
_NEAREST_TO_AN_END = 1e-12  # a share of 0 or 1 has no gradient


@dataclass(frozen=True, kw_only=True, eq=False)
class EffectiveBinomial(Independent):
    """Each row is n·p positives of n, where p is its estimate and n its effective size.

    With an `overdispersion` s it is beta-binomial, and each row says about as much as one of size n / (1 + s·n).

    The rows of one survey share its clusters, so their errors are correlated. If clustering multiplies the variance of
    a survey's total by D, its k rows together would overstate their precision by D·k / (k + D − 1). Each size is
    divided by that.
    """

    keys = {**Term.keys, "overdispersion": Parameter("overdispersion of {of}: 0 is binomial", 0)}
    needs_errors = True

    family: str = "binomial"
    overdispersion: Setting = None
    cluster_effect: float = 1.0  # D
    prefers_n: bool = False  # whether a row's size is from its `n` and design effect, even if it states an error

    def described(self, source: str) -> str:
        return super().described(source).replace(self.family, f"{self.family}, of effective sizes", 1)

    @cached_property
    def sizes(self) -> ByRow:
        """Each row's own effective size."""
        return np.array([self._size(row) for row in self.rows])

    def _size(self, row: Observation) -> float:
        if row.n and (self.prefers_n or not row.states_error):
            return row.n / row.design_effect
        se = row.se or ((row.upper or 0.0) - (row.lower or 0.0)) / _INTERVAL_WIDTH
        return row.value * (1 - row.value) / se**2

    @cached_property
    def exposure(self) -> ByRow:
        in_survey = Counter(row.stratum.date for row in self.rows[: self.is_fitted.sum()])
        k, effect = np.array([in_survey[row.stratum.date] for row in self.rows]), self.cluster_effect
        return self.sizes * (k + effect - 1) / (effect * k)

    @property
    def data(self) -> ByRow:
        return self.observed * self.exposure

    @property
    def scales(self) -> list[str]:
        return ["count"] * len(self.rows)

    @property
    def link_se(self) -> ByRow:
        """The standard error of each row's logit. Half a person is added to each side, so that a zero has one."""
        positive = self.observed * self.sizes
        return np.sqrt(1 / (positive + 0.5) + 1 / (self.sizes - positive + 0.5))

    def interval(self, z: float = 1.96) -> tuple[ByRow, ByRow]:
        """Jeffreys's interval for each row, which a row with no positives has too."""
        positive, tail = self.observed * self.sizes, stats.norm.sf(z)
        lower, upper = stats.beta.ppf([[tail], [1 - tail]], positive + 0.5, self.sizes - positive + 0.5)
        return np.minimum(lower, self.observed), np.maximum(upper, self.observed)

    def law(self, fitted: Float[Array, " row"], values: Values) -> dist.Distribution:
        return _Fractional(self.exposure, fitted, value_of(self.overdispersion, values))

    def draw(self, rng: np.random.Generator, fitted: ByDraw, draws: Draws) -> ByDraw:
        spread = np.maximum(value_of(self.overdispersion, draws), _LEAST_OVERDISPERSION)
        share, tested = fitted.clip(_NEAREST_TO_AN_END, 1 - _NEAREST_TO_AN_END), _whole(self.exposure)
        return rng.binomial(tested, rng.beta(share / spread, (1 - share) / spread)) / tested * self.exposure

    def with_values(self, values: ByRow) -> list[Observation]:
        no_error = dict.fromkeys(("lower", "upper", "se", "positive"))
        return [
            replace(row, value=float(value), n=max(float(size), 1.0), design_effect=1.0, **no_error)
            for row, value, size in zip(self.rows, values, self.sizes, strict=True)
        ]


def _whole(sizes: Any) -> np.ndarray:
    return np.maximum(np.rint(sizes), 1).astype(int)


class _Fractional(dist.Distribution):
    """The beta-binomial's formula, for numbers that need not be whole. Its draws are of the nearest whole size."""

    support = dist.constraints.nonnegative  # pyright: ignore[reportAssignmentType, reportIncompatibleMethodOverride]
    pytree_data_fields = ("size", "share", "spread")

    def __init__(self, size: ByRow, share: Array, overdispersion: Any) -> None:
        self.size, self.share = size, jnp.clip(share, _NEAREST_TO_AN_END, 1 - _NEAREST_TO_AN_END)
        self.spread = jnp.maximum(overdispersion, _LEAST_OVERDISPERSION)
        super().__init__(jnp.shape(share), validate_args=False)

    def log_prob(self, value: Any, intermediates: Any = None) -> Array:
        n, m, s = self.size, self.share, self.spread
        ways = gammaln(n + 1) - gammaln(value + 1) - gammaln(n - value + 1)
        binomial = ways + value * jnp.log(m) + (n - value) * jnp.log1p(-m)
        return binomial + log_rising(m / s, value) + log_rising((1 - m) / s, n - value) - log_rising(1 / s, n)

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> Array:
        tested = jnp.maximum(jnp.rint(self.size), 1).astype(int)
        law = dist.BetaBinomial(self.share / self.spread, (1 - self.share) / self.spread, tested)
        return law.sample(key, sample_shape) / tested * self.size
