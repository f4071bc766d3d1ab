"""The numbers that the paper quotes, and others beside them. Prevalences and shares are percentages."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.linalg import expm
from scipy.optimize import brentq

from hivjax.bundled import bundled
from hivjax.models.medlock_galvani import tables
from hivjax.models.medlock_galvani.tables import AGE_GAP, ASYMPTOMATIC, FEMALE, MALE
from hivjax.papers.medlock_galvani.runs import YEARS, Limit, Runs

SCENARIO_LABELS = {
    "baseline": "Baseline",
    "young_women": "Young women",
    "late_infectivity": "Late infectivity",
    "late_and_short": "Late and short",
}
YOUNG = {"women 15-19": (FEMALE, 15), "women 20-24": (FEMALE, 20), "men 15-19": (MALE, 15), "men 20-24": (MALE, 20)}


class Statistic(NamedTuple):
    label: str
    value: float
    decimals: int = 2

    @property
    def text(self) -> str:
        return f"{self.value:.{self.decimals}f}"


def published() -> Any:
    """A table, by quantity, of the paper's `value` and the `tolerance` within which ours counts as the same."""
    return pd.read_csv(bundled("data") / "medlock-galvani" / "published.csv", index_col="quantity")


def young_groups(limit: Limit) -> np.ndarray:
    return np.array([limit.percent(sex, age, age + 5) for sex, age in YOUNG.values()])


def of_variant(runs: Runs, variant: str) -> dict[str, Statistic]:
    limits, found = runs.limits[variant], {}
    for name, label in SCENARIO_LABELS.items():
        found[f"{name}_r0"] = Statistic(f"{label}: R0", limits[name].r0, 3)
        found[f"{name}_prevalence"] = Statistic(f"{label}: asymptotic prevalence, %", limits[name].percent())
        for who, percent in zip(YOUNG, young_groups(limits[name]), strict=True):
            found[f"{name}_{who.replace(' ', '_').replace('-', '_')}"] = Statistic(f"{label}: in {who}, %", percent)

    baseline, young_women = limits["baseline"], limits["young_women"]
    in_2004 = [100 * tables.PREVALENCE_2005[list(tables.GROUP_FROM).index(age), sex] for sex, age in YOUNG.values()]
    above = (young_groups(young_women) > in_2004).sum()
    below = (young_groups(limits["late_and_short"]) < young_groups(baseline)).sum()
    course = dict(zip(YEARS, 100 * runs.courses[variant][:, -1], strict=True))
    return found | {
        "baseline_r0_as_printed": Statistic("Baseline: R0 as printed", baseline.r0, 3),
        "young_women_r0_rise": Statistic("Young women: rise in R0, %", 100 * (young_women.r0 / baseline.r0 - 1), 1),
        "young_women_groups_above_2004": Statistic("Young women: young groups above their 2004 level", above, 0),
        "late_and_short_groups_below_baseline": Statistic("Late and short: young groups below baseline", below, 0),
        "baseline_women": Statistic("Baseline: in all women, %", baseline.percent(FEMALE)),
        "baseline_men": Statistic("Baseline: in all men, %", baseline.percent(MALE)),
        "baseline_15_49": Statistic("Baseline: at ages 15-49, %", baseline.percent(age_from=15, age_to=50)),
        "growth_without_hiv": Statistic("Population growth a year, without HIV", runs.growth_without_hiv[variant], 5),
        "growth_with_hiv": Statistic("Population growth a year, with endemic HIV", baseline.growth_rate, 5),
        **{f"prevalence_{y}": Statistic(f"Prevalence at the start of {y}, %", course[y]) for y in (2015, 2025, 2100)},
        **_of_inputs(runs),
    }


def contacts_per_person(runs: Runs) -> np.ndarray:
    """The contacts that a person has in a year, by age band and sex."""
    return np.column_stack([runs.contacts.sum(axis=1), runs.contacts.sum(axis=0)]) / runs.people


def _of_inputs(runs: Runs) -> dict[str, Statistic]:
    """The statistics of the model's inputs, which are the same for every variant.

    The medians are those of the Methods' rates.
    """
    percent = 100 * runs.contacts / runs.contacts.sum()
    near, older = percent[np.isin(AGE_GAP, (5, 10))].sum(), percent[AGE_GAP > 0].sum()
    medians = [_median_years(stages) for stages in range(1, 5)]
    return {
        "most_contacts": Statistic("Most contacts a year in any band", contacts_per_person(runs).max()),
        "contacts_man_1_or_2_bands_older": Statistic("Contacts with the man 1 or 2 bands older, %", near, 1),
        "contacts_man_older": Statistic("Contacts with the man in any older band, %", older, 1),
        "median_months_to_symptomatic": Statistic("Median months to symptoms", 12 * medians[0], 1),
        "median_months_to_late_symptomatic": Statistic("Median months to late symptoms", 12 * medians[1], 1),
        "median_years_to_aids": Statistic("Median years to AIDS", medians[2]),
        "median_years_to_death": Statistic("Median years to death", medians[3]),
    }


def _median_years(stages: int) -> Any:
    """The median years from the end of acute infection through so many stages, with no other cause of death."""
    rates = tables.EXIT_RATE_ADULTS[ASYMPTOMATIC:][:stages]
    flows = np.diag(-rates) + np.diag(rates[:-1], -1)
    return brentq(lambda years: np.asarray(expm(flows * years))[:, 0].sum() - 0.5, 0, 100)
