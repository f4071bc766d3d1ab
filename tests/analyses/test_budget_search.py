"""The searches, on outcomes whose optimum is known: each programme leaves a × exp(−money) infections a year."""

from types import SimpleNamespace
from typing import NamedTuple

import numpy as np
import pytest

from hivjax import InputError
from hivjax.analyses.budget import optimising, planning, search
from hivjax.analyses.budget.ballsd import ballsd
from hivjax.analyses.budget.limits import Limits
from hivjax.analyses.budget.objective import Objective, tail_weights
from hivjax.models.optima.programmes import BUNDLED_PROGRAMMES

pytestmark = pytest.mark.xdist_group("optima-search")

E = np.e


class Burdens(NamedTuple):
    a: np.ndarray  # by year, programme and draw

    @property
    def size(self):
        return self.a.shape[-1]

    @property
    def burden(self):
        return self.a.sum() / self.size, 1.0


class Exponential:
    def totals(self, cases, spending):
        return self.with_gradient(cases, spending, np.zeros(3))[0]

    def with_gradient(self, cases, spending, weights):
        left = np.einsum("pyk,ykd->ykpd", np.exp(-spending), cases.a)
        return np.array([1, 0, 0])[:, None, None] * left.sum(axis=(0, 1)), -weights[0] * left


def posed(a, budget, tail=1.0, **changes):
    a = np.array(a, float)
    a = a.reshape(a.shape if a.ndim == 3 else (-1, a.shape[-1], 1))
    years, count = np.ones(len(a), int), a.shape[1]
    limits = Limits(
        budget, years, False, np.zeros(count), np.full(count, np.inf), np.zeros(count, bool), np.ones(count)
    )
    limits = limits._replace(**{key: np.array(x) for key, x in changes.items()})
    return (
        Objective(Exponential(), Burdens(a), {"infections": 1}, years, tail),
        limits,
        np.full(limits.shape, budget / count),
    )


@pytest.mark.parametrize(
    "a, changes, expected",
    [
        ([E**3, E**2, E], {}, [[3, 2, 1]]),
        ([E**4, E**2, E**-1], {}, [[4, 2, 0]]),
        ([E**3, E**2, E], {"floor": [0, 0, 2.0]}, [[2.5, 1.5, 2]]),
        ([E**3, E**2, E], {"ceiling": [2, np.inf, np.inf]}, [[2, 2.5, 1.5]]),
        ([E**3, E**2, E], {"floor": [1.0, 2, 3]}, [[1, 2, 3]]),
        ([[E**6, E**4], [E, E]], {}, [[4, 2], [3, 3]]),
        ([[E**6, E**4], [E, E]], {"pooled": True}, [[6, 4], [1, 1]]),
        ([[E**2, 1], [1, E**2]], {"never_falls": [True, False]}, [[3, 3], [3, 3]]),
    ],
)
def test_gradients_find_the_known_optimum(a, changes, expected):
    objective, limits, current = posed(a, 6, **changes)
    found = search.by_gradients(objective, limits, current, np.random.default_rng(0))[0]
    np.testing.assert_allclose(found, expected, atol=5e-3)
    assert search.checked(objective, limits, found).passed


def test_unequal_marginal_returns_are_noticed():
    objective, limits, _ = posed([E**3, E**2, E], 6)
    check = search.checked(objective, limits, np.array([[2.0, 2, 2]]))
    np.testing.assert_allclose(check.returns, [[E, 1, 1 / E]])
    assert not check.passed and check.imbalance == pytest.approx(1 - E**-2)
    assert not search.checked(objective, limits, np.array([[3.5, 2.5, 0]])).passed  # wrongly at its floor


@pytest.mark.parametrize("changes, expected", [({}, [3, 2, 1]), ({"ceiling": [2, np.inf, np.inf]}, [2, 2.5, 1.5])])
def test_ballsd_finds_it_too(changes, expected):
    objective, limits, current = posed([E**3, E**2, E], 6, **changes)
    found = search.by_ballsd(objective, limits, current, np.random.default_rng(0))
    np.testing.assert_allclose(found[0], expected, atol=0.05)


