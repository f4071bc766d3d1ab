"""Tidy tables, surveys, workbooks and Spectrum files: what they state beside the figures is not dropped."""

import json
import math
import re

import pytest

import hivjax
from hivjax.errors import InputError
from hivjax.inputs.formats import epp
from hivjax.inputs.prevalence import load_prevalence
from hivjax.studies.assembly import assemble
from inputs.helpers import (
    HEADER,
    as_fitted,
    observed,
    saved,
    section,
    shown,
    spectrum,
    treated,
    unzipped,
    workbook,
    zipped,
)

SHORT = "source,year,sex,age_min,age_max,prevalence,se"


def surveys(column, *cells):
    rows = (f"survey,{2010 + index},both,15,49,0.4,0.01,{cell}\n" for index, cell in enumerate(cells))
    return f"{SHORT},{column}\n{''.join(rows)}"


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("year,on_art,Gender\n2010,5,both\n2011,5,M\n", "row 3: Gender is 'M'"),
        ("year,on_art,age_group\n2010,5,0-14\n", "row 2: age_group is '0-14'"),
        ("year,on_art,age_min,age_max\n2010,5,15,49\n", "row 2: age_max is '49'"),
        ("year,on_art,subpopulation\n2010,5,FSW\n", "row 2: subpopulation is 'FSW'"),
        ("year,on_art,site\n2010,5,Hill clinic\n", "row 2: site is"),
        ("year,on_art,province\n2010,5,North\n2011,5,South\n", "row 2: province is 'North'"),
        ("year,on_art,ISO3\n2010,5,MWI\n2011,5,ZMB\n", "2 countries"),
        ("Children on ART\nyear,on_art\n2010,5\n", "its title is 'Children on ART'"),
        (surveys("Country name", "Malawi", "Zambia"), "2 countries"),
        (surveys("indicator", "HIV prevalence", "ART coverage"), "row 3: indicator is 'ART coverage'"),
        (surveys("population", "general", "MSM"), "row 3: population is 'MSM'"),
        (surveys("residence", "Total", "Urban"), "row 3: residence is 'Urban'"),
        (surveys("unit", "people"), "row 2: unit is 'people'"),
        ("Sex workers\n" + surveys("note", ""), "its title, 'Sex workers'"),
        ("Syphilis prevalence\n" + surveys("note", ""), "says 'syphilis'"),
        ("HIV prevalence (%)\n" + surveys("note", ""), "says percent.*--units"),
    ],
)
def test_a_tidy_table_of_others_is_refused(tmp_path, text, message):
    with pytest.raises(InputError, match=message):
        shown(saved(tmp_path, text))


@pytest.mark.parametrize(
    ("text", "line"),
    [
        ("year,on_art,sex,age_group,population\n2010,5,Both sexes,15+,7951900\n", "2010,5,,"),
        ("Adults on ART, excluding children\nyear,on_art,age_min\n2010,5,15\n", "2010,5,,"),
        ("Adults on ART (excluding pregnant women)\nyear,on_art\n2010,5\n", "2010,5,,"),
        (surveys("unit", "%"), "survey,2010,both,15,49,0.004,,,0.0001,,,"),
        (surveys("province", "North", "North"), "survey,2010,both,15,49,0.4,,,0.01,,,"),
    ],
)
def test_what_agrees_with_the_columns_is_accepted(tmp_path, text, line):
    assert shown(saved(tmp_path, text))[0][0] == line


@pytest.mark.parametrize(
    ("text", "count"),
    [
        ("year,on_art\n2004,812.347\n2005,0.5\n", 812.347),
        ("year,on_art\n2004,812.347\n2005,1.027.615\n", 812347),
        ("year;on_art\n2004;812,347\n2005;27615,42\n", 812.347),
        ("year;on_art\n2004;812.347\n2005;950.125\n", 812347),
        ('year,on_art\n2004,"812,347"\n2005,27615.42\n', 812347),
        ("year,on_art\n2004,1.3 m\n", 1300000),
        ("year,on_art\n2004,812.347\n2005,950.125\n", None),
        ("year;on_art\n2004;812.347\n2005;27615\n", None),
        ("year;on_art\n2004;812.347\n2005;0.5\n2006;1.027.615\n", None),
    ],
)
def test_a_column_decides_what_its_separators_are(tmp_path, text, count):
    if count is None:
        with pytest.raises(InputError, match=r"row 2: on_art is 812\.347.*Write 812347 or 812\.3470"):
            shown(saved(tmp_path, text))
    else:
        assert float(shown(saved(tmp_path, text), adults=1e7)[0][0].split(",")[1]) == count


