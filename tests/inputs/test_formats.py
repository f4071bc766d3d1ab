"""A small synthetic file of each layout that other programs write."""

import contextlib
import math

import pytest
from hypothesis import given
from hypothesis import strategies as st

from hivjax.errors import InputError
from hivjax.inputs.art import load_art, read_art
from hivjax.inputs.prevalence import load_prevalence
from inputs.helpers import (
    HEADER,
    any_age,
    as_fitted,
    observed,
    saved,
    section,
    shown,
    spectrum,
    workbook,
    workset,
    zipped,
)

DHS = """ISO3,Value,CountryName,SurveyYear,SurveyId,IndicatorId,CharacteristicCategory,CharacteristicLabel,DenominatorUnweighted,CILow,CIHigh
XXA,17.5,Arcadia,2002,A,HA_HIVP_W_HIV,Total 15-49,Total 15-49,2000,12.5,22.5
XXA,1990,Arcadia,2002,A,HA_HIVP_W_NUM,Total 15-49,Total 15-49,2000,,
XXA,0.5,Arcadia,2002,A,HA_HIVY_M_HIV,Total,Total,700,,
XXA,11,Arcadia,2002,A,HA_HIVP_M_HIV,Total,Total,2100,,
XXA,9,Arcadia,2002,A,HA_HIVP_B_HIV,Region,..North,500,,
XXA,8,Arcadia,2002,A,HA_HIVP_B_HIV,Wealth quintile,Lowest,500,,
"""  # noqa: E501
NAOMI = """indicator,survey_id,survey_mid_calendar_quarter,area_id,area_name,sex,age_group,n_observations,n_eff_kish,estimate,std_error,ci_lower,ci_upper
prevalence,A,CY2010Q3,XXA,Arcadia,both,Y015_049,5000,3000,0.12,0.01,0.1,0.14
prevalence,A,CY2010Q3,XXA_1_1,North,male,Y015_999,99,49.5,0,0,,
art_coverage,A,CY2010Q3,XXA,Arcadia,both,Y015_049,500,300,0.6,0.01,0.5,0.7
prevalence,COPY,CY2020Q3,XXA,Arcadia,both,Y015_049,5000,3000,0.12,0.01,0.1,0.14
"""  # noqa: E501
NAOMI_ANC = """area_id,area_name,age_group,year,anc_clients,anc_known_pos,anc_tested,anc_tested_pos,anc_known_neg
XXA_2_1,Hill,Y015_049,2018,1100,60,900,40,40
"""
WHO = """GHO (CODE),GHO (DISPLAY),YEAR (DISPLAY),COUNTRY (CODE),COUNTRY (DISPLAY),Numeric,Value,Low,High
A,Prevalence of HIV among adults aged 15 to 49 (%),2014,XXA,Arcadia,,4.9 [4.4 - 5.5],,
A,Prevalence of HIV among adults aged 15 to 49 (%),2000,XXA,Arcadia,0.1,<0.1 [<0.1 - 0.2],0.1,0.2
B,Reported number of people receiving antiretroviral therapy,2014,XXA,Arcadia,,755 000,,
C,Reported number of children receiving antiretroviral therapy,2014,XXA,Arcadia,66000.0,66 000,,
D,Estimated number of pregnant women living with HIV needing antiretrovirals,2014,XXA,Arcadia,9,9,,
"""
WORLD_BANK = """\ufeff"Data Source","WDI",

"Country Name","Country Code","Indicator Name","Indicator Code","2009","2010",
"Côte d'Ivoire","CIV","Prevalence of HIV, total (% of population ages 15-49)","A","","0.4",
"Côte d'Ivoire","CIV","Prevalence of anemia among children (% of children)","B","70","71",
"Arcadia","XXA","Prevalence of HIV, total (% of population ages 15-49)","A","9","9",
"""
COVERAGE = (
    "Country,2010,2010_lower, 2010_upper, 2011,2011_lower, 2011_upper\nArcadia,<1 ,<1 , 2,50 ,45 , >95\nB,...,,,,,\n"
)
PLHIV = (
    "People living with HIV (all ages),,,,\nYear,All ages estimate,Lower Estimate,Upper Estimate,\n2011,40 000,1,2,\n"
)
UNAIDS = """Title

,,,Adult (15-49) prevalence (%),Adult (15-49) prevalence (%) - LOW ESTIMATE,Adult (15-49) prevalence (%) - HIGH ESTIMATE
2018,,Global,0.8,0.6,0.9
2018,XXA,\xa0\xa0Arcadia,0.2,<0.1,0.3
"""
UNAIDS_ART = """,,,PMTCT coverage - Lower,Number of peple all ages receiving ART,Number of adults (15+) receiving ART
2018,XXA,\xa0\xa0Arcadia,9,4 788 000,4 625 000
"""


