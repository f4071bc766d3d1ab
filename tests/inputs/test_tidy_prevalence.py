"""Our own layout: units, uncertainty, and the choice among overlapping rows."""

import contextlib
import itertools
import math

import pytest
from hypothesis import given
from hypothesis import strategies as st

from hivjax.errors import InputError
from hivjax.inputs.prevalence import load_prevalence, regions
from hivjax.surveillance import Stratum
from inputs.helpers import HEADER, any_age, as_fitted, observed, saved, shown

CLEAN = HEADER + "survey,2002,male,15,49,0.128,0.108,0.152,,,,\nanc,2003,female,15,49,0.25,,,0.012,1250,Ségou,NA\n"


def surveys(*groups):
    return HEADER + "".join(f"survey,2010,{sex},{low},{high},0.12,,,0.01,,,\n" for sex, low, high in groups)


@pytest.mark.parametrize(
    "changes",
    [
        {"0.128": "12.8%", "0.108": "10.8 %", "0.152": "15.2%"},
        {"0.128": "12.8%", "0.108": "10.8", "0.152": "15.2"},
        {"0.128": "12.8", "0.108": "10.8", "0.152": "15.2", "0.25": "25", "0.012": "1.2"},
        {"0.128": "12.8", "0.25": "25", "0.012": "1.2", "prevalence": "Prevalence (%)"},
        {"2003": "2002/2004", "survey,2002": "survey,2001-2003"},
        {"1250": '"1,250"', "0.25": '"0,25"'},
        {"age_min,age_max": "Age", "15,49": "15–49", "sex": "Gender"},
        {"0.152,,,,": "0.152,NA,NA,NA,", "Ségou,NA\n": "Ségou,NA\n\nSource: the ministry\n"},
    ],
    ids=str,
)
def test_other_ways_of_typing_give_the_clean_rows(tmp_path, changes):
    text = CLEAN
    for old, new in changes.items():
        text = text.replace(old, new)
    assert shown(saved(tmp_path, text))[0] == CLEAN.splitlines()[1:]


@given(
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp1252"]),
    st.sampled_from([",", ";", "\t", " ; "]),
    st.sampled_from(["\n", "\r\n", "\r", "\n\n"]),
    st.sampled_from(["", "Our data\n", "Year\n\n"]),
    st.permutations(range(12)),
)
def test_any_way_of_saving_gives_the_clean_rows(tmp_path_factory, encoding, separator, line_end, title, order):
    text = "\n".join(separator.join(line.split(",")[index] for index in order) for line in CLEAN.splitlines())
    text = title + (text if separator == "," else text.replace(".", ","))
    path = saved(tmp_path_factory.getbasetemp(), text.replace("\n", line_end).encode(encoding))
    assert shown(path)[0] == CLEAN.splitlines()[1:]


def test_tidy_text_is_stored_as_it_was_typed(tmp_path):
    text = "Our data\n\n" + CLEAN.replace(",", ";")
    assert load_prevalence(saved(tmp_path, text))[0].text == text


def test_percentages_beside_what_may_be_proportions_need_the_option():
    text = HEADER + "anc,2001,f,15,49,12,,,1,,,\nanc,2002,f,15,49,0.2,,,0.05,,,\n"
    with pytest.raises(InputError, match=r"row 2: .*row 3's 0.2 could be either.*--units percent \(`units`"):
        observed(text)
    assert [each.value for each in observed(text, units="percent")[0]] == [0.12, 0.002]
    assert [each.value for each in observed(text, units="mixed")[0]] == [0.12, 0.2]


def test_small_percentages_are_questioned_but_plain_proportions_are_not():
    assert "--units percent" in observed(HEADER + "anc,2001,f,15,49,0.35,,,,900,,\n")[1]
    assert "--units" not in observed(CLEAN)[1]


def test_a_proportion_se_beside_a_percent_prevalence_is_not_read_as_tiny():
    with pytest.raises(InputError, match=r"se, 0\.011, is so small"):
        observed(HEADER + "survey,2002,m,15,49,12.8,,,0.011,,,\n")


def test_counts_take_their_own_design_effect_or_else_the_option():
    text = (
        "source,year,sex,age_min,age_max,positive,n,design_effect\nanc,2001,f,15,49,0,99,2\nanc,2002,f,15,49,12,49,\n"
    )
    none, some = observed(text, design_effect=3)[0]
    assert (as_fitted(none)[0], as_fitted(none)[1] ** 2) == pytest.approx((0.005, 2 / (99 * 0.005 * 0.995)))
    assert (as_fitted(some)[0], as_fitted(some)[1] ** 2) == pytest.approx((0.25, 3 / (49 * 0.1875)))


def test_incidence_does_not_overlap_prevalence():
    _, incidence = observed(surveys(("both", 15, 49)) + "incidence,2010,both,15,49,0.02,0.01,0.04,,,,\n")[0]
    assert incidence.stratum == Stratum("both", 15, 49, 2010.5, "incidence")
    assert as_fitted(incidence)[1] == pytest.approx(math.log(99 / 24) / 3.919928)


