"""NUTS with no IMIS before it: for posteriors that importance sampling cannot follow. It gives no evidence.

The chains start from the prior's side. During warm-up each has its own step size, and together they learn one
linear map from their draws and gradients, which needs far fewer draws than a covariance alone would.
"""

import time

import numpy as np
from jaxtyping import Float

from imisjax.importance.prior_tails import Tails
from imisjax.importance.search import SOFTEST
from imisjax.importance.weighted_sample import OutOfTime
from imisjax.mcmc import nuts
from imisjax.mcmc.mixing import Mixing, chain_values, diagnose
from imisjax.mcmc.nuts import Chains, Geometry, Kernel
from imisjax.model.evaluate import Batch, Evaluator
from imisjax.options import Options
from imisjax.runtime.checkpoint import Checkpoints
from imisjax.runtime.progress import Listener, Progress

_CHAINS = 48
_WINDOWS = (15, 30, 50, 75, 100, 130, 170)  # the map is fitted again at the end of each; then the steps are tuned
_DIAGONAL, _WARMUP = 30, 200  # the last window whose map only scales; and the end of the warm-up
_ACCEPTANCE = 0.88
_ROUND, _MOST_DRAWS = 100, 2000
_STEPS = 100  # the budget: steps of each chain, for each effective draw wanted
_RESTARTS = 2


