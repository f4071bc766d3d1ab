"""ART in our own layout: the start of the series, eligibility, and denominators."""

import math

import pytest

from hivjax.errors import InputError
from hivjax.inputs.art import load_art, read_art
from hivjax.inputs.options import DataOptions
from inputs.helpers import saved, treated

HEADER = "year,fraction_on_art\n"


@pytest.mark.parametrize(
    ("year", "options", "start"), [(2010, {}, 2004), (2002, {}, 2001), (2010, {"art_start": 2007.5}, 2007.5)]
)
def test_a_late_series_rises_from_an_assumed_start_and_may_fall(year, options, start):
    history, notes = treated(f"{HEADER}{year},0.04\n2012,0.03\n", **options)
    assert (list(history.dates), list(history.fractions)) == ([start, year + 1, 2013], [0, 0.04, 0.03])
    assert f"from zero at {start:.1f}" in notes


def test_eligibility_is_listed_where_it_changes():
    text = "year,fraction_on_art,cd4_threshold\n2004,0,200\n2005,0.01,200\n2011.6,,≤350\n2016,0.05,all\n2017,0.06,999\n"
    history, _ = treated(text)
    assert history.eligibility == ((2004, 200), (2011.6, 350), (2016, math.inf))
    assert list(history.dates) == [2005, 2006, 2017, 2018]


def test_the_units_of_prevalence_do_not_touch_art():
    assert treated(HEADER + "2010,0.04\n", units="percent")[0].fractions[1] == 0.04
    assert treated(HEADER + "2010,0.04\n", art_units="percent")[0].fractions[1] == 0.0004


def test_a_region_has_its_own_series_or_inherits_the_nations():
    text = "year,fraction_on_art,region\n2010,0.04,\n2010,0.07,Urban\n"
    assert [treated(text, region=name)[0].fractions[1] for name in (None, "urban", "Rural")] == [0.04, 0.07, 0.04]


def test_a_population_file_is_interpolated_and_travels_in_the_text(tmp_path):
    adults = saved(tmp_path, "year,adults\n2010,1 000\n2014,3 000\n", "adults.csv")
    options = DataOptions(adults=str(adults))
    source, _ = load_art(saved(tmp_path, "year,on_art\n2010,10\n2012,40\n"), options)
    adults.unlink()
    assert list(read_art(source, options)[0].fractions) == [0, 0.01, 0.02]


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("year,on_art\n2010,10\n", {}, "row 2: .*not the population aged 15\\+.*--adults"),
        ("year,on_art\n2010,5000\n", {"adults": 1000}, "row 2: on_art is 5000 of 1000 adults"),
        ("year,coverage\n2010,47\n", {}, "row 2: .*only coverage.*--plhiv"),
        (HEADER + "2010,0.4\n2011,1.2\n", {}, "row 3: .*--art-units percent"),
        (HEADER + "2010,0.04\n", {"art_start": 2012}, "row 2: .*Give an earlier date"),
        ("year,treated\n2010,10\n", {}, "row 2: give fraction_on_art"),
    ],
)
def test_a_mistake_is_named(text, options, message):
    with pytest.raises(InputError, match=f"art.csv, {message}"):
        treated(text, **options)
