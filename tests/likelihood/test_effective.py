"""The binomial term of effective sizes, against SciPy and sums by hand."""

import jax
import numpy as np
import pytest
from scipy import stats

from hivjax.likelihood.effective import EffectiveBinomial
from hivjax.surveillance import Observation, Stratum


def row(value, date=2010.5, age=15, **error):
    return Observation("survey", Stratum("female", age, age + 4, date), value, **error)


def term_of(rows, **settings):
    return EffectiveBinomial(source=("survey",), **settings).of(rows, {})


@pytest.mark.parametrize("spread", [0, 1e-9, 1e-4, 0.002, 0.3])
def test_whole_counts_have_the_beta_binomials_probability(spread):
    positive, tested, share = np.array([0, 7, 300, 20]), np.array([50, 200, 2000, 20]), np.array([0.01, 0.05, 0.2, 0.9])
    term = term_of([row(x / n, n=n) for x, n in zip(positive, tested, strict=True)], overdispersion="s")
    law = stats.betabinom(tested, share / spread, (1 - share) / spread) if spread > 1e-6 else stats.binom(tested, share)
    found = term.pointwise(share[None], {"s": np.array([float(spread)])})[0]
    np.testing.assert_allclose(found, law.logpmf(positive), atol=1e-4 if spread == 1e-9 else 1e-8)
    slope = jax.grad(lambda m: term.distribution(m, {"s": spread}).log_prob(term.data))(share)
    assert np.isfinite(slope).all()


def test_a_rows_size_is_from_its_error_or_else_from_its_n():
    rows = [row(0.2, se=0.02, n=900), row(0.2, lower=0.1608, upper=0.2392), row(0.0, n=90, design_effect=1.5)]
    np.testing.assert_allclose(term_of(rows).sizes, [400, 400, 60])
    np.testing.assert_allclose(term_of(rows, prefers_n=True).sizes, [900, 400, 60])


def test_the_cells_of_a_clustered_survey_say_no_more_together_than_its_total():
    """Clusters of 21 with a correlation of 0.05 have a design effect of 2. Each is shared among 7 cells."""
    rng, clusters, share = np.random.default_rng(0), 100, 0.2
    risks = rng.beta(19 * share, 19 * (1 - share), (4000, clusters, 1))
    cells = rng.binomial(3, risks, (4000, clusters, 7)).mean(axis=1) / 3
    rows = [row(share, age=15 + 5 * cell, se=cells[:, cell].std()) for cell in range(7)]
    term = term_of([*rows, row(share, date=2015.5, se=0.02)], cluster_effect=2.0)
    assert share * (1 - share) / term.exposure[:7].sum() == pytest.approx(cells.mean(axis=1).var(), rel=0.06)
    assert term.exposure[7] == pytest.approx(400)


def test_new_data_have_the_variance_of_the_smaller_sample():
    term = term_of([row(0.2, n=500)], overdispersion=0.002)
    new = term.new_data(np.random.default_rng(0), np.full((20_000, 1), 0.3), {})
    assert new.mean() == pytest.approx(0.3, abs=1e-3)
    assert new.var() == pytest.approx(0.3 * 0.7 / 250, rel=0.04)
