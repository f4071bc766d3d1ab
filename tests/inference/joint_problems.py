"""Joint posteriors of many parts whose answers are known, in closed form or by quadrature."""

from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from scipy import stats
from scipy.special import logsumexp

import imisjax


class Known(NamedTuple):
    shared: object
    parts: dict
    log_evidence: float
    moments: dict  # by joint name: the mean and the sd


def _slope():
    return numpyro.sample("slope", dist.Normal(0.0, 1.0))


def _line(x, y, slope):
    level, bend = numpyro.sample("level", dist.Normal(0.0, 2.0)), numpyro.sample("bend", dist.Normal(0.0, 1.0))
    numpyro.sample("y", dist.Normal(level + slope * x + bend * x**2, 0.2), obs=y)


def strongly_shared(count, slopes=None):
    """Lines with one slope, which is 2.5 prior sd out. Each part has its own level and bend, tangled with it."""
    rng, x = np.random.default_rng(1), np.linspace(0.5, 2.5, 6)
    slopes = np.full(count, 2.5) if slopes is None else slopes
    ys = [rng.normal(0, 2) + slope * x + rng.normal() * x**2 + rng.normal(0, 0.2, 6) for slope in slopes]
    design = np.hstack([np.tile(x, count)[:, None], np.kron(np.eye(count), np.stack([x**0, x**2], axis=1))])
    prior = np.diag([1.0, *[4.0, 1.0] * count])
    covariance = np.linalg.inv(np.linalg.inv(prior) + design.T @ design / 0.04)
    mean = covariance @ design.T @ np.concatenate(ys) / 0.04
    evidence = stats.multivariate_normal(cov=design @ prior @ design.T + 0.04 * np.eye(6 * count))
    names = ["slope", *(f"r{i}.{name}" for i in range(count) for name in ("level", "bend"))]
    moments = dict(zip(names, zip(mean, np.sqrt(np.diag(covariance)), strict=True), strict=True))
    parts = {f"r{i}": imisjax.Part(partial(_line, x, y)) for i, y in enumerate(ys)}
    return Known(_slope, parts, evidence.logpdf(np.concatenate(ys)), moments)


def _settings():
    return numpyro.sample("mu", dist.Normal(0.0, 5.0)), numpyro.sample("tau", dist.HalfNormal(2.0))


def _member(y, error, settings):
    rate = numpyro.sample("rate", dist.LogNormal(*settings))
    numpyro.sample("y", dist.Normal(jnp.log(rate), error), obs=y)


def pooled(errors, spread):
    """Rates whose logs have an unknown mean and sd. Given that sd all is Normal, so one quadrature gives the answer."""
    rng, errors = np.random.default_rng(2), np.asarray(errors, float)
    y = rng.normal(1.0, np.hypot(spread, errors))
    tau = (np.arange(20_000)[:, None] + 0.5) * 6e-4
    total = tau**2 + errors**2
    mu_variance = 1 / (1 / 25 + (1 / total).sum(axis=1, keepdims=True))
    mu = mu_variance * (y / total).sum(axis=1, keepdims=True)
    log_mass = stats.norm.logpdf(y, mu, np.sqrt(total)).sum(axis=1, keepdims=True) + stats.norm.logpdf(mu, 0, 5)
    log_mass += np.log(2 * np.pi * mu_variance) / 2 + stats.halfnorm.logpdf(tau, scale=2) + np.log(6e-4)
    share, kept = np.exp(log_mass - logsumexp(log_mass)).ravel(), errors**2 / total
    means = np.hstack([mu, tau, kept * mu + (1 - kept) * y])
    variances = np.hstack([mu_variance, 0 * tau, kept**2 * mu_variance + kept * tau**2])
    sds = np.sqrt(share @ (variances + means**2) - (share @ means) ** 2)
    names = ["mu", "tau", *(f"log r{i}.rate" for i in range(len(y)))]
    parts = {f"r{i}": imisjax.Part(partial(_member, *each)) for i, each in enumerate(zip(y, errors, strict=True))}
    moments = dict(zip(names, zip(share @ means, sds, strict=True), strict=True))
    return Known(_settings, parts, logsumexp(log_mass), moments)


def errors(known, data):
    """The error of the log evidence, the worst of a mean in posterior sd, and the worst relative error of an sd."""
    means, sds = [], []
    for name, (mean, sd) in known.moments.items():
        draws = data["posterior"][name.removeprefix("log ")].to_numpy()
        draws = np.log(draws) if name.startswith("log ") else draws
        means.append(abs(draws.mean() - mean) / sd)
        sds.append(abs(draws.std() / sd - 1))
    return abs(data.attrs["log_evidence"] - known.log_evidence), max(means), max(sds)
