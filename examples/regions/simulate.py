"""Write surveys.csv for made-up districts. The epidemics are solved by SciPy, apart from hivjax."""

from pathlib import Path

import numpy as np
from scipy.integrate import solve_ivp

DISTRICTS = ("Hills", "Coast", "Plains", "Lakes", "Islands")
MORTALITY, USUAL_SATURATION, SPREAD, TESTED = 0.09, 6.0, 0.15, 2000


def prevalence(years, transmission, saturation, log_seed):
    def change(_, x):
        return x * (transmission * np.exp(-saturation * x) * (1 - x) - MORTALITY * (1 - x) - 0.045)

    return solve_ivp(change, (1985, 2006), [np.exp(log_seed)], t_eval=np.add(years, 0.5), rtol=1e-9, atol=1e-12).y[0]


def surveys(districts):
    """The text of their file, and each district's true prevalence in 2005."""
    rng, lines, truth = np.random.default_rng(0), ["source,year,sex,age_group,positive,n,design_effect,region"], {}
    for name in districts:
        own = rng.lognormal(np.log(0.6), 0.1), rng.lognormal(np.log(USUAL_SATURATION), SPREAD), rng.normal(-5.5, 0.4)
        years = (1990, 1992) if name == "Islands" else range(1990, 2006, 3)
        positive, truth[name] = rng.binomial(TESTED, prevalence(years, *own)), prevalence([2005], *own)[0]
        lines += [f"survey,{year},both,15-49,{x},{TESTED},1,{name}" for year, x in zip(years, positive, strict=True)]
    return "\n".join([*lines, ""]), truth


if __name__ == "__main__":
    text, truth = surveys(DISTRICTS)
    Path(__file__).with_name("surveys.csv").write_text(text)
    print("True prevalence in 2005:", *(f"{name} {x:.1%}" for name, x in truth.items()))
