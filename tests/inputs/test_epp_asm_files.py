"""What EPP-ASM reads from a PJNZ, in each layout that Spectrum has had; and the files that it refuses."""

import numpy as np
import pytest
from real_files import DATASETS

import hivjax
from hivjax.bundled import bundled
from hivjax.errors import InputError
from hivjax.inputs.options import DataOptions
from hivjax.models.epp_asm import example, pjnz, table
from hivjax.surveillance import Stratum
from inputs.helpers import saved, shown, unzipped, zipped

SECTIONS, REGIONS, YEARS = example.spectrum_sections(), example.epp_regions(), example.YEARS
ONES = np.ones(len(YEARS))


def written(folder, sections=(), regions=REGIONS, **top):
    """A section that is None is left out."""
    sections = {tag: rows for tag, rows in {**SECTIONS, **dict(sections)}.items() if rows}
    return saved(folder, example.pjnz(sections, regions, **top), example.NAME)


def figures(path, region="Urban", **options):
    return table.from_text(pjnz.read_table(path, DataOptions(region=region, **options))[0])[1]


def with_urban(**fields):
    return REGIONS | {"Urban": REGIONS["Urban"] | fields}


def test_the_bundled_study_is_the_examples_urban_region(tmp_path):
    ours, stored = hivjax.load_study(written(tmp_path), region="urban"), hivjax.load_study("arcadia")
    assert ours.observations == stored.observations and (ours.name, ours.title) == ("Arcadia-Urban", "Arcadia: Urban")
    for name, x in stored.model.setting.figures.items():
        np.testing.assert_allclose(ours.model.setting.figures[name], x, rtol=1e-4, err_msg=name)
    assert len(ours.priors) == 17


def test_other_layouts_and_optional_sections(tmp_path):
    changed = {
        "ValidVers MV": {2: '"6,13 Beta 4"'},
        "HIVSexRatio MV": None,
        "IncEpidemicRGIdx MV": {2: 1},
        "SexRatioByEpidPatt MV": {3: ONES, 4: 1.7 * ONES},
        "HIVTFR MV4": None,
        "HIVTFR MV2": {row: row * ONES for row in range(2, 8)},
        "RatioWomenOnART MV": {2: 0.9},
        "FRRbyLocation MV": {2: 2},
        "MortalityRates MV2": {2: 2 * ONES, 3: 3 * ONES},
        "MortalityRatesMultiplier MV": {2: 0.5},
        "AdultNonAIDSExcessMort MV": {row: row / 100 + np.arange(28) / 1e4 for row in range(2, 6)},
        "ChAged15ByCD4Cat MV": {row: row * ONES for row in range(2, 30)},
        "AdultARTAdjFactor": {3: 0.9 * ONES, 4: 0.8 * ONES},
        "AdultPatsAllocToFromOtherRegion": {3: 100 * (YEARS > 2005), 4: -50 * (YEARS > 2005)},
        "PopsEligTreat MV": SECTIONS["PopsEligTreat MV"] | {4: [1, 5, 2010], 5: [0, 20, 2000], 9: [1, 2, 2011]},
    }
    x, in_2010 = figures(written(tmp_path, changed)), 2010 - YEARS[0]
    assert (x["spectrum_version"], x["art_averts_untreated_deaths"], x["incidence_sex_ratio"][0]) == (6.13, 1, 1.7)
    assert x["fertility_with_hiv"][0].tolist() == [4, 6, 8, 10, 12, 14, 14, 14] and set(x["fertility_on_art"]) == {1.8}
    assert x["mortality_on_art_trend"][0].tolist() == [1, 1, 1.5]
    assert x["excess_mortality"][2, 1].tolist() == [0.0209, 0.0409]
    assert x["excess_mortality_on_art"][0, 3].tolist() == [0.0321, 0.0521]
    assert x["children_turning_15"][0, :, 1].tolist() == [[4, 18], [0, 0], [0, 0], [5, 19]]
    assert x["others_eligible"][in_2010 - 1 : in_2010 + 2].tolist() == [0, 0.05, 0.07]
    men, women = (SECTIONS["HAARTBySex MV"][row][in_2010] for row in (4, 5))
    np.testing.assert_allclose(x["on_art"][[in_2010, -1]], [[0.9 * (men + 100), 0.8 * (women - 50)], [76, 76]])
    switched_off = figures(written(tmp_path, changed | {"AdultARTAdjFactorFlag": {2: 0}}))
    assert switched_off["on_art"][in_2010].tolist() == [men, women]