def test_an_effective_sample_size_keeps_its_decimals_or_gets_a_note(tmp_path):
    assert shown(saved(tmp_path, surveys("n", 463.831, 1201.5)))[0][0].split(",")[9] == "463.831"
    assert "assumed to be a thousands separator, so 1.250 is 1250" in shown(saved(tmp_path, surveys("n", "1.250")))[1]


def test_the_last_day_of_a_year_is_not_called_the_next_year():
    notes = treated("year,fraction_on_art\n2009-12-31,0.02\n2010-11,0.03\n")[1]
    assert "2009-12-31 as 2009.999, 2010-11 as the end of 2011" in notes


API = "CountryName,IndicatorId,SurveyYear,SurveyYearLabel,Value,CILow,CIHigh,FieldworkStart,FieldworkEnd\n"


@pytest.mark.parametrize(
    ("text", "date"),
    [
        (API + "A,HA_HIVP_W_HIV,2013,2013-14,15,14,16,,", 2014),
        (API + "A,HA_HIVP_W_HIV,2002,2001-02,15,14,16,,", 2002),
        (API + "A,HA_HIVP_W_HIV,2002,Feb-01,15,14,16,,", 2002.5),
        (API + "A,HA_HIVP_W_HIV,2018,2018,15,14,16,,", 2018.5),
        (API + "A,HA_HIVP_W_HIV,2018,2018,15,14,16,2018-07-01T00:00:00,2019-01-01", 2018.75),
        (f"{SHORT}\nsurvey,2013-14,both,15,49,0.1,0.01", 2014),
        (f"{SHORT},Fieldwork start,Fieldwork end\nsurvey,2013,both,15,49,0.1,0.01,August 2013,2014-04", 2013 + 23 / 24),
    ],
)
def test_a_survey_is_dated_by_its_fieldwork_or_else_at_the_turn_of_its_years(tmp_path, text, date):
    (row,), _ = observed(load_prevalence(saved(tmp_path, text))[0].text)
    assert row.stratum.date == pytest.approx(date, abs=0.002)


@pytest.mark.parametrize(("figures", "se"), [("2,0.2,3.8", 0.009), ("1,0,2.4", 0.007), ("1,-0.4,2.4", 0.007)])
def test_a_dhs_interval_is_two_standard_errors_either_side_even_once_printed(tmp_path, figures, se):
    path = saved(tmp_path, f"{API}A,HA_HIVP_W_HIV,2018,2018,{figures},,")
    for text in (load_prevalence(path)[0].text, HEADER + shown(path)[0][0]):
        (row,), _ = observed(text)
        assert as_fitted(row)[1] * row.value * (1 - row.value) == pytest.approx(se)


@pytest.mark.parametrize(
    "text",
    [
        """Country,Survey,Characteristic,HIV prevalence among men,Number of men interviewed and tested (unweighted)
A,2013-14 DHS,Total,12,900
A,2013-14 DHS,Total 15-49,11,800
A,2013-14 DHS,Age (5-year groups) : 15-19,(4),40
A,2013-14 DHS,Region : ..Hill,9,100
A,2013-14 DHS,Wealth quintile : Lowest,7,100
A,2013-14 DHS,Region : Dale,*,9

HIV prevalence among men,Percentage of men who are HIV positive
""",
        """Country Name,Survey Year,Survey Name,Indicator,By Variable,Characteristic Category,Characteristic Label,Value
A,2013,2013-14 DHS,HIV prevalence among men,,Total 15-49,Total 15-49,11
A,2013,2013-14 DHS,HIV prevalence among men,,Age (5-year groups),15-19,4
A,2013,2013-14 DHS,HIV prevalence among men,,Age at marriage,15-19,5
A,2013,2013-14 DHS,HIV prevalence among men,,Region,Hill,9
A,2013,2013-14 DHS,HIV prevalence among circumcised men,,Total 15-49,Total 15-49,3
""",
        """,,HIV prevalence among men,,,,Men ever tested for HIV
,,,,,,
,,,,,,
Country,Survey,Total 15-49,Age (5-year groups) : 15-19,Region : Hill,Education : Primary,Total 15-49
A,2013-14 DHS,11,4,9,8,60
""",
    ],
    ids=["down the side", "database", "across the top"],
)
def test_statcompilers_three_forms_agree(tmp_path, text):
    rows = [line.split(",") for line in shown(saved(tmp_path, text))[0]]
    assert [(*row[:6], row[-1]) for row in rows] == [
        ("survey", "2014.001", "male", "15", oldest, value, region)
        for oldest, value, region in (("49", "0.11", ""), ("19", "0.04", ""), ("49", "0.09", "Hill"))
    ]
    assert [row[9] for row in rows] == (["800", "40", "100"] if "unweighted" in text else [""] * 3)


