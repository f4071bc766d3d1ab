"""Posteriors whose moments and evidence are known in closed form or by quadrature."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro.contrib.control_flow import scan
from scipy import optimize, special, stats


class Known(NamedTuple):
    model: Callable
    log_evidence: float
    moments: dict  # site -> (mean, sd)


def by_quadrature(model, log_joint, **grids):
    """`log_joint` takes one array for each grid, and is written with SciPy, apart from the model."""
    mesh = np.meshgrid(*grids.values(), indexing="ij")
    density = log_joint(*mesh)
    weights = special.softmax(density)
    means = [(weights * x).sum() for x in mesh]
    sds = [np.sqrt((weights * (x - mean) ** 2).sum()) for x, mean in zip(mesh, means, strict=True)]
    cell = np.prod([grid[1] - grid[0] for grid in grids.values()])
    return Known(
        model,
        special.logsumexp(density) + np.log(cell),
        dict(zip(grids, zip(means, sds, strict=True), strict=True)),
    )


def midpoints(low, high, count=1500):
    return low + (np.arange(count) + 0.5) * (high - low) / count


def linear_gaussian(design, data, se):
    def model():
        x = numpyro.sample("x", dist.Normal().expand([design.shape[1]]).to_event())
        numpyro.sample("y", dist.Normal(design @ x, se), obs=data)

    marginal = design @ design.T + se**2 * np.eye(len(data))
    gain = design.T @ np.linalg.inv(marginal)
    covariance = np.linalg.inv(np.eye(design.shape[1]) + design.T @ design / se**2)
    return Known(
        model,
        stats.multivariate_normal.logpdf(data, cov=marginal),
        {"x": (gain @ data, np.sqrt(np.diag(covariance)))},
    )


def gaussian_30():
    rng = np.random.default_rng(0)
    design = rng.normal(size=(40, 30))
    return linear_gaussian(design, design @ rng.normal(size=30) + rng.normal(size=40), 1.0)


def easy():
    return linear_gaussian(np.eye(3) + 0.3, np.array([0.5, -1.0, 1.5]), 0.4)


def only_a_sum():
    return linear_gaussian(np.ones((1, 2)), np.array([1.0]), 1e-3)


def tiny_error():
    return linear_gaussian(np.array([[1.0, 0.0]]), np.array([0.7]), 1e-6)


def ridge():
    """Of the kind of Raftery and Bao's: products and ratios of six parameters are observed, not the six.

    The priors are log-normal and the errors multiplicative, so the answer is Gaussian in the logarithms.
    """
    design = np.array([[1, 1, 1, 1, 1, 1], [0, 1, 0, 1, 0, 0], [1, 0, 0, 0, -1, 0], [0, 0, 1, 0, 0, 1.0]])
    data, se = np.array([0.8, -0.4, 0.3, 0.2]), 0.02
    logs = linear_gaussian(design, data / 0.5, se / 0.5)

    def model():
        x = numpyro.sample("x", dist.LogNormal(0.0, 0.5).expand([6]))
        seen = jnp.stack([x.prod(), x[1] * x[3], x[0] / x[4], x[2] * x[5]])
        numpyro.sample("y", dist.Normal(jnp.log(seen), se), obs=data)

    law = stats.lognorm(0.5 * logs.moments["x"][1], scale=np.exp(0.5 * logs.moments["x"][0]))
    return Known(model, logs.log_evidence - 4 * np.log(0.5), {"x": (law.mean(), law.std())})


def curved_ridge():
    def model():
        a, b = numpyro.sample("a", dist.Uniform(0.0, 4.0)), numpyro.sample("b", dist.Normal(1.0, 1.0))
        numpyro.sample("y", dist.Normal(a * b, 0.03), obs=1.0)

    def log_joint(a, b):
        return -np.log(4) + stats.norm.logpdf(b, 1) + stats.norm.logpdf(1, a * b, 0.03)

    return by_quadrature(model, log_joint, a=midpoints(0, 4, 2000), b=midpoints(0, 6, 2000))


def banana():
    def model():
        a, b = numpyro.sample("a", dist.Normal(0.0, 2.0)), numpyro.sample("b", dist.Normal(0.0, 5.0))
        numpyro.sample("y", dist.Normal(b - a**2, 0.2), obs=-2.0)

    def log_joint(a, b):
        return stats.norm.logpdf(a, 0, 2) + stats.norm.logpdf(b, 0, 5) + stats.norm.logpdf(-2, b - a**2, 0.2)

    return by_quadrature(model, log_joint, a=midpoints(-6, 6), b=midpoints(-4, 30))


def modes(share, centre, sd, dimension):
    """Modes at ±centre in every coordinate, under a flat prior."""

    def model():
        with numpyro.plate("coordinate", dimension):
            x = numpyro.sample("x", dist.Uniform(-10.0, 10.0))
        each = [dist.Normal(sign * centre, sd).log_prob(x).sum() for sign in (1, -1)]
        numpyro.factor("modes", jnp.logaddexp(np.log(share) + each[0], np.log(1 - share) + each[1]))

    mean = centre * (2 * share - 1)
    return Known(model, -dimension * np.log(20), {"x": (mean, np.sqrt(sd**2 + centre**2 - mean**2))})


def modes_80_20():
    return modes(0.8, 5.0, 0.2, 2)


def bimodal():
    """Of the kind of Raftery and Bao's: equal modes, far apart, in four dimensions."""
    return modes(0.5, 4.5, 0.7, 4)


