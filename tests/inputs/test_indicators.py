"""Whatever a download states about its figures is used, or is the reason for a refusal."""

import contextlib
import csv
import io
import re

import pytest
from hypothesis import given
from hypothesis import strategies as st

from hivjax.errors import InputError
from inputs.helpers import saved, shown, workbook

WIDE = "Country,2018,2018_lower,2018_upper\nArcadia,12,11,13\n"


def as_csv(lines):
    csv.writer(text := io.StringIO()).writerows(lines)
    return text.getvalue()


def stated(tmp_path, where, words):
    """A download that says `words` in one place, and nothing anywhere else."""
    if where == "name":
        return saved(tmp_path, WIDE, words.replace("/", " ") + ".csv")
    return saved(
        tmp_path,
        {
            "title": as_csv([[words]]) + WIDE,
            "heading": as_csv([["Year", words, "Lower Estimate", "Upper Estimate"], [2018, 12, 11, 13]]),
            "cell": as_csv([["Country Name", "Indicator Name", 2018], ["Arcadia", words, 12]]),
        }[where],
    )


PLACES = pytest.mark.parametrize("where", ["name", "title", "heading", "cell"])


@PLACES
@pytest.mark.parametrize(
    ("words", "who"),
    [
        ("HIV prevalence", "both,15,49"),
        ("Prevalence of HIV, female (% ages 15-24)", "female,15,24"),
        ("People living with HIV_HIV Prevalence - Young people (15-24)_Population_ Males (15-24)", "male,15,24"),
        ("HIV prevalence - People aged 50 and over", "both,50,"),
        ("HIV PREVALENCE AMONG WOMEN AGED 25 TO 49", "female,25,49"),
        ("HIV prevalence, adults (15+), male+female, 1990-2018", "both,15,"),
        ("Table 3. HIV prevalence (all ages)", "both,0,"),
        ("HIV prevalence in children under 15", "both,0,14"),
        ("hiv_prevalence__age_15_24__sex_male__estimate_central", "male,15,24"),
        ("Prevalence - HIV/AIDS - Sex: Both - Age: 15–49 years (Percent)", "both,15,49"),
        ("Current number of cases of hiv/aids per 100 people, in both sexes aged 15-49 years", "both,15,49"),
        ("Share of the population infected with HIV", "both,15,49"),
        ("Prévalence du VIH chez les femmes de 15 à 24 ans", "female,15,24"),
    ],
)
def test_sex_and_ages_are_used_wherever_they_are_stated(tmp_path, where, words, who):
    (line,), _ = shown(stated(tmp_path, where, words))
    assert line.startswith(f"estimate,2018,{who},0.12,")


@PLACES
@pytest.mark.parametrize(
    "words",
    [
        "Diabetes prevalence (% of population ages 20 to 79)",
        "Prevalence of river blindness",
        "HIV prevalence among sex workers",
        "HIV prevalence among pastoralists",
        "HIV prevalence - Pregnant women",
        "HIV prevalence in Nyanza",
        "HIV prevalence per 100 000",
        "HIV prevalence in people on ART",
        "Prevalence - HIV/AIDS - Sex: Both - Age: All Ages (Rate)",
        "Women's share of population ages 15+ living with HIV (%)",
        "Percent of people who know their status who are on ART",
        "Antiretroviral therapy coverage for PMTCT",
        "Antiretroviral therapy coverage (% of people with advanced HIV infection)",
        "People living with HIV not receiving ART (%)",
        "People receiving ART (thousands)",
        "Percent of all adults on ART",
        "ART coverage - Males (15+)",
        "ART coverage - Young people (15-24)",
        "ART coverage among children",
        "Stock-outs of medicines",
    ],
)
def test_anything_else_is_refused_in_its_own_words_whatever_kind_is_asked_for(tmp_path, where, words):
    path = stated(tmp_path, where, words)
    for kind in (None, "prevalence", "art"):
        with pytest.raises(InputError) as refusal:
            shown(path, kind)
        said = str(refusal.value).removeprefix(str(path))
        assert words.replace("/", " ") in said.replace("/", " ") or (kind == "prevalence" and "none on prev" in said)


