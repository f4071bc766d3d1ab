"""The paper's inputs, from data/medlock-galvani/, whose README gives their sources. Rates are per year."""

import numpy as np
import pandas as pd

from hivjax.bundled import bundled

MALE, FEMALE = range(2)  # as in `SEXES`; the paper numbers women first
ACUTE, ASYMPTOMATIC, SYMPTOMATIC, LATE_SYMPTOMATIC, AIDS = range(5)
STAGE_LABELS = ("Acute", "Asymptomatic", "Symptomatic", "Late symptomatic", "AIDS")

ADULT_AGE = 15
BIRTH_SHARE = np.array([0.5033, 0.4967])  # p, by sex
VERTICAL_TRANSMISSION = 0.35  # σ: the infected share of births to infected mothers
ACTIVE_UNTIL = np.array([65, 55])  # by sex: contacts run from `ADULT_AGE` to this birthday

_ages, _contacts, _stages = (
    pd.read_csv(bundled("data") / "medlock-galvani" / f"{name}.csv") for name in ("ages", "contacts", "stages")
)


def _columns(table: pd.DataFrame, names: str | list[str]) -> np.ndarray:
    return np.array(table[names], float)


# By the age groups of Table 3, of which the last is open; and by sex.
GROUP_FROM = _columns(_ages, "age_from")
CENSUS = _columns(_ages, ["men", "women"])  # Table 1
MORTALITY = _columns(_ages, ["mortality_men", "mortality_women"])  # μ, without HIV
PREVALENCE_2005 = _columns(_ages, ["prevalence_men", "prevalence_women"])  # mostly a stand-in

# By the five-year bands 15-19 to 60-64, in which people have contacts and births.
BAND_YEARS = 5
BAND_FROM = _columns(_contacts, "man_from")
IS_ACTIVE = BAND_FROM[:, None] < ACTIVE_UNTIL  # (band, sex)
FERTILITY = _columns(_ages, "fertility")[np.searchsorted(GROUP_FROM, BAND_FROM)]  # m
CONTACTS = np.zeros((len(BAND_FROM),) * 2)  # ρ of Table 5: (man's band, woman's band)
CONTACTS[:, IS_ACTIVE[:, FEMALE]] = _columns(_contacts, [f"woman_{age:g}" for age in BAND_FROM[IS_ACTIVE[:, FEMALE]]])
AGE_GAP = BAND_FROM[:, None] - BAND_FROM  # the man's band less the woman's, in years

# By stage. The exit rates are γ1 to γ4, then ν, the death rate with AIDS.
INFECTIVITY = _columns(_stages, "infectivity")  # β, per contact
EXIT_RATE_CHILDREN = _columns(_stages, "exit_rate_children")
EXIT_RATE_ADULTS = _columns(_stages, "exit_rate_adults")
EXIT_RATE_ADULTS_RESULTS = _columns(_stages, "exit_rate_adults_results")
STAGE_SHARE_CHILDREN, STAGE_SHARE_ADULTS = (  # Table 2, whose columns miss 100% by rounding
    percent / percent.sum() for percent in _columns(_stages, ["percent_children", "percent_adults"]).T
)
