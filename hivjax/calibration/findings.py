"""Checks of the model against its data and its solver. The sampler's own checks are imisjax's."""

from typing import Any

import numpy as np
import xarray as xr
from scipy import stats

from hivjax.calibration.trends import PER_DRAW
from hivjax.models.protocol import Programme
from hivjax.surveillance import FURTHER_MEASURES

_LARGEST_SOLVER_ERROR = 0.1  # in the log-likelihood, as a root mean square over the posterior
_LARGEST_ART_MISS = 0.05  # as a share of the highest target
_CHANCE = 0.01  # so many observations outside their intervals are a misfit if they are less likely than this
_SOURCES = {"anc": "antenatal observations", "survey": "survey estimates", "incidence": "estimates of incidence"}
_SOURCES |= {source: f"figures for the {meaning}" for source, meaning in FURTHER_MEASURES.items()}


def solver_error(errors: np.ndarray) -> tuple[float, list[str]]:
    """From each draw's change in the log-likelihood with shorter steps; and the problem, if it is one."""
    error = float(np.sqrt(np.mean(errors**2)))
    problem = (
        f"the solver's steps are too long for these parameters: shorter steps change the log-likelihood by {error:.2g}"
    )
    return error, [] if error <= _LARGEST_SOLVER_ERROR else [problem]


def missed_art_target(art: Programme | None, trends: xr.Dataset) -> list[str]:
    if art is None or "fraction_on_art" not in trends:
        return []
    reached = trends["fraction_on_art"].sel(sex="both").mean(PER_DRAW).to_numpy()
    return art_shortfall(art, trends["date"].to_numpy(), reached)


def art_shortfall(art: Programme, dates: np.ndarray, reached: np.ndarray) -> list[str]:
    """From the mean fraction of adults on ART at each date."""
    target = np.interp(dates, art.dates, art.fractions)
    worst = np.abs(reached - target).argmax()
    if abs(reached[worst] - target[worst]) <= _LARGEST_ART_MISS * target.max():
        return []
    cure = "Too few are eligible or stay on ART: widen `eligibility` under [programme], or lower --dropout"
    if reached[worst] > target[worst]:
        cure = "The numbers fall faster than people leave ART: check them, or raise --dropout"
    if not art.eligibility:  # the model is the user's own
        cure = "Check how its equations follow art_target"
    return [
        f"the model misses the ART target: at {dates[worst]:g} it treats {reached[worst]:.2%} of adults, "
        f"against {target[worst]:.2%} in the data. {cure}"
    ]


def predictive_checks(groups: dict[str, xr.Dataset]) -> tuple[dict[str, Any], list[str]]:
    """By source, how many observations lie outside their 95% posterior predictive interval; and any misfit."""
    observed, sources = groups["observed_data"]["prevalence"].to_numpy(), groups["constant_data"]["source"].to_numpy()
    lower, upper = np.quantile(groups["posterior_predictive"]["prevalence"].to_numpy()[0], [0.025, 0.975], axis=0)
    outside = (observed < lower) | (observed > upper)
    counts = {
        str(source): {"outside": int(outside[sources == source].sum()), "of": int((sources == source).sum())}
        for source in dict.fromkeys(sources)
    }
    misfits = [
        f"the model does not describe the data within their errors: {count['outside']} of {count['of']} "
        f"{_SOURCES.get(source, source)} lie outside their 95% predictive interval, so its intervals are too narrow"
        for source, count in counts.items()
        if stats.binom.sf(count["outside"] - 1, count["of"], 0.05) < _CHANCE
    ]
    return counts, misfits
