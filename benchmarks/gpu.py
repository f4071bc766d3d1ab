"""What does a GPU gain? Run it on an idle Linux machine whose JAX has one:

python benchmarks/gpu.py likelihood [STUDY ...]    # a call of each size, on the GPU and on one core, and their gap
python benchmarks/gpu.py fit [OPTION ...]          # `hivjax fit`, cold and then warm, with the GPU and without it
python benchmarks/gpu.py cold [OPTION ...]         # the same, only cold

The two fits run side by side, and each has half of the cores.
"""

import os
import sys
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import jobs

SIZES = (100, 1000, 8192, 100_000)
ON_A_CORE = 288  # draws: one launch


def seconds(work: Callable[..., object], *arguments: object) -> float:
    """The least of five tries, the first of which may compile."""
    times = []
    for _ in range(5):
        began = time.perf_counter()
        work(*arguments)
        times.append(time.perf_counter() - began)
    return min(times)


def likelihood(studies: list[str]) -> None:
    from hivjax import process

    process.set_up()
    import jax
    import numpy as np

    import hivjax
    from imisjax.hardware import devices
    from imisjax.model.evaluate import Evaluator
    from imisjax.model.target import Target, rows_of

    jax.config.update("jax_enable_x64", True)
    print(f"JAX {jax.__version__} on {devices.places()[-1].name}")
    for study in studies or ["south-africa"]:
        evaluate = Evaluator(Target(hivjax.load_study(study).numpyro_model))
        draws = evaluate.prior_values(np.random.default_rng(0), max(SIZES))
        few = [rows_of(draws, slice(at, at + ON_A_CORE)) for at in range(0, 4 * ON_A_CORE, ON_A_CORE)]
        on_cpu = np.concatenate([evaluate.log_likelihood(each) for each in few])
        on_gpu = evaluate.log_likelihood(rows_of(draws, slice(8192)))[: len(on_cpu)]
        best = np.argsort(-np.nan_to_num(on_cpu, nan=-np.inf))[: len(on_cpu) // 10]
        print(f"{study}: the best tenth of prior draws differ by {np.abs(on_gpu - on_cpu)[best].max():.0e} at most")
        a_core = seconds(evaluate.log_likelihood, few[0]) / ON_A_CORE
        for size in SIZES:
            taken = seconds(evaluate.log_likelihood, rows_of(draws, slice(size)))
            where = "CPU" if evaluate.likelihood.place_for(size).is_host else "GPU"
            print(f"  {size:,} draws on the {where}: {1e3 * taken:.0f} ms, or {a_core * size / taken:.1f} cores' worth")
        print(f"  one core: {1e6 * a_core:.0f} µs a draw", flush=True)


def fit(options: list[str], caches: tuple[str, ...] = ("cold", "warm")) -> None:
    cores = sorted(os.sched_getaffinity(0))

    def cold_and_warm(platforms: str, own: list[int]) -> None:
        os.sched_setaffinity(0, own)  # of this thread, and so of what it starts
        with tempfile.TemporaryDirectory() as folder:
            for cache in caches:
                job = jobs.fit(Path(folder, "out"), Path(folder, "cache"), *options, JAX_PLATFORMS=platforms)
                imis, notes = job.summary["imis"], job.summary["warnings"]
                print(
                    f"{platforms}, {len(own)} cores, {cache}: exit {job.status}, {job.seconds:.0f} s, "
                    f"{job.core_seconds:.0f} core-s, {imis['evaluations']:,} likelihoods, ESS {imis['ess']:,.0f}, "
                    f"log evidence {imis['log_evidence']:.9f}",
                    *(note for note in notes if "compiled" in note),
                    flush=True,
                )

    with ThreadPoolExecutor(2) as both:
        list(both.map(cold_and_warm, ["cuda,cpu", "cpu"], [cores[: len(cores) // 2], cores[len(cores) // 2 :]]))


if __name__ == "__main__":
    parts = {"likelihood": likelihood, "fit": fit, "cold": lambda options: fit(options, ("cold",))}
    if len(sys.argv) < 2 or sys.argv[1] not in parts:
        sys.exit(__doc__)
    parts[sys.argv[1]](sys.argv[2:])
