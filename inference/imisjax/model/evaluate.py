"""The target, compiled, on batches of draws."""

import math
import time
from functools import cached_property, partial
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from imisjax.model.target import Draws, Target, rows_of, softened
from imisjax.runtime.parallel import Batched, Blocked, with_gradients
from imisjax.xla import guard
from imisjax.xla.compiler import work_of
from imisjax.xla.work_count import Work

MANY_DIMENSIONS = 24
_MOST_DIMENSIONS_OF_A_SIMULATION = 64
_LEAST_WORK_OF_A_SIMULATION = 50_000  # numbers that its loops work out for one draw
_BETWEEN_LOOKS = 2304  # draws between looks at the clock: a launch for each of two cores
_VOUCHED = 24  # points of a call of the gradient
_FEW_PRIORS = 24  # Unoptimised, each draw from a Gamma, Beta or Student-t takes seven times as long


class Batch(NamedTuple):
    """Draws from one proposal. Those with zero posterior density are counted but not kept."""

    position: Float[np.ndarray, "draw dimension"]
    log_prior: Float[np.ndarray, " draw"]
    overshoot: Float[np.ndarray, " draw"]
    log_likelihood: Float[np.ndarray, " draw"]
    drawn: int  # all the draws that were made, kept or not
    evaluations: int  # calls of the likelihood: a draw outside the prior needs none
    failures: int  # evaluations that gave NaN or +inf

    def log_target(self, power: float = 1.0, softness: float | None = None) -> Float[np.ndarray, " draw"]:
        """The posterior's unnormalised log density; or, with `power` and `softness`, a stepping stone to it."""
        if softness is None:
            return np.where(self.overshoot > 0, -np.inf, self.log_prior) + power * self.log_likelihood
        return softened(self.log_prior, self.overshoot, softness) + power * self.log_likelihood

    def rows(self, chosen: Any) -> "Batch":
        return self._replace(**{name: getattr(self, name)[chosen] for name in self._fields[:4]})


def joined(batches: list[Batch]) -> Batch:
    fields = list(zip(*batches, strict=True))
    return Batch(*map(np.concatenate, fields[:4]), *map(sum, fields[4:]))  # pyright: ignore[reportArgumentType]


