"""A study's edits of its PJNZ. The oracle is a PJNZ in which the same changes were made."""

import copy
import json
import re

import numpy as np
import pandas as pd
import pytest
from inputs.helpers import saved, unzipped, zipped
from numpyro.infer.util import log_density
from real_files import DATASETS

import hivjax
from hivjax.errors import InputError
from hivjax.models.epp_asm import example
from hivjax.results.nation.accounts import accounts

SECTIONS, REGIONS = example.spectrum_sections(), example.epp_regions()
ART, IS_PERCENT = SECTIONS["HAARTBySex MV"], SECTIONS["HAARTBySexPerNum MV"]
HEAD = 'model = "epp-asm"\npriors = "epp-asm"\ninputs.pjnz = "Arcadia.PJNZ"\ndata.prevalence = "Arcadia.PJNZ"\n'
SURVEY = {"source": "survey", "year": 2019, "prevalence": "18.5%", "se": "0.6%", "region": "Urban"}
CENSUS = {"source": "anc_routine_census", "year": 2017, "prevalence": 0.2, "n": 1000, "region": "Urban"}
EVERY_KIND = """
[edit]
sites_off = ["urban clinic 2"]
surveys_off = [2011]
add_table = "new.csv"

[[edit.add]]
source = "survey"
year = 2019
prevalence = "18.5%"
se = "0.6%"
region = "urban"

[[edit.on_art]]
year = 2017
both = 330_000

[[edit.on_art]]
year = 2018
men = 145_000
women = "80%"
"""
NEW_ROWS = """source,year,sex,prevalence (%),n,site,region
anc_routine,2019,female,21.5,900,URBAN CLINIC 1,
anc_routine,2019,female,17,500,Harbour,Urban
anc_routine,2019,female,30,500,Urban clinic 2,Urban
anc_routine_census,2018,female,14,31000,,Rural
"""


def pjnz(folder, sections=(), regions=REGIONS, by_age=(), province=""):
    """Arcadia's file with these changes. `by_age` has the name, year and prevalence in percent of surveys by age."""
    members = {name: x.decode() for name, x in unzipped(example.pjnz(SECTIONS | dict(sections), regions)).items()}
    lines = ["", "<PrevSurveyData MV4>", "", ""]
    for name, _, percent in by_age:
        figures = dict.fromkeys(range(15, 50, 5), f"{percent},{percent - 2},{percent + 2}")
        cells = [f",,{age}-{age + 4},,{figures.get(age, '0,0,0')}" for age in range(0, 85, 5)]
        lines += [f",{name}", *[",,0-4,,0,0,0"] * 17, *cells, *cells]
    for tag, row in (("Used", [1] * len(by_age)), ("Year", [year for _, year, _ in by_age])):
        lines += ["<End>", f"<PrevSurvey{tag} MV>", "", ",,," + ",".join(map(str, row))]
    members["Arcadia.DP"] += "\r\n".join([*lines, "<End>"]) if by_age else ""
    if province:
        members["Arcadia.PJN"] = f"<Projection Parameters - Subnational Region Name2>\r\n\r\n,,,{province}\r\n<End>"
    folder.mkdir(exist_ok=True)
    return saved(folder, zipped(members), example.NAME)


@pytest.fixture(scope="module")
def arcadia(tmp_path_factory):
    return pjnz(tmp_path_factory.mktemp("arcadia"))


def with_art(changes):
    """The sections of ART, with a figure and its unit for each (year, row of men or women)."""
    figures, units = ({row: np.array(x, float) for row, x in each.items()} for each in (ART, IS_PERCENT))
    for (year, row), (figure, is_percent) in changes.items():
        figures[row][year - 1970], units[row][year - 1970] = figure, is_percent
    return {"HAARTBySex MV": figures, "HAARTBySexPerNum MV": units}


def edited_in_spectrum(folder):
    """The file in which EVERY_KIND has been done to its own arrays."""
    regions = copy.deepcopy(REGIONS)
    urban, rural = regions.values()
    urban["siteNames"].append("Harbour")
    urban["siteSelected"] = ["true", "false", *["true"] * 5]
    urban["PMTCTData"], urban["PMTCTSiteSampleSizes"] = np.full((2, 7, 36), -1.0)
    urban["PMTCTData"][[0, 1, 6], 34], urban["PMTCTSiteSampleSizes"][[0, 1, 6], 34] = [21.5, 30, 17], [900, 500, 500]
    for key, new in {"surveyYears": 2019, "surveyHIV": 18.5, "surveyStandardError": 0.6}.items():
        urban[key] = [*urban[key], new]
    urban["surveyIsUsed"], rural["surveyIsUsed"] = ["true", "false", "true", "true"], ["true", "false", "true"]
    rural["censusPMTCTSurvData"][33], rural["censusPMTCTSampleSizes"][33] = 14, 31000
    men = 330_000 * ART[4][47] / (ART[4][47] + ART[5][47])
    art = {(2017, 4): (men, 0), (2017, 5): (330_000 - men, 0), (2018, 4): (145_000, 0), (2018, 5): (80, 1)}
    return pjnz(folder, with_art(art), regions)


