# %% [markdown]
# # A first calibration
#
# Does South Africa's prevalence say when behaviour changed? This file is a notebook in the percent
# format, which VS Code, Spyder and Jupyter (with jupytext) open. It also runs as a script.

# %%
import arviz_stats
from matplotlib import pyplot

import hivjax

result = hivjax.fit("south-africa", sampler="imis")  # leave out `sampler` to check it with NUTS too
print(result.summary["verdict"])

# %% [markdown]
# `result.data` is ArviZ data. These are resampled importance draws, not Markov chains, so we ask ArviZ
# for statistics only, and take the effective sample size from the summary.

# %%
print(arviz_stats.summary(result.data, kind="stats", ci_prob=0.95, ci_kind="eti"))
print(f"ESS {result.summary['imis']['ess']:,.0f}")

# %% [markdown]
# The data allow two stories: a late fall in the contact rate with quick movement out of the high-risk
# groups, or an earlier fall with slow movement.

# %%
posterior = result.data["posterior"].to_dataset().squeeze()
pyplot.hexbin(posterior["decline_start_year"], posterior["risk_movement_rate"], gridsize=25, cmap="Blues")
pyplot.xlabel("Year in which the contact rate begins to fall")
pyplot.ylabel("Yearly rate of moving to lower risk")
pyplot.show()
print(f"Probability that the fall began before 1999: {float((posterior['decline_start_year'] < 1999).mean()):.0%}")
