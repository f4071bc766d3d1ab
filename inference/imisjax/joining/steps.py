"""The work of one part in each stage of a join. Each step takes and returns plain data, so any worker can do it."""

import time
from pathlib import Path
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import numpyro
import xarray as xr
from jaxtyping import Float
from scipy.special import logsumexp

from imisjax import migrations, outputs
from imisjax.importance import adaptation, flow, imis, mixture, weights
from imisjax.importance.mixture import Mixture
from imisjax.importance.proposal import mixture_density
from imisjax.importance.search import SOFTEST
from imisjax.importance.weighted_sample import Budget, Sample
from imisjax.joining import conditional, pooling
from imisjax.joining.conditional import Conditional
from imisjax.joining.part import CompiledPart, Points, target_of
from imisjax.joining.pooling import Shape
from imisjax.mcmc.nuts import Geometry
from imisjax.model import faults
from imisjax.model.evaluate import Evaluator
from imisjax.model.target import Draws
from imisjax.runtime.checkpoint import Checkpoints
from imisjax.runtime.progress import Listener, Progress, silent

Seed = tuple[int, ...]

_ESS_ALONE = 2000  # of a part's own fit, which only has to find all of its posterior
_OF_OWN_FIT, _WIDE = 0.05, 0.02  # shares of a proposal's mixture, which keep every mode and tail in view
_GOOD_ENOUGH, _NEEDS_A_FLOW = 0.15, 1.5  # relative variances of the weights
_LEAST_LIKELY = 0.15  # the share of the shared draws that is not learned from: most are from their proposal's tails
_CLIPPED = 30
_WITNESSES, _CONFIRMED = 24, 24
_IN_A_CALL = 50_000  # draws
_TRIES = 4  # proposals offered to each chain at each jump
_RARE = 0.002  # of a part's own posterior. Beyond that, its search has not looked well


class Alone(NamedTuple):
    """What a part's own fit found."""

    problems: tuple[str, ...]
    figures: dict
    history: dict[str, np.ndarray]
    shape: Shape | None = None  # None if the fit has no draws; and so for the rest
    modes: Mixture | None = None  # its proposal's components
    of_shared: Mixture | None = None  # its posterior of the shared coordinates
    edge: float = -np.inf  # the log density of `of_shared`, below which its draws are rare
    witnesses: tuple[np.ndarray, np.ndarray] | None = None  # some points and their densities, which identify the model


class Learned(NamedTuple):
    """A part's proposal, and a map in which its posterior is nearly round."""

    proposal: Conditional
    geometry: Geometry


class Drawn(NamedTuple):
    """A part's answer to some draws of the shared coordinates."""

    log_mass: Float[np.ndarray, " draw"]  # of an unbiased estimate of its own posterior's density there
    own: Float[np.ndarray, "draw own"]  # one of the draws that made each estimate, chosen by its weight
    noise: float  # the relative variance of one draw's weight
    evaluations: int
    failures: int


class Others(NamedTuple):
    """What the other parts and the prior say of the shared coordinates, as a Normal."""

    centre: Float[np.ndarray, " shared"]
    whiten: Float[np.ndarray, "shared shared"]


def fitted_alone(
    part: CompiledPart,
    seed: Seed,
    budget: Budget,
    folder: Path | None,
    others: Others | None = None,
    listener: Listener = silent,
) -> tuple[Alone, Learned | None]:
    """The part's own fit by IMIS, with its own copy of the shared sites; and a first proposal made from that."""
    started, rng = time.monotonic(), np.random.default_rng(seed)
    listener(Progress("IMIS", "compiling the model"))
    evaluate = part.evaluate if others is None else _beside(part, others)
    faults.require_sound(part.evaluate, np.random.default_rng(0))
    if folder:
        folder.mkdir(exist_ok=True)
    evaluate.deadline, checkpoints = started + budget.seconds, Checkpoints(folder, migrations.KINDS)
    sample = imis.Run(evaluate, int(rng.integers(2**31)), _ESS_ALONE, budget, checkpoints, listener, started).finish()
    evaluate.deadline = np.inf
    problems = (*sample.problems, *faults.rounding_problems(evaluate, sample.diagnostics.log_evidence, rng))
    history = {str(name): x.to_numpy() for name, x in outputs.history(sample).items()}
    figures = outputs.imis_figures(sample) | {"device": evaluate.likelihood.placement()}
    alone = Alone(problems, outputs.plain(figures), history)
    if sample.proposal is None or sample.diagnostics.ess < 5 * evaluate.target.dimension:
        return alone, None
    return _summarised(part, alone, sample, rng)


def _beside(part: CompiledPart, others: Others) -> Evaluator:
    """The part's model, with the `others` in place of the shared sites' prior."""

    def model() -> None:
        with numpyro.handlers.trace() as sites:
            part.model()
        values = {name.replace("/", "."): site["value"] for name, site in sites.items()}
        position = part.shared.described({name: values[name] for name in part.shared.shapes}).position
        distance = jnp.sum((others.whiten @ (position - others.centre)) ** 2)
        numpyro.factor("the other parts", -distance / 2 - part.shared.prior_terms(position).log_prior)

    return Evaluator(target_of(model, part.coordinates))


