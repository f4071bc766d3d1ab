"""Terms of whole numbers: so many positive of those tested, or so many people or events."""

from dataclasses import dataclass, replace
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax.scipy.special import gammaln
from jaxtyping import Array, Float

from hivjax.errors import InputError
from hivjax.likelihood.term import ByDraw, ByRow, Independent, Setting, Term, value_of
from hivjax.priors.parameter import Parameter, Values
from hivjax.priors.prior import Priors, ranges
from hivjax.priors.sites import Draws
from hivjax.surveillance import Observation

_NOBODY = 1e-12  # an expected count of zero, as before ART began, has no gradient
_ROUNDING = 1e-6  # how far below zero a solver may leave one
_LARGEST_MEAN = 1e18  # that NumPy can draw a Poisson count from
# A vague prior gives dispersions of zero and infinity. Beyond these, no data are possible or the law is Poisson's.
_DISPERSIONS = (1e-60, 1e60)


class Counted(Independent):
    """A term whose data are whole numbers.

    A row of a share or a rate counts its positives, whose mean is `n` times that.

    The families here `draw` in NumPy, since JAX draws counts in single precision.
    """

    def fault(self, row: Observation) -> str | None:
        if not (row.is_count or row.is_share):
            return f"{row.source} is a ratio, but the family is of whole numbers. Use a continuous one, such as normal"
        if not row.is_count and row.n is None:
            return (
                "n is blank, but a family of counts needs it: the number tested, or for incidence the person-years. "
                "Add it"
            )
        if not row.is_count and row.design_effect != 1:
            return (
                f"the design effect is {row.design_effect:g}, but a family of counts takes a simple random sample. "
                "Use the normal family; or divide n and positive by it, and remove it"
            )
        column, count = ("count", row.value) if row.is_count else ("positive", row.positive or 0.0)
        if not float(count).is_integer() or count < 0:
            return (
                f"{column} is {count:.12g}, but a family of counts needs a whole number, and not a negative one. "
                "Correct it; or for an estimate with an error, use the normal family"
            )
        if not row.is_count and count > (row.n or 0):
            return f"positive is {count:g}, which is more than n. Correct it"
        return None

    @property
    def notes(self) -> list[str]:
        gaps = np.abs(self.data - super().observed * self.exposure)
        has_positive = np.array([row.positive is not None for row in self.rows])
        notes = []
        if rounded := ((gaps > 1e-6) & ~has_positive).sum():
            notes.append(f"in {rounded} of its rows prevalence × n is not whole, so the nearest count is used")
        if far := ((gaps > 0.02 * self.exposure) & has_positive).sum():
            notes.append(
                f"in {far} of its rows prevalence is far from positive / n, and this family counts the positives"
            )
        return notes

    @property
    def exposure(self) -> ByRow:
        return np.array([1.0 if row.is_count else row.n for row in self.rows])

    @property
    def data(self) -> ByRow:
        stated = np.array([np.nan if row.positive is None else row.positive for row in self.rows])
        return np.where(np.isnan(stated), np.rint(super().observed * self.exposure), stated)

    @property
    def observed(self) -> ByRow:
        return self.data / self.exposure

    def with_values(self, values: ByRow) -> list[Observation]:
        counts = np.rint(values * self.exposure).tolist()
        rows = zip(super().with_values(values), counts, strict=True)
        return [row if row.is_count else replace(row, positive=count) for row, count in rows]

    @property
    def scales(self) -> list[str]:
        return ["count"] * len(self.rows)

    def fitted(self, expected: Any, values: Values) -> Any:
        """What the model expects of each row, shifted.

        A count below zero is a failure of the model's, and becomes NaN.
        """
        xp = np if isinstance(expected, np.ndarray) else jnp
        return super().fitted(xp.where(expected < -_ROUNDING, np.nan, xp.maximum(expected, _NOBODY)), values)


@dataclass(frozen=True, kw_only=True, eq=False)
class Binomial(Counted):
    family: str = "binomial"

    def fault(self, row: Observation) -> str | None:
        is_whole = float(row.n or 0).is_integer()
        return super().fault(row) if is_whole else f"n is {row.n:.12g}, but is the number tested. Give a whole number"

    def law(self, fitted: Float[Array, " row"], values: Values) -> dist.Distribution:
        share = jnp.where(fitted <= 1, fitted, jnp.nan)
        return dist.BinomialProbs(share, self.exposure.astype(int), validate_args=False)

    def draw(self, rng: np.random.Generator, fitted: ByDraw, draws: Draws) -> ByDraw:
        return rng.binomial(self.exposure.astype(int), np.minimum(fitted, 1))


@dataclass(frozen=True, kw_only=True, eq=False)
class Poisson(Counted):
    family: str = "poisson"

    def law(self, fitted: Float[Array, " row"], values: Values) -> dist.Distribution:
        return dist.Poisson(fitted * self.exposure, validate_args=False)

    def draw(self, rng: np.random.Generator, fitted: ByDraw, draws: Draws) -> ByDraw:
        return rng.poisson(np.minimum(fitted * self.exposure, _LARGEST_MEAN))


@dataclass(frozen=True, kw_only=True, eq=False)
class NegativeBinomial(Counted):
    """Counts that scatter more than Poisson's: the variance is mean + mean² / dispersion."""

    keys = {**Term.keys, "dispersion": Parameter("dispersion of {of}: the larger, the nearer to Poisson", 10)}

    family: str = "negative_binomial"
    dispersion: Setting

    def given(self, priors: Priors, integrate: bool, file: str) -> Self:
        if not (ranges(priors)[self.dispersion][1] if isinstance(self.dispersion, str) else self.dispersion):
            raise InputError(f'{self.place}: dispersion is 0, but must be above zero. Or use family = "poisson".')
        return self

    def law(self, fitted: Float[Array, " row"], values: Values) -> dist.Distribution:
        dispersion = jnp.clip(value_of(self.dispersion, values), *_DISPERSIONS)
        return _NegativeBinomial(fitted * self.exposure, dispersion, validate_args=False)

    def draw(self, rng: np.random.Generator, fitted: ByDraw, draws: Draws) -> ByDraw:
        dispersion = np.clip(value_of(self.dispersion, draws), *_DISPERSIONS)
        return rng.poisson(np.minimum(rng.gamma(dispersion, fitted * self.exposure / dispersion), _LARGEST_MEAN))


class _NegativeBinomial(dist.NegativeBinomial2):
    """A negative binomial with an accurate log probability.

    NumPyro's is good to only six digits, and to none once the dispersion is huge.
    """

    def log_prob(self, value: Any, intermediates: Any = None) -> Array:
        k, mean = jnp.asarray(self.concentration), self.mean
        rising = log_rising(k, value)
        return rising + value * jnp.log(mean) - gammaln(value + 1) - (value + k) * jnp.log1p(mean / k)


def log_rising(k: Any, count: Any) -> Array:
    """The log of Γ(count + k) / (Γ(k) k^count). Where its terms would cancel, it is from Stirling's series."""
    direct = gammaln(count + k) - gammaln(k) - count * jnp.log(k)
    series = (count + k - 0.5) * jnp.log1p(count / k) - count + (1 / (count + k) - 1 / k) / 12
    return jnp.where(k < 1000, direct, series)
