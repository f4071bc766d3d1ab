"""R0 after the fall in the paper's Table 1, by plain Metropolis chains that owe nothing to IMIS.

    python benchmarks/metropolis.py [--fixed 9.2] [--seed 0] [--steps 48000]    # about half an hour on one core

The chains are tempered from the prior, and then run on their own. Each line is a mean over the steps since the last,
so a drift shows how long the chains need; the last line is over all but the first third. Only the prior, the
likelihood and the growth coordinates are hivjax's.
"""

import argparse

import jax
import numpy as np
from scipy import optimize, special

from hivjax import load_study
from imisjax.model.evaluate import Batch, Evaluator
from imisjax.model.target import Target
from imisjax.runtime.parallel import Batched

PARTICLES = 2304  # while tempering
CHAINS = 576  # after it: few and long, since a chain takes thousands of steps to cross between lobes
MOVES_AT_EACH_POWER = 25
STEPS_IN_A_LINE = 4000
THINNING = 50


def moved(evaluate: Evaluator, rng: np.random.Generator, position: np.ndarray, power: float, steps: int) -> np.ndarray:
    """A jump is a multiple of the difference between two chains as they stood at the start, so it is symmetric."""

    def log_target(x: np.ndarray) -> np.ndarray:
        return power * evaluate.log_posterior(x) + (1 - power) * evaluate.prior_terms(x).log_prior

    start, height = position, log_target(position)
    for _ in range(steps):
        one, other = rng.integers(len(start), size=(2, len(start)))
        size = np.exp(rng.uniform(np.log(0.05), np.log(0.5), (len(start), 1)))
        proposed = position + size * (start[one] - start[other]) + 1e-5 * rng.normal(size=start.shape)
        proposed_height = log_target(proposed)
        taken = np.log(rng.uniform(size=len(start))) < proposed_height - height
        position, height = np.where(taken[:, None], proposed, position), np.where(taken, proposed_height, height)
    return position


def next_power(batch: Batch, power: float) -> float:
    """The furthest at which the weights keep 70% of the chains effective."""

    def spare(new: float) -> float:
        weights = special.softmax((new - power) * batch.log_likelihood)
        return 1 / np.sum(weights**2) / len(weights) - 0.7

    return 1.0 if spare(1.0) > 0 else float(optimize.brentq(spare, power, 1.0))


def tempered(evaluate: Evaluator, rng: np.random.Generator) -> np.ndarray:
    position, power = evaluate.prior_positions(rng, 10 * PARTICLES), 0.0
    while power < 1:
        batch = evaluate(position)
        previous, power = power, next_power(batch, power)
        weights = special.softmax((power - previous) * batch.log_likelihood)
        chosen = rng.choice(batch.position, PARTICLES, p=weights)
        position = moved(evaluate, rng, chosen, power, MOVES_AT_EACH_POWER)
    return position[:CHAINS]


def described(r0: np.ndarray, third_lobe: np.ndarray, early_lobe: np.ndarray) -> str:
    """Each has the shape (step, chain). The error is from the spread of the chains' means."""
    return (
        f"R0 after the fall {r0.mean():.3f} ± {r0.mean(axis=0).std() / np.sqrt(CHAINS):.3f}, "
        f"97.5% point {np.quantile(r0, 0.975):.2f}, without the third lobe {r0[third_lobe == 0].mean():.3f}; "
        f"early lobe {early_lobe.mean():.1%}, third {third_lobe.mean():.1%}"
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--fixed", type=float, default=9.2, help="early infectiousness")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--steps", type=int, default=48_000)
    arguments = parser.parse_args()
    jax.config.update("jax_enable_x64", True)

    fix = {"early_infectiousness": arguments.fixed}
    study, rng = load_study(variant="published", fix=fix), np.random.default_rng(arguments.seed)
    coordinates = study.model.coordinates([name for name in study.model.parameters if name not in fix], fix)
    evaluate = Evaluator(Target(study.numpyro_model, coordinates))
    derived = Batched(lambda values: study.model.derived({**values, **fix}))
    position, lines = tempered(evaluate, rng), []
    for step in range(STEPS_IN_A_LINE, arguments.steps + 1, STEPS_IN_A_LINE):
        kept = []
        for _ in range(STEPS_IN_A_LINE // THINNING):
            kept.append(position := moved(evaluate, rng, position, 1.0, THINNING))
        values = evaluate.prior_terms(np.concatenate(kept)).values
        r0 = derived(values)["r0_after_decline"]
        lobes = values["medium_contact_ratio"] < 5, values["decline_start_year"] < 1999
        lines.append(np.reshape([r0, *lobes], (3, -1, CHAINS)))
        print(f"step {step}: {described(*lines[-1])}", flush=True)
    print(f"settled: {described(*np.concatenate(lines[len(lines) // 3 :], axis=1))}")
