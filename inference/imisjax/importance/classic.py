"""IMIS exactly as Raftery and Bao (2010, Biometrics 66:1162) give it, for comparison with older results.

It reuses the draws that its proposal was fitted to, so on a hard posterior it can miss mass while its
own stopping rule is met. One departure: it works on the unbounded form of each parameter.
"""

import time
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.linalg import solve_triangular
from scipy.special import logsumexp

from imisjax.importance import verdict
from imisjax.importance.laplace import highest_peaks
from imisjax.importance.search import Step, summary
from imisjax.importance.weighted_sample import Budget, Sample, nothing_found
from imisjax.importance.weights import normalised
from imisjax.model.evaluate import Batch, Evaluator, joined
from imisjax.runtime.checkpoint import Checkpoints
from imisjax.runtime.progress import Listener, Progress


class Classic(NamedTuple):
    """The settings of Raftery and Bao's (2010) original IMIS. The defaults are eppasm's.

    Attributes:
        initial_draws: The number of draws from the prior with which it begins (their N0).
        draws_per_step: The number of draws from each new Gaussian (B).
        resample_size: The number of draws that are resampled into the posterior (J).
        max_steps: The number of steps after which it ends, even if its stopping rule is not met.
        optimisations: The number of climbs in the optimisation stage (D). 0 leaves that stage out.
    """

    initial_draws: int = 100_000
    draws_per_step: int = 10_000
    resample_size: int = 3000
    max_steps: int = 500
    optimisations: int = 0


class _Gaussian(NamedTuple):
    centre: Float[np.ndarray, " dimension"]
    scale: Float[np.ndarray, "dimension dimension"]

    def log_density(self, points: np.ndarray) -> Float[np.ndarray, " point"]:
        white = solve_triangular(self.scale, np.eye(len(self.centre)), lower=True) @ (points - self.centre).T
        return -0.5 * (white**2).sum(axis=0) - np.log(np.diag(self.scale) * np.sqrt(2 * np.pi)).sum()


def run(
    evaluate: Evaluator, options: Classic, seed: int, budget: Budget, checkpoints: Checkpoints, listener: Listener
) -> Sample:
    rng, started = np.random.default_rng(seed), time.monotonic()

    def evaluated(position: np.ndarray) -> Batch:
        """The batch of draws at `position`, evaluated or read from a checkpoint.

        Each batch is saved, so a resumed run retraces its steps without simulating them again.
        """
        name = f"classic-{len(history)}"
        if (batch := checkpoints.load(name)) is None:
            batch = evaluate.in_time(position)
            if batch.drawn == len(position):
                checkpoints.save(name, batch)
        return batch

    history: list[Step] = []
    prior_draws = evaluate.prior_positions(rng, options.initial_draws)
    pool = evaluated(prior_draws)  # step 1
    history.append(summary("prior", 1.0, pool, pool.log_likelihood))
    if not len(pool.position):
        return nothing_found(evaluate, (tuple(history),), time.monotonic() - started)
    prior_covariance = np.atleast_2d(np.cov(prior_draws[np.isfinite(prior_draws).all(axis=1)].T))

    log_weights = pool.log_likelihood
    peaks = highest_peaks(evaluate, pool, options.optimisations)[0] if options.optimisations else []
    pending = [_Gaussian(peak.position, peak.scale) for peak in peaks]  # the optimisation stage
    gaussians: list[_Gaussian] = []
    log_sum = np.full(len(pool.position), -np.inf)  # log Σ H_s at each draw
    problems = [f"its stopping rule was not met in {options.max_steps} steps"]
    for step in range(options.max_steps):
        weights = normalised(log_weights)
        unique = (1 - (1 - weights) ** options.resample_size).sum()
        listener(Progress("IMIS", f"classic step {step}: {unique:,.0f} distinct points"))
        if not pending and unique > options.resample_size * (1 - np.exp(-1)):  # step 4
            problems = []
            break
        spent = budget.out_of_time if evaluate.is_late else None
        if spent := spent or budget.exhausted(pool.evaluations + options.draws_per_step, time.monotonic() - started):
            problems = [spent]
            break
        gaussian = (
            pending.pop(0)
            if pending
            else _at_heaviest(pool.position, weights, prior_covariance, options.draws_per_step)
        )
        gaussians.append(gaussian)
        batch = evaluated(
            gaussian.centre + rng.standard_normal((options.draws_per_step, len(prior_covariance))) @ gaussian.scale.T
        )

        if batch.drawn < options.draws_per_step:
            problems = [budget.out_of_time]
            break

        # Step 3: every draw is weighted against the mixture of the prior and all the Gaussians.
        old = np.logaddexp(log_sum, gaussian.log_density(pool.position))
        new = np.asarray(logsumexp([each.log_density(batch.position) for each in gaussians], axis=0))
        pool, log_sum = joined([pool, batch]), np.concatenate([old, new])
        log_mixture = np.logaddexp(np.log(history[0].drawn) + pool.log_prior, np.log(options.draws_per_step) + log_sum)
        log_weights = pool.log_target() - log_mixture + np.log(pool.drawn)
        costs = {"drawn": batch.drawn, "evaluations": batch.evaluations, "failures": batch.failures}
        history.append(summary("classic", 1.0, pool, log_weights)._replace(**costs))

    return _sample(pool, log_weights, history, problems, time.monotonic() - started)


def _sample(pool: Batch, log_weights: np.ndarray, history: list[Step], problems: list[str], seconds: float) -> Sample:
    final = history[-1].diagnostics
    problems += verdict.weight_problems(final, ess_wanted=0)
    problems += verdict.trend_problems(history[len(history) * 2 // 3].diagnostics, final)
    warning = "classic IMIS has no independent replicate, and can miss part of the posterior without any sign"
    return Sample(pool, log_weights, final, {1: tuple(history)}, None, (), tuple(problems), (warning,), seconds)


def _at_heaviest(points: np.ndarray, weights: np.ndarray, prior_covariance: np.ndarray, count: int) -> _Gaussian:
    """The next Gaussian, by Raftery and Bao's step 2.

    It has the weighted covariance, about the heaviest point, of its `count` nearest neighbours.
    """
    centre = points[weights.argmax()]
    distances = ((points - centre) @ np.linalg.inv(prior_covariance) * (points - centre)).sum(axis=1)
    rows = np.argpartition(distances, min(count, len(points)) - 1)[:count]
    offsets, local = points[rows] - centre, weights[rows] + 1 / len(weights)
    return _Gaussian(centre, np.linalg.cholesky((offsets.T * local) @ offsets / local.sum() + 1e-12 * prior_covariance))
