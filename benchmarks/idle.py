"""Is there a cliff in the cost as parameters grow many? Give it Botswana's PJNZ of 2018, on an idle machine:

python benchmarks/idle.py FILE [COUNT ...]

The urban region is fitted by IMIS with COUNT more parameters that nothing reads. They change neither the posterior of
the others nor the evidence, so whatever they cost is the sampler's. Each fit includes its compilation.
"""

import argparse
import time
from pathlib import Path

import jobs


def fit(file: Path, idle: int) -> float:
    """Returns its core-seconds."""
    import numpy as np
    import numpyro
    import numpyro.distributions as dist

    import hivjax
    import imisjax

    study = hivjax.load_study(file, region="Urban")

    def model() -> None:
        if idle:
            numpyro.sample("idle", dist.Normal(0.0, 1.0).expand([idle]))
        study.numpyro_model()

    began, heard = time.process_time(), [time.monotonic()]
    coordinates = study.model.coordinates(["log_r_start"], {})
    data = imisjax.sample(model, coordinates=coordinates, ess=2000, progress=lambda _: heard.append(time.monotonic()))
    seconds, summary = time.process_time() - began, imisjax.summary(data)
    print(
        f"{idle} idle: {seconds:.0f} core-s, {summary['imis']['evaluations']:,} likelihoods, longest silence "
        f"{np.diff(heard).max():.0f} s, log evidence {summary['log_evidence']:.2f}. {summary['verdict']}",
        flush=True,
    )
    return seconds


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("file", type=Path)
    parser.add_argument("counts", type=int, nargs="*", default=[14, 25])
    given = parser.parse_args()
    jobs.keep_to_one_core()
    import jax

    jax.config.update("jax_enable_x64", True)
    plain = fit(given.file, 0)
    for count in given.counts:
        jax.clear_caches()
        print(f"    {fit(given.file, count) / plain:.2f} of the plain fit's time")
