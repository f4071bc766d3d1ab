"""The target, compiled, on batches of draws."""

from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from imisjax.parallel import Batched, Blocked, with_gradients
from imisjax.rough import RoughLikelihood
from imisjax.target import Draws, Target, rows_of, softened

_MOST_DIFFERENCES = 24  # dimensions
_FEW_PRIORS = 24  # Unoptimised, each draw from a Gamma, Beta or Student-t takes seven times as long


class Batch(NamedTuple):
    """Draws from one proposal. Those with zero posterior density are counted but not kept."""

    position: Float[np.ndarray, "draw dimension"]
    log_prior: Float[np.ndarray, " draw"]
    overshoot: Float[np.ndarray, " draw"]
    log_likelihood: Float[np.ndarray, " draw"]
    drawn: int
    evaluations: int  # of the likelihood: a draw outside the prior needs none
    failures: int  # evaluations that gave NaN or +inf

    def log_target(self, power: float = 1.0, softness: float | None = None) -> Float[np.ndarray, " draw"]:
        """The posterior's unnormalised density; or, with `power` and `softness`, a stepping stone to it."""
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
        self.likelihood = Batched(target.likelihood)
        self.rough_log_likelihood = RoughLikelihood(lambda values: target.likelihood(values)[0], self.log_likelihood)
        self.described = Batched(target.described, quickly=True)
        self._sample_prior = Batched(
            lambda key: target.sample_prior(jax.random.wrap_key_data(key, impl="threefry2x32")),
            quickly=target.dimension <= _FEW_PRIORS,
        )
        self._automatic = Blocked(lambda x, softness: with_gradients(partial(target.log_density, softness=softness), x))

    def position(self, values: Draws) -> Float[np.ndarray, "draw dimension"]:
        return self.described(values, keep=lambda described: described.position)

    def log_likelihood(self, values: Draws) -> Float[np.ndarray, " draw"]:
        return self.likelihood(values, keep=lambda outputs: outputs[0])

    def log_posterior(
        self, position: Float[np.ndarray, "draw dimension"], softness: float | None = None
    ) -> Float[np.ndarray, " draw"]:
        """Unnormalised, with one entry for every row."""
        log_prior, overshoot, log_likelihood, _ = self._terms(position, _reach(softness))
        found = softened(log_prior, overshoot, softness or 1.0) + log_likelihood
        return np.where(np.isfinite(found), found, -np.inf)

    def slopes(
        self,
        position: Float[np.ndarray, "point dimension"],
        axes: Float[np.ndarray, "#point dimension axis"],
        softness: float,
        step: float = 1e-6,
    ) -> tuple[Float[np.ndarray, "point axis"], int]:
        """The log posterior's gradient along `axes`, and its cost in evaluations. It is not finite where that fails.

        A model is evaluated on blocks of draws anyway, so with few dimensions differences of `step` are cheap.
        They need no gradient, which can take longer to compile than the whole fit takes to run.
        """
        count, dimension = position.shape
        if dimension > _MOST_DIFFERENCES and self.target.is_differentiable:
            gradient = self._automatic(position, np.float64(softness), keep=lambda outputs: outputs[1])
            return gradient @ axes[0] if len(axes) == 1 else (gradient[:, None] @ axes)[:, 0], count
        points = np.concatenate([position[:, None], position[:, None] + step * axes.mT], axis=1)
        heights = self.log_posterior(points.reshape(-1, dimension), softness).reshape(count, -1)
        with np.errstate(invalid="ignore"):
            return (heights[:, 1:] - heights[:, :1]) / step, heights.size

    def prior_values(self, rng: np.random.Generator, size: int) -> Draws:
        return self._sample_prior(rng.integers(2**32, size=(size, 2), dtype=np.uint32))

    def prior_positions(self, rng: np.random.Generator, size: int) -> Float[np.ndarray, "draw dimension"]:
        return self.position(self.prior_values(rng, size))

    def __call__(
        self, position: Float[np.ndarray, "draw dimension"], softness: float | None = None, *, roughly: bool = False
    ) -> Batch:
        """Without `softness`, the draws beyond the prior's bounds are dropped unevaluated.

        Draws that only guide a search may be evaluated `roughly`.
        """
        log_prior, overshoot, log_likelihood, evaluations = self._terms(position, _reach(softness), roughly)
        live = np.isfinite(log_likelihood)
        failures = int((~live & (log_likelihood != -np.inf)).sum())
        drawn = len(position)
        return Batch(
            position[live], log_prior[live], overshoot[live], log_likelihood[live], drawn, evaluations, failures
        )

    def _terms(
        self, position: np.ndarray, reach: float, roughly: bool = False
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray, int]:
        values, log_prior, overshoot, _ = self.prior_terms(position)
        wanted = np.isfinite(position).all(axis=1) & np.isfinite(log_prior) & (overshoot <= reach)
        log_likelihood = np.full(len(position), -np.inf)
        if wanted.any():
            function = self.rough_log_likelihood if roughly else self.log_likelihood
            log_likelihood[wanted] = function(rows_of(values, wanted))
        return log_prior, overshoot, log_likelihood, int(wanted.sum())


def _reach(softness: float | None) -> float:
    """The overshoot beyond which the skirt has no mass to speak of."""
    return (4 * (softness or 0.0)) ** 2