def test_provinces_share_people_by_their_sizes_and_art_by_their_sites_if_one_lacks_a_survey(tmp_path):
    def province(people, percent, **fields):
        site = {"siteNames": ["a"], "survData": [[-1] * 10 + [percent, 3 * percent]], "survSampleSizes": [[300] * 12]}
        return {"pop15to49": people * ONES, **site, **fields}

    survey = {"surveyYears": [2005], "surveyIsUsed": ["true"], "surveyHIV": [40], "surveyStandardError": [1]}
    provinces = {"North": province(100, 5, **survey), "Centre": province(300, 10), "South": province(600, 2.5)}
    x = figures(written(tmp_path, regions=provinces), "centre")
    np.testing.assert_allclose([x["population_share"][7], x["art_share"]], [0.3, 3000 / (500 + 3000 + 1500)])


def with_members(folder, members):
    return saved(folder, zipped(unzipped(example.pjnz(SECTIONS)) | members), example.NAME)


def age_table():
    """Its odds of living in a town are 3 times as high at ages 20-39, and twice as high in men. It ends in 2000."""
    lines = ["AGEGROUPS=81", "STARTYEAR=1970", "YEARS=31", "DATASTART"]
    for area in "NRU":
        for sex in ("Female", "Male"):
            odds = np.where((np.arange(81) >= 20) & (np.arange(81) < 40), 3, 1) * (2 if sex == "Male" else 1)
            people = [*(100 * (odds if area == "U" else odds**0))[:-1], -5 if area == "U" else 100]
            lines += [f'1,"Arcadia","{area}","{sex}"', *(",".join([str(x)] * 31) for x in people)]
    return "\r\n".join([*lines, "DATAEND"])


def test_a_files_table_of_regional_ages_is_scaled_to_the_nation_and_to_the_urban_percentage(tmp_path):
    path = with_members(tmp_path, {"Arcadia_subp.bak": age_table()})
    studies = [hivjax.load_study(path, region=name) for name in ("Urban", "Rural")]
    urban, rural = (study.model.setting for study in studies)
    nation, towns = urban.figures["population"], urban.figures["population"] * urban.figures["population_share_by_age"]
    targets = [x.yearly.target[: len(YEARS), ..., 0] for x in (urban, rural)]
    np.testing.assert_allclose(sum(targets), nation[:, 15:])
    np.testing.assert_allclose(towns.sum(axis=(1, 2)) / nation.sum(axis=(1, 2)), 0.25 + 0.004 * (YEARS - 1970))
    odds = targets[0] / targets[1]
    np.testing.assert_allclose(odds[:, [25 - 15, 45 - 15]] / odds[:, :1, 1:], [[[6, 3], [2, 1]]] * len(YEARS))
    assert (odds > 0).all() and not any("age structure" in clause for clause in studies[0].caveats)
    surveyed = [np.mean(REGIONS[name]["surveyHIV"]) for name in ("Urban", "Rural")]
    with_hiv = np.array([x[2010 - YEARS[0], :35].sum() for x in targets]) * surveyed
    assert urban.figures["art_share"] == pytest.approx(with_hiv[0] / with_hiv.sum())


@pytest.mark.parametrize(
    "text", ["", age_table()[:-2000], age_table().replace("600", "x"), age_table() * 2], ids=range(4)
)
def test_a_table_of_regional_ages_that_cannot_be_read_is_noted_and_not_used(tmp_path, text):
    source, notes = pjnz.read_table(with_members(tmp_path, {"Arcadia_subp.bak": text}), DataOptions(region="Urban"))
    assert "population_share_by_age" not in source.text and "populations by age is not used" in " ".join(notes)