@pytest.mark.parametrize(
    ("groups", "kept"),
    [
        ([("both", 15, 49), ("male", 15, 49), ("female", 15, 49)], ["male 15-49", "female 15-49"]),
        ([("both", 15, 49), ("male", 15, 49)], ["both 15-49"]),
        ([("male", 15, 49), ("male", 15, 24), ("male", 25, 49)], ["male 15-24", "male 25-49"]),
        ([("male", 15, 49), ("male", 15, 24), ("male", 25, 39), ("male", 50, 59)], ["male 15-49", "male 50-59"]),
        ([("male", 15, ""), ("male", 15, 49)], ["male 15+"]),
    ],
)
def test_finer_rows_are_preferred_only_when_complete(groups, kept):
    found, notes = observed(surveys(*groups), any_age)
    assert [f"{each.stratum.sex} {each.stratum.ages}" for each in found] == kept
    assert "count the same people" in notes


BANDS = [(low, high - 1) for low, high in itertools.combinations((15, 25, 35, 50, 60), 2)]


@given(
    st.lists(
        st.tuples(st.sampled_from(["male", "female", "both"]), st.sampled_from(BANDS)),
        min_size=1,
        max_size=6,
        unique=True,
    )
)
def test_nobody_counts_twice_and_no_other_choice_covers_more(groups):
    def people(chosen):
        sexes = {"both": ("male", "female")}
        return [
            (one, age) for sex, (low, high) in chosen for one in sexes.get(sex, (sex,)) for age in range(low, high + 1)
        ]

    found, _ = observed(surveys(*((sex, *ages) for sex, ages in groups)), any_age)
    counted = people((each.stratum.sex, each.stratum[1:3]) for each in found)
    choices = (people(chosen) for size in range(7) for chosen in itertools.combinations(groups, size))
    assert len(set(counted)) == len(counted) == max(len(each) for each in choices if len(set(each)) == len(each))


REGIONAL = HEADER + (
    "survey,2004,both,15,49,0.25,,,0.01,,,\n"
    "survey,2004,both,15,49,0.24,,,0.01,,,Urban\n"
    "anc,2004,female,15,49,0.31,,,0.01,,,\n"
    "anc,2004,female,,,0.32,,,0.01,,Clinic,URBAN\n"
    "anc,2004,female,,,0.33,,,0.01,,Clinic,Rural\n"
    "anc,2005,female,15,49,0.34,,,0.01,,,\n"
)


def test_the_nation_takes_all_sites_and_a_region_only_its_own(tmp_path):
    found, notes = observed(REGIONAL)
    assert [(each.value, each.site) for each in found] == [
        (0.25, ""),
        (0.32, "Clinic (Urban)"),
        (0.33, "Clinic (Rural)"),
        (0.34, ""),
    ]
    assert "1 row for Urban (row 3) is left out" in notes and "hivjax batch --by region" in notes
    assert [as_fitted(each)[0] for each in observed(REGIONAL, region="urban")[0]] == [0.24, 0.32]
    assert regions(load_prevalence(saved(tmp_path, REGIONAL))[0]) == ["Urban", "Rural"]
    with pytest.raises(InputError, match=r"no region 'Urbn'.*Did you mean 'Urban'"):
        observed(REGIONAL, region="Urbn")


def test_until_keeps_the_whole_of_its_year():
    text = HEADER + "anc,2008.9,f,15,49,0.21,,,0.01,,,\nanc,2009,f,15,49,0.22,,,0.01,,,\n"
    assert [each.value for each in observed(text, until=2008)[0]] == [0.21]


def test_rows_that_cannot_be_used_are_listed_in_groups():
    text = surveys(("male", 15, 19), ("male", 20, 24), ("male", 15, 49)) + "survey,2012,both,15,49,0.188,,,,,,\n"
    found, notes = observed(text)
    assert len(found) == 1
    assert (
        notes.splitlines()[0]
        == "2 rows for ages 15-19, 20-24 (rows 2-3) are left out, because the model gives ages 15-49 only"
    )
    assert "1 row (row 5) is left out, because the uncertainty is not known" in notes


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ("survey,2002,m,15,24,0.12,,,0.01,,,", "no row can be fitted.*ages 15-49 only"),
        ("estimate,2002,both,15,49,0.12,,,0.01,,,", "no row can be fitted.*--allow-estimates"),
        ("anc,2002,f,15,49,0.12,,,0.01,,,\n" * 2, "row 3: it covers the same people as row 2, so they would count"),
        ("anc,2002,f,15,49,0.12,,,,99,,\nanc,2002,f,,,0.13,,,,99,,", "row 3: .*row 2, with other figures"),
        ("survey,2002,m,,,0.12,,,0.01,,,", "row 2: age_min is blank"),
        ("survey,2002,m,49,15,0.12,,,0.01,,,", "row 2: the ages run from 49 to 15"),
        ("survey,2005-09,m,15,49,0.12,,,0.01,,,", "row 2: year is 2005-09"),
        ("survey,2002,m,15,49,128,,,0.01,,,", "row 2: prevalence is 128, but must lie between"),
    ],
)
def test_a_mistake_is_named(rows, message):
    with pytest.raises(InputError, match=f"mine.csv.*{message}"):
        observed(HEADER + rows)


@given(st.integers(0, len(REGIONAL)), st.integers(0, 12), st.text('0123456789.,;-%"e\n na', max_size=6))
def test_a_damaged_table_is_read_validly_or_refused_clearly(start, length, replacement):
    with contextlib.suppress(InputError):
        for row in observed(REGIONAL[:start] + replacement + REGIONAL[start + length :])[0]:
            assert 0 < as_fitted(row)[0] < 1 and 0 < as_fitted(row)[1] < math.inf and 1950 <= row.stratum.date <= 2101
