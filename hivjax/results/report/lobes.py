"""A minor lobe: a tail of one parameter in which the others explain the data in another way.

It is too small to see in a density, and yet it sets the end of that parameter's interval.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from matplotlib.figure import Figure
from scipy import stats

from hivjax import wording
from hivjax.pages.document import Document
from hivjax.pages.figures import BLUE, ORANGE, literal, panels
from hivjax.results.layout import Groups

_TAIL, _NECK = 0.02, 0.05  # shares of the draws: the lobe, and with it those left out of the rest
_APART = 4.0  # Mahalanobis distance, in the rest's standard deviations
_FEWEST_DRAWS = 2000  # distinct values, without which a parameter is not searched for a lobe
_SHOWN = 3  # other parameters


class Lobe(NamedTuple):
    name: str
    is_low: bool
    inside: Bool[np.ndarray, " draw"]
    differing: list[str]  # the other parameters, from the one that differs most


def minor_lobe(draws: Mapping[str, Float[np.ndarray, " draw"]]) -> Lobe | None:
    """The tail furthest from where the trends in the rest of the posterior would put it, if that is far.

    Draws are compared as Normal scores, so a skewed parameter alone makes no lobe.
    """
    names = [name for name, x in draws.items() if len(np.unique(x)) >= _FEWEST_DRAWS]
    if len(names) < 2:
        return None
    ranks = stats.rankdata([draws[name] for name in names], axis=1) / (len(draws[names[0]]) + 1)
    scores, found, furthest = stats.norm.ppf(ranks), None, _APART
    products = scores @ scores.T
    for own, name in enumerate(names):
        for is_low, depth in ((True, ranks[own]), (False, 1 - ranks[own])):
            outer, count = scores[:, depth < _NECK], (depth >= _NECK).sum()
            mean = (scores.sum(axis=1) - outer.sum(axis=1)) / count
            covariance = (products - outer @ outer.T) / count - np.outer(mean, mean) + 1e-6 * np.eye(len(names))
            gap = scores[:, depth < _TAIL].mean(axis=1) - mean
            surprise = gap - covariance[own] / covariance[own, own] * gap[own]
            if (distance := np.sqrt(surprise @ np.linalg.solve(covariance, surprise))) > furthest:
                differing = [names[i] for i in np.argsort(-np.abs(gap)) if i != own]
                found, furthest = Lobe(name, is_low, depth < _TAIL, differing), distance
    return found


def section(page: Document, data: Groups) -> None:
    draws = {str(name): x.to_numpy()[0] for name, x in data["posterior"].items() if name in data["prior"]}
    if (lobe := minor_lobe(draws)) is None:
        return
    edge = (np.max if lobe.is_low else np.min)(draws[lobe.name][lobe.inside])
    places = wording.decimals(draws[lobe.name][lobe.inside].std())
    page.heading("A minor lobe")
    page.paragraph(
        f"In {_TAIL:.0%} of the posterior {lobe.name} is {'below' if lobe.is_low else 'above'} {edge:.{places}f}. "
        "There the other parameters do not follow the trends that they have elsewhere: this is another explanation of "
        "the same data. It moves means little, but it sets the end of that parameter's interval."
    )
    rows = [["Name", "In the lobe: mean (95% interval)", "Elsewhere"]]
    for name in (lobe.name, *lobe.differing[: 2 * _SHOWN]):
        parts = draws[name][lobe.inside], draws[name][~lobe.inside]
        rows.append([name, *(wording.interval(x.mean(), *np.quantile(x, [0.025, 0.975])) for x in parts)])
    page.table(rows)
    page.figure(_scatter(draws, lobe), "The minor lobe", "Each point is a draw. Those of the lobe are orange.")


def _scatter(draws: Mapping[str, np.ndarray], lobe: Lobe) -> Figure:
    figure, all_axes = panels(min(_SHOWN, len(lobe.differing)), _SHOWN, (3.4, 2.8))
    x = draws[lobe.name]
    for axes, name in zip(all_axes, lobe.differing, strict=False):
        for chosen, colour, alpha in ((~lobe.inside, BLUE, 0.12), (lobe.inside, ORANGE, 0.7)):
            axes.plot(x[chosen], draws[name][chosen], ".", color=colour, alpha=alpha, markersize=3, markeredgewidth=0)
        axes.set(xlabel=literal(lobe.name), ylabel=literal(name))
        axes.ticklabel_format(useOffset=False)
    return figure
