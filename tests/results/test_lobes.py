"""The report names a minor lobe where there is one, and not where there is only skew or correlation."""

import numpy as np

from hivjax.results.report.lobes import minor_lobe


def correlated():
    rng = np.random.default_rng(0)
    a, b, noise = rng.normal(size=(3, 10_000))
    return {"a": np.exp(a), "b": b, "c": a + b + 0.1 * noise}


def test_skew_and_correlation_make_no_lobe():
    assert minor_lobe(correlated()) is None


def test_a_tail_that_breaks_with_the_trend_is_named():
    draws = correlated()
    draws["c"] = draws["c"] + 3.0 * (draws["a"] < np.exp(-2.1))
    lobe = minor_lobe(draws)
    assert (lobe.name, lobe.is_low) == ("a", True) and draws["a"][lobe.inside].max() < np.exp(-1.9)
