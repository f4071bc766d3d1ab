"""Draws from a NumPyro model's prior, and their likelihoods, for a caller that runs no sampler."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jaxtyping import Float

from imisjax.model.evaluate import Evaluator
from imisjax.model.target import Draws, Target


def prior_draws(model: Callable[[], Any], rng: np.random.Generator, count: int) -> Draws:
    """`count` draws of each latent site of `model`, with the draws on the first axis."""
    with jax.enable_x64(True):
        return Evaluator(Target(model)).prior_values(rng, count)


def log_likelihoods(model: Callable[[], Any], draws: Draws) -> Float[np.ndarray, " draw"]:
    """The log-likelihood of `model` at each draw. Arrays that are not of its latent sites are passed over."""
    with jax.enable_x64(True):
        target = Target(model)
        return Evaluator(target).log_likelihood({name: draws[name] for name in target.shapes})
