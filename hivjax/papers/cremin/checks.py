"""hivjax's figures beside the few that the supplement prints, and beside those of an independent calculation."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

from hivjax.bundled import bundled
from hivjax.models.cremin.natural_history import DEAD, flows, reachable
from hivjax.models.cremin.policies import CHOICES
from hivjax.papers.cremin.runs import Outcomes

PRINTED, REFERENCE_RUN, SCENARIOS = "the supplement", "independent reference run", "independent scenario table"
_COLUMNS = {  # of the reference run: our quantity, and the last digit that is given
    "population": ("population", 1),
    "prevalence_15_49": ("prevalence", 1e-6),
    "prevalence_women_15_49": ("prevalence_female", 1e-6),
    "prevalence_men_15_49": ("prevalence_male", 1e-6),
    "incidence_15_54": ("incidence", 1e-6),
    "new_infections_per_year": ("infections_per_year", 1),
    "on_art": ("on_art", 1),
}


class Check(NamedTuple):
    source: str
    case: str  # a year or a scenario
    quantity: str
    expected: float
    hivjax: float
    tolerance: float

    @property
    def agrees(self) -> bool:
        return bool(abs(self.hivjax - self.expected) <= self.tolerance)


def table_of(name: str) -> pd.DataFrame:
    return pd.read_csv(bundled("data") / name)


def mean_survival() -> float:
    """Years from infection to death, without ART or other causes of death."""
    stages = reachable(())
    leaving = np.zeros((len(stages), len(stages)))
    for (origin, to), rate in flows({}).items():
        if origin in stages:
            leaving[stages.index(origin), stages.index(origin)] += rate
            if to != DEAD:
                leaving[stages.index(origin), stages.index(to)] -= rate
    return float(np.linalg.inv(leaving)[stages.index("acute")].sum())


def prep_effectiveness(adherence: float, years: float = 2) -> float:
    """The effectiveness of PrEP that a trial would measure, by the supplement's last formula.

    There are 48 acts a year, each with a risk of 0.001.
    """
    acts, risk, efficacy = 48 * years, 0.001, float(CHOICES["prep_efficacy"].default)
    escape = (1 - risk) ** (acts * (1 - adherence)) * (1 - (1 - efficacy) * risk) ** (acts * adherence)
    return 1 - (1 - escape) / (1 - (1 - risk) ** acts)


def against_supplement() -> list[Check]:
    """Checks of survival and PrEP's effectiveness against the supplement, to the last digit that it prints."""
    printed = {2: (0.70, 0.005), 3: (0.695, 0.0005), 4: (0.690, 0.0005), 5: (0.685, 0.0005)}
    return [Check(PRINTED, "without ART", "mean survival, years", 11.0, mean_survival(), 0.05)] + [
        Check(PRINTED, f"over {years} years", "PrEP effectiveness", value, prep_effectiveness(0.95, years), tolerance)
        for years, (value, tolerance) in printed.items()
    ]


def against_reference_run(years: np.ndarray, baseline: Outcomes) -> list[Check]:
    """Checks of the baseline against the reference run, to 0.1% or the last digit."""
    reference = table_of("cremin/reference-run.csv")
    return [
        Check(REFERENCE_RUN, f"{year:g}", name, x, baseline[name][list(years).index(year)], max(1e-3 * x, digit))
        for column, (name, digit) in _COLUMNS.items()
        for year, x in zip(reference["time"], reference[column], strict=True)
    ]


def against_scenarios(outcomes: Mapping[str, Outcomes]) -> list[Check]:
    """Checks of each scenario's outcomes in 2023 against the reference's, to 1%."""
    return [
        Check(SCENARIOS, row["scenario"], name, x, outcomes[row["scenario"]][name][-1], max(0.01 * x, 1e-9))
        for row in table_of("cremin/reference-scenarios.csv").to_dict("records")
        for name, x in row.items()
        if name != "scenario" and not np.isnan(x)
    ]
