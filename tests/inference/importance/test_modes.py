"""A posterior with several modes is found whole, or the verdict is not green."""

import many_modes
import numpy as np
import pytest
from many_modes import FOOLED, RIGHT, WITHIN_REACH, outcome

from imisjax.importance import imis, verdict, weights

QUICK = (
    "conflict-1-1-40",
    "squares-30-2",
    "scattered-10-2-3",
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
    monkeypatch.setattr(imis.Run, "_find_other_modes", lambda *_: None)
    assert outcome(WITHIN_REACH["conflict-1-1-40"](), seed=0)[0] == FOOLED


def test_more_modes_than_can_be_followed_are_red(monkeypatch):
    monkeypatch.setattr(imis, "_MOST_ROUNDS", 1)
    found, data = outcome(many_modes.squares(30, 8), seed=0, ess=1000)
    assert found == many_modes.RED and "still finding other modes" in data.attrs["verdict"]


def test_an_attempt_answers_for_the_mass_that_an_earlier_one_found():
    now = weights.diagnose(np.random.default_rng(0).normal(size=5000))
    four_modes_of_which_three_are_left = now._replace(log_evidence=now.log_evidence + np.log(4 / 3))
    assert "has been lost" in verdict.forgetting_problems([now, four_modes_of_which_three_are_left], now)[0]
    assert not verdict.forgetting_problems([four_modes_of_which_three_are_left._replace(log_evidence_se=0.2)], now)