def _summarised(part: CompiledPart, alone: Alone, sample: Sample, rng: np.random.Generator) -> tuple[Alone, Learned]:
    assert sample.proposal is not None
    given, share = part.given, weights.normalised(weights.clipped(sample.log_weights, _CLIPPED))
    points, chosen = sample.draws.position[:, part.order], weights.resample(rng, share, 2000)
    typical = {name: np.median(x, axis=0) for name, x in part.values(sample.draws.position[chosen])[0].items()}
    shape, parts = Shape.of(points, share, given, typical), zip(*sample.proposal[::-1], strict=True)
    modes = conditional.reordered(mixture.combined(*((size, q.mixture) for size, q in parts)), part.order)
    of_shared = conditional.fitted_mixture(points[:, :given], share, rng)
    density, witnesses = mixture_density(of_shared, points[:, :given]), points[chosen[:_WITNESSES]]
    alone = alone._replace(
        shape=shape,
        modes=modes,
        of_shared=of_shared,
        edge=float(np.quantile(density[chosen], _RARE)),
        witnesses=(witnesses, part.weighed(witnesses, shape).log_density),
    )
    has_flow = any(q.flow for q in sample.proposal.parts)
    return alone, _learned(part, alone, None, points, share, sample.draws.log_target() - density, has_flow, rng)


def _learned(
    part: CompiledPart,
    alone: Alone,
    before: flow.Flow | None,
    points: Points,
    share: np.ndarray,
    log_target: np.ndarray,
    has_flow: bool,
    rng: np.random.Generator,
) -> Learned:
    """A proposal fitted to weighted points, whose conditional density is about `log_target`."""
    assert alone.modes is not None
    centre, scale = mixture.whitening(points, share)
    fitted = conditional.fitted_mixture(points, share, rng, part.given)
    components = mixture.combined((1.0, fitted), (_WIDE, mixture.wide(centre, scale)), (_OF_OWN_FIT, alone.modes))
    if not has_flow or points.shape[1] - part.given < 2:
        return Learned(Conditional(components), Geometry(None, centre, scale))
    start, steps = (before, 500) if before else (flow.initial(rng, centre, scale, part.given), 1500)
    trained = adaptation.trained(start, points, share, log_target, steps, True, part.evaluate.batch_size, rng)
    return Learned(Conditional(components, trained), Geometry.through(trained))


def is_unchanged(part: CompiledPart, alone: Alone) -> bool:
    """Whether the model gives its own fit's points the densities that it gave them then."""
    if alone.witnesses is None or alone.shape is None:
        return True
    points, then = alone.witnesses
    is_alike = points.shape[1] == len(part.order) and len(alone.shape.slopes.T) == part.given
    return is_alike and np.allclose(part.weighed(points, alone.shape).log_density, then, rtol=1e-7, atol=1e-7)


