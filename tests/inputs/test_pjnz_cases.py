"""Files from Spectrum whose settings, layout or borrowed surveys could give a wrong number."""

import numpy as np
import pytest
from real_files import DATASETS

import hivjax
from hivjax.errors import InputError
from hivjax.inputs.formats.province import Area, area_in
from hivjax.models.epp_asm import example
from hivjax.surveillance import Stratum
from inputs.helpers import HEADER, saved, section, shown, spectrum, unzipped, workset, zipped

SECTIONS, REGIONS, YEARS = example.spectrum_sections(), example.epp_regions(), example.YEARS
ONES = np.ones(len(YEARS))
PROVINCE = section("Projection Parameters", {2: [454]})
PROVINCE += section("Projection Parameters - Subnational Region Name2", {2: ["Hill"], 3: [1]})
needs_real_files = pytest.mark.skipif(not DATASETS.is_dir(), reason="the real data files are not here")


def arcadia(folder, sections=(), regions=REGIONS):
    return saved(folder, example.pjnz(SECTIONS | dict(sections), regions), example.NAME)


@pytest.mark.parametrize(
    ("selection", "words"),
    [(1, "percentage by CD4"), (3, "new patients"), (5, "a rate of initiation"), (9, "does not know")],
)
def test_art_from_a_table_that_spectrum_is_not_using_is_refused(tmp_path, command, selection, words):
    member = spectrum(extra=section("ARTCoverageSelection MV", {2: [selection]}))
    path = saved(tmp_path, zipped({"a.DP": member}))
    assert words in command("data", path, "--kind", "art", status=2)
    assert shown(path, "prevalence")[0]  # which does not depend on it
    with pytest.raises(InputError, match=f"<ARTCoverageSelection MV>: the selection is {selection}.*{words}"):
        hivjax.load_study(arcadia(tmp_path, {"ARTCoverageSelection MV": {2: selection}}), region="Urban")


SWITCHES = {  # each as real files have it, and then switched on
    "ARTCoverageSelection MV": ({2: 0}, {2: 4}),
    "EPPPopulationAges MV": ({2: 0}, {2: 1}),
    "EnterCOVID19Deaths_MV": ({3: 0}, {3: 1}),
    "HIVMigrantsByAgeSex MV": ({3: 0 * ONES, 36: 0 * ONES}, {3: 0 * ONES, 36: -40.0 * (YEARS == 2015)}),
    "RegionalAdjustPopCBState MV": ({2: 0}, {2: 1}),
    "OffARTMortRateMultiplier MV": ({2: 1}, {2: 0.8}),
}


@pytest.mark.parametrize("tag", SWITCHES)
def test_a_switch_that_the_model_would_ignore_is_refused_by_name(tmp_path, tag):
    with pytest.raises(InputError, match=f"<{tag}>"):
        hivjax.load_study(arcadia(tmp_path, {tag: SWITCHES[tag][1]}), region="Urban")


def test_those_switches_are_no_hindrance_when_off(tmp_path):
    path = arcadia(tmp_path, {tag: off for tag, (off, _) in SWITCHES.items()})
    assert hivjax.load_study(path, region="Urban").observations == hivjax.load_study("arcadia").observations


def test_surveys_of_ages_15_and_over_are_not_read_as_of_15_to_49(tmp_path):
    members = {"a.DP": spectrum(extra=section("EPPPopulationAges MV", {2: [1]})), "a.xml": workset()}
    with pytest.raises(InputError, match=r"<EPPPopulationAges MV>.*aged 15\+"):
        shown(saved(tmp_path, zipped(members)))


@pytest.mark.parametrize(
    ("version", "averts"),
    [("5.72", 0), ("5.73 Beta 14", 0), ("5.73 Beta 15", 1), ("5.74 Beta 3", 1), ("6.43 Beta 11", 1)],
)
def test_an_early_beta_of_a_later_spectrum_has_that_spectrums_mortality(tmp_path, version, averts):
    model = hivjax.load_study(arcadia(tmp_path, {"ValidVers MV": {2: version}}), region="Urban").model
    assert model.setting.figures["art_averts_untreated_deaths"] == averts


