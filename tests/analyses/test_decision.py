"""Acceptability and the value of information, against closed forms."""

import numpy as np
import pytest
from scipy import stats

from hivjax.analyses.cost_effectiveness import Frontier, information_table
from hivjax.analyses.decision import Decision, partial_information, perfect_information

COUNT = 20_000


def normal_loss(mean, sd):
    """E max(X, 0) − max(E X, 0), for a Normal X."""
    z = abs(mean) / sd
    return sd * (stats.norm.pdf(z) - z * stats.norm.sf(z))


def against_nothing(benefit):
    return np.array([0 * benefit, benefit])


@pytest.mark.parametrize("mean", [1.0, -1.5])
def test_a_normal_net_benefit_has_the_normal_loss(mean):
    x, y, idle = np.random.default_rng(0).normal(size=(3, COUNT))
    benefits = against_nothing(mean + 4 * x + 3 * y)
    whole = perfect_information(benefits)
    assert abs(whole.value - normal_loss(mean, 5)) < 3 * whole.error < 0.06
    # A parameter's scale is no matter, and one that is only correlated with x tells of x.
    found = partial_information(benefits, {"x": x, "y": np.exp(3 * y), "idle": idle, "proxy": 0.6 * x + 0.8 * idle})
    for name, sd in {"x": 4, "y": 3, "proxy": 2.4}.items():
        assert abs(found[name].value - normal_loss(mean, sd)) < 3 * found[name].error < 0.08
    assert list(found) == ["x", "y", "proxy", "idle"] and found["idle"].value == 0


def test_a_parameter_can_matter_without_a_trend():
    x, noise = np.random.default_rng(1).normal(size=(2, COUNT))
    (found,) = partial_information(against_nothing(x**2 - 1.5 + noise), {"x": x}).values()
    root = np.sqrt(1.5)
    assert found.value == pytest.approx(2 * root * stats.norm.pdf(root) - stats.norm.sf(root), abs=3 * found.error)


def test_with_three_options_and_a_uniform_parameter():
    x, noise = np.random.default_rng(2).random((2, COUNT))
    benefits = np.array([0 * x, x - 0.6 + (noise - 0.5), 0.3 - x])
    assert partial_information(benefits, {"x": x})["x"].value == pytest.approx(0.4**2 / 2 + 0.3**2 / 2, rel=0.04)


def test_noise_seldom_passes_for_information_even_in_repeated_draws():
    rng = np.random.default_rng(3)
    benefit, *idle = rng.normal(size=(41, 200))[:, rng.integers(200, size=1000)]
    found = partial_information(against_nothing(benefit - benefit.mean()), dict(enumerate(idle)))
    assert np.mean([x.value > 0 for x in found.values()]) < 0.2


def test_the_chance_of_being_best_where_many_draws_avert_nothing():
    effect = np.random.default_rng(4).normal(500, 1000, COUNT)
    decision = Decision.among(
        ["policy", "idle"], np.array([np.ones(COUNT), 0 * effect]), np.array([effect, 0 * effect])
    )
    for amount in (1000, 2000, 1e5):
        chance = stats.norm.sf(1e6 / amount, 500, 1000)
        np.testing.assert_allclose(decision.chances(amount), [1 - chance, chance, 0], atol=0.01)
    assert decision.switches == pytest.approx([2000], rel=0.05)


@pytest.mark.parametrize("share", [0.03, 0.07, 0.12])
def test_a_worth_too_small_to_show_is_given_as_an_upper_limit(share):
    rng, truth, wrong = np.random.default_rng(5), normal_loss(0, share), 0
    for _ in range(25):
        x, rest = rng.normal(size=(2, 1000))
        (found,) = partial_information(against_nothing(share * x + np.sqrt(1 - share**2) * rest), {"x": x}).values()
        assert found.error > 0 and (found.under is None) == (found.value > 0)
        if found.under is not None:
            assert found.under < 0.15 * normal_loss(0, 1)
            wrong += found.under < truth
    assert wrong <= 2


def test_the_table_shows_the_limit_and_a_parameter_cannot_take_the_name_of_the_whole():
    x, idle = np.random.default_rng(6).normal(size=(2, 1000))
    decision = Decision.among(["policy"], np.ones((1, 1000)), 1e6 * (1 + x[None]))
    frontier = Frontier("", 1, "death", "", "", [], decision, ("", ""), {"everything": x, "idle": idle}, 1.0, "")
    _, whole, named, unseen = information_table(frontier, 1.0)
    assert (whole[0], named[0]) == ("everything", "everything (the parameter)")
    assert unseen[0] == "idle" and unseen[1].startswith("under 0.05") and unseen[3] == "under 14%"
