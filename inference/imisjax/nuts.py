"""NumPyro's NUTS on the same posterior: many short chains, advanced together in blocks.

The chains move in the space of IMIS's flow, where the posterior is nearly round. That is only a
change of variables: whatever the flow, they sample the true posterior, and a poor flow slows them.
Chains share their start in superchains, so that nested R-hat (Margossian et al. 2024) exposes
chains that have not moved.
"""

import math
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from arviz_stats.base import array_stats
from jaxtyping import Array, Float
from numpyro.infer.hmc import hmc
from numpyro.infer.util import ParamInfo

from imisjax import flow
from imisjax.checkpoint import Checkpoints
from imisjax.crosscheck import is_constant
from imisjax.evaluate import Draws, Evaluator
from imisjax.parallel import Compiled, in_threads, workers
from imisjax.progress import Listener, Progress
from imisjax.target import Target

SUPERCHAINS = 8
CHAINS = 48
BLOCK = 24  # chains advanced by one call
HIGHEST_RHAT = 1.02
MOST_DIVERGENT = 0.01  # share of the transitions
SUPERCHAIN_OF = np.repeat(np.arange(SUPERCHAINS), CHAINS // SUPERCHAINS)

_ACCEPTANCE = 0.91  # high, because the tails are stiffer than the bulk, and longer steps diverge there
# A block waits for its longest trajectory. So trees are kept shallow while that still crosses a round posterior.
_DEEP, _SHALLOW, _SHORTEST_TRAJECTORY = 7, 5, 1.5
_RESTARTS = 2  # with shorter steps, after too many divergences
_NO_STEP = 1e-13
_ROUND = 25  # draws between looks at the diagnostics


class Geometry(NamedTuple):
    """The map from the chains' space to positions: a flow, or failing that a centre and a scale."""

    learned: flow.Flow | None
    inverses: Array | None
    centre: Float[np.ndarray, " dimension"]
    scale: Float[np.ndarray, "dimension dimension"]

    def position(self, point: Array) -> tuple[Array, Array]:
        if self.learned is None or self.inverses is None:
            return jnp.dot(self.scale, point) + self.centre, jnp.zeros(())
        position, log_jacobian = flow.from_base(self.learned, self.inverses, point[None])
        return position[0], log_jacobian[0]

    def points(self, positions: np.ndarray) -> np.ndarray:
        if self.learned is None:
            return np.linalg.solve(self.scale, (positions - self.centre).T).T
        return np.asarray(flow.to_base(self.learned, positions))


class Walkers(NamedTuple):
    point: Float[np.ndarray, "chain dimension"]
    potential: Float[np.ndarray, " chain"]
    gradient: Float[np.ndarray, "chain dimension"]


class Chains(NamedTuple):
    """All that is needed to go on, and the draws so far."""

    walkers: Walkers
    step_size: float
    iteration: int = 0
    gradients: int = 0
    position: np.ndarray | None = None  # (chain, draw, dimension)
    stats: dict[str, np.ndarray] | None = None  # each (chain, draw)
    restarts: int = 0
    seconds: float = 0.0
    second_look: int = 0  # the draws at which a doubt is to be settled, if there has been one


class Mixing(NamedTuple):
    ess: Draws  # bulk, by site
    rhat: Draws  # nested
    divergences: int
    too_divergent: bool
    problems: list[str]

    @property
    def min_ess(self) -> float:
        return float(min(np.min(x) for x in self.ess.values()))

    @property
    def max_rhat(self) -> float:
        return float(max(np.max(x) for x in self.rhat.values()))


class Plan(NamedTuple):
    seed: int
    ess: int
    warmup: int
    most_draws: int  # for each chain
    softness: float


def geometry_of(learned: flow.Flow | None, centre: np.ndarray, scale: np.ndarray) -> Geometry:
    if learned is None:
        return Geometry(None, None, centre, scale)
    learned = learned._replace(weights=jax.tree.map(lambda x: np.asarray(x, float), learned.weights))
    return Geometry(learned, jax.device_get(jax.jit(flow.inverse_maps)(learned)), centre, scale)


def run(
    evaluate: Evaluator,
    geometry: Geometry,
    starts: Float[np.ndarray, "superchain dimension"],
    plan: Plan,
    in_doubt: Callable[[Chains], bool],
    checkpoints: Checkpoints,
    listener: Listener,
) -> tuple[Chains, Mixing]:
    """Warm up, then draw until the chains have mixed and are worth `plan.ess`, or `plan.most_draws`.

    If they are then `in_doubt`, they go on, once, to four times as many draws.
    """
    kernel = _compiled_transition(evaluate.target)
    began = time.monotonic()

    def advance(chains: Chains, step_size: float) -> tuple[Chains, np.ndarray, dict[str, np.ndarray]]:
        keys = np.random.default_rng([plan.seed, 1000, chains.iteration]).integers(
            2**32, size=(CHAINS, 2), dtype=np.uint32
        )

        def block(turn: int) -> Any:
            mine = jax.tree.map(lambda x: x[turn * BLOCK : (turn + 1) * BLOCK], (chains.walkers, keys))
            return kernel(turn, *mine, np.float64(step_size), geometry, np.float64(plan.softness))

        blocks = in_threads(block, range(CHAINS // BLOCK), workers())
        walkers, position, stats = jax.tree.map(lambda *x: np.concatenate(x), *blocks)
        gradients = chains.gradients + int(stats["n_steps"].sum())
        return (
            chains._replace(walkers=walkers, iteration=chains.iteration + 1, gradients=gradients),
            position,
            stats,
        )

    listener(Progress("NUTS", "compiling the gradient"))
    if (chains := checkpoints.load("nuts")) is None:
        # From a huge potential, a vanishing step is always accepted. That fills in the true potential and
        # gradient without moving, and saves compiling the gradient a second time.
        points = geometry.points(starts)[SUPERCHAIN_OF]
        chains, _, _ = advance(Chains(Walkers(points, np.full(CHAINS, 1e12), np.zeros_like(points)), 0.15), _NO_STEP)
    earlier_seconds, first_iteration, compiled = chains.seconds, chains.iteration, time.monotonic()

    expected_draws = 3 * _ROUND
    while True:
        drawn = 0 if chains.position is None else chains.position.shape[1]
        next_look = max(2 * _ROUND, math.ceil(drawn / _ROUND) * _ROUND, chains.second_look)
        divergences = 0 if chains.stats is None else chains.stats["diverging"].sum()
        if divergences > MOST_DIVERGENT * CHAINS * next_look and chains.restarts < _RESTARTS:  # so that look would fail
            shorter = 0.65 * chains.step_size
            chains = chains._replace(step_size=shorter, position=None, stats=None, restarts=chains.restarts + 1)
            continue
        if drawn == next_look:
            mixing = diagnose(chains, chain_values(evaluate, chains)[0], plan.ess)
            second_look = min(4 * drawn, plan.most_draws)
            if not (mixing.problems or chains.second_look) and second_look > drawn and in_doubt(chains):
                chains, expected_draws = chains._replace(second_look=second_look), second_look
                continue
            # More draws cure no divergence.
            if len(mixing.problems) == mixing.too_divergent or drawn >= plan.most_draws:
                return chains._replace(seconds=earlier_seconds + time.monotonic() - began), mixing
            expected_draws = min(plan.most_draws, drawn * plan.ess / max(mixing.min_ess, 1))

        chains, position, stats = advance(chains, chains.step_size)
        if chains.iteration <= plan.warmup:
            # All chains share one step size, so their mean acceptance tunes it in a few iterations.
            gain = 5 / np.sqrt(chains.iteration)
            error = np.nan_to_num(stats["acceptance_rate"]).mean() - _ACCEPTANCE
            chains = chains._replace(step_size=float(chains.step_size * np.exp(max(gain * error, -1.0))))
        else:
            new = jax.tree.map(lambda x: x[:, None], (position, stats))
            if drawn:
                new = jax.tree.map(lambda *x: np.concatenate(x, axis=1), (chains.position, chains.stats), new)
            chains = chains._replace(position=new[0], stats=new[1])

        if chains.iteration % 10 == 0:
            checkpoints.save("nuts", chains._replace(seconds=earlier_seconds + time.monotonic() - began))
        pace = (time.monotonic() - compiled) / (chains.iteration - first_iteration)
        left = (
            max(plan.warmup - chains.iteration, 0) + _ROUND * np.ceil(max(expected_draws, drawn + 1) / _ROUND) - drawn
        )
        doing = f"{CHAINS} chains, draw {drawn + 1}" if chains.position is not None else f"warming up {CHAINS} chains"
        listener(Progress("NUTS", doing, pace * left))


def _compiled_transition(target: Target) -> Compiled:
    def transition(walker: Walkers, key: Array, step_size: Any, geometry: Geometry, softness: Array) -> tuple:
        def potential(point: Array) -> Array:
            position, log_jacobian = geometry.position(point)
            return -target.log_density(position, softness) - log_jacobian

        start, sample = hmc(potential_fn=potential, algo="NUTS")
        state = start(
            ParamInfo(*walker),
            num_warmup=1,  # nothing adapts: this only lets `i`, below, choose between the two depths
            step_size=step_size,
            adapt_step_size=False,
            adapt_mass_matrix=False,
            max_tree_depth=(_DEEP, _SHALLOW),  # pyright: ignore[reportArgumentType]
            rng_key=jax.random.wrap_key_data(key, impl="threefry2x32"),
        )
        too_short = (step_size * (2**_SHALLOW - 1) < _SHORTEST_TRAJECTORY) & (step_size > _NO_STEP)
        state = sample(state._replace(i=jnp.where(too_short, 0, 1)))
        stats = {
            "diverging": state.diverging,
            "n_steps": state.num_steps,
            "acceptance_rate": state.accept_prob,
            "energy": state.energy,
            "lp": -state.potential_energy,
        }
        return Walkers(state.z, state.potential_energy, state.z_grad), geometry.position(state.z)[0], stats

    block: Callable = jax.vmap(transition, in_axes=(0, 0, None, None, None))
    return Compiled(block)


def chain_values(evaluate: Evaluator, chains: Chains) -> tuple[Draws, np.ndarray]:
    """Site values by chain and draw, and whether each draw lies within the prior's bounds."""
    assert chains.position is not None
    shape = chains.position.shape[:2]
    values, _, overshoot = evaluate.prior_terms(chains.position.reshape(-1, chains.position.shape[2]))
    return {name: x.reshape(*shape, *x.shape[1:]) for name, x in values.items()}, overshoot.reshape(shape) == 0


def diagnose(chains: Chains, values: Draws, ess_wanted: int) -> Mixing:
    """Of the whole chains, draws beyond the bounds included."""
    assert chains.stats is not None
    axes: dict[str, Any] = {"chain_axis": 0, "draw_axis": 1}
    with np.errstate(all="ignore"):
        ess = {name: np.nan_to_num(array_stats.ess(x, method="bulk", **axes)) for name, x in values.items()}
        rhat: dict[str, Any] = {
            name: array_stats.rhat_nested(x, SUPERCHAIN_OF, method="rank", **axes) for name, x in values.items()
        }
    for name, x in values.items():
        moved = (~is_constant(x, axis=1)).any(axis=0)
        fixed_element = is_constant(x, axis=(0, 1)) & np.any(moved)
        ess[name] = np.where(fixed_element, np.inf, np.where(moved, ess[name], 0.0))
        rhat[name] = np.where(fixed_element, 1.0, np.where(moved & np.isfinite(rhat[name]), rhat[name], np.inf))

    diverging = chains.stats["diverging"]
    mixing = Mixing(ess, rhat, int(diverging.sum()), bool(diverging.mean() > MOST_DIVERGENT), [])
    if mixing.min_ess < ess_wanted:
        name = min(ess, key=lambda name: ess[name].min())
        mixing.problems.append(f"its bulk ESS for {name} is {mixing.min_ess:,.0f}, short of the {ess_wanted:,} wanted")
    if mixing.max_rhat > HIGHEST_RHAT:
        name = max(rhat, key=lambda name: rhat[name].max())
        mixing.problems.append(
            f"its chains have not mixed (nested R-hat for {name} is {mixing.max_rhat:.3f}, above {HIGHEST_RHAT})"
        )
    if mixing.too_divergent:
        mixing.problems.append(
            f"{diverging.mean():.1%} of its transitions diverged, so it may be avoiding part of the posterior"
        )
    return mixing
