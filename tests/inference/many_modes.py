"""Posteriors with several modes, and the exact share of each.

Each is a mixture of Normals under a Normal or a flat prior, or a product of small factors that quadrature can do.
"""

import functools
import itertools
import warnings
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from scipy import special, stats

import imisjax

RIGHT, RED, FOOLED = "right and green", "red", "wrong and green"


class Modes(NamedTuple):
    model: Callable
    log_evidence: float
    shares: np.ndarray
    mode_of: Callable  # from the draws of x, to a position in `shares`
    basin: float | None = None  # of two Normals under a Normal prior: the share of it where the narrower is the higher


def normals(centres, widths, shares, prior="normal"):
    """`widths` are by mode, or by mode and dimension. The prior is Normal(0, 1), or flat from -4 to 4."""
    centres = np.array(centres, float)
    widths = np.broadcast_to(np.reshape(widths, (len(centres), -1)), centres.shape)
    if prior == "normal":
        law, in_prior = dist.Normal(0.0, 1.0), stats.norm.logpdf(centres, 0, np.hypot(1, widths)).sum(axis=1)
    else:
        inside = stats.norm.cdf(4, centres, widths) - stats.norm.cdf(-4, centres, widths)
        law, in_prior = dist.Uniform(-4.0, 4.0), np.log(inside / 8).sum(axis=1)
    shares = np.array(shares) / np.sum(shares)
    log_weights = np.log(shares) - in_prior  # so that the evidence is 1

    def model():
        x = numpyro.sample("x", law.expand([centres.shape[1]]))
        numpyro.factor("modes", jax.nn.logsumexp(log_weights + dist.Normal(centres, widths).log_prob(x).sum(axis=1)))

    def mode_of(x):
        return (log_weights + stats.norm.logpdf(x[:, None], centres, widths).sum(axis=2)).argmax(axis=1)

    is_a_ball = prior == "normal" and len(centres) == 2 and not np.ptp(widths, axis=1).any() and np.ptp(widths)
    return Modes(model, 0.0, shares, mode_of, _basin(centres, widths[:, 0], log_weights) if is_a_ball else None)


def _basin(centres, widths, log_weights):
    """The second Normal is the higher within a ball, so a Normal(0, 1) prior's share is a non-central χ² tail."""
    (wide, narrow), dimension = widths**-2.0, centres.shape[1]
    middle = (narrow * centres[1] - wide * centres[0]) / (narrow - wide)
    lead = 2 * np.diff(log_weights)[0] + dimension * np.log(narrow / wide)
    squared_radius = (lead + wide * narrow / (narrow - wide) * (np.diff(centres, axis=0) ** 2).sum()) / (narrow - wide)
    return stats.ncx2.cdf(squared_radius, dimension, middle @ middle)


def scattered(dimension, count, narrowing=1.0, prior="normal", narrow_in=None, draw=0):
    """At places drawn from the prior. The last mode is `narrowing` times narrower, and then holds 90% of the mass."""
    rng = np.random.default_rng([dimension, count, draw])
    centres = rng.normal(size=(count, dimension)) * (1.0 if prior == "normal" else 1.5)
    widths = np.full(centres.shape, 0.03 if dimension < 3 else 0.15)
    widths[-1, :narrow_in] /= narrowing
    return normals(centres.clip(-3, 3), widths, [1] * (count - 1) + [9 * (count - 1) if narrowing > 1 else 1], prior)


def opposed(dimension, narrowing, along=None, prior="normal"):
    """On either side of the prior's middle, in the first `along` coordinates."""
    centre = np.where(np.arange(dimension) < (along or dimension), 1.5 if along else 0.7, 0.0)
    rest = np.where(centre == 0, np.random.default_rng(dimension).normal(size=dimension), 0.0)
    return normals([rest - centre, rest + centre], [0.3, 0.3 / narrowing], [1, 9], prior)


