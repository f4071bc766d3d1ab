"""Files as people save them give the same result; mistakes get the file, the place and the cure."""

from functools import partial
from pathlib import Path

import numpy as np
import pytest
from inputs.helpers import as_fitted
from scipy.special import logit

import hivjax
from hivjax.inputs.art import read_art
from hivjax.inputs.prevalence import read_prevalence
from hivjax.inputs.reading.text import Source
from hivjax.inputs.tidy.selection import Reader
from hivjax.models import calls

STUDY = hivjax.load_study()
PREVALENCE, ART, PRIORS = (STUDY.sources[name].text for name in ("prevalence", "art", "priors"))
HEADER = "source,year,sex,age_min,age_max,prevalence,lower,upper,se,n\n"


def observations(text):
    return read_prevalence(Source(Path("mine.csv"), text), Reader(partial(calls.cannot_predict, STUDY.model)))[0]


SAVED_AS = {
    "byte-order mark": lambda text: text.encode("utf-8-sig"),
    "utf-16 with tabs": lambda text: text.replace(",", "\t").encode("utf-16"),
    "windows": lambda text: ("Données\n" + text).replace("\n", "\r\n").encode("cp1252"),
    "semicolons and decimal commas": lambda text: text.replace(",", ";").replace(".", ",").encode(),
    "capitals and spaces": lambda text: text.upper().replace(",", " , ").encode(),
    "title and empty rows": lambda text: ("Our data\n\n" + text.replace("\n", "\n,,,\n")).encode(),
    "other words": lambda text: text.replace("female", "Women").replace("male", "M").encode(),
}


@pytest.mark.parametrize("save", SAVED_AS.values(), ids=SAVED_AS)
def test_files_as_people_save_them_read_the_same(tmp_path, save):
    (tmp_path / "p.csv").write_bytes(save(PREVALENCE))
    (tmp_path / "a.csv").write_bytes(save(ART))
    study = hivjax.load_study(prevalence=tmp_path / "p.csv", art=tmp_path / "a.csv")
    assert study.observations == STUDY.observations
    np.testing.assert_array_equal(study.art[:2], STUDY.art[:2])


@pytest.mark.parametrize(
    ("row", "prevalence", "logit_se"),
    [
        ("survey,2002,male,15,49,12.8%,10.8%,15.2%,,", 0.128, (logit(0.152) - logit(0.108)) / 3.919928),
        ("anc,2002,female,15,49,0.25,0.24,0.26,,", 0.25, 0.02 / 3.919928 / 0.1875),
        ("anc,1997,female,15,49,0.17,,,0.005644,", 0.17, 0.04),
        ('survey,2002,both,15,49,0,,,,"1,999"', 0.5 / 2000, (1999 / 2 * 0.00025 * 0.99975) ** -0.5),
    ],
)
def test_uncertainty_goes_to_the_logit_scale(row, prevalence, logit_se):
    (observation,) = observations(HEADER + row)
    assert (as_fitted(observation)[0], as_fitted(observation)[1]) == pytest.approx((prevalence, logit_se), rel=1e-6)


def test_a_whole_year_is_mid_year_for_prevalence_and_its_end_for_art():
    rows = observations(HEADER + "anc,2002,f,15,49,0.2,,,0.01,\nanc,2003.25,f,15,49,0.2,,,0.01,")
    assert [row.stratum.date for row in rows] == [2002.5, 2003.25]
    art, _ = read_art(Source(Path("a.csv"), "year,on_art,adults\n2005,10,1 000\n2002,0,900\n2003,0,950\n"))
    np.testing.assert_array_equal(art[:2], [[2004, 2006], [0, 0.01]])


