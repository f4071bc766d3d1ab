"""The samplers of samplers.py. Each runs until it is done, or until this process has used `cap` core-seconds."""

import time
import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from arviz_stats.base import array_stats
from scipy import special, stats

import imisjax
from hivjax import load_study
from imisjax.model.evaluate import Evaluator
from imisjax.model.target import Target
from imisjax.runtime.parallel import Compiled

STUDY = load_study()
COORDINATES = STUDY.model.coordinates(list(STUDY.model.parameters), {})


def outcome(evaluations: int, ess: Any, log_evidence: Any, draws: Any, says: str, weights: Any = None) -> dict:
    values, described = {name: np.ravel(draws[name]) for name in STUDY.model.parameters}, {}
    weights = np.ones(len(values["start_year"])) if weights is None else np.asarray(weights)
    for name, x in values.items():
        lower, upper = np.quantile(x, [0.025, 0.975], weights=weights, method="inverted_cdf").tolist()
        described[name] = {"mean": float(np.average(x, weights=weights)), "lower": lower, "upper": upper}
    lobe = [float(np.average(values["medium_contact_ratio"] < x, weights=weights)) for x in (5, 12)]
    figures = {"ess": ess and float(ess), "log_evidence": log_evidence and float(log_evidence)}
    return {"evaluations": int(evaluations), **figures, "parameters": described, "lobe": lobe, "says": says}


def _imisjax(cap: float, **options: Any) -> dict:
    with warnings.catch_warnings(action="ignore", category=imisjax.ConvergenceWarning):
        data = imisjax.sample(
            STUDY.numpyro_model, coordinates=COORDINATES, max_seconds=cap - time.process_time(), **options
        )
    summary = imisjax.summary(data)
    says = "converged" if summary["converged"] else "not converged"
    return outcome(
        summary["imis"]["evaluations"],
        summary["imis"]["raw_ess"],
        summary["log_evidence"],
        data["posterior"],
        says,
    )


def hivjax(cap: float, seed: int) -> dict:
    return _imisjax(cap, seed=seed)


def classic_imis(cap: float, seed: int) -> dict:
    """With eppasm's settings."""
    return _imisjax(cap, seed=seed, classic=imisjax.Classic())


def plain_nuts(cap: float, seed: int) -> dict:
    """One chain with a dense mass matrix, and a warm-up short enough to have a chance within the cap."""
    from numpyro.infer import NUTS, init_to_median

    warmup = 150
    kernel = NUTS(STUDY.numpyro_model, dense_mass=True, max_tree_depth=8, init_strategy=init_to_median)
    state = jax.device_get(kernel.init(jax.random.PRNGKey(seed), warmup, model_args=(), model_kwargs={}))
    step, points, gradients = jax.jit(lambda state: kernel.sample(state, (), {})), [], 0
    while time.process_time() < cap or not points:
        state = jax.device_get(step(jax.tree.map(np.asarray, state)))
        points.append(state.z)
        gradients += int(state.num_steps)

    kept = points[warmup:] if len(points) > warmup + 20 else points[len(points) // 2 :]
    constrain = jax.jit(jax.vmap(lambda z: {n: x for n, x in kernel.postprocess_fn((), {})(z).items() if n in z}))
    draws = constrain(jax.tree.map(lambda *x: np.array(x), *kept))
    ess = min(array_stats.ess(np.asarray(x)[None]) for x in draws.values()) if len(kept) > 8 else None
    return outcome(gradients, ess, None, draws, "stopped" if len(points) > warmup else "stopped in warm-up")


def blackjax_smc(cap: float, seed: int) -> dict:
    """Adaptive tempering with random-walk moves, shaped like the particles and tuned to accept a quarter."""
    import blackjax
    from blackjax.smc import resampling

    particles, moves = 2016, 40
    evaluate = Evaluator(target := Target(STUDY.numpyro_model, COORDINATES))
    prior = evaluate(evaluate.prior_positions(np.random.default_rng(seed), 2 * particles))

    def log_prior(position: jax.Array) -> jax.Array:
        terms = target.prior_terms(position)
        return jnp.where(terms.overshoot > 0, -jnp.inf, terms.log_prior)

    def log_likelihood(position: jax.Array) -> jax.Array:
        return jnp.nan_to_num(target.likelihood(target.prior_terms(position).values)[0], nan=-1e12, neginf=-1e12)

    def move(key: jax.Array, state: Any, log_density: Any, scale: jax.Array) -> Any:
        walk = blackjax.additive_step_random_walk.build_kernel()
        return walk(key, state, log_density, lambda key, x: scale @ jax.random.normal(key, x.shape))

    def smc(scale: jax.Array) -> Any:
        return blackjax.adaptive_tempered_smc(
            log_prior, log_likelihood, move, blackjax.rmh.init, {"scale": scale[None]}, resampling.systematic,
            target_ess=0.6, num_mcmc_steps=moves, batch_size=72,
        )  # fmt: skip

    step = Compiled(
        lambda number, state, scale: smc(scale).step(jax.random.fold_in(jax.random.key(seed), number), state)
    )
    state = jax.tree.map(np.asarray, smc(jnp.eye(target.dimension)).init(prior.position[:particles]))
    log_evidence, size, stages = np.log(len(prior.position) / prior.drawn), 0.3, 0
    while state.tempering_param < 1 and (time.process_time() < cap or not stages):
        scale = size * np.linalg.cholesky(np.cov(state.particles.T))
        state, info = step(0, np.int64(stages), state, scale)
        log_evidence += info.log_likelihood_increment
        size *= np.exp(2 * (info.update_info.acceptance_rate.mean() - 0.25))
        stages += 1
    says = "finished" if state.tempering_param >= 1 else f"stopped at power {state.tempering_param:.2g}"
    draws = evaluate.prior_terms(state.particles).values
    return outcome(stages * particles * (moves + 3), None, log_evidence, draws, says, state.weights)


def nautilus(cap: float, seed: int) -> dict:
    """Default settings. Its unit cube is mapped to Normals of the prior's size, which are divided out again."""
    from nautilus import Sampler

    evaluate = Evaluator(Target(STUDY.numpyro_model, COORDINATES))
    prior = evaluate(evaluate.prior_positions(np.random.default_rng(seed), 5000)).position
    low, middle, high = np.quantile(prior, [0.16, 0.5, 0.84], axis=0)
    law = stats.norm(middle, (high - low) / 2)
    sampler = Sampler(
        law.ppf,
        lambda position: evaluate.log_posterior(position) - law.logpdf(position).sum(axis=1),
        n_dim=len(middle),
        n_batch=576,  # what hivjax's likelihood takes in one call
        vectorized=True,
        seed=seed,
    )
    finished = sampler.run(timeout=cap - time.process_time(), discard_exploration=True)
    position, log_weights, _ = sampler.posterior()
    live = np.isfinite(log_weights)
    draws, says = (
        evaluate.prior_terms(position[live]).values,
        "finished" if finished else "stopped unfinished",
    )
    return outcome(sampler.n_like, sampler.n_eff, sampler.log_z, draws, says, special.softmax(log_weights[live]))
