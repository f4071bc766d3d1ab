"""What does a refit cost? Run it on an idle machine:

python benchmarks/refits.py                         # examples/counts, by imisjax.sample and by hivjax.fit
python benchmarks/refits.py --study south-africa --refits 1
python benchmarks/refits.py --against FOLDER        # the main likelihoods, in turns with another checkout

The fits read nothing from JAX's cache on disk.
"""

import argparse
import os
import statistics
import subprocess
import sys
import time
import warnings
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any

import jobs

MAIN_STUDIES = ("south-africa", "arcadia")
TURNS = 40


def refits(name: str, count: int, sampler: str) -> None:
    import jax
    import numpy as np
    import numpyro.distributions as dist

    import hivjax
    import imisjax
    from hivjax import process
    from hivjax.calibration.fitting import coordinates_of

    process.tune_memory()
    jax.config.update("jax_enable_compilation_cache", False)
    warnings.simplefilter("ignore", imisjax.ConvergenceWarning)
    compiling: list[float] = []
    jax.monitoring.register_event_duration_secs_listener(
        lambda event, seconds, **_: compiling.append(seconds) if event.endswith("backend_compile_duration") else None
    )

    def measured(what: str, *works: Callable[[], Any]) -> Any:
        compiling.clear()
        began, used = time.perf_counter(), time.process_time()
        found = [work() for work in works]
        seconds, core_seconds = (time.perf_counter() - began) / len(works), (time.process_time() - used) / len(works)
        programs = f"{len(compiling) / len(works):g} programs compiled in {sum(compiling) / len(works):.1f} s"
        print(f"{what:<42}{seconds:6.2f} s {core_seconds:6.2f} core-s   {programs}", flush=True)
        return found[0]

    def sample(study: hivjax.Study) -> Any:
        return imisjax.sample(study.numpyro_model, coordinates=coordinates_of(study), sampler=sampler, ess=1000)

    fit = partial(hivjax.fit, sampler=sampler, ess=1000, progress=False)
    study = hivjax.load_study(name)
    draws = measured("the first hivjax.fit", partial(fit, study)).draws()

    def made_up(seed: int) -> hivjax.Study:
        return study.simulated(
            {key: x[100 * seed] for key, x in draws.items() if key in study.priors or x.ndim > 1}, seed
        )

    measured("the first study.simulated", partial(made_up, 0))
    for words, run in (("imisjax.sample", sample), ("hivjax.fit", fit)):
        measured(f"made-up data, {words}", *(lambda seed=1 + i, run=run: run(made_up(seed)) for i in range(count)))
    key, prior = next((key, x) for key, x in study.priors.items() if x.family in ("lognormal", "uniform"))
    one, other = prior.settings.values()
    law = dist.LogNormal(one, 2 * other) if prior.family == "lognormal" else dist.Uniform(one, 1.05 * other)
    measured("another prior, imisjax.sample", partial(sample, hivjax.load_study(name, priors={key: law})))
    early = study.rows["year"] <= np.quantile(study.rows["year"], 0.8)
    part = study.with_rows(study.rows[early], study.rows[~early])
    measured("a fifth of the rows held back, hivjax.fit", partial(fit, part))


def serve() -> None:
    """Time the likelihood of the study that each line of input names."""
    jobs.keep_to_one_core()
    import jax
    import numpy as np

    import hivjax
    from hivjax import process
    from hivjax.calibration.fitting import coordinates_of
    from imisjax.model.evaluate import Evaluator
    from imisjax.model.target import Target

    process.tune_memory()
    jax.config.update("jax_enable_x64", True)
    ready = {}
    for name in map(str.strip, sys.stdin):
        if name not in ready:
            study = hivjax.load_study(name)
            evaluate = Evaluator(Target(study.numpyro_model, coordinates_of(study)))
            position = evaluate(evaluate.prior_positions(np.random.default_rng(0), 4000)).position[:1152]
            ready[name] = evaluate, position
            for _ in range(10):  # the guard checks the first calls
                evaluate(position)
        evaluate, position = ready[name]
        began = time.process_time()
        evaluate(position)
        print((time.process_time() - began) / len(position) * 1e6, flush=True)


def likelihoods(against: Path) -> None:
    command, pipes = [sys.executable, __file__, "--serve"], {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    servers = [subprocess.Popen(command, env=jobs.environment(x), text=True, **pipes) for x in (jobs.HERE, against)]

    def microseconds(server: Any, name: str) -> float:
        print(name, file=server.stdin, flush=True)
        return float(server.stdout.readline())

    for name in MAIN_STUDIES:
        with ThreadPoolExecutor() as pool:  # the first turn compiles
            list(pool.map(partial(microseconds, name=name), servers))
        turns = [[microseconds(server, name) for server in servers] for _ in range(TURNS)]
        ours, theirs = map(statistics.median, zip(*turns, strict=True))
        ratio = statistics.median(x / y for x, y in turns)
        print(
            f"{name}: {ours:.1f} µs for a prior and likelihood, against {theirs:.1f} µs; median ratio {ratio:.3f}",
            flush=True,
        )
    for server in servers:
        server.communicate()


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--study", default=os.fspath(jobs.HERE / "examples" / "counts" / "study.toml"))
    parser.add_argument("--refits", type=int, default=5)
    parser.add_argument("--sampler", default="imis")
    parser.add_argument("--against", type=Path, metavar="FOLDER")
    parser.add_argument("--serve", action="store_true", help=argparse.SUPPRESS)
    given = parser.parse_args()
    if given.serve:
        serve()
    elif given.against:
        likelihoods(given.against.resolve())
    else:
        refits(given.study, given.refits, given.sampler)
