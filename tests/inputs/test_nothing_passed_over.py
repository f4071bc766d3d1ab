"""A stated scale, unit or date is used or refused, and no row vanishes without a note."""

import contextlib
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

from hivjax.errors import InputError
from hivjax.inputs.formats import load
from hivjax.inputs.options import DataOptions
from hivjax.inputs.reading.notes import LeftOut
from hivjax.inputs.reading.table import rows
from hivjax.inputs.reading.text import Source, read
from hivjax.inputs.tidy.art_rows import art_rows
from hivjax.inputs.tidy.clustering import with_design_effects
from hivjax.inputs.tidy.prevalence_rows import prevalence_rows
from hivjax.inputs.words.scales import scale_in
from hivjax.results.migrations import READING_RULES
from inputs.helpers import saved, shown, treated, workbook
from inputs.test_formats import DHS, NAOMI, WHO, WORLD_BANK

CASES = Path(__file__).parent / "cases"
OWID = "antiretroviral-therapy-coverage-among-people-living-with-hiv"
SHARES = "source,year,sex,age_group,prevalence"
COUNTS = "source,year,sex,age_group,count"


def lines_of(path, kind=None, **options):
    return [line.rstrip(",") for line in shown(path, kind, **options)[0]]


def read_rows(text, rules=3, **options):
    return prevalence_rows(Source(Path("mine.csv"), text, rules=READING_RULES[rules]), DataOptions(**options))[0]


@pytest.mark.parametrize(
    ("name", "options", "lines", "note"),
    [
        (
            "hash_site",
            {},
            [
                f"anc,2003,female,15,49,{figures}"
                for figures in ("0.262,,,,400,Lakeside", "0.113,,,,300,#2 Clinic", "0.164,,,,390,Hilltop")
            ],
            "in row 3, # is read as part of a name",
        ),
        ("people_on_art", {"country": "Comoros"}, ["2018,60", "2019,77", "2020,85"], "numbers of people"),
        (
            "art_by_quarter",
            {},
            ["2019,90000,1000000,0.09", "2020,120000,1000000,0.12", "2021.25,123000,1000000,0.123"],
            "the end of the period under 'quarter'",
        ),
        (
            "naomi_one_cluster",
            {},
            [
                "survey,2010.625,both,15,49,0.112,0.101,0.124,0.006,6000",
                "survey,2010.625,male,35,39,0.166666666667,,,,6,,ARC_2_7",
            ],
            "in row 3 of the file, an interval is not used",
        ),
        (OWID, {"country": "Kenya", "kind": "art"}, ["2016", "2017"], "is 69 in 2016, 75 in 2017"),
        (OWID, {"country": "Kenya"}, ["2016", "2017"], "is 69 in 2016, 75 in 2017"),
        (
            "world_bank_french",
            {"country": "Cameroon"},
            ["estimate,2019,both,15,49,0.031", "estimate,2020,both,15,49,0.03"],
            "World Bank",
        ),
        ("naomi_art", {}, ["2020,12000", "2021.5,12500"], "(rows 2, 4, 6, 8) are left out, because they include chil"),
        ("naomi_art", {"region": "north"}, ["2020,5000", "2021.5,5200"], "the adults of north"),
    ],
)
def test_a_case_gives_its_rows(name, options, lines, note):
    assert lines_of(CASES / f"{name}.csv", **options) == lines
    assert note in shown(CASES / f"{name}.csv", **options)[1]


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("hash_error_art", {}, "row 3: its first cell is #REF!"),
        ("art_in_thousands", {}, r"its title, 'Adults on ART \(thousands\)'"),
        ("incidence_per_1000", {}, "its title, 'HIV incidence per 1000 person-years'"),
        ("deaths_as_rates", {}, "row 2: unit is 'per 100,000'"),
        ("incidence_in_percent", {}, "row 3: the incidence 0.37 would be read as 37% a year"),
        ("incidence_in_percent", {"units": "proportion"}, "row 3: the incidence 0.37"),
        ("hiv_prevalence", {"country": "Algeria"}, "row 3: the figures for Algeria are labelled '.*PLHIV / adults"),
    ],
)
def test_a_case_is_refused(name, options, message):
    with pytest.raises(InputError, match=f"{name}.csv.*{message}"):
        shown(CASES / f"{name}.csv", **options)


