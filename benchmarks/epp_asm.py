"""How fast is EPP-ASM? Give it Botswana's PJNZ of 2018, on an idle machine:

python benchmarks/epp_asm.py likelihood FILE   # the urban likelihood and its gradient, beside South Africa's
python benchmarks/epp_asm.py country FILE      # the whole command from an empty cache; then one region, warm
python benchmarks/epp_asm.py epp FILE          # posterior modes beside EPP's own fit, for any file with its r-hybrid

With --against and a checkout of b7d589d, whose South Africa was timed beside eppasm, the likelihood is also scaled
to that machine.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

import jobs
import numpy as np
import psutil

REGION = "Urban"
# On the machine where eppasm was timed, in ms: b7d589d's South Africa likelihood, eppasm's, and an effective draw.
SOUTH_AFRICA, EPPASM, EPPASM_DRAW = 0.053, 5.5, 430
# For another checkout to run. It answers each line with the ms that a likelihood took.
YARDSTICK = """
import sys, time, jax, numpy, hivjax
from imisjax.model.evaluate import Evaluator
from imisjax.model.target import Target

jax.config.update("jax_enable_x64", True)
evaluate = Evaluator(Target(hivjax.load_study().numpyro_model))
draws = evaluate.prior_values(numpy.random.default_rng(0), 2304)
for _ in sys.stdin:
    began = time.process_time()
    evaluate.log_likelihood(draws)
    print((time.process_time() - began) / 2304 * 1e3, flush=True)
"""


def likelihood(file: Path, against: Path | None) -> None:
    """In core time and in turns, so that the ratios hold on a busy machine."""
    jobs.keep_to_one_core()
    import jax

    import hivjax
    from imisjax.model.evaluate import Evaluator
    from imisjax.model.target import Target
    from imisjax.runtime.parallel import Batched, Blocked, with_gradients

    jax.config.update("jax_enable_x64", True)
    target = Target(hivjax.load_study(file, region=REGION).numpyro_model)

    def one(values: Any) -> Any:
        return target.likelihood(values)[0]

    # As the samplers run them: likelihoods in blocks of 72, and gradients in blocks of 48, several to a launch.
    timed = {"tunable": True, "vouch": lambda *_: True}  # their numbers are not used
    programs = Batched(one, **timed), Blocked(lambda block: with_gradients(one, block), (48, 12), large=True, **timed)
    draws, times = Evaluator(target).prior_values(np.random.default_rng(0), 576), []
    command, pipe = [sys.executable, "-P", "-c", YARDSTICK], subprocess.PIPE
    variables = jobs.environment(against.resolve() if against else jobs.HERE)
    with subprocess.Popen(command, env=variables, stdin=pipe, stdout=pipe, text=True) as yardstick:
        for _ in range(16):  # the first compiles
            print(file=yardstick.stdin, flush=True)
            times.append(float(yardstick.stdout.readline()))
            for program in programs:
                began = time.process_time()
                program(draws)
                times.append((time.process_time() - began) / 576 * 1e3)
    other, ours, gradient = np.median(np.reshape(times, (-1, 3))[1:], axis=0)
    print(
        f"South Africa {other:.3f} ms; likelihood {ours:.3f} ms; "
        f"gradient {gradient:.2f} ms, or {gradient / ours:.1f} likelihoods"
    )
    if against:
        scaled = ours * SOUTH_AFRICA / other
        print(f"Scaled to eppasm's machine: {scaled:.2f} ms, {EPPASM / scaled:.0f} times as fast")


def country(file: Path) -> None:
    with tempfile.TemporaryDirectory() as folder:
        environment = {**os.environ, "JAX_COMPILATION_CACHE_DIR": f"{folder}/cache"}
        for name, options in (("country", ()), ("region", ("--region", REGION, "--sampler", "imis"))):
            command = [sys.executable, "-m", "hivjax", "fit", file, "--out", f"{folder}/{name}", *options]
            began, memory, cores = time.monotonic(), 0, {}
            process = psutil.Popen(command, env=environment, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
            while process.poll() is None:
                try:
                    family = [process, *process.children(recursive=True)]
                    memory = max(memory, sum(each.memory_info().rss for each in family))
                    cores |= {each.pid: sum(each.cpu_times()[:2]) for each in family}
                except psutil.Error:  # one has just ended
                    pass
                time.sleep(0.2)
            core = sum(cores.values())
            print(
                f"{name}: exit {process.returncode}, {time.monotonic() - began:.0f} s, "
                f"{core:.0f} core-s, {memory / 1e9:.2f} GB"
            )
        ess = json.loads(Path(folder, "region", "summary.json").read_text())["imis"]["raw_ess"]
        print(
            f"{1e3 * core / ess:.1f} ms for each of {ess:,.0f} effective draws, "
            f"start-up and report included; eppasm, {EPPASM_DRAW}"
        )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("what", choices=("likelihood", "country", "epp"))
    parser.add_argument("file", type=Path)
    parser.add_argument("--against", type=Path, metavar="FOLDER", help="a checkout of b7d589d")
    arguments = parser.parse_args()
    if arguments.what == "epp":
        import beside_epp

        beside_epp.compare(arguments.file)
    elif arguments.what == "likelihood":
        likelihood(arguments.file, arguments.against)
    else:
        country(arguments.file)
