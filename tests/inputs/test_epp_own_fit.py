"""What is read of EPP's own fit in a PJNZ, and what becomes of damage to it."""

import functools

import numpy as np
import pytest
from real_files import DATASETS

import hivjax
from hivjax.inputs.formats import epp_results
from hivjax.models.epp_asm import example
from hivjax.models.epp_asm.epp_fit import read_epp_fit
from hivjax.models.published import Method, PublishedFit
from hivjax.surveillance import Stratum
from inputs.helpers import saved, unzipped, zipped

needs_real_files = pytest.mark.skipif(not DATASETS.is_dir(), reason="the real data files are not here")


@functools.cache
def members():
    return {name: x if isinstance(x, str) else x.decode() for name, x in unzipped(example.pjnz()).items()}


def changed(folder, changes):
    """Arcadia with other members, and without those that are None."""
    return saved(folder, zipped({name: x for name, x in (members() | changes).items() if x is not None}), example.NAME)


def fit_in(path, region="Urban"):
    source, notes = read_epp_fit(path, region)
    return PublishedFit.from_text(source), " ".join(notes)


def with_setting(tag, old, new):
    """The .DP member with another first figure in one section."""
    was = f"<{tag}>\r\n,,,\r\n,,,{old}"
    assert was in members()["Arcadia.DP"]
    return {"Arcadia.DP": members()["Arcadia.DP"].replace(was, was.removesuffix(str(old)) + str(new))}


def test_each_draw_counts_as_often_as_it_was_resampled():
    def block(heading, percent):
        return f"{heading}\r\n2000,{percent},{percent / 10}\r\n==\r\n"

    # The lowest draw has 2% of the weight, and is outside the interval. The highest has 3%, and is its end.
    draws = {5: 2, 10: 45, 20: 50, 30: 3}
    text = block("EPP 5.1 100\r\nLand", 20) + "".join(block(f"COUNT {n}.0", x) for x, n in draws.items())
    found = epp_results.read_draws(text, "here")
    np.testing.assert_allclose([x.values[0] for x in found], [[0.2, 0.02], [0.1, 0.01], [0.3, 0.03]])


@pytest.mark.parametrize("folder", ["", "EPP/"])
def test_the_made_up_countrys_fit_is_read_wherever_its_members_lie(tmp_path, folder):
    moved = {(name if name.endswith(".DP") else folder + name): x for name, x in members().items()}
    fit, notes = fit_in(saved(tmp_path, zipped(moved), example.NAME), "rural")
    assert not notes and fit.methods == [Method("Rural", "r-spline", False, "")]
    assert fit.own["prevalence"].values[2005 - 1970] == 0.155 and not fit.own["prevalence"].lower
    assert fit.whole["prevalence"].values[2005 - 1970] == pytest.approx(0.39 * 0.232 + 0.61 * 0.155)
    assert fit.whole["incidence"].lower[40] < fit.whole["incidence"].values[40] < fit.whole["incidence"].upper[40]
    assert (fit.incidence_source, fit.adjustment.values[2017 - 1970], fit.spectrum_has_another_fit) == (
        "EPP",
        0.6,
        False,
    )
    assert len(fit.data) == 3 + 6 * 12 + 4


@pytest.mark.parametrize(
    ("ending", "damage", "lost", "note"),
    [
        (".SPT", lambda x: x[:4000], "", "the .SPT member: it is cut short"),
        (".SPT", lambda x: x.replace(".", ","), "", "a series is not rows of a year"),
        (".SPT", lambda x: x.replace("\n1999,", "\n1998,"), "", "each year in turn"),
        (".SPT", lambda x: x.replace("\n1970,", "\nnan,"), "", "a series is not rows of a year"),
        (".SPU", lambda x: x[: x.rindex("COUNT")], "bounds", "counts of its draws do not add up"),
        (".SPU", lambda x: x.replace("\n1999,", "\n1999,-"), "bounds", "between 0 and 100%"),
        (".SPU", lambda x: x.replace("\n1971,0.0", "\n1971,0.1"), "bounds", "is of another fit"),
        (".SPU", lambda x: b"\x00\xff" * 50, "bounds", "EPP's own bounds are not shown"),
        ("_meta.csv", lambda x: '"' + "x" * 200_000, "methods", "EPP's own settings are not shown"),
    ],
)
def test_a_damaged_member_gives_a_note_and_costs_only_what_it_holds(tmp_path, ending, damage, lost, note):
    fit, notes = fit_in(changed(tmp_path, {f"Arcadia{ending}": damage(members()[f"Arcadia{ending}"])}))
    assert note in notes
    assert fit.own["prevalence"].values[2005 - 1970] == 0.232  # from Spectrum's copy, if need be
    assert (not fit.whole["prevalence"].lower, not fit.methods) == (lost == "bounds", lost == "methods")


def test_spectrums_use_of_the_fit(tmp_path):
    direct, _ = fit_in(changed(tmp_path, with_setting("IncidenceOptions MV", 1, 0)))
    assert (direct.incidence_source, direct.adjustment) == ("direct input", None)
    assert fit_in(changed(tmp_path, with_setting("EPPPrevAdj MV", 1, 0)))[0].adjustment is None
    assert fit_in(changed(tmp_path, with_setting("AdultPrevalence MV", 0, 1)))[0].spectrum_has_another_fit
    fit, notes = fit_in(changed(tmp_path, with_setting("IncidenceOptions MV", 1, "x")))
    assert not fit.incidence_source and "source of incidence is not shown" in notes


def test_settings_that_a_file_leaves_unsaid_or_words_in_its_own_way():
    text = '"Land\\Hill"\n"  Model ","Classic"\n" Calibration","ShiftAfterFit"\n"Land\\Bay"\n"Model","R-Hybrid"\n'
    assert epp_results.read_settings(text + '"Using ASM ","true"\n"Calibration","DuringBayesianFit"', "here") == [
        ("Hill", "Classic", None, "ShiftAfterFit"),
        ("Bay", "r-hybrid", True, ""),
    ]


def test_spectrums_bounds_on_art_each_meet_their_own_date(tmp_path):
    rows = ["Master ID,Name,Sex,Value,End,2010", "87,ART,Both,0,Low,0.8", ",,Both,0,High,1.2"]
    rows += ["91,ART,Both,0,Low,0.7", ",,Both,0,High,1.3"]
    path = changed(tmp_path, {"Arcadia.DPUAD": "\r\n".join(rows)})
    assert hivjax.load_study(path, region="Urban").model.about.published_bounds == {
        Stratum("both", 15, None, 2010.5, "on_art"): (0.8, 1.2),  # mid-year
        Stratum("both", 15, None, 2011.0, "on_art"): (0.7, 1.3),  # 31 December
    }


@needs_real_files
def test_the_real_files():
    south, notes = fit_in(DATASETS / "pjnz" / "Malawi2019_southern.PJNZ", None)
    prevalence, incidence = ([100 * x[2018 - 1970] for x in south.own[name][1:]] for name in south.own)
    assert prevalence == pytest.approx([12.246, 11.602, 12.939], abs=5e-4) and not notes
    assert incidence == pytest.approx([0.49315, 0.4136, 0.5906], abs=5e-5)
    assert south.methods == [Method("Southern Region", "r-hybrid", False, "")]
    urban, notes = fit_in(DATASETS / "pjnz" / "Botswana2018.PJNZ")
    assert urban.methods == [Method("Urban", "r-spline", False, "")] and not notes
    assert [urban.own[name].values[2009 - 1970] for name in urban.own] == [0.2258725, 0.0146153]
    assert urban.adjustment.values[2017 - 1970] == 0.86258