def test_a_parameter_set_with_an_error_is_refused():
    with pytest.raises(InputError, match="row 2: its first cell is #DIV/0!"):
        rows(read(CASES / "hash_error_parameters.csv"), ["transmission"])


PROSE = st.sampled_from(["# checked", "#####", "#TODO!", "# Source: the ministry, 2019, revised", "#site+name,#a,#b"])


@given(
    st.lists(st.sampled_from(["Hill", "#2 Clinic", "#14", "# 5 Ward", "#A Post"]), min_size=1, unique=True),
    st.lists(st.tuples(st.integers(0, 5), PROSE), max_size=3),
    st.booleans(),
)
def test_names_that_begin_with_a_hash_are_kept_and_prose_is_not(tmp_path_factory, sites, comments, as_workbook):
    lines = [f"{site},anc,2003,female,15-49,0.125,{100 + index}" for index, site in enumerate(sites)]
    for position, comment in comments:
        lines.insert(position, comment)
    text = "\n".join([f"site,{SHARES},n", *lines])
    found = lines_of(saved(tmp_path_factory.getbasetemp(), workbook({"A": text}) if as_workbook else text))
    assert found == [f"anc,2003,female,15,49,0.125,,,,{100 + index},{site}" for index, site in enumerate(sites)]


@pytest.mark.parametrize("error", ["#REF!", "#N/A", "#VALUE!", "#NAME?", "#WERT!", "#¡REF!", "#NV", "########"])
@pytest.mark.parametrize(
    "text",
    [
        "year,on_art\n2010,5\n{},6\n",
        f"site,{SHARES}\nA,anc,2003,f,,0.125\n{{}},anc,2003,f,,0.125\n",
        "Country,2018 prevalence\nKenya,4\n{},5\n",
    ],
)
def test_a_spreadsheets_error_is_no_comment(tmp_path, text, error):
    with pytest.raises(InputError, match="row 3: its first cell is"):
        shown(saved(tmp_path, text.format(error)))


@pytest.mark.parametrize(
    "text",
    [
        "year,on_art\n2010,5\n# 2011,6\n",
        f"{SHARES}\nanc,2003,f,,0.125\n#survey,2003,f,15-49,0.125\n",
        f"site,{SHARES}\nHill,anc,2003,f,,0.125\n#Hill,anc,2004,f,,0.125\n",
        "Country,2018 prevalence\nKenya,4\n# Kenya,5\n",
    ],
)
def test_a_row_that_is_commented_out_is_listed(tmp_path, text):
    lines, notes = shown(saved(tmp_path, text))
    assert len(lines) == 1 and "1 row (row 3) is left out, because a # at the start" in notes


MULTIPLES = {"thousands": 1e3, "in millions": 1e6, "'000": 1e3, "000s": 1e3, "x 1,000": 1e3, "en milliers": 1e3}
RATES = {"per 1000": 1e3, "per 100,000": 1e5, "per 1 000 person-years": 1e3, "‰": 1e3, "/1000": 1e3, "per 100": 100}
PLACES = ["title", "comment", "footnote", "heading", "unit", "note", "sheet"]


def stated(folder, header, row, where, words):
    """The last column of a table of one row is said to be in these units."""
    text = {
        "title": f'"Our figures ({words})"\n{header}\n{row}',
        "comment": f"{header}\n# Figures: {words}\n{row}",
        "footnote": f'{header}\n{row}\n"Note: {words}"',
        "heading": '{},"{} ({})"\n{}'.format(*header.rsplit(",", 1), words, row),
        "unit": f'{header},Unit\n{row},"{words}"',
        "note": f'{header},Note\n{row},"{words}"',
        "sheet": f"{header}\n{row}",
    }[where]
    return saved(folder, workbook({f"Data ({words.replace('/', 'per ')})": text}) if where == "sheet" else text)


