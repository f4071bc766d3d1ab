"""How often does the cross-check cry wolf, and what can it see?

python benchmarks/cross_check.py alarms          # checked fits of posteriors with exact answers
python benchmarks/cross_check.py power FOLDER    # of the fits that seeds.py left there
"""

import sys
import warnings
from collections import Counter
from pathlib import Path

import numpy as np

import hivjax
import imisjax
from imisjax.mcmc.comparison import cross_check

sys.path.insert(0, str(Path(__file__).parents[1] / "tests" / "inference"))
import problems

PROBLEMS = (problems.easy, problems.cauchy_prior, problems.against_a_bound, problems.simplex, problems.banana)
SEEDS, SHIFTS = range(8), (0.1, 0.15, 0.2, 0.25, 0.3)


def alarms() -> None:
    warnings.simplefilter("ignore", imisjax.ConvergenceWarning)
    for problem in PROBLEMS:
        known, outcomes = problem(), Counter()
        for seed in SEEDS:
            data = imisjax.sample(known.model, sampler="both", seed=seed)
            problems.assert_right(data, known)
            outcomes[imisjax.summary(data)["cross_check"]["outcome"]] += 1
        print(problem.__name__, dict(outcomes), flush=True)


def power(folder: str) -> None:
    """IMIS's draws of one parameter at a time are moved, up and down, by some standard deviations."""
    seen: dict[float, list[bool]] = {shift: [] for shift in SHIFTS}
    for path in sorted(Path(folder).glob("*/posterior.nc")):
        result = hivjax.load_result(path)
        inside, limit = (
            result.data["nuts_sample_stats"]["within_bounds"].to_numpy(),
            result.summary["cross_check"]["limit"],
        )
        for name, chains in result.chains["posterior"].items():
            x, copies = np.unique(result.draws()[name], return_counts=True)
            for shift, sign in ((shift, sign) for shift in SHIFTS for sign in (1, -1)):
                moved = {name: x + sign * shift * x.std()}
                mean = cross_check(moved, copies / copies.sum(), {name: chains.to_numpy()}, inside).comparisons[0]
                seen[shift].append(abs(mean.z) > limit)  # the ends of a bounded parameter would flatter it
    for shift, found in seen.items():
        print(f"{shift} sd: seen in {np.mean(found):.0%} of {len(found)}")


if __name__ == "__main__":
    if sys.argv[1:2] not in (["alarms"], ["power"]):
        sys.exit(__doc__)
    {"alarms": alarms, "power": power}[sys.argv[1]](*sys.argv[2:])
