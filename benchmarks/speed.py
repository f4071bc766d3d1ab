"""How fast is the South Africa fit? Run it on an idle machine:

python benchmarks/speed.py                # everything, in about ten minutes on 2 cores
python benchmarks/speed.py likelihood     # only the likelihood and its gradient, on JAX's default device
python benchmarks/speed.py projection     # only a policy over 1,000 draws
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

AUTHORS_MICROSECONDS = 1100  # a likelihood of the authors' C++, on the 2-core machine of docs/performance.md
AUTHORS_LIKELIHOODS_PER_DRAW = 2300  # 98 million for an ESS of 42,527


def likelihood() -> None:
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})  # one core, before JAX counts them
    import jax
    import numpy as np

    import hivjax
    from imisjax import nuts
    from imisjax.evaluate import Evaluator
    from imisjax.parallel import Batched
    from imisjax.target import Target

    jax.config.update("jax_enable_x64", True)
    evaluate = Evaluator(Target(hivjax.load_study().numpyro_model))
    on_cpu = jax.default_backend() == "cpu"
    draws = evaluate.prior_values(np.random.default_rng(0), 2304 if on_cpu else 65_536)
    gradient = jax.value_and_grad(lambda values: evaluate.target.likelihood(values)[0])

    def show(name: str, function: Callable, count: int) -> None:
        chosen = {name: x[:count] for name, x in draws.items()}
        function(chosen)  # compiles
        times = []
        while sum(times) < 5:
            began = time.perf_counter()
            function(chosen)
            times.append(time.perf_counter() - began)
        print(
            f"{name}: median {np.median(times) / count * 1e6:.1f} µs, best {min(times) / count * 1e6:.1f} µs",
            flush=True,
        )

    print(f"JAX {jax.__version__} on {jax.devices()[0].device_kind}")
    show("likelihood", evaluate.log_likelihood, len(draws["start_year"]))
    for block in (nuts.BLOCK, 2 * nuts.BLOCK):  # NUTS's own, and one that spreads the overhead further
        show(f"gradient in a block of {block}", Batched(gradient, blocks=(block, 1)), 4 * block)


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
            next(projector(values, [model.policies.scenario("paper", {})]))
            seconds.append(time.perf_counter() - began)
        print(f"{variant}: 1,000 draws to 2040, in both arms: {seconds[0]:.1f} s at first, then {seconds[1]:.1f} s")


def job(name: str, folder: Path, *options: str) -> None:
    """One `hivjax fit` in a process of its own, start-up and compilation included."""
    out, began = folder / name.replace(" ", "-"), time.monotonic()
    environment = {**os.environ, "JAX_COMPILATION_CACHE_DIR": str(folder / "cache")}
    command = [sys.executable, "-m", "hivjax", "fit", "--out", str(out), *options]
    process = subprocess.Popen(command, env=environment, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
    _, status, usage = os.wait4(process.pid, 0)
    wall, core = time.monotonic() - began, usage.ru_utime + usage.ru_stime
    summary = json.loads((out / "summary.json").read_text())
    imis, gigabytes = summary["imis"], usage.ru_maxrss / (1e9 if sys.platform == "darwin" else 1e6)
    line = f"{name}: exit {os.waitstatus_to_exitcode(status)}, {wall:.0f} s in all, IMIS {imis['seconds']:.0f} s"
    line += f", {core / wall:.2f} cores busy, {gigabytes:.2f} GB"
    line += f", ESS {imis['ess']:,.0f}, {imis['evaluations']:,} likelihoods"
    if summary["nuts"]:
        line += f", NUTS {summary['nuts']['seconds']:.0f} s for ESS {summary['nuts']['min_ess']:.0f}"
    per_draw = core / imis["ess"] * 1e3
    ratio = AUTHORS_MICROSECONDS * AUTHORS_LIKELIHOODS_PER_DRAW / 1e3 / per_draw
    print(
        f"{line}; {per_draw:.1f} ms of core time for each effective draw, {ratio:.0f} times the authors' efficiency",
        flush=True,
    )


def jobs() -> None:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        job("checked, cold cache", folder)
        job("checked, warm cache", folder)
        job("IMIS, warm cache", folder, "--sampler", "imis")
        job("IMIS, ten times the ESS", folder, "--sampler", "imis", "--ess", "100000")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("part", nargs="?", choices=("likelihood", "jobs", "projection"))
    part = parser.parse_args().part
    for run in (jobs, projection, likelihood):  # the last ties this process to one core
        if part in (None, run.__name__):
            run()
