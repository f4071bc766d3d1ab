"""Fit the Islands alone and with the other districts, and draw both: python examples/regions/compare.py [FOLDER]"""

import sys
from pathlib import Path

import numpy as np
from matplotlib import pyplot, ticker

import hivjax

YEARS = list(range(1986, 2006))

if __name__ == "__main__":
    study, out = Path(__file__).with_name("study.toml"), Path(sys.argv[1] if len(sys.argv) > 1 else "results")
    islands = hivjax.load_study(study, region="Islands")
    fits = {
        "Alone": hivjax.fit(islands, out / "islands", reuse=True),
        "With the other districts": hivjax.fit_country(study, out / "districts").regions["Islands"],
    }
    figure, axes = pyplot.subplots(figsize=(6.4, 3.6), layout="constrained")
    for (label, fit), colour in zip(fits.items(), ("#999999", "#0072B2"), strict=True):
        draws = islands.simulate(fit.draws(2000), YEARS)["prevalence"].sel(sex="both", ages="15-49")
        lower, median, upper = np.quantile(draws.transpose("draw", "year"), [0.025, 0.5, 0.975], axis=0)
        axes.fill_between(YEARS, lower, upper, color=colour, alpha=0.3, linewidth=0)
        axes.plot(YEARS, median, color=colour, label=label)
        print(f"{label}: {median[-1]:.1%} ({lower[-1]:.1%} to {upper[-1]:.1%}) in {YEARS[-1]}")
    axes.plot(islands.rows["year"] - 0.5, islands.rows["prevalence"], "ko", label="Surveys")
    axes.set(title="Prevalence in the Islands, ages 15-49: medians and 95% intervals", xticks=range(1990, 2006, 5))
    axes.yaxis.set_major_formatter(ticker.PercentFormatter(1, decimals=0))
    axes.legend(loc="upper left", frameon=False)
    figure.savefig(out / "islands.png", dpi=110)