def narrow_mode():
    """Most of the mass is in a mode so narrow that tempering alone passes it by."""

    def model():
        x = numpyro.sample("x", dist.Normal(0.0, 3.0).expand([4]))
        broad, narrow = dist.Normal(-2.0, 1.0).log_prob(x).sum(), dist.Normal(2.0, 0.2).log_prob(x).sum()
        numpyro.factor("modes", jnp.logaddexp(np.log(0.2) + broad, np.log(0.8) + narrow))

    centre, variance = np.array([-2, 2]), np.array([1, 0.04])
    log_mass = np.log([0.2, 0.8]) + 4 * stats.norm.logpdf(centre, 0, np.sqrt(9 + variance))
    share, shrink = special.softmax(log_mass), 9 / (9 + variance)
    mean = share @ (shrink * centre)
    sd = np.sqrt(share @ (shrink * variance + (shrink * centre - mean) ** 2))
    return Known(model, special.logsumexp(log_mass), {"x": (mean, sd)})


def vague_priors():
    """Much of each prior is nearer to its bound than floating point can tell."""

    def model():
        numpyro.sample("positives", dist.Binomial(10, numpyro.sample("p", dist.Beta(0.02, 0.02))), obs=10)
        numpyro.sample("cases", dist.Poisson(numpyro.sample("rate", dist.Gamma(0.002, 0.002))), obs=0)

    return Known(model, stats.betabinom.logpmf(10, 10, 0.02, 0.02) + 0.002 * np.log(0.002 / 1.002), {})


def random_walk():
    """With latent sites inside `scan`, and a truncated prior whose upper end is infinite."""
    seen = np.array([0.5, 1.5, 1.0])

    def model():
        def step(level, value):
            level = numpyro.sample("level", dist.Normal(level, 1.0))
            numpyro.sample("seen", dist.Normal(level, 0.5), obs=value)
            return level, None

        scan(step, 0.0, seen)
        numpyro.sample("apart", dist.TruncatedNormal(0.0, 1.0, low=0.0, high=np.inf))

    prior = np.tri(3) @ np.tri(3).T
    covariance = np.linalg.inv(np.linalg.inv(prior) + 4 * np.eye(3))
    moments = {
        "level": (4 * covariance @ seen, np.sqrt(np.diag(covariance))),
        "apart": (stats.halfnorm.mean(), stats.halfnorm.std()),
    }
    return Known(model, stats.multivariate_normal.logpdf(seen, cov=prior + np.eye(3) / 4), moments)


