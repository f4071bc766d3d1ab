"""A posterior with several modes is found whole, or the verdict is not green."""

import jax
import many_modes
import numpy as np
import pytest
from many_modes import FOOLED, RIGHT, WITHIN_REACH, outcome
from numpyro.handlers import substitute, trace

from imisjax.importance import audit, verdict, weights

QUICK = (
    "conflict-1-1-40",
    "squares-30-2",
    "scattered-10-2-3",
    "scattered-15-2-3",
    "opposed-10-3",
    "outliers-1-20-10",
    "in_the_tail-20--9",
    "vague_square-100000.0",
)


@pytest.mark.parametrize("name", QUICK)
def test_each_kind_of_start_finds_its_kind_of_mode(name):
    assert outcome(WITHIN_REACH[name](), seed=0)[0] == RIGHT


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("name", WITHIN_REACH)
def test_no_answer_is_wrong_and_green(name, seed):
    assert outcome(WITHIN_REACH[name](), seed)[0] != FOOLED


def test_the_suite_sees_a_missed_mode(monkeypatch):
    monkeypatch.setattr(audit.Audit, "_find_other_modes", lambda *_: None)
    assert outcome(WITHIN_REACH["conflict-1-1-40"](), seed=0)[0] == FOOLED


def test_outside_its_basin_a_narrow_mode_leaves_no_trace_in_the_likelihood():
    """So no search and no check that can only call the likelihood could find it, or know that it had been missed."""
    known = many_modes.AT_THE_LIMIT["scattered-20-2-3"]()
    x = np.random.default_rng(0).normal(size=(200_000, 20))
    with jax.enable_x64(True):
        found = jax.vmap(lambda x: trace(substitute(known.model, {"x": x})).get_trace()["modes"]["fn"].log_factor)(x)
    terms = np.column_stack([np.ones(len(x)), x, (x**2).sum(axis=1)])  # of a single Normal's log density
    assert known.basin < 1e-10 and terms @ np.linalg.lstsq(terms, found)[0] == pytest.approx(np.array(found), abs=1e-8)


def test_the_share_of_the_prior_in_a_basin_is_what_draws_find():
    known = WITHIN_REACH["scattered-6-2-3"]()
    found = known.mode_of(np.random.default_rng(0).normal(size=(400_000, 6))).mean()
    assert found == pytest.approx(known.basin, abs=4 * np.sqrt(known.basin / 400_000))


def test_more_modes_than_can_be_followed_are_red(monkeypatch):
    monkeypatch.setattr(audit, "_MOST_ROUNDS", 1)
    found, data = outcome(many_modes.squares(30, 8), seed=0, ess=1000)
    assert found == many_modes.RED and "still finding other modes" in data.attrs["verdict"]


def test_an_attempt_answers_for_the_mass_that_an_earlier_one_found():
    now = weights.diagnose(np.random.default_rng(0).normal(size=5000))
    four_modes_of_which_three_are_left = now._replace(log_evidence=now.log_evidence + np.log(4 / 3))
    assert "has been lost" in verdict.forgetting_problems([now, four_modes_of_which_three_are_left], now)[0]
    assert not verdict.forgetting_problems([four_modes_of_which_three_are_left._replace(log_evidence_se=0.2)], now)