def drawn(part: CompiledPart, shape: Shape, proposal: Conditional, shared: Points, each: int, seed: Seed) -> Drawn:
    """The part's answer to each row of `shared`, from `each` draws of its own coordinates."""
    rng, step = np.random.default_rng(seed), max(_IN_A_CALL // each, 1)
    batches = [
        _batch(part, shape, proposal, shared[at : at + step], each, rng)[0] for at in range(0, len(shared), step)
    ]
    log_mass, own, noise, evaluations, failures = zip(*batches, strict=True)
    return Drawn(np.concatenate(log_mass), np.concatenate(own), float(np.mean(noise)), sum(evaluations), sum(failures))


def drawn_and_learned(
    part: CompiledPart, alone: Alone, learned: Learned, shared: Points, each: int, seed: Seed, may_learn: bool
) -> tuple[Drawn, Learned]:
    """The same answer; and the proposal fitted again to those draws, if it has much to gain."""
    assert alone.shape is not None
    rng, before = np.random.default_rng(seed), learned.proposal.flow
    answer, points, log_density, shares = _batch(part, alone.shape, learned.proposal, shared, each, rng)
    is_used = np.repeat(answer.log_mass > np.quantile(answer.log_mass, _LEAST_LIKELY, method="lower"), each)
    is_used &= shares > 0
    if not may_learn or is_used.sum() < 20 * points.shape[1] or not answer.own.size:
        return answer, learned
    points, share = points[is_used], shares[is_used] / shares[is_used].sum()
    if answer.noise < _GOOD_ENOUGH and not before:
        return answer, learned._replace(geometry=Geometry(None, *mixture.whitening(points, share)))
    log_target = log_density[is_used] - np.repeat(answer.log_mass, each)[is_used]
    has_flow = before is not None or answer.noise > _NEEDS_A_FLOW
    return answer, _learned(part, alone, before, points, share, log_target, has_flow, rng)


def _batch(
    part: CompiledPart, shape: Shape, proposal: Conditional, shared: Points, each: int, rng: np.random.Generator
) -> tuple[Drawn, Points, np.ndarray, np.ndarray]:
    """The answer; and all its points, their log densities, and each one's share of its row's weight."""
    points = proposal.sample(rng, np.repeat(shared, each, axis=0))
    log_density, evaluations, failures = part.weighed(points, shape)
    with np.errstate(all="ignore"):
        log_weights = np.where(log_density > -np.inf, log_density - proposal.log_density(points, part.given), -np.inf)
        total = np.asarray(logsumexp(log_weights.reshape(-1, each), axis=1))
        shares = np.nan_to_num(np.exp(log_weights.reshape(-1, each) - total[:, None]))
        chosen = (np.log(shares) + rng.gumbel(size=shares.shape)).argmax(axis=1)
    is_likely = np.isfinite(total) & (total >= np.quantile(total, _LEAST_LIKELY, method="lower"))
    unevenness = min((shares[is_likely] ** 2).sum(axis=1).mean() if is_likely.any() else 1, 0.999)
    noise = max(unevenness * (each - 1) / (1 - unevenness) - 1, 0.0)
    own = points[each * np.arange(len(shared)) + chosen, part.given :]
    return Drawn(total - np.log(each), own, noise, evaluations, failures), points, log_density, shares.ravel()


def described(
    part: CompiledPart, shape: Shape, points: Points, prior: Draws, seed: Seed
) -> tuple[xr.DataTree, list[str]]:
    """ArviZ's groups for the part at its final points, and any faults there. `prior` has the shared sites' draws."""
    evaluate, rng, position = part.evaluate, np.random.default_rng(seed), part.positions(points, shape)[0]
    faults.require_true_coordinates(evaluate, position)
    evaluate.confirm_at(position[:: len(position) // _CONFIRMED + 1])
    problems = [*faults.resolution_problems(evaluate, position), *faults.uncovered_problems(evaluate, position, rng)]
    data = outputs.from_draws(evaluate, position, part.prior_values(prior, rng))
    if part.stand_ins:
        data["posterior"] = data["posterior"].to_dataset().drop_vars(map(pooling.free_name, part.stand_ins))
        outputs.put_log_priors(data, part.whole, part.values(position)[0])
    return data, problems


def without_draws(part: CompiledPart, prior: Draws, seed: Seed) -> xr.DataTree:
    nowhere = np.empty((0, len(part.order)))
    return outputs.from_draws(part.whole, nowhere, part.prior_values(prior, np.random.default_rng(seed)))


# In the chains' space a part's point is its *base*: the shared coordinates, whitened, and then its own.


def has_gradient(part: CompiledPart) -> bool:
    return part.evaluate.target.is_differentiable


def own_base(part: CompiledPart, geometry: Geometry, points: Points) -> Points:
    return geometry.points(points)[:, part.given :]


def _base(geometry: Geometry, shared: Points, own: Points) -> tuple[Points, np.ndarray]:
    """The base, and the matrix that whitens the shared coordinates."""
    whiten = np.linalg.inv(geometry.scale[: shared.shape[1], : shared.shape[1]])
    return np.hstack([(shared - geometry.centre[: shared.shape[1]]) @ whiten.T, own]), whiten


def slopes(
    part: CompiledPart, shape: Shape, geometry: Geometry, shared: Points, own: Points
) -> tuple[np.ndarray, Points, Points]:
    """The part's log density, and its gradients in the shared coordinates and in its own base."""
    base, whiten = _base(geometry, shared, own)
    heights, gradients = part.slopes(base, geometry, shape)
    return heights, gradients[:, : part.given] @ whiten, gradients[:, part.given :]


def values(
    part: CompiledPart, shape: Shape, geometry: Geometry, shared: Points, own: Points
) -> tuple[Draws, np.ndarray]:
    """The sites' values, and whether each draw lies within the priors' bounds."""
    return part.values(part.positions(points_of(part, geometry, shared, own), shape)[0])


def points_of(part: CompiledPart, geometry: Geometry, shared: Points, own: Points) -> Points:
    return np.hstack([shared, geometry.outside_jit(_base(geometry, shared, own)[0])[0][:, part.given :]])


def jumped(part: CompiledPart, shape: Shape, learned: Learned, shared: Points, own: Points, seed: Seed) -> Points:
    """The chains' own base after some independence Metropolis steps from the proposal, which cross between modes."""
    rng, count = np.random.default_rng(seed), len(shared)
    here = points_of(part, learned.geometry, shared, own)
    choices = np.concatenate([here, learned.proposal.sample(rng, np.tile(shared, (_TRIES, 1)))])
    log_weights = part.weighed(choices, shape, SOFTEST).log_density - learned.proposal.log_density(choices, part.given)
    chosen = weights.independence_steps(rng, log_weights, count)
    return own_base(part, learned.geometry, choices[chosen])