@pytest.fixture(scope="module")
def pair(tmp_path_factory):
    """Each region's study: by the edits, and by a file that was edited in the same way."""
    folder = tmp_path_factory.mktemp("edited")
    pjnz(folder)
    saved(folder, NEW_ROWS, "new.csv")
    ours = hivjax.load_regions(saved(folder, HEAD + EVERY_KIND, "study.toml"))
    return ours, hivjax.load_regions(edited_in_spectrum(folder / "spectrum"))


def fitted(study):
    return sorted((x.source, x.stratum, x.site, x.value, x.lower, x.upper, x.se, x.n) for x in study.observations)


def assert_same(ours, theirs):
    assert fitted(ours) == fitted(theirs) and list(ours.priors) == list(theirs.priors)
    for name, x in theirs.model.setting.figures.items():
        if "edited" not in name:  # the file keeps six digits
            np.testing.assert_allclose(ours.model.setting.figures[name], x, rtol=2e-6, err_msg=name)


def test_the_edits_give_the_study_of_the_edited_file(pair):
    ours, theirs = pair
    for name in ("Urban", "Rural"):
        assert_same(ours[name], theirs[name])
    assert "walk[4]" in ours["Urban"].priors and "routine_bias" in ours["Urban"].priors
    assert ours["Urban"].edits == ours["Rural"].edits and theirs["Urban"].edits == []
    assert len(ours["Urban"].edits) == 9
    for words in (
        "Added: survey prevalence of 2019 in Urban (18.5% with se 0.6% in both sexes aged 15-49)",
        "no data under these names: 'Harbour' in Urban.",
        "Switched off: the antenatal site 'Urban clinic 2' in Urban (13 rows",
        "is 80% of eligible women, where the file has 70% of eligible women.",
    ):
        assert words in " ".join(ours["Urban"].edits)


def test_every_row_is_accounted_for(pair):
    (account,) = accounts(list(pair[0].values()))
    own = 2 * (3 + 6 * 12 + 4)
    assert (account["read"], account["fitted"]) == (own + 5, own + 5 - 13 - 2)
    assert [x["rows"] for x in account["left_out"]] == [13, 2]


@pytest.mark.slow
def test_the_log_density_is_that_of_the_edited_file(pair, arcadia):
    import numpyro

    ours, theirs = (each["Urban"].numpyro_model for each in pair)
    plausible = {name: x.default for name, x in pair[0]["Urban"].model.parameters.items() if name != "walk"}
    drawn = numpyro.handlers.trace(numpyro.handlers.seed(numpyro.handlers.substitute(ours, plausible), 0)).get_trace()
    values = {name: x["value"] for name, x in drawn.items() if x["type"] == "sample" and not x["is_observed"]}
    densities = [float(log_density(model, (), {}, values)[0]) for model in (ours, theirs)]
    assert np.isfinite(densities[0]) and densities[0] == pytest.approx(densities[1], abs=1e-4)