@pytest.mark.parametrize(
    ("title", "name", "kind", "note"),
    [
        ("", "mine", "prevalence", "assumed to be HIV prevalence"),
        ("", "art", None, "assumed to be coverage in percent"),
        ("HIV prevalence\n", "mine", None, "both sexes and ages 15-49 are assumed"),
        ("HIV prevalence - young women\n", "mine", None, "ages 15-24 are assumed"),
        ("HIV prevalence\nFor the board\n", "mine", None, "'board' is assumed to say nothing"),
        ("", "hiv_prevalence_draft", None, "'draft' is assumed to say nothing"),
    ],
)
def test_a_default_is_printed_as_an_assumption(tmp_path, title, name, kind, note):
    assert note in shown(saved(tmp_path, title + WIDE, f"{name}.csv"), kind)[1]


@pytest.mark.parametrize(
    ("text", "name", "options", "message"),
    [
        ("HIV prevalence (15-49)\n" + WIDE, "HIV prevalence (15-24)", {}, "more than one age group"),
        ("HIV prevalence - men\n" + WIDE, "women", {}, "disagree"),
        ("HIV prevalence\n" + WIDE, "prisoners", {}, "its name, 'prisoners'"),
        (WIDE, "vl_supression", {"kind": "art"}, "its name, 'vl_supression'"),
        (",2018\nCountry,Coverage of people receiving ART\nArcadia,50\n", "cascade_female_adults", {}, "one sex"),
        (
            "HIV prevalence\n" + WIDE + "New infections\n" + WIDE.replace("Arcadia", "B"),
            "a",
            {},
            "row 4: .*another table",
        ),
        ("HIV prevalence\n" + WIDE + "Arcadia,9,8,10\n", "a", {}, "row 4: .*differs from another"),
        ("HIV prevalence\nCountry,Region,2018\nKenya,Nyanza,9\n", "a", {}, "'Nyanza'"),
        (
            "HIV prevalence\nYear,Zambia,Lower Estimate,Upper Estimate\n2018,2,1,3\n",
            "a",
            {"country": "Kenya"},
            "Zambia",
        ),
        ("Malawi\nyear,on_art\n2010,5\n", "a", {"country": "Kenya"}, "it is of Malawi"),
        ("HIV prevalence\nCountry,Population,2018\nArcadia,Nomads,9\n", "a", {}, "'Nomads'"),
        (
            "HIV prevalence\nYear,Estimate,Lower Estimate,Upper Estimate\n2018,2,1,3\n",
            "Malawi",
            {"country": "KEN"},
            "of Malawi",
        ),
    ],
)
def test_statements_that_clash_are_named(tmp_path, text, name, options, message):
    with pytest.raises(InputError, match=message):
        shown(saved(tmp_path, text, f"{name}.csv"), **options)


def test_a_country_is_found_by_its_code_or_another_name(tmp_path):
    path = saved(tmp_path, "HIV prevalence\nCountry,2018\nSwaziland,27\nKenya,4\n")
    assert (
        shown(path, country="SWZ")[0] == shown(path, country="Eswatini")[0] == ["estimate,2018,both,15,49,0.27,,,,,,"]
    )


@pytest.mark.parametrize(
    "text",
    [
        "HIV prevalence, women, 15-24, 2018\n# Source: Mary\nCountry,2018,2018_lower,2018_upper\nA,12,11,13\n",
        "HIV prevalence - women (15-24)\n,For the board\n2018_upper,2018_lower,2018,Country\n13,11,12,A\n",
        "HIV prevalence\nUpper Estimate,Lower Estimate,Women (15-24) estimate,Year\n13,11,12,2018\n",
        "HIV prevalence\nCountry,Sex code,Age,2018\nA,SEX_FMLE,15-24,12 [11-13]\n",
    ],
)
def test_titles_and_columns_may_stand_anywhere(tmp_path, text):
    assert shown(saved(tmp_path, text))[0] == ["estimate,2018,female,15,24,0.12,0.11,0.13,,,,"]


def test_a_tidy_sheet_is_read_whatever_was_pasted_beside_it(tmp_path):
    tidy = "source,year,sex,age_group,prevalence\nsurvey,2018,both,15-49,0.125"
    sheets = {"Pasted": "Entity,Year,HIV prevalence\nA,2018,4", "Empty": "Entity,Year", "Ours": tidy}
    assert shown(saved(tmp_path, workbook(sheets)))[0] == ["survey,2018,both,15,49,0.125,,,,,,"]


