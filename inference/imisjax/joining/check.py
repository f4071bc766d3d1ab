"""NUTS on the joint posterior, as the check of a join. Its gradient is the sum of the parts'."""

import time
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from imisjax.importance import mixture, weights
from imisjax.importance.search import SOFTEST
from imisjax.importance.weighted_sample import OutOfTime
from imisjax.joining import shared_proposal, steps
from imisjax.joining.rounds import Join
from imisjax.mcmc import checker, lockstep, nuts
from imisjax.mcmc.comparison import CrossCheck, cross_check
from imisjax.mcmc.mixing import HIGHEST_RHAT, Mixing, diagnose
from imisjax.mcmc.nuts import Chains, Geometry, Walkers
from imisjax.model.target import Draws, storable
from imisjax.runtime.parallel import Blocked, with_gradients
from imisjax.runtime.progress import Progress

_STEPS = 15  # the budget: steps of each chain, for each effective draw wanted


class JointCheck(NamedTuple):
    chains: Chains
    by_part: dict[str, Draws]  # each part's sites, the shared ones among them, by chain and draw
    values: Draws  # all sites, under their joint names
    inside: np.ndarray
    mixing: Mixing
    comparison: CrossCheck


def joint_names(by_part: dict[str, Draws], shared: object) -> Draws:
    """All the parts' variables together: each `shared` one once, and the others after their part's name."""
    return {
        site if site in shared else storable(f"{name}/{site}"): x  # pyright: ignore[reportOperatorIssue]
        for name, values in by_part.items()
        for site, x in values.items()
    }


