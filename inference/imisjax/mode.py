"""The posterior mode, and the Normal (Laplace) approximation around it.

Both are of the posterior density of the unbounded coordinates, so the approximation respects every
bound. It is an approximation: it knows nothing of skew, curvature or a second mode.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Float

from imisjax.evaluate import Batch
from imisjax.parallel import Compiled
from imisjax.target import Target

_BLOCK = 16  # points whose gradients are computed together
_MOST_STEPS = 400
_TRIAL_STEPS = 2.0 ** np.arange(2, -_BLOCK * 2 + 2, -2)  # along each search direction, all tried at once
_SOFTNESS = 0.002  # nearly the prior's own wall, but one that a gradient can feel


class Peak(NamedTuple):
    position: Float[np.ndarray, " dimension"]
    log_density: float
    covariance: Float[np.ndarray, "dimension dimension"]
    is_maximum: bool  # the gradient vanishes and the Hessian is negative definite

    @property
    def log_evidence(self) -> float:
        return self.log_density + 0.5 * float(np.linalg.slogdet(2 * np.pi * self.covariance)[1])


def nearest(points: np.ndarray, centre: np.ndarray, precision: np.ndarray, count: int) -> np.ndarray:
    """The rows of the `count` points nearest to `centre`, by Mahalanobis distance."""
    offsets, count = points - centre, min(count, len(points))
    return np.argpartition((offsets @ precision * offsets).sum(axis=1), count - 1)[:count]


class Climber:
    """L-BFGS from optax. Its line search tries a block of steps at once, which is what a model is fast at."""

    def __init__(self, target: Target, prior_covariance: Float[np.ndarray, "dimension dimension"]) -> None:
        self._prior_precision = np.linalg.inv(prior_covariance)
        self._block = Compiled(jax.vmap(jax.value_and_grad(lambda x: target.log_density(x, jnp.array(_SOFTNESS)))))
        self._lbfgs = optax.scale_by_lbfgs(memory_size=30)
        self._direction: Callable[..., tuple[Array, optax.OptState]] = jax.jit(self._lbfgs.update)
        self.evaluations = 0

    def peaks(self, prior: Batch, count: int) -> list[Peak]:
        """Raftery and Bao's starts: each is the best prior draw that is not near an earlier peak."""
        peaks, allowed = [], np.ones(len(prior.position), dtype=bool)
        while len(peaks) < count and allowed.any():
            start = np.where(allowed, prior.log_likelihood, -np.inf).argmax()
            peaks.append(self._climb(prior.position[start]))
            allowed[nearest(prior.position, peaks[-1].position, self._prior_precision, len(allowed) // count)] = False
            allowed[start] = False
        return peaks

    def _evaluate(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        self.evaluations += len(points)
        blocks = np.resize(points, (-(-len(points) // _BLOCK), _BLOCK, points.shape[1]))
        values, gradients = (
            np.concatenate(x)[: len(points)] for x in zip(*(self._block(0, b) for b in blocks), strict=True)
        )
        return np.where(np.isfinite(values) & np.isfinite(gradients).all(axis=1), values, -np.inf), gradients

    def _climb(self, position: np.ndarray) -> Peak:
        (value,), (gradient,) = self._evaluate(position[None])
        state = self._lbfgs.init(position)
        for _ in range(_MOST_STEPS):
            downhill, state = self._direction(-gradient, state, position)
            uphill = -np.asarray(downhill) * (-1 if np.dot(downhill, gradient) > 0 else 1)
            trials = position + _TRIAL_STEPS[:, None] * uphill
            values, gradients = self._evaluate(trials)
            best = values.argmax()
            if not values[best] > value + 1e-10:
                break
            position, value, gradient = trials[best], values[best], gradients[best]

        precision, definite = self._precision(position)
        covariance = np.linalg.inv(precision)
        return Peak(position, float(value), covariance, definite and bool(gradient @ covariance @ gradient < 0.01))

    def _precision(self, position: np.ndarray) -> tuple[np.ndarray, bool]:
        """Minus the Hessian, by differences of the gradient: many models have no second derivative."""
        steps = np.diag(1e-6 / np.sqrt(np.diag(self._prior_precision)))
        values, gradients = self._evaluate(np.concatenate([position - steps, position + steps]))
        if not np.isfinite(values).all():
            return self._prior_precision, False
        precision = np.subtract(*np.split(gradients, 2)) / (2 * np.diag(steps))[:, None]
        curvatures, axes = np.linalg.eigh((precision + precision.T) / 2)
        repaired = (axes * np.maximum(curvatures, 0)) @ axes.T
        definite = bool(curvatures.min() > 1e-14 * curvatures.max() and curvatures.min() > 0)
        return (repaired if definite else repaired + self._prior_precision), definite