def test_a_sheets_name_counts_too(tmp_path):
    path = saved(tmp_path, workbook({"Men": "HIV prevalence\n" + WIDE, "Sex workers": "HIV prevalence\n" + WIDE}))
    assert shown(path)[0] == ["estimate,2018,male,15,49,0.12,0.11,0.13,,,,"]


@pytest.mark.parametrize(
    "text",
    [
        "measure,location,sex,age,cause,metric,year,val,upper,lower\nPrevalence,Kenya,Both,15-49,HIV,Percent,2019,4,5,3\n",
        "Kind,Level,Place,Time,Reading\nHIV,Country,Kenya,2019,4.2\n",
        "Kind,Level,Place,Time\nHIV,Country,Kenya,2019\n",
    ],
)
def test_a_layout_that_is_not_known_gets_the_list_and_the_table_to_write(tmp_path, text):
    for content in (text, workbook({"Data": text, "About": "Notes"})):
        with pytest.raises(InputError, match=r"(?s)layout is not known.*STATcompiler.*source,year,sex.*year,on_art"):
            shown(saved(tmp_path, content))


def test_a_misspelt_tidy_table_still_gets_its_hint(tmp_path):
    with pytest.raises(InputError, match="Is 'sorce' a misspelling"):
        shown(saved(tmp_path, "sorce,year,sex,age_min,age_max,prevalence\nsurvey,2010,both,15,49,0.1\n"))


# Each layout, from series of (country, indicator, group, value). All are of 2018, with bounds a point either side.
def areas(series):
    return dict.fromkeys(each[0] for each in series)


def across(series):
    """The columns, and each country's three cells in each."""
    columns = list(dict.fromkeys(each[1:3] for each in series))
    cells = {each[:3]: [each[3], each[3] - 1, each[3] + 1] for each in series}
    return columns, {
        area: [x for key in columns for x in cells.get((area, *key), ["..."] * 3)] for area in areas(series)
    }


def unaids(series):
    columns, rows = across(series)
    levels = [["", "", "", *(text for key in columns for text in (key[level], "", ""))] for level in (0, 1)]
    header = ["", "", "", *("Estimate", "Low", "High") * len(columns)]
    return [["HIV estimates"], [], *levels, header, *([2018, "", area, *cells] for area, cells in rows.items())]


def aidsinfo(series):
    (columns, rows), ends = across(series), ("", "_lower", "_upper")
    header = ["Country", *(f"{name} - {group}{end}" for name, group in columns for end in ends)]
    return [["", *[f"2018{end}" for end in ends] * len(columns)], header, *([x, *cells] for x, cells in rows.items())]


def owid(series):
    columns, rows = across(series)
    names = [f"{name} - {group} - {end} estimate" for name, group in columns for end in ("Central", "Lower", "Upper")]
    return [["Entity", "Code", "Year", *names], *([area, "", 2018, *cells] for area, cells in rows.items())]


def who(series):
    header = (
        "IndicatorCode,Indicator,Location type,Location,Period,Dim1 type,Dim1,FactValueNumericPrefix,FactValueNumeric"
    )
    header += ",FactValueNumericLow,FactValueNumericHigh,Value,Language"
    rows = (
        [1, name, "Country", area, 2018, "Group", group, "", x, x - 1, x + 1, x, "EN"]
        for area, name, group, x in series
    )
    return [header.split(","), *rows]


def data_who_int(series):
    header = "IND_CODE,DIM_TIME,DIM_GEO_CODE_TYPE,IND_NAME,GEO_NAME_SHORT,DIM_AGE,"
    header += "RATE_PER_100_N,RATE_PER_100_NL,RATE_PER_100_NU"
    return [
        header.split(","),
        *([1, 2018, "COUNTRY", name, area, group, x, x - 1, x + 1] for area, name, group, x in series),
    ]


def who_cross_table(series):
    columns, rows = across(series)
    cells = {
        area: [f"{x} [{a}–{b}]" if x != "..." else "No data" for x, a, b in zip(*[iter(row)] * 3, strict=True)]
        for area, row in rows.items()
    }
    return [
        ["", *(" ".join(key) for key in columns)],
        ["Country", *[2018] * len(columns)],
        *([x, *row] for x, row in cells.items()),
    ]