def test_ballsd_does_not_stall_at_a_bound():
    found = ballsd(
        lambda x: 10 * x[0] + (x[1] - 30) ** 2 + (x[2] - 1) ** 2, np.array([1.0, 1, 0]), np.random.default_rng(0)
    )
    np.testing.assert_allclose(found, [0, 30, 1], atol=0.02)


def test_the_mean_and_the_tail_have_their_own_optima():
    a = [[[1, 1, 1, 4 * E**2 - 3], [1, 1, 1, 1]]]  # the last draw is the worst, whatever is spent
    for tail, gap in ((1.0, 2), (0.25, np.log(4 * E**2 - 3))):
        found = search.by_gradients(*posed(a, 6, tail), np.random.default_rng(0))[0]
        np.testing.assert_allclose(found[0], [3 + gap / 2, 3 - gap / 2], atol=5e-3)
    np.testing.assert_allclose(tail_weights(np.array([5.0, 1, 9, 3]), 0.375), [1 / 3, 0, 2 / 3, 0])


@pytest.mark.parametrize("target", [0.1, 3.0, 5.0])
def test_the_least_money_for_a_target(target):
    objective, limits, current = posed([E**3, E**2, E], 6)  # at best, 3 exp(2 − budget / 3) are left
    found, _, value = search.least_money(objective, limits, current, target, most=60)
    assert value <= target and found.budget == pytest.approx(6 - 3 * np.log(target / 3), abs=0.01)


def test_a_target_out_of_reach_is_refused_with_what_can_be_reached():
    objective, limits, current = posed([1, 1], 2, ceiling=[2.0, 2])
    with pytest.raises(InputError, match=r"out of reach.*sum of the ceilings, averts 63\.2%, not 90\.0%"):
        planning._reaching_target(objective, limits, current, 0.9, SimpleNamespace(money="$"), None)


def test_no_copy_of_a_draw_that_was_optimised_on_judges_the_plan():
    draws = {"x": np.random.default_rng(0).integers(300, size=1000).astype(float)}
    used, judges = optimising.split(draws, 200)
    assert len(used["x"]) == 200 and len(judges["x"]) >= 50 and not set(used["x"]) & set(judges["x"])
    with pytest.raises(InputError, match="Lower --draws"):
        optimising.split(draws, 990)


@pytest.mark.parametrize(
    "old, new, question, message",
    [
        ("", "", {"budget": 60}, r"floors add up to 68 \(PMTCT 3, ART 45, OVC 20\).*budget of 60"),
        ("\ncurrent =", "\nceiling = 'current'\ncurrent =", {"budget": 80}, "ceilings add up to 77.24"),
        ("", "", {"objective": "death"}, "Did you mean 'deaths'"),
        ("", "", {"periods": 11}, "Give 1 to 10"),
        ('["MSM"]', '["MSM", "FAD"]', {}, "CONDOM and MSM both set condom_casual in FAD"),
        ('["MSM"]', '["PWID"]', {}, "programme MSM: populations has 'PWID'"),
        ('populations = ["MYTH", "MTEEN", "MYAD", "MAD"]', "", {}, "VMMC: it circumcises women"),
        ("[0.96, 0.98, 1.0]", "98", {}, r"For 98%, write 0\.98"),
        ("[14, 20, 26]", "[20, 14, 26]", {}, r"\[low, best, high\]"),
        ("current = 5\n", "current = 0\n", {}, 'Use curve = "new"'),
        ('curve = "cumulative"', 'curve = "new"', {}, "VMMC: a new programme has no current spending"),
        ("[0.7, 0.8, 0.9]", "0.02", {}, "VMMC: circumcised is .* money would do harm"),
        ("[0.1, 0.3, 0.5]", "1", {}, "no money would change it"),
        ("", "", {"tail": 0.1}, "need the draws of a fit"),
        ('curve = "cumulative"', "", {}, "VMMC: it has acts_on, but no curve"),
    ],
)
def test_a_wrong_file_or_question_is_explained(tmp_path, old, new, question, message):
    (path := tmp_path / "programmes.toml").write_text(BUNDLED_PROGRAMMES.read_text().replace(old, new))
    with pytest.raises(InputError, match=message):
        optimising.optimise(None, path, **question)
