"""A table that says its figures mean something else is refused, and one that only describes them is read."""

from pathlib import Path

import pytest

from hivjax.errors import InputError
from hivjax.inputs.options import DataOptions
from hivjax.inputs.reading.text import Source
from hivjax.inputs.tidy.art_rows import art_rows
from hivjax.inputs.tidy.prevalence_rows import prevalence_rows

FRACTIONS = "year,fraction_on_art\n2005,0.05\n2010,0.3"
COUNTS = "year,on_art,adults,note\n2005,20000,1000000,{}\n2010,100000,1000000,"
SURVEY = "source,year,sex,age_min,age_max,prevalence,lower,upper,{}\nsurvey,2005,both,15,49,0.12,0.10,0.14,{}"
PLAIN = SURVEY.format("note", "")
DEATHS = "source,year,sex,age_min,age_max,count,se\nhiv_deaths,{},both,15,49,55000,5%"


def read(text):
    reader = art_rows if "on_art" in text else prevalence_rows
    return reader(Source(Path("mine.csv"), text), DataOptions())[0]


@pytest.mark.parametrize(
    ("text", "said"),
    [
        (f"# % of people living with HIV who are on ART\n{FRACTIONS}", "a share of people with HIV"),
        (f"# ART coverage among HIV-positive adults\n{FRACTIONS}", "a share of people with HIV"),
        (f"{FRACTIONS}\nShown as a proportion of PLHIV", "a share of people with HIV"),
        ("year,fraction_on_art,denominator\n2005,0.05,PLHIV", "row 2: denominator.*a share of people with HIV"),
        ("# Patients newly started on ART each year\n" + COUNTS.format(""), "newly started.*everyone who is on ART"),
        (COUNTS.format("ever initiated"), "row 2: note.*ever initiated"),
        (COUNTS.format("at 30 June"), "row 2: note.*at 30 june.*end of the calendar year"),
        (COUNTS.format("mid-year"), "row 2: note.*mid-year"),
        (SURVEY.format("age_group", "15-24"), "row 2: age_group is '15-24'.*ages 15-49"),
        (SURVEY.format("age", "25+"), "row 2: age is"),
        ("# Young women aged 15-24\nsource,year,sex,prevalence,n\nanc,2005,female,0.12,1000", "no row.*those ages"),
        (f"# HIV prevalence among men\n{PLAIN}", "no row has the sex male"),
        (f"# 90% confidence intervals\n{PLAIN}", "a level of 90%"),
        (SURVEY.format("note", "80% UI"), "row 2: note.*a level of 80%"),
        (SURVEY.format("ci_level", "0.9"), "row 2: ci_level is '0.9'"),
        (DEATHS.format("1991-1995"), "events are counted per year"),
    ],
)
def test_another_meaning_is_refused(text, said):
    with pytest.raises(InputError, match=said):
        read(text)


@pytest.mark.parametrize(
    ("text", "plain"),
    [
        (f"# Adults living with HIV on ART, as a share of all adults\n{FRACTIONS}", FRACTIONS),
        (COUNTS.format("at 31 December"), COUNTS.format("")),
        (COUNTS.format("current patients; includes newly started"), COUNTS.format("")),
        (f"# HIV prevalence in women and men aged 15+, with 95% confidence intervals\n{PLAIN}", PLAIN),
        (SURVEY.format("age_group", "15-49"), PLAIN),
        (SURVEY.format("ci_level", "0.95"), PLAIN),
        (DEATHS.format("1991-92"), DEATHS.format("1991-1992")),
    ],
)
def test_a_true_description_changes_nothing(text, plain):
    found, expected = ([row._replace(place="", position=0) for row in read(each)] for each in (text, plain))
    assert found == expected
