"""A fit beside its file's own estimate: when they are said to differ, and which causes are given."""

import functools
import json
from pathlib import Path

import pandas as pd
import pytest

import hivjax
import imisjax
from hivjax.calibration.fitting import inputs_of
from hivjax.models.epp_asm import example
from hivjax.models.epp_asm.factors import FACTORS
from hivjax.models.published import Curve, Method
from hivjax.pages.document import Document
from hivjax.results.difference import finding, section
from hivjax.results.difference.areas import Area, Part, areas_of, areas_of_one
from hivjax.studies.recipe import EPP_FIT

STORED = Path(__file__).parents[1] / "stored" / "format-2-nation"
ALIKE = [Method("Urban", "r-hybrid", True, "")]


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    (found := tmp_path_factory.mktemp("difference") / example.NAME).write_bytes(example.pjnz())
    return found


@pytest.fixture(scope="module")
def urban(path):
    return hivjax.load_study(path, region="Urban")


def rows(region, source="hivjax", year=2017, incidence=(0.007, 0.005, 0.01)):
    """Rows of estimates.csv, whose interval for prevalence holds any figure."""
    who = {"region": region, "source": source, "sex": "both", "age_min": 15, "age_max": 49, "year": year}
    figures = {"prevalence": (0.2, 0, 1), "incidence": incidence}
    return pd.DataFrame(
        who | {"measure": name, "mean": mean, "median": mean, "lower": lower, "upper": upper}
        for name, (mean, lower, upper) in figures.items()
    )


def area(study, source="EPP", theirs=0.0128, beside=(), **fit):
    """The study's area, in a file that EPP fitted just as we do unless these say otherwise."""
    own = study.model.about.beside
    own = own._replace(fit=own.fit._replace(**{"methods": ALIKE, "adjustment": None, **fit}), has_regional_ages=True)
    ours = {"incidence": rows("Urban").query("measure == 'incidence'").set_index("year")}
    part = Part("Urban", study, own._replace(**dict(beside)))
    return Area("Urban", [part], ours, {(source, "incidence"): Curve([2017], [theirs])})


def kinds(found):
    return [cause["kind"] for cause in found["causes"]]


SPLINE, ADJUSTED = [Method("Urban", "r-spline", False, "")], Curve([2016, 2017], [1.0, 0.86])


@pytest.mark.parametrize(
    ("changes", "expected"),
    [
        ({}, []),
        ({"methods": SPLINE}, ["curve", "ages"]),
        ({"methods": [Method("Urban", "r-hybrid", None, "Shift")]}, ["calibration"]),
        ({"methods": []}, ["unknown"]),
        ({"adjustment": ADJUSTED}, []),  # it does not touch EPP's own curve
        ({"adjustment": ADJUSTED, "source": "Spectrum"}, ["adjustment"]),
        ({"adjustment": Curve([2016, 2017], [0.86, 1.01]), "source": "Spectrum"}, []),
        ({"incidence_source": "direct input", "methods": SPLINE, "source": "Spectrum"}, ["source"]),
        ({"incidence_source": "direct input"}, []),
        ({"spectrum_has_another_fit": True, "source": "Spectrum"}, ["source"]),
        ({"beside": {"has_regional_ages": False}}, ["regional_ages"]),
        ({"beside": {"has_regional_ages": False, "is_whole_area": True}}, []),
        ({"beside": {"has_regional_ages": False}, "methods": SPLINE}, ["curve", "ages"]),
        ({"beside": {"other_art_years": [2015]}}, ["art"]),
        ({"beside": {"other_art_years": [2020]}}, []),
        ({"data": None}, ["data"]),
        ({"beside": {"fit": None}}, ["unknown"]),
    ],
)
def test_just_the_causes_that_apply_are_given(urban, changes, expected):
    found = finding.finding([area(urban, **changes)], converged=True)
    assert found["differs"] and kinds(found) == expected
    first, *rest = finding.clauses(found)
    assert "incidence at ages 15-49 is 0.70% (0.50 to 1.00) here, against" in first and first.endswith("'s 1.28%")
    assert rest[0].startswith("none of the known causes applies") == (not expected)


def test_nothing_is_said_of_a_figure_inside_the_interval_or_of_an_unconverged_fit(urban):
    inside = finding.finding([area(urban, theirs=0.0099, methods=SPLINE)], converged=True)
    unconverged = finding.finding([area(urban, methods=SPLINE)], converged=False)
    assert (inside["differs"], unconverged["differs"]) == (False, None)
    assert not (inside["causes"] or unconverged["causes"] or finding.clauses(inside) or finding.clauses(unconverged))


def test_other_data_are_counted_and_dated(path, urban):
    until = hivjax.load_study(path, region="Urban", until=2012)
    (cause,) = (x for x in finding.finding(areas_of_one(until, rows("Urban", year=2012)), True)["causes"][2:])
    assert cause["text"].endswith("it lacks 5 rows of EPP's (routine testing, 2014-2017; surveys, 2016)")
    moved = urban.with_rows(urban.rows.assign(year=urban.rows["year"].replace(2005.5, 2006.5)))
    (cause,) = finding.finding([area(moved)], True)["causes"]
    assert cause["text"].endswith("lacks 1 row of EPP's (surveys, 2005), and has 1 row that EPP lacks (surveys, 2006)")