@given(st.sampled_from(PLACES), st.sampled_from([*MULTIPLES, *RATES]), st.integers(0, 5))
def test_a_stated_scale_is_used_or_refused(tmp_path_factory, where, words, table):
    header, row, column = [
        ("year,on_art", "2019,8.5", 1),
        ("year,fraction_on_art", "2019,0.025", 3),
        (COUNTS, "hiv_deaths,2019,both,15+,8.5", -1),
        (SHARES, "incidence,2019,both,15-49,0.025", 5),
        (SHARES, "survey,2019,both,15-49,0.025", 5),
        ("Country,2019", "Kenya,850", 1),
    ][table]
    path, is_count = stated(tmp_path_factory.getbasetemp(), header, row, where, words), row.endswith(("8.5", "850"))
    if words in MULTIPLES and not is_count:  # there is no count for it to be about
        return
    if (words, table) == ("per 100", 5):  # the download's figure is too large to be that
        return
    must_be_used = where == "unit" and table < 5 and (words in MULTIPLES) == is_count
    with contextlib.nullcontext() if must_be_used else contextlib.suppress(InputError):
        figure = float(shown(path, "art" if table == 5 else None)[0][0].split(",")[column])
        typed = float(row.rpartition(",")[2])
        assert (words in MULTIPLES) == is_count
        assert figure == pytest.approx(typed * MULTIPLES[words] if is_count else typed / RATES[words])


@pytest.mark.parametrize("where", PLACES)
@pytest.mark.parametrize(("key", "table"), [("adults", "year,on_art\n2019,5"), ("plhiv", "year,coverage\n2019,0.5")])
def test_a_denominators_scale_is_used_or_refused(tmp_path, where, key, table):
    options = {key: str(stated(tmp_path, f"year,{key}", "2019,20", where, "thousands"))}
    art = saved(tmp_path, table, "art.csv")
    if where == "unit":
        assert lines_of(art, "art", **options) == ["2019,5,20000,0.00025" if key == "adults" else "2019,10000"]
    else:
        with pytest.raises(InputError, match=r"says 'thousands'|no column"):
            shown(art, "art", **options)


@pytest.mark.parametrize(
    "text",
    [
        "1.3 million people",
        "Rounded to the nearest thousand",
        "Valley of a Thousand Hills",
        "Surveys of the 2000s",
        "Prevalence (95% CI)",
        "Incidence per person-year",
        "Converted from per 1000",
        "Saved on 01/10/2000",
        "Progress towards 90%",
    ],
)
def test_other_numbers_are_no_scale(text):
    assert scale_in(text) is None