@pytest.mark.parametrize(
    ("text", "options", "lines", "note"),
    [
        (
            DHS,
            {},
            [
                "survey,2002,female,15,49,0.175,0.125,0.225,0.025,2000,,",
                "survey,2002,male,15,24,0.005,,,,700,,",
                "survey,2002,both,15,49,0.09,,,,500,,North",
            ],
            "2 rows by Total, Wealth quintile are passed over",
        ),
        (
            NAOMI,
            {"country": "Arcadia"},
            ["survey,2010.625,both,15,49,0.12,0.1,0.14,0.01,5000,,", "survey,2010.625,male,15,,0,,,,99,,North"],
            "COPY is left out",
        ),
        (NAOMI_ANC, {}, ["anc,2018,female,15,49,0.1,,,,1000,Hill,Hill"], "taken as a site"),
        (WHO, {}, ["estimate,2014,both,15,49,0.049,0.044,0.055,,,,"], "given only as <0.1"),
        (WHO, {"kind": "art", "adults": 1e7}, ["2014,689000,10000000,0.0689"], "less children"),
        (WORLD_BANK, {"country": "cote d’ivoire"}, ["estimate,2010,both,15,49,0.004,,,,,,"], "--allow-estimates"),
        (COVERAGE, {"country": "Arcadia", "kind": "art"}, ["2011,,,"], "50 (45 to 100) in 2011"),
    ],
    ids=["DHS", "Naomi", "Naomi ANC", "WHO", "WHO ART", "World Bank", "AIDSinfo"],
)
def test_a_download_gives_its_rows(tmp_path, text, options, lines, note):
    found, notes = shown(saved(tmp_path, text), **options)
    assert found == lines
    assert note in notes


def test_a_dhs_table_touched_by_hand_is_still_of_one_country(tmp_path):
    text = DHS.replace("Arcadia", "ARCADIA", 1).replace("IndicatorId", "Indicator Id").replace("17.5", "")
    lines, notes = shown(saved(tmp_path, text + "Source: the DHS Program\n"))
    assert len(lines) == 2 and "(row 2) is left out, because the value is blank" in notes


def test_no_positives_in_a_naomi_survey_use_its_effective_size(tmp_path):
    (row,), _ = observed(load_prevalence(saved(tmp_path, NAOMI))[0].text, any_age, region="North")
    assert as_fitted(row)[1] == pytest.approx((49.5 * 0.005 * 0.995) ** -0.5)


def test_printed_estimates_still_need_the_option(tmp_path):
    printed = HEADER + "\n".join(shown(saved(tmp_path, WHO))[0])
    with pytest.raises(InputError, match="--allow-estimates"):
        observed(printed)
    (row,), notes = observed(printed, allow_estimates=True)
    assert (row.source, row.value) == ("survey", 0.049) and "as if they were independent surveys" in notes


def test_coverage_becomes_a_fraction_of_adults_only_with_both_denominators(tmp_path):
    path, plhiv = saved(tmp_path, COVERAGE, "art_coverage.csv"), str(saved(tmp_path, PLHIV))
    assert shown(path, country="Arcadia", plhiv=plhiv, adults=4e5)[0] == ["2011,20000,400000,0.05"]
    with pytest.raises(InputError, match="holds data on ART, and none on prevalence"):
        load_prevalence(path)
    with pytest.raises(InputError, match=r"people living with HIV.*--plhiv"):
        load_art(plhiv)


def test_unaids_workbook_gives_one_country_once(tmp_path):
    path = saved(tmp_path, workbook({"by year": UNAIDS, "by area": UNAIDS, "treatment": UNAIDS_ART}))
    assert shown(path, country="xxa")[0] == ["estimate,2018,both,15,49,0.002,0,0.003,,,,"]
    assert shown(path, "art", country="Arcadia")[0] == ["2018,4625000,,"]
    with pytest.raises(InputError, match=r"2 countries.*--country"):
        shown(path)
    with pytest.raises(InputError, match="Did you mean 'Arcadia'"):
        shown(path, country="Arkadia")


TWO_SITES = HEADER + "anc,2001,female,15,49,0.125,,,,463.831,A,North\nanc,2001,female,15,49,0.25,,,,200,B,North\n"


def test_a_workbook_is_read_as_it_is_shown(tmp_path):
    def dress(book):
        sheet = book["ANC"]
        sheet["F3"].number_format = sheet["F4"].number_format = "0.0%"
        sheet.merge_cells("L3:L4")

    sheets = {"About": "Notes", "ANC": "Title\n" + TWO_SITES, "ART": "year,fraction_on_art\n2010,0.04"}
    path = saved(tmp_path, workbook(sheets, dress))
    assert shown(path, units="percent")[0] == TWO_SITES.splitlines()[1:]
    assert shown(path, "art")[0] == ["2010,,,0.04"]