class JointChecker:
    """The chains' space has the shared coordinates first, whitened, and then each part's own base."""

    def __init__(self, join: Join) -> None:
        self._join, self._team, self._learned = join, join.team, join.state.learned
        self._shapes, target = {name: alone.shape for name, alone in join.alone.items()}, join.shared.target
        sizes = [target.dimension, *(len(x.geometry.centre) - target.dimension for x in self._learned.values())]
        self._edges = np.cumsum(sizes)[:-1]

        def of_shared(base: Array, by_parts: Array, geometry: Geometry) -> tuple[Array, Array]:
            """What the potential has besides the parts' densities; and its whole gradient, given theirs."""
            (shared, log_jacobian), backward = jax.vjp(geometry.positions, base)
            log_prior, slopes = with_gradients(lambda x: target.prior_terms(x).log_prior, shared)
            surplus = len(self._learned) - 1  # every part has counted the prior
            gradient = backward((surplus * slopes - by_parts, -jnp.ones_like(log_jacobian)))[0]
            return surplus * log_prior - log_jacobian, gradient

        self._of_shared = Blocked(
            lambda block, geometry: of_shared(block[0], block[1], geometry), (checker.CHAINS, 1), large=True
        )

    def _apart(self, geometry: Geometry, points: np.ndarray) -> tuple[np.ndarray, dict[str, np.ndarray]]:
        white, *own = np.split(points, self._edges, axis=1)
        return geometry.outside_jit(white)[0], dict(zip(self._learned, own, strict=True))

    def _of_parts(self, step: object, shared: np.ndarray, own: dict[str, np.ndarray]) -> dict:
        given = {name: (self._shapes[name], self._learned[name].geometry, shared, x) for name, x in own.items()}
        return self._team.each(step, given)  # pyright: ignore[reportArgumentType]

    def _potential(self, geometry: Geometry, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        if self._join.seconds > self._join.budget.seconds:
            raise OutOfTime
        shared, own = self._apart(geometry, points)
        heights, by_shared, by_own = zip(*self._of_parts(steps.slopes, shared, own).values(), strict=True)
        rest, gradient = self._of_shared((points[:, : self._edges[0]], sum(by_shared)), geometry)
        return rest - sum(heights), np.hstack([gradient, *(-x for x in by_own)])

    def _placed(self, geometry: Geometry, points: np.ndarray) -> Walkers:
        return Walkers(points, *self._potential(geometry, points))

    def _started(self) -> Chains:
        join, rng = self._join, np.random.default_rng(self._join.seed(4))
        share = weights.normalised(weights.clipped(join.log_weights, 10))
        shared = np.concatenate([each.shared for each in join.final])
        learned = shared_proposal.flow_of(join.state.proposal)
        geometry = Geometry.through(learned) if learned else Geometry(None, *mixture.whitening(shared, share))
        rows = checker.typical_starts(rng, share)[nuts.superchain_of(checker.CHAINS)]
        given = {name: (learned.geometry, join.points(name, rows)) for name, learned in self._learned.items()}
        points = np.hstack([geometry.points(shared[rows]), *self._team.each(steps.own_base, given).values()])
        return Chains(self._placed(geometry, points), geometry, SOFTEST, np.full(len(points), 0.15))

    def _jumped(self, chains: Chains) -> Chains:
        shared, own = self._apart(chains.geometry, chains.walkers.point)
        given = {
            name: (self._shapes[name], self._learned[name], shared, x, self._join.seed(5, name, chains.iteration))
            for name, x in own.items()
        }
        points = np.hstack([chains.walkers.point[:, : self._edges[0]], *self._team.each(steps.jumped, given).values()])
        return chains._replace(walkers=self._placed(chains.geometry, points), steps=chains.steps + 1)

    def points(self, chains: Chains, chosen: np.ndarray) -> dict[str, np.ndarray]:
        """Each part's points at those of the chains' draws, which are counted chain by chain."""
        assert chains.position is not None
        shared, own = self._apart(chains.geometry, chains.position.reshape(-1, chains.position.shape[2])[chosen])
        return self._team.each(steps.points_of, {k: (self._learned[k].geometry, shared, x) for k, x in own.items()})

    def _looked_at(self, chains: Chains, weighted: Draws, share: np.ndarray) -> JointCheck:
        assert chains.position is not None
        shape = chains.position.shape[:2]
        apart = self._apart(chains.geometry, chains.position.reshape(-1, chains.position.shape[2]))
        found = self._of_parts(steps.values, *apart)
        by_part = {
            name: {k: x.reshape(*shape, *x.shape[1:]) for k, x in each.items()} for name, (each, _) in found.items()
        }
        values = joint_names(by_part, self._join.shared.target.shapes)
        inside = np.all([inside for _, inside in found.values()], axis=0).reshape(shape)
        mixing = diagnose(chains, values, self._join.options.nuts_ess)
        return JointCheck(chains, by_part, values, inside, mixing, cross_check(weighted, share, values, inside))

    def run(self, weighted: Draws, share: np.ndarray, has_failed: bool) -> JointCheck:
        """Draw until the chains have mixed and are worth the ESS wanted, and compare them with the weighted draws."""
        join, began = self._join, time.monotonic()
        join.listener(Progress("NUTS", "compiling the gradient"))
        chains: Chains = join.checkpoints.load("nuts") or self._started()
        began, budget = began - chains.seconds, max(join.options.nuts_ess, 400) * _STEPS * (0.1 if has_failed else 1)
        while True:
            is_spent = chains.steps >= budget and chains.draws >= checker.FIRST_LOOK
            if is_spent or checker.is_a_look(chains.draws):
                check = self._looked_at(chains._replace(seconds=time.monotonic() - began), weighted, share)
                mixing = check.mixing
                if is_spent or not mixing.problems or (mixing.too_divergent and chains.restarts == checker.RESTARTS):
                    return check
                is_far = mixing.max_rhat > 1 + 4 * (HIGHEST_RHAT - 1) and chains.steps > budget / 10
                if not chains.jumping and (is_far or (mixing.max_rhat > HIGHEST_RHAT and chains.steps > budget / 3)):
                    chains = checker.with_jumps(chains)
                elif mixing.too_divergent and chains.steps < 0.7 * budget:
                    chains = checker.with_shorter_steps(chains, mixing)
            chains = self._advanced(self._jumped(chains) if chains.jumping else chains)
            if chains.iteration % 5 == 0:
                join.checkpoints.save("nuts", chains._replace(seconds=time.monotonic() - began))
            join.listener(Progress("NUTS", checker.doing(chains)))

    def _advanced(self, chains: Chains) -> Chains:
        rng, depth = np.random.default_rng(self._join.seed(6, "", chains.iteration)), checker.depth(chains.step_size[0])
        walkers, stats = lockstep.transition(
            lambda points: self._potential(chains.geometry, points), chains.walkers, chains.step_size, depth, rng
        )
        taken = chains.steps + int(stats["n_steps"].max())
        chains = chains._replace(walkers=walkers, iteration=chains.iteration + 1, steps=taken)
        return checker.after_transition(chains, walkers.point, stats, checker.WARMUP["imis"])
