"""Combinations that the data fix, on posteriors that are drawn exactly: in closed form, or by rejection."""

import numpy as np
import pytest
from scipy import stats

from imisjax.sensitivity.combinations import combinations

DRAWS = 4000


def named(draws, names="abcdefghijkl"):
    return dict(zip(names, draws.T, strict=False))


def normal(observed, sd, count, prior=None, seed=0):
    """The prior and the posterior of Normal parameters, when the sums in `observed` are seen to be 0, give or take."""
    rng, rows = np.random.default_rng(seed), np.array([[*row, *[0] * (count - len(row))] for row in observed])
    prior, rows = np.eye(count) if prior is None else prior, rows.reshape(-1, count) / np.reshape(sd, (-1, 1))
    posterior = np.linalg.inv(np.linalg.inv(prior) + rows.T @ rows)
    return [rng.multivariate_normal(np.zeros(count), x, DRAWS) for x in (prior, posterior)]


def rejected(draw, misfit, seed=0):
    """Prior draws, and those that are kept with the chance exp(-misfit² / 2)."""
    rng, kept = np.random.default_rng(seed), []
    while sum(map(len, kept)) < DRAWS:
        some = draw(rng, 50_000)
        kept.append(some[rng.uniform(size=len(some)) < np.exp(-0.5 * misfit(*some.T) ** 2)])
    return draw(rng, DRAWS), np.concatenate(kept)[:DRAWS]


def search(prior, posterior):
    found = combinations(named(prior), named(posterior), np.inf)
    assert found is not None
    return found


def verdicts(some):
    return {x.formula: x.verdict for x in some}


def test_a_sum_is_fixed_and_the_difference_is_free_and_so_is_what_nothing_reads():
    found = search(*normal([[1, 1]], 0.1, 3))
    assert verdicts(found.ridges) == {"a + b": "fixed", "a − b": "free"}
    assert verdicts(found.singles) == {"a": "on a ridge", "b": "on a ridge", "c": "free"}
    left = 0.1 / np.sqrt(2 + 0.1**2)
    expected = [left, 1, *[np.sqrt((1 + left**2) / 2)] * 2, 1]
    assert [x.left for x in (*found.ridges, *found.singles)] == pytest.approx(expected, rel=0.06)
    assert found.ridges[0].prior == pytest.approx(stats.norm(0, 2**0.5).ppf([0.5, 0.025, 0.975]), abs=0.15)
    assert not (found.curved or found.loose or found.also_fixed.directions or found.ridges[0].is_curved)


def test_weights_are_in_the_parameters_own_units():
    prior, posterior = (x * [100, 1] + [1990, 0] for x in normal([[1, -3]], 0.05, 2))
    assert search(prior, posterior).ridges[0].formula in ("a − 300 × b", "300 × b − a")


@pytest.mark.parametrize(("powers", "formula"), [([1, 1], "a × b"), ([1, -1], "a / b"), ([1, 1, -1], "a × b / c")])
def test_a_product_is_named_as_one(powers, formula):
    found = search(*np.exp(normal([powers], 0.1, 4)))
    assert [x.formula for x in found.ridges if x.verdict == "fixed"] == [formula]
    assert found.ridges[0].left == pytest.approx(0.1 / np.sqrt(len(powers) + 0.01), rel=0.06)
    assert found.ridges[0].posterior == pytest.approx([1, np.exp(-0.196), np.exp(0.196)], rel=0.02)
    assert not found.curved and not found.also_fixed.directions and found.singles[3].verdict == "free"


def uniform(rng, count):
    return rng.uniform(size=(count, 3))


def ordered(rng, count):
    return np.sort(uniform(rng, count))


def dirichlet(rng, count):
    return np.column_stack([rng.dirichlet([2, 2, 2], count), rng.lognormal(size=count)])


def hierarchy(rng, count):
    centre, spread = rng.normal(size=(count, 1)), np.abs(rng.standard_cauchy((count, 1)))
    return np.hstack([centre + spread * rng.normal(size=(count, 3)), centre, spread])


def cauchy(rng, count):
    return rng.standard_cauchy((count, 3))


def skewed(rng, count):
    return rng.exponential(size=(count, 3))


def vague(rng, count):
    return rng.gamma(0.001, 1000, (count, 3))