def _of_factors(model, grid, densities, edge, rest=0.0):
    """The first coordinates are independent, each with a mode on either side of `edge`."""
    totals = np.array([x.sum() for x in densities])
    above = np.array([x[grid > edge].sum() for x in densities]) / totals
    shares = functools.reduce(np.kron, [[1 - x, x] for x in above[::-1]])
    log_evidence = np.log(totals * (grid[1] - grid[0])).sum() + rest
    return Modes(
        model, log_evidence, np.array(shares), lambda x: (x[:, : len(above)] > edge) @ 2 ** np.arange(len(above))
    )


def _others(x):
    numpyro.sample("others", dist.Normal(x, 0.3), obs=np.zeros(len(x)))


def in_the_tail(dimension, *places):
    """A mode at the prior's middle, and as much mass where the first parameters are many of its sds away."""
    return normals([np.zeros(dimension), np.pad(places, (0, dimension - len(places)))], [0.4, 0.25], [1, 1])


def outliers(dimension, count, distance):
    """Data that a model may take for outliers, so that its likelihood is flat over all of the prior's bulk."""
    seen = distance + np.linspace(-0.3, 0.3, count)

    def log_likelihood(x):
        return jnp.logaddexp(dist.Normal(x, 0.3).log_prob(seen), dist.Normal(0.0, 20.0).log_prob(seen)).sum(axis=-1)

    def model():
        x = numpyro.sample("x", dist.Normal().expand([dimension]))
        numpyro.factor("seen", log_likelihood(x[0]))

    grid = np.linspace(-8, 20, 28_001)
    either = np.logaddexp(stats.norm.logpdf(seen, grid[:, None], 0.3), stats.norm.logpdf(seen, 0, 20))
    return _of_factors(model, grid, [stats.norm.pdf(grid) * np.exp(either.sum(axis=1))], distance / 2)


def vague_square(prior_sd):
    """Two mirror images, far closer together than a draw from the prior can tell."""

    def model():
        x = numpyro.sample("x", dist.Normal(0.0, prior_sd).expand([1]))
        numpyro.sample("square", dist.Normal(x**2, 0.1), obs=np.array([4.0]))

    grid = np.linspace(-3, 3, 60_001)
    return _of_factors(model, grid, [stats.norm.pdf(grid, 0, prior_sd) * stats.norm.pdf(4, grid**2, 0.1)], 0)


def squares(dimension, count, lean=0.0):
    """The first `count` parameters enter only as squares. A prior that leans makes their signs unequal."""

    def model():
        x = numpyro.sample("x", dist.Normal(np.where(np.arange(dimension) < count, lean, 0.0), 1.0))
        numpyro.sample("squares", dist.Normal(x[:count] ** 2, 0.05), obs=np.ones(count))
        _others(x[count:])

    grid = np.linspace(-2, 2, 40_001)
    density = stats.norm.pdf(grid, lean) * stats.norm.pdf(1, grid**2, 0.05)
    return _of_factors(
        model, grid, [density] * count, 0, (dimension - count) * stats.norm.logpdf(0, 0, np.hypot(1, 0.3))
    )


def conflict(dimension, count, distance):
    """Robust data, far from a robust prior, on the first `count` parameters. One mode believes each."""
    seen = distance + np.array([-1.0, 0.5, 1.0])

    def model():
        x = numpyro.sample("x", dist.StudentT(7, 0.0, 1.0).expand([dimension]))
        numpyro.sample("seen", dist.StudentT(2, x[:count, None], 1.0), obs=np.tile(seen, (count, 1)))

    grid = np.linspace(-300, 400, 700_001)
    density = stats.t.pdf(grid, 7) * stats.t.pdf(seen[:, None] - grid, 2).prod(axis=0)
    return _of_factors(model, grid, [density] * count, distance / 2)


def labels(dimension, count):
    """The likelihood is the same in every order of the first `count` parameters, as a mixture's components are."""
    levels, rest = np.linspace(-1.2, 1.2, count), np.zeros(dimension - count)
    centres = [np.append(order, rest) for order in itertools.permutations(levels)]
    return normals(centres, [0.08] * len(centres), [1] * len(centres))


