"""Every simulation behind the figures, all at the paper's parameters. The levels of coverage are assumed."""

import itertools
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from hivjax.bundled import bundled
from hivjax.inputs.reading import text
from hivjax.models import calls
from hivjax.models.cremin import Cremin
from hivjax.policy.scenario import Scenario
from hivjax.policy.scenario_files import read_scenarios
from hivjax.surveillance import Stratum
from imisjax import Progress
from imisjax.toolkit import Batched, Listener

VALUES = {name: parameter.default for name, parameter in Cremin.parameters.items()}
PRICES = {"prep_cost": 250, "art_cost": 600}  # US$ a person-year: the paper's, from memory
AGE_GROUPS, YEAR_BY_AGE = range(15, 55, 5), 2004.5

# Figs. S7 and S8 have twelve scenarios with PrEP, which the supplement does not list.
ART = {
    "ART as before": {},
    "ART at CD4 200": {"art_at_200": 1},
    "and at CD4 350": {"art_at_200": 1, "art_at_350": 0.8},
    "and early ART": {"art_at_200": 1, "art_at_350": 0.8, "early_art": 0.8},
}
PREP = {
    "No PrEP": {},
    "PrEP for 40% at 15-24": {"prep_coverage": 0.4, "prep_age_max": 24},
    "PrEP for 80% at 15-24": {"prep_coverage": 0.8, "prep_age_max": 24},
    "PrEP for 80% at 15-54": {"prep_coverage": 0.8},
}
ADHERENCE = (0.95, 0.85, 0.75, 0.65, 0.55, 0.45, 0.35, 0.25)

# Fig. S9's 10 × 10 × 20 = 2,000 combinations. The first level of each adds nothing to their comparator.
SWEEP = {
    "circumcision": np.array([0, *np.linspace(0.4, 0.8, 9)]),
    "early_art": np.linspace(0, 0.9, 10),
    "prep_coverage": np.linspace(0, 0.95, 20),
}
_IN_SWEEP = {"art_at_200": 0.95, "art_at_350": 0.95, "prep_age_max": 24}

Outcomes = dict[str, np.ndarray]  # by quantity, of the policy and of its impact; the year is the last axis


class Runs(NamedTuple):
    years: np.ndarray
    baseline: Outcomes
    table: dict[str, Outcomes]  # by scenario of cremin-combinations.toml
    stack: dict[str, Outcomes]  # by scenario of cremin-stack.toml
    combined: Outcomes  # each (ART, PREP, ADHERENCE, year)
    sweep: Outcomes  # each (*SWEEP, year)
    by_age: dict[str, np.ndarray]  # prevalence and incidence, each (women or men, age group)


class Runner:
    """Runs many scenarios at one set of parameters, a block of scenarios at a time. They must share their dates."""

    def __init__(self) -> None:
        self.model = calls.prepared(Cremin(), ranges={name: (x, x) for name, x in VALUES.items()})
        futures = self.futures = self.model.futures
        baseline = self.baseline = futures.scenario("baseline", PRICES)
        self._program = Batched(lambda x: futures.simulate(x[0], baseline._replace(settings=x[1])), costly=True)

    def __call__(self, scenarios: Sequence[Scenario]) -> Outcomes:
        """The outcomes of the scenarios, each by scenario and year. The impact is against the baseline."""
        both = [self.baseline, *scenarios]
        values = {name: np.full(len(both), x) for name, x in VALUES.items()}
        series = self._program((values, {k: np.array([s.settings[k] for s in both]) for k in self.baseline.settings}))
        policy, without = ({name: x[rows] for name, x in series.items()} for rows in (slice(1, None), slice(1)))
        return jax.device_get(policy | self.futures.impact(policy, without, self.baseline))

    def of_file(self, name: str) -> dict[str, Outcomes]:
        content = text.toml(text.read(bundled("data") / "scenarios" / f"cremin-{name}.toml"))
        scenarios = read_scenarios(PRICES | content, self.futures)
        outcomes = self(scenarios)
        return {s.name: {key: x[row] for key, x in outcomes.items()} for row, s in enumerate(scenarios)}

    def on_grid(self, *axes: Sequence[Mapping[str, Any]]) -> Outcomes:
        """The outcomes of every combination of one set of options from each of `axes`."""
        chosen = ({key: x for part in parts for key, x in part.items()} for parts in itertools.product(*axes))
        outcomes = self([self.futures.scenario("grid", PRICES | options) for options in chosen])
        return {name: x.reshape(*map(len, axes), -1) for name, x in outcomes.items()}


def run_all(progress: Listener) -> Runs:
    progress(Progress("Scenarios", "compiling the model"))
    run = Runner()
    table, stack = run.of_file("combinations"), run.of_file("stack")
    combined = run.on_grid(list(ART.values()), list(PREP.values()), [{"prep_adherence": x} for x in ADHERENCE])
    names, sexes = ("prevalence", "incidence"), ("female", "male")
    strata = [Stratum(sex, age, age + 4, YEAR_BY_AGE, name) for name in names for sex in sexes for age in AGE_GROUPS]
    with jax.enable_x64(True):
        found = jax.jit(lambda values: calls.simulate(run.model, values, strata).values)(VALUES)
    by_age = dict(zip(names, np.reshape(np.asarray(found), (2, 2, -1)), strict=True))
    progress(Progress("Scenarios", "sweeping 2,000 combinations"))
    sweep = run.on_grid(*([_IN_SWEEP | {key: x} for x in levels] for key, levels in SWEEP.items()))
    return Runs(np.array(run.baseline.years), table["Baseline"], table, stack, combined, sweep, by_age)
