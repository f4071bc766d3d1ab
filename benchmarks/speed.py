"""How fast is the South Africa fit, on whatever device JAX has? Run it on an idle machine:

python benchmarks/speed.py jobs                     # the main job: cold, warm, and by IMIS alone
python benchmarks/speed.py jobs --against FOLDER --seeds 0 1 2 3    # in turns with another checkout
python benchmarks/speed.py likelihood               # the likelihood and its gradient, in turns
python benchmarks/speed.py projection               # a policy over 1,000 draws
"""

import argparse
import itertools
import tempfile
import time
from functools import partial
from pathlib import Path

import jobs

AUTHORS_MICROSECONDS = 1100  # a likelihood of the authors' C++, on a core with AVX-512
AUTHORS_LIKELIHOODS_PER_DRAW = 2300  # 98 million for an ESS of 42,527
JOBS = {"checked, cold cache": (), "checked, warm cache": (), "IMIS, warm cache": ("--sampler", "imis")}


def likelihood() -> None:
    jobs.keep_to_one_core()
    import jax
    import numpy as np

    import hivjax
    from imisjax.hardware import devices
    from imisjax.mcmc import nuts
    from imisjax.model.evaluate import Evaluator
    from imisjax.model.target import Target
    from imisjax.runtime.parallel import Compiled, with_gradients

    jax.config.update("jax_enable_x64", True)
    evaluate = Evaluator(Target(hivjax.load_study().numpyro_model))
    block = nuts.block_size(96, devices.for_small_work())
    draws = evaluate.prior_values(np.random.default_rng(0), 24 * block)
    of_block = partial(with_gradients, lambda values: evaluate.target.likelihood(values)[0])
    gradient = Compiled(of_block, tunable=True, vouch=lambda *_: True, large=True)  # it is only timed
    first = {name: x[:block] for name, x in draws.items()}
    times = []
    for _ in range(31):  # the first compiles
        for work in (lambda: evaluate.log_likelihood(draws), lambda: [gradient(0, first) for _ in range(24)]):
            began = time.perf_counter()
            work()
            times.append((time.perf_counter() - began) / (24 * block) * 1e6)
    plain, with_gradient = np.reshape(times, (-1, 2))[1:].T
    print(f"JAX {jax.__version__} on {jax.devices()[0].device_kind}; medians of 30 turns")
    print(f"likelihood {np.median(plain):.0f} µs; with its gradient, in a block of {block}, ", end="")
    print(f"{np.median(with_gradient):.0f} µs, or {np.median(with_gradient / plain):.1f} likelihoods")


def projection() -> None:
    import numpy as np

    import hivjax
    from hivjax.analyses.projection import Projector

    for variant in ("corrected", "published"):
        model, rng = hivjax.load_study(variant=variant).model, np.random.default_rng(0)
        values = {name: parameter.default + rng.uniform(0, 1e-3, 1000) for name, parameter in model.parameters.items()}
        projector, seconds = Projector(model), []
        for _ in range(2):
            began = time.perf_counter()
            next(projector(values, [model.futures.scenario("paper", {})]))
            seconds.append(time.perf_counter() - began)
        print(f"{variant}: 1,000 draws to 2040, in both arms: {seconds[0]:.1f} s at first, then {seconds[1]:.1f} s")


def whole_jobs(against: Path | None, seeds: list[str]) -> None:
    """The IMIS job is left out of a comparison, which is long enough without it."""
    checkouts = [jobs.HERE, *([against.resolve()] if against else [])]
    totals = {name: [0.0] * len(checkouts) for name, options in JOBS.items() if not (against and options)}
    for seed in seeds:
        with tempfile.TemporaryDirectory() as folder:
            for name, (number, checkout) in itertools.product(totals, enumerate(checkouts)):
                out, cache = Path(folder, f"out-{number}"), Path(folder, f"cache-{number}")
                job = jobs.fit(out, cache, *JOBS[name], "--seed", seed, checkout=checkout)
                totals[name][number] += job.core_seconds
                print(f"{checkout.name}, seed {seed}, {name}: {described(job)}", flush=True)
    for name, (ours, *others) in totals.items():
        print(f"{name}: {ours / len(seeds):.0f} core-s", *(f"or {ours / other:.2f} of the other's" for other in others))


def described(job: jobs.Job) -> str:
    imis = job.summary["imis"]
    times = AUTHORS_MICROSECONDS * AUTHORS_LIKELIHOODS_PER_DRAW / 1e6 * imis["raw_ess"] / job.core_seconds
    return (
        f"exit {job.status}, {job.seconds:.0f} s, {job.core_seconds:.0f} core-s, {job.gigabytes:.2f} GB, "
        f"ESS {imis['ess']:,.0f} (raw {imis['raw_ess']:,.0f}, at {times:.0f} times the authors' efficiency), "
        f"{imis['evaluations']:,} likelihoods"
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("part", choices=("likelihood", "jobs", "projection"))
    parser.add_argument("--against", type=Path, metavar="FOLDER")
    parser.add_argument("--seeds", nargs="+", default=["0"])
    given = parser.parse_args()
    {"likelihood": likelihood, "projection": projection}.get(
        given.part, partial(whole_jobs, given.against, given.seeds)
    )()
