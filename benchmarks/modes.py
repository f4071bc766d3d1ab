"""How often is the sampler fooled by a posterior with several modes? A few minutes for each seed:

python benchmarks/modes.py [SEED ...]

The targets are those of tests/inference/many_modes.py, whose answers are exact. IMIS runs alone, with its defaults.
"""

import sys
import time
from collections import Counter

import jobs

sys.path.insert(0, str(jobs.HERE / "tests" / "inference"))
import many_modes

import imisjax

if __name__ == "__main__":
    for group in ("WITHIN_REACH", "AT_THE_LIMIT"):
        counts = Counter[str]()
        for name, make in getattr(many_modes, group).items():
            for seed in map(int, sys.argv[1:] or ["0"]):
                began = time.process_time()
                outcome, data = many_modes.outcome(known := make(), seed)
                counts[outcome] += 1
                seconds = time.process_time() - began
                cost = f"{imisjax.summary(data)['imis']['evaluations']:,} likelihoods, {seconds:.0f} core-s"
                why = data.attrs["verdict"][:200] * (outcome == many_modes.RED)
                if known.basin is not None:
                    cost += f"; the narrow mode's basin holds {known.basin:.0e} of the prior"
                print(f"{name}, seed {seed}: {outcome}; {cost}. {why}", flush=True)
        print(f"{group}: {', '.join(f'{count} {outcome}' for outcome, count in counts.items())}", flush=True)
