"""NumPyro's NUTS on the same posterior: many short chains, advanced together in blocks.

The chains move in a space where the posterior is nearly round. That is only a change of variables:
whatever the map, they sample the true posterior, and a poor map slows them.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_batching import custom_vmap
from jaxtyping import Array, Float
from numpyro.infer.hmc_util import IntegratorState, build_tree, euclidean_kinetic_energy

from imisjax.hardware.devices import Place, for_small_work
from imisjax.importance import flow
from imisjax.importance.flow import Flow
from imisjax.importance.proposal import on_device
from imisjax.model.evaluate import Evaluator
from imisjax.model.target import Target
from imisjax.runtime.parallel import Compiled, in_threads, with_gradients
from imisjax.xla import guard
from imisjax.xla.lifting import Lifted

SUPERCHAINS = 8
DEEPEST = 10
_CPU_BLOCKS = (36, 72)  # chains advanced by one call: fewer waste a core's time, and more overflow its cache
_ACCELERATOR_CHAINS = 1024  # chains on each accelerator


class Geometry(NamedTuple):
    """The map from the chains' space to positions: a flow, or failing that a centre and a scale."""

    learned: Flow | None
    centre: Float[np.ndarray, " dimension"]
    scale: Float[np.ndarray, "dimension dimension"]

    @classmethod
    def through(cls, learned: Flow) -> "Geometry":
        layers = flow.Layers(*(np.asarray(x, float) for x in learned.layers))
        return cls(flow.with_layers(learned.centre, learned.scale, layers), learned.centre, learned.scale)

    def positions(self, points: Any) -> tuple[Array, Array]:
        """The positions of points in the chains' space, and the log Jacobian of each, up to a constant."""
        if self.learned is None:
            return points @ self.scale.T + self.centre, jnp.zeros(len(points))
        positions, log_jacobian = flow.from_base(points, self.learned)
        return positions, -log_jacobian

    def outside_jit(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The same positions and log Jacobians as `positions` gives, for NumPy's arrays."""
        if self.learned is None:
            return points @ self.scale.T + self.centre, np.zeros(len(points))
        positions, log_jacobian = on_device(flow.from_base)(points, self.learned)
        return positions, -log_jacobian

    def points(self, positions: np.ndarray) -> np.ndarray:
        if self.learned is None:
            return np.linalg.solve(self.scale, (positions - self.centre).T).T
        return on_device(flow.to_base)(positions, self.learned)[0]


class Walkers(NamedTuple):
    point: Float[np.ndarray, "chain dimension"]
    potential: Float[np.ndarray, " chain"]
    gradient: Float[np.ndarray, "chain dimension"]


class Chains(NamedTuple):
    """The state of the chains: all that is needed to go on, and the draws so far."""

    walkers: Walkers
    geometry: Geometry
    softness: float
    step_size: Float[np.ndarray, " chain"]
    iteration: int = 0
    steps: int = 0  # leapfrog steps that a block has taken: it waits for its longest trajectory
    position: np.ndarray | None = None  # (chain, draw, dimension)
    stats: dict[str, np.ndarray] | None = None  # each (chain, draw)
    restarts: int = 0
    seconds: float = 0.0
    jumping: bool = False
    notes: tuple[str, ...] = ()

    @property
    def draws(self) -> int:
        return 0 if self.position is None else self.position.shape[1]

    @property
    def superchain(self) -> np.ndarray:
        """The superchain of each chain.

        Chains share their start in superchains, so that nested R-hat exposes those that have not moved.
        """
        return superchain_of(len(self.step_size))

    def with_draw(self, position: np.ndarray, stats: dict[str, np.ndarray]) -> "Chains":
        new = jax.tree.map(lambda x: x[:, None], (position, stats))
        if self.draws:
            new = jax.tree.map(lambda *x: np.concatenate(x, axis=1), (self.position, self.stats), new)
        return self._replace(position=new[0], stats=new[1])

    def begun_again(self, why: str) -> "Chains":
        note = f"NUTS's first {self.draws} draws in each of {len(self.step_size)} chains were discarded, because {why}"
        return self._replace(position=None, stats=None, notes=(*self.notes, note))


def superchain_of(chains: int) -> np.ndarray:
    return np.arange(chains) * SUPERCHAINS // chains


def block_size(chains: int, place: Place) -> int:
    """The number of chains that one call advances.

    Every device gets a block. A lone CPU gets one for each core, within the sizes that suit it.
    """
    size = -(-chains // place.workers)
    if place.is_host and len(place.devices) == 1:
        size = int(np.clip(size, min(_CPU_BLOCKS[0], chains // 2), _CPU_BLOCKS[1]))
    return -(-chains // -(-chains // size))  # as many blocks, with the least padding


class Kernel:
    """One transition of every chain. Its random numbers come from the seed and the iteration."""

    def __init__(self, evaluate: Evaluator, seed: int, chains_on_a_cpu: int) -> None:
        self._evaluate, self._seed, self._chains_on_a_cpu = evaluate, seed, chains_on_a_cpu
        self._compiled = Compiled(transitions(evaluate.target), tunable=True, vouch=self._vouch, large=True)

    @property
    def place(self) -> Place:
        """The devices on which the chains run. More chains would not shorten a run, so theirs is small work."""
        return for_small_work()

    @property
    def chain_count(self) -> int:
        return self._chains_on_a_cpu if self.place.is_host else _ACCELERATOR_CHAINS * self.place.workers

    def compile_ahead(self, geometry: Geometry) -> None:
        """Compile the transition in the background, for any geometry of that shape."""
        size = block_size(self.chain_count, self.place)
        points = np.zeros((size, len(geometry.centre)))
        block = Walkers(points, np.zeros(size), points), np.zeros((size, 2), np.uint32), np.zeros(size)
        self._compiled.compile_ahead(*block, np.int64(0), geometry, np.float64(0))

    def _vouch(self, arguments: tuple, outputs: tuple) -> bool:
        """Whether each chain's potential and gradient are those of the likelihood, which has a guard of its own."""
        (*_, geometry, softness), (walkers, *_) = arguments, outputs

        def potential(points: np.ndarray) -> np.ndarray:
            positions, log_jacobian = geometry.outside_jit(points)
            return -self._evaluate.log_posterior(positions, float(softness)) - log_jacobian

        return guard.slopes_agree(potential, *walkers)

    def advance(self, chains: Chains, depth: int) -> tuple[Chains, np.ndarray, dict[str, np.ndarray]]:
        """The chains after one more transition, their new positions, and the statistics of the transition."""
        count = len(chains.step_size)
        keys = np.random.default_rng([self._seed, 1000, chains.iteration]).integers(
            2**32, size=(count, 2), dtype=np.uint32
        )
        place, shared = self.place, (np.int64(depth), chains.geometry, np.float64(chains.softness))
        size = block_size(count, place)

        def block(turn: int) -> Any:
            rows = np.arange(turn * size, (turn + 1) * size) % count
            own = jax.tree.map(lambda x: x[rows], (chains.walkers, keys, chains.step_size))
            return self._compiled(turn, *own, *shared)

        blocks = in_threads(block, range(-(-count // size)), place.workers)
        walkers, position, stats = jax.tree.map(lambda *x: np.concatenate(x)[:count], *blocks)
        steps = chains.steps + int(stats["n_steps"].max())
        return chains._replace(walkers=walkers, iteration=chains.iteration + 1, steps=steps), position, stats

    def placed(self, chains: Chains, positions: np.ndarray) -> Chains:
        """The chains, moved to `positions`.

        From a huge potential, a step of no length is always accepted. That fills in the true potential and gradient
        without moving, and saves compiling the gradient a second time.
        """
        points = chains.geometry.points(positions)
        walkers = Walkers(points, np.full(len(points), 1e300), np.zeros_like(points))
        moved = self.advance(chains._replace(walkers=walkers, step_size=0 * chains.step_size), depth=1)[0]
        return chains._replace(walkers=moved.walkers, steps=moved.steps)

    def started(self, starts: np.ndarray, geometry: Geometry, softness: float, step_size: float) -> Chains:
        """New chains, started from a position for each superchain."""
        positions = starts[superchain_of(self.chain_count)]
        nowhere = Walkers(positions, np.zeros(len(positions)), positions)
        return self.placed(Chains(nowhere, geometry, softness, np.full(len(positions), step_size)), positions)


def transitions(target: Target) -> Callable[..., tuple[Walkers, Array, dict[str, Array]]]:
    """A function that makes one transition of NUTS for a block of chains."""

    def of_block(points: Array, geometry: Geometry, softness: Array) -> tuple[Array, Array]:
        (positions, log_jacobian), backward = jax.vjp(geometry.positions, points)
        heights, slopes = with_gradients(lambda position: target.log_density(position, softness), positions)
        return -heights - log_jacobian, -backward((slopes, jnp.ones_like(log_jacobian)))[0]

    def transition(
        potential_and_gradient: Callable, walker: Walkers, key: Array, step_size: Array, depth: Array, *space: Any
    ) -> tuple[Walkers, dict]:
        def leapfrog(step: Array, _: Any, state: tuple[Array, ...]) -> IntegratorState:
            point, momentum, _, gradient = state
            momentum -= step / 2 * gradient
            point += step * momentum
            potential, gradient = potential_and_gradient(point, *space)
            return IntegratorState(point, momentum - step / 2 * gradient, potential, gradient)

        momentum_key, tree_key = jax.random.split(jax.random.wrap_key_data(key, impl="threefry2x32"))
        state = IntegratorState(walker.point, jax.random.normal(momentum_key, walker.point.shape), *walker[1:])
        masses = jnp.ones_like(walker.point)
        depths: Any = (depth, DEEPEST)  # the limit now, and the most that it can be
        tree = build_tree(leapfrog, euclidean_kinetic_energy, state, masses, step_size, tree_key, max_tree_depth=depths)
        stats = {
            "diverging": tree.diverging,
            "n_steps": tree.num_proposals,
            "acceptance_rate": tree.sum_accept_probs / tree.num_proposals,
            "energy": tree.z_proposal_energy,
            "lp": -tree.z_proposal_pe,
        }
        return Walkers(tree.z_proposal, tree.z_proposal_pe, tree.z_proposal_grad), stats

    def block(
        walkers: Walkers, keys: Array, step_sizes: Array, depth: Array, geometry: Geometry, softness: Array
    ) -> tuple:
        # The model's numbers are handed into the tree's loops, where they would otherwise be compiled as constants.
        lifted = Lifted(of_block, walkers.point, geometry, softness)
        gradients = jax.jit(lambda points, numbers, *space: tuple(lifted(numbers, points, *space)))

        # NumPyro's tree is for one chain, and is vectorised over them. The gradient is then taken of the whole block.
        potential_and_gradient = custom_vmap(lambda point, *_: (point.sum(), point))  # only its shapes are ever used
        potential_and_gradient.def_vmap(lambda size, batched, *arguments: (gradients(*arguments), (True, True)))

        @jax.jit
        def each(chains: tuple, *shared: Any) -> tuple[Walkers, dict]:
            return jax.vmap(lambda *own: transition(potential_and_gradient, *own, *shared))(*chains)

        walkers, stats = each((walkers, keys, step_sizes), depth, lifted.numbers, geometry, softness)
        return walkers, geometry.positions(walkers.point)[0], stats

    return block
