"""What do large posteriors cost, beside NumPyro's plain NUTS? About a minute and a half for each seed:

python benchmarks/large.py [SEED ...]

Each fit has a process of its own, one core and no compilation cache, and they take turns. The answers are exact.
"""

import os
import sys
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import jobs

sys.path.insert(0, str(jobs.HERE / "tests" / "inference"))


def ours(name: str, seed: int) -> tuple[float, float, str]:
    """Core-seconds for IMIS alone and with its check, and the outcome."""
    import problems

    import imisjax

    known, alone, began = getattr(problems, name)(), [], time.process_time()
    data = imisjax.sample(
        known.model, sampler="both", seed=seed, before_nuts=lambda _: alone.append(time.process_time() - began)
    )
    seconds = time.process_time() - began
    problems.assert_right(data, known)
    return alone[0], seconds, data.attrs["verdict"]


def plain_nuts(name: str, seed: int) -> float:
    import jax
    import numpyro
    import problems
    from numpyro.infer import MCMC, NUTS

    numpyro.enable_x64()
    kernel, began = NUTS(getattr(problems, name)().model), time.process_time()
    chains = MCMC(
        kernel, num_warmup=1000, num_samples=1000, num_chains=4, chain_method="sequential", progress_bar=False
    )
    chains.run(jax.random.key(seed))
    jax.block_until_ready(chains.get_samples())
    return time.process_time() - began


def hopeless(sampler: str, seed: int) -> tuple[float, str]:
    import problems

    import imisjax

    warnings.simplefilter("ignore", imisjax.ConvergenceWarning)
    began = time.process_time()
    verdict = imisjax.sample(problems.skewed(300).model, sampler=sampler, seed=seed).attrs["verdict"]
    return time.process_time() - began, verdict


if __name__ == "__main__":
    jobs.keep_to_one_core()
    os.environ.pop("JAX_COMPILATION_CACHE_DIR", None)
    with ProcessPoolExecutor(1, get_context("spawn"), max_tasks_per_child=1) as pool:
        for seed in map(int, sys.argv[1:] or ["0"]):
            for name in ("walk_80", "hierarchy_100"):
                alone, checked, verdict = pool.submit(ours, name, seed).result()
                plain = pool.submit(plain_nuts, name, seed).result()
                print(
                    f"{name}, seed {seed}: IMIS {alone:.1f} core-s ({alone / plain:.2f} of plain NUTS's {plain:.1f}), "
                    f"checked {checked:.1f} ({checked / plain:.2f}). {verdict}",
                    flush=True,
                )
            for sampler in ("both", "nuts-alone"):
                seconds, verdict = pool.submit(hopeless, sampler, seed).result()
                print(f"300 skewed rates, seed {seed}, {sampler}: {seconds:.0f} core-s. …{verdict[-110:]}", flush=True)
