"""`hivjax data`, and the options that it shares with a study file."""

import argparse
import subprocess
import sys
from pathlib import Path

import pytest

from hivjax.commands import data
from hivjax.errors import InputError
from hivjax.inputs.options import DataOptions
from inputs.helpers import saved


def parsed(*words):
    data.add_arguments(parser := argparse.ArgumentParser())
    return parser.parse_args(words)


def test_the_table_goes_to_standard_output_and_notes_to_standard_error(tmp_path, capsys):
    path = saved(tmp_path, "Year;Fraction on ART\n2010;0,4\n")
    assert data.run_data(parsed(str(path), "--units", "percent")) == 0
    out, err = capsys.readouterr()
    assert out == "year,on_art,adults,fraction_on_art\n2010,,,0.004\n"
    assert "note: the file holds data on ART only" in err


def test_only_the_flags_given_are_chosen():
    arguments = parsed("f", "--allow-estimates", "--until", "2008", "--adults", "1,500,000")
    assert data.chosen_data_options(arguments) == {"allow_estimates": True, "until": 2008, "adults": 1.5e6}


def test_a_study_finds_its_population_file_beside_itself():
    options = DataOptions.from_table({"prevalence": "p.csv", "adults": "a.csv"}, "here", Path("studies"))
    assert options == DataOptions(adults=str(Path("studies/a.csv")))


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ({"contry": "x"}, "Did you mean 'country'"),
        ({"units": "percnt"}, "Did you mean 'percent'"),
        ({"allow_estimates": "no"}, "true or false"),
        ({"until": 2008.5}, "whole year"),
        ({"design_effect": 0}, "must lie between"),
    ],
)
def test_a_bad_key_is_named(table, message):
    with pytest.raises(InputError, match=f"study.toml: .*{message}"):
        DataOptions.from_table(table, "study.toml")


def test_the_readers_do_not_wait_for_heavy_libraries():
    code = "import sys, hivjax.inputs.preview; print(sorted({'jax', 'scipy', 'pandas', 'openpyxl'} & set(sys.modules)))"
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stdout == "[]\n"
