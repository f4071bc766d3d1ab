"""Weights, mixtures, runs in residuals and rankings, each against a closed form."""

import itertools

import numpy as np
import pytest
from scipy import optimize, stats

from hivjax.analyses import mixture, model_weights, ranking, serial_correlation
from hivjax.analyses.ranking_result import Ranking
from hivjax.policy.scenario import Headline


@pytest.mark.parametrize("shift", [0, -900])
def test_stacking_has_the_closed_form_however_small_the_densities(shift):
    """The first fit has the density 4 at 13 points and 1 at 7; the second the reverse; the third is always worse."""
    first = np.log([4] * 13 + [1] * 7)
    found = model_weights.by_stacking(np.array([np.log(4) - first, first - 3, first]) + shift)
    weight = (4 * 13 - 7) / (3 * 20)
    assert found == pytest.approx([1 - weight, 0, weight], abs=1e-3)
    thirds = np.log([[4, 4, 1], [1, 1, 4]])
    assert model_weights.by_stacking(np.tile(thirds, 10))[0] == pytest.approx(7 / 9, abs=1e-3)  # and so not rounded


def test_weights_by_evidence_and_their_errors():
    log_evidence = np.log([3.0, 1.0]) - 2000
    assert model_weights.by_evidence(log_evidence) == pytest.approx([0.75, 0.25])
    assert model_weights.error_by_evidence(log_evidence, np.array([0.3, 0.4])) == pytest.approx([0.75 * 0.25 * 0.5] * 2)


def normal_draws(mean, sd, count):
    return stats.norm.ppf((np.arange(count) + 0.5) / count, mean, sd)


def test_a_mixture_has_the_quantiles_of_its_distribution_whatever_the_numbers_of_draws():
    draws = [normal_draws(0, 1, 9000)[:, None], normal_draws(10, 2, 2000)[:, None], np.full((5, 1), 1e9)]
    expected = [
        optimize.brentq(lambda x, p=p: 0.7 * stats.norm.cdf(x) + 0.3 * stats.norm.cdf(x, 10, 2) - p, -9, 30)
        for p in (0.5, 0.025, 0.975)
    ]
    assert mixture.summary(draws, [0.7, 0.3, 0.0])[:, 0] == pytest.approx([3, *expected], abs=0.01)


def test_the_score_of_runs_is_standard_over_all_orders():
    orders = [np.array(order) for order in itertools.permutations(range(5))]
    scores = np.array([serial_correlation.pooled([order])[1] for order in orders])
    assert (scores.mean(), scores.var()) == pytest.approx((0, 1))
    correlation, z = serial_correlation.pooled([np.arange(5.0)] * 4 + [np.arange(4.0), np.ones(9)])
    assert correlation == pytest.approx(1 - 4 / 10 / 2) and z == pytest.approx(2 * scores[0])


def by(quantity, sign=1):
    return ranking.Criterion(Headline(quantity, 2040), sign, "", "number", "")


def test_the_chance_of_being_best_follows_the_weights_and_no_change_competes_for_net_benefit():
    x = normal_draws(0, 1, 20_000)
    tilted = np.exp(-x) / np.exp(-x).sum()  # which moves the mean of x to -1
    options = {"bold": 2 * x + 0.5, "mild": x + 0.25}
    for shares, mean, verdicts in ((None, 0, ["", "best", ""]), (tilted, -1, ["best", "", ""])):
        found = ranking.standings(options, by("net_benefit"), shares, np.inf)
        chance = stats.norm.sf(-0.25, mean)
        assert [each.chance_best for each in found] == pytest.approx([1 - chance, chance, 0], abs=2e-3)
        assert [each.verdict for each in found] == verdicts
    lowest = ranking.standings(options, by("prevalence", -1), None, np.inf)
    assert [(each.scenario, each.verdict) for each in lowest] == [("bold", ""), ("mild", "best")]


@pytest.mark.parametrize("gap, ess, verdict", [(0.03, np.inf, "best"), (0.015, np.inf, "tied"), (0.03, 2500, "tied")])
def test_a_tie_is_judged_by_the_error_of_the_paired_difference(gap, ess, verdict):
    common = 1000 * np.cos(np.arange(10_000))
    draws = {"one": common + normal_draws(gap, 1, 10_000), "other": common}
    one, other = ranking.standings(draws, by("deaths_averted"), None, ess)
    assert one.verdict == verdict and other.behind_best == pytest.approx(gap)
    assert other.behind_best_se == pytest.approx(np.sqrt(1 / 10_000 + 1 / ess), rel=1e-3)


def test_scenarios_that_are_the_same_share_their_chance():
    x = normal_draws(5, 1, 100)
    found = ranking.standings({"one": x, "other": x * (1 + 1e-13)}, by("deaths_averted"), None, 100)
    assert [(each.chance_best, each.verdict) for each in found] == [(pytest.approx(0.5), "tied")] * 2


@pytest.mark.parametrize(
    "leaders, failed, changes, words",
    [
        (["A", "A"], (), False, "does not change with the priors: 'A' is best under each of p0, p1"),
        (["A", "AB"], (), False, "does not clearly change with the priors: 'A' is best under p0; 'A' and 'B' are tied"),
        (["AB", "A", "B"], (), True, "CHANGES"),
        (["A", "B"], ("p1",), None, "not known under p1"),
        (["A"], (), None, "no others to compare"),
    ],
)
def test_the_verdict(leaders, failed, changes, words):
    standings = {
        f"p{i}": [ranking.Standing(x, *[0.0] * 6, "tied" if x in each else "") for x in "AB"]
        for i, each in enumerate(leaders)
    }
    found = Ranking(by("deaths_averted"), {"": standings}, dict.fromkeys(standings, ""), failed)
    assert found.changes is changes and words in found.verdict