def test_each_row_may_have_its_own_unit():
    found = read_rows(
        f"Prevalence (%) and incidence per 1000\n{SHARES},count,lower,upper,unit\n"
        "survey,2016,both,15-49,0.7,,0.5,0.9,%\nincidence,2016,both,15-49,3.7,,2,5.3,per 1000 person-years\n"
        "incidence,2017,both,15-49,0.12,,,,proportion\nplhiv,2016,both,15+,,1.25,1.1,1.4,millions\n"
        "hiv_deaths,2016,both,15+,,210,,,deaths per year\n"
    )
    assert [(row.prevalence, row.lower, row.upper) for row in found] == [
        (0.007, 0.005, 0.009),
        (0.0037, 0.002, 0.0053),
        (0.12, None, None),
        (1_250_000, 1_100_000, 1_400_000),
        (210, None, None),
    ]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (f"{SHARES}\nanc,2001,f,,0.7\nanc,2002,f,,0.7\nanc,2003,f,,0.5", "row 2: prevalence is 0.7.*--units percent"),
        (f"{SHARES}\nsurvey,2018,both,15-49,0.014\nincidence,2018,both,15-49,0.08", "row 3: .*more than any prev"),
        (f"{SHARES} (%)\nsurvey,2018,both,15-49,10.6\nincidence,2018,both,15-49,0.0037", "row 3: .*too low"),
        (f"HIV prevalence (%)\n{SHARES}\nsurvey,2018,both,15-49,0.038", "says percent"),
        (f"Cumulative deaths\n{COUNTS}\nhiv_deaths,2019,both,15+,210", "says 'cumulative'"),
        (f"{COUNTS},unit\nhiv_deaths,2019,both,15+,210,per month", "unit is 'per month'"),
        (f"{COUNTS},unit\nhiv_deaths,2019,both,15+,0.02,per person-year", "unit is 'per person-year'"),
        (f"{COUNTS},quarter\nhiv_deaths,2019,both,15+,210,Q1", "row 2: hiv_deaths is given for a part of a year"),
        (f"In thousands\n{COUNTS},unit\nplhiv,2019,both,15+,210,people", "says 'thousands'|says 'in thousand"),
        (f"{SHARES},region\nsurvey,2018,both,15-49,0.125,#REF!", "row 2: region is #REF!"),
        ("source,year,sex,prevalence\nsurvey,2018,both,0.125", "row 2: only antenatal rows may be without ages"),
        ("year,on_art,adults,unit\n2019,916,9600000,thousands", "on_art or of adults"),
        ("year,fraction_on_art\n2019,0.72", "72% of all adults would be on ART"),
        ("year,on_art,quarter\n2021,5,FY21Q1", "row 2: quarter is 'FY21Q1'"),
        ("year,on_art,quarter\n2020-21,5,Q1", "Give the calendar year"),
        ("year,on_art,quarter,month\n2021,5,Q1,June", "disagrees"),
        ("year,on_art,date\n2021,5,03/04/2021", "date is '03/04/2021'"),
        ("On ART at 30 June\nyear,on_art\n2021,5", "says 'at 30 june'"),
        ("On ART as of March 2021\nyear,on_art\n2020,4\n2021,5", "as in row 4"),
        ("On ART by fiscal year\nyear,on_art\n2021,5", "says 'fiscal year'"),
        ("Entity,Year,Quarter,People on ART (number)\nKenya,2021,1,500", "row 2: Quarter is '1'"),
        ("People on ART\nCountry,2019,2020\n,thousands,thousands\nKenya,1090,1160", "says 'thousands'"),
        ("People on ART, mid-year\nCountry,2020\nKenya,8500", "says 'mid-year'"),
        ("People on ART\nCountry,2020\nKenya,8500\nFigures are as of 30 June", "says 'as of 30 june'"),
        ("People on ART\nCountry,2020\nComoros,85", "does not say whether it is people or percent"),
        ("Entity,Year,HIV prevalence\nKenya,2020,4\n,2021,3.9", "row 3: it has figures, but no country"),
        ("year,n_art,adults\n2010,5,100", "row 2: .*not known: 'n_art'"),
        ("area_id,age_group,year,art_current\nA_1_1,Y015_999,2020,5\nA_2_1,Y015_999,2020,3", "levels 1, 2"),
    ],
)
def test_a_doubt_is_a_refusal(tmp_path, text, message):
    with pytest.raises(InputError, match=message):
        shown(saved(tmp_path, text))