def test_a_workbook_keeps_its_row_numbers_and_is_not_guessed_among(tmp_path):
    path = saved(tmp_path, workbook({"Old": TWO_SITES, "New": "\n\n" + TWO_SITES.replace("0.25", "high")}))
    with pytest.raises(InputError, match=r"more than one of the sheets.*--sheet"):
        shown(path)
    with pytest.raises(InputError, match="row 5: prevalence is 'high'"):
        shown(path, sheet="new")


@pytest.mark.parametrize("new_layout", [False, True])
def test_a_pjnz_gives_surveys_and_real_sites(tmp_path, new_layout):
    members = {"a b.DP": spectrum(), "a.XML": workset(new_layout=new_layout), "templates/other.xml": "<"}
    lines, notes = shown(saved(tmp_path, zipped(members)))
    assert [line for line in lines if not line.endswith("Rural")] == [
        "survey,2005,male,30,34,0.2,0.15,0.26,,,,",
        "survey,2005,female,80,,0,0,0.09,,,,",
        "survey,2004,both,15,49,0.242,,,0.0108,,,Urban",
        "survey,2009,both,15,49,0.21,,,0.015,,,Urban",
        "anc,1986,female,,,0,,,,200,Clinic,Urban",
        "anc,1987,female,,,0.125,,,,400,Clinic,Urban",
    ]
    assert "pseudo-sites, not data: Pseudo site" in notes and "does not use them: Closed" in notes
    assert "routine antenatal testing (1988) is left out" in notes


@pytest.mark.parametrize("version", [4, 5])
def test_later_sections_of_surveys_by_age_have_the_same_layout(tmp_path, version):
    member = spectrum().replace("<PrevSurveyData MV3>", f"<PrevSurveyData MV{version}>")
    lines, _ = shown(saved(tmp_path, zipped({"a.DP": member})))
    assert lines == ["survey,2005,male,30,34,0.2,0.15,0.26,,,,", "survey,2005,female,80,,0,0,0.09,,,,"]


def test_a_pjnz_of_another_country_is_refused(tmp_path):
    members = {"a.DP": spectrum(), "a.PJN": section("Projection Parameters", {2: [508]})}
    with pytest.raises(InputError, match="it is of Mozambique, but --country"):
        shown(saved(tmp_path, zipped(members)), country="Kenya")


def test_a_survey_that_spectrum_and_epp_date_differently_counts_once(tmp_path):
    source, _ = load_prevalence(saved(tmp_path, zipped({"a.DP": spectrum(), "a.xml": workset(["Arcadia"])})))
    found, _ = observed(source.text, any_age)
    assert [each.stratum.ages for each in found if 2004 < each.stratum.date < 2006] == ["15-49"]


@pytest.mark.parametrize("population", [("BigPop MV3", 84), ("BigPop MV2", 246)])
def test_a_pjnz_gives_art_without_targets(tmp_path, population):
    ep4 = "ARTSTART\n2003,N,0,N,0,200,0\n2004,N,1,N,1,200,0\n2005,N,1,N,1,999,0\nARTEND\n"
    source, notes = load_art(saved(tmp_path, zipped({"a.dp": spectrum(*population), "a.ep4": ep4})))
    history, _ = read_art(source)
    assert (list(history.dates), list(history.fractions)) == ([2004, 2005, 2006], [0, 0.01, 0.02])
    assert history.eligibility == ((2003, 200), (2005, math.inf))
    assert "ART for 2006-2007 is left out, because those are future targets" in notes


@pytest.mark.parametrize(("flag", "on_art"), [(1, "149"), (0, "198")])
def test_art_is_adjusted_only_if_spectrum_says_so(tmp_path, flag, on_art):
    extra = section("AdultARTAdjFactor", {3: [0.5] * 6, 4: [1] * 6}) + section("AdultARTAdjFactorFlag", {2: [flag]})
    assert shown(saved(tmp_path, zipped({"a.DP": spectrum(extra=extra)})), "art")[0][1].split(",")[1] == on_art


@given(
    st.sampled_from([DHS, NAOMI, NAOMI_ANC, WHO, WORLD_BANK, COVERAGE, PLHIV, UNAIDS, spectrum(), workset()]),
    st.floats(0, 1),
    st.integers(0, 9),
    st.text('019.,-<>[]"e\n /', max_size=5),
)
def test_a_damaged_download_is_read_validly_or_refused_clearly(tmp_path_factory, text, where, length, replacement):
    start = int(where * len(text))
    content = text[:start] + replacement + text[start + length :]
    if text.startswith("<"):
        content = zipped({"a.DP": spectrum(), "a.xml" if text.startswith("<java") else "a.DP": content})
    for kind, column in (("prevalence", 5), ("art", 3)):
        with contextlib.suppress(InputError):
            lines, _ = shown(saved(tmp_path_factory.getbasetemp(), content), kind, country="Arcadia")
            assert all(0 <= float(line.split(",")[column] or 0) <= 1 for line in lines)
