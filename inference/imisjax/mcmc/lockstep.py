"""NUTS for many chains in step, driven from NumPy, for a density whose gradient is not one compiled program.

It is the multinomial sampler of Betancourt (2017), with unit masses. Every array has the chains on its first axis.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import numpy as np
from jaxtyping import Bool, Float

from imisjax.mcmc.nuts import Walkers

Points = Float[np.ndarray, "chain dimension"]
Potential = Callable[[Points], tuple[Float[np.ndarray, " chain"], Points]]  # minus the log density, and its gradient
Tree = TypeVar("Tree")

_DIVERGENCE = 1000.0  # an error in the energy, as in NumPyro


class _State(NamedTuple):
    walkers: Walkers
    momentum: Points

    @property
    def energy(self) -> np.ndarray:
        return self.walkers.potential + (self.momentum**2).sum(axis=1) / 2


class _Branch(NamedTuple):
    first: _State
    last: _State
    chosen: _State
    log_weight: Float[np.ndarray, " chain"]
    momentum: Points  # the sum of its states'
    is_sound: Bool[np.ndarray, " chain"]  # it has neither turned back nor diverged


def _where(mask: np.ndarray, one: Tree, other: Tree) -> Tree:
    return jax.tree.map(lambda x, y: np.where(mask.reshape(-1, *[1] * (x.ndim - 1)), x, y), one, other)


def _goes_on(one_end: _State, other_end: _State, momentum: Points) -> np.ndarray:
    between = momentum - (one_end.momentum + other_end.momentum) / 2
    return ((one_end.momentum * between).sum(axis=1) > 0) & ((other_end.momentum * between).sum(axis=1) > 0)


@np.errstate(all="ignore")
def transition(
    potential: Potential, walkers: Walkers, step_size: np.ndarray, depth: int, rng: np.random.Generator
) -> tuple[Walkers, dict[str, np.ndarray]]:
    """The walkers after one transition, and its statistics. Only the chains that are still moving are evaluated."""
    count = len(step_size)
    start = _State(walkers, rng.standard_normal(walkers.point.shape))
    steps, accepted, diverged = np.zeros(count, int), np.zeros(count), np.zeros(count, bool)

    def leaf(edge: _State, step: np.ndarray, moving: np.ndarray) -> _Branch:
        momentum = edge.momentum - step / 2 * edge.walkers.gradient
        point, heights, slopes = edge.walkers.point + step * momentum, np.full(count, np.inf), np.zeros_like(momentum)
        if (evaluated := moving & np.isfinite(point).all(axis=1)).any():
            heights[evaluated], slopes[evaluated] = potential(point[evaluated])
        state = _State(Walkers(point, heights, slopes), momentum - step / 2 * slopes)
        error = np.nan_to_num(state.energy - start.energy, nan=np.inf, neginf=np.inf)
        steps[moving] += 1
        accepted[moving] += np.exp(-error[moving]).clip(max=1)
        diverged[moving] |= error[moving] > _DIVERGENCE
        return _Branch(state, state, state, -error, state.momentum, moving & (error <= _DIVERGENCE))

    def branch(edge: _State, step: np.ndarray, moving: np.ndarray, depth: int) -> _Branch:
        if depth == 0:
            return leaf(edge, step, moving)
        near = branch(edge, step, moving, depth - 1)
        if not near.is_sound.any():
            return near
        far = branch(near.last, step, near.is_sound, depth - 1)
        log_weight, momentum = np.logaddexp(near.log_weight, far.log_weight), near.momentum + far.momentum
        chosen = _where(-rng.exponential(size=count) < far.log_weight - log_weight, far.chosen, near.chosen)
        is_sound = far.is_sound & _goes_on(near.first, far.last, momentum)
        return _Branch(near.first, far.last, chosen, log_weight, momentum, is_sound)

    tree = _Branch(start, start, start, np.zeros(count), start.momentum, np.ones(count, bool))
    for level in range(depth):
        forward = rng.random(count) < 0.5
        step = np.where(forward, step_size, -step_size)[:, None]
        new = branch(_where(forward, tree.last, tree.first), step, tree.is_sound, level)
        is_taken = new.is_sound & (-rng.exponential(size=count) < new.log_weight - tree.log_weight)
        first, last = _where(forward, (tree.first, new.last), (new.last, tree.last))
        momentum, log_weight = tree.momentum + new.momentum, np.logaddexp(tree.log_weight, new.log_weight)
        is_sound = new.is_sound & _goes_on(first, last, momentum)
        tree = _Branch(first, last, _where(is_taken, new.chosen, tree.chosen), log_weight, momentum, is_sound)
        if not is_sound.any():
            break
    stats = {"diverging": diverged, "n_steps": steps, "acceptance_rate": accepted / steps}
    return tree.chosen.walkers, stats | {"energy": tree.chosen.energy, "lp": -tree.chosen.walkers.potential}