def cauchy_prior():
    def model():
        numpyro.sample("y", dist.Normal(numpyro.sample("x", dist.Cauchy()), 0.5), obs=2.0)

    return by_quadrature(model, lambda x: stats.cauchy.logpdf(x) + stats.norm.logpdf(2, x, 0.5), x=midpoints(-5, 9))


def against_a_bound():
    def model():
        numpyro.sample("positives", dist.Binomial(2000, numpyro.sample("p", dist.Uniform())), obs=0)
        numpyro.sample("cases", dist.Poisson(50 * numpyro.sample("rate", dist.Exponential())), obs=0)

    law = stats.beta(1, 2001)
    return Known(model, -np.log(2001) - np.log(51), {"p": (law.mean(), law.std()), "rate": (1 / 51, 1 / 51)})


def eight_schools():
    """Centred, so that the priors of the schools depend on other sites."""
    effect, se = np.array([28.0, 8, -3, 7, -1, 1, 18, 12]), np.array([15.0, 10, 16, 11, 9, 11, 10, 18])

    def model():
        mu, tau = numpyro.sample("mu", dist.Normal(0.0, 5.0)), numpyro.sample("tau", dist.HalfCauchy(5.0))
        with numpyro.plate("school", 8):
            numpyro.sample("effect", dist.Normal(numpyro.sample("theta", dist.Normal(mu, tau)), se), obs=effect)

    def log_joint(mu, tau):
        schools = stats.norm.logpdf(effect, mu[..., None], np.hypot(tau[..., None], se)).sum(axis=-1)
        return stats.norm.logpdf(mu, 0, 5) + stats.halfcauchy.logpdf(tau, scale=5) + schools

    return by_quadrature(model, log_joint, mu=midpoints(-20, 30, 200), tau=midpoints(0, 100, 1000))


def simplex():
    counts, concentration = np.array([12, 3, 30, 0]), np.array([1.0, 2.0, 1.5, 3.0])

    def model():
        shares = numpyro.sample("shares", dist.Dirichlet(concentration))
        numpyro.sample("counts", dist.Multinomial(45, shares), obs=counts)

    law = stats.dirichlet(concentration + counts)
    return Known(
        model,
        stats.dirichlet_multinomial.logpmf(counts, concentration, 45),
        {"shares": (law.mean(), np.sqrt(law.var()))},
    )


def mostly(nothing):
    """The likelihood is `nothing` (NaN or minus infinity) over all but 0.13% of the prior."""

    def model():
        x = numpyro.sample("x", dist.Normal().expand([2]))
        numpyro.factor("tail", jnp.where(x[0] > 3, 0.0, nothing))

    tail = stats.truncnorm(3, np.inf)
    return Known(model, stats.norm.logsf(3), {"x": (np.array([tail.mean(), 0]), np.array([tail.std(), 1]))})


def mostly_nan():
    return mostly(np.nan)


def mostly_zero():
    return mostly(-np.inf)


def assert_right(data, known):
    """The tolerances are about six Monte Carlo errors for an ESS of 10,000."""
    assert abs(data.attrs["log_evidence"] - known.log_evidence) < 0.05
    for name, (mean, sd) in known.moments.items():
        draws = data["posterior"][name].to_numpy()[0]
        np.testing.assert_allclose((draws.mean(axis=0) - mean) / sd, 0, atol=0.07)
        np.testing.assert_allclose(draws.std(axis=0), sd, rtol=0.08)


LOBE_BELOW, LOBE_SHARE = -1.7, 0.02


