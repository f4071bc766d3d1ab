"""Schemas are strict, keep values as results store them, and word their faults as the readers do."""

import math
import subprocess
import sys

import numpy as np
import pytest

from hivjax.errors import InputError
from hivjax.inputs.options import DataOptions
from hivjax.inputs.reading.schemas import Number, Text, bounded, schema
from hivjax.studies.study_file import read_programme

TABLE = schema({"rate": Number}, {"name": Text, "share": bounded("{key} is {value:g}. Lower it.", le=1)})


@pytest.mark.parametrize("key", ["rate", "share"])
@pytest.mark.parametrize(
    "value", ["0.5", True, np.True_, math.inf, math.nan, [0.5], None, 10**400], ids=lambda x: repr(x)[:9]
)
def test_only_a_finite_number_is_a_number(key, value):
    with pytest.raises(InputError, match=f"^here: {key} is .*, but must be a finite number"):
        TABLE.read({"rate": 1, key: value}, "here")


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ({"name": 3, "rat": 1}, "'rat' is not known here. Did you mean 'rate'?"),
        ({"rate": 1, "key_1": "a"}, "'key_1' is not known here. Choose from: rate, name, share."),
        ({"name": 3}, "'rate' is missing. Add a line `rate = ...`."),
        ({"rate": 1, "name": 3}, "name is 3, but must be text. Put it in quotes."),
        ({"rate": 1, "share": 30}, "share is 30. Lower it."),
    ],
)
def test_one_fault_is_named_with_its_cure(table, message):
    with pytest.raises(InputError) as caught:
        TABLE.read(table, "here")
    assert str(caught.value) == f"here: {message}"


def test_a_key_may_have_a_name_that_pydantic_reserves():
    table = {"copy": 1.0, "_x": 2.0, "model_config": 3.0}
    assert schema({}, dict.fromkeys(table, Number)).read(table, "here") == table


def test_numbers_have_the_types_that_results_store():
    programme = read_programme({"eligibility": [[2016, "all"], [2004.5, 200]], "dropout": 1}, "here")
    assert repr(programme) == "{'dropout': 1.0, 'eligibility': [[2004.5, 200], [2016, 'all']]}"
    given = {"until": 2008.0, "adults": 1000, "art_start": np.float64(2004), "region": " ", "sheet": None}
    assert repr(DataOptions.from_table(given, "here")) == repr(DataOptions(until=2008, adults=1e3, art_start=2004.0))


def test_a_path_need_not_be_valid_unicode():
    assert DataOptions.from_table({"plhiv": "C\udcf4te.csv"}, "here").plhiv == "C\udcf4te.csv"


def test_help_does_not_wait_for_pydantic():
    command = [sys.executable, "-X", "importtime", "-m", "hivjax", "--help"]
    assert "pydantic" not in subprocess.run(command, capture_output=True, text=True, check=True).stderr