@pytest.mark.parametrize("folder", ["EPP/", "epp\\"])
def test_epps_member_may_be_in_its_own_folder(tmp_path, folder):
    members = unzipped(example.pjnz(SECTIONS))
    moved = {"a.DP": members["Arcadia.DP"], f"{folder}a.xml": members["Arcadia.xml"], "EPP/templates/b.xml": "<"}
    study = hivjax.load_study(saved(tmp_path, zipped(moved), "a.PJNZ"), region="Urban")
    assert study.observations == hivjax.load_study("arcadia").observations
    with pytest.raises(InputError, match=r"2 \.xml members that differ"):
        shown(saved(tmp_path, zipped(moved | {"old.xml": workset()})))


def survey_object(year, percent, incidence, is_used):
    def field(key, value):
        return f'<void method="getField"><string>{key}</string><void method="set"><object/><v>{value}</v></void></void>'

    prevalence = (
        f'<void property="aggregateData">{field("surveyHIV", percent)}{field("surveyStandardError", 0.6)}</void>'
    )
    figures = field("incidence", incidence) + field("standardError", 0.33) if incidence else ""
    switch = field("usingIncidenceData", "true") if is_used else ""
    body = f'{field("year", year)}{switch}{prevalence}<void property="incidenceData">{figures}</void>'
    return f'<void method="add"><object>{body}</object></void>'


def lone_region(*surveys):
    fields = f'<void property="name"><string>Hill</string></void><void property="surveyData"><object>{"".join(surveys)}'
    region = f'<object class="epp2011.core.sets.ProjectionSet">{fields}</object></void></object>'
    return f"<java><object>{region}</object></java>"


def test_a_surveys_incidence_is_read_or_said_to_be_switched_off(tmp_path):
    surveys = [(2011, 14, 0.8, False), (2016, 12.8, None, True), (2016, 15.4, 0.499, True)]
    member = lone_region(*(survey_object(*each) for each in surveys))
    lines, notes = shown(saved(tmp_path, zipped({"a.PJN": PROVINCE, "a.xml": member})))
    assert [line for line in lines if line.startswith("incidence")] == ["incidence,2016,both,15,49,0.00499,,,0.0033,,,"]
    assert "incidence in Hill's survey of 2011 is left out, because EPP is set not to use it" in notes


def province(folder, own_year, own_percent, area=PROVINCE, margin=0.2):
    """Its .DP member has a survey of 2005 by sex and age, which comes to between 12 and 14% at ages 15-49."""
    percents = {"Males": [2, 5, 9, 14, 18, 19, 16], "Females": [5, 11, 17, 22, 24, 21, 17]}
    ages = ["2-4", *(f"{age}-{age + 4}" for age in range(5, 80, 5)), "80+"]
    block = [
        f",{sex},{age},0,{x},{(1 - margin) * x},{x / (1 - margin)},0"
        for sex in ("M+F", *percents)
        for age, x in zip(ages, [0] * 3 + percents.get(sex, [0] * 7) + [0] * 7, strict=True)
    ]
    member = "\r\n".join(["<PrevSurveyData MV4>", "", "", ",Survey", *block, "<End>", ""])
    member += section("PrevSurveyUsed MV", {2: [1]}) + section("PrevSurveyYear MV", {2: [2005]})
    members = {"a.DP": member, "a.PJN": area, "a.xml": lone_region(survey_object(own_year, own_percent, None, False))}
    return saved(folder, zipped(members), "Hill.PJNZ")


@pytest.mark.parametrize(
    ("own_year", "own_percent", "area", "why"),
    [
        (2005, 5, PROVINCE, "they cannot be of the same people as Hill's own surveys"),
        (2004, 17.3, PROVINCE, "they cannot be of the same people as Hill's own surveys"),
        (2010, 13, PROVINCE, "they may be the nation's"),
        (2005, 5, section("Projection Parameters", {2: [454]}), "they cannot be of the same people as row"),
    ],
    ids=["far below", "above, a year apart", "in another year", "not marked as a province"],
)
def test_a_province_is_fitted_to_its_own_survey_and_not_the_nations(tmp_path, own_year, own_percent, area, why):
    path = province(tmp_path, own_year, own_percent, area)
    study = hivjax.load_study(model="cremin", prevalence=path, priors="cremin")
    assert [row.value for row in study.observations] == [pytest.approx(own_percent / 100)]
    (account,) = study.accounts
    assert account["read"] == 15 and [(x["rows"], x["why"][: len(why)]) for x in account["left_out"]] == [(14, why)]


def test_a_provinces_surveys_by_age_are_kept_if_they_agree_with_its_own(tmp_path):
    lines, notes = shown(province(tmp_path, 2005, 13))
    assert len(lines) == 15 and "left out" not in notes


