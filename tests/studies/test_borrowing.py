"""Nothing is borrowed: no data, ART, inputs, population or tuned priors come from another country unasked."""

import shutil
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from real_files import DATASETS
from steps import MODEL, PRIORS

import hivjax
from hivjax.bundled import bundled
from hivjax.models.epp_asm import example
from hivjax.results import yearly

DATA = bundled("data")
BOTSWANA, MALAWI = (DATA / name / "prevalence.csv" for name in ("botswana", "malawi"))
HEADER = "source,year,sex,age_min,age_max,prevalence,se"
HOMES = {"south-africa": "South Africa", "malawi": "Malawi", "botswana-urban": "Botswana", "swaziland": "Swaziland"}


def surveys(folder, years=(2003, 2012), country=None):
    rows = [f"survey,{year},both,15,49,0.123,0.01,{country or ''}" for year in years]
    (folder / "surveys.csv").write_text("\n".join([f"{HEADER},country", *rows]))
    return folder / "surveys.csv"


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("mine")
    (folder / "art.csv").write_text("year,fraction_on_art\n2003,0\n2010,0.031\n2020,0.072\n")
    return folder


@settings(max_examples=150)
@given(
    study=st.sampled_from([None, *HOMES]),
    country=st.sampled_from([None, "Kenya", *HOMES.values()]),
    in_the_file=st.booleans(),
    art=st.sampled_from([None, "none", "art.csv"]),
    last_year=st.integers(2002, 2011),
    until=st.sampled_from([None, 2005, 2009]),
)
def test_a_study_has_only_what_was_named_or_is_of_the_same_country(
    folder, study, country, in_the_file, art, last_year, until
):
    art = None if study == "swaziland" else art  # that model takes no ART file
    file = surveys(folder, (2001, last_year), country if in_the_file else None)
    changes = {"art": folder / art if art == "art.csv" else art, "country": None if in_the_file else country}
    is_at_home = study is not None and HOMES[study] == country
    lacks_art = study is None and art is None and last_year > 2005 and last_year <= (until or last_year)
    if lacks_art or (study is not None and art is None and not is_at_home):
        with pytest.raises(hivjax.InputError, match="years of ART" if lacks_art else "would keep its"):
            hivjax.load_study(study, prevalence=file, until=until, **changes)
        return
    found = hivjax.load_study(study, prevalence=file, until=until, **changes)
    bundled_files = {key for key, x in found.sources.items() if x.path.resolve().is_relative_to(DATA)} - {"study"}
    assert bool(bundled_files) == (is_at_home and art is None)
    assert is_at_home or found.sources["priors"].path.stem == "eaton-hallett-generic"
    assert (found.art is None) == (art == "none" or study == "swaziland" or (art is None and study is None))


def test_a_countrys_own_files_give_the_likelihood_and_priors_of_its_bundled_study():
    mine = hivjax.load_study(prevalence=BOTSWANA, region="Urban", art=DATA / "botswana" / "art.csv")
    theirs = hivjax.load_study("botswana-urban")
    assert mine.observations == theirs.observations and mine.priors == theirs.priors
    np.testing.assert_array_equal(mine.art.fractions, theirs.art.fractions)


def test_the_command_tells_no_study_from_south_africa(command, tmp_path):
    file = surveys(tmp_path)
    said = command("fit", "--prevalence", file, status=2)
    assert "1 row would be fitted from the years of ART" in said and "--art none" in said and "--until 2005" in said
    assert "would keep its ART history" in command("fit", "south-africa", "--prevalence", file, status=2)
    assert "no prevalence data" in command("fit", "--art", DATA / "malawi" / "art.csv", status=2)
    assert "--country" in command("fit", "malawi", "--country", "Kenya", status=2)
    assert "--priors cremin" in command("fit", "--model", "cremin", "--prevalence", file, status=2)
    assert "a country's own inputs" in command("fit", "--model", "optima", "--prevalence", file, status=2)


def test_a_made_up_countrys_inputs_do_not_stay_for_malawi():
    with pytest.raises(hivjax.InputError, match=r"is of Malawi.*would keep its \[inputs\]"):
        hivjax.load_study("arcadia", prevalence=MALAWI)
    assert "made-up" in hivjax.load_study("arcadia", prevalence=MALAWI, country="Arcadia").title


def test_an_edited_copy_of_a_studys_table_keeps_its_art_and_priors(tmp_path):
    usual = hivjax.load_study()
    (tmp_path / "more.csv").write_text(usual.sources["prevalence"].text.replace("0.0135,", "0.014,"))
    study = hivjax.load_study("south-africa", prevalence=tmp_path / "more.csv")
    assert study.priors == usual.priors and study.sources["art"] == usual.sources["art"] and not study.recipe.warnings


@pytest.mark.parametrize(
    ("lines", "part"),
    [
        ("art = 'art.csv'", "ART history"),
        ("art = 'none'", "declaration that nobody was on ART"),
        ("[population]\nadults = 2e7\nyear = 2000", r"\[population\]"),
        ("[fix]\nstart_year = 1980", r"\[fix\]"),
    ],
)
def test_a_users_study_keeps_its_parts_only_for_its_own_country(folder, lines, part):
    (folder / "study.toml").write_text(
        "model = 'eaton-hallett'\npriors = 'eaton-hallett-generic'\n"
        f"[data]\nprevalence = 'old.csv'\ncountry = 'Kenya'\n{lines}"
    )

    def load(stated, **changes):
        return hivjax.load_study(folder / "study.toml", prevalence=surveys(folder, [2003], stated), **changes)

    assert not load("Kenya").recipe.warnings
    assert "were replaced, but" in load(None).recipe.warnings[0]
    with pytest.raises(hivjax.InputError, match=f"is of Zambia.*would keep its {part}"):
        load("Zambia", country="Zambia")