def run(
    evaluate: Evaluator, prior: Batch, options: Options, checkpoints: Checkpoints, listener: Listener
) -> tuple[Chains, Mixing]:
    """Run NUTS alone, and return its chains and their diagnostics.

    The draws are the result, so they are to be worth a tenth of `ess` if that is more than `nuts_ess`.
    """
    began, kernel, wanted = (
        time.monotonic(),
        Kernel(evaluate, options.seed, _CHAINS),
        max(options.nuts_ess, options.ess // 10),
    )
    listener(Progress("NUTS", "compiling the gradient"))
    chains: Chains = checkpoints.load("nuts") or _started(kernel, prior)
    earlier_seconds = chains.seconds
    evaluate.deadline -= earlier_seconds

    while True:
        chains = chains._replace(seconds=earlier_seconds + time.monotonic() - began)
        if evaluate.is_late and (chains.iteration <= _WARMUP or chains.draws < 10):
            raise OutOfTime
        is_spent = chains.steps > _STEPS * wanted or evaluate.is_late or chains.draws >= _MOST_DRAWS
        is_spent = is_spent and chains.iteration > _WARMUP and chains.draws >= 10
        if is_spent or (chains.iteration > _WARMUP and chains.draws and chains.draws % _ROUND == 0):
            mixing = diagnose(chains, chain_values(evaluate, chains)[0], wanted)
            if is_spent or not mixing.problems or (mixing.too_divergent and chains.restarts == _RESTARTS):
                return chains, mixing
            if mixing.too_divergent:
                chains = chains.begun_again(f"{mixing.divergences} of them diverged. After that its steps were shorter")
                chains = chains._replace(step_size=0.6 * chains.step_size, restarts=chains.restarts + 1)

        depth = 5 if chains.iteration < _DIAGONAL else 7 if chains.iteration < _WARMUP else 8
        chains, position, stats = kernel.advance(chains, depth)
        if chains.iteration <= _WARMUP:
            chains = _warmed(kernel, evaluate, chains, position, stats)
        else:
            chains = chains.with_draw(position, stats)
        if chains.iteration % 25 == 0:
            checkpoints.save("nuts", chains)
        is_warm = chains.iteration > _WARMUP
        doing = f"{len(position)} chains, draw {chains.draws}" if is_warm else f"warming up {len(position)} chains"
        listener(Progress("NUTS", doing))


def _started(kernel: Kernel, prior: Batch) -> Chains:
    """New chains, started from the prior's side.

    Each superchain starts at the best of its own share of the prior's draws.
    """
    groups = np.resize(
        np.arange(len(prior.position)), (nuts.SUPERCHAINS, max(len(prior.position) // nuts.SUPERCHAINS, 1))
    )
    starts = prior.position[groups[np.arange(nuts.SUPERCHAINS), prior.log_likelihood[groups].argmax(axis=1)]]
    geometry = Geometry(None, np.median(prior.position, axis=0), np.diag(Tails.of(prior.position).spread / 2))
    return kernel.started(starts, geometry, SOFTEST, 0.01)


def _warmed(
    kernel: Kernel, evaluate: Evaluator, chains: Chains, position: np.ndarray, stats: dict[str, np.ndarray]
) -> Chains:
    """The chains after one iteration's adaptation.

    Until the warm-up ends, the chains' draws are those of the present window.
    """
    since = chains.iteration - max(end for end in (0, *_WINDOWS) if end < chains.iteration)
    acceptance = np.nan_to_num(stats["acceptance_rate"])
    if chains.iteration > _WINDOWS[-1]:  # from here on they share one step size
        step_size = np.median(chains.step_size) * np.exp(3 * (acceptance.mean() - _ACCEPTANCE) / np.sqrt(since))
        return chains._replace(step_size=np.full(len(position), step_size))
    chains = chains._replace(step_size=chains.step_size * np.exp(3 * (acceptance - 0.8) / np.sqrt(since)))
    chains = chains.with_draw(chains.walkers.point, {"gradient": chains.walkers.gradient, "lp": stats["lp"]})
    if chains.iteration not in _WINDOWS:
        return chains

    assert chains.position is not None and chains.stats is not None
    recent = slice(chains.draws // 3, None)
    levels, dimension = chains.stats["lp"][:, recent].mean(axis=1), position.shape[1]
    # A chain this far below the others is on a peak of no account, or is still on its way.
    level = levels >= np.median(levels) - 20 - dimension
    points, gradients = (x[level, recent].reshape(-1, dimension) for x in (chains.position, chains.stats["gradient"]))
    scale = chains.geometry.scale @ _rounding(points, gradients, is_dense=chains.iteration > _DIAGONAL)
    notes, softness = chains.notes, chains.softness
    if chains.iteration == _WINDOWS[-2] and not level.all():
        position = position[np.where(level, np.arange(len(level)), np.resize(np.flatnonzero(level), len(level)))]
        stranded = f"{(~level).sum()} of NUTS's {len(level)} chains"
        notes += (f"{stranded} were stranded far below the rest in warm-up, and were moved to them",)
    if chains.iteration > _DIAGONAL and (evaluate.prior_terms(position).overshoot > 0).mean() > 0.25:
        softness /= 2
    geometry = Geometry(None, np.median(position, axis=0), scale)
    chains = chains._replace(geometry=geometry, position=None, stats=None, notes=notes, softness=softness)
    return kernel.placed(chains._replace(step_size=np.full(len(position), 0.1)), position)


def _rounding(points: np.ndarray, gradients: np.ndarray, is_dense: bool) -> Float[np.ndarray, "dimension dimension"]:
    """A factor of the covariance that is the geometric mean of the points' and of the inverse of the gradients'.

    For a Normal posterior that is exact wherever the points lie, if there are more of them than dimensions.
    """
    widths = [np.subtract(*np.quantile(x, [0.84, 0.16], axis=0)) + 1e-100 for x in (points, gradients)]
    diagonal = np.clip(np.sqrt(widths[0] / widths[1]), 1e-4, 1e2)
    if not is_dense or len(points) < 1.5 * points.shape[1]:
        return np.diag(diagonal)

    def power(matrix: np.ndarray, exponent: float) -> np.ndarray:
        values, vectors = np.linalg.eigh(matrix)
        return vectors * np.maximum(values, 1e-12 * values.max()) ** exponent @ vectors.T

    # One stiff point would otherwise decide the gradients' covariance.
    sizes = np.linalg.norm(gradients * diagonal, axis=1)
    usual = sizes <= 3 * np.quantile(sizes, 0.9)
    of_points, of_gradients = (np.atleast_2d(np.cov(x[usual].T)) for x in (points / diagonal, gradients * diagonal))
    root = power(of_gradients, 0.5)
    return diagonal[:, None] * (power(of_gradients, -0.5) @ power(root @ of_points @ root, 0.25))
