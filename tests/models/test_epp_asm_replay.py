"""EPP-ASM replays its file: given Spectrum's infections, its equations must give Spectrum's other results."""

from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from inputs.helpers import saved
from real_files import DATASETS

import hivjax
from hivjax.inputs.options import DataOptions
from hivjax.inputs.reading.text import Source
from hivjax.models.epp_asm import example, pjnz, replay, table

SECTIONS, YEARS = example.spectrum_sections(), example.YEARS
ONES = np.ones(len(YEARS))
REAL = {
    "Botswana2018": "Urban",
    "Botswana2019": "Rural",
    "Malawi2019_northern": None,
    "Malawi2019_southern": None,
    "Malawi2024": None,
}
needs_real_files = pytest.mark.skipif(not DATASETS.is_dir(), reason="the real data files are not here")


def plain_file(version, dying, survival, sex_ratio, peak, unmodelled_deaths):
    """A country in which nobody is treated, and all with HIV have the same risks, so its results take a few lines.

    Its `unmodelled_deaths`, a year, are in those results but in none of its inputs.
    """
    by_stage = dict.fromkeys((3, 4), np.full(28, dying))
    people, young = np.array([np.full((81, len(YEARS)), 1e4)] * 2), [0, 0, 0, 1, 1, 1, *[0] * 11]
    results = {name: np.zeros_like(people) for name in ("with_hiv", "deaths", "infections")}
    with_hiv, rate = np.zeros(2), 0.1 * (dying + unmodelled_deaths)
    for t, new in enumerate(3000 * np.exp(-(((YEARS[1:] - peak) / 7) ** 2)), start=1):
        by_sex = new * np.array([1, sex_ratio]) / (1 + sex_ratio)
        with_hiv, deaths = with_hiv * survival, np.zeros(2)
        for step in range(10):
            deaths += rate * with_hiv
            with_hiv = (1 - rate) * with_hiv + by_sex * (0.1 if version > 6 else step == 9)
        for name, x in {"with_hiv": with_hiv, "deaths": deaths, "infections": by_sex}.items():
            results[name][:, 30, t] = x
    infections = [row for pair in results["infections"].swapaxes(0, 1) for row in (sum(pair), *pair)]
    return SECTIONS | {
        "ValidVers MV": {2: str(version)},
        "BigPop MV3": dict(enumerate(people.reshape(162, -1), start=3)),
        "SurvRate MV2": dict.fromkeys(range(3, 167), survival * ONES),
        "SexBirthRatio MV": {2: 100 * ONES},
        "HIVSexRatio MV": {2: sex_ratio * ONES},
        "DistOfHIV MV2": {row: x * ONES for row, x in enumerate(young * 2, start=3)},
        "AdultMortByCD4NoART MV": by_stage,
        "HAARTBySex MV": dict.fromkeys((4, 5), 0 * ONES),
        "ChAged14ByCD4Cat MV": dict.fromkeys(range(2, 86), 0 * ONES),
        "HIVBySingleAge MV2": dict(enumerate(results["with_hiv"].reshape(162, -1), start=3)),
        "AidsDeathsByAge MV2": dict(enumerate(results["deaths"].reshape(162, -1), start=3)),
        "NewInfectionsBySingleAge MV": dict(enumerate(infections, start=2)),
    }


@pytest.mark.parametrize("unmodelled_deaths", [0, 0.02])
@settings(max_examples=4)
@given(
    st.sampled_from([5.63, 5.87, 6.35]),
    st.floats(0.04, 0.12),
    st.floats(0.98, 1),
    st.floats(0.8, 1.6),
    st.integers(1988, 2005),
)
def test_a_file_fails_just_when_its_results_hold_something_that_its_inputs_lack(
    tmp_path_factory, unmodelled_deaths, version, dying, survival, sex_ratio, peak
):
    sections = plain_file(version, dying, survival, sex_ratio, peak, unmodelled_deaths)
    path = saved(tmp_path_factory.getbasetemp(), example.pjnz(sections, regions={}), "Plain.PJNZ")
    problems = replay.problems(pjnz.read_table(path, DataOptions())[0])
    assert len(problems) == bool(unmodelled_deaths)
    assert all("does not replay Plain.PJNZ, so the file uses something that" in problem for problem in problems)


def test_the_bundled_study_replays():
    assert hivjax.load_study("arcadia").model.input_problems() == []


def test_a_file_without_spectrums_infections_does_not_pass_unchecked(tmp_path):
    sections = {tag: rows for tag, rows in SECTIONS.items() if tag != "NewInfectionsBySingleAge MV"}
    model = hivjax.load_study(saved(tmp_path, example.pjnz(sections), example.NAME), region="Rural").model
    assert "holds none of Spectrum's new infections" in model.input_problems()[0]


@pytest.mark.slow
def test_a_file_that_is_not_replayed_fails_the_check_and_the_fit(tmp_path, command):
    more_deaths = {"AidsDeathsByAge MV2": {row: 1.25 * x for row, x in SECTIONS["AidsDeathsByAge MV2"].items()}}
    arguments = saved(tmp_path, example.pjnz(SECTIONS | more_deaths), example.NAME), "--region", "Urban"
    checked = command("check", *arguments, "--out", tmp_path / "check", status=3)
    fitted = command("fit", *arguments, "--out", tmp_path / "fit", "--sampler", "imis", "--ess", 300, status=3)
    for printed in (checked, fitted):
        assert "EPP-ASM does not replay Arcadia.PJNZ" in printed and "(a gap of 20.0%" in printed


def real_figures(name):
    return table.from_text(pjnz.read_table(DATASETS / "pjnz" / f"{name}.PJNZ", DataOptions(region=REAL[name]))[0])


@pytest.mark.slow
@needs_real_files
@pytest.mark.parametrize("name", REAL)
def test_sound_files_use_under_half_of_each_tolerance(name):
    assert all(gap.size < gap.what.tolerance / 2 for gap in replay.gaps(*real_figures(name)))


@pytest.mark.slow
@needs_real_files
@pytest.mark.parametrize("name", ["Botswana2019", "Malawi2024"])
def test_the_mortality_of_an_older_spectrum_is_found_out(name):
    """Botswana's is from 5.74 Beta 3, which eppasm takes for older than 5.73."""
    years, figures = real_figures(name)
    older = table.as_text(years, {**figures, "art_averts_untreated_deaths": np.array(0.0)})
    assert "dying of AIDS" in replay.problems(Source(Path(name), older))[0]