def aidsinfo_in_bulk(series):
    ends = {"estimate": 0, "lower estimate": -1, "upper estimate": 1}
    rows = (
        [name, "Percent", f"{group} {end}", area, 2018, "UNAIDS", x + step]
        for area, name, group, x in series
        for end, step in ends.items()
    )
    return [["Indicator", "Unit", "Subgroup", "Area", "Time Period", "Source", "Data value"], *rows]


def databank(series):
    rows = ([f"{name}, {group}", "A", area, "", x] for area, name, group, x in series)
    return [
        ["Series Name", "Series Code", "Country Name", "Country Code", "2018 [YR2018]"],
        *rows,
        [],
        ["Last Updated: 1/2/2024"],
    ]


def statcompiler(series):
    columns, rows = across(series)
    header = ["Country", "Survey", *(f"{name} among {group}" for name, group in columns)]
    return [
        [],
        [],
        header,
        *([area, "2018 DHS", *cells[::3]] for area, cells in rows.items()),
        [],
        [header[2], "Defined"],
    ]


LAYOUTS = [unaids, aidsinfo, owid, who, data_who_int, who_cross_table, aidsinfo_in_bulk, databank, statcompiler]
WANTED = [("Arcadia", "HIV prevalence", "Adults (15-49)", 12.5), ("Arcadia", "ART coverage (%)", "Adults (15+)", 60)]
OTHERS = st.tuples(
    st.sampled_from(["Arcadia", "Arcadia, North", "Borduria"]),
    st.sampled_from(
        [
            *("HIV prevalence", "ART coverage (%)", "Smoking prevalence", "HIV incidence per 1000"),
            *("People living with HIV who know their status (%)", "Coverage of pregnant women who receive ARV"),
        ]
    ),
    st.sampled_from(
        ["Adults (15-49)", "Adults (15+)", "Women (15-49)", "Men (15+)", "Young people (15-24)", "Prisoners"]
    ),
    st.sampled_from([3, 44.5]),
)


def read_all(path):
    """Adult prevalence, and the note that quotes ART coverage."""
    lines = [line for line in shown(path, "prevalence", country="Arcadia")[0] if ",both,15,49," in line]
    with contextlib.suppress(InputError):
        lines += re.findall("living with HIV, is .*", shown(path, "art", country="Arcadia")[1])
    return lines


@pytest.mark.parametrize("layout", LAYOUTS)
def test_each_layout_gives_its_figures_however_it_is_saved(tmp_path, layout):
    lines = [[str(cell) for cell in line] for line in layout(WANTED)]
    bounds = ",,,,," if layout in (databank, statcompiler) else "0.115,0.135,,,,"
    clean = read_all(saved(tmp_path, as_csv(lines)))
    assert clean[0] == f"{'survey' if layout is statcompiler else 'estimate'},2018,both,15,49,0.125,{bounds}"
    assert layout is statcompiler or clean[1].startswith("living with HIV, is 60")
    for content in (
        workbook({"Sheet1": as_csv(lines)}),
        as_csv(lines).upper().encode("utf-16"),
        as_csv([["Our figures"], [], *(x for line in lines for x in (["", *line, ""], []))]).encode("utf-8-sig"),
        "\r\n".join(";".join(re.sub(r"(\d)\.(\d)", r"\1,\2", x) for x in line) for line in lines).encode("cp1252"),
        "\n".join("\t".join(f" {cell} " for cell in line) for line in lines).lower(),
    ):
        assert read_all(saved(tmp_path, content)) == clean


@given(st.sampled_from(LAYOUTS), st.lists(OTHERS, min_size=1, max_size=4, unique_by=lambda x: x[:3]), st.randoms())
def test_another_indicator_age_group_sex_or_country_never_changes_the_rows(tmp_path_factory, layout, others, random):
    folder = tmp_path_factory.getbasetemp()
    series = WANTED + [each for each in others if each[:3] not in {wanted[:3] for wanted in WANTED}]
    random.shuffle(series)
    assert read_all(saved(folder, as_csv(layout(series)))) == read_all(saved(folder, as_csv(layout(WANTED))))
