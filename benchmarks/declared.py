"""How fast is a declared model? It needs a C compiler, and takes a few minutes on an idle machine:

python benchmarks/declared.py solve [--against FOLDER]           # beside C, the array form, and a larger model
python benchmarks/declared.py fit [--against FOLDER] [--seeds 0 1]  # a fit by IMIS, in turns with the array form's

The model is examples/cascade. With --against, the array form is run by that checkout of hivjax. --study names another
folder with a study.toml of the same model.
"""

import argparse
import ctypes
import json
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import jobs

EXAMPLE, OTHER_FORMS = jobs.HERE / "examples" / "cascade", jobs.HERE / "benchmarks" / "cascade"
DRAWS, C_STEPS = 2304, 160
TURNS = 24  # The guard checks each of the first eight calls, and few of the hundreds more that a fit makes
# The same model in ten places, whose people take a tenth of their partners from anywhere.
IN_TEN_PLACES = {
    "UNTREATED = [": "PLACES = list(range(10))\nEVENLY = table([0.1] * 10, place=PLACES)\nUNTREATED = [",
    "dimensions = {": 'dimensions = {"place": PLACES, ',
    '("sex", "age", "risk"': '("place", "sex", "age", "risk"',
    "ADULTS_IN_1985 * RISK_SHARES": "ADULTS_IN_1985 * RISK_SHARES * EVENLY",
    'into={"age"': 'into={"place": EVENLY, "age"',
    "people.everyone": 'people.everyone.sum("place")',
    "mixing=[": "mixing=[0.9 * same(place=PLACES) + 0.1 * EVENLY.of_partner(), ",
}


def written(study: Path, folder: Path, model: str) -> Path:
    shutil.copytree(study, folder)
    (folder / "model.py").write_text(model, encoding="utf-8")
    return folder / "study.toml"


def timed(work: Callable[[], object]) -> tuple[float, float]:
    """The core-seconds of the first call, which compiles, and the median µs for each draw after that."""
    seconds = []
    for _ in range(1 + TURNS):
        began = time.process_time()
        work()
        seconds.append(time.process_time() - began)
    return seconds[0], sorted(seconds[1:])[TURNS // 2] / DRAWS * 1e6


def measure(study: str, library: str, with_gradient: bool) -> None:
    """Print the times of a study's likelihood, with the guard's checks and the data's terms, and of the C beside it."""
    jobs.keep_to_one_core()
    import jax
    import numpy as np

    import hivjax
    import imisjax

    jax.config.update("jax_enable_x64", True)
    home = "imisjax.model" if (Path(imisjax.__file__).parent / "model").is_dir() else "imisjax"
    loaded, modules = hivjax.load_study(study), [sys.modules[f"{home}.{name}"] for name in ("evaluate", "target")]
    evaluate = modules[0].Evaluator(modules[1].Target(loaded.numpyro_model))
    draws = evaluate.prior_values(np.random.default_rng(0), DRAWS)
    table = np.stack([draws[name] for name in loaded.model.parameters], axis=1)
    in_fours, out = np.ascontiguousarray(table.reshape(-1, 4, table.shape[1]).mT), np.zeros(DRAWS)
    pointers = [x.ctypes.data_as(ctypes.c_void_p) for x in (in_fours, out)]
    found = {"likelihood": timed(lambda: evaluate.log_likelihood(draws))}
    found["c"] = timed(lambda: ctypes.CDLL(library).run(*pointers, DRAWS // 4, C_STEPS))
    if with_gradient:
        position = evaluate.position(draws)
        found["gradient"] = timed(lambda: evaluate._automatic(position, np.float64(1), np.float64(1)))
    print(json.dumps(found))


def solve(studies: dict[str, Path], against: Path, scratch: Path) -> None:
    library = str(scratch / "cascade.so")
    options = ["-O3", "-march=native", "-DW=4", "-shared", "-fPIC"]
    subprocess.run(["cc", *options, "-o", library, OTHER_FORMS / "cascade.c", "-lm"], check=True)
    found = {}
    for name, study in studies.items():
        variables = jobs.environment(against if name == "arrays" else jobs.HERE)
        variables |= {
            "JAX_ENABLE_COMPILATION_CACHE": "false",
            "PYTHONPATH": f"{variables['PYTHONPATH']}:{Path(__file__).parent}",
        }
        code = f"import declared; declared.measure({str(study)!r}, {library!r}, {name == 'declared'})"
        said = subprocess.run([sys.executable, "-P", "-c", code], env=variables, check=True, stdout=subprocess.PIPE)
        found[name] = json.loads(said.stdout)
        print(
            f"{name}: " + "; ".join(f"{key} {x[1]:.0f} µs, first call {x[0]:.1f} s" for key, x in found[name].items())
        )
    times = {name: {key: x[1] for key, x in each.items()} for name, each in found.items()}
    compiling = {name: x["likelihood"][0] - x["likelihood"][1] * DRAWS / 1e6 for name, x in found.items()}
    ours = times["declared"]["likelihood"]
    ratios = {
        "Declared over the array form": ours / times["arrays"]["likelihood"],
        "Declared over C": ours / times["declared"]["c"],
        "A gradient over a likelihood": times["declared"]["gradient"] / ours,
        "Ten times the compartments, to solve": times["larger"]["likelihood"] / ours,
        "Ten times the compartments, to compile": compiling["larger"] / compiling["declared"],
    }
    print("\n".join(f"{words}: {ratio:.2f}" for words, ratio in ratios.items()))


def fit(studies: dict[str, Path], against: Path, scratch: Path, seeds: list[int]) -> None:
    for seed in seeds:
        seconds = {}
        for name, checkout in (("declared", jobs.HERE), ("arrays", against)):
            options = str(studies[name]), "--sampler", "imis", "--seed", str(seed)
            job = jobs.fit(scratch / "fit" / name, scratch / f"cache-{name}-{seed}", *options, checkout=checkout)
            imis, seconds[name] = job.summary["imis"], job.core_seconds
            print(
                f"{name}, seed {seed}: status {job.status}, {job.core_seconds:.0f} core-s, {job.gigabytes:.1f} GB, "
                f"{imis['evaluations']:,} simulations, log evidence {imis['log_evidence']:.2f}",
                flush=True,
            )
        print(f"Declared, the fit takes {seconds['declared'] / seconds['arrays']:.2f} of the array form's core time.")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("what", choices=("solve", "fit"))
    parser.add_argument("--against", type=Path, default=jobs.HERE)
    parser.add_argument("--study", type=Path, default=EXAMPLE)
    parser.add_argument("--seeds", type=int, nargs="+", default=[0])
    arguments = parser.parse_args()
    larger = declared = (EXAMPLE / "model.py").read_text(encoding="utf-8")
    for old, new in IN_TEN_PLACES.items():
        assert old in larger, old
        larger = larger.replace(old, new)
    models = {
        "declared": declared,
        "arrays": (OTHER_FORMS / "in_arrays.py").read_text(encoding="utf-8"),
        "larger": larger,
    }
    with tempfile.TemporaryDirectory() as folder:
        scratch = Path(folder)
        studies = {name: written(arguments.study, scratch / name, text) for name, text in models.items()}
        if arguments.what == "solve":
            solve(studies, arguments.against.resolve(), scratch)
        else:
            fit(studies, arguments.against.resolve(), scratch, arguments.seeds)