def bounds_member(deaths):
    """Of its pairs for deaths, only those of 2001 are intervals."""
    rows = [
        "Uncertainty Analysis data file",
        "Version,10",
        "Process Date,03-23-18  03:07:14 PM,43182.63003",
        f"AIDS Deaths in final year of projection:,{deaths:.0f}",
        "Master ID,Indicator name,Sex name,Sex value,High/Low,2000,2001,2002,2003,2004,2005",
        "",
        "83,Deaths,Male+Female,0,Low,0,0.8,1.2,-1,x,0.9",
        ",,Male+Female,0,High,0,1.3,0.9,2,1.1,inf",
        ',,Females,2,Low,0,"0,7"',
        ",,Females,2,High,0,1.4",
        "24,Population,Male+Female,0,Low,0.5,0.5",
        ",,Male+Female,0,High,2,2",
        "188,Coverage,Males,1,Low,0.85",
        ",,Males,1,High,1.15",
        "<end>",
    ]
    return "\r\n".join(rows)


@pytest.mark.parametrize(("folder", "more_deaths"), [("", 0), ("DPUA/", 30)])
def test_spectrums_own_bounds_are_kept_with_their_date(tmp_path, folder, more_deaths):
    deaths = sum(row[-1] for row in SECTIONS["AidsDeathsByAge MV2"].values()) + more_deaths
    path = with_members(tmp_path, {f"{folder}Arcadia.DPUAD": bounds_member(deaths)})
    about = hivjax.load_study(path, region="Urban").model.about
    assert about.published_bounds == {
        Stratum("both", 15, None, 2001.5, "hiv_deaths"): (0.8, 1.3),
        Stratum("female", 15, None, 2001.5, "hiv_deaths"): (0.7, 1.4),
        Stratum("male", 15, None, 2000.5, "art_coverage"): (0.85, 1.15),
    }
    assert "of 23 March 2018." in about.published_note and ("out of date" in about.published_note) == bool(more_deaths)


@pytest.mark.parametrize(
    "member", [b"", b"\x00\xff" * 50, b"Master ID,,,,,2000\r\n83", b'"' + b"x" * 200_000], ids=range(4)
)
def test_bounds_that_cannot_be_read_are_noted_and_stop_nothing(tmp_path, member):
    study = hivjax.load_study(with_members(tmp_path, {"Arcadia.DPUAD": member}), region="Urban")
    assert (study.model.about.published_bounds, study.model.about.published_note) == ({}, "")
    assert "Spectrum's own bounds are not shown" in " ".join(study.data_notes)


@pytest.mark.skipif(not DATASETS.is_dir(), reason="the real data files are not here")
@pytest.mark.parametrize("year", [2018, 2019])
def test_botswanas_bounds_of_2018_are_out_of_date_in_its_next_file(year):
    about = hivjax.load_study(DATASETS / "pjnz" / f"Botswana{year}.PJNZ", region="Rural").model.about
    assert about.published_bounds[Stratum("both", 15, None, 2017.5, "hiv_deaths")] == (0.83496669, 1.21109296)
    assert about.published_bounds[Stratum("both", 15, 49, 2010.5)] == pytest.approx((0.902, 1.042), abs=5e-4)
    assert about.published_bounds[Stratum("both", 50, None, 2017.5, "plhiv")] == pytest.approx((0.613, 1.503), abs=5e-4)
    assert ("out of date" in about.published_note) == (year == 2019)


def test_routine_testing_is_for_epp_asm_and_for_any_study_that_asks(tmp_path):
    by_site = {"PMTCTData": [[-1] * 30 + [21.5]], "PMTCTSiteSampleSizes": [[-1] * 30 + [900]]}
    path = written(tmp_path, regions=with_urban(**by_site, inputInc=[1.2, -1, -1], inputIncSE=[0.3]))
    assert "anc_routine,2015,female,,,0.215,,,,900,Urban clinic 1,Urban" in shown(path)[0]
    assert "incidence,2005,both,15,49,0.012,,,0.003,,,Urban" in shown(path)[0]
    study = hivjax.load_study(path, region="Urban")
    assert {row.source for row in study.observations} == {
        "survey",
        "incidence",
        "anc",
        "anc_routine",
        "anc_routine_census",
    }
    assert "routine_bias" in study.priors

    other = "model = 'eaton-hallett'\npriors = 'eaton-hallett-generic'\n"
    other += "[data]\nprevalence = 'Arcadia.PJNZ'\nart = 'Arcadia.PJNZ'\nregion = 'Urban'\n"
    study = hivjax.load_study(saved(tmp_path, other, "other.toml"))
    assert 'add a [[term]] with source = "anc_routine_census"' in " ".join(study.data_notes)
    assert "incidence from surveys (2005) is left out" in " ".join(study.data_notes)
    study = hivjax.load_study(saved(tmp_path, other + "[[term]]\nsource = 'anc_routine_census'", "other.toml"))
    assert [row.n for row in study.observations if row.source.startswith("anc_routine")] == [30_000] * 4