def test_other_numbers_on_art_are_found(urban):
    given = urban.model.given
    table = given.tables["pjnz"]
    line = next(x for x in table.text.split("\n") if x.startswith("on_art,female"))
    cells = line.split(",")
    cells[2 + 2015 - 1970] = "1000"
    tables = {**given.tables, "pjnz": table._replace(text=table.text.replace(line, ",".join(cells)))}
    assert type(urban.model)(given._replace(tables=tables)).about.beside.other_art_years == [2015]
    assert urban.model.about.beside.other_art_years == []


def test_the_nation_has_spectrums_figure_and_epps_and_a_region_only_its_own(path, urban):
    studies = {"Urban": urban, "Rural": hivjax.load_study(path, region="Rural")}
    parts = [rows("National"), rows("Urban", incidence=(0.02, 0, 1)), rows("Rural")]
    table = pd.concat([*parts, rows("National", "Spectrum", incidence=(0.012, None, None))])
    areas = areas_of(studies, table, "National")
    found = finding.finding(areas, True)
    assert found["gaps"] == [
        "in 2017, incidence at ages 15-49 is 0.70% (0.50 to 1.00) here, against Spectrum's 1.20% and EPP's 2.00%",
        "the file's figures also lie outside our intervals in Rural (incidence)",
    ]
    assert kinds(found) == ["curve", "ages", "adjustment"]
    assert "by 0.60 in 2017, from 2.00% to 1.20%" in found["causes"][-1]["text"]
    assert {(x["region"], x["source"]) for x in found["figures"] if x["region"] != "National"} == {
        ("Urban", "EPP"),
        ("Rural", "EPP"),
    }
    assert [x.name for x in areas_of(studies, pd.concat(parts), "National")] == ["Urban", "Rural"]  # an incomplete sum


def test_a_whole_area_has_spectrums_own_figures(tmp_path):
    sections = example.spectrum_sections()
    (file := tmp_path / example.NAME).write_bytes(example.pjnz(sections, {"All": example.epp_regions()["Urban"]}))
    (whole,) = areas_of_one(hivjax.load_study(file), rows("All"))

    def adults(tag, year):
        return sum(sections[tag][first + age][year - 1970] for first in (3, 84) for age in range(15, 50))

    infections = sum(sections["NewInfectionsBySingleAge MV"][2 + 3 * age][2017 - 1970] for age in range(15, 50))
    expected = {
        "prevalence": adults("HIVBySingleAge MV2", 2017) / adults("BigPop MV3", 2017),
        "incidence": infections / (adults("BigPop MV3", 2016) - adults("HIVBySingleAge MV2", 2016)),
    }
    assert {x: finding.figure_of(whole, "Spectrum", x) for x in expected} == pytest.approx(expected, rel=1e-4)


def test_the_files_words_stay_text_in_the_report(urban):
    page, areas = Document(), [area(urban, methods=[Method("Urban", "<b>odd", True, "<i>")])]
    section.box(page, areas, True)
    section.section(page, areas, True, "")
    assert page.html().count("&lt;b&gt;odd") == 2 and "<b>odd" not in page.html()


def test_epps_fit_is_no_part_of_what_a_checkpoint_or_a_reused_fit_must_match(urban):
    without = urban.assemble(urban.recipe._replace(sources={k: x for k, x in urban.sources.items() if k != EPP_FIT}))
    assert EPP_FIT in urban.sources and inputs_of(without, {}) == inputs_of(urban, {})


def test_a_stored_fit_without_epps_says_so():
    stored = hivjax.load_result(STORED / "Urban")
    page = Document()
    section.section(page, areas_of_one(stored.study, stored.estimates), True, "")
    assert "holds nothing of EPP" in page.html()


@pytest.mark.slow
def test_the_terminal_the_summary_and_a_report_made_without_the_file_all_explain(tmp_path, command, monkeypatch):
    monkeypatch.setattr(imisjax, "Classic", functools.partial(imisjax.Classic, 1000, 400, 300))
    fixed = {"log_r_end": -2.4, "log_decline_rate": -1.25, "midpoint_year": 1995.5, "seed_logit": 2.5, "walk": 0}
    fixed |= {"log_site_variance": -5.5, **{name: int(name == "art_count_factor") for name in FACTORS}}
    quick = ["--classic", "--until", 2011, "--workers", 1, *(f"--fix={name}={x}" for name, x in fixed.items())]
    (file := tmp_path / example.NAME).write_bytes(example.pjnz())
    out = tmp_path / "out"
    printed = command("fit", file, "--out", out, *quick)
    file.unlink()
    assert "These estimates differ from the file's own" in printed and "EPP used its r-spline curve" in printed
    for folder, expected in (
        (out, ["curve", "ages", "data", "adjustment"]),
        (out / "Urban", ["curve", "ages", "data"]),
    ):
        found = json.loads((folder / "summary.json").read_text())["file_estimate"]
        assert found["differs"] and kinds(found)[:3] == expected[:3] and set(kinds(found)) <= set(expected)
        assert hivjax.load_result(folder).summary["file_estimate"] == found
        (folder / "report.html").unlink()
        command("report", folder)
        page = (folder / "report.html").read_text()
        assert page.index("These estimates differ") < page.index("<img") < page.index("Beside the file")
