"""The mean and the quantiles of a mixture of several fits' draws."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd
from jaxtyping import Float

from hivjax.results.yearly import FIGURES, Table

AVERAGE, FIT = "average", "fit"  # the mixture's name in the column that names the fits

ByFigure = Float[np.ndarray, "draw figure"]


def summary(draws: Sequence[ByFigure], weights: Sequence[float]) -> Float[np.ndarray, "4 figure"]:
    """The mean, the median and the ends of the central 95%. Each fit's weight is shared equally among its own draws."""
    kept = [(x, weight) for x, weight in zip(draws, weights, strict=True) if weight > 0]
    pooled = np.concatenate([x for x, _ in kept])
    shares = np.concatenate([np.full(len(x), weight / len(x)) for x, weight in kept])
    quantiles = np.quantile(
        pooled, [0.5, 0.025, 0.975], axis=0, weights=shares if len(kept) > 1 else None, method="inverted_cdf"
    )
    return np.vstack([np.average(pooled, axis=0, weights=shares), quantiles])


def table(labels: Table, draws: Mapping[str, ByFigure], weights: Mapping[str, float]) -> Table:
    """Rows for the average and then for each fit, of the figures that have a value in every draw of every fit.

    `labels` has a row for each figure, which says what it is.
    """
    given = np.all([np.isfinite(x).all(axis=0) for x in draws.values()], axis=0)
    kept = {name: x[:, given] for name, x in draws.items()}
    found = {AVERAGE: summary(list(kept.values()), [weights[name] for name in kept])}
    found |= {name: summary([x], [1.0]) for name, x in kept.items()}
    parts = {name: labels[given].assign(**dict(zip(FIGURES, x, strict=True))) for name, x in found.items()}
    return pd.concat(parts, names=[FIT]).reset_index(level=FIT).reset_index(drop=True)
