"""Handing a fit back to Spectrum. The fits are stored draws, put with studies of files that the tests make."""

import copy
import dataclasses
import functools
import os
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from inputs.helpers import unzipped
from real_files import DATASETS

import hivjax
from hivjax.errors import InputError
from hivjax.inputs.formats import pjnz, pjnz_at
from hivjax.models.epp_asm import example
from hivjax.models.epp_asm.given_incidence import course_of
from hivjax.models.epp_asm.spectrum import national_inputs
from hivjax.results.nation.estimates import Estimates
from hivjax.results.result import new_result

pytestmark = pytest.mark.xdist_group("export")

STORED = Path(__file__).parents[1] / "stored" / "format-2-nation"
YEARS, REGIONS = example.YEARS, example.epp_regions()
URBAN = {"Urban": REGIONS["Urban"]}
OF_EPP = {
    "IncidenceOptions MV": {2: 1},
    "IncidenceByFit MV4": {2: [0, 0], 3: 0 * YEARS + 1},  # the direct input is shorter than the years
    "EPPPrevAdj MV": {2: 1},
    "IncidenceAdjustmentFactor MV": {2: 0 * YEARS + 0.9},
}
FACTORS = ("log_progression_factor", "log_mortality_factor", "log_art_mortality_factor", "log_sex_ratio_factor")


@functools.cache
def sections():
    return example.spectrum_sections() | OF_EPP


def file_in(folder, changes=(), regions=URBAN, name="Arcadia.PJNZ", **top):
    (folder / name).write_bytes(example.pjnz(sections() | dict(changes), regions, **top))
    return folder / name


def fit_of(path, draws="Urban", summary=(), fix=(), **changes):
    """A result of this file's study, which has a stored fit's draws and no table of estimates."""
    stored = hivjax.load_result(STORED / draws)
    fix = stored.summary["study"]["also_fix"] | dict.fromkeys(FACTORS, 0) | {"art_count_factor": 1} | dict(fix)
    recipe = hivjax.load_study(path, fix=fix, until=2008, **changes).recipe
    inputs = {name: {"file": x.path.name, "sha256": x.sha256} for name, x in recipe.sources.items()}
    summary = stored.summary | {"inputs": inputs, "edits": [f"{x}." for x in recipe.edits]} | dict(summary)
    return new_result(stored.data.drop_nodes("trends").copy(), summary, recipe)


def direct_row(path):
    (text,) = (x.decode() for name, x in unzipped(path.read_bytes()).items() if name.endswith(".DP"))
    return np.array(text.partition("<IncidenceByFit MV4>")[2].split("\r\n")[2].split(",")[3:], float)


@pytest.fixture(scope="module")
def original(tmp_path_factory):
    return file_in(tmp_path_factory.mktemp("export"))


@pytest.fixture(scope="module")
def fit(original):
    return fit_of(original)


def test_a_renamed_copy_gets_the_fits_incidence_and_is_replayed(fit, original, tmp_path):
    (tmp_path / "renamed.pjnz").write_bytes(before := original.read_bytes())
    found = hivjax.export(fit, tmp_path / "renamed.pjnz", tmp_path / "New.PJNZ")
    row, table = direct_row(tmp_path / "New.PJNZ"), pd.read_csv(tmp_path / "New-incidence.csv", index_col=0)
    assert (tmp_path / "renamed.pjnz").read_bytes() == before
    assert list(table) == [*map(str, YEARS), "caution"] and table.iloc[0, :-1].tolist() == row.tolist()
    assert not row[YEARS <= 1975].any() and row[YEARS > 1975].all() and 1 < row.max() < 6
    # The replay is driven by that row, and knows nothing of the curve by which the fit made its people.
    rows = found.replay.query("year >= 1995")
    np.testing.assert_allclose(rows["replay"], rows["fit"], rtol=0.015)
    assert found.passed and "not been opened in Spectrum" in found._repr_html_()
    assert not dataclasses.replace(found, replay=found.replay.assign(replay=1.06 * found.replay["fit"])).passed
    assert hivjax.load_study(tmp_path / "New.PJNZ", until=2008).rows.equals(fit.study.rows)


def test_no_spelling_of_the_original_and_no_other_file_is_written_over(fit, original, tmp_path):
    before = original.read_bytes()
    os.link(original, tmp_path / "hard.PJNZ")
    for name in ("soft.PJNZ", "b-incidence.csv"):
        (tmp_path / name).symlink_to(original)
    through = original.parent / "new" / ".." / original.name
    for out in (original, through, *(tmp_path / name for name in ("hard.PJNZ", "soft.PJNZ", "b.PJNZ"))):
        with pytest.raises(InputError, match="is the original"):
            hivjax.export(fit, original, out, overwrite=True)
    for name in ("c.PJNZ", "d-incidence.csv"):
        (tmp_path / name).write_text("mine")
    for name, message in (
        ("c.PJNZ", "exists already"),
        ("d.PJNZ", "exists already"),
        ("e.csv", "ends in"),
        ("", "folder"),
    ):
        with pytest.raises(InputError, match=message):
            hivjax.export(fit, original, tmp_path / name)
    assert original.read_bytes() == before and not (tmp_path / "d.PJNZ").exists()