def bananas(dimension):
    """Two curved ridges, mirrored in the first parameter."""

    def model():
        x = numpyro.sample("x", dist.Normal().expand([dimension]))
        numpyro.sample("ridge", dist.Normal(jnp.abs(x[0]) - 0.3 * x[1] ** 2, 0.05), obs=1.0)
        _others(x[2:])

    grid = np.linspace(-6, 6, 3001)
    density = stats.norm.logpdf(grid) + stats.norm.logpdf(grid[:, None])
    density += stats.norm.logpdf(1, np.abs(grid[:, None]) - 0.3 * grid**2, 0.05)
    log_evidence = special.logsumexp(density) + 2 * np.log(grid[1] - grid[0])
    log_evidence += (dimension - 2) * stats.norm.logpdf(0, 0, np.hypot(1, 0.3))
    return Modes(model, log_evidence, np.array([0.5, 0.5]), lambda x: (x[:, 0] > 0).astype(int))


def _named(*cases):
    return {
        f"{make.__name__}-{'-'.join(map(str, settings))}": functools.partial(make, *settings)
        for make, *settings in cases
    }


# No mode is more than three times narrower than the rest.
WITHIN_REACH = _named(
    *((conflict, *x) for x in [(1, 1, 40), (1, 1, 12), (3, 2, 15), (10, 1, 40), (20, 2, 20), (30, 1, 25)]),
    *((squares, *x) for x in [(1, 1), (4, 4), (10, 3, 0.4), (16, 5), (30, 2), (30, 4, 0.3)]),
    *((labels, *x) for x in [(2, 2), (6, 3), (12, 4), (26, 3)]),
    *((in_the_tail, *x) for x in [(2, 7), (2, 5, 5), (20, -9)]),
    *((outliers, *x) for x in [(1, 20, 10), (1, 8, 8), (12, 20, 10)]),
    *((vague_square, x) for x in [1e5, 1e8]),
    *((bananas, x) for x in [2, 8, 28]),
    *(
        (scattered, *x)
        for x in [(1, 4), (2, 8), (5, 6), (10, 4), (20, 3), (30, 3), (8, 5, 1, "flat"), (30, 2, 1, "flat")]
    ),
    *((scattered, *x) for x in [(1, 2, 3), (3, 3, 3), (6, 2, 3), (10, 2, 3), (6, 2, 3, "flat"), (10, 2, 3, "flat")]),
    *((scattered, *x) for x in [(15, 2, 2), (30, 2, 1.5), (20, 2, 3, "normal", 4), (30, 2, 3, "normal", 8)]),
    *((scattered, *x) for x in [(15, 2, 3), (30, 2, 2)]),
    *((opposed, *x) for x in [(10, 3), (20, 3), (30, 3), (10, 3, 1), (30, 3, 1), (12, 3, 3), (10, 3, None, "flat")]),
)
# A mode that is narrower in every one of many directions, or far narrower in a few, has a basin that holds next to
# none of the prior. Unless it lies where a symmetry would put it, it is found only by luck.
AT_THE_LIMIT = _named(*((scattered, *x) for x in [(20, 2, 3), (30, 2, 3), (3, 2, 10), (6, 2, 10), (10, 2, 10)]))


def outcome(known, seed, **options):
    """Right is every share within 0.03, and the log evidence within 0.1."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", imisjax.ConvergenceWarning)
        data = imisjax.sample(known.model, seed=seed, **options)
    if not imisjax.summary(data)["converged"]:
        return RED, data
    found = np.bincount(known.mode_of(data["posterior"]["x"].to_numpy()[0]), minlength=len(known.shares))
    is_right = np.abs(found / found.sum() - known.shares).max() < 0.03
    return (RIGHT if is_right and abs(data.attrs["log_evidence"] - known.log_evidence) < 0.1 else FOOLED), data