@pytest.mark.parametrize(
    ("cell", "oldest"),
    [
        ("><f>D2+4</f><v>19</v>", "19"),
        (' t="str"><f>""</f><v></v>', ""),
        ("><f>D2+4</f>", None),
        (' t="str"><f>D2+4</f>', None),
        ('><f t="shared" si="0"/><v/>', None),
        ("><f>D2+4</f><v>0</v>", None),  # a script's stand-in for every result
    ],
)
def test_a_formula_needs_a_saved_result(tmp_path, cell, oldest):
    members = unzipped(workbook({"A": f"{SHORT}\nsurvey,2010,both,15,=D2+4,0.1,0.01"}))
    sheet = members["xl/worksheets/sheet1.xml"].decode()
    members["xl/worksheets/sheet1.xml"] = re.sub('<c r="E2".*?</c>', f'<c r="E2"{cell}</c>', sheet)
    if oldest is None:
        with pytest.raises(InputError, match="sheet 'A', cell E2: this is a formula with no saved result"):
            shown(saved(tmp_path, zipped(members)))
    else:
        assert shown(saved(tmp_path, zipped(members)))[0][0].split(",")[4] == oldest


@pytest.mark.parametrize(("flag", "on_art"), [(1, (98 + 10) * 0.5 + 100 - 20), (0, 198)])
def test_patients_are_reallocated_before_the_factor_and_only_with_it(tmp_path, flag, on_art):
    extra = section("AdultARTAdjFactor", {3: [0.5] * 6, 4: [1] * 6}) + section("AdultARTAdjFactorFlag", {2: [flag]})
    extra += section("AdultPatsAllocToFromOtherRegion", {3: [10] * 6, 4: [-20] * 6})
    lines, _ = shown(saved(tmp_path, zipped({"a.DP": spectrum(extra=extra)})), "art")
    assert [float(line.split(",")[1]) for line in lines[:2]] == [0, on_art]


def test_a_pjnz_of_a_province_says_so_for_art_too_and_one_without_art_says_why(tmp_path):
    province = section("Projection Parameters - Subnational Region Name2", {2: ["Hill"]})
    assert (
        "for Hill, which is only a part"
        in shown(saved(tmp_path, zipped({"a.DP": spectrum(), "a.PJN": province})), "art")[1]
    )
    untreated = re.sub("0,0,(98|100),.*", "0,0,0,0,0,0", spectrum())
    with pytest.raises(InputError, match=r"no data on ART: its \.DP member has no adults on ART in any year"):
        shown(saved(tmp_path, zipped({"a.DP": untreated})), "art")


def test_empty_xml_elements_count_towards_the_limit(monkeypatch):
    monkeypatch.setattr(epp, "MOST_XML_ELEMENTS", 100)
    with pytest.raises(InputError, match="more than 100 XML elements"):
        epp.read_workset(b"<java>" + b"<a/>" * 150 + b"</java>", "here")


def test_a_result_stored_under_the_first_rules_is_made_again_as_it_was_fitted(stored):
    recipe = stored.study.recipe
    assert "reading_rules" not in json.dumps(stored.summary) and all(hivjax.load_study().recipe.reading_rules)
    rows = "survey,2001-02,both,15,49,0.1,0.08,0.12,0.01,,,,Malawi\nsurvey,2005,both,15,49,0.1,,,0.01,,,,Zambia\n"
    texts = {
        "prevalence": HEADER.strip() + ",country\n" + rows,
        "art": "year,on_art,adults,sex\n2005,812.347,8123470,f\n",
    }
    study = assemble(
        recipe._replace(sources={k: x._replace(text=texts.get(k, x.text)) for k, x in recipe.sources.items()})
    )
    assert [each.stratum.date for each in study.observations] == [2002.5, 2005.5]
    assert as_fitted(study.observations[0])[1] == pytest.approx(math.log(0.12 / 0.88 / (0.08 / 0.92)) / 3.919928)
    assert study.art.fractions[-1] == pytest.approx(0.1)