def test_surveys_by_age_of_a_larger_sample_are_not_a_provinces_though_their_level_agrees(tmp_path):
    lines, notes = shown(province(tmp_path, 2005, 13, margin=0.1))
    assert len(lines) == 1 and "they are of a larger sample than Hill's own surveys" in notes


def test_a_provinces_inputs_are_not_fitted_to_a_tables_national_rows(tmp_path):
    path = saved(tmp_path, zipped(unzipped(example.pjnz(SECTIONS, {})) | {"Arcadia.PJN": PROVINCE}), "Hill.PJNZ")
    nations, own = "survey,2011,both,15,49,0.18,,,0.01,,,\n", "survey,2011,both,15,49,0.12,,,0.02,,,Hill\n"
    table = saved(tmp_path, HEADER + nations + own)
    with pytest.raises(InputError, match="whole country, but the model's inputs are those of Hill"):
        hivjax.load_study(path, prevalence=table)
    study = hivjax.load_study(path, prevalence=table, region="Hill")
    assert [row.value for row in study.observations] == [0.12]
    assert study.accounts[0]["left_out"] == [
        {"rows": 1, "why": "they are of the whole country, and a region is fitted"}
    ]
    assert len(hivjax.load_study(path, prevalence=saved(tmp_path, HEADER + nations)).observations) == 1


@pytest.mark.parametrize("area", [Area("Malawi", "Hill, North"), Area("Côte d'Ivoire"), Area()])
def test_the_area_is_recovered_from_a_studys_notes(area):
    assert area_in(["a.csv: rows are left out", *(f"a.PJNZ: {note}" for note in area.notes)]) == area


def test_every_figure_that_is_switched_off_is_accounted_for(tmp_path):
    urban = {
        "siteSelected": ["true"] * 5 + ["false"],
        "surveyIsUsed": ["true", "false", "true"],
        "dataInputMode": "HSS",
    }
    study = hivjax.load_study(arcadia(tmp_path, regions={"Arcadia": REGIONS["Urban"] | urban}))
    (account,) = study.accounts
    assert (account["read"], account["fitted"]) == (3 + 6 * 12 + 4, 2 + 5 * 12)
    assert sorted(x["rows"] for x in account["left_out"]) == [1, 4, 12]


def test_a_file_without_epps_member_takes_a_table_with_or_without_a_study_file(tmp_path):
    path = arcadia(tmp_path, regions={})
    data = saved(tmp_path, HEADER + "survey,2011,both,15,49,0.18,,,0.01,,,\n")
    keys = f"model = 'epp-asm'\npriors = 'epp-asm'\ndata.prevalence = '{data.name}'\ninputs.pjnz = '{path.name}'"
    direct, by_file = hivjax.load_study(path, prevalence=data), hivjax.load_study(saved(tmp_path, keys, "a.toml"))
    assert direct.observations == by_file.observations and len(direct.observations) == 1
    assert direct.sources["inputs.pjnz"].text == by_file.sources["inputs.pjnz"].text


def test_spectrums_numbers_on_art_are_its_results_and_not_its_inputs(tmp_path):
    result = {row: (10 if row % 3 == 0 else 20) * ONES for row in range(2, 245)}  # of men, and of women, at each age
    model = hivjax.load_study(arcadia(tmp_path, {"OnARTBySingleAge MV": result}), region="Urban").model
    assert model.about.published[Stratum("male", 15, 19, 2010.5, "on_art")] == 5 * 10
    assert model.about.published[Stratum("female", 50, None, 2010.5, "on_art")] == 31 * 20


@needs_real_files
def test_the_real_southern_region_has_its_incidence_and_not_the_nations_surveys():
    lines, notes = shown(DATASETS / "pjnz" / "Malawi2019_southern.PJNZ")
    assert "incidence,2016,both,15,49,0.00499,,,0.0033,,," in lines
    assert {line.split(",", 2)[2][:10] for line in lines if line.startswith("survey")} == {"both,15,49"}
    assert "cannot be of the same people as Southern Region's own" in notes


@needs_real_files
def test_spectrums_real_result_for_art():
    published = hivjax.load_study(DATASETS / "pjnz" / "Botswana2018.PJNZ", region="Urban").model.about.published
    assert round(sum(x for who, x in published.items() if (who.measure, who.date) == ("on_art", 2010.5))) == 131_177