def sheet_with_a_lobe(narrowing, shift):
    """16 dimensions. Four follow the others on a thin curved sheet. A lobe hangs on by a neck in the tail of x[0].

    In the lobe the sheet is `narrowing` times as thick, and lies `shift` away. Given x[0] the other coordinates'
    density is normalised, so the marginal of x[0] and the evidence need only one quadrature.
    """
    grid, loadings = midpoints(-8, 8, 16_000), np.random.default_rng(0).normal(size=(4, 11)) / np.sqrt(11)

    def factor(x0, height, xp):
        main, neck = 1 / (1 + xp.exp(-(x0 + 1.2) / 0.12)), 0.1 / (1 + xp.exp(-(x0 + 2.2) / 0.15))
        return main + neck + height * xp.exp(-(((x0 + 2.2) / 0.2) ** 2) / 2)

    def marginal(height):
        return stats.norm.pdf(grid) * factor(grid, height, np) * (grid[1] - grid[0])

    height = optimize.brentq(lambda h: marginal(h)[grid < LOBE_BELOW].sum() / marginal(h).sum() - LOBE_SHARE, 0, 1e3)

    def model():
        x = numpyro.sample("x", dist.Normal().expand([16]))
        in_lobe, mixed = 1 / (1 + jnp.exp((x[0] + 1.6) / 0.15)), loadings @ x[1:12]
        sheet = 0.6 * jnp.sin(1.5 * mixed) + 0.25 * (mixed[::-1] ** 2 - 1)
        width, away = 1 - (1 - narrowing) * in_lobe, shift * in_lobe * np.array([1, -1, 0.5, -0.5])
        given = dist.Normal(sheet + away, 0.04 * width).log_prob(x[12:]).sum()
        given += dist.Normal(0.8 * in_lobe, width).log_prob(x[1:4]).sum()
        prior = dist.Normal().log_prob(jnp.concatenate([x[1:4], x[12:]])).sum()
        numpyro.factor("sheet", jnp.log(factor(x[0], height, jnp) + 1e-30) + given - prior)

    return Known(model, np.log(marginal(height).sum()), {})


def walk(steps):
    """A random walk, seen with noise."""
    rng = np.random.default_rng(steps)
    seen, prior = rng.normal(size=steps).cumsum() + rng.normal(size=steps), np.tri(steps) @ np.tri(steps).T

    def model():
        numpyro.sample("y", dist.Normal(numpyro.sample("x", dist.GaussianRandomWalk(1.0, steps)), 1.0), obs=seen)

    covariance = np.linalg.inv(np.linalg.inv(prior) + np.eye(steps))
    log_evidence = stats.multivariate_normal.logpdf(seen, cov=prior + np.eye(steps))
    return Known(model, log_evidence, {"x": (covariance @ seen, np.sqrt(np.diag(covariance)))})


def walk_80():
    return walk(80)


def hierarchy(sites):
    """Site effects, centred."""
    rng = np.random.default_rng(sites)
    se = rng.uniform(0.5, 1.5, sites)
    seen = rng.normal(rng.normal(1, 1.5, sites), se)

    def model():
        mu, tau = numpyro.sample("mu", dist.Normal(0.0, 5.0)), numpyro.sample("tau", dist.HalfNormal(2.0))
        numpyro.sample("y", dist.Normal(numpyro.sample("effect", dist.Normal(mu, tau).expand([sites])), se), obs=seen)

    def log_joint(mu, tau):
        each = stats.norm.logpdf(seen, mu[..., None], np.hypot(tau[..., None], se)).sum(axis=-1)
        return stats.norm.logpdf(mu, 0, 5) + stats.halfnorm.logpdf(tau, scale=2) + each

    return by_quadrature(model, log_joint, mu=midpoints(-1, 3, 120), tau=midpoints(0, 4, 120))


def hierarchy_100():
    return hierarchy(98)


def skewed(count):
    """Independent rates, each with a skewed Gamma posterior. Together they defeat importance sampling."""
    cases = np.random.default_rng(count).poisson(0.7, count)

    def model():
        rate = numpyro.sample("rate", dist.Gamma(1.0, 1.0).expand([count]))
        numpyro.sample("cases", dist.Poisson(rate), obs=cases)

    return Known(model, -np.log(2) * (cases + 1).sum(), {"rate": ((cases + 1) / 2, np.sqrt(cases + 1) / 2)})