@pytest.mark.parametrize(
    ("text", "options", "line"),
    [
        (f"{SHARES}\nanc,2001,f,15-49,0.7", {"units": "proportion"}, "anc,2001,female,15,49,0.7"),
        (f"{SHARES},n\nanc,2001,f,15-49,0.75,4", {}, "anc,2001,female,15,49,0.75,,,,4"),
        (f"{SHARES}\ndiagnosed,2001,f,15-49,0.875", {}, "diagnosed,2001,female,15,49,0.875"),
        (f"Incidence per 1000 is elsewhere\n{SHARES}\nanc,2001,f,15-49,0.125", {}, "anc,2001,female,15,49,0.125"),
        ("source,year,sex,prevalence\nanc,2001,f,0.125", {}, "anc,2001,female,,,0.125"),
        (f"{SHARES},period\nsurvey,2012,f,15-49,0.125,2011-12", {}, "survey,2012,female,15,49,0.125"),
        (
            f"{SHARES},lower,upper,se,n\nsurvey,2010,m,35-39,0.25,0.25,0.25,1.4E-17,4",
            {},
            "survey,2010,male,35,39,0.25,,,,4",
        ),
        ("On ART at 31 December\nyear,on_art\n2021,5", {}, "2021,5"),
        ("On ART, and mid-year population\nyear,on_art,adults\n2021,5,100", {}, "2021,5,100,0.05"),
        ("On ART as of March 2022\nyear,on_art\n2021,5", {}, "2021,5"),
    ],
)
def test_what_leaves_no_doubt_is_read(tmp_path, text, options, line):
    assert lines_of(saved(tmp_path, text), **options) == [line]


MONTHS = ["Jan", "February", "mars", "APR", "May", "Jun", "July", "août", "Sept", "Oct", "Nov", "December"]


@given(st.integers(1, 12), st.integers(0, 8))
def test_a_part_of_the_year_dates_art_at_its_end_and_a_survey_at_its_middle(month, form):
    quarter = (month + 2) // 3
    heading, cell, months = [
        ("month", month, 1),
        ("Month", MONTHS[month - 1], 1),
        ("Reporting month", f"2021-{month:02}-01", 1),
        ("date", f"2021-{month:02}", 1),
        ("period", f"{MONTHS[month - 1]} 2021", 1),
        ("quarter", quarter, 3),
        ("Qtr", f"Q{quarter}", 3),
        ("calendar_quarter", f"CY2021Q{quarter}", 3),
        ("quarter", f"{MONTHS[3 * quarter - 3]}-{MONTHS[3 * quarter - 1]}", 3),
    ][form]
    end = 2021 + (month if months == 1 else 3 * quarter) / 12
    assert treated(f"year,fraction_on_art,{heading}\n2021,0.025,{cell}")[0].dates[-1] == pytest.approx(end, abs=1e-4)
    (survey,) = read_rows(f"{SHARES},{heading}\nsurvey,2021,both,15-49,0.125,{cell}")
    assert survey.stratum.date == pytest.approx(end - months / 24, abs=1e-4)


def test_a_year_with_a_point_among_decimal_dates_is_its_start_even_once_printed(tmp_path):
    def surveys(*years):
        return SHARES + "".join(f"\nsurvey,{year},both,15-49,0.125" for year in years)

    text = surveys("2002.75", "2008.0", "2010")
    assert [row.stratum.date for row in read_rows(text)] == [2002.75, 2008.0, 2010.5]
    assert [line.split(",")[1] for line in lines_of(saved(tmp_path, text))] == ["2002.75", "2008.0", "2010"]
    assert [row.stratum.date for row in read_rows(surveys("2002.0", "2008.0"))] == [2002.5, 2008.5]
    assert read_rows(surveys("2008.0", "2010.999"))[0].stratum.date == 2008.5
    assert list(treated("year,fraction_on_art\n2004.5,0\n2008.0,0.025")[0].dates) == [2004.5, 2008.0]


def test_a_population_is_taken_at_the_date_of_the_count(tmp_path):
    adults = str(saved(tmp_path, "year,adults\n2020,1000\n2021,1400", "adults.csv"))
    assert lines_of(saved(tmp_path, "year,quarter,on_art\n2021,Q1,11"), adults=adults) == ["2021.25,11,1100,0.01"]


def test_a_coverage_in_percent_is_not_a_multiple_of_people_with_hiv(tmp_path):
    plhiv = str(saved(tmp_path, "Country,2010\nKenya,1000", "download.csv"))
    assert lines_of(saved(tmp_path, "year,coverage\n2010,47"), "art", plhiv=plhiv) == ["2010,470"]


