"""Set NUTS up as the check of an importance sample: its geometry, its starts and its length."""

import math

import jax
import numpy as np

from imisjax import mixture, nuts, weights
from imisjax.checkpoint import Checkpoints
from imisjax.crosscheck import CrossCheck, cross_check
from imisjax.dispersed import dispersed_starts
from imisjax.evaluate import Evaluator
from imisjax.options import Options
from imisjax.progress import Listener, Progress
from imisjax.sample import Sample


def run_check(
    evaluate: Evaluator, weighted: Sample, options: Options, checkpoints: Checkpoints, listener: Listener
) -> tuple[nuts.Chains, nuts.Mixing]:
    """NUTS, preconditioned and (unless dispersed) started by an importance sample."""
    rng = np.random.default_rng([options.seed, 3000])
    position = weighted.draws.position
    share = weights.normalised(weights.clipped(weighted.log_weights, 10))
    centre, scale = jax.device_get(mixture.whitening(position, share))
    learned = next((each.flow for each in weighted.proposals if each.flow is not None), None)
    if options.nuts_start == "dispersed":
        listener(Progress("NUTS", "finding dispersed starts"))
        level = np.quantile(weighted.draws.log_target(), 0.02, weights=share, method="inverted_cdf")
        starts = dispersed_starts(evaluate, nuts.SUPERCHAINS, float(level), scale, rng)
    else:
        starts = position[rng.choice(len(position), nuts.SUPERCHAINS, p=share)]
    plan = nuts.Plan(
        seed=options.seed,
        ess=options.nuts_ess,
        warmup=20 if options.nuts_start == "imis" else 60,
        # A check of a sample that has already failed is not worth a long run.
        most_draws=100 if weighted.problems else 50 * math.ceil(options.nuts_ess / 40),
        softness=weighted.softness,
    )

    def in_doubt(chains: nuts.Chains) -> bool:
        """Short chains can disagree narrowly by chance. Longer ones shrink such a gap, and sharpen a real one."""
        check = compared(evaluate, weighted, chains)
        return not check.agree and abs(check.worst.z) < 2 * check.limit

    return nuts.run(evaluate, nuts.geometry_of(learned, centre, scale), starts, plan, in_doubt, checkpoints, listener)


def compared(evaluate: Evaluator, weighted: Sample, chains: nuts.Chains) -> CrossCheck:
    draws = evaluate.prior_terms(weighted.draws.position).values
    return cross_check(draws, weights.smoothed(weighted.log_weights)[0], *nuts.chain_values(evaluate, chains))