def test_a_model_without_art_is_not_fitted_to_the_years_of_art(tmp_path):
    file = surveys(tmp_path, (2003, 2005, 2006, 2016))
    for study in (
        hivjax.load_study("south-africa-by-age", prevalence=file),
        hivjax.load_study(model="medlock-galvani", priors="medlock-galvani", prevalence=file),
    ):
        assert [[int(x.stratum.date) for x in rows] for rows in (study.observations, study.comparison)] == [
            [2003, 2005],
            [2006, 2016],
        ]
    assert len(hivjax.load_study("south-africa-by-age", prevalence=file, art="none").observations) == 4
    with pytest.raises(hivjax.InputError, match="medlock-galvani has no ART"):
        hivjax.load_study("south-africa-by-age", until=2008)


def test_art_must_reach_the_years_that_are_fitted_and_cannot_be_taken_from_a_model_that_has_its_own():
    with pytest.raises(hivjax.InputError, match=r"art\.csv: the ART series ends at 201.*up to 2016"):
        hivjax.load_study(prevalence=MALAWI, art=DATA / "south-africa-2014" / "art.csv")
    with pytest.raises(hivjax.InputError, match="has ART of its own"):
        hivjax.load_study("kwazulu-natal", art="none")


def test_a_users_model_gets_no_data_unasked_and_needs_art_only_if_it_reads_it(folder):
    (folder / "priors.toml").write_text(PRIORS)
    (folder / "deaf.py").write_text(MODEL)
    (folder / "treats.py").write_text(MODEL.replace("year > 2003, 0.5 *", "year > 2003, self.art_target(year) *"))
    files = {"priors": folder / "priors.toml", "prevalence": surveys(folder)}
    with pytest.raises(hivjax.InputError, match="has no data"):
        hivjax.load_study(model=f"{folder}/deaf.py:Steps", priors=files["priors"])
    with pytest.raises(hivjax.InputError, match="years of ART"):
        hivjax.load_study(model=f"{folder}/treats.py:Steps", **files)
    _, art = hivjax.load_study(model=f"{folder}/deaf.py:Steps", art=folder / "art.csv", **files).accounts
    assert art["left_out"] == [{"rows": 3, "why": "the model's equations do not read the ART file"}]


def test_swazilands_tables_serve_another_country_only_by_name(tmp_path):
    study = f"model = 'optima'\npriors = 'optima'\ndata.prevalence = '{surveys(tmp_path).name}'\n"
    (tmp_path / "study.toml").write_text(study)
    with pytest.raises(hivjax.InputError, match="no table of populations, series and links"):
        hivjax.load_study(tmp_path / "study.toml")
    named = "".join(f"inputs.{name} = 'swaziland'\n" for name in ("populations", "series", "links"))
    (tmp_path / "study.toml").write_text(study + named)
    assert "those of 'swaziland'" in hivjax.load_study(tmp_path / "study.toml").caveats[-1]


def test_the_examples_art_does_not_outlive_its_prevalence(command, tmp_path):
    command("init", tmp_path)
    shutil.copy(MALAWI, tmp_path / "prevalence.csv")
    with pytest.raises(hivjax.InputError, match=r"art\.csv: this is still the ART of South Africa"):
        hivjax.load_study(tmp_path / "study.toml")
    shutil.copy(DATA / "malawi" / "art.csv", tmp_path / "art.csv")
    assert len(hivjax.load_study(tmp_path / "study.toml").observations) == 257


def test_init_chooses_epp_asm_for_a_pjnz(command, tmp_path):
    (tmp_path / "Country.PJNZ").write_bytes(example.pjnz())
    command("init", tmp_path / "new", "--from", tmp_path / "Country.PJNZ")
    assert 'model = "epp-asm"' in (tmp_path / "new" / "study.toml").read_text(encoding="utf-8")


def test_a_pjnz_that_is_named_for_its_inputs_takes_a_table_without_a_warning(tmp_path):
    (tmp_path / "Country.PJNZ").write_bytes(example.pjnz())
    (tmp_path / "mine.csv").write_text(f"{HEADER},region\nsurvey,2012,both,15,49,0.123,0.01,Urban\n")
    study = hivjax.load_study(tmp_path / "Country.PJNZ", prevalence=tmp_path / "mine.csv", region="Urban")
    assert len(study.observations) == 1 and not [x for x in study.recipe.warnings if "replaced" in x]


@pytest.mark.skipif(not DATASETS.is_dir(), reason="needs the real Spectrum files")
def test_a_pjnz_without_data_takes_a_table_of_its_own_country_as_a_study_file_does(tmp_path):
    file = DATASETS / "pjnz" / "Malawi2024.PJNZ"
    (tmp_path / "study.toml").write_text(
        f"model = 'epp-asm'\npriors = 'epp-asm'\ndata.prevalence = '{MALAWI}'\ninputs.pjnz = '{file}'"
    )
    direct, written = hivjax.load_study(file, prevalence=MALAWI), hivjax.load_study(tmp_path / "study.toml")
    assert direct.observations == written.observations
    assert direct.sources["inputs.pjnz"].text == written.sources["inputs.pjnz"].text
    with pytest.raises(hivjax.InputError, match=r"is of Botswana.*Malawi's"):
        hivjax.load_study(file, prevalence=BOTSWANA)


def test_a_fit_without_its_art_estimates_none_of_the_years_of_art():
    data = {"prevalence": Path(__file__).parents[2] / "data" / "malawi" / "prevalence.csv", "until": 2005}
    without, declared = (hivjax.load_study(**data, **art) for art in ({}, {"art": "none"}))
    assert [max(y.date for _, y in yearly.yearly_strata(x)) > 2006 for x in (without, declared)] == [False, True]