@pytest.mark.parametrize(
    ("option", "old", "new", "message"),
    [
        ("prevalence", "0.0135,", "1.35,", "row 3: prevalence is 1.35.*write 0.0135"),
        ("prevalence", "0.0135,", "about 1,", "row 3: prevalence is 'about 1', which is not a number"),
        ("prevalence", "0.0135,", ",", "row 3: prevalence is blank"),
        ("prevalence", "0.0111,0.0159", "0.0159,0.0111", "row 3: the interval .* does not surround"),
        ("prevalence", "1991,female", "1991,femal", "row 3: sex is 'femal'. Did you mean 'female'"),
        ("prevalence", "1991,female", "1990,female", "row 3: it covers the same people as row 2"),
        ("prevalence", "anc,1991", "anc,91", "row 3: year is 91"),
        (
            "prevalence",
            ",prevalence,",
            ",prevalance,",
            "row 1: there is no column 'prevalence'. Is 'prevalance'",
        ),
        ("prevalence", PREVALENCE, "", "the file is empty"),
        ("art", "2006.5", "2005.5", "row 4: there are two rows for this date"),
        ("priors", "[assortativity]", "[assortativty]", r"\[assortativty\].*Did you mean 'assortativity'"),
        ("priors", "low = 1983", "low = 1993", r"\[start_year\]: low \(1993\) must be below high"),
        ("priors", "low = 1983", 'low = "1983"', r"\[start_year\]: low is '1983'.*without quotes"),
        ("priors", "low = 1983", "lo = 1983", r"\[start_year\]: 'lo' is not known.*Did you mean 'low'"),
        ("priors", "low = 1983", "low = 1983,5", r"not valid TOML.*line \d+"),
        ("priors", "log_sd = 0.34", "log_sd = 0", r"\[early_infectiousness\]: log_sd is 0"),
        ("priors", "high = 0.7", "high = 7", r"\[male_nonlow_share\].*only from 0 to 1"),
        ("priors", '"lognormal"\nlog', '"lognorm"\nlog', "Did you mean 'lognormal'"),
        ("priors", '"intensity_high", ', "", "there is no prior for intensity_high"),
        ("priors", "format_version = 1", "format_version = 2", "format_version is 2.*upgrade"),
    ],
    ids=lambda value: value[:24],
)
def test_a_mistake_is_named_with_its_file_and_place(tmp_path, option, old, new, message):
    path = tmp_path / "mine.txt"
    path.write_text(STUDY.sources[option].text.replace(old, new, 1), encoding="utf-8")
    with pytest.raises(hivjax.InputError, match=f"mine.txt.*{message}"):
        hivjax.load_study(**{"prevalence": STUDY.sources["prevalence"].path, "art": "none", option: path})


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"fix": {"contact_rte": 2}}, "--fix: .*Did you mean 'contact_rate'"),
        ({"fix": {"assortativity": 2}}, "--fix: assortativity is 2.*from 0 to 1"),
        ({"fix": {"contact_rate": float("nan")}}, "--fix: contact_rate is nan"),
        ({"fix": {"intensity_high": 0.8, "intensity_low": 0.3}}, "requires 0 < intensity_high <"),
        ({"variant": "publised"}, "--variant: .*Did you mean 'published'"),
        ({"study": "narnia"}, "narnia: there is no such study file.*south-africa"),
        ({"study": "south-africa", "art": "nowhere.csv"}, "nowhere.csv: no such file"),
    ],
)
def test_a_bad_option_is_named(changes, message):
    with pytest.raises(hivjax.InputError, match=message):
        hivjax.load_study(**changes)


def test_toml_in_a_legacy_code_page_is_refused_and_not_garbled(tmp_path):
    (tmp_path / "mine.toml").write_bytes('model = "eaton-hallett"\ntitle = "Côte d\'Ivoire"'.encode("cp1252"))
    with pytest.raises(hivjax.InputError, match=r"mine\.toml, line 2: .*Save the file as UTF-8"):
        hivjax.load_study(tmp_path / "mine.toml")


def test_a_study_file_finds_its_files_beside_itself(tmp_path):
    (tmp_path / "p.csv").write_text(PREVALENCE)
    path = tmp_path / "mine.toml"
    path.write_text(
        'model = "eaton-hallett"\npriors = "eaton-hallett"\n[data]\nprevalence = "p.csv"\nart = "none"\n'
        "[fix]\ncontact_rate = 2\n",
        encoding="utf-8-sig",
    )
    study = hivjax.load_study(path)
    assert (study.title, study.variant, study.art) == ("mine", "corrected", None)
    assert str(study.priors["contact_rate"]) == "fixed at 2"