def test_another_file_of_the_same_name_is_refused(fit, tmp_path):
    art = {row: x * np.where(YEARS == 2016, 1.001, 1) for row, x in sections()["HAARTBySex MV"].items()}
    revised, longer = copy.deepcopy(URBAN), copy.deepcopy(URBAN)
    revised["Urban"]["surveyHIV"][0] += 0.1
    longer["Urban"]["censusPMTCTSurvData"][-3], longer["Urban"]["censusPMTCTSampleSizes"][-3] = 20, 900
    for changes, regions, message in (
        ({"HAARTBySex MV": art}, URBAN, "differ in the numbers on ART"),
        ({"FinalYear MV2": {2: 2019}}, URBAN, "runs from 1970 to 2019"),
        ({}, {"Urban": REGIONS["Urban"] | {"priorT0vr": 1976}}, "the year in which the epidemic starts"),
        ({}, revised, "1 row of the data, beginning with survey in 2005"),
        ({}, longer, "1 more row of data"),
    ):
        with pytest.raises(InputError, match=f"is not the file that was fitted.*{message}"):
            hivjax.export(fit, file_in(tmp_path, changes, regions), tmp_path / "New.PJNZ")
    assert not list(tmp_path.glob("New*"))


def test_a_fit_that_is_not_of_the_whole_file_or_not_sound_is_refused(command, fit, original, tmp_path):
    paths = ("--from", original, "--out", tmp_path / "New.PJNZ")
    assert "only of Urban, but Arcadia.PJNZ has 2 regions" in command("export", STORED / "Urban", *paths, status=2)
    assert "a fit of eaton-hallett" in command("export", STORED.parent / "format-1", *paths, status=2)
    unconverged = new_result(fit.data.copy(), fit.summary | {"converged": False}, fit.study.recipe)
    with pytest.raises(InputError, match="--allow-unconverged"):
        hivjax.export(unconverged, original, tmp_path / "New.PJNZ")
    with pytest.raises(InputError, match="not the regions of one Spectrum file"):
        hivjax.export(
            Estimates({"A": fit, "B": fit}, fit.summary | {"caution": ""}, list), original, tmp_path / "N.PJNZ"
        )
    assert not list(tmp_path.iterdir())


@pytest.mark.slow
@pytest.mark.parametrize(("version", "towns_grow"), [("5.87", True), ("6.35", False)])
def test_a_nations_incidence_is_its_regions_infections_over_their_uninfected(tmp_path, version, towns_grow):
    """The regions start in different years, so the table of estimates lacks the nation's first."""
    regions = REGIONS | {"Rural": REGIONS["Rural"] | {"priorT0vr": 1977}}
    urban = 25 + 0.4 * (YEARS - 1970) * towns_grow
    path = file_in(tmp_path, {"ValidVers MV": {2: version}}, regions, currentUrbanPercent=urban)
    whole = hivjax.combine({x: fit_of(path, x, region=x) for x in REGIONS})
    found = hivjax.export(whole, path, tmp_path / "New.PJNZ")
    years = list(range(1979, 2021))
    counts = sum(x.study.simulate(x.draws(), years).sel(sex="both", ages="15-49") for x in whole.paired.values())
    uninfected = (counts["population"] - counts["plhiv"]).to_numpy()
    at_risk = uninfected[:, :-1] if version == "5.87" else (uninfected[:, :-1] + uninfected[:, 1:]) / 2
    expected, row = 100 * np.median(counts["infections"][:, 1:] / at_risk, axis=0), direct_row(found.path)
    np.testing.assert_allclose(row[YEARS >= 1980], expected, atol=6e-6)
    assert not row[YEARS <= 1975].any() and row[YEARS > 1975].all()
    # Those who move to the towns take on their far higher prevalence, with no infection that could be exported.
    assert found.passed is not towns_grow
    assert any("all at once" in note for note in found.notes) is (version == "5.87")


@pytest.mark.slow
def test_an_edited_study_knows_its_file_and_lists_the_art_to_enter(command, tmp_path):
    path = file_in(tmp_path, {"AdultARTAdjFactor MV": {3: 0 * YEARS + 0.9, 4: 0 * YEARS + 0.8}})
    edit = {
        "on_art": [{"year": 2016, "men": 30_000, "women": 45_000}, {"year": 2019, "both": "80%"}],
        "sites_off": ["Urban clinic 2"],
        "add": [{"source": "survey", "year": 2008, "prevalence": "23%", "se": "1%"}],
    }
    result = fit_of(path, summary={"converged": False}, fix={"log_mortality_factor": 0.6}, edit=edit)
    result.save(tmp_path / "fit")
    (tmp_path / "New.PJNZ").write_text("an earlier export")
    paths = ("--from", path, "--out", tmp_path / "New.PJNZ")
    printed = command("export", tmp_path / "fit", *paths, "--allow-unconverged", "--overwrite", status=3)
    assert "2016 male 30000 2016 female 45000 2019 male 80% 2019 female 80%" in printed
    for words in (
        "DOES NOT HAVE",
        "Urban clinic 2",
        "replay returns the fit",
        "Spectrum's results will not be the fit's",
    ):
        assert words in printed
    assert (
        "did not converge" in (tmp_path / "New-incidence.csv").read_text() and direct_row(tmp_path / "New.PJNZ").any()
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "timing", "stored"),
    [("Malawi2024", 0, [718_006, 777_365, 899_362]), ("Botswana2018", 1, [171_877, 275_230, 350_617])],
)
def test_the_incidence_that_spectrum_used_gives_its_own_results(name, timing, stored):
    """So what an export expects of Spectrum is what it does, at mid-year and at the year's end."""
    if not (path := DATASETS / "pjnz" / f"{name}.PJNZ").exists():
        pytest.skip("the real file is absent")
    projection = pjnz.projection(pjnz_at(path))
    years, figures = national_inputs(projection)
    percent, factor = (
        np.array(list(projection.section(tag).by_year(row, years).values()))
        for tag, row in (("IncidenceByFit MV4", 3), ("IncidenceAdjustmentFactor MV", 2))
    )
    found = course_of(percent * factor / 100, years, {**figures, "regions": np.array(1)}, None)
    np.testing.assert_allclose(found.plhiv[[25, 35, 45], timing], stored, rtol=0.006)