def test_a_heading_that_is_only_a_unit_needs_the_name_or_the_kind(tmp_path):
    text = (CASES / f"{OWID}.csv").read_text()
    assert "is 72 in 2017" in shown(saved(tmp_path, text, "download.csv"), "art", country="Zambia")[1]
    for name, kind in (("download", None), ("download", "prevalence"), ("people-who-know-their-status", "art")):
        with pytest.raises(InputError):
            shown(saved(tmp_path, text, f"{name}.csv"), kind, country="Zambia")


def test_a_date_at_which_an_area_has_no_figure_is_not_summed(tmp_path):
    lines, notes = shown(saved(tmp_path, (CASES / "naomi_art.csv").read_text().replace("7300", "")))
    assert lines == ["2020,12000,,"] and "(rows 7, 9) are left out, because some areas" in notes


def test_a_table_of_counts_is_not_called_one_of_proportions(tmp_path):
    notes = shown(saved(tmp_path, f"{COUNTS}\nplhiv,2019,both,15+,210"))[1]
    assert "holds counts only" in notes and "proportions" not in notes


@pytest.mark.parametrize(
    ("text", "kind", "country", "figures"),
    [
        (DHS, "prevalence", None, 6),
        (NAOMI, "prevalence", None, 4),
        (WHO, "prevalence", None, 5),
        (WHO + WHO.splitlines()[1], "prevalence", None, 6),
        (WORLD_BANK, "prevalence", "Arcadia", 5),
        (WORLD_BANK, "prevalence", "CIV", 5),
        ("Entity,Year,ART coverage (%),Adults on ART (number)\nA,2018,50,900\nB,2018,60,", "art", "A", 3),
    ],
)
def test_a_downloads_figures_are_converted_or_counted_as_left_out(tmp_path, text, kind, country, figures):
    _, source, notes = load(saved(tmp_path, text), kind, DataOptions(country=country))
    converted = len(source.text.splitlines()) - 1
    assert converted + sum(note.total for note in notes if isinstance(note, LeftOut)) == figures


@pytest.mark.parametrize(
    ("rules", "options", "sources", "effects"),
    [
        (3, {}, ["survey", "anc"], [2, 1, 1, 3]),
        (3, {"design_effect": 1}, ["survey", "anc"], [1, 1, 1, 3]),
        (3, {}, ["anc"], [1, 1, 1, 3]),
        (2, {}, ["survey", "anc"], [1, 1, 1, 3]),
    ],
)
def test_a_survey_with_only_n_is_taken_as_a_cluster_sample(rules, options, sources, effects):
    text = f"{SHARES},n,se,deff\n" + "\n".join(
        f"{source},{2001 + index},f,15-49,0.125,900,{rest}"
        for index, (source, rest) in enumerate([("survey", ","), ("survey", "0.01,"), ("anc", ","), ("survey", ",3")])
    )
    source, chosen = Source(Path("mine.csv"), text, rules=READING_RULES[rules]), DataOptions(**options)
    found, _ = with_design_effects(source, read_rows(text), chosen, sources)
    assert [row.observation(chosen).design_effect for row in found] == effects


def test_a_result_stored_under_the_second_rules_is_read_as_it_was_fitted():
    def old(name):
        return read(CASES / f"{name}.csv")._replace(rules=READING_RULES[2])

    assert [row.site for row in prevalence_rows(old("hash_site"), DataOptions())[0]] == ["Lakeside", "Hilltop"]
    for name, figure in (("incidence_in_percent", 0.37), ("incidence_per_1000", 0.037), ("deaths_as_rates", 190)):
        assert prevalence_rows(old(name), DataOptions())[0][-1].prevalence == figure
    for name, last in (("art_by_quarter", (2022, 123000)), ("art_in_thousands", (2020, 916))):
        row = art_rows(old(name), DataOptions())[0][-1]
        assert (row.date, row.on_art) == last
    dates = f"{SHARES}\nsurvey,2002.75,f,15-49,0.7\nsurvey,2008.0,f,15-49,0.7"
    assert [row.stratum.date for row in read_rows(dates, rules=2)] == [2002.75, 2008.5]