@pytest.mark.parametrize(
    ("draw", "misfit", "formula"),
    [
        (uniform, lambda a, b, c: (a * b - 0.2) / 0.01, "a × b"),
        (uniform, lambda a, b, c: (a + b - 0.8) / 0.02, "a + b"),
        (uniform, lambda a, b, c: (a * (1 - b) - 0.2) / 0.01, "a × (1 − b)"),
        (skewed, lambda a, b, c: (a + b - 2) / 0.05, "a + b"),
        (cauchy, lambda a, b, c: (a + b) / 0.1, "a + b"),
        (ordered, lambda a, b, c: (b - a - 0.2) / 0.01, "a − b"),
        (dirichlet, lambda a, b, c, d: (a * d - 0.3) / 0.02, "a × d"),
        (hierarchy, lambda a, b, c, d, e: (a - b - 1) / 0.1, "a − b"),
    ],
)
def test_what_was_observed_is_named_whatever_the_prior(draw, misfit, formula):
    found = search(*rejected(draw, misfit))
    assert [x.formula for x in found.ridges if x.verdict == "fixed"] == [formula]
    assert not found.ridges[0].is_curved and not found.also_fixed.directions


@pytest.mark.parametrize("draw", [uniform, ordered, dirichlet, hierarchy, cauchy, skewed, vague])
@pytest.mark.parametrize("count", [250, DRAWS])
def test_without_data_nothing_is_named_though_the_prior_has_ridges_of_its_own(draw, count):
    rng = np.random.default_rng(1)
    found = search(draw(rng, DRAWS), draw(rng, count))
    assert not (found.ridges or found.curved or found.also_fixed.directions)
    assert {x.verdict for x in found.singles} == {"free"}


def test_a_dirichlets_own_sum_is_not_taken_for_the_datas():
    rng = np.random.default_rng(0)
    found = search(rng.dirichlet([1] * 4, DRAWS), rng.dirichlet([101, 151, 121, 131], DRAWS))
    assert not (found.ridges or found.curved or found.also_fixed.directions)
    assert {x.verdict for x in found.singles} == {"fixed"}


@pytest.mark.parametrize("prior", [np.eye(4), 0.1 * np.eye(4) + 0.9], ids=["independent", "pooled"])
def test_parameters_that_are_fixed_alike_are_not_rotated(prior):
    found = search(*normal(np.eye(4), [0.1] * 4, 4, prior))
    assert not found.ridges and not found.also_fixed.directions
    assert verdicts(found.singles) == dict.fromkeys("abcd", "fixed")


def test_ridges_that_are_as_tight_are_not_mixed_and_what_follows_from_them_is_not_named():
    found = search(*normal([[1, 1], [0, 1, 1], [0, 0, 0, 1, -1]], [0.1] * 3, 5))
    expected = dict.fromkeys(["a + b", "b + c", "d − e"], "fixed") | dict.fromkeys(["a + c − b", "d + e"], "free")
    assert verdicts(found.ridges) == expected


def test_none_is_chosen_among_directions_that_are_as_free():
    found = search(*normal([[1, 1, 1, 1]], 0.1, 5))
    assert verdicts(found.ridges) == {"a + b + c + d": "fixed"} and found.loose == [(3, list("abcd"))]


def test_a_long_sum_is_counted_though_it_is_not_named():
    found = search(*normal([[1] * 9], 0.1, 12))
    assert not found.ridges and found.also_fixed == (1, list("abcdefghi"))
    assert [x.verdict for x in found.singles] == ["on a ridge"] * 9 + ["free"] * 3


def test_what_the_data_move_is_not_free():
    prior, posterior = normal([], 1, 2)  # the likelihood exp(a) moves a Normal by its variance
    assert verdicts(search(prior, posterior + np.array([1, 0])).singles) == {"a": "moved", "b": "free"}


def standard(rng, count):
    return rng.normal(size=(count, 3))


@pytest.mark.parametrize("misfit", [lambda a, b, c: (b + 1 - a**2) / 0.1, lambda a, b, c: (np.hypot(a, b) - 1.5) / 0.1])
def test_a_banana_or_a_ring_has_no_formula(misfit):
    found = search(*rejected(standard, misfit))
    assert found.curved == [("a", "b")] and not found.ridges
    assert [x.verdict == "free" for x in found.singles] == [False, False, True]


def test_a_ridge_that_bends_says_so():
    ridge = search(*rejected(standard, lambda a, b, c: (b - a - 0.2 * a**2) / 0.03)).ridges[0]
    assert ridge.verdict == "fixed" and ridge.is_curved


def test_the_line_between_two_lobes_is_no_ridge():
    found = search(*rejected(standard, lambda a, b, c: np.hypot(abs(a) - 1, b - np.sign(a)) / 0.2))
    assert {x.verdict for x in (*found.ridges, *found.singles[:2])} == {"several peaks"}


def test_too_few_draws_tell_nothing_however_often_they_are_repeated():
    prior, posterior = normal([[1, 1]], 0.1, 2)
    assert combinations(named(prior), named(np.repeat(posterior[:100], 40, axis=0)), np.inf) is None
    assert combinations(named(prior), named(posterior), 50) is None
