"""Write counts.csv from known parameters. The equations are written out again here, and solved by SciPy."""

from pathlib import Path

import numpy as np
from scipy.integrate import solve_ivp
from scipy.special import expit

TRUTH = {"transmission": 0.55, "saturation": 9, "log_seed": -6.5, "testing": 0.15, "treatment": 0.4, "dispersion": 50}
YEARS = {"hiv_deaths": range(1988, 2020), "diagnoses": range(1995, 2020), "on_art": range(2005, 2020)}
SURVEYS, TESTED = (2004, 2008, 2012, 2016), 8000


def diagnoses(year, unaware):
    return TRUTH["testing"] * expit((year - 1998) / 3) * unaware


def change(year, people):
    susceptible, unaware, aware, _ = people
    rate = TRUTH["transmission"] * np.exp(-TRUTH["saturation"] * (1 - susceptible / people.sum()))
    infections = rate * (unaware + aware) / people.sum() * susceptible
    starts = TRUTH["treatment"] * expit((year - 2007) / 1.5) * aware
    arriving = np.array([0.04 * people.sum(), infections, diagnoses(year, unaware), starts])
    return arriving - [*arriving[1:], 0] - people * [0.02, 0.12, 0.12, 0.04]


def table(seed=0):
    rng, infected = np.random.default_rng(seed), 1e6 * np.exp(TRUTH["log_seed"])
    course = solve_ivp(change, (1980, 2020), [1e6 - infected, infected, 0, 0], rtol=1e-10, dense_output=True).sol
    lines = ["source,year,sex,age_min,age_max,count,positive,n"]
    for source, years in YEARS.items():
        for year in years:
            _, unaware, aware, on_art = course(year + 0.5)  # a whole year means its middle
            deaths = 0.1 * (unaware + aware) + 0.02 * on_art
            mean = {"hiv_deaths": deaths, "diagnoses": diagnoses(year + 0.5, unaware), "on_art": on_art}[source]
            dispersion = 400 if source == "on_art" else TRUTH["dispersion"]
            lines.append(
                f"{source},{year},both,15,49,{rng.negative_binomial(dispersion, dispersion / (dispersion + mean))},,"
            )
    for year in SURVEYS:
        people = course(year + 0.5)
        lines.append(f"survey,{year},both,15,49,,{rng.binomial(TESTED, 1 - people[0] / people.sum())},{TESTED}")
    return "\n".join(lines) + "\n"


if __name__ == "__main__":
    Path(__file__).with_name("counts.csv").write_text(table())