class Evaluator:
    def __init__(self, target: Target) -> None:
        self.target = target
        self.prior_terms = Blocked(jax.vmap(target.prior_terms), large=True)  # it does little of the work
        self.likelihood = Batched(target.likelihood, tunable=True, busy=True)
        self.described = Batched(target.described, quickly=True)
        self._sample_prior = Batched(
            lambda key: target.sample_prior(jax.random.wrap_key_data(key, impl="threefry2x32")),
            quickly=target.dimension <= _FEW_PRIORS,
        )
        self._automatic = Blocked(
            lambda x, softness, power: with_gradients(lambda x: target.log_density(x, softness, power), x),
            tunable=True,
            vouch=self._vouch_for_slopes,
        )
        self.deadline = math.inf  # by `time.monotonic`. A climb or any other long loop ends when it has passed

    @cached_property
    def is_large(self) -> bool:
        """Whether the posterior is better learned from the gradient than from draws and differences.

        A simulation's gradient takes minutes to compile, and the Normals that it fits cannot follow a curved ridge.
        So a simulation must have many more dimensions than another model before that pays.
        """
        if not MANY_DIMENSIONS < self.target.dimension <= _MOST_DIMENSIONS_OF_A_SIMULATION:
            return self.target.dimension > MANY_DIMENSIONS
        return self.work.in_loops < _LEAST_WORK_OF_A_SIMULATION

    @cached_property
    def work(self) -> Work:
        """The work of the likelihood of one draw."""
        return work_of(jax.vmap(self.target.likelihood), self.prior_values(np.random.default_rng(0), 1))

    @property
    def batch_size(self) -> int:
        """The number of draws in a step of a search.

        Most dimensions of a large simulation are ones that its data say little about.
        """
        is_a_large_simulation = self.target.dimension > MANY_DIMENSIONS and not self.is_large
        return 6000 if is_a_large_simulation else int(np.clip(350 * self.target.dimension, 2000, 12_000))

    @property
    def is_late(self) -> bool:
        return time.monotonic() > self.deadline

    def confirm(self, draws: Batch) -> None:
        """Check that a plainly compiled model gives these draws the likelihoods that they were given."""
        if len(draws.position):
            self.likelihood.confirm(draws.log_likelihood, self.prior_terms(draws.position).values, keep=_first)

    def confirm_at(self, position: Float[np.ndarray, "draw dimension"]) -> None:
        if len(position):
            self.confirm(self(position))

    def _vouch_for_slopes(self, arguments: tuple, outputs: tuple[np.ndarray, np.ndarray]) -> bool:
        position, softness, prior_power = arguments
        checked = partial(self.log_posterior, softness=float(softness), prior_power=float(prior_power))
        return guard.slopes_agree(checked, *(x[:_VOUCHED] for x in (position, *outputs)))

    def position(self, values: Draws) -> Float[np.ndarray, "draw dimension"]:
        return self.described(values, keep=lambda described: described.position)

    def log_likelihood(self, values: Draws) -> Float[np.ndarray, " draw"]:
        return self.likelihood(values, keep=_first)

    def log_posterior(
        self, position: Float[np.ndarray, "draw dimension"], softness: float | None = None, prior_power: float = 1.0
    ) -> Float[np.ndarray, " draw"]:
        """The unnormalised log posterior density at every row of `position`.

        With a `prior_power` of 0 it is the likelihood alone.
        """
        log_prior, overshoot, log_likelihood, _ = self.terms(position, softness)
        with np.errstate(invalid="ignore"):
            found = softened(prior_power * log_prior, overshoot, softness or 1.0) + log_likelihood
        return np.where(np.isfinite(found), found, -np.inf)

    def slopes(
        self,
        position: Float[np.ndarray, "point dimension"],
        axes: Float[np.ndarray, "#point dimension axis"],
        softness: float,
        step: float = 1e-6,
        prior_power: float = 1.0,
    ) -> tuple[Float[np.ndarray, "point axis"], int]:
        """The log posterior's gradient along `axes`, and its cost in evaluations. It is not finite where that fails.

        A model is evaluated on blocks of draws anyway, so with few dimensions differences of `step` are cheap.
        They need no gradient, which can take longer to compile than the whole fit takes to run.
        """
        count, dimension = position.shape
        if self.is_large and self.target.is_differentiable:
            gradient = self._automatic(position, np.float64(softness), np.float64(prior_power))[1]
            return gradient @ axes[0] if len(axes) == 1 else (gradient[:, None] @ axes)[:, 0], count
        points = np.concatenate([position[:, None], position[:, None] + step * axes.mT], axis=1)
        heights = self.log_posterior(points.reshape(-1, dimension), softness, prior_power).reshape(count, -1)
        with np.errstate(invalid="ignore"):
            return (heights[:, 1:] - heights[:, :1]) / step, heights.size

    def prior_values(self, rng: np.random.Generator, size: int) -> Draws:
        return self._sample_prior(rng.integers(2**32, size=(size, 2), dtype=np.uint32))

    def prior_positions(self, rng: np.random.Generator, size: int) -> Float[np.ndarray, "draw dimension"]:
        return self.position(self.prior_values(rng, size))

    def __call__(self, position: Float[np.ndarray, "draw dimension"], softness: float | None = None) -> Batch:
        """A batch of these draws, with their priors and likelihoods.

        Without `softness`, the draws beyond the prior's bounds are dropped unevaluated.
        """
        log_prior, overshoot, log_likelihood, evaluations = self.terms(position, softness)
        live = np.isfinite(log_likelihood)
        failures = int((~live & (log_likelihood != -np.inf)).sum())
        drawn = len(position)
        return Batch(
            position[live], log_prior[live], overshoot[live], log_likelihood[live], drawn, evaluations, failures
        )

    def in_time(self, position: Float[np.ndarray, "draw dimension"]) -> Batch:
        """A batch of as many of these draws as there is time for, and at least a few. Their order must be random."""
        if self.deadline == math.inf:
            return self(position)
        parts = [self(position[:_BETWEEN_LOOKS])]
        while (done := _BETWEEN_LOOKS * len(parts)) < len(position) and not self.is_late:
            parts.append(self(position[done : done + _BETWEEN_LOOKS]))
        return joined(parts)

    def terms(self, position: np.ndarray, softness: float | None) -> tuple[np.ndarray, np.ndarray, np.ndarray, int]:
        """Each draw's log prior, overshoot and log-likelihood; and the number of likelihoods that were needed."""
        values, log_prior, overshoot, _ = self.prior_terms(position)
        wanted = np.isfinite(position).all(axis=1) & np.isfinite(log_prior) & (overshoot <= _reach(softness))
        log_likelihood = np.full(len(position), -np.inf)
        if wanted.any():
            log_likelihood[wanted] = self.log_likelihood(rows_of(values, wanted))
        return log_prior, overshoot, log_likelihood, int(wanted.sum())


def _first(outputs: tuple) -> Any:
    return outputs[0]


def _reach(softness: float | None) -> float:
    """The overshoot beyond which the skirt has no mass to speak of."""
    return (4 * (softness or 0.0)) ** 2
