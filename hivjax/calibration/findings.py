"""Checks of the model against its data and its solver. The sampler's own checks are imisjax's."""

import itertools
from collections.abc import Collection
from typing import Any

import numpy as np
import xarray as xr
from scipy import stats

from hivjax import measures
from hivjax.calibration.layout import PER_DRAW, Groups
from hivjax.surveillance import Programme

_LARGEST_SOLVER_ERROR = 0.1  # in the log-likelihood, as a root mean square over the posterior
_LARGEST_ART_MISS = 0.05  # as a share of the highest target
_CHANCE = 0.01  # a departure from the model is a misfit if it is less likely than this
_DEGREE, _FEWEST_YEARS = 3, 4  # of the polynomial that a trend is looked for in; and the years that takes
_SOURCES = {
    "anc": "antenatal observations",
    "anc_routine": "figures from routine antenatal testing",
    "survey": "survey estimates",
    "incidence": "estimates of incidence",
}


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


def predictive_checks(groups: Groups) -> tuple[dict[str, Any], list[str]]:
    """By source, how many observations lie outside their 95% posterior predictive interval; and any misfit."""
    observed, sources = groups["observed_data"]["value"].to_numpy(), groups["constant_data"]["source"].to_numpy()
    lower, upper = np.quantile(groups["posterior_predictive"]["value"].to_numpy()[0], [0.025, 0.975], axis=0)
    outside = (observed < lower) | (observed > upper)
    counts = {
        str(source): {"outside": int(outside[sources == source].sum()), "of": int((sources == source).sum())}
        for source in dict.fromkeys(sources)
    }
    misfits = [
        f"the model does not describe the data within their errors: {count['outside']} of {count['of']} "
        f"{_in_words(source)} lie outside their 95% predictive interval, so its intervals are too narrow"
        for source, count in counts.items()
        if stats.binom.sf(count["outside"] - 1, count["of"], 0.05) < _CHANCE
    ]
    return counts, misfits


def share_below(groups: Groups) -> np.ndarray:
    """Of each observation's replicates. Those that tie with it, as counts can, go half each way."""
    observed = groups["observed_data"]["value"].to_numpy()
    replicates = groups["posterior_predictive"]["value"].to_numpy()[0]
    return ((replicates < observed).sum(axis=0) + (replicates <= observed).sum(axis=0) + 1) / (2 * len(replicates) + 2)


def trend_checks(groups: Groups, dispersed: Collection[str] = ()) -> tuple[dict[str, float], list[str]]:
    """By source, the chance of residuals that follow the date as closely as these do; and any misfit.

    This is a smooth test: the Normal scores are fitted with a cubic in the date, whose sum of squares is χ² if they
    are independent. It is conservative, since the data were fitted, and scatter about the cubic is allowed for.
    The estimated dispersion of the `dispersed` sources soaks up misfit, so theirs is an F test against the scatter.
    """
    about, scores = groups["constant_data"], stats.norm.ppf(share_below(groups))
    chances, stretches = {}, {}
    for source in map(str, dict.fromkeys(about["source"].to_numpy())):
        mine = about["source"].to_numpy() == source
        dates, z = about["date"].to_numpy()[mine], scores[mine]
        if len(set(np.floor(dates))) >= _FEWEST_YEARS:
            smooth = np.polynomial.Polynomial.fit(dates, z, _DEGREE)(dates)
            terms, spare = _DEGREE + 1, len(z) - _DEGREE - 1
            followed, scatter = (smooth**2).sum(), ((z - smooth) ** 2).sum() / max(spare, 1)
            chances[source] = float(stats.chi2.sf(followed / max(scatter, 1.0), terms))
            if source in dispersed and spare >= terms and scatter > 0:
                chances[source] = float(stats.f.sf(followed / terms / scatter, terms, spare))
            stretches[source] = _worst_stretch(dates, z)
    misfits = [
        f"the model's trend is not that of the {_in_words(source)}: they lie {stretches[source]}. Their intervals may "
        "still cover the model, but its timing, and what it projects, are in doubt"
        for source, chance in chances.items()
        if chance < _CHANCE / len(chances)
    ]
    return chances, misfits


def _worst_stretch(dates: np.ndarray, scores: np.ndarray) -> str:
    """The run of years whose scores are furthest from zero together."""
    years = np.floor(dates)

    def together(span: tuple[float, float]) -> float:
        inside = (span[0] <= years) & (years <= span[1])
        return scores[inside].sum() / np.sqrt(inside.sum())

    span = max(itertools.combinations(np.unique(years), 2), key=lambda span: abs(together(span)))
    return f"{'above' if together(span) > 0 else 'below'} it from {span[0]:.0f} to {span[1]:.0f}"


def _in_words(source: str) -> str:
    return _SOURCES.get(source) or f"figures for {measures.formula(source).meaning}"
