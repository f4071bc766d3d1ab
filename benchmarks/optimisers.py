"""Evaluations and time to come within 0.1% of the best budget: gradients, BALLSD and sciris.asd.

    python benchmarks/optimisers.py [FIT] [--draws 24] [--seeds 10]

The problem is `hivjax optimise`'s default, an illustration on assumed spending. sciris is in the `peers` extra.
"""

import argparse
import contextlib
import time

import jax
import numpy as np
import sciris

import hivjax
from hivjax.analyses.budget import search
from hivjax.analyses.budget.ballsd import ballsd
from hivjax.analyses.budget.objective import Objective
from hivjax.analyses.budget.question import Question, limits_of
from hivjax.commands import terminal
from hivjax.inputs.reading import text
from hivjax.models.optima.mode import bundled_mode
from hivjax.models.optima.outcomes import OptimaOutcomes
from hivjax.models.optima.programmes import BUNDLED_PROGRAMMES, read_programmes
from hivjax.policy.outcomes import BLOCK

CLOSE, MOST_EVALUATIONS = 1e-3, 1000


class Stop(Exception):
    pass


class Watched:
    """Stands in for `Outcomes`, and ends a search at its first evaluation that is close enough."""

    def __init__(self, objective: Objective, goal: float) -> None:
        self.objective, self.goal, self.evaluations, self.reached = objective, goal, 0, False

    def totals(self, *arguments: object) -> np.ndarray:
        return self._seen(self.objective.outcomes.totals(*arguments))

    def with_gradient(self, *arguments: object) -> tuple[np.ndarray, np.ndarray]:
        totals, gradient = self.objective.outcomes.with_gradient(*arguments)
        return self._seen(totals), gradient

    def _seen(self, totals: np.ndarray) -> np.ndarray:
        self.evaluations += 1
        self.reached = self.objective.summed(totals)[0] <= self.goal
        if self.reached or self.evaluations == MOST_EVALUATIONS:
            raise Stop
        return totals


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument(
        "fit", nargs="?", help="a fit of swaziland (the bundled mode, which leaves a block nearly empty)"
    )
    parser.add_argument("--draws", type=int, default=BLOCK)
    parser.add_argument("--seeds", type=int, default=10)
    arguments = parser.parse_args()
    jax.config.update("jax_enable_x64", True)

    model = hivjax.load_study("swaziland").model
    file = read_programmes(text.read(BUNDLED_PROGRAMMES), model.tables)
    outcomes, limits = OptimaOutcomes(model, model.epidemic, file), limits_of(file, Question())
    if arguments.fit:
        cases = outcomes.cases(hivjax.load_result(arguments.fit).draws(arguments.draws), np.random.default_rng(0))
    else:
        cases = outcomes.cases(bundled_mode(), None)
    objective = Objective(outcomes, cases, {"infections": 1}, limits.years)
    current = np.array([[programme.current for programme in file.each]])
    optimal = search.polished(objective, limits, current)
    assert search.checked(objective, limits, optimal).passed
    best, claims = (
        objective.values(optimal[None])[0],
        (current - limits.floor).ravel(),
    )  # both programs are now compiled

    def by_adam(watched: Objective, seed: int) -> None:
        for _ in search.adam(watched, limits, search.claims_of(current, limits)[None]):
            pass

    def by_ballsd(watched: Objective, seed: int) -> None:
        ballsd(search.without_gradients(watched, limits)[0], claims, np.random.default_rng(seed))

    def by_asd(watched: Objective, seed: int) -> None:
        value = search.without_gradients(watched, limits)[0]  # in infections again, for its absolute tolerance
        sciris.asd(lambda x: value(x) * watched.size, claims, xmin=0 * claims, randseed=seed, verbose=0, die=True)

    contestants = {
        "Adam (optax)": (by_adam, 1),
        "SLSQP": (lambda watched, seed: search.polished(watched, limits, current), 1),
        "BALLSD": (by_ballsd, arguments.seeds),
        f"sciris.asd {sciris.__version__}": (by_asd, arguments.seeds),
    }
    table = [["Method", "Reached", "Evaluations, median (range)", "Core-seconds, median"]]
    for name, (run, seeds) in contestants.items():
        results = []
        for seed in range(seeds):
            watched, began = Watched(objective, best * (1 + CLOSE)), time.process_time()
            with contextlib.suppress(Stop):
                run(objective._replace(outcomes=watched), seed)
            results.append((watched.evaluations, time.process_time() - began) if watched.reached else (np.inf, np.inf))
        counts, seconds = np.array(results).T
        evaluations = f"{np.median(counts):g} ({counts.min():g} to {counts.max():g})"
        table.append([name, f"{np.isfinite(counts).sum()} of {seeds}", evaluations, f"{np.median(seconds):.2f}"])
    print(f"Draws: {cases.size}. Fewest infections: {best:,.0f}. Adam's and SLSQP's evaluations include a gradient.")
    terminal.print_table(table)
    terminal.print_notes([file.caveat])


if __name__ == "__main__":
    main()