def test_parameters_follow_the_data_in_use(tmp_path):
    path = written(tmp_path, regions={"Arcadia": REGIONS["Urban"] | {"dataInputMode": "HSS"}})
    study = hivjax.load_study(path, until=2007)
    assert not {"log_fertility_factor", "log_census_variance", "routine_bias", "walk[2]"} & set(study.priors)
    assert "(2014-2017) is left out, because EPP is set not to use it" in " ".join(study.data_notes)
    assert not study.model.setting.has_targets and not any("age structure" in clause for clause in study.caveats)


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"sections": {"ValidVers MV": {2: "5.51"}}}, "too old for EPP-ASM: it is from Spectrum 5.51"),
        ({"sections": {"ChAged14ByCD4Cat MV": None}}, "no section <ChAged14ByCD4Cat MV>"),
        ({"sections": {"PercLostFollowup MV": {2: 100 * ONES}}}, "leaving_art is 1, but makes sense only from 0"),
        ({"regions": {}}, "it has no EPP member"),
        ({"epidemicType": "CONCENTRATED"}, "sample key populations"),
        ({"regions": REGIONS | {"Sex workers": REGIONS["Urban"]}}, "it has key populations, such as 'Sex workers'"),
        (
            {"regions": REGIONS | {"Rural": {"siteNames": ["a"], "siteSelected": ["false"]}}},
            "'Rural' has no data in use",
        ),
    ],
)
def test_a_file_that_the_model_cannot_use_is_refused_with_its_cause(tmp_path, command, changes, cause):
    assert cause in command("fit", written(tmp_path, **changes), "--out", tmp_path / "out", status=2)
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        (b",28440,", b',"28,440",', "a comma in '28,440'"),
        (b",", b";", "not separated by commas"),
        (b",", b"\t", "not separated by commas"),
    ],
)
def test_a_member_that_a_spreadsheet_has_saved_is_refused(tmp_path, old, new, cause):
    members = unzipped(example.pjnz())
    members["Arcadia.DP"] = members["Arcadia.DP"].replace(old, new)
    with pytest.raises(InputError, match=cause):
        hivjax.load_study(saved(tmp_path, zipped(members), "Arcadia.PJNZ"), region="Urban")


def test_a_cut_that_leaves_no_data_to_share_art_by_is_named(tmp_path):
    with pytest.raises(InputError, match=r"sentinel sites up to 1980 in Urban, Rural.*Raise --until"):
        figures(written(tmp_path), until=1980)


def test_art_that_the_model_would_ignore_is_refused_or_noted():
    with pytest.raises(InputError, match="takes its ART from the PJNZ"):
        hivjax.load_study("arcadia", art=bundled("data") / "south-africa-2014" / "art.csv")
    assert "the study has no ART file, so dropout is not used" in hivjax.load_study("arcadia", dropout=2).data_notes


def test_a_file_is_known_by_its_content_and_a_region_must_be_chosen(tmp_path):
    members = unzipped(example.pjnz())
    members["Arcadia.DP"] = b"\xef\xbb\xbf" + members["Arcadia.DP"].replace(b"\r\n", b",,\n")
    with pytest.raises(InputError, match=r"each of its regions alone \(Urban, Rural\). Choose one with --region"):
        hivjax.load_study(saved(tmp_path, zipped(members), "Arcadia.zip"))
    with pytest.raises(InputError, match="this is not a PJNZ"):
        hivjax.load_study(saved(tmp_path, "year,prevalence", "mine.pjnz"))