@pytest.mark.slow
def test_the_replay_judges_the_file_as_it_was_saved(tmp_path, arcadia):
    halved = {(year, row): (ART[row][year - 1970] // 2, 0) for year in range(2008, 2018) for row in (4, 5)}
    on_art = [{"year": year, "men" if row == 4 else "women": x} for (year, row), (x, _) in halved.items()]
    stale = pjnz(tmp_path, with_art(halved))
    assert hivjax.load_study(arcadia, region="Urban", edit={"on_art": on_art}).model.input_problems() == []
    restored = [{"year": x, "men": ART[4][x - 1970], "women": ART[5][x - 1970]} for x in range(2008, 2018)]
    assert (
        "does not replay"
        in hivjax.load_study(stale, region="Urban", edit={"on_art": restored}).model.input_problems()[0]
    )


def test_numbers_on_art_are_adjusted_as_spectrum_would(tmp_path):
    ones = np.ones(len(example.YEARS))
    adjusted = {
        "AdultARTAdjFactor": {3: 0.9 * ones, 4: ones},
        "AdultPatsAllocToFromOtherRegion": {3: 100 * ones, 4: 0 * ones},
    }
    edit = {"on_art": [{"year": 2016, "men": 160_000}]}
    study = hivjax.load_study(pjnz(tmp_path, adjusted), region="Rural", edit=edit)
    assert study.model.setting.figures["on_art"][46].tolist() == [144_090, ART[5][46]]
    assert study.edits[0].endswith("make that 144,090 men.")
    assert "falls from 160,000 men in 2016 to 137,205 men in 2017" in study.recipe.warnings[0]


@pytest.mark.parametrize("name", ["first dhs", 2005])
def test_a_survey_goes_with_its_cells_incidence_and_recency(tmp_path, name):
    """The two members date it a year apart, and only one has its name."""
    regions = {x: REGIONS[x] | {"inputInc": [1.5, 1.2, 0], "inputIncSE": [0.3, 0.3, 0]} for x in REGIONS}
    path = pjnz(tmp_path, regions=regions, by_age=[("First DHS", 2006, 18), ("Second", 2011, 18)])
    recency = {"source": "recency", "year": 2005, "positive": 20, "n": 900, "region": "Urban"}
    study = hivjax.load_study(path, region="Urban", edit={"surveys_off": [name], "add": [recency]})
    assert [(x.source, x.stratum.date) for x in study.observations if not x.source.startswith("anc")] == [
        *(("survey", 2011.5), ("survey", 2016.5), ("incidence", 2011.5))
    ]
    assert {"rows": 14 + 2 + 2 + 1, "why": "the study switches off their survey"} in study.accounts[0]["left_out"]


def test_two_surveys_of_one_year_are_never_guessed_between(tmp_path):
    whole = {"Arcadia": REGIONS["Urban"] | {"surveyYears": [2005, 2016, 2016], "surveyHIV": [23, 22, 21]}}
    path = pjnz(tmp_path, regions=whole, by_age=[("DHS", 2016, 22), ("PHIA", 2016, 21)])
    for name, cure in ((2016, "more than one survey of 2016"), ("DHS", 'right one too: "2016 (2)" or "2016 (1)"')):
        with pytest.raises(InputError, match=re.escape(cure)):
            hivjax.load_study(path, edit={"surveys_off": [name]})


def test_rows_can_replace_the_files_and_those_not_fitted_are_named(arcadia):
    edit = {"add_table": pd.DataFrame([CENSUS | {"sex": "female"}]), "add": [SURVEY], "replace": True}
    study = hivjax.load_study(arcadia, region="Urban", until=2018, edit=edit)
    assert [x.n for x in study.observations if x.source == CENSUS["source"]] == [30_000] * 3 + [1000]
    assert study.edits[2].startswith("Replaced by added rows: routine antenatal testing in Urban")
    assert study.edits[3].startswith("Not fitted: 1 added row in Urban, because the data after 2018")
    urban, rural = (np.mean(x["surveyHIV"]) for x in REGIONS.values())
    share = 0.41 * urban / (0.41 * urban + 0.59 * rural)  # in 2010, and without the survey that is held back
    assert study.model.setting.figures["art_share"] == pytest.approx(share)


@pytest.mark.parametrize(
    ("edit", "cure"),
    [
        ({"sites_off": ["Urban clinc 2"]}, "Did you mean 'Urban clinic 2'"),
        ({"surveys_off": ["BAIS"]}, "Choose from: 2005, 2011, 2016"),
        ({"site_off": []}, "Did you mean 'sites_off'"),
        ({"add": [CENSUS]}, "add, row 1: the file has this already"),
        ({"add": [SURVEY, SURVEY]}, "add, row 2: it is of the same people as add, row 1"),
        ({"add": [SURVEY | {"region": ""}]}, "it names no region"),
        ({"add": [SURVEY | {"region": "Urbn"}]}, "there is no region 'Urbn'"),
        ({"add": [SURVEY | {"year": 2021}]}, "runs from 1976 to 2020"),
        ({"add": [SURVEY | {"year": 2015}]}, "If this is that survey, give it the file's year, 2016"),
        ({"add": [SURVEY | {"year": "2015-16"}]}, "If this is that survey"),
        ({"add": [SURVEY | {"year": "2016/17"}]}, "If this is that survey"),
        ({"on_art": [{"year": 2018, "both": 345.000}]}, "not thousands"),
        ({"add": [SURVEY | {"se": ""}]}, "its uncertainty is not known"),
        ({"add": [CENSUS | {"source": "anc_routine"}]}, "it names no site"),
        ({"on_art": [{"year": 2019, "both": 85}]}, 'write "85%"'),
        ({"on_art": [{"year": 2019, "men": "0.85%"}]}, 'write "85%"'),
        ({"on_art": [{"year": 2019, "men": "40000%"}]}, "a percentage up to 100"),
        ({"on_art": [{"year": 2017, "men": 4_000_000}]}, "Spectrum has only"),
        ({"on_art": [{"year": 2021, "men": 40_000}]}, "runs from 1971 to 2020"),
        ({"on_art": [{"year": 2017, "men": 4000, "both": 9000}]}, "men in 2017 are given twice"),
    ],
)
def test_an_edit_that_cannot_be_meant_is_refused_with_its_cure(tmp_path, arcadia, edit, cure):
    path = saved(tmp_path, HEAD.replace("Arcadia.PJNZ", arcadia.as_posix()), "study.toml")
    with pytest.raises(InputError, match=re.escape(cure)):
        hivjax.load_study(path, region="Urban", edit=edit)


def test_edits_need_the_file_that_they_edit(arcadia):
    edit, table = {"sites_off": ["Urban clinic 1"]}, hivjax.load_study("arcadia").rows
    with pytest.raises(InputError, match="the model here is eaton-hallett"):
        hivjax.load_study("south-africa", edit=edit)
    with pytest.raises(InputError, match=r"inputs\.csv is not one"):
        hivjax.load_study("arcadia", edit=edit)
    with pytest.raises(InputError, match="other data are fitted in their place"):
        hivjax.load_study(arcadia, region="Urban", prevalence=table, edit=edit)


def test_a_file_without_an_epp_member_is_one_region_with_its_own_surveys(tmp_path):
    by_age = [("DHS", 2006, 18), ("PHIA", 2016, 17)]
    path = pjnz(tmp_path, regions={}, by_age=by_age)
    assert [len(study.observations) for study in hivjax.load_regions(path).values()] == [28]
    (study,) = hivjax.load_regions(saved(tmp_path, HEAD + '[edit]\nsurveys_off = ["DHS"]', "study.toml")).values()
    assert_same(study, hivjax.load_study(pjnz(tmp_path / "fewer", regions={}, by_age=by_age[1:])))

    province = pjnz(tmp_path / "province", regions={}, by_age=by_age, province="Hills")
    with pytest.raises(InputError, match=r"no data to fit.*they may be the nation's.*--prevalence"):
        hivjax.load_regions(province)
    (study,) = hivjax.load_regions(province, edit={"add": [SURVEY | {"region": "hills"}]}).values()
    assert [x.value for x in study.observations] == [0.185]
    with pytest.raises(InputError, match="taken to be of the whole country"):
        hivjax.load_study(province, edit={"add": [SURVEY | {"region": "Hills"}, SURVEY | {"region": ""}]})


def uncommented(folder):
    head, edits = (folder / "study.toml").read_text().split("\n[edit]\n")
    edits, tail = edits.split("# Another source")
    edits = re.sub(r"^# (?=\[\[|\w+ = )", "", edits, flags=re.MULTILINE)
    return saved(folder, f"{head}\n[edit]\n{edits}# Another source{tail}", "edited.toml")


@pytest.mark.parametrize(
    ("file", "kinds"),
    [
        pytest.param(None, 8, marks=pytest.mark.slow),
        ("no data", 3),
        *(pytest.param(x, 5, marks=pytest.mark.slow) for x in ("Botswana2018", "Malawi2024", "Malawi2019_southern")),
    ],
)
def test_the_examples_that_init_writes_work(tmp_path, command, file, kinds):
    path = pjnz(tmp_path, regions={}) if file == "no data" else DATASETS / "pjnz" / f"{file}.PJNZ"
    if file and not path.exists():
        pytest.skip("the real files are absent")
    printed = command("init", tmp_path / "mine", *(("--from", path) if file else ("--model", "epp-asm")))
    assert ("too few data" in printed) == (file == "no data")
    assert (
        len({x for study in hivjax.load_regions(uncommented(tmp_path / "mine")).values() for x in study.edits}) >= kinds
    )


@pytest.mark.slow
def test_a_result_lists_its_edits_and_needs_no_file(tmp_path, streams_of):
    path, table = pjnz(tmp_path), saved(tmp_path, NEW_ROWS.replace("Harbour", "<b>Harbour"), "new.csv")
    file = saved(tmp_path, HEAD + 'data.region = "Urban"\n' + EVERY_KIND, "study.toml")
    study, out = hivjax.load_study(file), tmp_path / "out"
    printed = streams_of("fit", file, "--sampler", "map", "--out", out, status=3).out  # only a first look
    assert "- Switched off: the survey '2011'" in printed
    for each in (path, table, file):
        each.unlink()
    result = hivjax.load_result(out)
    assert json.loads((out / "summary.json").read_text())["edits"] == study.edits == result.study.edits
    assert_same(result.study, study)
    assert result.study.accounts == study.accounts
    for page in ((out / "report.html").read_text(), hivjax.combine([result]).page().html()):
        assert "Edits of the Spectrum file" in page and "&lt;b&gt;Harbour" in page and "<b>Harbour" not in page
    hivjax.project(result, allow_unconverged=True)
