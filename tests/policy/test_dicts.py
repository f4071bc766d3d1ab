"""Programmes and scenarios that are given in Python mean what the same keys do in a file."""

import hashlib
import tomllib

import clinic
import numpy as np
import pytest

import hivjax
from hivjax.analyses.budget import optimising, planning
from hivjax.analyses.budget.question import Question
from hivjax.inputs.reading import dicts, text
from hivjax.models.optima.programmes import BUNDLED_PROGRAMMES
from hivjax.policy.scenario_files import read_scenarios

CURE = {"name": 'Cure "é"', "current": np.int64(0), "curve": "new", "acts_on": ("cure",), "cost_scale": np.float32(4)}
PREVENTION = {"name": "Prevention", "current": 2, "curve": "saturating", "acts_on": "cut", "unfunded": -0.2}
PROGRAMMES = {
    "programme": (CURE | {"saturation": np.array([0.1, 0.2, 0.3])}, PREVENTION | {"saturation": (0.5, 0.6, 0.7)}),
    "start": np.int32(clinic.START),
    "years": 2,
    "scenario": {"adults": np.float64(1e6)},
}


def outcomes_of(programmes):
    return optimising._outcomes(clinic.model(), programmes, Question(), 4)


def test_a_plan_stores_a_dict_as_a_file_that_gives_the_same_programmes(tmp_path):
    outcomes, rng = outcomes_of(PROGRAMMES), np.random.default_rng(0)
    cases = outcomes.cases(clinic.DRAWS, None)
    stored = planning.planned(outcomes, cases, cases, Question("infections"), rng, lambda _: None).summary
    stored = stored["programmes_file"]
    (path := tmp_path / stored["file"]).write_text(stored["text"], encoding="utf-8")
    assert stored["sha256"] == hashlib.sha256(stored["text"].encode()).hexdigest()
    assert outcomes_of(path).programmes[1:] == outcomes.programmes[1:]
    assert outcomes.programmes.each[0].numbers == {"saturation": (0.1, 0.2, 0.3), "cost_scale": (4, 4, 4)}


def test_the_bundled_programmes_lose_nothing_as_a_dict():
    content = tomllib.loads(text.read(BUNDLED_PROGRAMMES).text)
    assert tomllib.loads(dicts.as_source(content, "The programmes").text) == content


@pytest.mark.parametrize(
    "changes, message",
    [
        ({"years": 0}, ": years is 0"),
        ({"budget": np.nan}, ": budget is nan"),
        ({"budget": None}, ", budget: None cannot be stored"),
        ({"the budget": 1}, ": 'the budget' is not known"),
        ({1: 1}, ": the key 1 is not text"),
        ({"programme": [{"name": "A"}]}, ", programme A: 'current' is missing"),
    ],
)
def test_an_error_in_a_dict_names_the_programmes(changes, message):
    with pytest.raises(hivjax.InputError, match=f"^The programmes{message}"):
        hivjax.optimise(programmes=text.toml(text.read(BUNDLED_PROGRAMMES)) | changes)


def test_an_empty_dict_is_not_taken_for_the_bundled_programmes():
    with pytest.raises(hivjax.InputError, match=r"^The programmes: 'start' is missing"):
        hivjax.optimise(programmes={})


def test_a_list_of_scenarios_is_a_files_tables():
    listed = [
        {"name": "a", "cut": np.float32(0.5)},
        {"cure": 0.1, "horizon": np.int64(5), "costs": {"cures": (1, 2, 3)}},
    ]
    tables = [{"name": "a", "cut": 0.5}, {"cure": 0.1, "horizon": 5, "costs": {"cures": [1, 2, 3]}}]
    futures = clinic.model().futures
    assert read_scenarios(listed, futures) == read_scenarios({"scenario": tables}, futures)


@pytest.mark.parametrize(
    "scenarios, message",
    [
        ([], ": give a list of 1 to"),
        (["a.toml"], ": give a list of 1 to"),
        ([{}, {"cut": 30}], ", scenario 2: cut is 30"),
    ],
)
def test_an_error_in_a_list_names_the_scenarios(scenarios, message):
    with pytest.raises(hivjax.InputError, match=f"^The scenarios{message}"):
        read_scenarios(scenarios, clinic.model().futures)


def test_a_list_of_scenarios_is_projected(stored):
    scenarios = [{"name": name, "coverage": x, "horizon": 2} for name, x in (("half", 0.5), ("most", 0.9))]
    projection = hivjax.project(stored, scenarios, draws=2, allow_unconverged=True)
    half, most = (projection.draws(name, "infections_averted").sel(year=2012) for name in ("half", "most"))
    assert (half < most).all()
